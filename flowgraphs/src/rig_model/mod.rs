//! What is known of the structure's modes and the exciter on them, and how it is learned.

mod drive;
mod fit;
mod hum;
mod least_squares;
mod mode;
mod noise;

pub use drive::Pole;
pub(crate) use drive::{find_poles, smooth};
pub(crate) use fit::{Line, find_modes};
pub(crate) use hum::Hum;
pub use mode::Mode;
pub(crate) use noise::NoiseColour;
