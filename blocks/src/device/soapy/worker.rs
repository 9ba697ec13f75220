//! The thread that streams to and from the converters.

use super::SoapyConfig;
use crate::device::resample::{Decimator, Interpolator};
use crate::device::{Bridge, Capture, DeviceInfo, DriveLimits, Fault, FaultKind, Link, Playout};
use crate::dsp::Limiter;
use num_complex::Complex32;
use soapysdr::{Error, ErrorCode, RxStream, TxStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// The time moved in one turn.
const CHUNK_S: f64 = 0.002;
/// Long enough for a timed command to reach the device.
const START_DELAY: Duration = Duration::from_millis(100);
const TOP_UP_INTERVAL_S: f64 = 0.5;
/// A stream that only times out for this long has failed.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Worker {
    receiver: Receiver,
    transmitter: Transmitter,
    playout: Playout,
    decimation: u64,
    chunk_frames: usize,
    lead_frames: u64,
    /// How long it may still wait for a late drive.
    slack: Duration,
}

/// Counts an xrun, or with a fault fails the device.
type Report<'a> = &'a dyn Fn(Option<Fault>);

fn lost(what: &str, error: &Error) -> Option<Fault> {
    Some(Fault::new(
        FaultKind::DeviceLost,
        format!("the converter stopped {what}: {error}"),
    ))
}

impl Worker {
    pub fn new(
        device: &soapysdr::Device,
        config: &SoapyConfig,
        info: &DeviceInfo,
        limits: DriveLimits,
    ) -> Result<(Bridge, Self), Error> {
        let chunk_frames = (CHUNK_S * info.sample_rate_hz).ceil() as usize;
        let (bridge, capture, playout) = Bridge::new(info, limits, 4 * chunk_frames);
        let channels: Vec<usize> = config
            .inputs
            .iter()
            .map(|input| input.port.channel - 1)
            .collect();
        let (mut rx, mut tx) = (
            device.rx_stream(&channels)?,
            device.tx_stream(&[config.drive.port.channel - 1])?,
        );
        tx.activate(None)?;
        // UHD starts several channels only at a given time, so that they are aligned.
        let has_time = device.has_hardware_time(None).unwrap_or(false);
        if has_time && channels.len() > 1 {
            rx.activate(Some(
                device.get_hardware_time(None)? + START_DELAY.as_nanos() as i64,
            ))?;
            std::thread::sleep(START_DELAY);
        } else {
            rx.activate(None)?;
        }
        let receiver = Receiver {
            stream: rx,
            capture,
            sample_rate_hz: config.sample_rate_hz,
            timed: config.timestamps && has_time,
            start_ns: None,
            samples: 0,
            last_sample: Instant::now(),
            buffers: vec![vec![Complex32::ZERO; chunk_frames * config.decimation]; channels.len()],
            inputs: info
                .full_scales
                .iter()
                .map(|&scale| Input {
                    decimator: Decimator::new(config.decimation, 0.0),
                    scale: scale as f32,
                    last: 0.0,
                    peak: 0.0,
                })
                .collect(),
            frames: Vec::new(),
        };
        let transmitter = Transmitter {
            stream: tx,
            interpolator: Interpolator::new(config.decimation),
            sample_rate_hz: config.sample_rate_hz,
            full_scale_v: config.drive.port.full_scale as f32,
            limit: Limiter::rounded_down(limits.peak_v() / config.drive.port.full_scale),
            samples: 0,
            buffer: Vec::new(),
            has_status: true,
            underflowed: false,
        };
        let lead_frames = (config.lead_s * info.sample_rate_hz).ceil() as u64;
        Ok((
            bridge,
            Self {
                receiver,
                transmitter,
                playout,
                decimation: config.decimation as u64,
                chunk_frames,
                lead_frames,
                slack: Duration::ZERO,
            },
        ))
    }

