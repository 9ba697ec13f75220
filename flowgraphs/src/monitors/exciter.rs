//! Finds faults that no device reports: a slip, swapped inputs, a gain that moves.
//!
//! However nonlinear the structure is, the exciter keeps F = G·U − Z·X. Per volt of drive, a change
//! in the excitation is then −Z times that in the response. This watches what is left over. It
//! cannot know the cause, so it mostly raises a suspicion, which the bench looks into with a probe.

use super::Monitor;
use super::exciter_equation::{
    DEVIATIONS, Equation, FREQUENCY_SLOPE, IMPEDANCE_DOUBT, MODEL_DOUBT, Reading,
};
use crate::measurement::{Segment, size};
use crate::state::{LoopState, Notice, Outbox, Stage};
use puresine_blocks::device::{Fault, FaultKind};
use std::collections::VecDeque;

/// The share of G that may go unexplained from segment to segment, from point to point, and
/// between the loop check and the first point.
const SUDDEN: f64 = 0.01;
const BETWEEN_POINTS: f64 = 0.1;
const SINCE_CHECK: f64 = 0.3;
/// A sensor is compared with itself only within this share of the frequency.
const SAME_FREQUENCY: f64 = 0.02;
/// A sudden change is this many times the largest of so many segments before.
const TREND: (f64, usize) = (4.0, 4);
/// The share by which the excitation's gain may creep in holds, while the structure seems to
/// change by at least this part of that. A coil that warms leaves the structure as it was.
const CREEP: (f64, f64) = (0.03, 0.15);
/// A close mode's ringing that moves G by this share of the excitation in a segment stays below that.
const CALM: f64 = 0.005;
/// For this many segments after a ramp, the drive still moves.
const FRESH: usize = 3;
/// A sensor that has fallen to this share while the other has not is lost.
const LOST: f64 = 0.1;
/// No slip raises F + Z·X by this factor.
const GROSS: f64 = 2.5;
/// Harmonics show that a sensor lives, up to this multiple of its fundamental. More may be its own garbage.
const MOST_HARMONICS: f64 = 3.0;

/// What a move is compared with.
#[derive(Debug, Clone, Copy)]
enum Anchor {
    LoopCheck,
    Hold(Reading),
}

#[derive(Debug, Default)]
pub(super) struct ExciterMonitor {
    /// The newest last.
    recent: VecDeque<Reading>,
    /// Their mode and their channel.
    subject: Option<(Option<usize>, usize)>,
    anchor: Option<Anchor>,
    /// The end of the first segment that it has seen.
    first_frame: Option<u64>,
    /// The start of this hold, and the gain's creep in those before.
    hold: Option<Reading>,
    creep: f64,
    /// The suspicions in this step that a probe has not borne out.
    false_alarms: i32,
    /// The last sound reading, while a suspicion is looked into.
    before_suspicion: Option<Reading>,
}

impl ExciterMonitor {
    /// The factor on what is allowed.
    fn leeway(&self) -> f64 {
        TREND.0.powi(self.false_alarms)
    }

    /// The segment before may hold the beginning of the fault, so `now` is compared with the one before that.
    fn is_sudden(&self, equation: &Equation, now: &Reading) -> bool {
        let Some(earlier) = self.recent.len().checked_sub(2).filter(|&index| index >= 2) else {
            return false;
        };
        let (from, last) = (&self.recent[earlier], &self.recent[earlier + 1]);
        let trend = (0..earlier)
            .map(|i| {
                equation
                    .change(&self.recent[i], &self.recent[i + 1])
                    .0
                    .norm()
            })
            .fold(0.0, f64::max);
        let moved = (now.drive / last.drive - 1.0).norm() + (last.drive / from.drive - 1.0).norm();
        let (change, doubt) = equation.change(from, now);
        let gain = equation.gain_in(from).norm();
        // With no Z to go by, a structure that is already moving can do anything.
        (equation.gain.is_some() || trend < SUDDEN * gain)
            && change.norm()
                > self.leeway()
                    * ((SUDDEN + now.ringing() * moved) * gain + doubt + TREND.0 * trend)
    }

    /// Whether the other modes have rung down after a move, so that a creep can be told from them.
    fn is_calm(&self, equation: &Equation, now: &Reading) -> bool {
        self.recent.back().is_none_or(|last| {
            let noise = DEVIATIONS * equation.noise(last).hypot(equation.noise(now));
            equation.change(last, now).0.norm() < CALM * now.excitation.norm() + noise
        })
    }

