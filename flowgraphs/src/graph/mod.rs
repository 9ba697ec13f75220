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
