//! Finds faults that no device reports: a slip, swapped inputs, a gain that moves.
//!
//! However nonlinear the structure is, the exciter keeps F = G·U − Z·X. Per volt of drive, a change
//! in the excitation is then −Z times that in the response. This watches what is left over. It
//! cannot know the cause, so it mostly raises a suspicion, which the bench looks into with a probe.

use super::Monitor;
use crate::measurement::{Segment, size};
use crate::rig_model::Mode;
use crate::state::{LoopState, Notice, Outbox, Stage};
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind};
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// The share of G that may go unexplained from segment to segment, from point to point, and
/// between the loop check and the first point.
const SUDDEN: f64 = 0.01;
const BETWEEN_POINTS: f64 = 0.1;
const SINCE_CHECK: f64 = 0.3;
/// The share to which Z is known.
const IMPEDANCE_DOUBT: f64 = 0.3;
/// The most that G and Z change by, over the share by which the frequency does.
const FREQUENCY_SLOPE: f64 = 4.0;
/// A sudden change is this many times the largest of so many segments before, and this many
/// standard deviations of the noise.
const TREND: (f64, usize) = (4.0, 4);
const DEVIATIONS: f64 = 6.0;
/// The share by which the excitation's gain may creep in holds, while the structure seems to
/// change by at least this part of that. A coil that warms leaves the structure as it was.
const CREEP: (f64, f64) = (0.03, 0.15);
/// For this many segments after a ramp, the drive still moves.
const FRESH: usize = 3;
/// A sensor that has fallen to this share while the other has not is lost.
const LOST: f64 = 0.1;
/// No slip raises F + Z·X by this factor.
const GROSS: f64 = 2.5;

/// One segment's fundamentals, per volt of drive.
#[derive(Debug, Clone, Copy)]
struct Reading {
    hz: f64,
    drive: Complex64,
    excitation: Complex64,
    response: Complex64,
    /// The standard deviation of each.
    noise: [f64; 2],
}

/// Z in the sensors' own units, which is zero where no mode is known, and the response's channel.
#[derive(Debug, Clone, Copy)]
struct Equation {
    impedance: Complex64,
    channel: usize,
    /// G, by the loop check.
    gain: Option<Complex64>,
}

impl Equation {
    fn of(state: &LoopState, hz: f64) -> Self {
        let Some(Mode { channel, sensors, model, .. }) =
            state.modal_mode().or(state.setup.check.resonance_near(hz)).copied()
        else {
            return Self {
                impedance: Complex64::ZERO,
                channel: state.setup.check.responses.len().min(2) - 1,
                gain: None,
            };
        };
        // F = G·U − Z·(X − R·F), with F and X linear in the two sensors' readings.
        let (load, through_base) = sensors.convert(TAU * hz, Complex64::ONE, Complex64::ZERO);
        let per_excitation = load + model.impedance * (through_base - model.residual * load);
        let per_response = model.impedance * sensors.convert(TAU * hz, Complex64::ZERO, Complex64::ONE).1;
        Self { impedance: per_response / per_excitation, channel, gain: Some(model.gain / per_excitation) }
    }

    fn read(&self, segment: &Segment, state: &LoopState) -> Reading {
        let (drive, check) = (segment.drive().coefficients[1], &state.setup.check);
        let noise = |channel: usize| {
            let white = 2.0 * segment.noise_rms(check, channel) / (segment.samples() as f64).sqrt();
            (white + segment.hum_leak(check, channel, 1, 1.0)) / drive.norm()
        };
        let [excitation, response] =
            [0, self.channel].map(|channel| segment.channels()[channel].coefficients[1] / drive);
        Reading { hz: segment.frequency_hz(), drive, excitation, response, noise: [0, self.channel].map(noise) }
    }

    fn gain_in(&self, reading: &Reading) -> Complex64 {
        reading.excitation + self.impedance * reading.response
    }

