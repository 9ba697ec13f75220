//! What `run.json` keeps of the loop check.

use serde::{Deserialize, Serialize};

/// The figures of a [`LoopCheck`](crate::LoopCheck).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LoopSummary {
    /// The loop's frames per second.
    pub sample_rate_hz: f64,
    /// From a drive sample to its effect.
    pub latency_s: f64,
    /// The same, in frames.
    pub latency_frames: usize,
    /// 1, or −1 where the loop inverts.
    pub polarity: i8,
    /// The median excitation per volt of drive, from the lowest fundamental to the highest harmonic.
    pub gain: f64,
    /// The excitation's RMS about its mean with the drive at zero.
    pub noise_rms: f64,
    /// The same for each response.
    pub response_noise_rms: Vec<f64>,
    /// The peak drive of the check.
    pub probe_v: f64,
    /// The excitation per volt over the band, thinned out.
    pub response: Vec<ResponseLine>,
    /// The modes near the test's frequencies, as [`for_test`](crate::LoopCheck::for_test) finds them.
    #[serde(default)]
    pub modes: Vec<ModeSummary>,
    /// The hum in each channel that has some, likewise.
    #[serde(default)]
    pub hum: Vec<HumSummary>,
    /// With a sensor at the drive point or with weights, every mode that the responses show, likewise.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shapes: Vec<ShapeSummary>,
}

/// One mode of the structure at a low level.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShapeSummary {
    /// The natural frequency.
    pub frequency_hz: f64,
    /// The damping ratio.
    pub damping_ratio: f64,
    /// The mass-normalised shape at each response, in 1/√kg. Under base excitation, the modal constants.
    pub shape: Vec<f64>,
    /// Three standard deviations of the modal mass, as a share of it. It is 1 where the drive point
    /// hardly moves, so that the shape's size is unknown.
    pub doubt: f64,
}

/// The excitation per volt of drive at one frequency.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ResponseLine {
    /// The frequency.
    pub frequency_hz: f64,
    /// The magnitude.
    pub gain: f64,
    /// The angle, with the latency taken out.
    pub phase_deg: f64,
}

/// What is known of one mode and the exciter on it. Near the mode, with the load F, the
/// displacement X and the drive U, X = A·F/(ω²·(1 + 2jD) − Ω²) and F = G·U − Z·X.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModeSummary {
    /// The response that X is taken from. `drive` for a mode that no sensor shows, whose A is then one.
    pub response: String,
    /// The |X| that the figures hold for, in metres or the response's unit. Zero in a loop check.
    pub amplitude: f64,
    /// The natural frequency, without the exciter.
    pub frequency_hz: f64,
    /// D.
    pub damping_ratio: f64,
    /// A: in 1/kg for a force, and a pure number for a base's acceleration.
    pub modal_constant: f64,
    /// |G|, the load per volt while the mode is at rest.
    pub exciter_gain: f64,
    /// The angle of G.
    pub exciter_gain_deg: f64,
    /// |Z|, the load that a unit of X takes from the exciter.
    pub exciter_impedance: f64,
    /// The angle of Z.
    pub exciter_impedance_deg: f64,
}

/// The hum in one channel.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HumSummary {
    /// The channel's name.
    pub channel: String,
    /// The mains' frequency.
    pub mains_hz: f64,
    /// The harmonics of the mains that stand out of the noise.
    pub harmonics: Vec<u32>,
    /// Their peak amplitudes, in the channel's unit.
    pub amplitudes: Vec<f64>,
}
