//! Tells from two points whether the structure has changed branch, where no model follows it.

use super::Setup;
use crate::results::Point;
use num_complex::Complex64;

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
    (to / from).norm().ln().abs() > 1.5_f64.ln()
        && (to / from).arg().abs() > 0.5
        && (to - from).norm() > 2.0 * expected
}
