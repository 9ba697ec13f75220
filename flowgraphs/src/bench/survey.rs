//! Makes points of the segments of a loop that no procedure leads.

use super::mailbox::{Job, Request};
use super::settler::Settler;
use crate::measurement::Segment;
use crate::results::Point;
use crate::state::{LoopState, Step};
use puresine_blocks::device::Fault;

pub(super) struct Survey {
    state: LoopState,
    settler: Settler,
}

impl Survey {
    pub fn new(mut state: LoopState, step: Step) -> Self {
        state.setpoint.step = Some(step);
        state.setpoint.measured_hz = None;
        state.periods = 0.0;
        Self {
            settler: Settler::new(state.setup.tolerances.settling, true, 0.0),
            state,
        }
    }

    /// Begins a point that is held to `step`.
    pub fn restart(&mut self, step: Step) {
        *self = Self::new(self.state.clone(), step);
    }

    /// The next segment's length and order.
    pub fn job(&self) -> Job {
        Job {
            request: Request::Periods(self.state.segment_periods()),
            order: self.state.fitted_order,
        }
    }

    /// Returns a point once the segments have settled or `test.max_periods` are over.
    pub fn add(&mut self, segment: Segment) -> Result<Option<Point>, Fault> {
        let (state, hz) = (&mut self.state, segment.frequency_hz());
        let periods = state.setup.seconds(segment.samples()) * hz;
        state.periods += periods;
        state.setpoint.measured_hz = Some(hz);
        let Some(window) = self.settler.add(segment, periods, state)? else {
            return Ok(None);
        };
        self.settler = Settler::new(state.setup.tolerances.settling, true, 0.0);
        let periods = std::mem::take(&mut state.periods);
        Ok(Some(state.judge(hz).point(&window, periods, false)))
    }
}
