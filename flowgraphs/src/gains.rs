//! Safe gains from a loop check.

use crate::loop_check::{FrequencyResponse, LoopCheck};
use crate::spec::{Compensation, ControlSpec};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// How far, as a share of its frequency, a resonance is taken to move as the level rises.
pub(crate) const RESONANCE_SHIFT: f64 = 0.15;
/// The cutoff times the latency is at most this. A faster estimator would only let noise in.
const CUTOFF_BY_LATENCY: f64 = 3.0;
/// The cutoff stays at this share of the one at which the sampled estimator diverges.
const CUTOFF_BY_RATE: f64 = 0.25;
/// The paper's cutoff, as a share of the fundamental.
const USUAL_CUTOFF: f64 = 0.1;
/// The share that outruns an overhanging branch.
const FAST_CUTOFF: f64 = 0.35;
/// Beyond this product of cutoff and latency, the proportional gain falls to keep its phase margin.
const PROMPT: f64 = 0.6;
/// A loop whose peak is within this multiple of its usual gain counts as flat.
const FLAT_PEAK: f64 = 2.5;
/// The dimensionless proportional gain of any loop, and what a flat and prompt one bears on top.
const LEAST_KP: f64 = 0.6;
const EXTRA_KP: f64 = 1.2;
/// The dimensionless integral gain, and its rise with the proportional one, which slows the integrator.
const LEAST_KI: f64 = 0.35;
const KI_PER_KP: f64 = 0.15;
/// The integrators' rate times the lag, with and without weights from the measured response.
const WEIGHTED_RATE: f64 = 0.62;
const UNWEIGHTED_RATE: f64 = 0.35;
/// An integrator behind a lag is critically damped at this share of the lag's rate.
const CRITICAL_RATE: f64 = 0.25;
/// From this product of cutoff and latency on, no phase margin is left for more proportional gain.
const SLUGGISH: f64 = 0.5;
/// A weight leans toward a light mode by at most so many radians, or it would slow the loop elsewhere.
const MOST_LEAN: f64 = 0.5;
/// With its controller, an estimator passes about this multiple of its cutoff to either side.
const SKIRT: f64 = 2.0;

/// The controllers' settings: those that were given, and the rest chosen from a loop check.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Gains {
    /// The estimator's cutoff, ωLP.
    pub cutoff_rad_per_s: f64,
    /// The harmonics' proportional gain, in V/unit.
    pub kp: f64,
    /// The harmonics' integral gain, in V/(unit·s).
    pub ki: f64,
    /// The level controller's integral gain, in V/(unit·s).
    pub level_ki: f64,
    /// What [`weight`](Self::weight) makes up for.
    pub compensation: Compensation,
}

/// What gains are chosen for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Conditions {
    /// The estimator's highest harmonic, and the lowest fundamental.
    pub order: usize,
    pub hz: f64,
    pub latency_s: f64,
    /// Whether the model's law holds the fundamental, so that the estimator serves only the harmonics.
    pub is_modelled: bool,
}

impl Gains {
    /// Fills in what `control` leaves out, for an estimator of harmonics 0 to `order`.
    pub fn choose(check: &LoopCheck, control: &ControlSpec, order: usize) -> Self {
        Self::choose_at(check, control, order, check.band.low_hz)
    }

    /// The same for a test whose lowest fundamental is `hz`.
    pub fn choose_at(check: &LoopCheck, control: &ControlSpec, order: usize, hz: f64) -> Self {
        let conditions = Conditions {
            order,
            hz,
            latency_s: check.summary.latency_s,
            is_modelled: false,
        };
        Self::choose_for(check, control, conditions)
    }

