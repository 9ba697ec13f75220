//! What a key that is left out stands for, and what follows from several keys.

use super::*;
use num_complex::Complex64;
use puresine_blocks::dsp::{InputResponse, MAX_ORDER};

/// The harmonics that are controlled and reported unless the spec says otherwise.
pub(crate) const DEFAULT_ORDER: usize = 7;

/// `[tolerances]`, with every default.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "each field is a key that docs/spec.md describes"
)]
pub struct Tolerances {
    pub level: f64,
    pub distortion: f64,
    pub residual: f64,
    pub noise_allowance: f64,
    pub steadiness: f64,
    pub settling: f64,
    pub phase_deg: f64,
    pub notch: f64,
    /// How far the level may lie below its goal. That is less than `level` if it was given in decibels.
    pub level_below: f64,
}

impl ChannelSpec {
    /// The channel's name in the results.
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or(match self.quantity() {
            Quantity::Force => "force",
            _ => "excitation",
        })
    }

    /// What its sensor measures.
    pub fn quantity(&self) -> Quantity {
        self.quantity.unwrap_or_default()
    }

    /// What its results are in.
    pub fn reported_quantity(&self) -> Quantity {
        self.report_as.unwrap_or(self.quantity())
    }

    /// The value of a sample of 1.0, as given or by the sensitivity. Not for `full_scales`.
    pub fn scale(&self) -> Option<f64> {
        self.full_scale.or_else(|| {
            Some(self.full_scale_v? / unit::sensitivity(self.sensitivity.as_ref()?).ok()?.0)
        })
    }

    /// What its input does to the signal.
    pub fn input(&self) -> InputResponse {
        InputResponse::new(self.delay_s.unwrap_or(0.0), self.coupling_hz.unwrap_or(0.0))
    }

    /// Each sensor's channel number, if given, and full scale.
    pub(crate) fn sensors(&self) -> Vec<(Option<usize>, Option<f64>)> {
        let numbers = self.channels.as_ref().map_or(vec![self.channel], |all| {
            all.iter().copied().map(Some).collect()
        });
        let scale = |i: usize| {
            self.full_scales
                .as_ref()
                .and_then(|all| all.get(i).copied())
                .or(self.scale())
        };
        numbers
            .into_iter()
            .enumerate()
            .map(|(i, number)| (number, scale(i)))
            .collect()
    }
}

impl DeviceKind {
    /// Whether its converters run faster than the loop.
    pub(crate) fn is_decimated(self) -> bool {
        matches!(self, Self::Soapy | Self::Daqmx)
    }
}

impl ControlSpec {
    fn has_harmonic_gains(&self) -> bool {
        self.kp.or(self.ki).is_some() || !self.gains.is_empty()
    }

    pub(crate) fn compensation(&self) -> Compensation {
        self.compensation.unwrap_or(if self.has_harmonic_gains() {
            Compensation::Latency
        } else {
            Compensation::Measured
        })
    }

    /// Writes out what follows from the gains that are left out, before they are filled in.
    pub(crate) fn settle_adaptation(&mut self) {
        let compensation = self.compensation();
        self.adapt_harmonics = self.adapt_harmonics.or(Some(
            !self.has_harmonic_gains() && compensation == Compensation::Measured,
        ));
        self.adapt_level.get_or_insert(self.level_ki.is_none());
        self.compensation = Some(compensation);
    }
}

impl Spec {
    /// The excitation, then the responses.
    pub fn channels(&self) -> impl Iterator<Item = &ChannelSpec> {
        [&self.excitation].into_iter().chain(&self.responses)
    }

    /// The harmonics that are controlled, in rising order.
    pub fn harmonics(&self) -> Vec<usize> {
        let mut harmonics = self
            .control
            .harmonics
            .clone()
            .unwrap_or_else(|| (2..=self.default_order()).collect());
        harmonics.sort_unstable();
        harmonics
    }

    /// The highest harmonic in the results.
    pub fn report_harmonics(&self) -> usize {
        self.test
            .report_harmonics
            .unwrap_or(self.default_order())
            .max(self.harmonics().pop().unwrap_or(1))
    }

    /// The frames per second of the loop and the recording: the device's, less any decimation.
    pub fn loop_rate_hz(&self) -> f64 {
        self.device.sample_rate_hz / self.decimation() as f64
    }