    /// How far G is from where the last hold or the loop check had it, over what is allowed, and how far it has turned.
    fn mismatch(
        &self,
        equation: &Equation,
        now: &Reading,
        state: &LoopState,
    ) -> Option<(f64, f64)> {
        let gain = equation.gain_in(now);
        let (change, allowed) = match self.anchor? {
            Anchor::Hold(reading) => {
                let (change, doubt) = equation.change(&reading, now);
                (change, BETWEEN_POINTS * gain.norm() + doubt)
            }
            Anchor::LoopCheck => {
                let mode =
                    state.setup.check.modes.iter().find(|mode| {
                        Some(mode.index) == equation.mode && !state.has_input_blocks
                    })?;
                let checked = equation.gain? * mode.model.gain
                    / state.modal_mode().unwrap_or(mode).model.gain;
                let at_resonance = equation.modelled(state, mode.model.frequency_hz());
                let away = FREQUENCY_SLOPE * (now.hz / mode.model.frequency_hz()).ln().abs()
                    + MODEL_DOUBT * (now.modelled / at_resonance - 1.0).norm();
                let doubt = IMPEDANCE_DOUBT * (equation.impedance * now.response).norm()
                    + DEVIATIONS * equation.noise(now);
                (
                    gain - checked,
                    (SINCE_CHECK + away) * checked.norm() + doubt,
                )
            }
        };
        let moved = self
            .recent
            .back()
            .map_or(1.0, |last| (last.drive / now.drive - 1.0).norm());
        Some((
            change.norm() / (allowed + now.ringing() * moved * gain.norm()),
            (1.0 - change / gain).arg().abs(),
        ))
    }

    /// The share by which the excitation's gain has crept in this hold, as far as the structure's
    /// own response cannot account for it.
    fn creep_since(equation: &Equation, start: &Reading, now: &Reading) -> f64 {
        let (change, doubt) = equation.change(start, now);
        let share = change / start.excitation;
        let structure = (now.response / now.excitation * start.excitation / start.response)
            .ln()
            .norm();
        let excess = (share.re.abs() - (doubt + now.ripple) / start.excitation.norm())
            .max(0.0)
            .copysign(share.re);
        if equation.gain.is_none() || structure < CREEP.1 * share.norm() {
            0.0
        } else {
            excess
        }
    }

    /// What can be said without a probe, from a segment with the controllers held.
    fn verdict(
        equation: &Equation,
        before: &Reading,
        segment: &Segment,
        state: &LoopState,
    ) -> Result<(), Fault> {
        let now = equation.read(segment, state);
        let shares = [
            now.excitation / before.excitation,
            now.response / before.response,
        ]
        .map(|share| share.norm());
        let name = |channel: usize| state.setup.spec.channel(channel).name();
        let (change, doubt) = equation.change(before, &now);
        let hz = now.hz;
        if (hz / before.hz - 1.0).abs() * (1.0 + now.steepness) > SAME_FREQUENCY {
            return Ok(());
        }
        // A structure that rings does not follow a rise in the drive, so the reading itself must have fallen.
        let rise = (now.drive / before.drive).norm().max(1.0);
        for (own, other, channel) in [
            (shares[0], shares[1], 0),
            (shares[1], shares[0], equation.channel),
        ] {
            let whole =
                size(&segment.channels()[channel]) / segment.channels()[channel].amplitude(1);
            if own * rise * whole.min(MOST_HARMONICS) < LOST && other < GROSS {
                return Err(Fault::new(
                    FaultKind::SensorLost,
                    format!(
                        "`{}` stopped answering the drive at {hz:.4} Hz",
                        name(channel)
                    ),
                ));
            }
        }
        // A close mode may ring with many times the level, so beside one only the probe can tell.
        let is_gross = equation.gain.is_some()
            && !equation.has_close_mode(state)
            && change.norm() > doubt + GROSS * equation.gain_in(before).norm();
        if is_gross
            || shares[0].max(shares[1]) > GROSS
                && shares[0].min(shares[1]) < 1.0 / GROSS
                && equation.gain.is_none()
        {
            let cause = format!(
                "at {hz:.4} Hz `{}` and `{}` no longer fit the drive",
                name(0),
                name(equation.channel)
            );
            return Err(Fault::new(
                FaultKind::Mismatch,
                format!("{cause}: they may have been swapped, or one may have automatic gain"),
            ));
        }
        Ok(())
    }
}

