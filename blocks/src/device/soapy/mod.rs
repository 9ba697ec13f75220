//! DC-coupled SDR converters, through SoapySDR. The signal is the real part of each sample.

mod selection;
mod worker;

pub use selection::list;

use super::running::Running;
use super::{Bridge, Device, DeviceInfo, DriveLimits, Fault, FaultKind, Health, Port};
use worker::Worker;

/// One channel of a converter.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SoapyPort {
    /// The channel and its calibration.
    pub port: Port,
    /// The overall gain. Left out, the device's default.
    pub gain_db: Option<f64>,
    /// The antenna's name. Left out, the device's default.
    pub antenna: Option<String>,
}

impl From<Port> for SoapyPort {
    fn from(port: Port) -> Self {
        Self {
            port,
            gain_db: None,
            antenna: None,
        }
    }
}

/// Which converter to open, and how.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SoapyConfig {
    /// SoapySDR's device arguments, such as `driver=uhd`.
    pub args: String,
    /// The converters' rate.
    pub sample_rate_hz: f64,
    /// The converters' samples in one frame of the loop. The filters between the two are flat
    /// to a fifth of the loop's rate, and delay a round trip by 12 frames.
    pub decimation: usize,
    /// How far the transmitter is fed ahead of the receiver.
    pub lead_s: f64,
    /// Whether to use timestamps where the device has them.
    pub timestamps: bool,
    /// The transmit channel.
    pub drive: SoapyPort,
    /// The receive channels, in the order of a frame.
    pub inputs: Vec<SoapyPort>,
}

impl SoapyConfig {
    /// A lead of 20 ms, with timestamps.
    pub fn new(
        args: impl Into<String>,
        sample_rate_hz: f64,
        decimation: usize,
        drive: SoapyPort,
        inputs: Vec<SoapyPort>,
    ) -> Self {
        Self {
            args: args.into(),
            sample_rate_hz,
            decimation,
            lead_s: 0.02,
            timestamps: true,
            drive,
            inputs,
        }
    }
}

/// A full-duplex SoapySDR device as a [`Device`].
pub struct SoapyDevice {
    config: SoapyConfig,
    device: soapysdr::Device,
    running: Option<Running>,
}

impl SoapyDevice {
    /// Opens and tunes the device, and checks that it offers what is asked. Nothing plays yet.
    pub fn open(config: SoapyConfig) -> Result<Self, Fault> {
        Ok(Self {
            device: selection::configure(&config)?,
            config,
            running: None,
        })
    }

    fn bridge(&mut self) -> Result<&mut Bridge, Fault> {
        let stopped = || Fault::new(FaultKind::DeviceLost, "the converter is not running");
        self.running
            .as_mut()
            .map(|running| &mut running.bridge)
            .ok_or_else(stopped)
    }
}

impl Device for SoapyDevice {
    fn info(&self) -> DeviceInfo {
        let full_scales = self
            .config
            .inputs
            .iter()
            .map(|input| input.port.full_scale)
            .collect();
        DeviceInfo::new(
            self.config.sample_rate_hz / self.config.decimation as f64,
            full_scales,
        )
        .in_real_time()
    }

    fn start(&mut self, limits: DriveLimits) -> Result<(), Fault> {
        let headroom = limits.peak_v() <= self.config.drive.port.full_scale;
        crate::dsp::internal::require(
            "peak_v",
            limits.peak_v(),
            headroom,
            "at most the output's full scale",
        )?;
        let (bridge, worker) = Worker::new(&self.device, &self.config, &self.info(), limits)
            .map_err(selection::refusal)?;
        self.running = Some(Running::start(bridge, limits, |stop, report| {
            worker.run(stop, report)
        }));
        Ok(())
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        self.bridge()?.read(frames)
    }

    fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault> {
        self.bridge()?.write(drive, frequency_hz)
    }

    fn health(&self) -> Health {
        self.running
            .as_ref()
            .map(|running| running.bridge.health())
            .unwrap_or_default()
    }

    fn stop(&mut self) {
        if let Some(running) = self.running.take() {
            running.stop();
        }
    }
}

impl Drop for SoapyDevice {
    fn drop(&mut self) {
        self.stop();
    }
}
