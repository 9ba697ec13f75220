//! The flowgraph of the harmonized loop, with the user's blocks in it.

mod branch;
mod harmonized_loop;
mod inserts;
mod plan;

pub use harmonized_loop::HarmonizedLoop;
pub use inserts::Chain;
pub(crate) use inserts::{Inserts, Place};
pub use plan::LoopBlocks;
pub(crate) use plan::{Extras, Plan};
