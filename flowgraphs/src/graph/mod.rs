//! The flowgraph of the harmonized loop, with the user's blocks in it.

mod branch;
mod harmonized_loop;
mod inserts;
mod supervised_loop;
mod wiring;

pub use harmonized_loop::HarmonizedLoop;
pub use inserts::Chain;
pub(crate) use inserts::{Inserts, Place};
pub use supervised_loop::SupervisedLoop;
pub use wiring::LoopBlocks;
pub(crate) use wiring::{Extras, wire};

/// Held while streams are connected. On Windows a stream's buffer frees a range of addresses and
/// then maps it, and another session's buffer can take the range in between.
pub(crate) static WIRING: std::sync::Mutex<()> = std::sync::Mutex::new(());
