//! Whether a window shows a steady state.

use super::statistics::{is_stray, mean, scatter, size, track, without_trend};
use super::{Segment, Setup, Window};
use crate::gains::RESONANCE_SHIFT;
use num_complex::Complex64;
use puresine_blocks::dsp::{Harmonics, RigMode};
use std::f64::consts::{SQRT_2, TAU};
use std::ops::Range;

/// A window is compared in thirds, of at least two segments each.
pub(crate) const FEWEST_PARTS: usize = 6;
/// After this long, a drift that noise hides is taken to be over.
const PATIENCE_PERIODS: f64 = 400.0;
/// The most scatter that is taken for noise where the remainder does not explain it.
const STATIONARY_SCATTER: f64 = 0.003;

/// A response settles to at most this multiple of the tolerance.
const MOST_CANCELLED: f64 = 8.0;
/// What has fallen to this share in a long hold is dying down.
const DYING: f64 = 0.98;
/// A mode below this share of the fundamental is given so many of its time constants, which is 60 dB.
const FAR_BELOW: f64 = 0.5;
const RING_DOWN: f64 = 7.0;
/// After this long, a steady trend is the specimen's own, as when it warms. It may bend by this share.
const DRIFT: (f64, f64) = (150.0, 0.25);
/// A light mode's own transient looks as straight, until it has lasted so many of its time constants.
const BENDING: f64 = 1.5;
/// In this many periods the law has brought even the lightest mode to its goal.
const LONGEST_WAIT: f64 = 800.0;
/// Steps that hardly shrink are taken to go on for this many more, since their ratio is then mostly noise.
const MOST_STEPS_TO_GO: f64 = 40.0;
/// A step within this many standard deviations is noise.
const DEVIATIONS: f64 = 2.5;
/// Steps within this share of the scatter are no trend.
const TRENDLESS: f64 = 0.75;
/// A scatter that keeps this share from the first third to the last is not dying down.
const STEADY_SCATTER: f64 = 0.7;
/// A track this many times within the tolerance may head anywhere.
const NEGLIGIBLE: f64 = 10.0;
/// A remainder whose power changes within these factors from half to half is noise or a harmonic.
const STEADY_POWER: Range<f64> = 0.75..1.33;

pub(crate) struct Settling<'a> {
    pub window: &'a Window,
    /// The hold's parts before the window.
    pub earlier: &'a [Segment],
    pub setup: &'a Setup,
    /// Those that are controlled.
    pub harmonics: &'a [usize],
    /// Whether a controller holds the response, so that no slow drift can hide in the noise.
    pub is_response_held: bool,
    /// As a share of each channel's size.
    pub tolerance: f64,
    pub held_periods: f64,
}

/// One harmonic of one channel through the window, as shares of the channel's size.
struct Track {
    values: Vec<Complex64>,
    /// What white noise of the remainder's power would scatter one value by.
    noise: f64,
    /// The most that hum adds to one value, and to the mean of a third.
    hum: f64,
    hum_in_third: f64,
    is_stray: bool,
}

impl Track {
    fn thirds(&self) -> [&[Complex64]; 3] {
        let third = self.values.len() / 3;
        [0, 1, 2].map(|i| &self.values[i * third..][..third])
    }

    /// The steps from the mean of each third to the next.
    fn steps(&self) -> (Complex64, Complex64) {
        let [first, second, third] = self.thirds().map(mean);
        (second - first, third - second)
    }

    fn step_noise(&self) -> f64 {
        SQRT_2 * self.noise / ((self.values.len() / 3) as f64).sqrt()
    }

    /// How far it has still to go. An exponential's steps shrink by a constant factor, so the
    /// rest is their geometric series. Steps that hardly shrink mean a slow mode, and a long way.
    fn remaining(&self) -> f64 {
        let (first, second) = self.steps();
        let steps_to_go = (second.norm() / (first - second).norm().max(f64::MIN_POSITIVE))
            .clamp(2.0, MOST_STEPS_TO_GO);
        (second.norm() - DEVIATIONS * self.step_noise() - 2.0 * self.hum_in_third).max(0.0)
            * steps_to_go
    }

