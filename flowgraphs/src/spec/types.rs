//! The tables and keys. Keys that depend on a `kind` are optional here and checked in
//! `validate`, because serde's tagged enums would lose the line of a mistake.
#![allow(
    missing_docs,
    reason = "each field is a key that docs/spec.md describes"
)]

use super::{share, written};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

macro_rules! tables {
    ($($item:item)*) => {
        $(
            #[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
            #[serde(deny_unknown_fields)]
            #[non_exhaustive]
            $item
        )*
    };
}

macro_rules! words {
    ($($item:item)*) => {
        $(
            #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
            #[serde(rename_all = "kebab-case")]
            #[non_exhaustive]
            $item
        )*
    };
}

tables! {
    /// A whole test: device, channels, control, limits and procedure.
    pub struct Spec {
        pub device: DeviceSpec,
        #[serde(default)]
        pub drive: DriveSpec,
        pub excitation: ChannelSpec,
        #[serde(default)]
        pub responses: Vec<ChannelSpec>,
        #[serde(default)]
        pub control: ControlSpec,
        pub limits: LimitsSpec,
        #[serde(default)]
        pub tolerances: TolerancesSpec,
        pub test: TestSpec,
        #[serde(default, skip_serializing_if = "AboutSpec::is_empty")]
        pub about: AboutSpec,
        /// The unit in which each key was written, where it had one. The key's field holds the peak
        /// in SI units of that unit's quantity, which may be another motion than the channel's.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        pub written_in: BTreeMap<String, String>,
    }

    /// `[about]`
    pub struct AboutSpec {
        pub title: Option<String>,
        pub specimen: Option<String>,
        pub operator: Option<String>,
        pub notes: Option<String>,
    }

    /// `[device]`
    pub struct DeviceSpec {
        pub kind: DeviceKind,
        pub sample_rate_hz: f64,
        pub latency_ms: Option<f64>,
        pub seed: Option<u64>,
        pub bits: Option<u32>,
        pub ac_coupling_hz: Option<f64>,
        pub polarity: Option<f64>,
        pub exciter: Option<ExciterSpec>,
        pub structure: Option<StructureSpec>,
        pub host: Option<String>,
        pub name: Option<String>,
        pub input_device: Option<String>,
        pub output_device: Option<String>,
        pub buffer_frames: Option<u32>,
        pub sample_format: Option<String>,
        pub args: Option<String>,
        pub decimation: Option<usize>,
        pub lead_ms: Option<f64>,
        pub timestamps: Option<bool>,
        pub amplifier: Option<AmplifierSpec>,
        pub mains_hz: Option<f64>,
        pub output: Option<String>,
        pub iepe_ma: Option<f64>,
    }

    /// `[device.amplifier]`
    pub struct AmplifierSpec {
        pub mode: Option<AmplifierMode>,
        pub gain: Option<f64>,
        pub lag_s: Option<f64>,
        pub crossover_v: Option<f64>,
    }

    /// `[device.exciter]`
    pub struct ExciterSpec {
        pub mass_kg: f64,
        pub resistance_ohm: f64,
        pub force_constant_n_per_a: f64,
        pub frequency_hz: f64,
        pub damping_ratio: f64,
        pub inductance_h: Option<f64>,
        pub stinger_n_per_m: Option<f64>,
    }

    /// `[device.structure]`
    pub struct StructureSpec {
        pub frequencies_hz: Vec<f64>,
        pub damping_ratios: Vec<f64>,
        pub drive_point: Option<String>,
        pub participation_factors: Option<Vec<f64>>,
        #[serde(default)]
        pub nonlinearities: Vec<NonlinearitySpec>,
        #[serde(default)]
        pub shapes: BTreeMap<String, Vec<f64>>,
        pub drift_per_s: Option<f64>,
    }

    /// An item of `device.structure.nonlinearities`.
    pub struct NonlinearitySpec {
        pub kind: NonlinearityKind,
        pub at: String,
        pub stiffness: f64,
        pub slip_force: Option<f64>,
        pub gap: Option<f64>,
    }

    /// `[drive]`
    pub struct DriveSpec {
        pub channel: Option<usize>,
        pub full_scale_v: Option<f64>,
        pub gain_db: Option<f64>,
        pub antenna: Option<String>,
    }

    /// `[excitation]`, or one of `[[responses]]`.
    pub struct ChannelSpec {
        pub name: Option<String>,
        pub quantity: Option<Quantity>,
        #[serde(default, deserialize_with = "written::optional")]
        pub level: Option<f64>,
        pub at: Option<String>,
        pub noise_rms: Option<f64>,
        pub channel: Option<usize>,
        pub channels: Option<Vec<usize>>,
        pub full_scale: Option<f64>,
        pub full_scales: Option<Vec<f64>>,
        pub gain_db: Option<f64>,
        pub antenna: Option<String>,
        #[serde(default, deserialize_with = "written::optional")]
        pub warn_peak: Option<f64>,
        #[serde(default, deserialize_with = "written::optional")]
        pub abort_peak: Option<f64>,
        pub relative_to_base: Option<bool>,
        pub report_as: Option<Quantity>,
        pub hum_peak: Option<f64>,
        pub sensitivity: Option<String>,
        pub full_scale_v: Option<f64>,
        pub delay_s: Option<f64>,
        pub coupling_hz: Option<f64>,
        #[serde(default, deserialize_with = "written::optional")]
        pub notch_level: Option<f64>,
        pub at_drive_point: Option<bool>,
        pub weight: Option<f64>,
        /// A `notch_level` that was written as breakpoints.
        pub notch_breakpoints: Option<Vec<Breakpoint>>,
        pub node: Option<u32>,
        pub direction: Option<String>,
        pub input: Option<String>,
        pub iepe_ma: Option<f64>,
    }

    /// `[control]`
    pub struct ControlSpec {
        pub method: Option<Method>,
        pub harmonics: Option<Vec<usize>>,
        pub cutoff_rad_per_s: Option<f64>,
        pub kp: Option<f64>,
        pub ki: Option<f64>,
        pub level_ki: Option<f64>,
        pub pll_kp: Option<f64>,
        pub pll_ki: Option<f64>,
        pub compensation: Option<Compensation>,
        pub adapt_harmonics: Option<bool>,
        pub add_harmonics: Option<bool>,
        pub adapt_level: Option<bool>,
        #[serde(default)]
        pub gains: Vec<HarmonicGains>,
        #[serde(default)]
        pub targets: Vec<HarmonicTarget>,
    }

    /// An item of `control.gains`.
    pub struct HarmonicGains {
        pub harmonic: usize,
        pub kp: f64,
        pub ki: f64,
    }

    /// An item of `control.targets`.
    pub struct HarmonicTarget {
        pub harmonic: usize,
        pub ratio: f64,
        #[serde(default)]
        pub phase_deg: f64,
    }

    /// `[limits]`
    pub struct LimitsSpec {
        #[serde(deserialize_with = "written::one")]
        pub drive_v: f64,
        pub fade_s: Option<f64>,
        #[serde(default, deserialize_with = "written::optional")]
        pub displacement_m: Option<f64>,
        #[serde(default, deserialize_with = "written::optional")]
        pub velocity_m_per_s: Option<f64>,
        #[serde(default, deserialize_with = "written::optional")]
        pub acceleration_m_per_s2: Option<f64>,
        #[serde(default, deserialize_with = "written::optional")]
        pub force_n: Option<f64>,
        pub abort_db: Option<f64>,
    }

    /// `[tolerances]`
    pub struct TolerancesSpec {
        #[serde(default, deserialize_with = "share::departure")]
        pub level: Option<f64>,
        #[serde(default, deserialize_with = "share::ratio")]
        pub distortion: Option<f64>,
        #[serde(default, deserialize_with = "share::ratio")]
        pub residual: Option<f64>,
        pub noise_allowance: Option<f64>,
        pub steadiness: Option<f64>,
        pub settling: Option<f64>,
        pub phase_deg: Option<f64>,
        #[serde(default, deserialize_with = "share::departure")]
        pub notch: Option<f64>,
    }

    /// `[test]`
    pub struct TestSpec {
        pub kind: TestKind,
        pub report_harmonics: Option<usize>,
        pub ramp_periods: Option<f64>,
        pub hold_periods: Option<f64>,
        pub max_periods: Option<f64>,
        pub frequencies_hz: Option<Vec<f64>>,
        pub frequency_hz: Option<f64>,
        #[serde(default, deserialize_with = "written::list")]
        pub levels: Option<Vec<f64>>,
        pub jumps: Option<Vec<Jump>>,
        pub controlled: Option<String>,
        pub start_hz: Option<f64>,
        pub end_hz: Option<f64>,
        pub duration_s: Option<f64>,
        pub interval_s: Option<f64>,
        pub spacing: Option<Spacing>,
        pub breakpoints: Option<Vec<Breakpoint>>,
        pub response: Option<String>,
        pub lags_deg: Option<Vec<f64>>,
        pub min_hz: Option<f64>,
        pub max_hz: Option<f64>,
        pub octaves_per_minute: Option<f64>,
        pub hz_per_s: Option<f64>,
        pub sweeps: Option<usize>,
        pub cycles: Option<f64>,
        pub stop_shift: Option<f64>,
        pub control_sensors: Option<Vec<String>>,
        pub combine: Option<Combine>,
        pub harmonic: Option<usize>,
        pub stop_share: Option<f64>,
        pub hold_s: Option<f64>,
    }

    /// An item of `test.jumps`.
    pub struct Jump {
        pub to_hz: f64,
        pub drive_factor: f64,
    }

    /// An item of `test.breakpoints`.
    pub struct Breakpoint {
        /// [`Spec::parse`] works out a crossover's.
        #[serde(default)]
        pub frequency_hz: f64,
        #[serde(deserialize_with = "written::one")]
        pub level: f64,
    }
}

