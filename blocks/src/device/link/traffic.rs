use super::{Latch, Link, Tap};
use crate::device::outlet::Outlet;
use crate::device::ring::Ring;
use crate::device::{
    Channel, Device, DeviceInfo, DeviceReport, DriveLimits, Fault, FaultKind, Health,
};
use crate::dsp::Phase;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

/// The most frames moved at a time.
const CHUNK: usize = 1024;

/// The samples going to and from a device, kept in step.
pub(crate) struct Traffic {
    device: Box<dyn Device>,
    info: DeviceInfo,
    pub(super) channels: Vec<Channel>,
    latch: Arc<Latch>,
    outlet: Outlet,
    read: u64,
    written: u64,
    latency: u64,
    /// The index of the first drive sample after the fade.
    silent_from: Option<u64>,
    frequency_hz: f64,
    /// What was played and its phase, by the sample's index.
    played: Ring<f32>,
    phases: Ring<Phase>,
    frames: Vec<f32>,
    /// The last chunk read: the drive that caused it, then each channel.
    chunk: Vec<Vec<f32>>,
    outgoing: Vec<f32>,
    input_failed: bool,
    closed: bool,
    /// While the link only listens, whether an input has had a fault.
    pub(super) is_garbled: Option<bool>,
    pub(super) tap: Option<Tap>,
    pub(super) peaks: Vec<f32>,
}

impl Traffic {
    pub(super) fn new(
        device: Box<dyn Device>,
        channels: Vec<Channel>,
        limits: DriveLimits,
        latch: Arc<Latch>,
    ) -> Self {
        let info = device.info();
        let memory = (info.sample_rate_hz * Link::MAX_LATENCY_S) as usize + 2 * CHUNK;
        Self {
            outlet: Outlet::new(info.sample_rate_hz, limits),
            read: 0,
            written: 0,
            latency: 1,
            silent_from: None,
            frequency_hz: 0.0,
            played: Ring::new(memory),
            phases: Ring::new(memory),
            frames: vec![0.0; CHUNK * info.full_scales.len()],
            chunk: vec![vec![0.0; CHUNK]; channels.len() + 1],
            outgoing: Vec::with_capacity(CHUNK),
            input_failed: false,
            closed: false,
            is_garbled: None,
            tap: None,
            peaks: vec![0.0; channels.len()],
            device,
            info,
            channels,
            latch,
        }
    }

    pub(super) fn set_latency(&mut self, frames: usize) {
        self.latency = frames.clamp(1, self.played.len() - 2 * CHUNK) as u64;
    }

    pub(super) fn health(&self) -> Health {
        self.device.health()
    }

    pub(super) fn report(&self) -> DeviceReport {
        self.device.report()
    }

    /// Frames read and not yet answered.
    pub fn in_flight(&self) -> usize {
        self.read.saturating_sub(self.written) as usize
    }

