//! Segments, settling and judging, as functions of samples.

mod bounds;
mod drift;
mod judging;
mod jump;
mod ratings;
mod settling;
mod setup;
mod stability;
mod statistics;
mod waveform;
mod window;

pub(crate) use judging::{FULL_WINDOW_PERIODS, Judge};
pub(crate) use jump::has_jumped;
pub(crate) use settling::{FEWEST_PARTS, Settling};
pub use setup::Setup;
pub(crate) use stability::is_stable;
pub use statistics::{mean, rms, scatter, size, track};
pub use waveform::Waveform;
pub(crate) use window::History;
pub use window::{Segment, Window};
