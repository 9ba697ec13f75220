//! Stops a test whose excitation has run far above its level.

use super::Monitor;
use crate::measurement::Segment;
use crate::state::{LoopState, Outbox, Stage};
use puresine_blocks::device::{Fault, FaultKind};
use std::f64::consts::SQRT_2;

/// The multiple of the [`scale`] at which it stops. That leaves room below ten for what
/// is added before a stop takes hold.
const RUNAWAY: f64 = 5.5;
/// From this multiple on, the harmonics' controllers get this many segments to mend their part.
const GRACE: (f64, usize) = (4.0, 8);
/// A move to a low step may take twice this multiple of its level.
const STEP_ROOM: f64 = 2.5;
/// No move takes this multiple, so from here on it is watched closely.
const SUSPECT: f64 = 2.4;

/// Where only responses are held the excitation has no level, so nothing is watched. Nor is a jump.
#[derive(Debug, Default)]
pub(super) struct RunawayMonitor {
    /// The segments on end in which it has been too high.
    high: usize,
}

/// The level that the excitation is measured against. In a sweep it is the present one. A step may
/// take more on its way, and the structure rings on from the step before.
fn scale(state: &LoopState, hz: f64) -> f64 {
    let level = state.setpoint.level_at(hz);
    if state.setpoint.is_sweeping() {
        return level;
    }
    let before = state
        .previous_point
        .as_ref()
        .map_or(0.0, |point| point.target_level);
    let highest = match state.setup.spec.sweep() {
        Some(_) => level.max(before),
        None => state.setpoint.highest_level,
    };
    (STEP_ROOM * level.max(before)).min(highest)
}

/// The fundamental and the rest, as multiples of the [`scale`]. Harmonics count only while
/// they are controlled: without that, they are the result.
fn multiples(segment: &Segment, state: &LoopState) -> (f64, f64) {
    let (setup, excitation, hz) = (&state.setup, segment.excitation(), segment.frequency_hz());
    if !setup.holds_excitation() || hz <= 0.0 || state.setpoint.is_jump {
        return (0.0, 0.0);
    }
    let (fundamental, level) = (
        excitation.amplitude(1),
        setup.sensed_level(hz, scale(state, hz)),
    );
    let rest = if state.controls_harmonics() {
        state.waveform.impurity(excitation).1 * fundamental
    } else {
        SQRT_2 * excitation.remainder_rms
    };
    (fundamental / level, rest / level)
}

fn multiple(segment: &Segment, state: &LoopState) -> f64 {
    let (fundamental, rest) = multiples(segment, state);
    fundamental + rest
}

/// Whether the excitation is too high, and the harmonics' controllers should try to mend that.
pub(super) fn blames_harmonics(segment: &Segment, state: &LoopState) -> bool {
    let (fundamental, rest) = multiples(segment, state);
    match fundamental + rest {
        ..RUNAWAY => fundamental + rest >= GRACE.0 && rest > fundamental,
        _ => state.stage == Stage::WindingDown,
    }
}

/// What is known to have made control harder, as the end of a sentence.
fn handicap(state: &LoopState) -> &'static str {
    match (state.is_modelled(), state.setup.spec.responses.is_empty()) {
        (false, _) => ", under the level's integrator; without given gains, a model would hold it",
        (true, true) => ", with no response sensor to follow the structure by",
        (true, false) => "",
    }
}

