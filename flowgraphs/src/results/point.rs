use super::{DampingMethod, ModalDoubt};
use num_complex::Complex64;

/// One measured point: a row of `points.csv`. All of it comes from the window's raw samples.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Point {
    /// The fundamental.
    pub frequency_hz: f64,
    /// Whether it met the tolerances.
    pub status: Status,
    /// The window's start, on the recording's time axis.
    pub start_s: f64,
    /// The window's end.
    pub end_s: f64,
    /// All periods spent on the point, its ramp included.
    pub periods: f64,
    /// The largest controlled harmonic's error over the fundamental, in the excitation. With no
    /// harmonic controlled, the largest of those reported.
    pub distortion: f64,
    /// The RMS of all in the excitation but its target waveform and DC, over the fundamental's.
    pub residual: f64,
    /// The level that was asked for.
    pub target_level: f64,
    /// Whether the structure changed branch on the way here, or was thrown to make it.
    pub jump: bool,
    /// The harmonics that were controlled, rising.
    pub harmonics: Vec<usize>,
    /// On a backbone or in a tracked dwell, the natural frequency at this amplitude.
    pub natural_frequency_hz: Option<f64>,
    /// Likewise the damping ratio.
    pub damping_ratio: Option<f64>,
    /// The sweep that it belongs to, counted from 1. In any other test it is 1.
    pub sweep: usize,
    /// The response whose notch the level has given way to.
    pub limited_by: Option<String>,
    /// In a dwell, the cycles at the level so far.
    pub cycles: Option<f64>,
    /// The norm of the mass-normalised modal displacements, in m·√kg, where the sensors allow it.
    pub modal_amplitude: Option<f64>,
    /// The share of the vibration's energy outside this mode's first harmonic, likewise.
    pub other_modes_share: Option<f64>,
    /// How the damping ratio was found, where the spec describes its sensors for that.
    pub damping_method: Option<DampingMethod>,
    /// Why the figures of one mode are doubtful here.
    pub modal_doubt: Option<ModalDoubt>,
    /// Under phase or response control, whether the point would stay under a constant excitation.
    pub stable: Option<bool>,
    /// The drive, the excitation, then the responses.
    pub signals: Vec<Signal>,
    /// The names and values of the columns that [`Session::column`](crate::Session::column) has added.
    pub columns: Vec<(String, f64)>,
}

impl Point {
    /// The fundamental of the response called `name` over the excitation's: its frequency response
    /// function, or on a base its transmissibility.
    pub fn frf(&self, name: &str) -> Option<Complex64> {
        Some(
            self.coefficient(name, 1)?.complex()
                / self.signals.get(1)?.harmonics.first()?.amplitude,
        )
    }

    /// Harmonic `harmonic`, counted from 1, of the drive or the channel called `name`.
    pub fn coefficient(&self, name: &str, harmonic: usize) -> Option<Coefficient> {
        self.signals
            .iter()
            .find(|signal| signal.name == name)?
            .harmonics
            .get(harmonic.checked_sub(1)?)
            .copied()
    }
}

/// The drive or one channel at one point.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Signal {
    /// `drive`, or the channel's name.
    pub name: String,
    /// From harmonic 1.
    pub harmonics: Vec<Coefficient>,
}

/// Harmonic h of a signal: `amplitude·cos(h·θ + phase)`, with the excitation's fundamental at `cos θ`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Coefficient {
    /// The peak value.
    pub amplitude: f64,
    /// From −180 to 180.
    pub phase_deg: f64,
    /// The amplitude's standard uncertainty from noise, or in an unsteady window from scatter, without the calibration's.
    pub uncertainty: f64,
}

impl Coefficient {
    /// Amplitude and phase as one number.
    pub fn complex(&self) -> Complex64 {
        Complex64::from_polar(self.amplitude, self.phase_deg.to_radians())
    }
}

/// `ok`, or what is wrong with a point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// Within every tolerance.
    Ok,
    /// A channel shows nothing above its noise.
    NoSignal,
    /// The motion does not repeat with the drive's period.
    NonPeriodic,
    /// A transient had not died down.
    Unsettled,
    /// The level missed its tolerance.
    OffLevel,
    /// The lag missed its tolerance.
    OffPhase,
    /// The distortion missed its tolerance.
    Distorted,
    /// The residual missed its tolerance.
    Impure,
    /// Hum lies so near a harmonic that the two cannot be told apart within the tolerance.
    Hum,
}

impl Status {
    /// Whether the point met every tolerance.
    pub fn is_ok(self) -> bool {
        self == Self::Ok
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase())
    }
}
