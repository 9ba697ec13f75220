use super::*;
use crate::spec::TestKind;

const MAX_POINTS: usize = 100_000;
/// Beyond this, the loop check's period cannot hold enough of the lowest frequency's.
const MAX_SAMPLES_A_PERIOD: f64 = 250_000.0;

pub(super) fn check(spec: &Spec) -> Checked {
    check_keys(spec)?;
    let test = &spec.test;
    let frequency = |key: &str, hz: Option<f64>| within(key, hz, 0.1..=100_000.0);
    for (key, hz) in [
        ("frequency_hz", test.frequency_hz),
        ("start_hz", test.start_hz),
        ("end_hz", test.end_hz),
        ("min_hz", test.min_hz),
        ("max_hz", test.max_hz),
    ] {
        frequency(&format!("test.{key}"), hz)?;
    }
    list("test.frequencies_hz", test.frequencies_hz.as_ref(), 1..=MAX_POINTS, |key, &hz| frequency(key, Some(hz)))?;
    let points = test.frequencies_hz.as_ref().map(Vec::len).filter(|&count| count > 1);
    list("test.levels", test.levels.as_ref(), points.unwrap_or(1)..=points.unwrap_or(MAX_POINTS), |key, &level| {
        positive(key, level)
    })?;
    list("test.lags_deg", test.lags_deg.as_ref(), 1..=MAX_POINTS, |key, &lag| within(key, lag, 1.0..=179.0))?;
    list("test.jumps", test.jumps.as_ref(), 0..=1000, |key, jump| {
        let is_point = test.frequencies_hz.iter().flatten().skip(1).any(|&hz| hz == jump.to_hz);
        ensure(&format!("{key}.to_hz"), is_point, || "must be one of frequencies_hz, after the first".into())?;
        within(&format!("{key}.drive_factor"), jump.drive_factor, 0.01..=20.0)
    })?;
    let mut below = 0.0;
    list("test.breakpoints", test.breakpoints.as_ref(), 1..=1000, |key, point| {
        let floor = std::mem::replace(&mut below, point.frequency_hz);
        number(
            &format!("{key}.frequency_hz"),
            Some(point.frequency_hz),
            |hz| hz > floor,
            "positive and above the one before",
        )?;
        positive(&format!("{key}.level"), point.level)
    })?;
    within("test.ramp_periods", test.ramp_periods, 1.0..=1e6)?;
    within("test.hold_periods", test.hold_periods, 4.0..=1e7)?;
    within("test.max_periods", test.max_periods, 50.0..=1e7)?;
    within("test.duration_s", test.duration_s, 0.01..=1e7)?;

    let (low, high) = spec.frequency_range();
    let start = test.start_hz.unwrap_or(low);
    ensure("test.start_hz", (low..=high).contains(&start), || "must lie between min_hz and max_hz".into())?;
    ensure("test.end_hz", test.end_hz != Some(start), || {
        "must differ from start_hz; a dwell holds one frequency".into()
    })?;
    let highest_rate = MAX_SAMPLES_A_PERIOD * low;
    ensure("device.sample_rate_hz", spec.loop_rate_hz() <= highest_rate, || {
        format!("must be at most {highest_rate} for a test at {low} Hz")
    })?;
    if let Some(duration) = test.duration_s {
        ensure("test.duration_s", duration >= 4.0 / low, || "must be at least four periods".into())?;
        within("test.interval_s", test.interval_s, (4.0 / low).max(duration / MAX_POINTS as f64)..=duration)?;
    }
    for (key, name) in [("test.response", &test.response), ("test.controlled", &test.controlled)] {
        let is_response = name.is_none() || spec.position(name.as_deref()) > Some(0);
        let names = || spec.responses.iter().map(|response| response.name()).collect::<Vec<_>>().join(", ");
        ensure(key, is_response, || format!("must name one of the responses: {}", names()))?;
    }
    let response = spec.channels().nth(spec.position(test.response.as_deref()).unwrap_or(0));
    let has_phase =
        test.response.is_none() || response.is_some_and(|response| response.quantity() != crate::spec::Quantity::Force);
    ensure("test.response", has_phase, || "must not be a force".into())?;
    check_levels(spec)
}

fn check_keys(spec: &Spec) -> Checked {
    let (needed, optional): (&[&str], &[&str]) = match spec.test.kind {
        TestKind::SteppedSine => (&["frequencies_hz"], &["hold_periods", "levels", "jumps", "controlled"]),
        TestKind::SweptSine => {
            (&["start_hz", "end_hz", "duration_s"], &["interval_s", "spacing", "breakpoints", "controlled"])
        }
        TestKind::Dwell => (&["frequency_hz", "duration_s"], &["interval_s", "controlled"]),
        TestKind::Backbone => (&["response", "start_hz", "levels"], &["hold_periods", "min_hz", "max_hz"]),
        TestKind::SteppedPhase => (&["response", "start_hz", "lags_deg"], &["hold_periods", "min_hz", "max_hz"]),
    };
    let optional = [optional, &["kind", "report_harmonics", "ramp_periods", "max_periods"]].concat();
    keys("test", &spec.test, needed, &optional, &with_kind(spec.test.kind))
}

fn check_levels(spec: &Spec) -> Checked {
    let (controlled, levels) = (spec.controlled_channel(), spec.levels());
    let key = format!("{}.level", Spec::channel_table(controlled));
    ensure(&key, !levels.is_empty(), || "is needed: the peak amplitude to hold".into())?;
    for (index, channel) in spec.channels().enumerate().skip(1) {
        let key = format!("{}.level", Spec::channel_table(index));
        ensure(&key, index == controlled || channel.level.is_none(), || {
            "has no use unless test.controlled names this response".into()
        })?;
    }
    Ok(())
}
