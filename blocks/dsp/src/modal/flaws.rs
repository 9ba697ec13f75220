//! What is wrong with a sweep's [plan](super::plan), and how each of its loads changes that.

use super::outlook::{Knot, Outlook, dot};
use crate::magnitude;
use num_complex::Complex64;

/// These flaws count alike. The first are errors in the level and in a notch, as shares, and each
/// is about a quarter of its usual tolerance.
const ERRORS: [f64; 2] = [0.003, 0.02];
/// The radians by which the load turns between knots. That detunes it by 0.2 %.
const TURN: f64 = 0.02;
/// The same for a response that is held. It may turn more, but
/// a mode that rings at its own frequency is not to stand in for it.
const HELD_TURN: f64 = 0.067;
/// A bend in the load at a knot, as a share of it. That leaves a residual of about 0.1 %.
const BEND: f64 = 0.015;
/// For that, the load counts as at least this share of its steady value, and at most as all of it.
const LEAST_LOAD: f64 = 0.3;
/// The ringing that is left in a bounded response at the last knot, as a share of the bound. A plan
/// that did not count it would put off for ever the work of calming a mode.
const RINGING: f64 = 0.05;

/// An error, which gains Re Σ slope·change for a change to the load at each knot ahead.
pub(super) struct Flaw {
    pub error: f64,
    pub slopes: Vec<Complex64>,
}

impl Flaw {
    /// The real and the imaginary part of an error.
    fn both(error: Complex64, slopes: Vec<Complex64>) -> [Self; 2] {
        let imaginary = Self {
            error: error.im,
            slopes: slopes.iter().map(|slope| -Complex64::I * slope).collect(),
        };
        [
            Self {
                error: error.re,
                slopes,
            },
            imaginary,
        ]
    }
}

pub(super) fn cost(flaws: &[Flaw]) -> f64 {
    flaws.iter().map(|flaw| flaw.error.powi(2)).sum()
}

/// The rig's mean on the way to one knot.
struct Passage<'a> {
    knot: &'a Knot,
    state: Vec<Complex64>,
    /// By knot ahead: what a unit of its load has added to that state.
    effects: Vec<Vec<Complex64>>,
    channels: Vec<Complex64>,
    /// For the level and for the notches: each channel's [part](Knot::parts).
    parts: [Vec<f64>; 2],
}

impl Passage<'_> {
    /// Those of the sum that weighs the state by `row`.
    fn slopes(&self, row: &[Complex64]) -> Vec<Complex64> {
        self.effects.iter().map(|effect| dot(row, effect)).collect()
    }

    /// Those of the sum of the channels' logarithms, each with its `weight`.
    fn logarithms(&self, weight: impl Fn(usize) -> f64) -> Vec<Complex64> {
        let mut row = vec![Complex64::ZERO; self.state.len()];
        for channel in (0..self.channels.len()).filter(|&channel| weight(channel) > 0.0) {
            let factor = weight(channel) / self.channels[channel];
            let terms = row.iter_mut().zip(&self.knot.constants[channel]);
            terms.for_each(|(sum, constant)| *sum += constant * factor);
        }
        self.slopes(&row)
    }

    /// No bound may be passed, and the nearest is to be reached. By the logarithm, a notch that is
    /// far off is no excuse for an error in the level.
    fn missed_bounds(&self) -> impl Iterator<Item = Flaw> {
        let shares = [0, 1].map(|bound| self.parts[bound].iter().sum::<f64>());
        let errors = [0, 1].map(|bound| shares[bound].ln() / ERRORS[bound]);
        let nearest = usize::from(errors[1] > errors[0]);
        let missed = (0..2).filter(move |&bound| bound == nearest || errors[bound] > 0.0);
        missed.map(move |bound| {
            let unit = shares[bound] * ERRORS[bound];
            Flaw {
                error: errors[bound],
                slopes: self.logarithms(|channel| self.parts[bound][channel] / unit),
            }
        })
    }

    /// How far each held response has turned since the passage `before`, which lies `knots` back.
    /// Where its phase falls at an antiresonance, only a load that grew without end could keep it from turning.
    fn turns(&self, before: &Self, knots: f64) -> impl Iterator<Item = Flaw> {
        let is_held = |&channel: &usize| {
            self.parts[0][channel] > 0.0 && self.knot.phase_rises(before.knot, channel)
        };
        let held = (1..self.channels.len()).filter(is_held);
        held.map(move |held| {
            let weight = self.parts[0][held].min(1.0) / (knots * HELD_TURN);
            let only = |channel: usize| weight * f64::from(channel == held);
            let mut slopes = self.logarithms(only);
            for (slope, earlier) in slopes.iter_mut().zip(before.logarithms(only)) {
                *slope -= earlier;
            }
            let change = (self.channels[held] / before.channels[held]).ln();
            let [_, turn] = Flaw::both(weight * change, slopes);
            turn
        })
    }

    /// The ringing in each response that has a bound.
    fn ringing(&self) -> impl Iterator<Item = Flaw> {
        let part = |channel: usize| self.parts[0][channel] + self.parts[1][channel];
        let bounded = (1..self.channels.len()).filter(move |&channel| part(channel) > 0.0);
        bounded.flat_map(move |channel| {
            let weight = part(channel) / (RINGING * magnitude(self.channels[channel]));
            let row = self.knot.ringing(channel, weight);
            Flaw::both(dot(&row, &self.state), self.slopes(&row))
        })
    }
}