    /// The change in G from one reading to another, and how much of that the doubts account for.
    fn change(&self, from: &Reading, to: &Reading) -> (Complex64, f64) {
        let impedance = self.impedance.norm();
        let noise = |reading: &Reading| reading.noise[0].hypot(impedance * reading.noise[1]);
        let doubt = IMPEDANCE_DOUBT * impedance * (to.response - from.response).norm()
            + FREQUENCY_SLOPE
                * (to.hz / from.hz).ln().abs()
                * (from.excitation.norm() + impedance * from.response.norm())
            + DEVIATIONS * noise(from).hypot(noise(to));
        (self.gain_in(to) - self.gain_in(from), doubt)
    }
}

#[derive(Debug, Default)]
pub(super) struct ExciterMonitor {
    /// The newest last.
    recent: VecDeque<Reading>,
    /// The end of the last hold, until the next has been compared with it.
    anchor: Option<Reading>,
    has_held: bool,
    /// The start of this hold, and the gain's creep in those before.
    hold: Option<Reading>,
    creep: f64,
    /// The last sound reading, while a suspicion is looked into.
    before_suspicion: Option<Reading>,
}

impl ExciterMonitor {
    /// The segment before may hold the beginning of the fault, so `now` is compared with the one before that.
    fn is_sudden(&self, equation: &Equation, now: &Reading) -> bool {
        let Some(earlier) = self.recent.len().checked_sub(2).filter(|&index| index >= 2) else { return false };
        let (from, last) = (&self.recent[earlier], &self.recent[earlier + 1]);
        let trend =
            (0..earlier).map(|i| equation.change(&self.recent[i], &self.recent[i + 1]).0.norm()).fold(0.0, f64::max);
        // A drive that moves within a segment rings the modes that the equation leaves out.
        let moved = (now.drive / last.drive - 1.0).norm() + (last.drive / from.drive - 1.0).norm();
        let (change, doubt) = equation.change(from, now);
        change.norm() > (SUDDEN + IMPEDANCE_DOUBT * moved) * equation.gain_in(from).norm() + doubt + TREND.0 * trend
    }

    /// How far a new hold is from the last, or from the loop check, over what is allowed.
    fn mismatch(&mut self, equation: &Equation, now: &Reading, state: &LoopState) -> Option<(f64, f64)> {
        let (gain, anchor) = (equation.gain_in(now), self.anchor.take());
        let is_first = !std::mem::replace(&mut self.has_held, true) && !state.has_input_blocks;
        let (change, allowed) = match (anchor, state.setup.check.resonance_near(now.hz).filter(|_| is_first)) {
            (Some(anchor), _) => {
                let (change, doubt) = equation.change(&anchor, now);
                (change, BETWEEN_POINTS * gain.norm() + doubt)
            }
            (None, Some(mode)) => {
                let learned = state.modal_mode().unwrap_or(mode).model.gain;
                let checked = equation.gain? * mode.model.gain / learned;
                (
                    gain - checked,
                    SINCE_CHECK * checked.norm() + IMPEDANCE_DOUBT * (equation.impedance * now.response).norm(),
                )
            }
            _ => return None,
        };
        Some((change.norm() / allowed, (1.0 - change / gain).arg().abs()))
    }

    /// The share by which the excitation's gain has crept in this hold, as far as the structure's
    /// own response cannot account for it.
    fn creep_since(equation: &Equation, start: &Reading, now: &Reading) -> f64 {
        let (change, doubt) = equation.change(start, now);
        let share = change / start.excitation;
        let structure = (now.response / now.excitation * start.excitation / start.response).ln().norm();
        let excess = (share.re.abs() - doubt / start.excitation.norm()).max(0.0).copysign(share.re);
        if equation.channel > 0 && structure < CREEP.1 * share.norm() { 0.0 } else { excess }
    }

