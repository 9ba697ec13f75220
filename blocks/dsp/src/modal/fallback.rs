//! The states that the drive can be frozen in, when the readings make no sense.

use super::estimate::Estimate;
use super::in_flight::Played;
use super::timing::Timing;

/// The lags from one kept state to the next: more than it takes to hear of an xrun.
const KEPT_LAGS: f64 = 4.0;

/// What would hold the response where it was at one time. A move's own drive would take it on.
#[derive(Debug, Clone)]
pub(super) struct Steady {
    /// As the observer had them.
    pub estimate: Estimate,
    pub decoupled: Option<Estimate>,
    pub played: Played,
}

impl Steady {
    pub fn model(&self) -> &Estimate {
        self.decoupled.as_ref().unwrap_or(&self.estimate)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Fallback {
    /// The state to freeze in.
    pub steady: Steady,
    /// Up to two earlier ones at the present goal, the older first.
    kept: Vec<Steady>,
    /// The state in which the present move began. A first move has none.
    origin: Option<Steady>,
}

impl Fallback {
    pub fn new(steady: Steady) -> Self {
        Self {
            steady,
            kept: Vec::with_capacity(2),
            origin: None,
        }
    }

    pub fn begin_move(&mut self) {
        self.origin = Some(self.steady.clone());
        self.kept.clear();
    }

    pub fn origin(&self) -> Option<&Steady> {
        self.origin.as_ref()
    }

    /// The state from before the last readings, which may have misled the filter.
    pub fn earlier(&self) -> Option<&Steady> {
        self.kept.first()
    }

    /// Makes the origin the [earlier](Self::earlier) state.
    pub fn retrace(&mut self) {
        self.kept = Vec::from_iter(self.origin.clone());
    }

    /// Makes the [earlier](Self::earlier) state the one to freeze in, and returns it.
    pub fn go_back(&mut self) -> Option<&Steady> {
        self.steady = self.earlier()?.clone();
        Some(&self.steady)
    }

    /// Keeps only the oldest `count` of the earlier states.
    pub fn forget_after(&mut self, count: usize) {
        self.kept.truncate(count);
    }

    /// Keeps the present state for later, if the last that was kept is old enough.
    pub fn keep(&mut self, timing: Timing) {
        let is_old = |kept: &Steady| timing.now_s - kept.played.time_s > KEPT_LAGS * timing.lag_s;
        if self.kept.last().is_none_or(is_old) {
            self.kept.drain(..self.kept.len().saturating_sub(1));
            self.kept.push(self.steady.clone());
        }
    }

    pub fn estimates(&mut self) -> impl Iterator<Item = &mut Estimate> {
        let states = self.kept.iter_mut().chain([&mut self.steady]);
        states.map(|state| &mut state.estimate)
    }
}