/// The flaws of a plan's `loads`.
pub(super) fn flaws<'a>(loads: &[Complex64], knots: &'a [Knot], outlook: &Outlook) -> Vec<Flaw> {
    let passage = |knot: &'a Knot, state: Vec<Complex64>, effects| {
        let channels = knot.channels(&state);
        Passage {
            parts: knot.parts(&channels, outlook.settings),
            knot,
            state,
            effects,
            channels,
        }
    };
    let mut state = outlook.state(loads[1]);
    let mut effects: Vec<Vec<Complex64>> = Vec::new();
    let mut before = passage(&knots[0], state.clone(), Vec::new());
    let mut flaws = Vec::new();
    for (index, knot) in knots[1..].iter().enumerate() {
        effects.push(vec![Complex64::ZERO; state.len()]);
        let means = (effects.iter_mut().enumerate())
            .map(|(source, effect)| knot.reach(effect, f64::from(source == index).into()));
        let now = passage(
            knot,
            knot.reach(&mut state, loads[index + 2]),
            means.collect(),
        );
        flaws.extend(now.missed_bounds());
        flaws.extend(roughness(&loads[..index + 3], knot.steady));
        // The present lies only half a knot before the middle of the first way.
        flaws.extend(now.turns(&before, if index == 0 { 0.5 } else { 1.0 }));
        before = now;
    }
    flaws.extend(before.ringing());
    flaws
}

/// The bend and the turn that lead to the last of `loads`, whose steady value is `steady`.
fn roughness(loads: &[Complex64], steady: f64) -> [Flaw; 3] {
    let [first, middle, last] = [3, 2, 1].map(|back| loads[loads.len() - back]);
    // The first two loads of a plan have been played, so they have no slope.
    let slopes = |of_three: [Complex64; 3]| {
        let mut slopes = vec![Complex64::ZERO; loads.len() - 3];
        slopes.extend(of_three);
        slopes.split_off(2)
    };
    // `clamp` would panic on a demand that is not a number.
    let scale = BEND * magnitude(middle).max(LEAST_LOAD * steady).min(steady);
    let bend = slopes([1.0, -2.0, 1.0].map(|slope| (slope / scale).into()));
    let [along, across] = Flaw::both((first - 2.0 * middle + last) / scale, bend);
    // A load that has given way must turn with the resonance, so it counts as little as it is large.
    let weight = (magnitude(last) / steady).min(1.0) * magnitude(last).min(1.0) / TURN;
    let turn = [Complex64::ZERO, -weight / middle, weight / last];
    let [_, turn] = Flaw::both((last / middle).ln() * weight, slopes(turn));
    [along, across, turn]
}
