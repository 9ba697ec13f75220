//! For a loop that takes its orders as messages: it steers nothing, and only freezes or stops it.

use super::Strategy;
use super::harmonics::divergence;
use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox, Stage};
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand};

/// A frequency that has changed by this share from segment to segment has been told to move.
const MOVED: f64 = 1e-6;

pub(crate) struct FreeRunning;

impl Strategy for FreeRunning {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        _: &mut Outbox,
    ) -> Result<(), Fault> {
        if (segment.frequency_hz() / state.frequency_hz() - 1.0).abs() > MOVED {
            state.stage = Stage::Holding(0);
        }
        Ok(())
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        match *notice {
            Notice::Step(step, _) => {
                state.setpoint.step = Some(step);
                state.stage = Stage::Holding(0);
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