    /// The channel that is held at the level: 0 for the excitation, 1 for the first response.
    pub fn controlled_channel(&self) -> usize {
        self.position(self.test.controlled.as_deref()).unwrap_or(0)
    }

    /// The excitation for 0, and the responses from 1.
    pub fn channel(&self, channel: usize) -> &ChannelSpec {
        channel
            .checked_sub(1)
            .map_or(&self.excitation, |response| &self.responses[response])
    }

    pub(crate) fn position(&self, name: Option<&str>) -> Option<usize> {
        self.channels()
            .position(|channel| Some(channel.name()) == name)
    }

    /// The estimator's order.
    pub fn order(&self) -> usize {
        self.harmonics().pop().unwrap_or(self.report_harmonics())
    }

    fn default_order(&self) -> usize {
        ((self.usable_hz() / self.frequency_range().1) as usize).clamp(1, DEFAULT_ORDER)
    }

    /// The highest frequency of a harmonic that the spec does not name. A converter's decimation
    /// filters are flat only to a fifth of the loop's rate.
    pub(crate) fn usable_hz(&self) -> f64 {
        self.loop_rate_hz()
            * if self.device.kind.is_decimated() {
                0.199
            } else {
                0.4
            }
    }

    /// Whether further harmonics are taken up as the test needs them. Given gains are for the
    /// given harmonics.
    pub(crate) fn adds_harmonics(&self) -> bool {
        let control = &self.control;
        let is_free = control.harmonics.is_none()
            && !control.has_harmonic_gains()
            && control.compensation != Some(Compensation::Latency);
        control.add_harmonics.unwrap_or(is_free) && control.method != Some(Method::Iterative)
    }

    /// The highest harmonic that the flowgraph must be able to control.
    pub(crate) fn reach(&self) -> usize {
        let (low_hz, high_hz) = self.frequency_range();
        let sampled = self.usable_hz()
            / if self.sweep().is_some() {
                high_hz
            } else {
                low_hz
            };
        // The estimator diverges at a cutoff of the rate over its order.
        let stable = self
            .control
            .cutoff_rad_per_s
            .map_or(f64::MAX, |cutoff| 0.5 * self.loop_rate_hz() / cutoff);
        let most = if self.adds_harmonics() {
            (sampled.min(stable) as usize).min(MAX_ORDER)
        } else {
            0
        };
        most.max(self.order())
    }

    /// Whether the test holds a lag, and not a frequency.
    pub fn is_phase_locked(&self) -> bool {
        matches!(
            self.test.kind,
            TestKind::Backbone
                | TestKind::SteppedPhase
                | TestKind::TrackedDwell
                | TestKind::RingDown
        )
    }

    /// The harmonic whose lag is held: 1, but for a superharmonic backbone.
    pub fn resonant_harmonic(&self) -> usize {
        self.test.harmonic.unwrap_or(1)
    }

    /// Whether its points have a natural frequency and a damping ratio.
    pub fn identifies_a_mode(&self) -> bool {
        matches!(
            self.test.kind,
            TestKind::Backbone | TestKind::TrackedDwell | TestKind::RingDown
        )
    }

    /// Whether it can hold points that a constant excitation would not, and so marks them.
    pub(crate) fn tells_stability(&self) -> bool {
        let is_locked = self.is_phase_locked() && self.test.kind != TestKind::RingDown;
        is_locked || self.controlled_channel() > 0
    }

    /// The response that reads the drive point, counted from 1.
    pub(crate) fn drive_point_sensor(&self) -> Option<usize> {
        self.channels()
            .position(|channel| channel.at_drive_point == Some(true))
    }

    /// Whether the sensors have been described for the figures of the whole structure.
    pub(crate) fn has_modal_sensors(&self) -> bool {
        let is_weighted = self
            .responses
            .iter()
            .any(|response| response.weight.is_some());
        self.identifies_a_mode() && (is_weighted || self.drive_point_sensor().is_some())
    }

    /// `test.stop_share`, or its default.
    pub(crate) fn stop_share(&self) -> f64 {
        self.test.stop_share.unwrap_or(0.1)
    }

    /// The frequencies that the spec names.
    pub fn frequencies(&self) -> Vec<f64> {
        let test = &self.test;
        test.frequencies_hz
            .iter()
            .flatten()
            .copied()
            .chain(
                [test.frequency_hz, test.start_hz, test.end_hz]
                    .into_iter()
                    .flatten(),
            )
            .collect()
    }

