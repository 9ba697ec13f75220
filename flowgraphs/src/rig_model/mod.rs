//! What is known of the structure's modes and the exciter on them, and how it is learned.

mod band_fit;
mod fit;
mod hum;
mod mixing;
mod mode;
mod noise;

pub(crate) use band_fit::Line;
pub(crate) use fit::{RigFit, Spectra};
pub(crate) use hum::Hum;
pub(crate) use mixing::{Steady, own_pole};
pub use mode::{Mode, Pole};
pub(crate) use noise::NoiseColour;