    pub(crate) fn choose_for(
        check: &LoopCheck,
        control: &ControlSpec,
        conditions: Conditions,
    ) -> Self {
        let Conditions {
            order,
            hz,
            latency_s,
            is_modelled,
        } = conditions;
        let (summary, band) = (&check.summary, check.band);
        let fastest = (CUTOFF_BY_LATENCY / latency_s)
            .min(CUTOFF_BY_RATE * summary.sample_rate_hz / (order + 1) as f64);
        let usual = (USUAL_CUTOFF * TAU * hz).min(fastest);
        // Phase and response control must outrun the instability of an overhanging branch.
        let chosen = if !is_modelled && (band.phase_locked || band.channel > 0) {
            (FAST_CUTOFF * TAU * hz).min(fastest)
        } else {
            usual
        };
        let cutoff_rad_per_s = control.cutoff_rad_per_s.unwrap_or(chosen);
        // The other loops get no faster with the estimator.
        let restraint = (usual / cutoff_rad_per_s).min(1.0);
        let caution = (PROMPT / (cutoff_rad_per_s * latency_s)).min(restraint);
        // By the paper's criterion, proportional gain is what keeps a light mode beside a
        // harmonic stable, so there is more of it where the latency and the loop's peaks allow.
        let promptness = (1.0 - cutoff_rad_per_s * latency_s / SLUGGISH).max(0.0);
        let flatness = (2.0 - check.responses[0].peak(0.0, f64::MAX) / summary.gain / FLAT_PEAK)
            .clamp(0.0, 1.0);
        let barred_kp = LEAST_KP + EXTRA_KP * promptness * flatness;
        let compensation = control.compensation();
        // An integrator behind a delay oscillates at π/2 over it. Unweighted, the loop has peaks to allow for.
        let delay_bound = if compensation == Compensation::Measured {
            WEIGHTED_RATE
        } else {
            UNWEIGHTED_RATE
        } / (1.0 / cutoff_rad_per_s + latency_s);
        let rate =
            ((LEAST_KI + KI_PER_KP * barred_kp) * restraint * cutoff_rad_per_s).min(delay_bound);
        let mut gains = Self {
            cutoff_rad_per_s,
            kp: control.kp.unwrap_or(barred_kp * caution / summary.gain),
            ki: control.ki.unwrap_or(rate / summary.gain),
            level_ki: 0.0,
            compensation,
        };
        gains.level_ki = control
            .level_ki
            .unwrap_or(gains.safe_level_ki_behind(check, hz, latency_s));
        gains
    }

    /// Records the gains, and which of them were chosen and so may adapt.
    pub(crate) fn write_into(&self, control: &mut ControlSpec) {
        control.settle_adaptation();
        [
            control.cutoff_rad_per_s,
            control.kp,
            control.ki,
            control.level_ki,
        ] = [self.cutoff_rad_per_s, self.kp, self.ki, self.level_ki].map(Some);
    }

    /// The factor on the gains of the harmonic at `hz`: the polarity, or the inverse of the
    /// loop's measured response about that frequency, over its median gain.
    pub fn weight(&self, check: &LoopCheck, hz: f64) -> Complex64 {
        let response = &check.responses[0];
        match self.compensation {
            Compensation::Latency => f64::from(check.summary.polarity).into(),
            Compensation::Measured => {
                // The mean direction passes over narrow resonances, which will have moved.
                let lines = response.between(
                    (1.0 - RESONANCE_SHIFT) * hz,
                    (1.0 + RESONANCE_SHIFT / 2.0) * hz,
                );
                let direction: Complex64 =
                    lines.iter().map(|line| Complex64::cis(line.1.arg())).sum();
                // A light mode turns the phase far to one side, so lean that way to keep within 90° of it.
                let turns = || lines.iter().map(|line| (line.1 * direction.conj()).arg());
                let lean = (turns().fold(0.0, f64::min) + turns().fold(0.0, f64::max)) / 2.0;
                Complex64::from_polar(
                    check.summary.gain / self.reach(response, hz),
                    -direction.arg() - lean.clamp(-MOST_LEAN, MOST_LEAN),
                )
            }
        }
    }

    /// The time that the loop takes to notice a change.
    pub fn lag_s(&self, check: &LoopCheck) -> f64 {
        self.lag_behind(check.summary.latency_s)
    }

    /// The same with the latency as it is now.
    pub(crate) fn lag_behind(&self, latency_s: f64) -> f64 {
        1.0 / self.cutoff_rad_per_s + latency_s
    }

    /// The level's gain that does not overshoot.
    pub fn safe_level_ki(&self, check: &LoopCheck, hz: f64) -> f64 {
        self.safe_level_ki_behind(check, hz, check.summary.latency_s)
    }

    /// The same with the latency as it is now.
    pub(crate) fn safe_level_ki_behind(&self, check: &LoopCheck, hz: f64, latency_s: f64) -> f64 {
        CRITICAL_RATE
            / self
                .lag_behind(latency_s)
                .max(USUAL_CUTOFF.recip() / (TAU * hz))
            / self.reach(&check.responses[check.band.channel], hz)
    }

    /// The largest plant gain that a controller at `hz` sees through the estimator's skirts.
    fn reach(&self, response: &FrequencyResponse, hz: f64) -> f64 {
        let seen = |&(line_hz, value): &(f64, Complex64)| {
            let offset = TAU * ((line_hz - hz).abs() - RESONANCE_SHIFT * hz).max(0.0);
            value.norm() / 1.0_f64.hypot(offset / (SKIRT * self.cutoff_rad_per_s))
        };
        response
            .lines()
            .iter()
            .map(seen)
            .fold(f64::MIN_POSITIVE, f64::max)
    }
}