    fn has_converged(&self, tolerance: f64) -> bool {
        // Scatter catches beating, which the means average away.
        scatter(&self.values) <= tolerance + 2.0 * self.noise + self.hum
            && self.remaining() <= tolerance
    }

    /// Small, with no trend, and not dying down: what coloured noise looks like.
    fn is_stationary(&self) -> bool {
        let (spread, (first, second), thirds) =
            (scatter(&self.values), self.steps(), self.thirds());
        let no_trend = [first, second, first + second]
            .iter()
            .all(|step| step.norm() <= TRENDLESS * spread);
        (self.is_stray || spread <= STATIONARY_SCATTER + 2.0 * self.noise + self.hum)
            && no_trend
            && scatter(thirds[2]) >= STEADY_SCATTER * scatter(thirds[0])
    }
}

impl Settling<'_> {
    fn tracks(&self) -> impl Iterator<Item = Track> {
        self.tracks_in(&self.window.parts)
    }

    fn tracks_in(&self, parts: &[Segment]) -> impl Iterator<Item = Track> {
        let whole = &self.window.whole;
        let reported = self.setup.spec.report_harmonics();
        (1..whole.signals.len()).flat_map(move |signal| {
            // What is left at an antiresonance carries the wobble of all that has cancelled.
            let cancelled = self.setup.cancellation(signal - 1, whole.frequency_hz()) / 2.0;
            let size = size(&whole.signals[signal]).max(f64::MIN_POSITIVE)
                * if cancelled > 1.0 {
                    cancelled.min(MOST_CANCELLED)
                } else {
                    1.0
                };
            let noise = parts
                .iter()
                .map(|part| part.uncertainty(signal))
                .fold(f64::MAX, f64::min)
                / size;
            let leak = move |h: usize, share: f64| {
                whole.hum_share(&self.setup.check, signal - 1, h, share)
            };
            (1..=whole.order())
                .filter(move |h| *h <= reported || signal == 1 && self.harmonics.contains(h))
                .map(move |h| Track {
                    values: track(parts, signal, h)
                        .iter()
                        .map(|value| value / size)
                        .collect(),
                    noise,
                    hum: leak(h, 1.0 / parts.len() as f64),
                    hum_in_third: leak(h, 1.0 / 3.0),
                    is_stray: is_stray(signal, h, &track(parts, signal, h), size),
                })
        })
    }

    /// The periods of the hold alone. The way there shows nothing of how it will go on.
    fn watched_periods(&self) -> f64 {
        let parts = self.earlier.iter().chain(&self.window.parts);
        let periods = |part: &Segment| self.setup.seconds(part.samples()) * part.frequency_hz();
        parts.map(periods).sum()
    }

    fn is_patient(&self) -> bool {
        self.held_periods >= PATIENCE_PERIODS && self.window.parts.len() >= 2 * FEWEST_PARTS
    }

    /// Whether every harmonic of every channel is within the tolerance of where it is heading.
    pub fn has_converged(&self) -> bool {
        let can_tell = |track: &Track| {
            self.is_response_held || track.step_noise() <= self.tolerance || self.is_patient()
        };
        self.tracks()
            .all(|track| can_tell(&track) && track.has_converged(self.tolerance))
            && !self.is_ringing()
    }

    /// Whether, after a long hold, nothing is heading anywhere.
    pub fn is_stationary(&self) -> bool {
        self.is_patient()
            && (!self.is_response_held || self.has_outlasted_the_modes())
            && self.tracks().all(|track| {
                track.has_converged(self.tolerance / NEGLIGIBLE)
                    || track.is_stationary()
                    || self.is_response_held
                        && scatter(&track.values) <= self.tolerance + 2.0 * track.noise
            })
    }

    /// Whether a motion that does not repeat may yet die down. A displacement shows a light mode far
    /// below the fundamental for thousands of periods.
    pub fn may_calm_down(&self, is_periodic: bool) -> bool {
        let patience = if is_periodic {
            DRIFT.0
        } else {
            2.0 * PATIENCE_PERIODS
        };
        // Long segments can use up the patience before the hold has a window to compare with.
        let is_early = self.earlier.len() < self.window.parts.len();
        self.watched_periods() < patience || is_early || self.is_dying()
    }

    /// Whether a mode far below may be what is dying down. It takes its own time, which at a high
    /// frequency is more periods than a time-out allows.
    pub fn is_ringing_down(&self) -> bool {
        let hz = self.window.whole.frequency_hz();
        let still_rings = |mode: &RigMode| {
            let decay = TAU * mode.frequency_hz() * mode.damping_ratio();
            mode.frequency_hz() < FAR_BELOW * hz && decay * self.held_periods / hz < RING_DOWN
        };
        let mut modes = self.setup.check.model.iter().flat_map(|rig| rig.modes());
        modes.any(still_rings) && self.is_dying()
    }

    /// Whether a channel's remainder is less than it was before the window. The ringing of a mode
    /// far below shows in full only in many parts together.
    pub fn is_dying(&self) -> bool {
        let Window { whole, parts, .. } = self.window;
        let before = &self.earlier[self.earlier.len().saturating_sub(parts.len())..];
        let is_alike = !before.is_empty() && before[0].order() == whole.order();
        let is_less = |(now, before): (&Harmonics, &Harmonics)| {
            now.remainder_rms < DYING * before.remainder_rms
        };
        is_alike
            && Segment::join(before)
                .is_ok_and(|before| whole.channels().iter().zip(before.channels()).any(is_less))
    }

    /// Whether the hold has been long enough to tell a light mode's transient from a drift or from rest.
    fn has_outlasted_the_modes(&self) -> bool {
        let hz = self.window.whole.frequency_hz();
        let modes = self.setup.check.model.iter().flat_map(|rig| rig.modes());
        let mut near = modes.filter(|mode| (mode.frequency_hz() / hz).ln().abs() < RESONANCE_SHIFT);
        let periods = self.watched_periods();
        near.all(|mode| periods >= (BENDING / (TAU * mode.damping_ratio())).min(LONGEST_WAIT))
    }

    /// Whether all that moves does so at a steady rate, as it did before the window. No transient
    /// does that under a law that holds the response.
    pub fn is_drifting(&self) -> bool {
        let count = self.window.parts.len();
        let Some(first) = self.earlier.len().checked_sub(count) else {
            return false;
        };
        let is_steady = |(before, now): (Track, Track)| {
            let both = Track {
                values: [before.values, now.values].concat(),
                ..now
            };
            let (first, second) = both.steps();
            let wobble = scatter(&without_trend(&both.values));
            let noise = DEVIATIONS * both.step_noise() + 2.0 * both.hum_in_third;
            (second - first).norm()
                <= DRIFT.1 * second.norm() + self.tolerance / MOST_STEPS_TO_GO + 2.0 * noise
                && wobble <= self.tolerance + 2.0 * both.noise + both.hum
        };
        self.is_response_held
            && self.watched_periods() >= DRIFT.0
            && self.has_outlasted_the_modes()
            && self.earlier[first].order() == self.window.whole.order()
            && self
                .tracks_in(&self.earlier[first..])
                .zip(self.tracks())
                .all(is_steady)
            && !self.is_ringing()
    }

    /// A mode far from any harmonic shows only in the remainder, as it dies down.
    fn is_ringing(&self) -> bool {
        let Window { whole, parts, .. } = self.window;
        let power = |parts: &[Segment], signal: usize| {
            parts
                .iter()
                .map(|part| 2.0 * part.signals[signal].remainder_rms.powi(2))
                .sum::<f64>()
                / parts.len() as f64
        };
        let (early, late) = parts.split_at(parts.len() / 2);
        let tolerated = (self.tolerance * size(whole.excitation())).powi(2);
        power(std::slice::from_ref(whole), 1) > tolerated
            && !STEADY_POWER.contains(&(power(late, 1) / power(early, 1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{holding, segment};

    /// Whether twelve segments have converged within 0.1 %, and whether they are stationary after `held_periods`.
    /// `lines` gives each segment's lines of the excitation and of the response.
    fn verdict(held_periods: f64, lines: impl Fn(f64) -> [Vec<(f64, f64)>; 2]) -> (bool, bool) {
        let state = holding(10.0, 1.0);
        let part = |i: i32| {
            let [excitation, response] = lines(i.into());
            segment(&state, 10.0, &[&[(1.0, 1.0)], &excitation, &response])
        };
        let window = &Window::new((0..12).map(part).collect()).unwrap();
        let settling = Settling {
            window,
            earlier: &[],
            setup: &state.setup,
            harmonics: state.waveform.harmonics(),
            is_response_held: false,
            tolerance: 1e-3,
            held_periods,
        };
        (settling.has_converged(), settling.is_stationary())
    }

    /// The same for an error in the response's third harmonic.
    fn of_error(held_periods: f64, error: impl Fn(f64) -> f64) -> (bool, bool) {
        verdict(held_periods, |i| {
            [vec![(1.0, 1.0)], vec![(1.0, 1.0), (3.0, 0.02 + error(i))]]
        })
    }

    #[test]
    fn a_decay_has_settled_once_what_is_left_of_it_is_within_the_tolerance() {
        // Each falls so slowly that its scatter is small, and has four fifths of itself left in the last third.
        let slow = |size: f64| of_error(100.0, move |i| size * 0.975_f64.powf(i)).0;
        assert_eq!([slow(1.1e-3), slow(1.5e-3)], [true, false]);
        let drift = |per_segment: f64| of_error(100.0, move |i| per_segment * i).0;
        assert_eq!([drift(5e-6), drift(8e-6)], [true, false]);
    }

    #[test]
    fn beating_has_not_settled_although_its_means_are_still() {
        let beats = |size: f64| of_error(100.0, move |i| size * (-1.0_f64).powf(i)).0;
        assert_eq!([beats(8e-4), beats(1.2e-3)], [true, false]);
    }

    #[test]
    fn a_mode_that_rings_down_between_the_harmonics_has_not_settled() {
        let rings = |size: f64, factor: f64| {
            verdict(100.0, move |i| {
                [
                    vec![(1.0, 1.0), (2.5, size * factor.powf(i))],
                    vec![(1.0, 1.0)],
                ]
            })
            .0
        };
        assert_eq!(
            [rings(5e-3, 0.95), rings(5e-3, 1.0), rings(1e-3, 0.95)],
            [false, true, true]
        );
    }

    #[test]
    fn noise_that_could_hide_a_drift_takes_a_long_hold() {
        let noisy = |held_periods| {
            verdict(held_periods, |_| {
                [vec![(1.0, 1.0)], vec![(1.0, 1.0), (2.5, 0.1)]]
            })
            .0
        };
        assert_eq!([noisy(390.0), noisy(410.0)], [false, true]);
    }

    #[test]
    fn only_a_small_scatter_without_trend_or_decay_is_stationary() {
        let scatter =
            |size: f64, factor: f64, slope: f64| move |i: f64| size * (-factor).powf(i) + slope * i;
        assert_eq!(
            [390.0, 410.0].map(|held| of_error(held, scatter(2e-3, 1.0, 0.0)).1),
            [false, true]
        );
        for error in [
            scatter(4e-3, 1.0, 0.0),
            scatter(2e-3, 0.9, 0.0),
            scatter(1e-3, 1.0, 2e-4),
        ] {
            assert!(!of_error(410.0, error).1);
        }
    }
}
