//! From a window of raw samples to a point and its status.

use super::window::{mean, scatter, size, track};
use super::{Bench, Segment, Window};
use crate::results::{Coefficient, Point, Signal, Status};
use crate::spec::ChannelSpec;
use num_complex::Complex64;
use puresine_blocks::dsp::Harmonics;
use std::f64::consts::{SQRT_2, TAU};

/// A response's remainder may hold harmonics above those fitted, so only a large one counts.
const RESPONSE_REMAINDER: f64 = 0.05;
/// A shorter window sees only a part of a transient, so it must be steadier in proportion.
const FULL_WINDOW_PERIODS: f64 = 60.0;
/// Noise excuses no more than this.
const MOST_ALLOWANCE: f64 = 0.05;

/// The factor that turns a coefficient of one motion at `hz` into `steps` derivatives higher.
pub(super) fn differentiate(hz: f64, steps: i32) -> Complex64 {
    Complex64::new(0.0, TAU * hz).powi(steps)
}

impl Bench {
    /// A coefficient of `channel` at `hz` as the spec wants it reported.
    pub(super) fn convert(
        &self,
        channel: &ChannelSpec,
        hz: f64,
        mut value: Complex64,
        excitation: Complex64,
    ) -> Complex64 {
        let Some(measured) = channel.quantity().derivative() else { return value };
        if let (Some(true), Some(base)) = (channel.relative_to_base, self.spec.excitation.quantity().derivative()) {
            value -= excitation * differentiate(hz, measured - base);
        }
        value * differentiate(hz, channel.reported_quantity().derivative().unwrap_or(measured) - measured)
    }

    pub(super) fn channel_spec(&self, channel: usize) -> &ChannelSpec {
        channel.checked_sub(1).map_or(&self.spec.excitation, |response| &self.spec.responses[response])
    }

    pub(super) fn reported(&self, segment: &Segment, channel: usize, h: usize) -> Complex64 {
        let (value, base) = (segment.channels()[channel].coefficients[h], segment.excitation().coefficients[h]);
        self.convert(self.channel_spec(channel), h as f64 * segment.frequency_hz(), value, base)
    }

    pub(super) fn level_of(&self, segment: &Segment) -> f64 {
        self.reported(segment, self.check.band.channel, 1).norm()
    }

    /// Harmonic `h` of the excitation less its target.
    pub(crate) fn harmonic_error(&self, excitation: &Harmonics, h: usize) -> Complex64 {
        let fundamental = excitation.coefficients[1];
        excitation.coefficients[h]
            - self.spec.target_ratio(h) * Complex64::from_polar(fundamental.norm(), h as f64 * fundamental.arg())
    }

    /// The distortion and the residual, as `points.csv` defines them.
    pub(super) fn impurity(&self, excitation: &Harmonics) -> (f64, f64) {
        let controlled = self.spec.control.harmonics.as_deref().unwrap_or_default();
        let (mut largest, mut power) = (0.0_f64, 2.0 * excitation.remainder_rms.powi(2));
        for h in 2..excitation.coefficients.len() {
            let error = self.harmonic_error(excitation, h).norm();
            power += error * error;
            if controlled.is_empty() || controlled.contains(&h) {
                largest = largest.max(error);
            }
        }
        let fundamental = excitation.amplitude(1).max(1e-300);
        (largest / fundamental, power.sqrt() / fundamental)
    }

    fn is_harmonized(&self) -> bool {
        self.spec.control.harmonics.as_ref().is_some_and(|harmonics| !harmonics.is_empty())
    }

    /// Whether the controllers' errors are within `tolerance`, or within what noise allows.
    pub(super) fn is_on_target(&self, window: &Window, tolerance: f64) -> bool {
        let whole = &window.whole;
        let slack = |channel: usize| 3.0 * whole.uncertainty(channel + 1) / whole.channels()[channel].amplitude(1);
        let level_error = (self.level_of(whole) / self.course.level() - 1.0).abs();
        let distortion =
            if self.is_harmonized() && self.harmonizing { self.impurity(whole.excitation()).0 } else { 0.0 };
        let lag_error =
            self.lag_error_deg(whole).map_or(0.0, |(channel, error)| error.abs().to_radians() - slack(channel));
        level_error <= tolerance.min(self.tolerances.level) + slack(self.check.band.channel)
            && distortion <= tolerance.min(self.tolerances.distortion) + slack(0)
            && lag_error <= (3.0 * tolerance).min(self.tolerances.phase_deg.to_radians()) + slack(0)
    }

    /// Turns a window into a point, judged against the spec's tolerances.
    pub fn judge(&self, window: &Window) -> Point {
        let whole = &window.whole;
        let (distortion, residual) = self.impurity(whole.excitation());
        let mut point = Point {
            // Summing the frequency of each sample leaves noise in the last digits.
            frequency_hz: format!("{:.9e}", whole.frequency_hz()).parse().unwrap_or(f64::NAN),
            status: self.status(window, distortion, residual),
            start_s: self.seconds(whole.start),
            end_s: self.seconds(whole.start + whole.fit.samples()),
            periods: self.periods,
            distortion,
            residual,
            target_level: self.course.level_at(whole.frequency_hz()),
            jump: self.course.jumped,
            natural_frequency_hz: None,
            damping_ratio: None,
            signals: (0..whole.signals.len()).map(|signal| self.signal(window, signal)).collect(),
        };
        point.jump |= self.previous_point.as_ref().is_some_and(|previous| self.has_jumped(previous, &point));
        point
    }

