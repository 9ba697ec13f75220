//! Adapts the level's gain to how the loop behaves at the test's level.

use super::{Bench, Segment};
use num_complex::Complex64;
use puresine_blocks::dsp::LevelCommand;

/// Each rule compares runs of this many segments.
pub(super) const RUN: usize = 6;
/// How far the gain may move from the safe one, either way.
const RANGE: f64 = 32.0;

pub(super) struct Adaptation {
    /// The factor on the safe gain.
    boost: f64,
    errors: Vec<f64>,
    /// The height of each overshoot in this step, the last perhaps still under way.
    overshoots: Vec<f64>,
    overshooting: bool,
    /// Whether the gain may still be raised in this step.
    eager: bool,
    /// Whether the excitation's phase is controlled along with its level.
    phasor: bool,
}

impl Default for Adaptation {
    fn default() -> Self {
        Self { boost: 1.0, errors: Vec::new(), overshoots: Vec::new(), overshooting: false, eager: true, phasor: false }
    }
}

impl Adaptation {
    pub fn start_step(&mut self) {
        self.errors.clear();
        (self.overshoots, self.overshooting, self.eager) = (Vec::new(), false, true);
        // The next point may need less, and too much is the worse mistake.
        self.boost = (self.boost / 1.5).max(self.boost.min(1.0));
    }

    /// Takes back any rise of the gain for the rest of the step, and returns whether there was one.
    pub fn relent(&mut self) -> bool {
        let boost = self.boost;
        (self.boost, self.eager) = (boost.min(1.0), false);
        boost > 1.0
    }

    /// Whether the level has overshot widely, and then as widely again.
    fn swings(&mut self, error: f64) -> bool {
        if error > 0.05 && !self.overshooting {
            self.overshoots.drain(..self.overshoots.len().saturating_sub(1));
            self.overshoots.push(error);
        }
        self.overshooting = error > 0.05 || (self.overshooting && error > -0.01);
        if let (true, Some(height)) = (self.overshooting, self.overshoots.last_mut()) {
            *height = height.max(error);
        }
        matches!(self.overshoots[..], [first, second] if second > 0.95 * first)
    }
}

pub(super) fn rms(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

impl Bench {
    pub(super) fn adapts_level(&self) -> bool {
        self.spec.control.adapt_level == Some(true)
    }

    pub(super) fn adapt(&mut self, segment: &Segment) {
        if self.course.manual {
            return;
        }
        let changed = self.adapts_level() && self.adapt_level(segment);
        if changed || self.check.band.channel > 0 {
            self.send_level_gain(segment.frequency_hz(), Some(segment));
        }
        self.calm_harmonics(segment);
    }

    /// Raises the gain while the error creeps, and lowers it while the error rings. Returns
    /// whether it has changed.
    fn adapt_level(&mut self, segment: &Segment) -> bool {
        let channel = self.check.band.channel;
        let measured = segment.channels()[channel].amplitude(1);
        let (error, capped) = (self.level_of(segment) / self.course.level() - 1.0, self.is_drive_capped(segment));
        // Where the structure is on a fold under a constant voltage, the level swings widely at
        // any gain. Controlling the phase as well makes the exciter more like a force source.
        if self.adaptation.swings(error) && channel == 0 && self.lock.is_none() && !self.adaptation.phasor {
            self.adaptation = Adaptation { phasor: true, ..Adaptation::default() };
            self.note("gains", "the level would not settle, so the excitation's phase is now controlled too");
            return true;
        }
        let Adaptation { boost, errors, eager, .. } = &mut self.adaptation;
        errors.push(error);
        errors.drain(..errors.len().saturating_sub(2 * RUN));
        let recent = &errors[errors.len().saturating_sub(RUN)..];
        let floor = (self.tolerances.settling / 2.0).max(3.0 * segment.uncertainty(channel + 1) / measured);
        if recent.len() < RUN || rms(recent) < floor {
            return false;
        }
        let crossings = |errors: &[f64]| errors.windows(2).filter(|pair| pair[0] * pair[1] < 0.0).count();
        let keeps = |share: f64| errors.len() == 2 * RUN && rms(recent) > share * rms(&errors[..RUN]);
        let creeps = crossings(recent) == 0 && rms(&recent[RUN / 2..]) > 0.4 * rms(&recent[..RUN / 2]) && !capped;
        let rings = crossings(errors) >= 2 && keeps(0.8);
        // More gain is safe only as far as the excitation has dropped below what a volt gives.
        let dropout = self.check.summary.gain * segment.drive().amplitude(1) / measured;
        *boost = match (rings, creeps) {
            (true, _) => (*boost / 2.0).max(1.0 / RANGE),
            (_, true) => (*boost * 1.5).min(if *eager { (2.0 * dropout).clamp(2.0, RANGE) } else { 1.0 }),
            _ => return false,
        };
        errors.clear();
        true
    }

    pub(super) fn send_level_gain(&self, hz: f64, latest: Option<&Segment>) {
        let (summary, boost, lag_s) = (&self.check.summary, self.adaptation.boost, self.gains.lag_s(&self.check));
        if !self.adapts_level() {
            self.send(LevelCommand::Gain(self.gains.level_ki));
        } else if self.check.band.channel > 0 {
            self.send_response_gains(hz, latest);
        } else if self.adaptation.phasor {
            let barred = 2.5_f64.min(0.6 / (self.gains.cutoff_rad_per_s * summary.latency_s));
            let unit = Complex64::from(f64::from(summary.polarity) / summary.gain);
            self.send(LevelCommand::PhasorGains {
                kp: barred * unit,
                ki: 0.045 * boost.min(1.0) * (1.0 + barred) / lag_s * unit,
            });
        } else {
            self.send(LevelCommand::Gain(boost * self.gains.safe_level_ki(&self.check, hz)));
        }
    }

    /// A response rings. Feeding its phasor back against the mode's mobility adds damping, and
    /// the integrator works through the inverse of the plant so damped.
    fn send_response_gains(&self, hz: f64, latest: Option<&Segment>) {
        let (channel, damping) = (self.check.band.channel, 0.4 / self.gains.lag_s(&self.check));
        let response = &self.check.responses[channel];
        let kp =
            response.resonance(0.7 * hz, 1.4 * hz).map_or(Complex64::ZERO, |resonance| damping / resonance.mobility());
        let measured =
            |segment: &Segment| segment.drive().coefficients[1] / segment.channels()[channel].coefficients[1];
        let ki = 0.2 * damping * self.adaptation.boost.min(2.0) * (latest.map_or(response.at(hz).inv(), measured) + kp);
        if ki.is_finite() {
            self.send(LevelCommand::PhasorGains { kp, ki });
        }
    }
}
