//! The thread that reads the inputs and keeps the output one lead ahead of them.

use super::DaqmxConfig;
use super::inputs::Inputs;
use super::library::{Error, Result};
use super::output::Output;
use crate::device::{Bridge, Capture, DeviceInfo, DriveLimits, Fault, FaultKind, Playout};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// The time moved in one turn.
const CHUNK_S: f64 = 0.002;
/// The flowgraph has this many turns to answer.
const CUSHION_CHUNKS: usize = 3;
/// Zeros are played for this much longer than the lead, so that they pass every filter.
const FLUSH_S: f64 = 0.05;

pub(super) struct Worker {
    inputs: Inputs,
    output: Output,
    capture: Capture,
    playout: Playout,
    limits: DriveLimits,
    frame_rate_hz: f64,
    decimation: usize,
    /// These three count frames of the loop.
    chunk: usize,
    lead: usize,
    sent: usize,
    /// Samples of each input.
    received: usize,
    has_drive: bool,
}

impl Worker {
    /// Starts both tasks on zeros.
    pub fn start(
        (inputs, output): (Inputs, Output),
        config: &DaqmxConfig,
        info: &DeviceInfo,
        limits: DriveLimits,
    ) -> Result<(Bridge, Self)> {
        let chunk = (CHUNK_S * info.sample_rate_hz).ceil() as usize;
        let lead = ((config.lead_s * info.sample_rate_hz) as usize).max(2 * chunk);
        let (bridge, capture, playout) = Bridge::new(info, limits, CUSHION_CHUNKS * chunk);
        let mut worker = Self {
            inputs,
            output,
            capture,
            playout,
            limits,
            frame_rate_hz: info.sample_rate_hz,
            decimation: config.decimation,
            chunk,
            lead,
            sent: lead,
            received: 0,
            has_drive: false,
        };
        worker
            .output
            .send(std::iter::repeat_n(0.0, lead), limits.peak_v())?;
        // The output must be armed before the inputs' start triggers it.
        worker.output.task.start()?;
        worker.inputs.task.start()?;
        Ok((bridge, worker))
    }

    /// Streams until `stop`, and leaves the output at zero wherever the device still answers.
    pub fn run(mut self, stop: &AtomicBool, report: &dyn Fn(Option<Fault>)) {
        let mut failure = None;
        let mut fail = |error: Error| {
            report(Some(error.fault(FaultKind::DeviceLost)));
            failure = Some(error);
        };
        if let Err(error) = self.stream(stop, &mut fail) {
            fail(error);
        }
        if let Some(error) = failure {
            drop(self.inputs);
            // A device that no longer answers has been reported as that.
            let _ = self.output.zero(&error, self.limits.fade_s());
        }
    }

    /// Ends early only if the output fails. Without inputs, the wall clock paces the fade.
    fn stream(&mut self, stop: &AtomicBool, fail: &mut dyn FnMut(Error)) -> Result<()> {
        let (mut deaf_since, mut end) = (None::<Instant>, usize::MAX);
        while self.sent < end {
            if deaf_since.is_some() {
                std::thread::sleep(Duration::from_secs_f64(CHUNK_S));
            } else {
                match self.inputs.receive(self.chunk * self.decimation) {
                    Ok(count) => self.received += count,
                    Err(error) => {
                        fail(error);
                        deaf_since = Some(Instant::now());
                    }
                }
            }
            let unheard_s = deaf_since.map_or(0.0, |since| since.elapsed().as_secs_f64());
            let played =
                self.received / self.decimation + (unheard_s * self.frame_rate_hz) as usize;
            // After a stall, only a write tells whether the output has run dry. Until then the
            // inputs are held back, or the flowgraph would blame its sensors for the silence.
            self.keep_fed(played)?;
            self.inputs.pass_on(&mut self.capture);
            self.top_up(played)?;
            if stop.load(Ordering::Acquire) {
                end = end.min(self.sent + self.lead + (FLUSH_S * self.frame_rate_hz) as usize);
            }
        }
        Ok(())
    }

    /// An underflow kills the task, so this never waits for the flowgraph. A late drive may use up
    /// half of the lead, and then the playout carries the waveform on.
    fn keep_fed(&mut self, played: usize) -> Result<()> {
        while self.sent < played + self.lead.div_ceil(2) {
            self.send_chunk()?;
        }
        Ok(())
    }

    /// Fills the rest of the lead with the drive that is ready, or with zeros before there is one.
    fn top_up(&mut self, played: usize) -> Result<()> {
        while self.sent < played + self.lead
            && (!self.has_drive || self.playout.is_ready(self.chunk))
        {
            self.send_chunk()?;
        }
        Ok(())
    }

    fn send_chunk(&mut self) -> Result<()> {
        self.has_drive |= self.playout.is_ready(self.chunk);
        self.output
            .send(self.playout.pull(self.chunk), self.limits.peak_v())?;
        self.sent += self.chunk;
        Ok(())
    }
}
