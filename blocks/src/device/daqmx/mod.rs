//! NI hardware, through NI-DAQmx. Its library is loaded at run time, so one program runs with or
//! without it.

mod errors;
mod inputs;
mod library;
mod output;
mod worker;

use super::running::Running;
use super::{
    Bridge, Device, DeviceInfo, DeviceReport, DriveLimits, Fault, FaultKind, Health, Listing,
};
use crate::dsp::internal::positive;
use inputs::Inputs;
use library::{Driver, Error, Task};
use output::Output;
use std::time::Duration;
use worker::Worker;

/// An IEPE sensor's bias takes this long to come up behind the input's coupling.
const IEPE_SETTLING: Duration = Duration::from_secs(2);

/// One sensor on one input.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DaqmxInput {
    /// In NI's spelling, such as `cDAQ1Mod1/ai0`.
    pub name: String,
    /// The sensor's sensitivity, per SI unit.
    pub volts_per_unit: f64,
    /// The smallest range that holds this peak is taken. Left out, the widest.
    pub range_v: Option<f64>,
    /// The sensor's supply, in amperes. With one the input is AC-coupled, and without one DC-coupled.
    pub iepe_a: Option<f64>,
}

impl DaqmxInput {
    /// On the widest range, without a supply.
    pub fn new(name: impl Into<String>, volts_per_unit: f64) -> Self {
        Self {
            name: name.into(),
            volts_per_unit,
            range_v: None,
            iepe_a: None,
        }
    }
}

/// Which channels to open, and how.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DaqmxConfig {
    /// The converters' rate.
    pub sample_rate_hz: f64,
    /// The converters' samples in one frame of the loop. The filters between the two are flat
    /// to a fifth of the loop's rate.
    pub decimation: usize,
    /// How far the output is fed ahead of the inputs.
    pub lead_s: f64,
    /// In NI's spelling, such as `cDAQ1Mod2/ao0`.
    pub output: String,
    /// The sensors, in the order of a frame.
    pub inputs: Vec<DaqmxInput>,
}

impl DaqmxConfig {
    /// The lead that [`new`](Self::new) takes. An underflow ends a test, so it is generous.
    pub const LEAD_S: f64 = 0.05;

    /// With the default lead.
    pub fn new(
        sample_rate_hz: f64,
        decimation: usize,
        output: impl Into<String>,
        inputs: Vec<DaqmxInput>,
    ) -> Self {
        Self {
            sample_rate_hz,
            decimation,
            lead_s: Self::LEAD_S,
            output: output.into(),
            inputs,
        }
    }

    fn check(&self) -> Result<(), Fault> {
        positive("sample_rate_hz", self.sample_rate_hz)?;
        positive("decimation", self.decimation as f64)?;
        positive("lead_s", self.lead_s)?;
        positive("the number of inputs", self.inputs.len() as f64)?;
        for input in &self.inputs {
            positive("volts_per_unit", input.volts_per_unit)?;
        }
        // NI would take a list or a range for several channels.
        let is_one = |name: &&String| name.contains('/') && !name.contains([':', ',', '\0']);
        match self.names().find(|name| !is_one(name)) {
            Some(name) => Err(refusal(format!(
                "`{name}` must be one channel, such as Dev1/ai0"
            ))),
            None => Ok(()),
        }
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.inputs
            .iter()
            .map(|input| &input.name)
            .chain([&self.output])
    }
}

fn refusal(cause: impl Into<String>) -> Fault {
    Fault::new(FaultKind::Setup, cause.into())
}

fn device_of(channel: &str) -> &str {
    channel
        .trim_start_matches('/')
        .split('/')
        .next()
        .unwrap_or_default()
}

/// The smallest of the rising `offered` peaks that holds `wanted_v`, or else the widest.
fn range_for(channel: &str, offered: &[f64], wanted_v: Option<f64>) -> Result<f64, Fault> {
    let found = match wanted_v {
        Some(wanted_v) => offered.iter().find(|&&peak_v| peak_v >= wanted_v),
        None => offered.last(),
    };
    found.copied().ok_or_else(|| {
        refusal(format!(
            "`{channel}` has no such range; it offers peaks of {offered:?} V"
        ))
    })
}

