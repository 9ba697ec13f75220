use super::{DeviceInfo, DriveLimits, Fault, FaultKind, Health, Playout};
use rtrb::{Consumer, Producer, RingBuffer};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How far the flowgraph may fall behind before frames are lost.
const BACKLOG_S: f64 = 4.0;
/// A device that delivers nothing for this long has gone away.
const PATIENCE: Duration = Duration::from_secs(3);

/// Joins a flowgraph to callbacks that run on a device's own clock.
///
/// Forward a [`Device`](super::Device)'s `read`, `write` and `health` to it, and give the
/// [`Capture`] and [`Playout`] to the callbacks. Neither allocates, locks or waits.
pub struct Bridge {
    shared: Arc<Shared>,
    frames: Consumer<f32>,
    drive: Producer<f32>,
    inputs: usize,
    sample_rate_hz: f64,
    last_frame: Instant,
}

#[derive(Default)]
pub(super) struct Shared {
    /// Set once the output has run in; frames count from then.
    pub rolling: AtomicBool,
    pub captured: AtomicU64,
    pub frequency_bits: AtomicU64,
    pub xruns: AtomicU64,
    pub late: AtomicU64,
    /// Why the playout has begun a fade of its own, if it has.
    pub starved: AtomicBool,
    pub input_stopped: AtomicBool,
    pub failure: OnceLock<Fault>,
}

/// The input callback's end of a [`Bridge`].
pub struct Capture {
    shared: Arc<Shared>,
    frames: Producer<f32>,
    inputs: usize,
}

impl Bridge {
    /// A bridge whose output plays `cushion` frames behind its input. That must cover an input
    /// buffer, an output buffer and the time that the flowgraph takes to answer.
    pub fn new(info: &DeviceInfo, limits: DriveLimits, cushion: usize) -> (Self, Capture, Playout) {
        let (sample_rate_hz, inputs) = (info.sample_rate_hz, info.full_scales.len().max(1));
        let frames_in = |seconds: f64| (seconds * sample_rate_hz) as usize + cushion + 4096;
        let (frame_producer, frames) = RingBuffer::new(frames_in(BACKLOG_S) * inputs);
        let (drive, drive_consumer) = RingBuffer::new(frames_in(BACKLOG_S + limits.fade_s()));
        let shared = Arc::new(Shared::default());
        let capture = Capture {
            shared: shared.clone(),
            frames: frame_producer,
            inputs,
        };
        let playout = Playout::new(
            shared.clone(),
            drive_consumer,
            sample_rate_hz,
            limits,
            cushion,
        );
        (
            Self {
                shared,
                frames,
                drive,
                inputs,
                sample_rate_hz,
                last_frame: Instant::now(),
            },
            capture,
            playout,
        )
    }

    /// See [`Device::read`](super::Device::read).
    pub fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        if let Some(fault) = self.shared.failure.get() {
            return Err(fault.clone());
        }
        if self.shared.starved.load(Acquire) {
            return Err(Fault::new(
                FaultKind::Flowgraph,
                "the flowgraph stalled, and the device faded out by itself",
            ));
        }
        let count = self.frames.slots().min(frames.len()) / self.inputs;
        if self.shared.input_stopped.load(Acquire)
            || (count == 0 && self.last_frame.elapsed() > PATIENCE)
        {
            return Err(Fault::new(
                FaultKind::DeviceLost,
                "the device stopped delivering samples",
            ));
        }
        if let (Ok(chunk), 1..) = (self.frames.read_chunk(count * self.inputs), count) {
            frames
                .iter_mut()
                .zip(chunk)
                .for_each(|(to, from)| *to = from);
            self.last_frame = Instant::now();
        }
        Ok(count)
    }

    /// See [`Device::write`](super::Device::write).
    pub fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault> {
        self.shared
            .frequency_bits
            .store(frequency_hz.to_bits(), Relaxed);
        let full = |_| Fault::new(FaultKind::DeviceLost, "the device stopped taking samples");
        self.drive
            .write_chunk_uninit(drive.len())
            .map_err(full)?
            .fill_from_iter(drive.iter().copied());
        Ok(())
    }

    /// See [`Device::health`](super::Device::health).
    pub fn health(&self) -> Health {
        Health {
            xruns: self.shared.xruns.load(Relaxed),
            late: self.shared.late.load(Relaxed),
        }
    }

    /// Waits until the queued drive has been played, or for as long as that and a fade of the
    /// playout's own could take.
    pub fn drain(&mut self, limits: DriveLimits) {
        let queued = |bridge: &Self| bridge.drive.buffer().capacity() - bridge.drive.slots();
        let deadline = Instant::now()
            + Duration::from_secs_f64(queued(self) as f64 / self.sample_rate_hz + 0.5);
        while queued(self) > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        let own_fade = self.shared.starved.load(Acquire) || self.shared.input_stopped.load(Acquire);
        // The rest covers the device's own buffers.
        std::thread::sleep(Duration::from_secs_f64(
            if own_fade { limits.fade_s() } else { 0.0 } + 0.3,
        ));
    }

    /// A function for an error callback: `None` counts an xrun, and a fault fails the next read.
    pub fn reporter(&self) -> impl Fn(Option<Fault>) + Send + Clone + use<> {
        let shared = self.shared.clone();
        move |fault| match fault {
            Some(fault) => drop(shared.failure.set(fault)),
            None => drop(
                shared
                    .xruns
                    .fetch_add(u64::from(shared.rolling.load(Relaxed)), Relaxed),
            ),
        }
    }
}

impl Capture {
    /// Hands over `count` frames, as interleaved samples in SI units.
    pub fn push(&mut self, count: usize, samples: impl IntoIterator<Item = f32>) {
        if !self.shared.rolling.load(Acquire) {
            return;
        }
        match self.frames.write_chunk_uninit(count * self.inputs) {
            Ok(chunk) => {
                chunk.fill_from_iter(samples.into_iter().chain(std::iter::repeat(0.0)));
                self.shared.captured.fetch_add(count as u64, Release);
            }
            Err(_) => drop(self.shared.xruns.fetch_add(1, Relaxed)),
        }
    }
}
