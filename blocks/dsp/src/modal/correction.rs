//! What the model misses of a reading, and how that moves its states.

use super::estimate::Estimate;
use super::measurement::Measurement;
use super::pairing;
use super::places::*;
use super::rig::DRIVE;
use super::scale::{LEAST_SCALE, Scale};
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// From so many radians on, K does not follow a correction to |x| at rest. In a move x may only be
/// trailing a real change, so that holds only for this share, and behind a lag of so many periods.
const WILD_TURN: f64 = 8.0;
const MISREAD: f64 = 0.5;
const LONG_LAG: f64 = 3.0;

/// What is measured of an output less what is expected, and how the latter depends on the state.
/// The two readings are `seconds` apart.
pub(super) fn error(
    estimate: &Estimate,
    output: usize,
    [last, now]: [&Measurement; 2],
    seconds: f64,
) -> (Complex64, Vec<Complex64>) {
    let omega = now.omega;
    let mut slopes = vec![Complex64::ZERO; SHARED + PER_MODE * estimate.near.len()];
    let (derivative, rate) = (
        estimate.rig.derivative(output),
        (now.load - last.load) / seconds,
    );
    let mut error = -estimate.rest(output, omega, &estimate.near) * now.load
        - estimate.delay(output, omega) * rate;
    if output == DRIVE {
        error += estimate.gain * now.outputs[DRIVE];
        slopes[GAIN] = -now.outputs[DRIVE];
    } else {
        error += now.outputs[output];
        slopes[OFFSET] = estimate.rig.background(output, omega) * now.load;
    }
    for (&mode, slopes) in (estimate.near.iter()).zip(slopes[SHARED..].chunks_mut(PER_MODE)) {
        let (state, constant) = (&estimate.modes[mode], estimate.constant(output, mode));
        let [per_response, per_load] = state.shown(derivative, omega);
        let load = now.load + estimate.cross_load(mode);
        let shown = per_response * state.response + per_load * load;
        let anticipated = constant * state.anticipation(derivative, omega);
        error -= constant * shown;
        slopes[RESPONSE] = constant * per_response;
        slopes[STIFFNESS] = anticipated * state.response;
        slopes[COUPLING] = -anticipated * now.load;
        slopes[REACTION] = shown * f64::from(output == DRIVE);
    }
    (error, slopes)
}

/// Moves each state by its change.
pub(super) fn shift(estimate: &mut Estimate, sensor: Option<usize>, changes: &[Complex64]) {
    estimate.gain += changes[GAIN];
    if let Some(sensor) = sensor {
        estimate.offsets[sensor] += changes[OFFSET];
    }
    pairing::correct_shape(estimate, changes[SHAPE].re);
    for (&mode, changes) in estimate.near.iter().zip(changes[SHARED..].chunks(PER_MODE)) {
        let state = &mut estimate.modes[mode];
        state.response += changes[RESPONSE];
        state.stiffness += changes[STIFFNESS];
        state.stiffening += changes[STIFFENING];
        state.coupling += changes[COUPLING];
        state.reaction += changes[REACTION];
        state.reaction_slope += changes[REACTION_SLOPE];
    }
}

/// A correction to |x| carries K along its slope, which the filter's gain does not know of where a
/// sensor shows the stretch. If that turns x by many radians in a lag, the correction would feed
/// on itself, so K then stays behind.
pub(super) fn follow_amplitudes(estimate: &mut Estimate, omega: f64, lag_s: f64, is_moving: bool) {
    for &mode in &estimate.near {
        let state = &mut estimate.modes[mode];
        let turn = state.swing_rate(omega) * lag_s;
        let misread = 1.0 - 1.0 / (1.0 + (turn / WILD_TURN).powi(4));
        let is_late = lag_s * omega / TAU > LONG_LAG;
        let share = match is_moving {
            true => misread * MISREAD * f64::from(is_late),
            false => misread,
        };
        state.amplitude += share * (magnitude(state.response) - state.amplitude);
    }
}

/// Takes back what no structure does.
pub(super) fn keep_plausible(estimate: &mut Estimate) {
    for &mode in &estimate.near {
        estimate.modes[mode].keep_plausible(&estimate.rig.modes[mode], estimate.mixings[mode]);
    }
    pairing::keep_damped(estimate);
}

/// The responses beside the filter's `sensor` steer nothing but a notch, so they need no filter.
/// Each one's error is shared between the lead's part and the background, by their sizes.
pub(super) fn trim_other_sensors(
    estimate: &mut Estimate,
    sensor: Option<usize>,
    scale: Scale,
    readings @ [_, now]: [&Measurement; 2],
    seconds: f64,
    pace: f64,
) {
    for output in (1..estimate.offsets.len()).filter(|&output| Some(output) != sensor) {
        let error = error(estimate, output, readings, seconds).0;
        let constant = estimate.rig.modes[estimate.lead].constants[output];
        let modal = constant * estimate.lead().response;
        let background = estimate.rig.background(output, now.omega);
        let least = now.noises[output].hypot(LEAST_SCALE * background * scale.load);
        let power = modal.norm_sqr() + (background * now.load).norm_sqr() + least * least;
        // Half the pace keeps a notch from swinging with the filter.
        let step = pace / 2.0 * error / power;
        if step.is_finite() {
            estimate.factors[output] += step * modal.conj();
            estimate.offsets[output] += step * (background * now.load).conj();
        }
    }
}
