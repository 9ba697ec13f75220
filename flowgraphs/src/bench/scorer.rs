//! Turns a window into a point, with the user's columns.

use super::control_loop::ControlLoop;
use crate::measurement::{Window, has_jumped, is_stable};
use crate::results::{Point, Status};
use crate::state::Law;

/// Works out a value of the user's from a point and its window.
pub(crate) type Column = (String, Box<dyn Fn(&Point, &Window) -> f64 + Send + Sync>);

pub(super) fn point(control: &ControlLoop, window: &Window, columns: &[Column]) -> Point {
    let state = &control.state;
    let judge = state.judge(window.whole.frequency_hz());
    let mut point = judge.point(
        window,
        state.periods,
        state.setpoint.is_jump || state.has_crossed_fold,
    );
    let hz = point.frequency_hz;
    if point.status == Status::Impure {
        let (percent, rest) = (100.0 * point.residual, judge.rest(window));
        control.note(
            "impure",
            format!("at {hz:.4} Hz the residual of {percent:.2} % is mostly {rest}"),
        );
    }
    if point.status == Status::Hum {
        let mains = format!(
            "one of the mains at {:.2} Hz",
            state.setup.check.hum.mains_hz
        );
        control.note(
            "hum",
            format!("at {hz:.4} Hz a harmonic lies too near {mains} to be told from its hum"),
        );
    }
    // Under any other control the branch is known.
    if matches!(state.law, Law::Level | Law::FeedForward | Law::Model)
        && state.setup.controlled() == 0
    {
        point.jump |= state
            .previous_point
            .as_ref()
            .is_some_and(|previous| has_jumped(&state.setup, previous, &point));
    }
    let (spec, check) = (&state.setup.spec, &state.setup.check);
    if spec.tells_stability() {
        let mode = match state.law {
            Law::Modal(mode) | Law::PhaseLock(mode, _) => Some(mode),
            _ => check.resonance_near(hz).copied(),
        };
        let previous = state.previous_point.as_ref();
        point.stable = Some(mode.is_none_or(|mode| is_stable(spec, &mode, &point, previous)));
    }
    point.columns = columns
        .iter()
        .map(|(name, value)| (name.clone(), value(&point, window)))
        .collect();
    point
}
