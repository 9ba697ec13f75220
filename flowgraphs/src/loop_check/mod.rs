//! The low-level measurement that comes before each test.

mod band;
mod followed;
mod inputs;
mod modes;
mod probe;
mod repeats;
mod response;
mod run;
mod shapes;
mod sweep;

pub use band::Band;
pub(crate) use probe::Probe;
pub use response::FrequencyResponse;
pub use sweep::DriveModel;

use crate::results::LoopSummary;
use crate::rig_model::{Hum, Mode, NoiseColour};
use puresine_blocks::dsp::RigModel;
use std::sync::Arc;

/// The loop's latency, polarity, gain and noise, measured with a weak periodic multisine.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LoopCheck {
    /// The figures that go into `run.json`.
    pub summary: LoopSummary,
    /// Each channel's reading per volt of drive, with the latency taken out.
    pub responses: Vec<FrequencyResponse>,
    /// What the check covers.
    pub band: Band,
    pub(crate) probe: Arc<Probe>,
    /// The model of the whole rig, as [`for_test`](Self::for_test) fits it.
    pub model: Option<Arc<RigModel>>,
    /// Those of its modes near the frequencies of the test that a response shows.
    pub modes: Vec<Mode>,
    /// For a swept sine, the drive that its level takes.
    pub drive_model: Option<DriveModel>,
    /// The excitation per volt of drive, with the resonances between the lines filled in by the model.
    pub(crate) path: FrequencyResponse,
    /// What the model leaves unexplained of any channel, in variances of its noise.
    misfit: f64,
    pub(crate) hum: Hum,
    /// Each channel's noise, without the hum.
    noises: Vec<f64>,
    pub(crate) colours: Vec<NoiseColour>,
    /// The device's count of xruns when the latency was measured.
    pub(crate) xruns: u64,
}

impl LoopCheck {
    /// The most that a channel's hum adds to a coefficient at `hz` that is fitted over `seconds`,
    /// while the mains' phase is in `doubt` by so many radians.
    pub fn hum_leak(&self, channel: usize, doubt: f64, hz: f64, seconds: f64) -> f64 {
        self.hum.leak(channel, doubt, hz, seconds)
    }

    /// A channel's noise, without its hum.
    pub fn noise_rms(&self, channel: usize) -> f64 {
        self.noises[channel]
    }
}
