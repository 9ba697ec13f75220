use puresine_blocks::device::{Fault, FaultKind, Link};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Pauses, switches and stops a [`Session`](crate::Session) from any thread, and shows its state.
#[derive(Clone, Default)]
pub struct Remote(Arc<Mutex<Panel>>);

#[derive(Default)]
struct Panel {
    link: Option<Link>,
    stop: Option<Fault>,
    /// Whether the running test would bring the response down before it fades.
    winds_down: bool,
    paused: bool,
    harmonization_off: bool,
    telemetry: Telemetry,
}

/// The latest state of a running test, from the raw samples of the last few periods.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Telemetry {
    /// On the recording's time axis; zero until the loop check is over.
    pub time_s: f64,
    /// The points reported so far.
    pub points_done: usize,
    /// The points that the procedure expects to report.
    pub points_planned: Option<usize>,
    /// How much of the present point's fixed hold is over, from 0 to 1.
    pub point_share: f64,
    /// How much of the test is done, from 0 to 1, where the procedure says so.
    pub progress: Option<f64>,
    /// The fundamental.
    pub frequency_hz: f64,
    /// The controlled channel's amplitude.
    pub level: f64,
    /// What it should be.
    pub target_level: f64,
    /// The excitation's harmonics from the second, over its fundamental.
    pub harmonics: Vec<f64>,
    /// As in a [`Point`](crate::results::Point).
    pub residual: f64,
    /// The sum of the drive's amplitudes over its limit.
    pub drive_share: f64,
    /// The raw peak of the excitation and of each response.
    pub peaks: Vec<f64>,
    /// The xruns so far.
    pub xruns: u64,
}

impl Remote {
    fn panel(&self) -> MutexGuard<'_, Panel> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Aborts the test with a fade. The first reason is the one that is kept.
    ///
    /// A fade at a light resonance would jolt the structure. So for a first reason of the kind
    /// [`Interrupted`](FaultKind::Interrupted), the model's law brings the response down before.
    /// A second call fades at once.
    pub fn stop(&self, reason: Fault) {
        let mut panel = self.panel();
        let can_wait =
            panel.winds_down && panel.stop.is_none() && reason.kind == FaultKind::Interrupted;
        let reason = panel.stop.get_or_insert(reason).clone();
        if let Some(link) = panel.link.as_ref().filter(|_| !can_wait) {
            link.trip(reason);
        }
    }

    /// Says whether a stop can wait for a wind-down from now on, and returns any that has come.
    pub(crate) fn stopped(&self, winds_down: bool) -> Option<Fault> {
        let mut panel = self.panel();
        panel.winds_down = winds_down;
        panel.stop.clone()
    }

    /// Keeps the test at its present point, with the drive on, or lets it go on.
    pub fn set_paused(&self, paused: bool) {
        self.panel().paused = paused;
    }

    /// Whether the test has been asked to pause.
    pub fn is_paused(&self) -> bool {
        self.panel().paused
    }

    /// Switches harmonization off or on again. Points are still judged against the spec.
    pub fn set_harmonizing(&self, on: bool) {
        self.panel().harmonization_off = !on;
    }

    /// Whether harmonization is switched on.
    pub fn is_harmonizing(&self) -> bool {
        !self.panel().harmonization_off
    }

    /// The latest state.
    pub fn telemetry(&self) -> Telemetry {
        self.panel().telemetry.clone()
    }

    pub(crate) fn publish(&self, change: impl FnOnce(&mut Telemetry)) {
        change(&mut self.panel().telemetry);
    }

    /// Passes on to `link` a stop that has come or will come.
    pub(crate) fn attach(&self, link: Option<Link>) {
        let mut panel = self.panel();
        if let (Some(link), Some(reason)) = (&link, &panel.stop) {
            link.trip(reason.clone());
        }
        panel.link = link;
    }
}
