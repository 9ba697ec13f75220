//! The keys of tests that identify a mode.

use super::*;
use crate::spec::TestKind;
use puresine_blocks::dsp::MAX_ORDER;

pub(super) fn check(spec: &Spec) -> Checked {
    check_sensors(spec)?;
    let (test, control) = (&spec.test, &spec.control);
    let h = spec.resonant_harmonic();
    within("test.harmonic", h as f64, 1.0..=MAX_ORDER as f64)?;
    ensure(
        "test.harmonic",
        h == 1 || spec.harmonics().contains(&h),
        || {
            "must be one of control.harmonics, since that harmonic of the excitation would drive the resonance itself".into()
        },
    )?;
    ensure(
        "test.controlled",
        h == 1 || test.controlled.is_none(),
        || "has no use in a superharmonic backbone".into(),
    )?;
    let has_gains = control
        .level_ki
        .or(control.pll_kp)
        .or(control.pll_ki)
        .is_some();
    let is_modelled =
        control.adapt_level.unwrap_or(!has_gains) && control.pll_kp.or(control.pll_ki).is_none();
    ensure(
        "test.kind",
        test.kind != TestKind::RingDown || is_modelled,
        || {
            "can be a ring-down only under the control from a model, so leave out level_ki, pll_kp and pll_ki".into()
        },
    )
}

fn check_sensors(spec: &Spec) -> Checked {
    let is_on_base = spec.excitation.quantity().derivative().is_some();
    for (index, response) in spec.channels().enumerate().skip(1) {
        let key = |name: &str| format!("{}.{name}", Spec::channel_table(index));
        let is_motion = response.quantity().derivative().is_some();
        positive(&key("weight"), response.weight)?;
        ensure(
            &key("weight"),
            response.weight.is_none() || is_on_base && is_motion,
            || "needs a response and an excitation that are both motions".into(),
        )?;
        if response.at_drive_point == Some(true) {
            let has_force = spec.excitation.quantity() == crate::spec::Quantity::Force;
            ensure(&key("at_drive_point"), has_force && is_motion, || {
                "needs a response that is a motion, and an excitation that is a force".into()
            })?;
            ensure(
                &key("at_drive_point"),
                spec.drive_point_sensor() == Some(index),
                || "is already true of another response".into(),
            )?;
        }
    }
    Ok(())
}
