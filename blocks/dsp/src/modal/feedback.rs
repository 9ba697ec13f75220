//! The correction to the drive, from where the modes will be one latency ahead.

use super::ModalGoal;
use super::estimate::Estimate;
use super::mode::{CLEAR_TURN, Interval};
use super::reference::Reference;
use super::regulator::{Setting, Timing};
use crate::magnitude;
use num_complex::Complex64;
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// The rate at which an error in a mode is to die down, times the loop's lag, and the factor by
/// which a state's own growth is outrun.
const DECAY: f64 = 0.8;
const MARGIN: f64 = 1.3;
/// A pole is moved by at most this share of its distance from a mode's own. The correction then
/// cancels about that share of the exciter's reaction, which the model must know well enough.
const UNLOCKING: f64 = 0.6;
/// The same for a pair that shares an element, which can make that motion unstable.
const PAIR_UNLOCKING: f64 = 1.0;
/// The exciter answers alike at two frequencies if its rests differ by less than this share.
const ALIKE: f64 = 0.2;
/// A sweep has half of the dashpot where a mode rings by this share of its motion.
const RINGING: f64 = 0.02;
/// It keeps a dashpot of this share of the exciter's reaction, which turns far more of an error into
/// load. A heavy table hardly damps a mode, so nothing else would end that load.
const BESIDE_REACTION: f64 = 0.3;
/// The share of the budget that is left for a correction in a move that takes all of it.
const RESERVE: f64 = 0.2;
/// A prediction may grow an error by this power of e more than the rig does, before it counts less.
const OVERGROWTH: f64 = 1.0;

/// What was played at one time, and the load that it was meant to make.
#[derive(Debug, Clone, Copy)]
pub(super) struct Played {
    pub time_s: f64,
    pub setting: Setting,
    pub load: f64,
}

/// What the readings have not shown yet, the oldest first.
#[derive(Debug, Clone, Default)]
pub(super) struct InFlight(VecDeque<Played>);

impl InFlight {
    pub fn add(&mut self, played: Played, shown_s: f64) {
        self.0.push_back(played);
        while self.0.get(1).is_some_and(|next| next.time_s <= shown_s) {
            self.0.pop_front();
        }
    }

    /// The load that the present reading should show.
    pub fn expected_load(&self) -> f64 {
        self.0.front().map_or(0.0, |played| played.load)
    }

    /// The correction to `next`. It damps each near mode's error.
    pub fn correction(
        &self,
        estimate: &Estimate,
        reference: &Reference,
        next: Played,
        timing: Timing,
    ) -> Complex64 {
        let omega = next.setting.omega;
        let responses = self.predict(estimate, timing.shown_s, next);
        // In a sweep the load comes first, and a mode may ring. The window shows that ringing a
        // little too small, which a dashpot would turn into load, so it then gives way. But a plan
        // holds the responses, and these keep to it only if their errors are damped.
        let ringing = match reference.governor.order.goal {
            ModalGoal::Sweep { .. } if !reference.has_plan() => reference.ringing(estimate),
            _ => 0.0,
        };
        let full = DECAY / timing.lag_s;
        let decay = Decay {
            full,
            wanted: full / (1.0 + (ringing / RINGING).powi(2)),
        };
        let gains = gains(estimate, omega, decay, timing);
        let loads = (estimate.near.iter().zip(responses).zip(gains)).map(|((&mode, x), gain)| {
            let state = &estimate.modes[mode];
            let velocity = -gain * (x - reference.responses[mode]);
            state.inertia(omega) * velocity / state.coupling * estimate.rest_ratio(mode, omega)
        });
        let load = within_budget(loads.sum(), reference);
        let correction = load * estimate.rest_beside_lead(omega) / estimate.gain;
        // Over a long latency, a slope that is briefly wrong can carry the prediction beyond all bounds.
        match correction.is_finite() {
            true => correction,
            false => Complex64::ZERO,
        }
    }

    /// Carries the near modes from `shown_s` through all that has been played since, up to `next`.
    fn predict(&self, estimate: &Estimate, shown_s: f64, next: Played) -> Vec<Complex64> {
        let near = estimate.near.iter().map(|&mode| &estimate.modes[mode]);
        let mut responses: Vec<Complex64> = near.clone().map(|state| state.response).collect();
        let mut amplitudes: Vec<f64> = responses.iter().copied().map(magnitude).collect();
        let mut per_loads = vec![Complex64::ZERO; responses.len()];
        let mut played = self.0.iter().chain([&next]);
        let (Some(first), Some(second)) = (played.next(), played.clone().next()) else {
            return responses;
        };
        let share = ((shown_s - first.time_s) / (second.time_s - first.time_s)).max(0.0);
        let mut from = Played {
            time_s: shown_s.max(first.time_s),
            setting: first.setting.toward(second.setting, share),
            ..*first
        };
        let (mut load, mut rest) = (Complex64::ZERO, (0.0, Complex64::ZERO));
        // The first round takes no time, and only finds the load.
        for to in [from].iter().chain(played) {
            let interval = Interval {
                seconds: to.time_s - from.time_s,
                from_omega: from.setting.omega,
                to_omega: to.setting.omega,
            };
            if rest.0 != interval.to_omega {
                rest = (interval.to_omega, estimate.drive_rest(interval.to_omega));
            }
            // The load at the end moves the modes, and they take their part of the drive.
            let (mut left, mut per_load) = (estimate.gain * to.setting.drive, rest.1);
            for (slot, state) in near.clone().enumerate() {
                let amplitude = magnitude(responses[slot]);
                let trend = amplitude - std::mem::replace(&mut amplitudes[slot], amplitude);
                if interval.seconds > 0.0 {
                    let transition = state.at(amplitude + trend / 2.0).transition(interval);
                    responses[slot] = transition.apply(responses[slot], load, Complex64::ZERO);
                    per_loads[slot] = transition.to;
                }
                let end = state.at(amplitude + trend);
                let shown = end.shown(0, interval.to_omega);
                left -= end.reaction * shown[0] * responses[slot];
                per_load += end.reaction * (shown[0] * per_loads[slot] + shown[1]);
            }
            load = left / per_load;
            for (response, per_load) in responses.iter_mut().zip(&mut per_loads) {
                *response += std::mem::take(per_load) * load;
            }
            from = *to;
        }
        responses
    }
}

