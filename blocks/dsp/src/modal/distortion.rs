//! What the lead's motion says of the harmonics that its nonlinearity makes.

use super::estimate::Estimate;
use super::timing::Timing;
use crate::{Trend, magnitude};
use num_complex::Complex64;

/// The powers of the amplitude with which a spring's harmonics grow, and about those of a joint.
const HARDENING_POWER: f64 = 3.0;
const SOFTENING_POWER: f64 = 1.0;
/// A K that has moved by less than this share makes little distortion, so any is the exciter's own.
const LEAST_SPRING: f64 = 1e-3;
/// A harmonic's drive below this share of the fundamental's may be noise.
const LEAST_DRIVE: f64 = 2e-4;
/// A trend lasts for so many readings, since the next may come a sample late.
const READINGS: f64 = 1.5;

/// The trend of a lead that goes from one x to another until the next reading, under this `drive`.
pub(super) fn trend(
    estimate: &Estimate,
    [from, to]: [Complex64; 2],
    drive: Complex64,
    timing: Timing,
) -> Option<Trend> {
    let (lead, rate) = (estimate.lead(), (to / from).ln() / timing.seconds);
    let power = match lead.stiffening.re > 0.0 {
        true => HARDENING_POWER,
        false => SOFTENING_POWER,
    };
    let is_nonlinear = magnitude(estimate.spring()) > LEAST_SPRING * lead.stiffness.re;
    (is_nonlinear && rate.is_finite()).then(|| Trend {
        growth: power * rate.re,
        turn: rate.im,
        duration_s: READINGS * timing.seconds,
        lag_s: timing.lag_s,
        least_v: LEAST_DRIVE * magnitude(drive),
    })
}