impl Monitor for ExciterMonitor {
    fn watch(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        if state.last.is_none()
            || state.stage == Stage::WindingDown
            || segment.drive().amplitude(1) == 0.0
        {
            return Ok(());
        }
        // Until the first drive has come round, the sensors show what the loop check left ringing.
        let latency = state.latency_frames as u64;
        if matches!(self.anchor, Some(Anchor::LoopCheck))
            && state.frame < *self.first_frame.get_or_insert(state.frame) + latency
        {
            return Ok(());
        }
        let equation = Equation::of(state, segment.frequency_hz());
        // Readings of another mode or another sensor cannot be compared.
        let subject = Some((equation.mode, equation.channel));
        if std::mem::replace(&mut self.subject, subject).is_some_and(|old| Some(old) != subject) {
            self.recent.clear();
            (self.anchor, self.hold, self.before_suspicion) = (None, None, None);
        }
        if let Some(before) = self.before_suspicion.take() {
            return Self::verdict(&equation, &before, segment, state);
        }
        let now = equation.read(segment, state);
        let is_holding = state.since_ramp().is_some_and(|segments| segments >= FRESH)
            && !state.setpoint.is_sweeping();
        let mut is_suspect =
            (is_holding || equation.gain.is_some() || state.setpoint.is_sweeping())
                && !state.setpoint.is_jump
                && self.is_sudden(&equation, &now);
        let mismatch = self.mismatch(&equation, &now, state);
        // With no Z to go by, a change may as well be the structure's.
        is_suspect |=
            equation.gain.is_some() && mismatch.is_some_and(|mismatch| mismatch.0 > self.leeway());
        if is_holding && (self.hold.is_some() || self.is_calm(&equation, &now)) {
            if self.hold.is_none() && mismatch.is_some_and(|mismatch| mismatch.1 > BETWEEN_POINTS) {
                outbox.announce(Notice::Doubt);
            }
            let start = *self.hold.get_or_insert(now);
            self.anchor = None;
            is_suspect |= (self.creep + Self::creep_since(&equation, &start, &now)).abs()
                > CREEP.0 * self.leeway();
        }
        if is_suspect {
            self.before_suspicion = self.recent.iter().nth_back(1).copied().or(Some(now));
            outbox.announce(Notice::Suspicion);
        }
        self.recent.push_back(now);
        self.recent
            .drain(..self.recent.len().saturating_sub(TREND.1 + 2));
        Ok(())
    }

