//! Waiting at an operating point, and choosing the window to measure.

use super::sequencer::Raw;
use super::{Bench, Segment, Window};
use crate::measurement::{FEWEST_PARTS, History, Settling};
use puresine_blocks::device::Fault;

impl Bench {
    /// Holds the operating point for `test.hold_periods`, and returns the second half; without
    /// that key, until it has settled. A disturbance starts the hold again.
    pub async fn hold(&mut self) -> Result<Window, Fault> {
        let Some(periods) = self.setup.spec.test.hold_periods else {
            return self.settle(self.setup.tolerances.settling, true).await;
        };
        let measured = (periods / 2.0).floor();
        loop {
            self.course.interrupted = false;
            self.wait(periods - measured).await?;
            while !self.course.interrupted {
                if let Some(window) = self.collect(measured).await? {
                    return Ok(window);
                }
            }
        }
    }

    /// Lets `periods` pass, under supervision.
    pub async fn wait(&mut self, periods: f64) -> Result<(), Fault> {
        for length in split(periods, self.segment_periods()) {
            self.watch(length).await?;
        }
        Ok(())
    }

    /// Measures the next `periods`; `None` as soon as they are disturbed.
    pub async fn collect(&mut self, periods: f64) -> Result<Option<Window>, Fault> {
        let mut history = History::default();
        // At least four parts, where that can be, so that a drift shows.
        for length in split(periods, self.segment_periods().min((periods / 4.0).floor().max(1.0))) {
            let segment = self.watch(length).await?;
            if segment.disturbed || history.parts.last().is_some_and(|last| last.order() != segment.order()) {
                return Ok(None);
            }
            history.push(segment)?;
        }
        history.into_window().map(Some)
    }

    /// Waits until every channel has converged within `tolerance`, or for `test.max_periods`.
    /// With `on_target`, the controllers' errors must have done so too.
    pub(crate) async fn settle(&mut self, tolerance: f64, on_target: bool) -> Result<Window, Fault> {
        let (mut history, mut held, length) =
            (History::default(), std::mem::take(&mut self.course.overtime), self.segment_periods());
        loop {
            let segment = self.watch(length).await?;
            if segment.disturbed {
                (history, held) = (History::default(), 0.0);
            }
            held += length;
            if !history.push(segment)? || history.parts.len() < FEWEST_PARTS {
                continue;
            }
            let count = (history.parts.len() / 9 * 3).max(FEWEST_PARTS);
            let mut window = Window::new(history.parts[history.parts.len() - count..].to_vec())?;
            let settling = Settling {
                window: &window,
                setup: &self.setup,
                is_response_held: self.modal.mode().is_some(),
                tolerance,
                held_periods: held,
            };
            let mut judge = self.criteria(&window);
            // A controller that is held will not bring its harmonic down.
            judge.is_harmonizing &= !self.harmonics.holds_any(&self.setup);
            let settled = (settling.has_converged() && (!on_target || judge.is_on_target(&window, tolerance)))
                || settling.is_stationary();
            let is_clear = !on_target || (judge.is_certain(&window.whole) && !judge.is_masked_by_hum(&window.whole));
            if (settled && is_clear) || held >= self.setup.spec.max_periods() {
                window.timed_out = !settled;
                return Ok(window);
            }
        }
    }

    /// The next `frames` of the raw excitation, unsupervised.
    pub(crate) async fn capture(&mut self, frames: usize) -> Result<(Segment, Raw), Fault> {
        let captured = self.desk.capture(frames).await?;
        self.account_for(&captured.0)?;
        Ok(captured)
    }
}

/// Segments of `length` periods, but for the last, that add up to `periods`.
pub(super) fn split(periods: f64, length: f64) -> impl Iterator<Item = f64> {
    let count = ((periods / length) as u64).max(1);
    (1..=count).map(move |i| if i < count { length } else { periods - length * (count - 1) as f64 })
}
