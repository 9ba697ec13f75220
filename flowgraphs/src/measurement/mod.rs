//! Segments, settling and judging, as functions of samples.

mod judging;
mod jump;
mod settling;
mod setup;
mod window;

pub(crate) use judging::Judge;
pub(crate) use jump::has_jumped;
pub(crate) use settling::{FEWEST_PARTS, Settling};
pub(crate) use setup::Setup;
pub(crate) use window::{History, mean, rms, scatter, size, track};
pub use window::{Segment, Window};
