//! Tells from two points whether the structure has changed branch, where no model follows it.

use super::Setup;
use crate::results::Point;
use num_complex::Complex64;

/// A jump changes the dynamic stiffness by at least this factor and so many radians. A joint that
/// begins to slip changes only one of them that much.
const LEAST_FACTOR: f64 = 1.5;
const LEAST_TURN: f64 = 0.5;
/// It also changes it by this multiple of what a step across the linear resonance would.
const ABOVE_LINEAR: f64 = 2.0;

/// On one branch the dynamic stiffness changes about as the linear one does. Across a jump it
/// changes far more, and so do the first response's amplitude and phase.
pub(crate) fn has_jumped(setup: &Setup, before: &Point, after: &Point) -> bool {
    let [excitation, response, ..] = &setup.check.responses[..] else {
        return false;
    };
    let linear = response.map(|i, hz, value| {
        setup
            .convert(1, hz, value / excitation.lines()[i].1, Complex64::ONE)
            .inv()
    });
    let stiffness = |point: &Point| {
        point.signals[1].harmonics[0].complex() / point.signals[2].harmonics[0].complex()
    };
    let (from, to) = (stiffness(before), stiffness(after));
    let expected = (linear.at(after.frequency_hz) - linear.at(before.frequency_hz)).norm();
    (to / from).norm().ln().abs() > LEAST_FACTOR.ln()
        && (to / from).arg().abs() > LEAST_TURN
        && (to - from).norm() > ABOVE_LINEAR * expected
}
