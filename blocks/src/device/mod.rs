//! What closes the loop: a virtual rig, a sound card, an SDR, NI hardware, or a [`Device`] of your own.
//!
//! A [`Link`] opens any of them as a source and a sink block, and answers for the drive's safety.

#[cfg(feature = "audio")]
pub mod audio;
mod bridge;
mod channel;
pub mod daqmx;
mod fault;
mod flywheel;
mod link;
mod motion_limit;
mod outlet;
mod playout;
mod resample;
pub mod rig;
mod ring;
mod running;
#[cfg(feature = "soapy")]
pub mod soapy;

pub use bridge::{Bridge, Capture};
pub use channel::Channel;
pub use fault::{Fault, FaultKind};
pub use link::{Link, Tap};
pub use motion_limit::MotionLimit;
pub use playout::Playout;

use crate::dsp::internal::{Checked, positive, require};

/// One output that drives the shaker, and any number of inputs, on one sample clock.
///
/// Each frame read is answered by one drive sample written, and the effect of drive sample n
/// shows in frame n + L, for a constant L of at least one. Where that breaks, count an xrun in
/// [`health`](Self::health). The final fade is written without waiting for frames.
///
/// A device with a clock of its own should be built on a [`Bridge`].
pub trait Device: Send {
    /// The device's rate and inputs.
    fn info(&self) -> DeviceInfo;

    /// Starts the streams, playing zeros.
    fn start(&mut self, _limits: DriveLimits) -> Result<(), Fault> {
        Ok(())
    }

    /// Copies frames that have arrived, interleaved and in SI units, and returns their number.
    /// It does not wait for more.
    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault>;

    /// Queues drive samples, in volts. `frequency_hz` is their fundamental, or zero.
    fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault>;

    /// What has gone wrong so far, short of a fault.
    fn health(&self) -> Health {
        Health::default()
    }

    /// How it has been set up, once it runs.
    fn report(&self) -> DeviceReport {
        DeviceReport::default()
    }

    /// Plays what is queued, which ends on zeros, and stops the streams.
    fn stop(&mut self) {}
}

/// A device's rate and inputs.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// Frames per second.
    pub sample_rate_hz: f64,
    /// For each input, the magnitude at which it clips; infinite if it does not.
    pub full_scales: Vec<f64>,
    /// Whether frames arrive by a clock, and not as fast as they are answered.
    pub real_time: bool,
}

impl DeviceInfo {
    /// A device that is not real-time.
    pub fn new(sample_rate_hz: f64, full_scales: Vec<f64>) -> Self {
        Self {
            sample_rate_hz,
            full_scales,
            real_time: false,
        }
    }

    /// The same device, with a clock of its own.
    pub fn in_real_time(self) -> Self {
        Self {
            real_time: true,
            ..self
        }
    }
}

/// How a device has been set up.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceReport {
    /// Names and values, such as the sample format, for `run.json`.
    pub settings: Vec<(String, String)>,
    /// What the user should know, in sentences.
    pub warnings: Vec<String>,
}

/// Counts of disturbances since a device started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Times that samples may have been lost, which shifts input against output.
    pub xruns: u64,
    /// Times that the drive came too late and its last period was repeated. Alignment holds.
    pub late: u64,
}

/// What the drive must keep to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DriveLimits {
    peak_v: f64,
    fade_s: f64,
}

impl DriveLimits {
    /// A peak, in volts, and the length of the final fade, at most a minute.
    pub fn new(peak_v: f64, fade_s: f64) -> Checked<Self> {
        require(
            "fade_s",
            fade_s,
            fade_s > 0.0 && fade_s <= 60.0,
            "positive and at most 60",
        )?;
        Ok(Self {
            peak_v: positive("peak_v", peak_v)?,
            fade_s,
        })
    }

    /// The largest magnitude of any drive sample, in volts.
    pub fn peak_v(&self) -> f64 {
        self.peak_v
    }

    /// How long the drive takes to fade to zero.
    pub fn fade_s(&self) -> f64 {
        self.fade_s
    }
}

/// One converter channel and its calibration.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Port {
    /// Counted from 1.
    pub channel: usize,
    /// What a sample of 1.0 stands for: volts at the output, SI units at an input.
    pub full_scale: f64,
}

impl Port {
    /// A channel, counted from 1, on which a sample of 1.0 stands for `full_scale`.
    pub fn new(channel: usize, full_scale: f64) -> Checked<Self> {
        require("channel", channel as f64, channel >= 1, "counted from 1")?;
        Ok(Self {
            channel,
            full_scale: positive("full_scale", full_scale)?,
        })
    }
}

/// A device as `puresine devices` lists it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The spec keys that choose it.
    pub keys: String,
    /// Its name, channels and rates.
    pub offers: String,
}
