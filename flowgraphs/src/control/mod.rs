//! The strategies: each takes segments and the rig's model, and gives commands.

mod level;
mod modal;
mod phase_lock;
mod step;

pub(crate) use level::{Adapted, LevelLoop};
pub(crate) use modal::ModalSteering;
pub(crate) use phase_lock::PhaseLock;
pub use step::Step;
