//! A device whose driver is served by a thread of its own.

use super::{Bridge, DriveLimits, Fault};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

pub(super) struct Running {
    pub bridge: Bridge,
    limits: DriveLimits,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Running {
    /// `work` is to return once its flag is set. It reports a fault, or `None` for an xrun.
    pub fn start(
        bridge: Bridge,
        limits: DriveLimits,
        work: impl FnOnce(&AtomicBool, &dyn Fn(Option<Fault>)) + Send + 'static,
    ) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let (stopped, report) = (stop.clone(), bridge.reporter());
        let thread = std::thread::spawn(move || work(&stopped, &report));
        Self {
            bridge,
            limits,
            stop,
            thread,
        }
    }

    /// Lets the fade play out, and then ends the thread.
    pub fn stop(mut self) {
        self.bridge.drain(self.limits);
        self.stop.store(true, Ordering::Release);
        // A worker that panicked has already shown as a device that delivers nothing.
        let _ = self.thread.join();
    }
}
