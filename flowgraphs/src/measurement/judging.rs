//! From a window of raw samples to a point and its status.

use super::bounds::Bounds;
use super::statistics::{RESPONSE_REMAINDER, is_stray, mean, scatter, size, track, without_trend};
use super::{Segment, Setup, Waveform, Window};
use crate::results::{Coefficient, Point, Signal, Status};
use crate::rig_model::Mode;
use num_complex::Complex64;
use std::f64::consts::{FRAC_PI_2, SQRT_2};

/// A shorter window sees only a part of a transient, so it must be steadier in proportion.
pub(crate) const FULL_WINDOW_PERIODS: f64 = 60.0;
/// A figure is certain once this many of its standard deviations are within its tolerance.
const CERTAINTY: f64 = 4.0;
/// A tone between two harmonics leaks at least this share of its power into a short fit.
const LEAKAGE: f64 = 0.02;

/// The share of the residual's limit that a ripple may take, and leave room for the harmonics.
const RIPPLE_SHARE: f64 = 0.9;
/// An error or a scatter within this many standard deviations is the noise's.
const SLACK_DEVIATIONS: f64 = 3.0;
/// The lag, in radians, may be this many times the tolerance, since the amplitude is flat over it at resonance.
const LAG_SLACK: f64 = 3.0;
/// The largest of several harmonics of mere noise reaches this many times its RMS over the root of the samples.
const LARGEST_OF_MANY: f64 = 4.0;
/// A remainder within this multiple of the silence is all noise, and measures it better.
const SILENT: f64 = 1.1;
/// Hum masks a harmonic from this share of its tolerance on, which leaves the rest for the control.
const HUM_SHARE: f64 = 0.6;
/// A constant leaks this share of itself into the harmonics by rounding.
const ROUNDING: f64 = 1e-9;
/// Up to this factor, modes that cancel each other in a response excuse no unsteadiness.
const USUAL_CANCELLATION: f64 = 10.0;
/// A scatter that falls below this share from half to half is a transient.
const DYING: f64 = 0.6;

/// What a window is held to.
pub(crate) struct Judge<'a> {
    pub setup: &'a Setup,
    pub waveform: &'a Waveform,
    pub level: f64,
    /// The mode whose lag is held, and that lag in degrees.
    pub lag: Option<(Mode, f64)>,
    pub is_harmonizing: bool,
    pub is_drifting: bool,
    /// Whether the excitation is held at zero. `level` is then where the decay began.
    pub is_free: bool,
}

