//! Refuses a step or a command that the loop cannot take, before any block sees it.

use crate::state::{Law, LoopState, Step};
use puresine_blocks::ParameterError;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{
    Adjustable, HarmonicPi, LevelPi, Limiter, Lms, ModalControl, Nco, Pll, Series,
};
use std::any::Any;

/// A frequency that was worked out may miss the range by this share.
const ROUNDING: f64 = 1e-9;

/// The harmonics and the gains hold only where the spec was checked and the loop measured.
pub(super) fn frequency(state: &LoopState, hz: f64) -> Result<(), Fault> {
    let (low, high) = (
        state.setup.check.band.low_hz,
        state.setup.check.band.high_hz,
    );
    let outside = || {
        Fault::new(
            FaultKind::Setup,
            format!("{hz} Hz is outside the spec's range, {low} to {high} Hz"),
        )
    };
    (low * (1.0 - ROUNDING)..=high * (1.0 + ROUNDING))
        .contains(&hz)
        .then_some(())
        .ok_or_else(outside)
}

/// Refuses a `value` that is not above zero and below `bound`.
pub(super) fn positive(name: &str, value: f64, bound: f64) -> Result<(), Fault> {
    let wanted = if bound.is_finite() {
        format!("between 0 and {bound}")
    } else {
        "finite and positive".into()
    };
    let refusal = || {
        Fault::new(
            FaultKind::Setup,
            format!("{name} must be {wanted}, not {value}"),
        )
    };
    (value > 0.0 && value < bound)
        .then_some(())
        .ok_or_else(refusal)
}

pub(super) fn step(state: &LoopState, step: Step, ramp_periods: f64) -> Result<(), Fault> {
    frequency(state, step.frequency_hz)?;
    if step.is_free && !(matches!(state.law, Law::Modal(_)) && step.lag_deg.is_some()) {
        let cause = "a free decay must begin from a lag that the control from a model holds";
        return Err(Fault::new(FaultKind::Setup, cause));
    }
    positive("a step's level", step.level, f64::INFINITY)?;
    positive("a step's lag_deg", step.lag_deg.unwrap_or(90.0), 180.0)?;
    positive(
        "a step's drive_factor",
        step.drive_factor.unwrap_or(1.0),
        f64::INFINITY,
    )?;
    positive("a ramp's periods", ramp_periods, f64::INFINITY)
}

/// Tries a command on an algorithm like the one that it is meant for.
pub(super) fn command(state: &LoopState, command: &dyn Any) -> Result<(), ParameterError> {
    fn try_on<A: Adjustable>(
        command: &dyn Any,
        algorithm: impl FnOnce() -> Result<A, ParameterError>,
    ) -> Result<(), ParameterError> {
        command
            .downcast_ref()
            .map_or(Ok(()), |command| algorithm()?.apply(command))
    }
    let setup = &state.setup;
    let (rate, order, limit_v) = (
        setup.check.summary.sample_rate_hz,
        setup.reach,
        setup.spec.limits.drive_v,
    );
    try_on(command, || HarmonicPi::new(rate, order, &[], limit_v))?;
    try_on(command, || LevelPi::new(rate, 0.0, 0.0, limit_v))?;
    try_on(command, || Limiter::new(rate, limit_v, 1.0))?;
    try_on(command, || {
        Lms::from_cutoff(rate, order, state.gains.cutoff_rad_per_s)
    })?;
    try_on(command, || {
        ModalControl::new(rate, 0.0, limit_v, Default::default())
    })?;
    try_on(command, || Nco::new(rate, state.frequency_hz()))?;
    try_on(command, || Pll::new(rate, 1.0, 0.0, 0.0))?;
    try_on(command, || Series::new(rate, order))
}
