use super::{Segment, Waveform};
use crate::loop_check::{FrequencyResponse, LoopCheck};
use crate::spec::{Amplitude, Profile, Spec, Tolerances};
use num_complex::Complex64;
use puresine_blocks::dsp::Harmonics;
use std::f64::consts::{SQRT_2, TAU};

/// What is known before a test begins, and how that turns samples into the spec's figures. It does
/// not change during the test, but for its deprecated fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Setup {
    /// With its defaults and gains written out.
    pub spec: Spec,
    /// The spec's tolerances.
    pub tolerances: Tolerances,
    /// What was measured before the test.
    pub check: LoopCheck,
    /// The harmonics that are controlled at present, rising.
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub harmonics: Vec<usize>,
    /// The highest harmonic that can be controlled.
    pub reach: usize,
    /// The fundamental that the harmonics' gains and targets are made for.
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub tuned_hz: f64,
    /// Each channel that has a single `notch_level`, with that level.
    pub notches: Vec<(usize, Amplitude)>,
    /// Each that has breakpoints instead.
    banded_notches: Vec<(usize, Profile)>,
    transfers: Vec<FrequencyResponse>,
    /// The mode that phase control follows, if that is not the one at `start_hz`.
    pub(super) mistaken_mode: Option<usize>,
}

/// Noise excuses no more than this.
const MOST_ALLOWANCE: f64 = 0.05;

/// The factor that turns a coefficient of one motion at `hz` into `steps` derivatives higher.
fn differentiate(hz: f64, steps: i32) -> Complex64 {
    Complex64::new(0.0, TAU * hz).powi(steps)
}

impl Setup {
    #[allow(deprecated, reason = "it fills the shells")]
    pub(crate) fn new(spec: Spec, check: LoopCheck) -> Self {
        let excitation = check.responses[0].lines();
        let transfers = check
            .responses
            .iter()
            .map(|response| response.map(|i, _, value| value / excitation[i].1))
            .collect();
        let eased = |profile: Profile| {
            spec.sweep()
                .map_or(profile.clone(), |sweep| profile.eased(&sweep).0)
        };
        Self {
            tolerances: spec.tolerances(),
            harmonics: spec.harmonics(),
            reach: spec.reach(),
            tuned_hz: spec.frequencies()[0],
            notches: (0..=spec.responses.len())
                .filter_map(|channel| Some((channel, spec.notch(channel)?)))
                .collect(),
            banded_notches: (1..=spec.responses.len())
                .filter(|&channel| spec.notch(channel).is_none())
                .filter_map(|channel| Some((channel, eased(spec.notch_profile(channel)?))))
                .collect(),
            transfers,
            mistaken_mode: check.mistaken_mode(&spec),
            spec,
            check,
        }
    }

    /// The highest harmonic that can be taken up at the fundamental `hz`. A sweep takes none back.
    pub fn reach_at(&self, hz: f64) -> usize {
        let hz = if self.spec.is_phase_locked() {
            hz
        } else {
            self.check.band.high_hz
        };
        self.reach_up_to(hz)
    }

    /// The highest harmonic that can be taken up by a move whose highest fundamental is `hz`.
    pub(crate) fn reach_up_to(&self, hz: f64) -> usize {
        let measured_hz = self.check.responses[0]
            .lines()
            .last()
            .map_or(0.0, |line| line.0);
        ((self.spec.usable_hz().min(measured_hz) / hz) as usize).min(self.reach)
    }

    /// A tolerance, or the allowance for a noise of this amplitude in `segment` if that is more.
    pub(crate) fn allowing(&self, tolerance: f64, noise: f64, segment: &Segment) -> f64 {
        tolerance.max(
            (self.tolerances.noise_allowance * noise / segment.excitation().amplitude(1))
                .min(MOST_ALLOWANCE),
        )
    }

    /// The largest residual that is ok in `segment`.
    pub fn residual_limit(&self, segment: &Segment) -> f64 {
        self.allowing(
            self.tolerances.residual,
            SQRT_2 * segment.noise_rms(&self.check, 0),
            segment,
        )
    }

    /// The channel that is held at the level.
    pub fn controlled(&self) -> usize {
        self.check.band.channel
    }

    /// The time of so many frames.
    pub fn seconds(&self, frames: u64) -> f64 {
        frames as f64 / self.check.summary.sample_rate_hz
    }

    /// A coefficient of `channel` at `hz` as the spec wants it reported.
    pub fn convert(
        &self,
        channel: usize,
        hz: f64,
        value: Complex64,
        excitation: Complex64,
    ) -> Complex64 {
        let channel = self.spec.channel(channel);
        let (mut value, excitation) = (
            channel.input().undo(hz, value),
            self.spec.excitation.input().undo(hz, excitation),
        );
        let Some(measured) = channel.quantity().derivative() else {
            return value;
        };
        if let (Some(true), Some(base)) = (
            channel.relative_to_base,
            self.spec.excitation.quantity().derivative(),
        ) {
            value -= excitation * differentiate(hz, measured - base);
        }
        value
            * differentiate(
                hz,
                channel.reported_quantity().derivative().unwrap_or(measured) - measured,
            )
    }

    /// A reported amplitude of `channel` at `hz` as that of another derivative of the displacement.
    pub fn as_derivative(&self, channel: usize, hz: f64, reported: f64, derivative: i32) -> f64 {
        reported
            * (TAU * hz).powi(
                derivative
                    - self
                        .spec
                        .channel(channel)
                        .reported_quantity()
                        .derivative()
                        .unwrap_or(0),
            )
    }