    /// What can be said without a probe, from a segment with the controllers held.
    fn verdict(equation: &Equation, before: &Reading, segment: &Segment, state: &LoopState) -> Result<(), Fault> {
        let now = equation.read(segment, state);
        let shares = [now.excitation / before.excitation, now.response / before.response].map(|share| share.norm());
        let name = |channel: usize| state.setup.spec.channel(channel).name();
        let (change, doubt) = equation.change(before, &now);
        let hz = now.hz;
        for (own, other, channel) in [(shares[0], shares[1], 0), (shares[1], shares[0], equation.channel)] {
            let whole = size(&segment.channels()[channel]) / segment.channels()[channel].amplitude(1);
            if own * whole.min(3.0) < LOST && other < GROSS {
                return Err(Fault::new(
                    FaultKind::SensorLost,
                    format!("`{}` stopped answering the drive at {hz:.4} Hz", name(channel)),
                ));
            }
        }
        let is_gross = equation.gain.is_some() && change.norm() > doubt + GROSS * equation.gain_in(before).norm();
        if is_gross
            || shares[0].max(shares[1]) > GROSS && shares[0].min(shares[1]) < 1.0 / GROSS && equation.gain.is_none()
        {
            let cause = format!("at {hz:.4} Hz `{}` and `{}` no longer fit the drive", name(0), name(equation.channel));
            return Err(Fault::new(
                FaultKind::Mismatch,
                format!("{cause}: the inputs may have been swapped, or a gain has jumped"),
            ));
        }
        Ok(())
    }
}

impl Monitor for ExciterMonitor {
    fn watch(&mut self, segment: &Segment, state: &LoopState, outbox: &mut Outbox) -> Result<(), Fault> {
        if state.last.is_none() || state.stage == Stage::WindingDown || segment.drive().amplitude(1) == 0.0 {
            return Ok(());
        }
        let equation = Equation::of(state, segment.frequency_hz());
        if let Some(before) = self.before_suspicion.take() {
            return Self::verdict(&equation, &before, segment, state);
        }
        let now = equation.read(segment, state);
        let is_holding = state.since_ramp().is_some_and(|segments| segments >= FRESH) && !state.setpoint.is_sweeping();
        let mut is_suspect = (is_holding || equation.gain.is_some() || state.setpoint.is_sweeping())
            && !state.setpoint.is_jump
            && self.is_sudden(&equation, &now);
        if is_holding && equation.gain.is_some() {
            if let Some((times, turn)) = self.hold.is_none().then(|| self.mismatch(&equation, &now, state)).flatten() {
                is_suspect |= times > 1.0;
                if turn > BETWEEN_POINTS {
                    outbox.announce(Notice::Doubt);
                }
            }
            let start = *self.hold.get_or_insert(now);
            is_suspect |= (self.creep + Self::creep_since(&equation, &start, &now)).abs() > CREEP.0;
        } else if is_holding {
            // With no equation to go by, any step may have hidden a slip.
            if self.hold.replace(now).is_none() {
                outbox.announce(Notice::Doubt);
            }
        }
        if is_suspect {
            self.before_suspicion = self.recent.iter().nth_back(1).copied().or(Some(now));
            outbox.announce(Notice::Suspicion);
        }
        self.recent.push_back(now);
        self.recent.drain(..self.recent.len().saturating_sub(TREND.1 + 2));
        Ok(())
    }

    fn react(&mut self, notice: &Notice, state: &LoopState, _: &mut Outbox) {
        match notice {
            Notice::Step(..) | Notice::Sweep => {
                if let Some((start, last)) = self.hold.take().zip(self.recent.back().copied()) {
                    let equation = Equation::of(state, last.hz);
                    self.creep +=
                        if equation.gain.is_some() { Self::creep_since(&equation, &start, &last) } else { 0.0 };
                    self.anchor = Some(last).filter(|_| equation.gain.is_some() && matches!(notice, Notice::Step(..)));
                }
            }
            Notice::Realigned => *self = Self { has_held: true, ..Self::default() },
            _ => {}
        }
    }
}