words! {
    /// `device.kind`
    pub enum DeviceKind { #[default] Virtual, Audio, Soapy, Daqmx }

    /// The `kind` of a nonlinearity.
    pub enum NonlinearityKind { #[default] CubicSpring, QuadraticSpring, Friction, Contact }

    /// `device.amplifier.mode`
    pub enum AmplifierMode { #[default] Voltage, Current }

    /// What a channel measures.
    pub enum Quantity { #[default] Force, Displacement, Velocity, Acceleration, Strain, Voltage }

    /// `control.method`
    pub enum Method { #[default] Feedback, Iterative }

    /// `control.compensation`
    pub enum Compensation { #[default] Measured, Latency }

    /// `test.kind`
    pub enum TestKind { #[default] SteppedSine, SweptSine, Dwell, Backbone, SteppedPhase, TrackedDwell, RingDown }
    /// `test.combine`
    pub enum Combine { #[default] Mean, Largest }

    /// `test.spacing`
    pub enum Spacing { #[default] Logarithmic, Linear }
}

impl AboutSpec {
    /// Each key that is given, with its text.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let all = [
            ("title", &self.title),
            ("specimen", &self.specimen),
            ("operator", &self.operator),
            ("notes", &self.notes),
        ];
        all.into_iter()
            .filter_map(|(key, text)| Some((key, text.as_deref()?)))
    }

    fn is_empty(&self) -> bool {
        self.entries().next().is_none()
    }
}

impl Quantity {
    /// The SI unit.
    pub fn unit(self) -> &'static str {
        match self {
            Self::Force => "N",
            Self::Displacement => "m",
            Self::Velocity => "m/s",
            Self::Acceleration => "m/s²",
            Self::Strain => "m/m",
            Self::Voltage => "V",
        }
    }

    /// How many times a displacement is differentiated to give it, if it is a motion.
    pub fn derivative(self) -> Option<i32> {
        [Self::Displacement, Self::Velocity, Self::Acceleration]
            .iter()
            .position(|&motion| motion == self)
            .map(|n| n as i32)
    }
}