impl Judge<'_> {
    /// The locked channel, and its lag less the target.
    fn lag_error_deg(&self, segment: &Segment) -> Option<(usize, f64)> {
        self.lag
            .map(|(mode, lag_deg)| (mode.channel, segment.lag(&mode).to_degrees() - lag_deg))
    }

    /// Whether a lag that is held lies outside its tolerance.
    pub fn is_off_lag(&self, whole: &Segment) -> bool {
        self.lag_error_deg(whole)
            .is_some_and(|(_, error)| error.abs() > self.setup.tolerances.phase_deg)
    }

    fn is_on_another_mode(&self) -> bool {
        (self.lag).is_some_and(|(mode, _)| Some(mode.index) == self.setup.mistaken_mode)
    }

    /// Whether the controllers' errors are within `tolerance`, or within what noise allows.
    pub fn is_on_target(&self, window: &Window, tolerance: f64) -> bool {
        let whole = &window.whole;
        let slack = |channel: usize| {
            (SLACK_DEVIATIONS * whole.uncertainty(channel + 1)
                + whole.hum_leak(&self.setup.check, channel, 1, 1.0))
                / whole.channels()[channel].amplitude(1)
        };
        let level_error = (self.setup.attained(whole, self.level) - 1.0).abs();
        let distortion = if self.waveform.is_harmonized() && self.is_harmonizing {
            self.waveform.impurity(whole.excitation()).0
        } else {
            0.0
        };
        let lag_error = self.lag_error_deg(whole).map_or(0.0, |(channel, error)| {
            error.abs().to_radians() - slack(channel)
        });
        level_error
            <= tolerance.min(self.setup.tolerances.level)
                + slack(
                    self.bounds()
                        .limited_by(whole)
                        .unwrap_or(self.setup.controlled()),
                )
            && distortion <= tolerance.min(self.setup.tolerances.distortion) + slack(0)
            && (!self.is_harmonizing || self.is_surely_pure(window))
            && lag_error
                <= (LAG_SLACK * tolerance).min(self.setup.tolerances.phase_deg.to_radians())
                    + slack(0)
    }

    /// The level and the notches.
    pub fn bounds(&self) -> Bounds<'_> {
        Bounds {
            setup: self.setup,
            level: self.level,
            is_drifting: self.is_drifting,
        }
    }

    fn distortion_limit(&self, whole: &Segment) -> f64 {
        let noise =
            LARGEST_OF_MANY * self.setup.check.noise_rms(0) / (whole.fit.samples() as f64).sqrt();
        self.setup
            .allowing(self.setup.tolerances.distortion, noise, whole)
    }

    /// Whether a harmonic that is being controlled is above its limit.
    pub fn is_distorted(&self, whole: &Segment) -> bool {
        self.is_harmonizing
            && self.waveform.is_harmonized()
            && self.waveform.impurity(whole.excitation()).0 > self.distortion_limit(whole)
    }

    /// Whether each controlled harmonic is within its limit by more than its scatter leaves open.
    /// A slow beat averages away in a short window, and is in the excitation all the same.
    fn is_surely_pure(&self, Window { whole, parts, .. }: &Window) -> bool {
        let limit = self.distortion_limit(whole) * whole.excitation().amplitude(1);
        self.waveform
            .harmonics()
            .iter()
            .filter(|&&h| h <= whole.order())
            .all(|&h| {
                let doubt = scatter(&track(parts, 1, h)) / (parts.len() as f64).sqrt();
                self.waveform.error(whole.excitation(), h).norm() + doubt <= limit
            })
    }

    /// The standard deviation that noise gives harmonic `h` of a channel. Harmonics beyond the fit
    /// are in its remainder too, but they do not disturb it.
    fn noise_in(&self, whole: &Segment, channel: usize, h: usize) -> f64 {
        let (check, remainder) = (&self.setup.check, whole.channels()[channel].remainder_rms);
        let silence = check.noise_rms(channel);
        let rms = check.colours[channel].rms_at(
            h as f64 * whole.frequency_hz(),
            if remainder < SILENT * silence {
                remainder
            } else {
                silence
            },
        );
        2.0 * rms / (whole.fit.samples() as f64).sqrt()
    }

    /// Whether the window is long enough for noise to leave the level, the lag, each response and
    /// the controlled harmonics within their tolerances.
    pub fn is_certain(&self, whole: &Segment) -> bool {
        let limits = &self.setup.tolerances;
        let doubt = |channel: usize| {
            CERTAINTY / SQRT_2 * self.noise_in(whole, channel, 1) / size(&whole.channels()[channel])
        };
        // A channel that shows nothing but noise is marked, and not waited for.
        (0..whole.channels().len()).all(|channel| !(limits.level..0.3).contains(&doubt(channel)))
            && self.lag.is_none_or(|(mode, _)| {
                doubt(mode.channel).hypot(doubt(0)) <= limits.phase_deg.to_radians()
            })
            && (!self.waveform.is_harmonized() || doubt(0) <= limits.distortion)
    }

    /// Whether what lies between the excitation's harmonics is most of what a residual may be.
    pub fn has_ripple(&self, whole: &Segment) -> bool {
        let ripple = SQRT_2 * whole.excitation().remainder_rms / whole.excitation().amplitude(1);
        self.waveform.is_harmonized() && ripple > RIPPLE_SHARE * self.setup.residual_limit(whole)
    }

    /// What the residual of an impure window mostly is, as the end of a sentence.
    pub fn rest(&self, window: &Window) -> String {
        let (whole, check) = (&window.whole, &self.setup.check);
        let excitation = whole.excitation();
        let mut others: Vec<usize> = (2..=whole.order())
            .filter(|h| !self.waveform.harmonics().contains(h))
            .collect();
        others.sort_by(|&a, &b| excitation.amplitude(b).total_cmp(&excitation.amplitude(a)));
        let fitted = others
            .iter()
            .map(|&h| excitation.amplitude(h).powi(2) / 2.0)
            .sum::<f64>();
        let (noise, hum) = (
            check.noise_rms(0).powi(2),
            check.hum.leftover_rms(0, whole.hum_doubt).powi(2),
        );
        let beyond = (excitation.remainder_rms.powi(2) - noise - hum).max(0.0);
        // What lies between the harmonics leaks into them differently in each part. Harmonics do not.
        let unsteady: f64 = (1..=whole.order())
            .map(|h| scatter(&track(&window.parts, 1, h)).powi(2) / 2.0)
            .sum();
        let repeats = unsteady
            < LEAKAGE * beyond
                + 4.0 * noise * (2 * whole.order()) as f64 / window.parts[0].fit.samples() as f64;
        let largest = others.first().copied().unwrap_or_default();
        let unfitted = match repeats {
            true if self.setup.spec.adds_harmonics() => {
                format!("harmonics above {}, which are out of reach", whole.order())
            }
            true => format!(
                "harmonics above {}, which are not controlled",
                whole.order()
            ),
            false => "a motion that does not repeat".into(),
        };
        let causes = [
            (
                fitted,
                format!("harmonics that are not controlled, the largest being {largest}"),
            ),
            (beyond, unfitted),
            (hum, "hum".into()),
            (noise, "noise".into()),
        ];
        causes
            .into_iter()
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|cause| cause.1)
            .unwrap_or_default()
    }

    /// Whether hum so near a harmonic is left that the segment is too short to tell them apart.
    pub fn is_masked_by_hum(&self, whole: &Segment) -> bool {
        self.is_masked_in(whole, 1.0)
    }

    /// Whether a window of `seconds`, of the same signals, tells the excitation's harmonics from hum and noise.
    /// The controllers play what it cannot tell, and so put that into the true excitation.
    pub fn shows_harmonics_in(&self, segment: &Segment, seconds: f64) -> bool {
        let share = seconds / self.setup.seconds(segment.samples());
        let noise = self.noise_in(segment, 0, 1) / share.sqrt();
        let limit = self.setup.tolerances.distortion * size(segment.excitation());
        let is_noisy = self.waveform.is_harmonized() && CERTAINTY / SQRT_2 * noise > limit;
        !is_noisy && !self.is_masked_in(segment, share)
    }

    /// Whether hum masks a window that has this `share` of the segment's length.
    fn is_masked_in(&self, whole: &Segment, share: f64) -> bool {
        let masks = |channel: usize, h: usize, tolerance: f64| {
            whole.hum_leak(&self.setup.check, channel, h, share)
                > tolerance * whole.channels()[channel].amplitude(1)
        };
        let locked = self.lag.map(|(mode, _)| mode.channel);
        masks(
            self.setup.controlled(),
            1,
            self.setup.tolerances.level / 2.0,
        ) || locked.is_some_and(|channel| {
            masks(
                channel,
                1,
                self.setup.tolerances.phase_deg.to_radians() / 2.0,
            )
        }) || self
            .waveform
            .harmonics()
            .iter()
            .filter(|&&h| h <= whole.order())
            .any(|&h| masks(0, h, HUM_SHARE * self.setup.tolerances.distortion))
    }

    /// Turns a window into a point that took `periods`.
    pub fn point(&self, window: &Window, periods: f64, jump: bool) -> Point {
        let whole = &window.whole;
        let (mut distortion, mut residual) = self.waveform.impurity(whole.excitation());
        let status = if self.is_free {
            let left = self.setup.level_of(whole) / self.level;
            (distortion, residual) = (distortion * left, residual * left);
            self.status_of_decay(window, distortion, residual)
        } else {
            self.status(window, distortion, residual)
        };
        let is_steady = (self.is_free || !self.is_drifting)
            && !matches!(
                status,
                Status::Unsettled | Status::NonPeriodic | Status::Hum
            );
        Point {
            // Summing the frequency of each sample leaves noise in the last digits.
            frequency_hz: format!("{:.9e}", whole.frequency_hz())
                .parse()
                .unwrap_or(f64::NAN),
            status,
            start_s: self.setup.seconds(whole.start),
            end_s: self.setup.seconds(whole.start + whole.fit.samples()),
            periods,
            distortion,
            residual,
            target_level: self.level,
            jump,
            harmonics: if self.is_harmonizing {
                self.waveform.harmonics().to_vec()
            } else {
                Vec::new()
            },
            sweep: 1,
            limited_by: (self.bounds().limited_by(whole))
                .or_else(|| self.bounds().limited_in_part(window))
                .map(|channel| self.setup.spec.channel(channel).name().into()),
            cycles: None,
            modal_amplitude: None,
            other_modes_share: None,
            damping_method: None,
            modal_doubt: None,
            stable: None,
            natural_frequency_hz: None,
            damping_ratio: None,
            columns: Vec::new(),
            signals: (0..whole.signals.len())
                .map(|signal| self.signal(window, signal, is_steady))
                .collect(),
        }
    }

    /// The excitation's phase. In a free decay, the one that it would need to keep the mode going.
    fn phase_origin(&self, segment: &Segment) -> f64 {
        let own = self.setup.reported(segment, 0, 1).arg();
        match self.lag.filter(|_| self.is_free) {
            Some((mode, _)) => own + FRAC_PI_2 - segment.lag(&mode),
            None => own,
        }
    }

    /// What is left of the excitation, as shares of the level, must be within the tolerances.
    fn status_of_decay(&self, window: &Window, distortion: f64, residual: f64) -> Status {
        let limits = &self.setup.tolerances;
        let left = |part: &Segment| self.setup.level_of(part) / self.level;
        if window.parts.iter().any(|part| left(part) > limits.level) {
            Status::OffLevel
        } else if self.waveform.is_harmonized() && distortion > limits.distortion {
            Status::Distorted
        } else if self.waveform.is_harmonized() && residual > limits.residual {
            Status::Impure
        } else {
            Status::Ok
        }
    }

    /// In a steady window the scatter is the controllers at work, which the fit measures rightly.
    fn signal(&self, window: &Window, signal: usize, is_steady: bool) -> Signal {
        let Window { whole, parts, .. } = window;
        let relative = |segment: &Segment, h: usize| {
            let value = signal
                .checked_sub(1)
                .map_or(segment.drive().coefficients[h], |channel| {
                    self.setup.reported(segment, channel, h)
                });
            value * Complex64::cis(-(h as f64) * self.phase_origin(segment))
        };
        let coefficient = |h: usize| {
            let value = relative(whole, h);
            let white = match signal.checked_sub(1) {
                Some(channel) => {
                    let gain = |own: f64, base: f64| {
                        self.setup
                            .convert(
                                channel,
                                h as f64 * whole.frequency_hz(),
                                own.into(),
                                base.into(),
                            )
                            .norm()
                    };
                    gain(
                        self.noise_in(whole, channel, h).hypot(whole.hum_leak(
                            &self.setup.check,
                            channel,
                            h,
                            1.0,
                        )),
                        0.0,
                    )
                    .hypot(gain(0.0, self.noise_in(whole, 0, h)))
                }
                None => whole.uncertainty(0),
            };
            let along: Vec<Complex64> = parts
                .iter()
                .map(|part| (relative(part, h) * Complex64::cis(-value.arg())).re.into())
                .collect();
            let observed = scatter(&along) / ((parts.len() - 1).max(1) as f64).sqrt();
            let strays = is_stray(
                signal,
                h,
                &track(parts, signal, h),
                size(&whole.signals[signal]),
            );
            let observed = match (window.is_drifting, is_steady && !strays) {
                // A drift does not average out, and turns the phase as well.
                (true, _) => scatter(&Vec::from_iter(parts.iter().map(|part| relative(part, h)))),
                (false, true) => 0.0,
                (false, false) => observed,
            };
            Coefficient {
                amplitude: value.norm(),
                phase_deg: value.arg().to_degrees(),
                uncertainty: (white / SQRT_2).max(observed),
            }
        };
        let name = signal
            .checked_sub(1)
            .map_or("drive", |channel| self.setup.spec.channel(channel).name());
        Signal {
            name: name.into(),
            harmonics: (1..=self.setup.spec.report_harmonics())
                .map(coefficient)
                .collect(),
        }
    }

    fn status(&self, window: &Window, distortion: f64, residual: f64) -> Status {
        let whole = &window.whole;
        let fundamental = whole.excitation().amplitude(1);
        let (residual_limit, distortion_limit) = (
            self.setup.residual_limit(whole),
            self.distortion_limit(whole),
        );
        let is_silent = |signal: usize| {
            let floor =
                2.0 * self.setup.check.noise_rms(signal - 1) / (whole.fit.samples() as f64).sqrt();
            size(&whole.signals[signal])
                <= 2.0 * floor * (whole.drive().coefficients.len() as f64).sqrt()
                    + ROUNDING * whole.signals[signal].amplitude(0)
        };

        match self.unsteadiness(window) {
            _ if (1..whole.signals.len()).any(is_silent) => Status::NoSignal,
            _ if self.is_masked_by_hum(whole) => Status::Hum,
            Some(status) => status,
            None if window.timed_out => Status::Unsettled,
            None if !self.bounds().are_kept(window) => Status::OffLevel,
            None if self.is_off_lag(whole) || self.is_on_another_mode() => Status::OffPhase,
            // Without harmonization the harmonics are the result, and only the rest is a flaw.
            None if !self.waveform.is_harmonized()
                && SQRT_2 * whole.excitation().remainder_rms / fundamental
                    > residual_limit.max(RESPONSE_REMAINDER) =>
            {
                Status::Impure
            }
            None if self.waveform.is_harmonized() && distortion > distortion_limit => {
                Status::Distorted
            }
            None if self.waveform.is_harmonized() && residual > residual_limit => Status::Impure,
            None => Status::Ok,
        }
    }

    /// Tells a transient, which drifts or dies down, from motion that does not repeat.
    pub fn unsteadiness(&self, window: &Window) -> Option<Status> {
        let Window { whole, parts, .. } = window;
        let periods = self.setup.seconds(whole.fit.samples()) * whole.frequency_hz();
        let steadiness =
            self.setup.tolerances.steadiness * (periods / FULL_WINDOW_PERIODS).min(1.0);
        let mut verdict = None;
        for signal in (1..whole.signals.len()).filter(|_| !self.is_drifting) {
            // At an antiresonance the fundamental cancels, and the ringing that noise leaves does not.
            let cancelled = self.setup.cancellation(signal - 1, whole.frequency_hz());
            let size = size(&whole.signals[signal]) * (cancelled / USUAL_CANCELLATION).max(1.0);
            let noise = self.setup.check.noise_rms(signal - 1);
            let part_noise = 2.0 * noise / (parts[0].fit.samples() as f64).sqrt();
            for h in 1..whole.drive().coefficients.len() {
                let mut values = track(parts, signal, h);
                if window.is_drifting {
                    values = without_trend(&values);
                }
                if scatter(&values)
                    > steadiness * size
                        + SLACK_DEVIATIONS * part_noise
                        + size
                            * whole.hum_share(
                                &self.setup.check,
                                signal - 1,
                                h,
                                1.0 / parts.len() as f64,
                            )
                {
                    let (early, late) = values.split_at(values.len() / 2);
                    let passes = scatter(late) < DYING * scatter(early)
                        || (mean(late) - mean(early)).norm() > scatter(&values);
                    verdict = if passes {
                        verdict.or(Some(Status::Unsettled))
                    } else if is_stray(signal, h, &values, size) {
                        verdict
                    } else {
                        Some(Status::NonPeriodic)
                    };
                }
            }
            if signal > 1
                && whole.signals[signal].remainder_rms
                    > RESPONSE_REMAINDER * size / SQRT_2
                        + 2.0 * whole.noise_rms(&self.setup.check, signal - 1)
            {
                verdict = verdict.or(Some(Status::NonPeriodic));
            }
        }
        verdict
    }
}
