//! From a window of raw samples to a point and its status.

use super::window::{mean, scatter, size, track};
use super::{Segment, Setup, Window};
use crate::results::{Coefficient, Point, Signal, Status};
use crate::rig_model::Mode;
use num_complex::Complex64;
use std::f64::consts::SQRT_2;

/// A response's remainder may hold harmonics above those fitted, so only a large one counts.
const RESPONSE_REMAINDER: f64 = 0.05;
/// A shorter window sees only a part of a transient, so it must be steadier in proportion.
const FULL_WINDOW_PERIODS: f64 = 60.0;
/// Noise excuses no more than this.
const MOST_ALLOWANCE: f64 = 0.05;

/// What a window is held to.
pub(crate) struct Judge<'a> {
    pub setup: &'a Setup,
    pub level: f64,
    /// The mode whose lag is held, and that lag in degrees.
    pub lag: Option<(Mode, f64)>,
    pub is_harmonizing: bool,
    pub is_sweeping: bool,
}

impl Judge<'_> {
    /// The locked channel, and its lag less the target.
    fn lag_error_deg(&self, segment: &Segment) -> Option<(usize, f64)> {
        self.lag.map(|(mode, lag_deg)| (mode.channel, segment.lag(&mode).to_degrees() - lag_deg))
    }

    /// Whether the controllers' errors are within `tolerance`, or within what noise allows.
    pub fn is_on_target(&self, window: &Window, tolerance: f64) -> bool {
        let whole = &window.whole;
        let slack = |channel: usize| {
            (3.0 * whole.uncertainty(channel + 1) + whole.hum_leak(&self.setup.check, channel, 1, 1.0))
                / whole.channels()[channel].amplitude(1)
        };
        let level_error = (self.setup.level_of(whole) / self.level - 1.0).abs();
        let distortion = if self.setup.is_harmonized() && self.is_harmonizing {
            self.setup.impurity(whole.excitation()).0
        } else {
            0.0
        };
        let lag_error =
            self.lag_error_deg(whole).map_or(0.0, |(channel, error)| error.abs().to_radians() - slack(channel));
        level_error <= tolerance.min(self.setup.tolerances.level) + slack(self.setup.controlled())
            && distortion <= tolerance.min(self.setup.tolerances.distortion) + slack(0)
            && lag_error <= (3.0 * tolerance).min(self.setup.tolerances.phase_deg.to_radians()) + slack(0)
    }

    /// Whether hum so near a harmonic is left that the segment is too short to tell them apart.
    pub fn is_masked_by_hum(&self, whole: &Segment) -> bool {
        let masks = |channel: usize, h: usize, tolerance: f64| {
            whole.hum_leak(&self.setup.check, channel, h, 1.0) > tolerance * whole.channels()[channel].amplitude(1)
        };
        let locked = self.lag.map(|(mode, _)| mode.channel);
        masks(self.setup.controlled(), 1, self.setup.tolerances.level / 2.0)
            || locked.is_some_and(|channel| masks(channel, 1, self.setup.tolerances.phase_deg.to_radians() / 2.0))
            || self.setup.spec.harmonics().into_iter().any(|h| masks(0, h, self.setup.tolerances.distortion))
    }

    /// Turns a window into a point that took `periods`.
    pub fn point(&self, window: &Window, periods: f64, jump: bool) -> Point {
        let whole = &window.whole;
        let (distortion, residual) = self.setup.impurity(whole.excitation());
        Point {
            // Summing the frequency of each sample leaves noise in the last digits.
            frequency_hz: format!("{:.9e}", whole.frequency_hz()).parse().unwrap_or(f64::NAN),
            status: self.status(window, distortion, residual),
            start_s: self.setup.seconds(whole.start),
            end_s: self.setup.seconds(whole.start + whole.fit.samples()),
            periods,
            distortion,
            residual,
            target_level: self.level,
            jump,
            natural_frequency_hz: None,
            damping_ratio: None,
            signals: (0..whole.signals.len()).map(|signal| self.signal(window, signal)).collect(),
        }
    }

    fn signal(&self, window: &Window, signal: usize) -> Signal {
        let Window { whole, parts, .. } = window;
        let relative = |segment: &Segment, h: usize| {
            let value = signal
                .checked_sub(1)
                .map_or(segment.drive().coefficients[h], |channel| self.setup.reported(segment, channel, h));
            value * Complex64::cis(-(h as f64) * segment.excitation().coefficients[1].arg())
        };
        let coefficient = |h: usize| {
            let value = relative(whole, h);
            let white = match signal.checked_sub(1) {
                Some(channel) => {
                    let gain = |own: f64, base: f64| {
                        self.setup.convert(channel, h as f64 * whole.frequency_hz(), own.into(), base.into()).norm()
                    };
                    gain(whole.uncertainty(signal), 0.0).hypot(gain(0.0, whole.uncertainty(1)))
                }
                None => whole.uncertainty(0),
            };
            let along: Vec<Complex64> =
                parts.iter().map(|part| (relative(part, h) * Complex64::cis(-value.arg())).re.into()).collect();
            let observed = scatter(&along) / ((parts.len() - 1).max(1) as f64).sqrt();
            Coefficient {
                amplitude: value.norm(),
                phase_deg: value.arg().to_degrees(),
                uncertainty: observed.max(white / SQRT_2),
            }
        };
        let name = signal.checked_sub(1).map_or("drive", |channel| self.setup.spec.channel(channel).name());
        Signal { name: name.into(), harmonics: (1..whole.drive().coefficients.len()).map(coefficient).collect() }
    }

    fn status(&self, window: &Window, distortion: f64, residual: f64) -> Status {
        let (whole, limits) = (&window.whole, &self.setup.tolerances);
        let fundamental = whole.excitation().amplitude(1);
        let allowance = |noise: f64| (limits.noise_allowance * noise / fundamental).min(MOST_ALLOWANCE);
        let noise = whole.noise_rms(&self.setup.check, 0);
        let residual_limit = limits.residual.max(allowance(SQRT_2 * noise));
        let distortion_limit =
            limits.distortion.max(allowance(4.0 * self.setup.check.noise_rms(0) / (whole.fit.samples() as f64).sqrt()));
        let is_silent = |signal: usize| {
            let floor = 2.0 * self.setup.check.noise_rms(signal - 1) / (whole.fit.samples() as f64).sqrt();
            size(&whole.signals[signal])
                <= 2.0 * floor * (whole.drive().coefficients.len() as f64).sqrt()
                    + 1e-9 * whole.signals[signal].amplitude(0)
        };
        let level_error = self.setup.level_of(whole) / self.level - 1.0;
        match self.unsteadiness(window) {
            _ if (1..whole.signals.len()).any(is_silent) => Status::NoSignal,
            Some(status) => status,
            None if self.is_masked_by_hum(whole) => Status::Hum,
            None if window.timed_out => Status::Unsettled,
            None if level_error.is_nan() || level_error.abs() > limits.level => Status::OffLevel,
            None if self.lag_error_deg(whole).is_some_and(|(_, error)| error.abs() > limits.phase_deg) => {
                Status::OffPhase
            }
            // Without harmonization the harmonics are the result, and only the rest is a flaw.
            None if !self.setup.is_harmonized()
                && SQRT_2 * whole.excitation().remainder_rms / fundamental > residual_limit.max(RESPONSE_REMAINDER) =>
            {
                Status::Impure
            }
            None if self.setup.is_harmonized() && distortion > distortion_limit => Status::Distorted,
            None if self.setup.is_harmonized() && residual > residual_limit => Status::Impure,
            None => Status::Ok,
        }
    }

    /// Tells a transient, which drifts or dies down, from motion that does not repeat.
    fn unsteadiness(&self, window: &Window) -> Option<Status> {
        let Window { whole, parts, .. } = window;
        let periods = self.setup.seconds(whole.fit.samples()) * whole.frequency_hz();
        let steadiness = self.setup.tolerances.steadiness * (periods / FULL_WINDOW_PERIODS).min(1.0);
        let mut verdict = None;
        for signal in (1..whole.signals.len()).filter(|_| !self.is_sweeping) {
            let (size, noise) = (size(&whole.signals[signal]), self.setup.check.noise_rms(signal - 1));
            let part_noise = 2.0 * noise / (parts[0].fit.samples() as f64).sqrt();
            for h in 1..whole.drive().coefficients.len() {
                let values = track(parts, signal, h);
                if scatter(&values)
                    > steadiness * size
                        + 3.0 * part_noise
                        + size * whole.hum_share(&self.setup.check, signal - 1, h, 1.0 / parts.len() as f64)
                {
                    let (early, late) = values.split_at(values.len() / 2);
                    let passes =
                        scatter(late) < 0.6 * scatter(early) || (mean(late) - mean(early)).norm() > scatter(&values);
                    verdict = if passes { verdict.or(Some(Status::Unsettled)) } else { Some(Status::NonPeriodic) };
                }
            }
            if signal > 1
                && whole.signals[signal].remainder_rms
                    > RESPONSE_REMAINDER * size / SQRT_2 + 2.0 * whole.noise_rms(&self.setup.check, signal - 1)
            {
                verdict = verdict.or(Some(Status::NonPeriodic));
            }
        }
        verdict
    }
}
