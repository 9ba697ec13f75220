use super::*;
use crate::spec::{Method, TestKind};
use puresine_blocks::dsp::MAX_ORDER;
use std::collections::BTreeSet;

pub(super) fn check(spec: &Spec) -> Checked {
    let (control, rate, highest_hz) =
        (&spec.control, spec.loop_rate_hz(), spec.frequency_range().1);
    // A converter's decimation filters are flat only to a fifth of the loop's rate.
    let (bound, meaning) = match spec.device.kind.is_decimated() {
        true => (0.2 * rate, "a fifth of the decimated sample rate"),
        false => (0.5 * rate, "half the sample rate"),
    };
    let sampled = |key: &str, h: usize| {
        let hz = h as f64 * highest_hz;
        ensure(key, hz < bound, || {
            format!(
                "harmonic {h} of {highest_hz} Hz is {hz} Hz, which is not below {meaning}, {bound} Hz"
            )
        })
    };
    let mut seen = BTreeSet::new();
    list(
        "control.harmonics",
        control.harmonics.as_ref(),
        0..=MAX_ORDER,
        |key, &h| {
            within(key, h as f64, 2.0..=MAX_ORDER as f64)?;
            ensure(key, seen.insert(h), || {
                format!("harmonic {h} is listed twice")
            })?;
            sampled(key, h)
        },
    )?;
    sampled("device.sample_rate_hz", 1)?;
    if let Some(order) = spec.test.report_harmonics {
        within(
            "test.report_harmonics",
            order as f64,
            1.0..=MAX_ORDER as f64,
        )?;
        sampled("test.report_harmonics", order)?;
    }
    let diverges_at = rate / (spec.order() + 1) as f64;
    let wanted = format!(
        "positive and below {diverges_at:.1}, the sample rate over H + 1, where the estimator diverges"
    );
    number(
        "control.cutoff_rad_per_s",
        control.cutoff_rad_per_s,
        |cutoff| cutoff >= 1e-4 && cutoff < diverges_at,
        &wanted,
    )?;
    not_negative("control.kp", control.kp)?;
    not_negative("control.ki", control.ki)?;
    positive("control.level_ki", control.level_ki)?;
    positive("control.pll_kp", control.pll_kp)?;
    positive("control.pll_ki", control.pll_ki)?;

    let controlled_once = |left: &mut Vec<usize>, key: &str, h: usize| {
        let before = left.len();
        left.retain(|&other| other != h);
        ensure(&format!("{key}.harmonic"), left.len() < before, || {
            "must be one of control.harmonics, and listed once".into()
        })
    };
    let mut left = spec.harmonics();
    list(
        "control.gains",
        Some(&control.gains),
        0..=MAX_ORDER,
        |key, gains| {
            controlled_once(&mut left, key, gains.harmonic)?;
            not_negative(&format!("{key}.kp"), gains.kp)?;
            not_negative(&format!("{key}.ki"), gains.ki)
        },
    )?;
    let mut left = spec.harmonics();
    list(
        "control.targets",
        Some(&control.targets),
        0..=MAX_ORDER,
        |key, target| {
            controlled_once(&mut left, key, target.harmonic)?;
            within(&format!("{key}.ratio"), target.ratio, 0.0..=10.0)?;
            finite(&format!("{key}.phase_deg"), target.phase_deg)
        },
    )?;
    let plain = spec.test.kind == TestKind::SteppedSine
        && spec.test.controlled.is_none()
        && spec.test.jumps.is_none()
        && spec.test.control_sensors.is_none()
        && !spec.has_notches();
    let fits = plain || control.method != Some(Method::Iterative);
    ensure("control.method", fits, || {
        "can be iterative only in a stepped sine that holds the excitation, without jumps, notches or several control sensors".into()
    })
}
