//! The task that plays the drive, and what puts the output to zero once that task has died.

use super::library::{Driver, Error, Result, Task};
use super::{DaqmxConfig, check_rate, device_of, range_for};
use crate::device::Fault;
use crate::device::resample::Interpolator;
use std::f64::consts::PI;
use std::time::Duration;

/// Room beyond the lead. It is never filled, since all that is written ahead is latency.
const SPARE_BUFFER_S: f64 = 1.0;
const TIMEOUT_S: f64 = 1.0;
/// Long enough for a new task to start and for its zeros to pass the converter's filter.
const ZEROS_S: f64 = 0.2;

pub(super) struct Output {
    driver: &'static Driver,
    name: String,
    rate_hz: f64,
    pub task: Task,
    pub range_v: f64,
    /// Whether it runs on the inputs' sample clock, and not only starts with it.
    pub shares_clock: bool,
    idles_at_zero: bool,
    interpolator: Interpolator,
    volts: Vec<f64>,
    last_v: f64,
}

impl Output {
    pub fn open(driver: &'static Driver, config: &DaqmxConfig) -> Result<Self, Fault> {
        let (name, rate_hz) = (&config.output, config.sample_rate_hz);
        let offered = driver
            .output_ranges_v(device_of(name))
            .map_err(Error::refusal)?;
        let range_v = range_for(name, &offered, None)?;
        // A module's terminals are those of its chassis.
        let first = device_of(&config.inputs[0].name);
        let timer = driver.chassis(first).unwrap_or(first.into());
        let buffer = ((config.lead_s + SPARE_BUFFER_S) * rate_hz) as usize;
        let on_clock = |source: &str| -> Result<(Task, bool)> {
            let mut task = driver.task()?;
            task.add_output(name, range_v)?;
            let idles_at_zero = task.idle_at_zero(name).is_ok();
            task.set_clock(source, rate_hz, buffer)?;
            task.stream(buffer)?;
            task.start_on(&format!("/{timer}/ai/StartTrigger"))?;
            task.commit().map(|()| (task, idles_at_zero))
        };
        // A delta-sigma converter takes no other clock. The loop check then looks for a drift.
        let shared = on_clock(&format!("/{timer}/ai/SampleClock"));
        let shares_clock = shared.is_ok();
        let (task, idles_at_zero) = shared.or_else(|_| on_clock("")).map_err(Error::refusal)?;
        check_rate(&task, "output", rate_hz)?;
        Ok(Self {
            driver,
            name: name.clone(),
            rate_hz,
            task,
            range_v,
            shares_clock,
            idles_at_zero,
            interpolator: Interpolator::new(config.decimation),
            volts: Vec::new(),
            last_v: 0.0,
        })
    }

    /// Writes frames of the loop. The filter can overshoot between two of them, hence `limit_v`.
    pub fn send(&mut self, frames: impl Iterator<Item = f32>, limit_v: f64) -> Result<()> {
        self.volts.clear();
        for frame in frames {
            let samples = self.interpolator.push(frame);
            self.volts
                .extend(samples.map(|volts| f64::from(volts).clamp(-limit_v, limit_v)));
        }
        self.task.write(&self.volts, TIMEOUT_S)?;
        self.last_v = self.volts.last().copied().unwrap_or(self.last_v);
        Ok(())
    }

    /// Replaces the task by one that plays zeros. A voltage that is known to be held is ramped down first.
    pub fn zero(self, after: &Error, fade_s: f64) -> Result<()> {
        drop(self.task);
        let is_held = after.is_underflow() && !self.idles_at_zero;
        let ramp = if is_held {
            (fade_s * self.rate_hz) as usize
        } else {
            0
        };
        let falling = |i: usize| self.last_v * (1.0 + (PI * i as f64 / ramp as f64).cos()) / 2.0;
        let zeros = std::iter::repeat_n(0.0, (2.0 * ZEROS_S * self.rate_hz) as usize);
        let volts = Vec::from_iter((0..ramp).map(falling).chain(zeros));
        let mut task = self.driver.task()?;
        task.add_output(&self.name, self.range_v)?;
        task.set_clock("", self.rate_hz, volts.len())?;
        task.stream(volts.len())?;
        task.write(&volts, TIMEOUT_S)?;
        task.start()?;
        std::thread::sleep(Duration::from_secs_f64(
            ramp as f64 / self.rate_hz + ZEROS_S,
        ));
        Ok(())
    }
}
