//! What the filter doubts at first, and what it comes to doubt as the test goes on.

use super::covariance::Covariance;
use super::equation::{Equation, Errors, OVERLAP, ROUGHNESS};
use super::estimate::Estimate;
use super::places::*;
use super::rig::DRIVE;
use super::scale::{DETUNED, LEAST_SCALE, Scale};
use crate::magnitude;
use num_complex::Complex64;

/// What a loop check leaves open, as shares: of g, of a sensor's rest and the drive's, of K, of c, of c's slope,
/// and of K again for its change up to the goal's amplitude.
const GAIN_DOUBT: f64 = 0.2;
const REST_DOUBT: f64 = 0.03;
const DRIVE_REST_DOUBT: f64 = 0.01;
const STIFFNESS_DOUBT: f64 = 1e-3;
const CONSTANT_DOUBT: f64 = 0.05;
const SLOPE_DOUBT: f64 = 0.3;
const NONLINEARITY: f64 = 0.05;
/// The share of its bandwidth that the filter keeps in a steady state, and the multiple of the
/// noise at which an error gives it all.
const LEAST_PACE: f64 = 0.1;
const ALARMING: f64 = 5.0;
/// Ringing below this share of an equation's size is harmless, and no reason to leave a small error for long.
const FAINT_RINGING: f64 = 2e-4;
/// Relative changes per reading below this are jitter, not travel.
const JITTER: f64 = 2e-3;
/// The relative variance that a doubling or so of the amplitude adds to the slope of K.
const SLOPE_CHANGE: f64 = 0.4;
/// The least and the most that the slope is taken to be for that, as shares of K over the goal.
const SLOPES: (f64, f64) = (0.02, 0.2);
/// The standard deviations from which a slope is believed.
pub(super) const SURE_SLOPE: f64 = 2.0;
/// The variance that a shift of K by the partner's distance adds to s. Elements at several places take turns.
const SHAPE_CHANGE: f64 = 0.05;
/// A mode's constants are taken to have this share of the most change that mixing can give them.
const LIKELY_MIXING: f64 = 0.5;
/// At rest without a sensor, the last g counts as a reading with this multiple of the drive's variance.
/// That costs g a twentieth of its pace.
const GAIN_LEASH: f64 = 10.0;
/// An offset holds over about this share of the frequency.
const OFFSET_REACH: f64 = 0.2;
/// From this prominence on, the rest's doubt is at most a hundredth of a mode's peak.
const CLEAR: f64 = 3.0;
/// No signal is cleaner than its 32-bit samples.
const ROUNDING: f64 = 1e-7;

/// That of g, the offset and s, before any mode is followed.
pub(super) fn first_covariance() -> Covariance {
    let mut covariance = Covariance::new(0);
    covariance.extend(&[GAIN_DOUBT, REST_DOUBT, 0.0]);
    covariance
}

pub(super) fn likely_mixing(estimate: &Estimate, mode: usize) -> f64 {
    LIKELY_MIXING * estimate.mixings[mode]
}

/// The angle by which a unit of ΔK is likely to turn the lead's shape into its partner's.
pub(super) fn closeness(estimate: &Estimate) -> f64 {
    estimate.partner.map_or(0.0, |partner| {
        let gap = estimate.modes[partner.mode].stiffness - estimate.lead().stiffness;
        estimate.steering(partner.mode) / magnitude(gap)
    })
}

/// The filter's state, and how the [`Observer`](super::observer::Observer) stands.
pub(super) struct Doubts<'a> {
    pub estimate: &'a mut Estimate,
    pub covariance: &'a mut Covariance,
    pub scale: Scale,
    pub sensor: Option<usize>,
    pub is_moving: bool,
    pub is_learning: bool,
    pub confidence: f64,
}

/// One reading, as far as the states' drift goes by it.
pub(super) struct Drift<'a> {
    /// The sensor's, if there is one, and the drive's.
    pub equations: &'a [Equation],
    /// What the drive's and the sensor's have lately missed by.
    pub errors: [Errors; 2],
    /// At the last reading, and at this one.
    pub omegas: [f64; 2],
    pub seconds: f64,
    /// The share of an error that one reading is to take up.
    pub pace: f64,
    /// The fastest rate, in 1/s, at which g may be learned.
    pub safe_rate: f64,
}

