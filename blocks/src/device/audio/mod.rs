//! Sound cards, through cpal: ALSA, JACK, CoreAudio, WASAPI or ASIO.

mod callbacks;
mod naming;
mod selection;

pub use selection::list;

use super::playout::MARGIN_S;
use super::{
    Bridge, Device, DeviceInfo, DeviceReport, DriveLimits, Fault, FaultKind, Health, Port,
};
use cpal::traits::{DeviceTrait, StreamTrait};
use selection::{Direction, Endpoint};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Which card to open, and how.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct AudioConfig {
    /// Such as `alsa` or `jack`. Left out, the system's default.
    pub host: Option<String>,
    /// The output device's id, or part of its name. Left out, the host's default.
    pub output_device: Option<String>,
    /// The input device, likewise.
    pub input_device: Option<String>,
    /// Frames per second.
    pub sample_rate_hz: u32,
    /// Frames per callback. Left out, the server's, or 512 where there is a choice.
    pub buffer_frames: Option<u32>,
    /// Such as `i16` or `f32`. Left out, the finest that the device offers.
    pub sample_format: Option<String>,
    /// The output to the amplifier. All others play zeros.
    pub drive: Port,
    /// The sensors, in the order of a frame.
    pub inputs: Vec<Port>,
}

impl AudioConfig {
    /// The default devices of the default host.
    pub fn new(sample_rate_hz: u32, drive: Port, inputs: Vec<Port>) -> Self {
        Self {
            host: None,
            output_device: None,
            input_device: None,
            sample_rate_hz,
            buffer_frames: None,
            sample_format: None,
            drive,
            inputs,
        }
    }
}

/// A sound card as a [`Device`]. On JACK it connects itself to the system ports.
pub struct AudioDevice {
    config: AudioConfig,
    input: Endpoint,
    output: Endpoint,
    running: Option<Running>,
    is_priority_denied: Arc<AtomicBool>,
}

struct Running {
    bridge: Bridge,
    limits: DriveLimits,
    _streams: [cpal::Stream; 2],
}

impl AudioDevice {
    /// Finds the devices and checks that they offer what is asked. Nothing plays yet.
    pub fn open(config: AudioConfig) -> Result<Self, Fault> {
        let host = selection::host(config.host.as_deref())?;
        let input = Endpoint::choose(&host, Direction::Input, &config)?;
        let output = Endpoint::choose(&host, Direction::Output, &config)?;
        Ok(Self {
            config,
            input,
            output,
            running: None,
            is_priority_denied: Arc::default(),
        })
    }

    fn bridge(&mut self) -> Result<&mut Bridge, Fault> {
        let stopped = || Fault::new(FaultKind::DeviceLost, "the sound card is not running");
        self.running
            .as_mut()
            .map(|running| &mut running.bridge)
            .ok_or_else(stopped)
    }
}

impl Device for AudioDevice {
    fn info(&self) -> DeviceInfo {
        let full_scales = self
            .config
            .inputs
            .iter()
            .map(|port| port.full_scale)
            .collect();
        DeviceInfo::new(self.config.sample_rate_hz.into(), full_scales).in_real_time()
    }

    fn start(&mut self, limits: DriveLimits) -> Result<(), Fault> {
        let (
            Self {
                input,
                output,
                config,
                ..
            },
            info,
        ) = (&*self, self.info());
        let headroom = limits.peak_v() <= config.drive.full_scale;
        crate::dsp::internal::require(
            "peak_v",
            limits.peak_v(),
            headroom,
            "at most the output's full scale",
        )?;
        let cushion =
            input.buffer_frames + output.buffer_frames + (MARGIN_S * info.sample_rate_hz) as usize;
        let (bridge, mut capture, mut playout) = Bridge::new(&info, limits, cushion);
        let (report, is_denied) = (bridge.reporter(), self.is_priority_denied.clone());
        let on_error = move |error: cpal::Error| match error.kind() {
            cpal::ErrorKind::RealtimeDenied => is_denied.store(true, Ordering::Relaxed),
            // On WASAPI, a refusal of the priority has no kind of its own.
            _ if error
                .message()
                .is_some_and(|text| text.contains("real-time priority")) =>
            {
                is_denied.store(true, Ordering::Relaxed);
            }
            cpal::ErrorKind::Xrun => report(None),
            // A change of route counts too: the calibration no longer holds.
            _ => report(Some(Fault::new(
                FaultKind::DeviceLost,
                format!("the sound card failed: {}", clause(&error)),
            ))),
        };
        let (ports, width) = (config.inputs.clone(), input.config.channels.into());
        let on_input =
            move |data: &cpal::Data, _: &_| callbacks::capture(data, width, &ports, &mut capture);
        let (port, width) = (config.drive, output.config.channels.into());
        let on_output =
            move |data: &mut cpal::Data, _: &_| callbacks::play(data, width, port, &mut playout);
        let streams = [
            input
                .device
                .build_input_stream_raw(
                    input.config,
                    input.format,
                    on_input,
                    on_error.clone(),
                    None,
                )
                .map_err(refusal)?,
            output
                .device
                .build_output_stream_raw(output.config, output.format, on_output, on_error, None)
                .map_err(refusal)?,
        ];
        streams
            .iter()
            .try_for_each(StreamTrait::play)
            .map_err(refusal)?;
        self.running = Some(Running {
            bridge,
            limits,
            _streams: streams,
        });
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

    fn report(&self) -> DeviceReport {
        let mut report = DeviceReport::default();
        for (side, endpoint) in [("input", &self.input), ("output", &self.output)] {
            let settings = [
                ("device", endpoint.id.clone()),
                ("format", endpoint.format.to_string()),
                ("buffer_frames", endpoint.buffer_frames.to_string()),
            ];
            report
                .settings
                .extend(settings.map(|(name, value)| (format!("{side}_{name}"), value)));
            report.warnings.extend(endpoint.warnings.clone());
        }
        let priority = match self.input.gets_priority.zip(self.output.gets_priority) {
            _ if self.is_priority_denied.load(Ordering::Relaxed) => "denied",
            Some((true, true)) => "granted",
            Some(_) => "not available for this device",
            None => "not reported by this host",
        };
        report
            .settings
            .push(("real_time_priority".into(), priority.into()));
        report
    }

    fn stop(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.bridge.drain(running.limits);
        }
    }
}

fn clause(error: &cpal::Error) -> String {
    error.to_string().trim_end_matches('.').to_owned()
}

fn refusal(error: cpal::Error) -> Fault {
    Fault::new(
        FaultKind::Setup,
        format!("the sound card cannot be opened: {}", clause(&error)),
    )
}
