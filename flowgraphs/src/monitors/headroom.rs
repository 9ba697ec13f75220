//! Stops a test whose drive stays at its limit with the work not done.

use super::Monitor;
use crate::measurement::Segment;
use crate::state::{LoopState, Outbox, Stage};
use puresine_blocks::device::{Fault, FaultKind};

/// In segments.
const SATURATED_AFTER: usize = 25;
/// The share of the limit from which the drive is at it. The controllers keep to 99 %.
const FULL: f64 = 0.98;

#[derive(Debug, Clone, Default)]
pub(super) struct HeadroomMonitor {
    saturated: usize,
}

impl Monitor for HeadroomMonitor {
    fn watch(&mut self, segment: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        let (setup, target) = (&state.setup, state.setpoint.level());
        let (limit, level, hz) = (
            setup.spec.limits.drive_v,
            setup.level_of(segment),
            segment.frequency_hz(),
        );
        let falls_short = setup.attained(segment, target) < 1.0 - setup.tolerances.level_below;
        let is_distorted = state.waveform.is_harmonized()
            && state.waveform.impurity(segment.excitation()).0 > setup.tolerances.distortion;
        let is_stuck = segment.drive_bound() > FULL * limit && (falls_short || is_distorted);
        self.saturated = if is_stuck { self.saturated + 1 } else { 0 };
        if self.saturated < SATURATED_AFTER || state.stage == Stage::WindingDown {
            return Ok(());
        }
        let lack = match falls_short {
            true => format!(
                "the level is only {:.1} % of its target",
                100.0 * level / target
            ),
            false => "there is none left to cancel the harmonics".into(),
        };
        Err(Fault::new(
            FaultKind::DriveLimit,
            format!("at {hz:.4} Hz the drive is at its limit of {limit} V, and {lack}"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{first_fault, holding, segment};

    #[test]
    fn only_a_full_drive_that_falls_short_for_long_is_a_fault() {
        let state = holding(10.0, 1.0);
        let verdict = |volts: f64, excitation: &[(f64, f64)]| {
            first_fault(
                &mut HeadroomMonitor::default(),
                &state,
                vec![segment(&state, 10.0, &[&[(1.0, volts)], excitation]); 40],
            )
        };
        assert_eq!(
            verdict(4.95, &[(1.0, 0.99)]),
            Some((24, FaultKind::DriveLimit))
        );
        assert_eq!(
            verdict(4.95, &[(1.0, 1.0), (3.0, 0.002)]),
            Some((24, FaultKind::DriveLimit))
        );
        assert_eq!(
            [verdict(4.95, &[(1.0, 0.997)]), verdict(4.85, &[(1.0, 0.5)])],
            [None; 2]
        );
    }

    #[test]
    fn a_segment_with_headroom_starts_the_count_again() {
        let state = holding(10.0, 1.0);
        let at = |volts: f64| segment(&state, 10.0, &[&[(1.0, volts)], &[(1.0, 0.5)]]);
        let segments = [vec![at(4.95); 20], vec![at(4.0)], vec![at(4.95); 20]].concat();
        assert_eq!(
            first_fault(&mut HeadroomMonitor::default(), &state, segments),
            None
        );
    }
}
