//! Decides when a hold has lasted long enough, and which part of it is the point.

use crate::measurement::{FEWEST_PARTS, History, Segment, Settling, Window};
use crate::state::LoopState;
use puresine_blocks::device::Fault;

/// The controllers trail a steady drift for as long as it lasts, and may by this multiple of the tolerance.
const TRAILING: f64 = 5.0;

pub(super) struct Settler {
    tolerance: f64,
    on_target: bool,
    history: History,
    held_periods: f64,
}

impl Settler {
    /// With `on_target`, the controllers' errors must converge too.
    pub fn new(tolerance: f64, on_target: bool, held_periods: f64) -> Self {
        Self {
            tolerance,
            on_target,
            history: History::default(),
            held_periods,
        }
    }

    /// Takes a segment of `periods`, and returns the window once it has settled or time is up.
    pub fn add(
        &mut self,
        segment: Segment,
        periods: f64,
        state: &LoopState,
    ) -> Result<Option<Window>, Fault> {
        if segment.disturbed {
            *self = Self::new(self.tolerance, self.on_target, 0.0);
        }
        self.held_periods += periods;
        if !self.history.push(segment)? || self.history.parts.len() < FEWEST_PARTS {
            return Ok(None);
        }
        let Self {
            tolerance,
            on_target,
            held_periods,
            history: History { ref parts, .. },
        } = *self;
        // The last third, in a number of parts that can be compared in thirds.
        let window =
            Window::new(parts[parts.len() - (parts.len() / 9 * 3).max(FEWEST_PARTS)..].to_vec())?;
        let is_response_held = state.is_modelled();
        let settling = Settling {
            window: &window,
            earlier: &parts[..parts.len() - window.parts().len()],
            setup: &state.setup,
            harmonics: state.waveform.harmonics(),
            is_response_held,
            tolerance,
            held_periods,
        };
        let mut judge = state.judge(window.whole.frequency_hz());
        // A controller that is held will not bring its harmonic down.
        judge.is_harmonizing &= !state.has_held_harmonics;
        let is_on_target = !on_target || judge.is_on_target(&window, tolerance);
        let has_converged = settling.has_converged();
        let keeps_up = || !on_target || judge.is_on_target(&window, TRAILING * tolerance);
        let is_drifting = !has_converged && keeps_up() && settling.is_drifting();
        let settled = has_converged && is_on_target || is_drifting || settling.is_stationary();
        let mut window = window.clone();
        window.is_drifting = is_drifting;
        let must_go_on = || {
            !judge.is_certain(&window.whole)
                || judge.is_masked_by_hum(&window.whole)
                || judge.is_off_lag(&window.whole)
                || judge.unsteadiness(&window).is_some() && settling.may_calm_down(false)
                || judge.has_ripple(&window.whole) && settling.may_calm_down(true)
        };
        let is_clear = !(on_target && must_go_on());
        window.timed_out = !settled;
        Ok(
            ((settled && is_clear) || held_periods >= state.setup.spec.max_periods())
                .then_some(window),
        )
    }
}