impl Doubts<'_> {
    /// Adds the states of a mode that has just become the last of the near ones.
    pub fn take_up(&mut self, mode: usize, omega: f64) {
        let (estimate, state) = (&*self.estimate, self.estimate.modes[mode]);
        let destination = self.scale.destination(estimate, mode, omega);
        let rest = estimate.rig.background(DRIVE, omega);
        let mixed = likely_mixing(estimate, mode) * magnitude(state.reaction) / state.stiffness.re;
        // Without a sensor, β and c show only as their product.
        let checked = &estimate.rig.modes[mode];
        self.covariance.extend(&[
            ROUGHNESS * destination + REST_DOUBT * magnitude(state.response),
            STIFFNESS_DOUBT * state.stiffness.re,
            f64::from(mode == estimate.lead) * self.slope_doubt(),
            checked.doubt * f64::from(checked.sensor.is_some()),
            CONSTANT_DOUBT * magnitude(state.reaction) + ROUGHNESS * state.stiffness.re * rest,
            REST_DOUBT * rest + SLOPE_DOUBT * magnitude(state.reaction_slope) + mixed,
        ]);
    }

    /// Takes the last lead's slope as known, or as none if it is in doubt, since that mode may rise far
    /// yet. Opens the slope of `mode` if this is followed already. If it has come far, that shows how large the slope can be.
    pub fn change_lead(&mut self, mode: usize) {
        let last = place_of(self.estimate, self.estimate.lead);
        let variance = self.covariance.variance(last + STIFFENING);
        let slope = &mut self.estimate.modes[self.estimate.lead].stiffening;
        if slope.norm_sqr() < SURE_SLOPE.powi(2) * variance {
            *slope = Complex64::ZERO;
        }
        self.covariance.scale(last + STIFFENING, Complex64::ZERO);
        self.estimate.lead = mode;
        let (estimate, lead) = (&*self.estimate, self.estimate.lead());
        if estimate.near.contains(&estimate.lead) {
            let shown = magnitude(estimate.spring()) + STIFFNESS_DOUBT * lead.stiffness.re;
            let deviation = self.slope_doubt().min(shown / lead.amplitude.powi(2));
            let place = place_of(estimate, estimate.lead) + STIFFENING;
            self.covariance.widen(place, deviation.powi(2));
        }
    }

    /// The deviation of a new lead's slope of K. No other mode's is open, since two slopes can
    /// cancel each other in the readings and grow together.
    fn slope_doubt(&self) -> f64 {
        let amplitude = self.scale.nonlinear(self.estimate, self.scale.amplitude);
        NONLINEARITY * self.estimate.lead().stiffness.re / amplitude.powi(2)
    }

    /// The model is as uncertain as the lead has been carried far, since it had the amplitude `before`.
    /// Jitter and swings carry it nowhere, so this goes by its `mean_rise` in a reading, and returns the next.
    pub fn climb(&mut self, before: f64, mean_rise: f64) -> f64 {
        let (estimate, lead) = (&*self.estimate, self.estimate.lead());
        let place = place_of(estimate, estimate.lead);
        let least = LEAST_SCALE * self.scale.amplitude;
        let scale = self.scale.nonlinear(estimate, before.max(least));
        let risen = (lead.amplitude.powi(2) - before.powi(2)) / (2.0 * scale * scale);
        let mean_rise = mean_rise + (risen - mean_rise) / (2.0 * OVERLAP);
        let rise = f64::from(self.is_learning) * mean_rise.abs();
        let climbed = rise * rise / (rise + JITTER);
        let unit = lead.stiffness.re / (scale * scale);
        let slope = magnitude(lead.stiffening).min(SLOPES.1 * unit) + SLOPES.0 * unit;
        (self.covariance).widen(place + STIFFENING, SLOPE_CHANGE * climbed * slope * slope);
        let shift = 2.0 * rise * magnitude(estimate.spring());
        (self.covariance).widen_real(SHAPE, SHAPE_CHANGE * shift * closeness(estimate));
        if self.sensor.is_some() {
            // β's deviation grows in step with K's shift, and so its variance with both.
            let shifted = climbed * 2.0 * magnitude(lead.stiffening) / unit;
            let shift = magnitude(lead.shift(&estimate.rig.modes[estimate.lead]));
            let variance = likely_mixing(estimate, estimate.lead).powi(2) * shift * shifted;
            (self.covariance).widen(place + COUPLING, variance * self.confidence.powi(2));
        }
        mean_rise
    }

    /// A response that is held passes a resonance at a tiny load, and leaves the slope wide open. Beside
    /// it x grows manyfold, while the offset hides any error in K. So a slope that has not been
    /// shown is narrowed to what is likely at the present scale, and carried no further than that.
    fn narrow_slope(&mut self) {
        let place = place_of(self.estimate, self.estimate.lead) + STIFFENING;
        let variance = self.covariance.variance(place);
        let kept = self.slope_doubt().powi(2) / variance;
        let slope = &mut self.estimate.modes[self.estimate.lead].stiffening;
        if kept < 1.0 && slope.norm_sqr() < SURE_SLOPE.powi(2) * variance {
            *slope *= kept;
            self.covariance.scale(place, kept.sqrt().into());
        }
    }

    /// Lets the lead's K jump, as it does where a joint slips far below the goal.
    pub fn reopen_stiffness(&mut self) {
        let deviation = NONLINEARITY * self.estimate.lead().stiffness.re;
        let place = place_of(self.estimate, self.estimate.lead) + STIFFNESS;
        self.covariance.widen(place, deviation.powi(2));
    }

    /// Keeps only a share of what is known of the offset.
    pub fn forget_offset(&mut self, kept: f64) {
        self.covariance.scale(OFFSET, kept.into());
        let variance = (1.0 - kept * kept) * self.offset_doubt().powi(2);
        self.covariance.widen(OFFSET, variance);
    }

    /// A held lag cannot tell the offset from the lead's part. Near a node that part is small, so
    /// the offset may then only move by a share of it.
    fn offset_doubt(&self) -> f64 {
        let Estimate { rig, lead, .. } = &*self.estimate;
        let sensor = self.sensor.filter(|_| self.scale.holds_lag);
        let prominence = sensor.map_or(CLEAR, |sensor| rig.prominence(&rig.modes[*lead], sensor));
        REST_DOUBT * (prominence / CLEAR).min(1.0)
    }

    /// The share of its pace that the filter keeps. At rest that is cut back while an equation's
    /// `errors` are only its `noise`, which is then averaged, or a far mode's ringing, which a quick answer could feed.
    fn alertness(&self, errors: Errors, noise: f64, size: f64, pace: f64) -> f64 {
        let noise = noise
            .hypot(ROUNDING * size)
            .max(errors.ringing.sqrt() - FAINT_RINGING * size);
        let noise = noise * (OVERLAP * pace / 2.0).sqrt();
        let excess = (magnitude(errors.mean) / noise - 1.0) / (ALARMING - 1.0);
        excess.clamp(if self.is_moving { 1.0 } else { LEAST_PACE }, 1.0)
    }

    /// Lets the states drift by as much as takes up the reading's share of an error.
    pub fn let_drift(&mut self, reading: &Drift) {
        let &Drift {
            equations,
            errors,
            seconds,
            pace,
            safe_rate,
            ..
        } = reading;
        let (first, drive) = (&equations[0], &equations[equations.len() - 1]);
        // The sensor's errors reach the drive's equation through x, as far as both are made of that.
        let relay =
            f64::from(self.sensor.is_some()) * first.share * drive.share * drive.size / first.size;
        let noise = drive.noise.hypot(relay * first.noise);
        let drive_pace = pace * self.alertness(errors[0], noise, drive.size, pace);
        let sensor_pace = pace * self.alertness(errors[1], first.noise, first.size, pace);
        let pace = drive_pace.max(sensor_pace) * self.estimate.boldness;
        let drive_pace = drive_pace.min(safe_rate * seconds) * self.confidence;

        // Each drift is a variance over the square of its state, or of what that stands beside.
        let drive_drift =
            (drive.variance + relay * relay * first.variance) * (drive_pace / drive.size).powi(2);
        let own = |equation: &Equation| equation.variance * (pace / equation.size).powi(2);
        let drift = own(drive) + (own(first) - own(drive)) * first.share.powi(2);
        (self.covariance).widen(GAIN, drive_drift * self.estimate.gain.norm_sqr());
        if self.sensor.is_none() && !self.is_moving {
            // One steady equation cannot tell g from K, and the two must not wander off together.
            let variance = GAIN_LEASH * drive.variance / drive.size.powi(2);
            self.covariance.confirm(GAIN, variance);
        }
        let safe_drift = drive.variance * (safe_rate * seconds / drive.size).powi(2);
        self.travel(reading.omegas, safe_drift);
        if self.scale.is_sweeping || self.scale.is_response_given {
            self.narrow_slope();
        }
        self.let_wander(OFFSET, own(first), self.offset_doubt());
        // The drive alone shows c only as a factor on x, and a sweep is long enough for the two to wander off.
        let follows_reaction = self.is_moving && (self.sensor.is_some() || !self.scale.is_sweeping);
        for slot in 0..self.estimate.near.len() {
            self.let_mode_drift(slot, reading, pace, drift);
            if follows_reaction {
                let reaction = magnitude(self.estimate.modes[self.estimate.near[slot]].reaction);
                let (place, most) = (SHARED + PER_MODE * slot, 2.0 * CONSTANT_DOUBT * reaction);
                self.let_wander(place + REACTION, drive_drift * reaction * reaction, most);
            }
        }
    }

    /// What has been learned of the rests holds less at another frequency. g takes up the drive's, by at most `safe_drift`.
    fn travel(&mut self, [from_omega, omega]: [f64; 2], safe_drift: f64) {
        let travel = (omega / from_omega).ln().abs();
        let kept = (-travel * f64::from(self.is_moving) / OFFSET_REACH).exp();
        let travelled = (1.0 - kept * kept) * DRIVE_REST_DOUBT.powi(2);
        (self.covariance).widen(
            GAIN,
            travelled.min(safe_drift) * self.estimate.gain.norm_sqr(),
        );
        self.estimate.offsets.iter_mut().for_each(|x| *x *= kept);
        self.forget_offset(kept);
    }

    /// Lets a near mode's x and K drift, so that they take up the share `pace` of an error.
    fn let_mode_drift(&mut self, slot: usize, reading: &Drift, pace: f64, drift: f64) {
        let (mode, place) = (self.estimate.near[slot], SHARED + PER_MODE * slot);
        let (state, omega) = (self.estimate.modes[mode], reading.omegas[1]);
        let least = LEAST_SCALE * self.scale.destination(self.estimate, mode, omega);
        let amplitude = magnitude(state.response).max(least);
        // x and K make a loop of second order, and this ratio damps it well.
        (self.covariance).widen(place + RESPONSE, drift * amplitude.powi(2) / 2.0);
        let detuning = magnitude(state.dynamic(omega)).min(DETUNED * state.stiffness.re);
        let reach = (pace * state.inertia(omega).im / reading.seconds).hypot(detuning);
        let most = STIFFNESS_DOUBT * state.stiffness.re + NONLINEARITY * detuning;
        let most = match mode == self.estimate.lead {
            true => f64::INFINITY,
            false => most * f64::from(state.dimness(omega) < 1.0),
        };
        self.let_wander(place + STIFFNESS, drift * reach * reach, most);
    }

    /// A steady tone shows only sums of the states, and the differences must not wander off.
    fn let_wander(&mut self, place: usize, variance: f64, most_deviation: f64) {
        if self.covariance.variance(place) < most_deviation * most_deviation {
            self.covariance.widen(place, variance);
        }
    }
}
