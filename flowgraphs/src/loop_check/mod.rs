//! The low-level measurement that comes before each test.

mod modes;
mod probe;
mod response;
mod run;

pub(crate) use probe::Probe;
pub use response::FrequencyResponse;

use crate::rig_model::{Hum, HumSummary, Mode, ModeSummary, NoiseColour};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What a test will ask of the loop, and so what the check covers.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Band {
    /// The lowest fundamental.
    pub low_hz: f64,
    /// The highest fundamental.
    pub high_hz: f64,
    /// The highest harmonic.
    pub order: usize,
    /// The lowest level, as the sensor measures it. The check aims at a peak of a tenth of it.
    pub level: f64,
    /// The link's channel that the level refers to.
    pub channel: usize,
    pub(crate) phase_locked: bool,
    /// The highest frequency of a harmonic that may be taken up during the test.
    pub(crate) reach_hz: f64,
    /// Where a mode is expected, so that the probe is to be strong there.
    pub(crate) focus_hz: Option<(f64, f64)>,
}

impl Band {
    /// A band whose level is that of the excitation, the link's first channel.
    pub fn new(low_hz: f64, high_hz: f64, order: usize, level: f64) -> Self {
        Self { low_hz, high_hz, order, level, channel: 0, phase_locked: false, reach_hz: 0.0, focus_hz: None }
    }
}

/// The loop's latency, polarity, gain and noise, measured with a weak periodic multisine.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LoopCheck {
    /// The figures that go into `run.json`.
    pub summary: LoopSummary,
    /// Each channel's reading a volt of drive, with the latency taken out.
    pub responses: Vec<FrequencyResponse>,
    pub(crate) band: Band,
    pub(crate) probe: Arc<Probe>,
    pub(crate) modes: Vec<Mode>,
    pub(crate) hum: Hum,
    /// Each channel's noise, without the hum.
    noises: Vec<f64>,
    pub(crate) colours: Vec<NoiseColour>,
    /// The device's count of xruns when the latency was measured.
    pub(crate) xruns: u64,
}

/// The figures of a [`LoopCheck`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LoopSummary {
    /// The loop's frames a second.
    pub sample_rate_hz: f64,
    /// From a drive sample to its effect.
    pub latency_s: f64,
    /// The same, in frames.
    pub latency_frames: usize,
    /// 1, or −1 where the loop inverts.
    pub polarity: i8,
    /// The median excitation a volt of drive, from the lowest fundamental to the highest harmonic.
    pub gain: f64,
    /// The excitation's RMS about its mean with the drive at zero.
    pub noise_rms: f64,
    /// The same for each response.
    pub response_noise_rms: Vec<f64>,
    /// The peak drive of the check.
    pub probe_v: f64,
    /// The excitation a volt over the band, thinned out.
    pub response: Vec<ResponseLine>,
    /// The modes near the test's frequencies, as [`LoopCheck::for_test`] finds them.
    #[serde(default)]
    pub modes: Vec<ModeSummary>,
    /// The hum in each channel that has some, likewise.
    #[serde(default)]
    pub hum: Vec<HumSummary>,
}

/// The excitation a volt of drive at one frequency.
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

impl LoopCheck {
    pub(crate) fn noise_rms(&self, channel: usize) -> f64 {
        self.noises[channel]
    }
}
