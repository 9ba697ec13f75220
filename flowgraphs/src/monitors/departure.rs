//! Keeps `limits.abort_db`: how far the level that is held may depart from its profile.

use super::Monitor;
use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox};
use puresine_blocks::device::{Fault, FaultKind};

/// A step is watched once it has come within the limit, or has had half of `test.max_periods`.
#[derive(Debug, Default)]
pub(super) struct DepartureMonitor {
    is_armed: bool,
}

impl Monitor for DepartureMonitor {
    fn watch(&mut self, segment: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        let (setup, hz) = (&state.setup, segment.frequency_hz());
        let is_held = state.since_ramp().is_some() && !state.is_manual && !state.setpoint.is_free();
        let Some(limit_db) = setup.spec.limits.abort_db.filter(|_| is_held) else {
            return Ok(());
        };
        let level = state.setpoint.level_at(hz);
        // A level that has given way to a notch is where it should be.
        let share = (setup.level_of(segment) / level).max(setup.attained(segment, level).min(1.0));
        let db = 20.0 * share.log10();
        self.is_armed |= db.abs() <= limit_db || state.periods > setup.spec.max_periods() / 2.0;
        if db.abs() <= limit_db || !self.is_armed {
            return Ok(());
        }
        let cause = format!(
            "at {hz:.4} Hz the level is {db:+.2} dB from its profile, and limits.abort_db is {limit_db}"
        );
        Err(Fault::new(FaultKind::PeakLimit, cause))
    }

    fn react(&mut self, notice: &Notice, _: &LoopState, _: &mut Outbox) {
        match notice {
            Notice::Step(..) => self.is_armed = false,
            Notice::Sweep => self.is_armed = true,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{first_fault, holding, steady};

    fn stop(state: &LoopState, levels: &[f64]) -> Option<usize> {
        let segments = levels.iter().map(|&level| steady(state, 10.0, level));
        first_fault(&mut DepartureMonitor::default(), state, segments).map(|fault| fault.0)
    }

    #[test]
    fn a_level_that_has_arrived_may_not_leave_either_way_but_for_a_notch() {
        let mut state = holding(10.0, 1.0);
        state.setup.spec.limits.abort_db = Some(3.0);
        assert_eq!(stop(&state, &[0.2, 0.5, 1.0, 1.41, 0.71]), None);
        assert_eq!(stop(&state, &[1.0, 1.42]), Some(1));
        assert_eq!(stop(&state, &[1.0, 0.7]), Some(1));
        state.setup.spec.responses[0].notch_level = Some(0.3);
        state.setup.notches = vec![(1, state.setup.spec.notch(1).unwrap())];
        assert_eq!(stop(&state, &[1.0, 0.3, 0.2]), Some(2));
    }
}