/// Cuts a correction's `load`, so that it does not add a second budget to a move that takes one.
fn within_budget(load: Complex64, reference: &Reference) -> Complex64 {
    let cut = |load: Complex64, most: f64| load * (most / magnitude(load)).min(1.0);
    let budget = reference.governor.budget;
    let most = budget.max(magnitude(reference.load)) + RESERVE * budget;
    cut(reference.load + cut(load, budget), most) - reference.load
}

/// The rates, in 1/s, at which errors are to die down: where no mode rings, and now.
#[derive(Debug, Clone, Copy)]
struct Decay {
    full: f64,
    wanted: f64,
}

/// One near mode in the loop. Its rates are in 1/s.
#[derive(Debug, Clone, Copy)]
struct Damper {
    /// Where its error goes with no load, and how the exciter draws it back under a fixed drive.
    pole: Complex64,
    exciter: Complex64,
    /// How the correction draws it back.
    gain: Complex64,
    /// The share in which its transient can be answered.
    clarity: f64,
    /// How much faster its error grows in a prediction than in the rig. The prediction takes the
    /// exciter as it is at Ω, which beside a stinger's resonance can seem to feed the mode.
    overgrowth: f64,
}

impl Damper {
    /// A dashpot that adds only what the exciter's own damping lacks.
    fn new(estimate: &Estimate, mode: usize, omega: f64, decay: Decay, seconds: f64) -> Self {
        let state = &estimate.modes[mode];
        let (ratio, inertia) = (estimate.rest_ratio(mode, omega), state.inertia(omega));
        let exciter =
            state.coupling * state.reaction / (estimate.drive_rest(omega) * ratio * inertia);
        let harmless = BESIDE_REACTION * magnitude(exciter);
        let decay = harmless.min(decay.full).max(decay.wanted);
        let growth = estimate.growth_rate(mode, omega);
        let rate = (estimate.boldness * decay + MARGIN * growth).clamp(0.0, 1.0 / seconds);
        // A transient that the readings hardly show cannot be answered in phase.
        let turn = (state.natural_omega() - omega) * seconds / CLEAR_TURN;
        // Nor can one of a mode that hardly stands out.
        // Nor one at whose frequency the exciter answers in another way.
        let mismatch = magnitude(ratio.inv() - 1.0) / ALIKE;
        let blur = turn.abs().max(state.dimness(omega)).powi(4)
            + estimate.faintness(mode).powi(4)
            + mismatch.powi(4);
        let clarity = 1.0 / (1.0 + blur);
        Self {
            pole: -state.dynamic(omega) / inertia,
            exciter,
            gain: (clarity * rate).into(),
            clarity,
            overgrowth: estimate.model_of(mode, omega).growth_rate(omega / TAU) - growth.max(0.0),
        }
    }

    /// Two modes can swing against each other so that the drive point stands still, and then no
    /// dashpot there damps them. This turns their gains so that the pole of that motion moves left.
    fn unlock(&mut self, other: &mut Self, decay: f64, share: f64) {
        let (own, others) = (self.exciter + self.gain, other.exciter + other.gain);
        let (a, b) = (self.pole - own, other.pole - others);
        let half_gap = ((a - b).powi(2) / 4.0 + own * others).sqrt();
        let slowest = (a + b) / 2.0 + half_gap;
        let nearest = magnitude(self.pole - slowest).min(magnitude(other.pole - slowest));
        let lack = (decay + slowest.re).min(share * nearest);
        let shift = self.clarity * other.clarity * lack;
        if shift > 0.0 {
            self.gain += own * shift / (self.pole - slowest);
            other.gain += others * shift / (other.pole - slowest);
        }
    }
}

/// By near mode, the rate at which the correction draws its error back.
fn gains(estimate: &Estimate, omega: f64, decay: Decay, timing: Timing) -> Vec<Complex64> {
    let damper = |mode: usize| Damper::new(estimate, mode, omega, decay, timing.seconds);
    let mut lead = damper(estimate.lead);
    let beside_lead = |&mode: &usize| {
        (mode != estimate.lead).then(|| {
            let mut other = damper(mode);
            let share = match estimate.is_partner(mode) {
                true => PAIR_UNLOCKING,
                false => UNLOCKING,
            };
            lead.unlock(&mut other, estimate.boldness * decay.wanted, share);
            other
        })
    };
    let others: Vec<_> = estimate.near.iter().map(beside_lead).collect();
    let dampers = || others.iter().map(|other| other.unwrap_or(lead));
    // The load carries one mode's overgrowth into the predictions of all.
    let overgrowth = dampers().fold(0.0, |most, damper| damper.overgrowth.max(most));
    let excess = overgrowth * (timing.now_s - timing.shown_s) - OVERGROWTH;
    let trust = (-excess.max(0.0)).exp();
    dampers().map(|damper| trust * damper.gain).collect()
}
