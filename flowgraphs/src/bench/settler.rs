//! Decides when a hold has lasted long enough, and which part of it is the point.

use crate::measurement::{FEWEST_PARTS, History, Segment, Settling, Window};
use crate::state::LoopState;
use puresine_blocks::device::Fault;

/// Once time is up, the order may change this often before a window of any length must do.
const LATE_ORDERS: usize = 2;

pub(super) struct Settler {
    tolerance: f64,
    on_target: bool,
    history: History,
    held_periods: f64,
    /// The last segment's order, and how often that has changed since time was up.
    order: Option<usize>,
    late_orders: usize,
    /// How many harmonics' controllers had been given up at the last segment.
    given_up: usize,
}

impl Settler {
    /// With `on_target`, the controllers' errors must converge too.
    pub fn new(tolerance: f64, on_target: bool, held_periods: f64) -> Self {
        Self {
            tolerance,
            on_target,
            history: History::default(),
            held_periods,
            order: None,
            late_orders: 0,
            given_up: 0,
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
        // What a controller did before it was given up is no part of the point.
        let given_up = state.given_up().len();
        if std::mem::replace(&mut self.given_up, given_up) < given_up {
            self.history = History::default();
        }
        self.held_periods += periods;
        let is_overdue = self.held_periods >= state.setup.spec.max_periods();
        let is_new_order = self.order.replace(segment.order()) != Some(segment.order());
        if !self.history.push(segment)? {
            return Ok(None);
        }
        if self.history.parts.len() < FEWEST_PARTS {
            // A frequency that swings can change the order of the fit again and again, and each
            // change starts the history anew.
            self.late_orders += usize::from(is_overdue && is_new_order);
            let window = (self.late_orders > LATE_ORDERS).then(|| self.history.parts.clone());
            return window.map(Window::timed_out).transpose();
        }
        let (tolerance, on_target, parts) = (self.tolerance, self.on_target, &self.history.parts);
        // The last third, in a number of parts that can be compared in thirds.
        let mut window =
            Window::new(parts[parts.len() - (parts.len() / 9 * 3).max(FEWEST_PARTS)..].to_vec())?;
        let settling = self.settling(&window, state);
        // A controller that is held will not bring its harmonic down, but the others may.
        let waveform = state.waveform.without(state.given_up());
        let mut judge = state.judge(window.whole.frequency_hz());
        judge.waveform = &waveform;
        let is_on_target = !on_target || judge.is_on_target(&window, tolerance);
        let has_converged = settling.has_converged();
        // The controllers trail a steady drift for as long as it lasts, so the point's own tolerances must do.
        let keeps_up = || !on_target || judge.is_on_target(&window, f64::INFINITY);
        let is_drifting = !has_converged && keeps_up() && settling.is_drifting();
        let settled = has_converged && is_on_target || is_drifting || settling.is_stationary();
        window.is_drifting = is_drifting;
        let settling = self.settling(&window, state);
        let must_go_on = || {
            !judge.is_certain(&window.whole)
                || judge.is_masked_by_hum(&window.whole)
                || state.is_modelled() && !judge.bounds().are_kept(&window)
                || judge.is_off_lag(&window.whole)
                || judge.is_distorted(&window.whole)
                || judge.unsteadiness(&window).is_some() && settling.may_calm_down(false)
                || judge.has_ripple(&window.whole) && settling.may_calm_down(true)
        };
        let is_clear = !(on_target && must_go_on());
        let is_overdue = is_overdue && !(is_on_target && settling.is_ringing_down());
        window.timed_out = !settled;
        Ok((settled && is_clear || is_overdue).then_some(window))
    }

    fn settling<'a>(&'a self, window: &'a Window, state: &'a LoopState) -> Settling<'a> {
        let parts = &self.history.parts;
        Settling {
            window,
            earlier: &parts[..parts.len() - window.parts().len()],
            setup: &state.setup,
            harmonics: state.waveform.harmonics(),
            is_response_held: state.is_modelled(),
            tolerance: self.tolerance,
            held_periods: self.held_periods,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::Status;
    use crate::state::Change;
    use crate::testing::{holding, segment, steady};

    #[test]
    fn a_hold_waits_for_the_harmonics_that_are_not_given_up() {
        let segments = |held: &[usize]| {
            let mut state = holding(10.0, 1.0);
            state.setup.spec.test.max_periods = Some(200.0);
            state.apply(Change::HeldHarmonics(held.to_vec()));
            state.has_held_harmonics = true;
            let distorted = segment(&state, 10.0, &[&[(1.0, 1.0)], &[(1.0, 1.0), (3.0, 0.1)]]);
            let mut settler = Settler::new(1e-3, true, 0.0);
            (1..).find(|_| {
                settler
                    .add(distorted.clone(), 4.0, &state)
                    .unwrap()
                    .is_some()
            })
        };
        assert!(segments(&[3]) < Some(20) && segments(&[2]) == Some(50));
        assert!(segments(&[]) < Some(20), "the flag alone stands for all");
    }

    #[test]
    fn a_hold_times_out_although_the_order_of_the_fit_keeps_changing() {
        let mut state = holding(10.0, 1.0);
        state.setup.spec.test.max_periods = Some(100.0);
        let mut settler = Settler::new(1e-3, true, 0.0);
        let window = (0..40).find_map(|i| {
            state.fitted_order = 7 + i / 3 % 2;
            (settler.add(steady(&state, 10.0, 1.0), 4.0, &state)).unwrap()
        });
        let point = state.judge(10.0).point(&window.unwrap(), 100.0, false);
        assert_eq!(point.status, Status::Unsettled);
    }
}
