//! The watches: each takes segments, and gives a verdict.

mod departure;
mod exciter;
mod exciter_equation;
mod headroom;
mod oscillation;
mod overshoot;
mod peaks;
mod runaway;
mod sensors;

use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox};
use puresine_blocks::device::Fault;

/// The monitors of every session, in the order in which they are asked.
pub(crate) fn shipped() -> Vec<Box<dyn Monitor>> {
    vec![
        Box::<exciter::ExciterMonitor>::default(),
        Box::<sensors::SensorMonitor>::default(),
        Box::<overshoot::OvershootMonitor>::default(),
        Box::<oscillation::OscillationMonitor>::default(),
        Box::<runaway::RunawayMonitor>::default(),
        Box::<headroom::HeadroomMonitor>::default(),
        Box::<peaks::PeakMonitor>::default(),
        Box::<departure::DepartureMonitor>::default(),
    ]
}

/// Those that need not know what level and frequency the loop has been told to hold.
pub(crate) fn without_setpoint() -> Vec<Box<dyn Monitor>> {
    vec![
        Box::<sensors::SensorMonitor>::default(),
        Box::<oscillation::OscillationMonitor>::default(),
    ]
}

/// Watches every segment from the first step on, and while the response is brought down at the end.
#[allow(unused_variables, reason = "the names document the methods")]
pub trait Monitor: Send + Sync {
    /// A fault ends the test with a fade.
    fn watch(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault>;

    /// Hears a notice.
    fn react(&mut self, notice: &Notice, state: &LoopState, outbox: &mut Outbox) {}

    /// Whether the next segment should pass one period at a time.
    fn is_alert(&self, state: &LoopState) -> bool {
        false
    }

    /// Whether one such period must be [`watch`](Self::watch)ed at once.
    fn is_urgent(&self, period: &Segment, state: &LoopState) -> bool {
        false
    }
}
