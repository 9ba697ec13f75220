//! How far a reading of one output can be trusted.

use super::demodulator::READINGS;
use super::estimate::Estimate;
use super::measurement::Measurement;
use super::mode::CLEAR_TURN;
use super::rig::DRIVE;
use super::scale::{LEAST_SCALE, Scale};
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The windows of this many readings overlap, so together they count as one.
pub(super) const OVERLAP: f64 = 1.33 * READINGS as f64;
/// The model is this rough: as a share of its terms, and of their change from one reading to the next.
pub(super) const ROUGHNESS: f64 = 1e-3;
const TIMING: f64 = 0.05;
/// In a move, the far modes ring with about this share of what they show.
const RINGING: f64 = 0.03;
/// The drive's equation has this multiple of the error in timing, since it spans the latency.
const DRIVE_TIMING: f64 = 2.0;

/// One output's equation at one reading.
pub(super) struct Equation {
    pub output: usize,
    /// The size of its terms, the deviation that noise gives it, and the variance of its error.
    pub size: f64,
    pub noise: f64,
    pub variance: f64,
    /// The lead's share of its size.
    pub share: f64,
}

impl Equation {
    /// `is_moving` says whether the state is being moved on purpose.
    pub fn new(
        output: usize,
        [last, now]: [&Measurement; 2],
        estimate: &Estimate,
        scale: Scale,
        is_moving: bool,
    ) -> Self {
        let omega = now.omega;
        let amplitude = |mode: usize| {
            let least = LEAST_SCALE * scale.destination(estimate, mode, omega);
            magnitude(estimate.modes[mode].response).max(least)
        };
        let background = estimate.rig.background(output, omega);
        let least_load = amplitude(estimate.lead) / magnitude(estimate.lead().receptance(omega));
        let least_load = least_load.max(LEAST_SCALE * scale.load);
        let modal = (estimate.near.iter())
            .map(|&mode| estimate.constant(output, mode).norm_sqr() * amplitude(mode).powi(2));
        let mut power =
            modal.sum::<f64>() + (background * magnitude(now.load).max(least_load)).powi(2);
        let share = magnitude(estimate.constant(output, estimate.lead)) * amplitude(estimate.lead)
            / power.sqrt();
        let mut change = (now.outputs[output] - last.outputs[output]).norm_sqr();
        if output == DRIVE {
            power += (estimate.gain * now.outputs[DRIVE]).norm_sqr();
            // Its two sides change against each other, and an error in the latency lies between them.
            change += background.powi(2) * (now.load - last.load).norm_sqr();
            change *= DRIVE_TIMING.powi(2);
        }
        let far_modes = (0..estimate.modes.len()).filter(|mode| !estimate.near.contains(mode));
        let far =
            far_modes.map(|mode| magnitude(estimate.rig.modes[mode].transfer(output, omega / TAU)));
        let far = (far.sum::<f64>() + magnitude(estimate.rig.rest(output, omega / TAU)))
            * magnitude(now.load).max(least_load);
        let ringing = f64::from(is_moving && output != DRIVE) * RINGING * far;
        let noise = now.noises[output].hypot(background * now.load_noise);
        Self {
            output,
            size: power.sqrt(),
            share,
            noise,
            variance: OVERLAP
                * (noise.powi(2)
                    + TIMING.powi(2) * change
                    + ROUGHNESS.powi(2) * power
                    + ringing.powi(2)),
        }
    }
}

/// What one equation's errors have lately been.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Errors {
    pub mean: Complex64,
    last: [Complex64; 2],
    /// The power of the part that turns too fast for any near mode: the far modes' ringing, a
    /// subharmonic, or the tones that a nonlinearity makes of those.
    pub ringing: f64,
}

impl Errors {
    pub fn add(&mut self, error: Complex64, pace: f64) {
        let bend = (error - 2.0 * self.last[0] + self.last[1]).norm_sqr() / CLEAR_TURN.powi(4);
        self.last = [error, self.last[0]];
        self.mean += pace * (error - self.mean);
        self.ringing = bend.max(self.ringing * (1.0 - pace));
    }
}
