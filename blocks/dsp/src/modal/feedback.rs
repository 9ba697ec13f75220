//! The correction to the drive, from where the modes will be one latency ahead.

use super::ModalGoal;
use super::estimate::Estimate;
use super::in_flight::{InFlight, Played};
use super::mode::CLEAR_TURN;
use super::observer::Observer;
use super::pair_gain::LinearPair;
use super::partner::Partner;
use super::reference::Reference;
use super::timing::Timing;
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The rate at which an error in a mode is to die down, times the loop's lag, and the factor by
/// which a state's own growth is outrun.
const DECAY: f64 = 0.8;
const MARGIN: f64 = 1.3;
/// A pole is moved by at most this share of its distance from a mode's own. The correction then
/// cancels about that share of the exciter's reaction, which the model must know well enough.
const UNLOCKING: f64 = 0.6;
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

/// The correction to `next`. It damps each near mode's error.
pub(super) fn correction(
    in_flight: &InFlight,
    observer: &Observer,
    reference: &Reference,
    next: Played,
    timing: Timing,
) -> Complex64 {
    let (estimate, partner, omega) = (observer.model(), observer.partner(), next.setting.omega);
    let mut errors = in_flight.predict(&observer.estimate, partner, timing.shown_s, next);
    let mut meant = reference.responses.clone();
    if let Some(pair) = observer.decoupling(omega) {
        pair.recouple_meant(&mut meant);
    }
    errors
        .iter_mut()
        .zip(&meant)
        .for_each(|(x, meant)| *x -= meant);

    let decay = Decay::new(estimate, reference, timing);
    let dampers = dampers(estimate, partner, omega, decay, timing.seconds);
    // The load carries one mode's overgrowth into the predictions of all.
    let overgrowth = (dampers.iter()).fold(0.0, |most, damper| damper.overgrowth.max(most));
    let excess = overgrowth * (timing.now_s - timing.shown_s) - OVERGROWTH;
    // Twice, since a prediction that is only scaled back by its overgrowth still says nothing.
    let trust = (-2.0 * excess.max(0.0)).exp();
    let loads = dampers.iter().map(|&Damper { mode, gain, .. }| {
        let state = &estimate.modes[mode];
        let velocity = -(trust * gain) * errors[mode];
        state.inertia(omega) * velocity / state.coupling * estimate.rest_ratio(mode, omega)
    });
    let mut load: Complex64 = loads.sum();
    let damper_of = |mode: usize| dampers.iter().find(|damper| damper.mode == mode);
    if let Some(partner) = partner
        && let [Some(own), Some(other)] = [estimate.lead, partner.mode].map(damper_of)
    {
        let modes = [own.mode, other.mode];
        let rates = [
            own.aim,
            other.aim.min(UNLOCKING * magnitude(other.pole - own.pole)),
        ];
        let pair = LinearPair {
            estimate: &observer.estimate,
            partner,
            meant: modes.map(|mode| meant[mode]),
            omega,
        };
        load += trust * pair.load(modes.map(|mode| errors[mode]), rates, timing.seconds);
    }
    let correction =
        within_budget(load, reference) * estimate.rest_beside_lead(omega) / estimate.gain;
    // Over a long latency, a slope that is briefly wrong can carry the prediction beyond all bounds.
    match correction.is_finite() {
        true => correction,
        false => Complex64::ZERO,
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

impl Decay {
    /// In a sweep the load comes first, and a mode may ring. The window shows that ringing a
    /// little too small, which a dashpot would turn into load, so it then gives way. But a plan
    /// holds the responses, and these keep to it only if their errors are damped.
    fn new(estimate: &Estimate, reference: &Reference, timing: Timing) -> Self {
        let ringing = match reference.governor.order.goal {
            ModalGoal::Sweep { .. } if !reference.has_plan() => reference.ringing(estimate),
            _ => 0.0,
        };
        let full = DECAY / timing.lag_s;
        Self {
            full,
            wanted: full / (1.0 + (ringing / RINGING).powi(2)),
        }
    }
}

/// One near mode in the loop. Its rates are in 1/s.
#[derive(Debug, Clone, Copy)]
struct Damper {
    mode: usize,
    /// Where its error goes with no load, and how the exciter draws it back under a fixed drive.
    pole: Complex64,
    exciter: Complex64,
    /// How the correction draws it back.
    gain: Complex64,
    /// The share in which its transient can be answered.
    clarity: f64,
    /// How fast its error is to die down, as far as that goes.
    aim: f64,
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
            mode,
            pole: -state.dynamic(omega) / inertia,
            exciter,
            gain: (clarity * rate).into(),
            clarity,
            aim: clarity * estimate.boldness * decay,
            overgrowth: estimate.model_of(mode, omega).growth_rate(omega / TAU) - growth.max(0.0),
        }
    }

    /// Two modes can swing against each other so that the drive point stands still, and then no
    /// dashpot there damps them. This turns their gains so that the pole of that motion moves left.
    fn unlock(&mut self, other: &mut Self, decay: f64) {
        let (own, others) = (self.exciter + self.gain, other.exciter + other.gain);
        let (a, b) = (self.pole - own, other.pole - others);
        let half_gap = ((a - b).powi(2) / 4.0 + own * others).sqrt();
        let slowest = (a + b) / 2.0 + half_gap;
        let nearest = magnitude(self.pole - slowest).min(magnitude(other.pole - slowest));
        let lack = (decay + slowest.re).min(UNLOCKING * nearest);
        let shift = self.clarity * other.clarity * lack;
        if shift > 0.0 {
            self.gain += own * shift / (self.pole - slowest);
            other.gain += others * shift / (other.pole - slowest);
        }
    }
}

/// One for each near mode. The lead and a `partner` have no dashpots, since [their own gain](LinearPair) holds them.
fn dampers(
    estimate: &Estimate,
    partner: Option<Partner>,
    omega: f64,
    decay: Decay,
    seconds: f64,
) -> Vec<Damper> {
    let damper = |mode: usize| Damper::new(estimate, mode, omega, decay, seconds);
    let mut lead = damper(estimate.lead);
    let dashpot = lead.gain;
    let beside_lead = |&mode: &usize| {
        (mode != estimate.lead).then(|| {
            let mut other = damper(mode);
            match partner {
                Some(partner) if partner.mode == mode => other.gain = Complex64::ZERO,
                _ => lead.unlock(&mut other, estimate.boldness * decay.wanted),
            }
            other
        })
    };
    let others: Vec<_> = estimate.near.iter().map(beside_lead).collect();
    if partner.is_some() {
        lead.gain -= dashpot;
    }
    others.iter().map(|other| other.unwrap_or(lead)).collect()
}
