//! The task that reads the sensors, and their way down to the loop's rate.

use super::library::{Driver, Error, Result, Task};
use super::{DaqmxConfig, check_rate, device_of, range_for};
use crate::device::resample::Decimator;
use crate::device::{Capture, Fault};

/// How far the reading may fall behind before the driver loses samples.
const BUFFER_S: f64 = 4.0;
/// A USB chassis may hold samples back for a tenth of this.
const TIMEOUT_S: f64 = 1.0;
/// A sample beyond this share of the range has clipped.
const CLIPPED: f64 = 0.999;

struct Input {
    decimator: Decimator,
    range_v: f64,
    volts_per_unit: f64,
    has_clipped: bool,
}

pub(super) struct Inputs {
    pub task: Task,
    inputs: Vec<Input>,
    volts: Vec<f64>,
    frames: Vec<f32>,
}

impl Inputs {
    pub fn open(driver: &'static Driver, config: &DaqmxConfig) -> Result<Self, Fault> {
        let (mut task, rate_hz) = (
            driver.task().map_err(Error::refusal)?,
            config.sample_rate_hz,
        );
        let mut ranges_v = Vec::new();
        for input in &config.inputs {
            let offered = driver
                .input_ranges_v(device_of(&input.name))
                .map_err(Error::refusal)?;
            let range_v = range_for(&input.name, &offered, input.range_v)?;
            task.add_input(&input.name, range_v)
                .map_err(Error::refusal)?;
            match input.iepe_a {
                Some(amperes) => task
                    .supply_iepe(&input.name, amperes)
                    .map_err(Error::refusal)?,
                // An input that refuses has no choice of coupling.
                None => drop(task.couple_dc(&input.name)),
            }
            ranges_v.push(range_v);
        }
        task.set_clock("", rate_hz, (BUFFER_S * rate_hz) as usize)
            .and_then(|()| task.commit())
            .map_err(Error::refusal)?;
        check_rate(&task, "inputs", rate_hz)?;

        let mut inputs = Vec::new();
        for (index, (input, range_v)) in config.inputs.iter().zip(ranges_v).enumerate() {
            let delay_s = Self::wait_s(driver, &task, config, index).map_err(Error::refusal)?;
            inputs.push(Input {
                decimator: Decimator::new(config.decimation, delay_s * rate_hz),
                range_v,
                volts_per_unit: input.volts_per_unit,
                has_clipped: false,
            });
        }
        Ok(Self {
            task,
            inputs,
            volts: Vec::new(),
            frames: Vec::new(),
        })
    }

    /// How long after the clock's edge an input is read. A multiplexer takes them in the task's order.
    fn wait_s(driver: &Driver, task: &Task, config: &DaqmxConfig, index: usize) -> Result<f64> {
        let device = device_of(&config.inputs[index].name);
        let earlier = config.inputs[..index]
            .iter()
            .filter(|input| device_of(&input.name).eq_ignore_ascii_case(device))
            .count();
        match earlier > 0 && driver.is_multiplexed(device)? {
            true => Ok(earlier as f64 / task.conversion_rate_hz()?),
            false => Ok(0.0),
        }
    }

    /// In SI units.
    pub fn full_scales(&self) -> Vec<f64> {
        Vec::from_iter(
            self.inputs
                .iter()
                .map(|input| input.range_v / input.volts_per_unit),
        )
    }

    /// Waits for `least` samples, takes in all that have come, and returns their number.
    pub fn receive(&mut self, least: usize) -> Result<usize> {
        let (count, width) = (self.task.available()?.max(least), self.inputs.len());
        self.volts.resize(count * width, 0.0);
        self.task.read(&mut self.volts, TIMEOUT_S)?;
        for scan in self.volts.chunks(width) {
            let pairs = self.inputs.iter_mut().zip(scan);
            self.frames
                .extend(pairs.filter_map(|(input, &volts)| input.push(volts)));
        }
        Ok(count)
    }

    /// Gives the flowgraph the frames that have been received.
    pub fn pass_on(&mut self, capture: &mut Capture) {
        let count = self.frames.len() / self.inputs.len();
        capture.push(count, self.frames.drain(..));
    }
}

impl Input {
    fn push(&mut self, volts: f64) -> Option<f32> {
        self.has_clipped |= volts.abs() >= CLIPPED * self.range_v;
        let mut volts = f64::from(self.decimator.push(volts as f32)?);
        // The filter would hide a converter that clips.
        if std::mem::take(&mut self.has_clipped) {
            volts = volts.signum() * self.range_v;
        }
        Some((volts / self.volts_per_unit) as f32)
    }
}
