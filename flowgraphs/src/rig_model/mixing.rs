//! A mode's own pole, where a nonlinearity mixes it with a close neighbour.
//!
//! A nonlinear element acts at one place, as a spring κ, and so on both modes:
//!
//! ```text
//! Δ₁·x₁ + e = F        Δ₂·x₂ + v·e = F        e = κ·(x₁ + u·x₂)        u = v·c₂/c₁
//! ```
//!
//! The response gives the element's force e, and the drive tells how the two modes share it.

use super::Mode;
use num_complex::Complex64;
use puresine_blocks::dsp::{RigMode, RigModel};
use std::f64::consts::TAU;

/// A neighbour is close within this factor.
const CLOSE: f64 = 1.3;
/// The share to which the drive obeys the loop check, and the doubt in u without it.
const DRIVE_DOUBT: f64 = 0.03;
const PLACE_DOUBT: f64 = 1.0;
/// u is tried in so many steps to either side of its first guess, up to three times its doubt.
const TRIALS: i32 = 150;
/// The pole is followed in so many steps as the element is switched on.
const STEPS: u32 = 200;

/// A steady point, in the model's terms.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Steady {
    pub hz: f64,
    pub drive: Complex64,
    pub load: Complex64,
    pub displacement: Complex64,
}

/// Δ at the complex frequency `s`.
fn dynamic(mode: &RigMode, s: Complex64) -> Complex64 {
    s * (s + mode.stiffness.im / mode.stiffness.re.sqrt()) + mode.stiffness.re
}

/// −Dω + jω of `mode` at a point. `None` if it has no close neighbour.
pub(crate) fn own_pole(rig: &RigModel, mode: &Mode, point: Steady) -> Option<Complex64> {
    let (own, s) = (
        rig.modes().get(mode.index)?,
        Complex64::new(0.0, TAU * point.hz),
    );
    let distance = |other: &RigMode| (other.frequency_hz() / own.frequency_hz()).ln().abs();
    let others = rig
        .modes()
        .iter()
        .filter(|&other| other != own && distance(other) < CLOSE.ln());
    let other = others.min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
    let ratio = |output: usize| (other.constants[output] / own.constants[output]).re;
    let excess =
        |output: usize, value: Complex64| value - rig.transfer(output, point.hz) * point.load;
    // What a unit of e takes from an output.
    let taken = |output: usize, u: f64| {
        own.transfer(output, point.hz) + other.transfer(output, point.hz) * u / ratio(0)
    };
    let force = |u: f64| -excess(mode.channel, point.displacement) / taken(mode.channel, u);
    // The first guess puts the element at the sensor.
    let guess = ratio(mode.channel);
    let cost = |u: f64| {
        let missed = excess(0, point.drive) + force(u) * taken(0, u);
        (missed / (DRIVE_DOUBT * point.drive)).norm_sqr() + ((u - guess) / PLACE_DOUBT).powi(2)
    };
    let trials =
        (-TRIALS..=TRIALS).map(|i| guess + 3.0 * PLACE_DOUBT * f64::from(i) / f64::from(TRIALS));
    let u = trials.min_by(|&a, &b| cost(a).total_cmp(&cost(b)))?;
    let (v, force) = (u / ratio(0), force(u));
    let motion =
        (point.load - force) / dynamic(own, s) + u * (point.load - v * force) / dynamic(other, s);

    let mut pole = TAU * own.frequency_hz() * Complex64::new(-own.damping_ratio(), 1.0);
    for step in 1..=STEPS {
        let spring = force / motion * f64::from(step) / f64::from(STEPS);
        let determinant =
            |s| dynamic(own, s) * (dynamic(other, s) + spring * u * v) + spring * dynamic(other, s);
        let nudge = 1e-7 * pole.im;
        pole -= determinant(pole) * nudge / (determinant(pole + nudge) - determinant(pole));
    }
    Some(pole).filter(|pole| pole.is_finite() && pole.re < 0.0)
}
