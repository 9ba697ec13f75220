//! A mode's own pole, where a nonlinearity mixes it with a close neighbour.
//!
//! One sensor may leave the element's place open, and the damping with it. So every place is
//! weighed by what speaks for it, and the median is taken.

use super::Mode;
use super::mixing::{Mixed, Pair, Steady};
use num_complex::Complex64;
use puresine_blocks::dsp::{RigMode, RigModel};
use std::f64::consts::TAU;

/// The element's place and the armature's spring are each tried in so many steps, out to this far from the first guess.
const TRIALS: i32 = 100;
const FARTHEST: f64 = 3.0;
/// An element lies about as often within this of the sensor as anywhere else. A place far off has the second figure's weight.
const AT_SENSOR: f64 = 0.03;
const ELSEWHERE: f64 = 0.02;
/// Many an element is a mere spring, whose loss is below this share of the mode's. A loss has the
/// second figure's weight. One below the loop check's is rare, and has the third's.
const LOSSLESS: f64 = 0.01;
const LOSSY: f64 = 0.03;
const GAINING: f64 = 0.003;
/// The law has learned the damping from its moves, to this share, and to this one more for each
/// distance between the modes by which K has moved.
const LEARNED_DOUBT: (f64, f64) = (0.02, 0.4);
/// A damping is wrong from this share on.
const WRONG: f64 = 0.05;

pub(crate) struct OwnPole {
    pub frequency_hz: f64,
    pub damping_ratio: f64,
    /// The chance that its damping is over 5 % off.
    pub risk: f64,
}

/// Of the pole −Dω + jω.
fn damping_ratio(pole: Complex64) -> f64 {
    -pole.re / pole.norm()
}

/// Cauchy's curve. Its long tails let other evidence overrule it.
fn bell(value: f64, width: f64) -> f64 {
    1.0 / (1.0 + (value / width).powi(2))
}

/// The mode with the constant that the test has `learned`, as far as that differs by the loop check's
/// doubt and not by mixing. K has moved by `shift` times the distance between the modes.
fn refined(checked: &RigMode, learned: &Mode, shift: f64) -> RigMode {
    let mut mode = checked.clone();
    let constant = &mut mode.constants[learned.channel];
    *constant += bell(2.0 * shift, checked.doubt) * (learned.model.modal_constant - *constant);
    mode
}

/// The pole of `mode` at a point. `None` if it has no close neighbour.
pub(crate) fn own_pole(rig: &RigModel, mode: &Mode, point: &Steady) -> Option<OwnPole> {
    let checked = rig.modes().get(mode.index)?;
    let other = &rig.modes()[rig.close_neighbour(checked)?];
    let shift =
        ((mode.model.stiffness - checked.stiffness) / (other.stiffness - checked.stiffness)).norm();
    let own = refined(checked, mode, shift);
    let trial = |i: i32| FARTHEST * f64::from(i) / f64::from(TRIALS);
    let pair = |spring| Pair::new(rig, [&own, other], mode.channel, spring, point);
    let pairs = Vec::from_iter((0..=TRIALS).map(trial).filter_map(pair));
    let learned_doubt = LEARNED_DOUBT.0.hypot(LEARNED_DOUBT.1 * shift);

    // A pole, and the logarithm of its weight.
    let weighed = |offset: f64| {
        let mixtures = pairs.iter().map(|pair| (pair, pair.mixture(offset)));
        let (pair, mixture) = (mixtures.filter(|(_, mixture)| mixture.cost.is_finite()))
            .min_by(|a, b| a.1.cost.total_cmp(&b.1.cost))?;
        let Mixed { pole, loss } = pair.mixed(mixture, mode.model.damping_ratio());
        let unlearned = (damping_ratio(pole) / mode.model.damping_ratio()).ln();
        let weight = (bell(offset, AT_SENSOR) + ELSEWHERE)
            * (bell(loss, LOSSLESS) + if loss > 0.0 { LOSSY } else { GAINING })
            * bell(unlearned, learned_doubt);
        Some((pole, weight.ln() - mixture.cost / 2.0)).filter(|place| place.1.is_finite())
    };
    median((-TRIALS..=TRIALS).map(trial).filter_map(weighed).collect())
}

/// The pole with the median damping, among `poles` with the logarithms of their weights.
fn median(mut poles: Vec<(Complex64, f64)>) -> Option<OwnPole> {
    poles.sort_by(|a, b| damping_ratio(a.0).total_cmp(&damping_ratio(b.0)));
    let heaviest = poles.iter().map(|pole| pole.1).reduce(f64::max)?;
    let weights = (poles.iter()).map(|&(pole, logarithm)| (pole, (logarithm - heaviest).exp()));
    let total: f64 = weights.clone().map(|(_, weight)| weight).sum();
    let mut below = 0.0;
    let (pole, _) = weights.clone().find(|(_, weight)| {
        below += weight;
        below >= total / 2.0
    })?;
    let is_far = |other| (damping_ratio(other) / damping_ratio(pole) - 1.0).abs() > WRONG;
    let far = weights.filter(|&(other, _)| is_far(other));
    let risk = far.map(|(_, weight)| weight).sum::<f64>() / total;
    Some(OwnPole {
        frequency_hz: pole.norm() / TAU,
        damping_ratio: damping_ratio(pole),
        risk,
    })
}
