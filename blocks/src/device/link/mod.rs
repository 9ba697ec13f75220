mod traffic;

use super::{Channel, Device, DeviceInfo, DeviceReport, DriveLimits, Fault, FaultKind, Health};
use crate::dsp::internal::require;
use crate::version::Nudge;
use crate::{DeviceSink, DeviceSource};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;
pub(crate) use traffic::Traffic;

/// Sees every frame: the drive, then each channel, as slices of one length.
///
/// It runs inside the loop, so on a real-time device it must not wait. An error or a panic trips the
/// link.
pub type Tap = Box<dyn FnMut(&[&[f32]]) -> Result<(), Fault> + Send>;

/// An open [`Device`], shared by its source block, its sink block and whoever supervises them.
///
/// It hands each frame back with the phase that was played one latency earlier. It checks every
/// sample, in and out. On a fault, a stop or its last drop, it repeats the drive's last period
/// while it fades to zero; that needs no flowgraph, and nothing restarts the drive.
#[derive(Clone)]
pub struct Link(Arc<Shared>);

struct Shared {
    traffic: Mutex<Traffic>,
    info: DeviceInfo,
    limits: DriveLimits,
    channels: usize,
    latch: Arc<Latch>,
    /// These let the source and the sink wake each other.
    frames_read: Nudge,
    drive_written: Nudge,
}

/// What others may read and set while the device is busy.
#[derive(Default)]
struct Latch {
    stopping: AtomicBool,
    fault: OnceLock<Fault>,
    frames: AtomicU64,
    /// Counts each call to the device as it begins and as it ends.
    calls: AtomicU64,
    warnings: Mutex<Vec<String>>,
}

impl Latch {
    fn trip(&self, fault: Fault) {
        self.fault.get_or_init(|| fault);
        self.stopping.store(true, Release);
    }

    fn warnings(&self) -> MutexGuard<'_, Vec<String>> {
        self.warnings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn warn(&self, warning: String) {
        self.warnings().push(warning);
    }

    /// Makes a call to the device, whose code may panic or never return.
    fn call<T>(&self, call: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        // Only the holder of the traffic's lock counts, so this needs no atomic addition.
        let calls = self.calls.load(Relaxed);
        self.calls.store(calls + 1, Relaxed);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(call));
        self.calls.store(calls + 2, Relaxed);
        outcome.unwrap_or_else(|_| {
            Err(Fault::new(
                FaultKind::DeviceLost,
                "the device's code panicked",
            ))
        })
    }
}

impl Link {
    /// The longest latency that a link can make up for, in seconds.
    pub const MAX_LATENCY_S: f64 = 2.0;
    /// How long to sleep before asking a real-time device for frames again.
    pub(crate) const POLL: Duration = Duration::from_micros(200);

    /// Starts `device`, silent. The first of `channels` is by convention the excitation.
    pub fn open(
        mut device: Box<dyn Device>,
        channels: Vec<Channel>,
        limits: DriveLimits,
    ) -> Result<Self, Fault> {
        let info = device.info();
        let rate = info.sample_rate_hz;
        require(
            "sample_rate_hz",
            rate,
            rate > 0.0 && rate <= 1e6,
            "positive and at most 1e6",
        )?;
        let inputs = info.full_scales.len();
        let misplaced = |channel: &Channel| {
            channel.inputs.is_empty() || channel.inputs.iter().any(|&input| input >= inputs)
        };
        if channels.is_empty() || channels.iter().any(misplaced) {
            return Err(Fault::new(
                FaultKind::Setup,
                format!("each channel needs one of the device's {inputs} inputs"),
            ));
        }
        device.start(limits)?;
        let latch = Arc::new(Latch::default());
        Ok(Self(Arc::new(Shared {
            channels: channels.len(),
            traffic: Mutex::new(Traffic::new(device, channels, limits, latch.clone())),
            info,
            limits,
            latch,
            frames_read: Nudge::default(),
            drive_written: Nudge::default(),
        })))
    }

    /// The source and the sink, with default buffers. Set the latency first.
    pub fn blocks(&self) -> (DeviceSource, DeviceSink) {
        (
            DeviceSource::with_buffers(self.clone()),
            DeviceSink::with_buffers(self.clone()),
        )
    }

