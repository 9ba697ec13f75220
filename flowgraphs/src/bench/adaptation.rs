//! Adapts the gains that the spec left out to how the loop behaves at the test's level.

use super::{Bench, Segment};
use num_complex::Complex64;
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand};
use std::f64::consts::SQRT_2;

/// Each rule compares two runs of this many segments.
const RUN: usize = 6;
const MOST_BACK_OFFS: u32 = 5;
/// How far the level's gain may move from the safe one, either way.
const LEVEL_RANGE: f64 = 32.0;

#[derive(Default)]
pub(super) struct Adaptation {
    /// The logarithm of the factor on the safe level gain.
    level_boost: f64,
    level_errors: Vec<f64>,
    /// Whether the excitation's phase is controlled along with its level.
    phasor: bool,
    ripples: Vec<f64>,
    back_offs: u32,
}

impl Adaptation {
    pub fn start_step(&mut self) {
        self.level_errors.clear();
        self.ripples.clear();
        // The next point may need less, and too much is the worse mistake.
        if self.level_boost > 0.0 {
            self.level_boost = (self.level_boost - 0.4).max(0.0);
        }
    }
}

fn rms(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

impl Bench {
    pub(super) fn adapts_level(&self) -> bool {
        self.spec.control.adapt_level == Some(true)
    }

    pub(crate) fn set_adapt_harmonics(&mut self, adapt: bool) {
        self.spec.control.adapt_harmonics = Some(adapt);
    }

    pub(super) fn adapt(&mut self, segment: &Segment) {
        if self.course.manual {
            return;
        }
        if self.adapts_level() {
            self.adapt_level(segment);
        }
        if self.check.band.channel > 0 {
            self.send_level_gain(segment.frequency_hz(), Some(segment));
        }
        self.calm_harmonics(segment);
    }

    /// Raises the gain while the error creeps, and lowers it while the error rings.
    fn adapt_level(&mut self, segment: &Segment) {
        let channel = self.check.band.channel;
        let noise = segment.uncertainty(channel + 1) / segment.channels()[channel].amplitude(1);
        let (error, capped) = (self.level_of(segment) / self.course.level() - 1.0, self.is_drive_capped(segment));
        let errors = &mut self.adaptation.level_errors;
        errors.push(error);
        errors.drain(..errors.len().saturating_sub(2 * RUN));
        let recent = &errors[errors.len().saturating_sub(RUN)..];
        if recent.len() < RUN || rms(recent) < (self.tolerances.settling / 2.0).max(3.0 * noise) {
            return;
        }
        let crossings = |errors: &[f64]| errors.windows(2).filter(|pair| pair[0] * pair[1] < 0.0).count();
        let creeps = crossings(recent) == 0 && rms(&recent[RUN / 2..]) > 0.6 * rms(&recent[..RUN / 2]) && !capped;
        let rings = errors.len() == 2 * RUN && crossings(errors) >= 2 && rms(recent) > 0.8 * rms(&errors[..RUN]);
        // Where the structure is on a fold under a constant voltage, the level swings widely at
        // any gain. Controlling the phase as well makes the exciter more like a force source.
        let swings = errors.len() == 2 * RUN
            && crossings(errors) >= 1
            && rms(recent) > 0.05
            && rms(recent) > 0.9 * rms(&errors[..RUN]);
        if swings && channel == 0 && self.lock.is_none() && !self.adaptation.phasor {
            errors.clear();
            (self.adaptation.phasor, self.adaptation.level_boost) = (true, 0.0);
            self.note("gains", "the level would not settle, so the excitation's phase is now controlled too");
            return self.send_level_gain(segment.frequency_hz(), Some(segment));
        }
        let factor: f64 = match (rings, creeps) {
            (true, _) => 0.5,
            (false, true) => 1.5,
            (false, false) => return,
        };
        errors.clear();
        self.adaptation.level_boost =
            (self.adaptation.level_boost + factor.ln()).clamp(-LEVEL_RANGE.ln(), LEVEL_RANGE.ln());
        self.send_level_gain(segment.frequency_hz(), Some(segment));
    }

    pub(super) fn send_level_gain(&mut self, hz: f64, latest: Option<&Segment>) {
        let (channel, boost) = (self.check.band.channel, self.adaptation.level_boost.exp());
        if !self.adapts_level() {
            return self.send(LevelCommand::Gain(self.gains.level_ki));
        }
        if self.adaptation.phasor {
            let summary = &self.check.summary;
            let barred = 2.5_f64.min(0.6 / (self.gains.cutoff_rad_per_s * summary.latency_s));
            let unit = f64::from(summary.polarity) / summary.gain;
            let rate = 0.045 * boost.min(1.0) * (1.0 + barred) / (self.gains.lag_s(&self.check));
            return self.send(LevelCommand::PhasorGains { kp: (barred * unit).into(), ki: (rate * unit).into() });
        }
        if channel == 0 {
            return self.send(LevelCommand::Gain(boost * self.gains.safe_level_ki(&self.check, hz)));
        }
        // A response rings. Feeding its phasor back against the mode's mobility adds damping,
        // and the integrator works through the inverse of the plant so damped.
        let (response, band) = (&self.check.responses[channel], self.check.band);
        let damping = 0.4 / self.gains.lag_s(&self.check);
        let resonance = response.resonance(0.7 * hz.max(band.low_hz), 1.4 * hz);
        let kp = resonance.map_or(Complex64::ZERO, |resonance| damping / resonance.mobility());
        let inverse = latest.map_or(response.at(hz).inv(), |segment| {
            segment.drive().coefficients[1] / segment.channels()[channel].coefficients[1]
        });
        let ki = 0.2 * damping * boost.min(2.0) * (inverse + kp);
        if ki.is_finite() {
            self.send(LevelCommand::PhasorGains { kp, ki });
        }
    }

    pub(super) fn send_weights(&self, hz: f64) {
        for h in self.spec.harmonics() {
            self.send(HarmonicCommand::Weight {
                harmonic: Some(h),
                weight: self.gains.weight(&self.check, h as f64 * hz),
            });
        }
    }

    /// Backs off while an oscillation between the harmonics is still small.
    fn calm_harmonics(&mut self, segment: &Segment) {
        let fundamental = segment.excitation().amplitude(1);
        let floor = (3.0 * SQRT_2 * self.check.summary.noise_rms / fundamental).max(5e-4);
        let level_moves = (self.level_of(segment) / self.course.level() - 1.0).abs();
        let ripple = SQRT_2 * segment.excitation().remainder_rms / fundamental;
        let ripples = &mut self.adaptation.ripples;
        if level_moves > ripple.max(0.01) || self.course.is_sweeping() && ripple < 0.01 {
            return ripples.clear();
        }
        ripples.push(ripple);
        ripples.drain(..ripples.len().saturating_sub(3 * RUN));
        let runs: Vec<f64> = ripples.chunks_exact(RUN).map(rms).collect();
        if matches!(runs[..], [first, second, third] if second > 1.1 * first && third > 1.1 * second && third > floor) {
            self.back_off("an oscillation grew between the harmonics");
        }
    }

    /// Halves the harmonics' gains, unless the spec fixes them or that has not helped.
    pub(super) fn back_off(&mut self, reason: &str) -> bool {
        let allowed =
            self.spec.control.adapt_harmonics == Some(true) && self.harmonizing && !self.spec.harmonics().is_empty();
        if !allowed || self.adaptation.back_offs == MOST_BACK_OFFS {
            return false;
        }
        self.adaptation.back_offs += 1;
        self.adaptation.ripples.clear();
        let (kp, ki) = (self.gains.kp / 2.0, self.gains.ki / 2.0);
        self.set_gains(self.gains.cutoff_rad_per_s, kp, ki);
        self.note("gains", format!("{reason}, so the gains were halved to kp = {kp:.4e} and ki = {ki:.4e}"));
        true
    }
}