    /// The lowest and the highest fundamental that the test may reach.
    pub fn frequency_range(&self) -> (f64, f64) {
        let (low, high) = self
            .frequencies()
            .into_iter()
            .fold((f64::MAX, 0.0_f64), |(low, high), hz| {
                (low.min(hz), high.max(hz))
            });
        match self.is_phase_locked() {
            true => (
                self.test.min_hz.unwrap_or(0.7 * low),
                self.test
                    .max_hz
                    .unwrap_or(self.sampled_hz().min(2.0 * high).max(high)),
            ),
            false => (low, high),
        }
    }

    /// The highest fundamental whose listed harmonics the device's rate can hold, with a margin.
    fn sampled_hz(&self) -> f64 {
        let listed = self
            .control
            .harmonics
            .iter()
            .flatten()
            .chain(&self.test.report_harmonics)
            .chain(&self.test.harmonic);
        0.45 * self.device.sample_rate_hz / listed.copied().fold(1, usize::max) as f64
    }

    /// The coefficient that harmonic `h` should have over a fundamental of 1.
    pub(crate) fn target_ratio(&self, h: usize) -> Complex64 {
        let target = self
            .control
            .targets
            .iter()
            .find(|target| target.harmonic == h);
        target.map_or(Complex64::ZERO, |target| {
            Complex64::from_polar(target.ratio, target.phase_deg.to_radians())
        })
    }

    /// The largest whole factor that leaves 8 kHz, and ten samples per period of the top harmonic.
    pub(super) fn decimation(&self) -> usize {
        let (true, None) = (self.device.kind.is_decimated(), self.device.decimation) else {
            return self.device.decimation.unwrap_or(1).max(1);
        };
        let given = self
            .control
            .harmonics
            .iter()
            .flatten()
            .chain(&self.test.report_harmonics)
            .copied();
        let order = given.fold(DEFAULT_ORDER, usize::max) as f64;
        let rate = self.device.sample_rate_hz;
        let most = ((rate / (10.0 * order * self.frequency_range().1).max(8000.0)) as usize)
            .clamp(1, 100_000);
        // A WAV header holds whole hertz.
        (most.div_ceil(2)..=most)
            .rev()
            .find(|&factor| rate % factor as f64 == 0.0)
            .unwrap_or(most)
    }

    /// `test.ramp_periods`, or its default.
    pub fn ramp_periods(&self) -> f64 {
        self.test.ramp_periods.unwrap_or(10.0)
    }

    /// The periods of a fixed hold at `hz`, by `test.hold_periods` or `test.hold_s`.
    pub fn hold_periods_at(&self, hz: f64) -> Option<f64> {
        self.test
            .hold_periods
            .or(self.test.hold_s.map(|seconds| seconds * hz))
    }

    /// `test.max_periods`, or its default.
    pub fn max_periods(&self) -> f64 {
        self.test.max_periods.unwrap_or(3000.0)
    }

    pub(crate) fn fade_s(&self) -> f64 {
        self.limits
            .fade_s
            .unwrap_or((5.0 / self.frequency_range().0).clamp(0.5, 60.0))
    }

    /// The time from one logged point of a dwell to the next. A sweep that gives none chooses its own.
    pub fn interval_s(&self) -> f64 {
        let duration = self.logged_s().unwrap_or(0.0);
        self.test.interval_s.unwrap_or(
            (duration / 200.0)
                .max(20.0 / self.frequency_range().0)
                .min(duration),
        )
    }

