//! What is known of the structure's modes and the exciter on them, and how it is learned.

mod armature;
mod band_fit;
mod fit;
mod hum;
mod mixing;
mod mode;
mod noise;
mod own_pole;
mod shoulders;

pub(crate) use band_fit::Line;
pub(crate) use fit::{RigFit, Spectra};
pub(crate) use hum::Hum;
pub(crate) use mixing::Steady;
pub use mode::{Mode, Pole};
pub(crate) use noise::NoiseColour;
pub(crate) use own_pole::{OwnPole, own_pole};