    /// Keeps the transmitter one lead ahead of the receiver, or of the wall clock if that fails.
    pub fn run(mut self, stop: &AtomicBool, report: Report) {
        let frame = Duration::from_secs_f64(self.decimation as f64 / self.receiver.sample_rate_hz);
        let (mut receiving, mut sent, mut extra, mut next_top_up) = (true, 0, 0, 0);
        while !stop.load(Ordering::Acquire) {
            let mut broken = false;
            if receiving {
                broken = self
                    .receiver
                    .receive(frame * self.lead_frames as u32 / 4)
                    .unwrap_or_else(|error| {
                        report(lost("receiving", &error));
                        receiving = false;
                        false
                    });
            } else {
                std::thread::sleep(frame * self.chunk_frames as u32);
            }
            if receiving && self.receiver.timed && sent == 0 {
                if self.receiver.start_ns.is_none() {
                    continue;
                }
                // The first write's time must not have passed.
                sent = self.receiver.samples / self.decimation + self.lead_frames.div_ceil(2);
                self.transmitter.samples = sent * self.decimation;
            }
            let unheard =
                (self.receiver.last_sample.elapsed().as_secs_f64() / frame.as_secs_f64()) as u64;
            let unheard = if unheard >= self.lead_frames / 4 {
                unheard
            } else {
                0
            };
            if broken && !self.receiver.timed && self.receiver.samples >= next_top_up {
                // Samples were lost and nothing says how many. If they have used up the lead, the
                // transmitter reports an underflow and starts afresh behind this one.
                extra = (extra + self.lead_frames / 2).min(4 * self.lead_frames);
                // Overflows come in bursts, and one top-up serves a burst.
                next_top_up = self.receiver.samples
                    + (TOP_UP_INTERVAL_S * self.receiver.sample_rate_hz) as u64;
            }
            let due = self.receiver.samples / self.decimation + self.lead_frames + unheard + extra;
            while sent < due {
                let count = ((due - sent) as usize).min(self.chunk_frames);
                self.wait_for_drive(count, frame);
                if let Err(error) =
                    self.transmitter
                        .send(self.playout.pull(count), self.receiver.start_ns, false)
                {
                    return report(lost("transmitting", &error));
                }
                sent += count as u64;
            }
            if broken | self.transmitter.has_underflowed() {
                report(None);
            }
        }
        // Some devices hold their last sample, so flush the filter with zeros.
        let _ = self
            .transmitter
            .send(std::iter::repeat_n(0.0, 64), self.receiver.start_ns, true);
        std::thread::sleep(frame * (self.lead_frames + extra + 64) as u32);
    }

    /// Samples come in bursts after a delay. The lead leaves time to let the flowgraph catch up: a
    /// quarter of it at once, and half of all time in the long run, so that the receiver keeps up.
    fn wait_for_drive(&mut self, count: usize, frame: Duration) {
        let most = (self.slack + frame * count as u32 / 2).min(frame * self.lead_frames as u32 / 4);
        let start = Instant::now();
        while !self.playout.is_ready(count) && start.elapsed() < most {
            std::thread::sleep(Link::POLL / 2);
        }
        self.slack = most.saturating_sub(start.elapsed());
    }
}

struct Input {
    decimator: Decimator,
    scale: f32,
    last: f32,
    peak: f32,
}

struct Receiver {
    stream: RxStream<Complex32>,
    capture: Capture,
    sample_rate_hz: f64,
    timed: bool,
    /// The first sample's timestamp.
    start_ns: Option<i64>,
    samples: u64,
    last_sample: Instant,
    buffers: Vec<Vec<Complex32>>,
    inputs: Vec<Input>,
    frames: Vec<f32>,
}

impl Receiver {
    /// Passes on what has arrived, and returns whether samples were lost.
    fn receive(&mut self, timeout: Duration) -> Result<bool, Error> {
        let mut buffers: Vec<&mut [Complex32]> =
            self.buffers.iter_mut().map(Vec::as_mut_slice).collect();
        let count = match self.stream.read(&mut buffers, timeout.as_micros() as i64) {
            Ok(count @ 1..) => count,
            Err(error) if self.last_sample.elapsed() > PATIENCE => return Err(error),
            Err(Error {
                code: ErrorCode::Overflow | ErrorCode::Corruption,
                ..
            }) => return Ok(true),
            Ok(0)
            | Err(Error {
                code: ErrorCode::Timeout,
                ..
            }) => return Ok(false),
            Err(error) => return Err(error),
        };
        self.last_sample = Instant::now();
        let missing = self.missing_samples();
        // Standing in for lost samples keeps every later one in its place.
        (0..missing).for_each(|_| self.decimate(None));
        (0..count).for_each(|index| self.decimate(Some(index)));
        self.capture
            .push(self.frames.len() / self.inputs.len(), self.frames.drain(..));
        Ok(missing > 0)
    }

