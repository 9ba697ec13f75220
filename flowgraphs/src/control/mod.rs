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

pub(crate) use free_running::FreeRunning;

use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox};
use puresine_blocks::ModalLog;
use puresine_blocks::device::Fault;

/// The strategies of every session, in the order in which they act. `modal_log` is that of the
/// loop's modal controller, if it has one.
pub(crate) fn shipped(modal_log: Option<ModalLog>) -> Vec<Box<dyn Strategy>> {
    vec![
        Box::new(fundamental::Fundamental::new(modal_log)),
        Box::new(harmonics::Harmonics::default()),
    ]
}

/// What a [`Strategy`] needs next to finish a move.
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

/// Steers the blocks from segment to segment. An error ends the test with a fade.
#[allow(unused_variables, reason = "the names document the methods")]
pub trait Strategy: Send + Sync {
    /// Sees a segment before the monitors do.
    fn observe(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Acts on a segment that has passed the monitors, once the step's ramp is over.
    fn follow(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Acts on a notice.
    fn react(
        &mut self,
        notice: &Notice,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// Takes the move that [`Notice::Step`] has begun a stage further.
    fn advance(&mut self, state: &mut LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        Ok(Progress::Arrived)
    }
}
