//! For a loop that takes its orders as messages: it steers nothing, and only freezes or stops it.

use super::Steering;
use super::harmonics::divergence;
use crate::measurement::Segment;
use crate::state::{Change, LoopState, Notice, Outbox, Stage};
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand};

/// A frequency that has changed by this share from segment to segment has been told to move.
const MOVED: f64 = 1e-6;

pub(crate) struct FreeRunning;

impl Steering for FreeRunning {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        if (segment.frequency_hz() / state.frequency_hz() - 1.0).abs() > MOVED {
            outbox.report(Change::Stage(Stage::Holding(0)));
        }
        Ok(())
    }

    fn react(&mut self, notice: &Notice, _: &LoopState, outbox: &mut Outbox) -> Result<(), Fault> {
        match *notice {
            Notice::Step(step, _) => {
                outbox.report(Change::Step(step));
                outbox.report(Change::Stage(Stage::Holding(0)));
            }
            Notice::Hold(frozen) => {
                outbox.send(LevelCommand::Hold(frozen));
                outbox.send(HarmonicCommand::Hold(frozen));
            }
            Notice::Divergence(ref segment, residual) => return Err(divergence(segment, residual)),
            _ => {}
        }
        Ok(())
    }
}
