//! The strategies: each takes segments and the rig's model, and gives commands.

mod free_running;
mod fundamental;
mod harmonic_choice;
mod harmonic_gains;
mod harmonics;
mod level;
mod margin;
mod modal;
mod notch;
mod paper;
mod path;
mod phase_lock;
mod released;

pub(crate) use free_running::FreeRunning;
pub(crate) use released::Released;
#[allow(deprecated, reason = "a released name stays")]
pub use released::Strategy;

use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox};
use puresine_blocks::ModalLog;
use puresine_blocks::device::Fault;

/// The strategies of every session, in the order in which they act. `modal_log` is that of the
/// loop's modal controller, if it has one.
pub(crate) fn shipped(state: &LoopState, modal_log: Option<ModalLog>) -> Vec<Box<dyn Steering>> {
    vec![
        Box::new(fundamental::Fundamental::new(modal_log)),
        Box::new(harmonics::Harmonics::new(state)),
    ]
}

/// What a strategy needs next to finish a move.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Progress {
    /// Nothing: the move is over.
    Arrived,
    /// Another call, once its notices have been passed on.
    Again,
    /// So many periods, under supervision.
    Watch(f64),
    /// So many periods in which nothing acts on what is measured.
    Pass(f64),
}

/// A strategy: it steers the blocks from segment to segment. It keeps its own state, reads the
/// loop's, and puts what it wants done in the outbox. An error ends the test with a fade.
#[allow(unused_variables, reason = "the names document the methods")]
pub trait Steering: Send + Sync {
    /// Sees a segment before the monitors do.
    fn observe(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Acts on a segment that has passed the monitors, once the step's ramp is over.
    fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Acts on a notice.
    fn react(
        &mut self,
        notice: &Notice,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Takes the move that [`Notice::Step`] has begun a stage further.
    fn advance(&mut self, state: &LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        Ok(Progress::Arrived)
    }
}