    fn signal(&self, window: &Window, signal: usize) -> Signal {
        let Window { whole, parts, .. } = window;
        let relative = |segment: &Segment, h: usize| {
            let value = signal
                .checked_sub(1)
                .map_or(segment.drive().coefficients[h], |channel| self.reported(segment, channel, h));
            value * Complex64::cis(-(h as f64) * segment.excitation().coefficients[1].arg())
        };
        let coefficient = |h: usize| {
            let value = relative(whole, h);
            let white = match signal.checked_sub(1).map(|channel| self.channel_spec(channel)) {
                Some(channel) => {
                    let gain = |own: f64, base: f64| {
                        self.convert(channel, h as f64 * whole.frequency_hz(), own.into(), base.into()).norm()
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
        let name = signal.checked_sub(1).map_or("drive", |channel| self.channel_spec(channel).name());
        Signal { name: name.into(), harmonics: (1..whole.drive().coefficients.len()).map(coefficient).collect() }
    }

    fn status(&self, window: &Window, distortion: f64, residual: f64) -> Status {
        let (whole, limits) = (&window.whole, &self.tolerances);
        let fundamental = whole.excitation().amplitude(1);
        let allowance = |noise: f64| (limits.noise_allowance * noise / fundamental).min(MOST_ALLOWANCE);
        let noise = self.check.summary.noise_rms;
        let residual_limit = limits.residual.max(allowance(SQRT_2 * noise));
        let distortion_limit = limits.distortion.max(allowance(4.0 * noise / (whole.fit.samples() as f64).sqrt()));
        let is_silent = |signal: usize| {
            let floor = 2.0 * self.check.noise_rms(signal - 1) / (whole.fit.samples() as f64).sqrt();
            size(&whole.signals[signal])
                <= 2.0 * floor * (whole.drive().coefficients.len() as f64).sqrt()
                    + 1e-9 * whole.signals[signal].amplitude(0)
        };
        let level_error = self.level_of(whole) / self.course.level_at(whole.frequency_hz()) - 1.0;
        match self.unsteadiness(window) {
            _ if (1..whole.signals.len()).any(is_silent) => Status::NoSignal,
            Some(status) => status,
            None if window.timed_out => Status::Unsettled,
            None if level_error.is_nan() || level_error.abs() > limits.level => Status::OffLevel,
            None if self.lag_error_deg(whole).is_some_and(|(_, error)| error.abs() > limits.phase_deg) => {
                Status::OffPhase
            }
            // Without harmonization the harmonics are the result, and only the rest is a flaw.
            None if !self.is_harmonized()
                && SQRT_2 * whole.excitation().remainder_rms / fundamental > residual_limit.max(RESPONSE_REMAINDER) =>
            {
                Status::Impure
            }
            None if self.is_harmonized() && distortion > distortion_limit => Status::Distorted,
            None if self.is_harmonized() && residual > residual_limit => Status::Impure,
            None => Status::Ok,
        }
    }

    /// Tells a transient, which drifts or dies down, from motion that does not repeat.
    fn unsteadiness(&self, window: &Window) -> Option<Status> {
        let Window { whole, parts, .. } = window;
        let periods = self.seconds(whole.fit.samples()) * whole.frequency_hz();
        let steadiness = self.tolerances.steadiness * (periods / FULL_WINDOW_PERIODS).min(1.0);
        let mut verdict = None;
        for signal in (1..whole.signals.len()).filter(|_| !self.course.is_sweeping()) {
            let (size, noise) = (size(&whole.signals[signal]), self.check.noise_rms(signal - 1));
            let part_noise = 2.0 * noise / (parts[0].fit.samples() as f64).sqrt();
            for h in 1..whole.drive().coefficients.len() {
                let values = track(parts, signal, h);
                if scatter(&values) > steadiness * size + 3.0 * part_noise {
                    let (early, late) = values.split_at(values.len() / 2);
                    let passes =
                        scatter(late) < 0.6 * scatter(early) || (mean(late) - mean(early)).norm() > scatter(&values);
                    verdict = if passes { verdict.or(Some(Status::Unsettled)) } else { Some(Status::NonPeriodic) };
                }
            }
            if signal > 1 && whole.signals[signal].remainder_rms > RESPONSE_REMAINDER * size / SQRT_2 + 2.0 * noise {
                verdict = verdict.or(Some(Status::NonPeriodic));
            }
        }
        verdict
    }

    /// On one branch the dynamic stiffness changes about as the linear one does. Across a jump
    /// it changes far more, and so do the response's amplitude and phase.
    fn has_jumped(&self, before: &Point, after: &Point) -> bool {
        let follows_one_branch = self.lock.is_some() || self.check.band.channel > 0;
        let jumped = |channel: usize| {
            let stiffness = |point: &Point| {
                point.signals[1].harmonics[0].complex() / point.signals[channel + 1].harmonics[0].complex()
            };
            let linear = self.receptance(channel).map(|_, _, value| value.inv());
            let (from, to) = (stiffness(before), stiffness(after));
            let expected = (linear.at(after.frequency_hz) - linear.at(before.frequency_hz)).norm();
            (to / from).norm().ln().abs() > 1.5_f64.ln()
                && (to / from).arg().abs() > 0.5
                && (to - from).norm() > 2.0 * expected
        };
        !follows_one_branch && !self.spec.responses.is_empty() && jumped(1)
    }

    /// A response over the excitation at low level, both as reported.
    pub(super) fn receptance(&self, channel: usize) -> crate::FrequencyResponse {
        let excitation = self.check.responses[0].lines();
        self.check.responses[channel]
            .map(|i, hz, value| self.convert(self.channel_spec(channel), hz, value / excitation[i].1, Complex64::ONE))
    }
}