    fn react(&mut self, notice: &Notice, state: &LoopState, _: &mut Outbox) {
        match notice {
            Notice::Step(..) | Notice::Sweep => {
                self.false_alarms = 0;
                if let Some((start, last)) = self.hold.take().zip(self.recent.back().copied()) {
                    let equation = Equation::of(state, last.hz);
                    self.creep += Self::creep_since(&equation, &start, &last);
                    self.anchor = Some(Anchor::Hold(last));
                } else if state.last.is_none() {
                    self.anchor = Some(Anchor::LoopCheck);
                }
                self.anchor = self
                    .anchor
                    .filter(|_| matches!(notice, Notice::Step(..)) && !state.setpoint.is_jump);
            }
            Notice::Suspicion => self.false_alarms += 1,
            Notice::Latency(_) => self.false_alarms = 0,
            Notice::Realigned => {
                *self = Self {
                    false_alarms: self.false_alarms,
                    ..Self::default()
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{holding, steady};
    use num_complex::Complex64;

    /// The first of these segments at 19 Hz that raises a suspicion. Each is given by its G and its
    /// response, over those of the first, and by the gain of the excitation's sensor.
    fn first_suspicion(factors: impl Iterator<Item = (Complex64, f64, f64)>) -> Option<usize> {
        let (state, mut monitor) = (holding(19.0, 1.0), ExciterMonitor::default());
        let equation = Equation::of(&state, 19.0);
        factors
            .map(|(gain, response, sensor)| {
                let response = 0.2 * response * equation.gain.unwrap() / equation.impedance;
                let excitation =
                    sensor * (gain * equation.gain.unwrap() - equation.impedance * response);
                crate::testing::fundamentals(&state, 19.0, &[Complex64::ONE, excitation, response])
            })
            .position(|segment| {
                let mut outbox = Outbox::default();
                monitor.watch(&segment, &state, &mut outbox).unwrap();
                outbox
                    .announced()
                    .any(|notice| matches!(notice, Notice::Suspicion))
            })
    }

    #[test]
    fn a_sudden_turn_or_a_creeping_sensor_is_suspect_and_a_jump_or_a_warming_coil_is_not() {
        let slip = |angle: f64| {
            first_suspicion(
                (0..20).map(|i| (Complex64::cis(if i < 10 { 0.0 } else { angle }), 1.0, 1.0)),
            )
        };
        assert_eq!(
            [slip(0.005), slip(0.02), slip(-3.0)],
            [None, Some(10), Some(10)]
        );
        assert_eq!(
            first_suspicion((0..100).map(|i| (Complex64::ONE, 1.0, 1.0 - 0.0011 * f64::from(i)))),
            Some(28)
        );
        assert_eq!(
            first_suspicion((0..20).map(|i| (Complex64::ONE, if i < 10 { 1.0 } else { 8.0 }, 1.0))),
            None
        );
        let warming = (0..200).map(|i| 1.0 - 0.001 * f64::from(i));
        assert_eq!(
            first_suspicion(warming.map(|gain| (gain.into(), gain, 1.0))),
            None
        );
    }

    #[test]
    fn a_held_segment_names_a_lost_sensor_or_a_swap_and_leaves_a_slip_to_the_probe() {
        let state = holding(19.0, 1.0);
        let equation = Equation::of(&state, 19.0);
        let before = equation.read(&steady(&state, 19.0, 1.0), &state);
        let verdict = |excitation: Complex64, response: f64| {
            let segment = crate::testing::fundamentals(
                &state,
                19.0,
                &[before.drive, excitation, response.into()],
            );
            ExciterMonitor::verdict(&equation, &before, &segment, &state)
                .err()
                .map(|fault| fault.kind)
        };
        assert_eq!(
            [verdict(0.05.into(), 1.0), verdict(1.0.into(), 0.05)],
            [Some(FaultKind::SensorLost); 2]
        );
        assert_eq!(
            [verdict(5.0.into(), 0.2), verdict(Complex64::cis(2.0), 1.0)],
            [Some(FaultKind::Mismatch), None]
        );
    }

    #[test]
    fn a_sensor_that_shows_as_much_as_before_is_not_lost_although_the_drive_has_risen() {
        let state = holding(19.0, 1.0);
        let equation = Equation::of(&state, 19.0);
        let before = equation.read(&steady(&state, 19.0, 1.0), &state);
        let is_lost = |excitation: f64| {
            let readings = [20.0 * before.drive, excitation.into(), Complex64::ONE];
            let segment = crate::testing::fundamentals(&state, 19.0, &readings);
            ExciterMonitor::verdict(&equation, &before, &segment, &state)
                .is_err_and(|fault| fault.kind == FaultKind::SensorLost)
        };
        assert_eq!([1.0, 0.05].map(is_lost), [false, true]);
    }

    #[test]
    fn a_gain_that_has_changed_since_the_loop_check_is_suspect_at_the_first_point() {
        let mut state = holding(19.0, 1.0);
        state.frame = state.latency_frames as u64;
        let checked = Equation::of(&state, 19.0).gain.unwrap();
        let is_suspect = |factor: f64| {
            let (mut monitor, mut outbox) = (
                ExciterMonitor {
                    anchor: Some(Anchor::LoopCheck),
                    first_frame: Some(0),
                    ..Default::default()
                },
                Outbox::default(),
            );
            let segment =
                crate::testing::fundamentals(&state, 19.0, &[Complex64::ONE, factor * checked]);
            monitor
                .recent
                .push_back(Equation::of(&state, 19.0).read(&segment, &state));
            monitor.watch(&segment, &state, &mut outbox).unwrap();
            outbox
                .announced()
                .any(|notice| matches!(notice, Notice::Suspicion))
        };
        assert_eq!(
            [1.0, 1.3, 1.7, 0.3].map(is_suspect),
            [false, false, true, true]
        );
    }
}