    /// Whether the last of the drive has been heard, or never will be.
    pub fn has_ended(&self) -> bool {
        self.closed
            || self.input_failed
            || self
                .silent_from
                .is_some_and(|index| self.read >= index + self.latency)
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// The last chunk: the drive, then each channel.
    pub fn chunk(&self) -> &[Vec<f32>] {
        &self.chunk
    }

    /// Reads up to one frame for each of `phases`, and fills in the phases that caused them.
    pub fn receive(&mut self, phases: &mut [Phase]) -> usize {
        let known = (self.written + self.latency).saturating_sub(self.read) as usize;
        let first = self.read.wrapping_sub(self.latency) as usize;
        let count = self.read_chunk(phases.len().min(known));
        self.played.read(first, &mut self.chunk[0][..count]);
        self.phases.read(first, &mut phases[..count]);
        self.record(count);
        count
    }

    /// Plays the samples, or the fade in their place. There must be a phase for each.
    pub fn send(&mut self, drive: &[f32], phases: &[Phase]) {
        let stopping = self.outlet.is_fading() || self.latch.stopping.load(Acquire);
        let passed = if stopping {
            &[]
        } else {
            self.outlet.pass_admitted(drive)
        };
        if let Some(last) = phases[..passed.len()].last() {
            self.frequency_hz = last.frequency_hz;
        }
        self.outgoing.clear();
        self.outgoing.extend_from_slice(passed);
        if let Some(asked) = drive.get(passed.len()).filter(|_| !stopping) {
            let cause = format!("the flowgraph asked for a drive of {asked} V, outside the limit");
            self.latch.trip(Fault::new(FaultKind::DriveLimit, cause));
        }
        for index in passed.len()..drive.len() {
            if self.outlet.has_faded() {
                self.silent_from.get_or_insert(self.written + index as u64);
            }
            self.outgoing.push(self.outlet.fade(self.frequency_hz));
        }
        self.played.write(self.written as usize, &self.outgoing);
        (self.phases).write(self.written as usize, &phases[..drive.len()]);
        self.written += drive.len() as u64;
        if let Err(fault) = self
            .latch
            .call(|| self.device.write(&self.outgoing, self.frequency_hz))
        {
            self.latch.trip(fault);
        }
    }

    /// Answers the frames that have arrived with the first of `drive`, and returns their number.
    pub(super) fn exchange(&mut self, drive: &[f32], measured: &mut [Vec<f32>]) -> usize {
        let count = self.read_chunk(drive.len());
        if count > 0 {
            self.send(&drive[..count], &[Phase::default(); CHUNK]);
            self.chunk[0][..count].copy_from_slice(&self.outgoing);
            self.record(count);
            for (all, new) in measured.iter_mut().zip(&self.chunk[1..]) {
                all.extend_from_slice(&new[..count]);
            }
        }
        count
    }

    /// Answers with silence the frames that piled up while nothing was running.
    pub fn catch_up(&mut self) {
        while self.info.real_time
            && self.outlet.is_silent()
            && self.exchange(&[0.0; CHUNK], &mut []) == CHUNK
        {}
    }

    fn read_chunk(&mut self, most: usize) -> usize {
        if self.closed || self.input_failed || most == 0 {
            return 0;
        }
        let width = self.info.full_scales.len();
        let count = self
            .latch
            .call(|| {
                self.device
                    .read(&mut self.frames[..most.min(CHUNK) * width])
            })
            .unwrap_or_else(|fault| {
                self.input_failed = true;
                self.latch.trip(fault);
                0
            });
        for ((channel, samples), peak) in self
            .channels
            .iter_mut()
            .zip(&mut self.chunk[1..])
            .zip(&mut self.peaks)
        {
            match channel.extract(&self.frames, &self.info.full_scales, &mut samples[..count]) {
                outcome if self.is_garbled.is_some() && self.outlet.is_silent() => {
                    self.is_garbled = self.is_garbled.map(|is| is || outcome.is_err())
                }
                Ok(new_peak) => *peak = peak.max(new_peak),
                Err(fault) => self.latch.trip(fault),
            }
            // What a device delivers as it starts would ring on in the filters.
            if self.is_garbled.is_none() {
                let (rate, warn) = (self.info.sample_rate_hz, |warning| self.latch.warn(warning));
                if let Err(fault) = channel.check_motion(&samples[..count], rate, warn) {
                    self.latch.trip(fault);
                }
            }
            if let Some(limit) = channel.warn_peak.take_if(|limit| f64::from(*peak) > *limit) {
                self.latch.warn(format!(
                    "`{}` passed its warning limit of {limit}",
                    channel.name
                ));
            }
        }
        self.read += count as u64;
        self.latch.frames.store(self.read, Relaxed);
        count
    }

    fn record(&mut self, count: usize) {
        if let (Some(tap), 1..) = (&mut self.tap, count) {
            let slices: Vec<&[f32]> = self.chunk.iter().map(|samples| &samples[..count]).collect();
            let tapped = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| tap(&slices)));
            if let Err(fault) = tapped.unwrap_or_else(|_| {
                Err(Fault::new(FaultKind::Flowgraph, "the link's tap panicked"))
            }) {
                self.tap = None;
                self.latch.trip(fault);
            }
        }
    }

    pub(super) fn close(&mut self) {
        if self.closed {
            return;
        }
        self.latch.stopping.store(true, Release);
        let (mut phases, mut last_frame) = ([Phase::default(); CHUNK], Instant::now());
        while self.silent_from.is_none() || !self.has_ended() {
            if self.receive(&mut phases) > 0 {
                last_frame = Instant::now();
            } else if self.in_flight() == 0 && !self.input_failed {
                self.input_failed = last_frame.elapsed() > Duration::from_millis(200);
                std::thread::sleep(Link::POLL);
            }
            // Without frames to pace it, the fade is queued all at once.
            let count = if self.input_failed {
                CHUNK
            } else {
                self.in_flight().min(CHUNK)
            };
            self.send(&[0.0; CHUNK][..count], &[Phase::default(); CHUNK]);
        }
        self.closed = true;
        let stop = || {
            self.device.stop();
            Ok(())
        };
        if let Err(fault) = self.latch.call(stop) {
            self.latch.trip(fault);
        }
        self.tap = None;
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.close();
    }
}