impl Monitor for RunawayMonitor {
    fn watch(&mut self, segment: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        let (hz, (fundamental, rest)) = (segment.frequency_hz(), multiples(segment, state));
        let times = fundamental + rest;
        self.high = if times < GRACE.0 { 0 } else { self.high + 1 };
        let is_in_harmonics = state.controls_harmonics() && rest > fundamental;
        if times < RUNAWAY && !(is_in_harmonics && self.high > GRACE.1) {
            return Ok(());
        }
        let (scale, level) = (scale(state, hz), state.setpoint.level_at(hz));
        let cause = match scale == state.setpoint.highest_level {
            true => format!("{times:.1} times the test's highest level"),
            false => format!("{:.1} times its level", times * scale / level),
        };
        let cause = format!("at {hz:.4} Hz the excitation has run up to {cause}");
        // On the way down, only the fundamental itself is a reason to let go of it.
        let is_divergence = if state.stage == Stage::WindingDown {
            fundamental <= RUNAWAY
        } else {
            is_in_harmonics
        };
        Err(match is_divergence {
            true => Fault::new(
                FaultKind::Diverged,
                format!("{cause}, mostly in its harmonics"),
            ),
            false => Fault::new(FaultKind::Runaway, cause + handicap(state)),
        })
    }

    fn is_alert(&self, state: &LoopState) -> bool {
        state
            .last
            .as_ref()
            .is_some_and(|last| multiple(last, state) >= SUSPECT)
    }

    fn is_urgent(&self, period: &Segment, state: &LoopState) -> bool {
        multiple(period, state) >= RUNAWAY
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{first_fault, holding, segment, steady};

    #[test]
    fn a_high_fundamental_stops_at_once_and_high_harmonics_after_their_grace() {
        let state = holding(10.0, 1.0);
        let verdict = |excitation: &[(f64, f64)]| {
            first_fault(
                &mut RunawayMonitor::default(),
                &state,
                vec![segment(&state, 10.0, &[&[(1.0, 1.0)], excitation]); 20],
            )
        };
        assert_eq!(
            [verdict(&[(1.0, 5.4)]), verdict(&[(1.0, 1.0), (3.0, 2.9)])],
            [None; 2]
        );
        assert_eq!(verdict(&[(1.0, 5.6)]), Some((0, FaultKind::Runaway)));
        assert_eq!(
            verdict(&[(1.0, 1.0), (3.0, 3.1)]),
            Some((8, FaultKind::Diverged))
        );
        assert_eq!(
            verdict(&[(1.0, 1.0), (3.0, 4.6)]),
            Some((0, FaultKind::Diverged))
        );
    }

    #[test]
    fn the_bound_follows_the_present_level() {
        let mut state = holding(10.0, 1.0);
        state.setpoint.highest_level = 100.0;
        let stops = |state: &LoopState, level: f64| {
            first_fault(
                &mut RunawayMonitor::default(),
                state,
                [steady(state, 10.0, level)],
            )
            .is_some()
        };
        assert!(!stops(&state, 13.0) && stops(&state, 14.0));
        state.setpoint.profile = Some(std::sync::Arc::new(|_| 2.0));
        assert!(!stops(&state, 10.5) && stops(&state, 11.5));
    }

    #[test]
    fn a_high_excitation_is_watched_period_by_period() {
        let (mut state, monitor) = (holding(10.0, 1.0), RunawayMonitor::default());
        for (level, grades) in [
            (2.3, (false, false)),
            (2.5, (true, false)),
            (5.6, (true, true)),
        ] {
            let period = steady(&state, 10.0, level);
            state.last = Some(period.clone());
            assert_eq!(
                (monitor.is_alert(&state), monitor.is_urgent(&period, &state)),
                grades
            );
        }
    }

    #[test]
    fn harmonics_that_come_down_get_a_new_grace_and_a_jump_is_not_watched() {
        let mut state = holding(10.0, 1.0);
        let high = vec![segment(&state, 10.0, &[&[(1.0, 1.0)], &[(1.0, 1.0), (3.0, 3.1)]]); 6];
        let twice = [high.clone(), vec![steady(&state, 10.0, 1.0)], high].concat();
        assert_eq!(
            first_fault(&mut RunawayMonitor::default(), &state, twice),
            None
        );
        state.setpoint.is_jump = true;
        assert_eq!(
            first_fault(
                &mut RunawayMonitor::default(),
                &state,
                vec![steady(&state, 10.0, 9.0)]
            ),
            None
        );
    }
}