    /// A level of the excitation at `hz`, as its sensor measures it.
    pub fn sensed_level(&self, hz: f64, level: f64) -> f64 {
        level / self.spec.excitation.input().undo(hz, Complex64::ONE).norm()
    }

    /// Harmonic `h` of a channel in `segment`, as the spec wants it reported.
    pub fn reported(&self, segment: &Segment, channel: usize, h: usize) -> Complex64 {
        let (value, base) = (
            segment.channels()[channel].coefficients[h],
            segment.excitation().coefficients[h],
        );
        self.convert(channel, h as f64 * segment.frequency_hz(), value, base)
    }

    /// What a channel reports at `hz` for a unit on the excitation's sensor, by the loop check.
    pub fn transfer(&self, channel: usize, hz: f64) -> Complex64 {
        self.convert(
            channel,
            hz,
            self.sensed_transfer(channel, hz),
            Complex64::ONE,
        )
    }

    /// The same as the channel's sensor measures it.
    pub fn sensed_transfer(&self, channel: usize, hz: f64) -> Complex64 {
        self.transfers[channel].sharp_at(hz)
    }

    /// The factor by which the modes cancel each other in a response at `hz`, as at an antiresonance.
    pub(crate) fn cancellation(&self, channel: usize, hz: f64) -> f64 {
        let Some(rig) = self.check.model.as_ref().filter(|_| channel > 0) else {
            return 1.0;
        };
        let modal = rig
            .modes()
            .iter()
            .map(|mode| mode.transfer(channel, hz).norm());
        (modal.sum::<f64>() + rig.rest(channel, hz).norm()) / rig.transfer(channel, hz).norm()
    }

    /// The amplitude of the controlled channel, or of the control sensors together, in the unit of the level.
    pub fn level_of(&self, segment: &Segment) -> f64 {
        self.spec
            .combined_level(|channel| self.reported(segment, channel, 1).norm())
    }

    /// Whether the excitation has a level: alone, or among the control sensors.
    pub(crate) fn holds_excitation(&self) -> bool {
        self.spec.control_sensors().contains(&0)
    }

    /// Whether a response can set the excitation, by a notch or as a control sensor.
    pub(crate) fn may_give_way(&self) -> bool {
        !(self.notches.is_empty() && self.banded_notches.is_empty())
            || self.spec.control_sensors() != [0]
    }

    /// The response that is highest against its notch at `hz`, and its `amplitude` over that notch.
    pub fn tightest_notch(
        &self,
        hz: f64,
        amplitude: impl Fn(usize) -> f64,
    ) -> Option<(usize, f64)> {
        let single = self
            .notches
            .iter()
            .map(|(channel, notch)| (*channel, notch.at(hz)));
        let banded = self
            .banded_notches
            .iter()
            .map(|(channel, notch)| (*channel, notch.at(hz)));
        let shares = single
            .chain(banded)
            .map(|(channel, notch)| (channel, amplitude(channel) / notch));
        shares.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The same in a segment.
    pub fn notch_in(&self, segment: &Segment) -> Option<(usize, f64)> {
        self.tightest_notch(segment.frequency_hz(), |channel| {
            self.reported(segment, channel, 1).norm()
        })
    }

    /// The channel that sets the drive in a segment: a response at its notch, or the largest
    /// control sensor.
    pub(crate) fn held_channel(&self, segment: &Segment, level: f64) -> usize {
        let amplitude = |channel: usize| self.reported(segment, channel, 1).norm();
        let sensors = self.spec.control_sensors().into_iter();
        let largest = sensors.max_by(|&a, &b| amplitude(a).total_cmp(&amplitude(b)));
        match self.notch_in(segment) {
            Some((channel, share)) if share > self.level_of(segment) / level => channel,
            _ => largest.unwrap_or(self.controlled()),
        }
    }

    /// The share of `level` that has been reached, or of a notch if that is more. The aim is one.
    pub fn attained(&self, segment: &Segment, level: f64) -> f64 {
        let share = self.level_of(segment) / level;
        self.notch_in(segment)
            .map_or(share, |notch| notch.1.max(share))
    }
}

/// What 0.1.0 kept here, although it changes in a test. Nothing in this crate reads it.
#[allow(deprecated, reason = "these are the shells")]
impl Setup {
    /// What the deprecated fields say.
    pub(crate) fn shown_waveform(&self) -> Waveform {
        Waveform::new(self, self.harmonics.clone(), self.tuned_hz)
    }

    /// Keeps the deprecated fields true for programs that read them.
    pub(crate) fn show_waveform(&mut self, waveform: &Waveform) {
        self.harmonics = waveform.harmonics().to_vec();
        self.tuned_hz = waveform.tuned_hz();
    }

    /// See [`Waveform::ratio`].
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub fn sensed_ratio(&self, h: usize) -> Complex64 {
        self.shown_waveform().ratio(h)
    }

    /// See [`Waveform::error`].
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub fn harmonic_error(&self, excitation: &Harmonics, h: usize) -> Complex64 {
        self.shown_waveform().error(excitation, h)
    }

    /// See [`Waveform::uncontrolled`].
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub fn uncontrolled(&self, segment: &Segment, h: usize) -> f64 {
        self.shown_waveform().uncontrolled(&self.check, segment, h)
    }

    /// See [`Waveform::impurity`].
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub fn impurity(&self, excitation: &Harmonics) -> (f64, f64) {
        self.shown_waveform().impurity(excitation)
    }

    /// See [`Waveform::is_harmonized`].
    #[deprecated(since = "0.1.1", note = "use `LoopState::waveform`")]
    pub fn is_harmonized(&self) -> bool {
        !self.harmonics.is_empty()
    }
}