    fn missing_samples(&mut self) -> u64 {
        if !self.timed {
            return 0;
        }
        let now_ns = self.stream.time_ns();
        let index =
            ((now_ns - *self.start_ns.get_or_insert(now_ns)) as f64 * 1e-9 * self.sample_rate_hz)
                .round() as u64;
        let missing = index.saturating_sub(self.samples);
        if missing as f64 > PATIENCE.as_secs_f64() * self.sample_rate_hz {
            // The device's clock was set. Count from the new time.
            self.start_ns = Some(now_ns - (self.samples as f64 / self.sample_rate_hz * 1e9) as i64);
            return 1;
        }
        missing
    }

    #[inline]
    fn decimate(&mut self, index: Option<usize>) {
        self.samples += 1;
        for (input, buffer) in self.inputs.iter_mut().zip(&self.buffers) {
            input.last = index.map_or(input.last, |index| buffer[index].re);
            input.peak = input.peak.max(input.last.abs());
            if let Some(frame) = input.decimator.push(input.last) {
                // The filter would hide a converter that clips.
                let clipped = std::mem::take(&mut input.peak) >= 0.999 && frame.is_finite();
                self.frames
                    .push(input.scale * if clipped { frame.signum() } else { frame });
            }
        }
    }
}

struct Transmitter {
    stream: TxStream<Complex32>,
    interpolator: Interpolator,
    sample_rate_hz: f64,
    full_scale_v: f32,
    limit: f32,
    samples: u64,
    buffer: Vec<Complex32>,
    has_status: bool,
    underflowed: bool,
}

impl Transmitter {
    fn send(
        &mut self,
        volts: impl Iterator<Item = f32>,
        start_ns: Option<i64>,
        last: bool,
    ) -> Result<(), Error> {
        self.buffer.clear();
        for frame in volts {
            // The filter can overshoot between two samples at the limit.
            let limited = self
                .interpolator
                .push(frame / self.full_scale_v)
                .map(|sample| sample.clamp(-self.limit, self.limit));
            self.buffer.extend(limited.map(Complex32::from));
        }
        let (mut rest, start) = (&self.buffer[..], Instant::now());
        while !rest.is_empty() {
            // With a time on each write, a late one is dropped and the next is still in place.
            let at_ns = start_ns.map(|start| {
                start + (self.samples as f64 / self.sample_rate_hz * 1e9).round() as i64
            });
            let count = match self.stream.write(&[rest], at_ns, last, 100_000) {
                Ok(count @ 1..) => count,
                _ if start.elapsed() > PATIENCE => {
                    return Err(Error {
                        code: ErrorCode::Timeout,
                        message: "it takes no samples".into(),
                    });
                }
                Err(Error {
                    code: ErrorCode::TimeError,
                    ..
                }) => rest.len(),
                Ok(0)
                | Err(Error {
                    code: ErrorCode::Timeout,
                    ..
                }) => 0,
                Err(Error {
                    code: ErrorCode::Underflow,
                    ..
                }) => {
                    self.underflowed = true;
                    0
                }
                Err(error) => return Err(error),
            };
            self.samples += count as u64;
            rest = &rest[count.min(rest.len())..];
        }
        Ok(())
    }

    /// Whether the device has run dry or dropped a late write since the last call.
    fn has_underflowed(&mut self) -> bool {
        // Bounded, in case a driver never runs out of reports.
        for _ in 0..if self.has_status { 64 } else { 0 } {
            match self
                .stream
                .read_status(&mut 0, &mut 0, &mut 0, 0)
                .map_err(|error| error.code)
            {
                Err(ErrorCode::Underflow | ErrorCode::TimeError | ErrorCode::Corruption) => {
                    self.underflowed = true
                }
                code => {
                    self.has_status = code != Err(ErrorCode::NotSupported);
                    break;
                }
            }
        }
        std::mem::take(&mut self.underflowed)
    }
}