    /// The tolerances, with every default.
    pub fn tolerances(&self) -> Tolerances {
        let given = &self.tolerances;
        // A sweep or a specimen that fatigues is never quite steady, and the iterative method stops at 0.5 % a component.
        let (level, distortion, residual) = match (self.test.kind, self.control.method) {
            (_, Some(Method::Iterative)) => (0.01, 0.01, 0.02),
            (TestKind::SweptSine | TestKind::TrackedDwell, _) => (0.01, 0.005, 0.01),
            // What is left of the excitation is a share of the level that the decay began from.
            // A harmonic's power is not taken out, and near another mode 6 % cost 5 % of the damping.
            (TestKind::RingDown, _) => (0.1, 0.06, 0.3),
            _ => (0.005, 0.001, 0.005),
        };
        let strict = given.residual.is_some() || given.distortion.is_some();
        Tolerances {
            level: given.level.unwrap_or(level),
            level_below: match self.written_in.contains_key("tolerances.level") {
                true => 1.0 - 1.0 / (1.0 + given.level.unwrap_or(level)),
                false => given.level.unwrap_or(level),
            },
            distortion: given.distortion.unwrap_or(distortion),
            residual: given.residual.unwrap_or(residual),
            noise_allowance: given
                .noise_allowance
                .unwrap_or(if strict { 0.0 } else { 2.0 }),
            steadiness: given.steadiness.unwrap_or(0.005),
            settling: given.settling.unwrap_or(3e-4),
            phase_deg: given
                .phase_deg
                .unwrap_or(if self.test.kind == TestKind::TrackedDwell {
                    2.0
                } else {
                    0.5
                }),
            notch: given
                .notch
                .unwrap_or(if self.test.kind == TestKind::SweptSine {
                    0.1
                } else {
                    given.level.unwrap_or(level)
                }),
        }
    }

    /// The tolerance on a point's `distortion`.
    pub fn distortion_tolerance(&self) -> f64 {
        self.tolerances().distortion
    }

    /// The spec with each default written out, but for the gains, which need a loop check.
    pub(crate) fn with_defaults(&self) -> Self {
        let mut spec = self.clone();
        let Tolerances {
            level,
            distortion,
            residual,
            noise_allowance,
            steadiness,
            settling,
            phase_deg,
            notch,
            ..
        } = self.tolerances();
        let notch = self.has_notches().then_some(notch);
        let [
            level,
            distortion,
            residual,
            noise_allowance,
            steadiness,
            settling,
            phase_deg,
        ] = [
            level,
            distortion,
            residual,
            noise_allowance,
            steadiness,
            settling,
            phase_deg,
        ]
        .map(Some);
        spec.tolerances = TolerancesSpec {
            level,
            distortion,
            residual,
            noise_allowance,
            steadiness,
            settling,
            phase_deg,
            notch,
        };
        spec.excitation.name = Some(self.excitation.name().into());
        spec.excitation.quantity = Some(self.excitation.quantity());
        spec.control.method.get_or_insert_default();
        spec.control.add_harmonics = Some(self.adds_harmonics());
        spec.control.harmonics = Some(self.harmonics());
        spec.limits.fade_s = Some(self.fade_s());
        let Self {
            device,
            drive,
            test,
            ..
        } = &mut spec;
        test.report_harmonics = Some(self.report_harmonics());
        test.ramp_periods = Some(self.ramp_periods());
        test.max_periods = Some(self.max_periods());
        match self.sweep() {
            Some(sweep) => {
                test.spacing = Some(if sweep.logarithmic {
                    Spacing::Logarithmic
                } else {
                    Spacing::Linear
                })
            }
            None => test.interval_s = self.logged_s().map(|_| self.interval_s()),
        }
        if test.kind == TestKind::TrackedDwell {
            test.response
                .get_or_insert_with(|| self.responses[0].name().into());
        }
        if test.kind == TestKind::RingDown {
            test.stop_share = Some(self.stop_share());
        }
        if test.control_sensors.is_some() {
            test.combine.get_or_insert_default();
        }
        if self.is_phase_locked() {
            (test.min_hz, test.max_hz) = (
                Some(self.frequency_range().0),
                Some(self.frequency_range().1),
            );
        }
        if device.kind == DeviceKind::Virtual {
            device.latency_ms.get_or_insert(1.0);
            device.polarity.get_or_insert(1.0);
            device.seed.get_or_insert(0);
            if self.channels().any(|channel| channel.hum_peak.is_some()) {
                device.mains_hz.get_or_insert(50.0);
            }
        } else if device.kind == DeviceKind::Daqmx {
            device.decimation = Some(self.decimation());
            device
                .lead_ms
                .get_or_insert(1e3 * puresine_blocks::device::daqmx::DaqmxConfig::LEAD_S);
        } else {
            drive.channel.get_or_insert(1);
        }
        if device.kind == DeviceKind::Soapy {
            device.decimation = Some(self.decimation());
            device.lead_ms.get_or_insert(20.0);
            device.timestamps.get_or_insert(true);
        }
        spec
    }
}
