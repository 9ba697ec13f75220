//! The strategies: each takes segments and the rig's model, and gives commands.

mod harmonic_choice;
mod harmonics;
mod level;
mod modal;
mod path;
mod phase_lock;
mod step;

pub(crate) use harmonic_choice::HarmonicChoice;
pub(crate) use harmonics::HarmonicLoops;
pub(crate) use level::{Adapted, LevelLoop};
pub(crate) use modal::ModalSteering;
pub(crate) use phase_lock::PhaseLock;
pub use step::Step;