/// NI takes the nearest rate that it has, without a word.
fn check_rate(task: &Task, side: &str, wanted_hz: f64) -> Result<(), Fault> {
    let hz = task.rate_hz().map_err(Error::refusal)?;
    match (hz / wanted_hz - 1.0).abs() < 1e-9 {
        true => Ok(()),
        false => Err(refusal(format!(
            "the {side} would run at {hz} Hz and not at {wanted_hz} Hz; give a sample_rate_hz that the device has"
        ))),
    }
}

/// An NI card or chassis as a [`Device`].
pub struct DaqmxDevice {
    config: DaqmxConfig,
    info: DeviceInfo,
    shares_clock: bool,
    tasks: Option<(Inputs, Output)>,
    running: Option<Running>,
}

impl DaqmxDevice {
    /// Takes the channels, and checks that they offer what is asked. Nothing plays yet.
    pub fn open(config: DaqmxConfig) -> Result<Self, Fault> {
        config.check()?;
        let driver = Driver::get().ok_or_else(|| {
            refusal(
                "NI's library was not found; install the NI-DAQmx driver or its runtime, from NI",
            )
        })?;
        for name in config.names() {
            let product = driver.product(device_of(name)).map_err(Error::refusal)?;
            if product.starts_with("USB-600") {
                return Err(refusal(format!(
                    "the {product} shares no clock between its inputs and its output"
                )));
            }
        }
        let (inputs, output) = (
            Inputs::open(driver, &config)?,
            Output::open(driver, &config)?,
        );
        let frame_rate_hz = config.sample_rate_hz / config.decimation as f64;
        Ok(Self {
            config,
            info: DeviceInfo::new(frame_rate_hz, inputs.full_scales()).in_real_time(),
            shares_clock: output.shares_clock,
            tasks: Some((inputs, output)),
            running: None,
        })
    }

    fn bridge(&mut self) -> Result<&mut Bridge, Fault> {
        let stopped = || Fault::new(FaultKind::DeviceLost, "the NI device is not running");
        self.running
            .as_mut()
            .map(|running| &mut running.bridge)
            .ok_or_else(stopped)
    }
}

impl Device for DaqmxDevice {
    fn info(&self) -> DeviceInfo {
        self.info.clone()
    }

    fn start(&mut self, limits: DriveLimits) -> Result<(), Fault> {
        let tasks = self
            .tasks
            .take()
            .ok_or_else(|| refusal("an NI device can be started only once"))?;
        let (peak_v, range_v) = (limits.peak_v(), tasks.1.range_v);
        if peak_v > range_v {
            return Err(refusal(format!(
                "a drive of {peak_v} V is beyond the output's range of {range_v} V"
            )));
        }
        if self
            .config
            .inputs
            .iter()
            .any(|input| input.iepe_a.is_some())
        {
            std::thread::sleep(IEPE_SETTLING);
        }
        let (bridge, worker) =
            Worker::start(tasks, &self.config, &self.info, limits).map_err(Error::refusal)?;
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

    fn report(&self) -> DeviceReport {
        let clock = if self.shares_clock {
            "the inputs'"
        } else {
            "its own"
        };
        DeviceReport {
            settings: vec![("output_clock".into(), clock.into())],
            warnings: Vec::new(),
        }
    }

    fn stop(&mut self) {
        if let Some(running) = self.running.take() {
            running.stop();
        }
    }
}

impl Drop for DaqmxDevice {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The inputs and outputs of every NI device. Without NI's library there are none.
pub fn list() -> Vec<Listing> {
    let Some(driver) = Driver::get() else {
        return Vec::new();
    };
    let mut listings = Vec::new();
    for device in driver
        .devices()
        .unwrap_or_default()
        .split(',')
        .map(str::trim)
    {
        let product = driver.product(device).unwrap_or_default();
        for (key, channels, ranges) in [
            (
                "input",
                driver.inputs(device),
                driver.input_ranges_v(device),
            ),
            (
                "output",
                driver.outputs(device),
                driver.output_ranges_v(device),
            ),
        ] {
            let (channels, ranges) = (channels.unwrap_or_default(), ranges.unwrap_or_default());
            if let Some(first) = channels.split(',').next().filter(|first| !first.is_empty()) {
                listings.push(Listing {
                    keys: format!("kind = \"daqmx\", {key} = {first:?}"),
                    offers: format!("{product}: {channels}; peaks of {ranges:?} V"),
                });
            }
        }
    }
    listings
}