    /// The device's rate and inputs.
    pub fn info(&self) -> &DeviceInfo {
        &self.0.info
    }

    /// What the drive keeps to.
    pub fn limits(&self) -> DriveLimits {
        self.0.limits
    }

    /// The number of measured channels.
    pub fn channels(&self) -> usize {
        self.0.channels
    }

    /// The name of one of them.
    ///
    /// # Panics
    /// If there is no such channel.
    pub fn channel_name(&self, channel: usize) -> String {
        self.traffic().channels[channel].name.clone()
    }

    /// Sets the frames from a drive sample to its effect, as a loop check measures them.
    pub fn set_latency(&self, frames: usize) {
        self.traffic().set_latency(frames);
    }

    /// Installs a recorder.
    pub fn set_tap(&self, tap: Tap) {
        self.traffic().tap = Some(tap);
    }

    /// Plays `drive` without a flowgraph, and returns each channel's samples over the same time.
    /// Ramping it is up to the caller.
    pub fn exchange(&self, drive: &[f32]) -> Result<Vec<Vec<f32>>, Fault> {
        let mut measured = vec![Vec::with_capacity(drive.len()); self.channels()];
        while measured[0].len() < drive.len() {
            let moved = self
                .traffic()
                .exchange(&drive[measured[0].len()..], &mut measured);
            self.check()?;
            if moved == 0 {
                std::thread::sleep(Self::POLL);
            }
        }
        Ok(measured)
    }

    /// Plays `frames` of silence before anything has been driven, and returns each channel's samples.
    /// Where one has clipped, passed a limit or is NaN, as some devices do when they start, this
    /// returns `None` and does not trip.
    pub fn listen(&self, frames: usize) -> Result<Option<Vec<Vec<f32>>>, Fault> {
        self.traffic().is_garbled = Some(false);
        let silence = self.exchange(&vec![0.0; frames]);
        let is_sound = self.traffic().is_garbled.take() == Some(false);
        Ok(Some(silence?).filter(|_| is_sound))
    }

    /// How the device has been set up.
    pub fn report(&self) -> DeviceReport {
        self.traffic().report()
    }

    /// Begins the final fade. The source ends once it has been heard.
    pub fn stop(&self) {
        self.0.latch.stopping.store(true, Release);
    }

    /// Stops because of a fault. The first fault is the one that is kept.
    pub fn trip(&self, fault: Fault) {
        self.0.latch.trip(fault);
    }

    /// The fault that tripped the link.
    pub fn fault(&self) -> Option<Fault> {
        self.0.latch.fault.get().cloned()
    }

    /// Fails once the link has tripped or been stopped.
    pub fn check(&self) -> Result<(), Fault> {
        match self.0.latch.stopping.load(Acquire) {
            true => Err(self
                .fault()
                .unwrap_or_else(|| Fault::new(FaultKind::Interrupted, "the drive was stopped"))),
            false => Ok(()),
        }
    }

    /// Frames read so far. It does not wait for the device, so it suits a watchdog.
    pub fn frames(&self) -> u64 {
        self.0.latch.frames.load(Relaxed)
    }

    /// The number of the call to the device that is under way, if one is. It does not wait for the
    /// device, so a watchdog can tell one that blocks.
    pub fn call_under_way(&self) -> Option<u64> {
        Some(self.0.latch.calls.load(Relaxed)).filter(|calls| calls % 2 == 1)
    }

    /// The device's counts of disturbances.
    pub fn health(&self) -> Health {
        self.traffic().health()
    }

    /// Each channel's raw peak since the last call.
    pub fn take_peaks(&self) -> Vec<f32> {
        std::mem::replace(&mut self.traffic().peaks, vec![0.0; self.channels()])
    }

    /// A message for each channel that has first passed its warning limit since the last call.
    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.0.latch.warnings())
    }

    /// Plays what is left of the fade on the calling thread, and stops the device.
    pub fn close(&self) {
        self.traffic().close();
        self.0.drive_written.send();
        self.0.frames_read.send();
    }

    /// A panic elsewhere must not keep the fade from being played.
    pub(crate) fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.0
            .traffic
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn frames_read(&self) -> &Nudge {
        &self.0.frames_read
    }

    pub(crate) fn drive_written(&self) -> &Nudge {
        &self.0.drive_written
    }
}
