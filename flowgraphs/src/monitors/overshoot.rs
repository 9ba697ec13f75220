//! Stops a level controller that swings. It stays below a runaway, and would go on for ever.

use super::Monitor;
use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox};
use puresine_blocks::device::{Fault, FaultKind};

/// A step may pass this multiple of its level this often.
const OVERSHOOT: f64 = 2.0;
const MOST_OVERSHOOTS: usize = 8;

#[derive(Debug, Default)]
pub(super) struct OvershootMonitor {
    overshoots: usize,
    is_overshooting: bool,
}

impl Monitor for OvershootMonitor {
    fn watch(&mut self, segment: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        if state.is_manual || state.is_modelled() {
            return Ok(());
        }
        let is_overshooting = state.setup.level_of(segment) > OVERSHOOT * state.setpoint.level();
        self.overshoots += usize::from(
            !std::mem::replace(&mut self.is_overshooting, is_overshooting) && is_overshooting,
        );
        let cause = || {
            format!(
                "the level controller oscillates at {:.4} Hz",
                segment.frequency_hz()
            )
        };
        (self.overshoots <= MOST_OVERSHOOTS)
            .then_some(())
            .ok_or_else(|| Fault::new(FaultKind::Diverged, cause()))
    }

    fn react(&mut self, notice: &Notice, _: &LoopState, _: &mut Outbox) {
        if matches!(notice, Notice::Step(..) | Notice::Realigned) {
            self.overshoots = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{first_fault, holding, steady};

    #[test]
    fn the_ninth_swing_to_twice_the_level_in_one_step_is_a_fault() {
        let (state, mut monitor) = (holding(10.0, 1.0), OvershootMonitor::default());
        let swings = |height: f64, count| {
            vec![[height, height, 0.5].map(|level| steady(&state, 10.0, level)); count].concat()
        };
        assert_eq!(
            first_fault(
                &mut monitor,
                &state,
                [swings(1.9, 20), swings(2.1, 8)].concat()
            ),
            None
        );
        monitor.react(&Notice::Realigned, &state, &mut Outbox::default());
        assert_eq!(
            first_fault(&mut monitor, &state, swings(2.1, 9)),
            Some((24, FaultKind::Diverged))
        );
    }

    #[test]
    fn a_procedure_that_sets_the_drive_itself_may_swing() {
        let mut state = holding(10.0, 1.0);
        state.is_manual = true;
        let swings = vec![[2.1, 0.5].map(|level| steady(&state, 10.0, level)); 12].concat();
        assert_eq!(
            first_fault(&mut OvershootMonitor::default(), &state, swings),
            None
        );
    }
}
