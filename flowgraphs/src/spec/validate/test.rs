use super::*;
use crate::spec::{Spacing, TestKind};

const MAX_POINTS: usize = 100_000;
const MAX_SWEEPS: f64 = 2000.0;
/// Beyond this, the loop check's period cannot hold enough of the lowest frequency's.
const MAX_SAMPLES_PER_PERIOD: f64 = 250_000.0;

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
    list(
        "test.frequencies_hz",
        test.frequencies_hz.as_ref(),
        1..=MAX_POINTS,
        |key, &hz| frequency(key, Some(hz)),
    )?;
    let points = test
        .frequencies_hz
        .as_ref()
        .map(Vec::len)
        .filter(|&count| count > 1);
    list(
        "test.levels",
        test.levels.as_ref(),
        points.unwrap_or(1)..=points.unwrap_or(MAX_POINTS),
        |key, &level| positive(key, level),
    )?;
    list(
        "test.lags_deg",
        test.lags_deg.as_ref(),
        1..=MAX_POINTS,
        |key, &lag| within(key, lag, 1.0..=179.0),
    )?;
    list("test.jumps", test.jumps.as_ref(), 0..=1000, |key, jump| {
        let is_point = test
            .frequencies_hz
            .iter()
            .flatten()
            .skip(1)
            .any(|&hz| hz == jump.to_hz);
        ensure(&format!("{key}.to_hz"), is_point, || {
            "must be one of frequencies_hz, after the first".into()
        })?;
        within(
            &format!("{key}.drive_factor"),
            jump.drive_factor,
            0.01..=20.0,
        )
    })?;
    within("test.ramp_periods", test.ramp_periods, 1.0..=1e6)?;
    within("test.hold_periods", test.hold_periods, 4.0..=1e7)?;
    within("test.max_periods", test.max_periods, 50.0..=1e7)?;
    within("test.duration_s", test.duration_s, 0.01..=1e7)?;
    positive("test.octaves_per_minute", test.octaves_per_minute)?;
    positive("test.hz_per_s", test.hz_per_s)?;
    within(
        "test.sweeps",
        test.sweeps.map(|count| count as f64),
        1.0..=MAX_SWEEPS,
    )?;
    within("test.cycles", test.cycles, 10.0..=1e11)?;
    within("test.stop_shift", test.stop_shift, 1e-4..=0.9)?;
    within("test.stop_share", test.stop_share, 1e-3..=0.9)?;

    let (low, high) = spec.frequency_range();
    within("test.hold_s", test.hold_s, 4.0 / low..=1e7 / high)?;
    ensure(
        "test.hold_s",
        test.hold_s.and(test.hold_periods).is_none(),
        || "give only one of hold_s or hold_periods".into(),
    )?;
    let start = test.start_hz.or(test.frequency_hz).unwrap_or(low);
    ensure("test.start_hz", (low..=high).contains(&start), || {
        "must lie between min_hz and max_hz".into()
    })?;
    ensure("test.end_hz", test.end_hz != Some(start), || {
        "must differ from start_hz; a dwell holds one frequency".into()
    })?;
    let highest_rate = MAX_SAMPLES_PER_PERIOD * low;
    ensure(
        "device.sample_rate_hz",
        spec.loop_rate_hz() <= highest_rate,
        || format!("must be at most {highest_rate} for a test at {low} Hz"),
    )?;
    if let Some(duration) = spec.logged_s() {
        let key = format!(
            "test.{}",
            if test.cycles.is_some() {
                "cycles"
            } else {
                spec.rate_key().0
            }
        );
        ensure(&key, (4.0 / low..=1e7).contains(&duration), || {
            format!("must give from four periods to 1e7 s, not {duration:.3e} s")
        })?;
        let shortest = duration * test.sweeps.unwrap_or(1) as f64 / MAX_POINTS as f64;
        within(
            "test.interval_s",
            test.interval_s,
            (4.0 / low).max(shortest)..=duration,
        )?;
    }
    for (key, name) in [
        ("test.response", &test.response),
        ("test.controlled", &test.controlled),
    ] {
        let is_response = name.is_none() || spec.position(name.as_deref()) > Some(0);
        let names = || {
            spec.responses
                .iter()
                .map(|response| response.name())
                .collect::<Vec<_>>()
                .join(", ")
        };
        ensure(key, is_response, || {
            format!("must name one of the responses: {}", names())
        })?;
    }
    let response = spec
        .channels()
        .nth(spec.position(test.response.as_deref()).unwrap_or(0));
    let has_phase = test.response.is_none()
        || response.is_some_and(|response| response.quantity() != crate::spec::Quantity::Force);
    ensure("test.response", has_phase, || "must not be a force".into())
}

fn check_keys(spec: &Spec) -> Checked {
    let (needed, optional): (&[&str], &[&str]) = match spec.test.kind {
        TestKind::SteppedSine => (
            &["frequencies_hz"],
            &[
                "hold_periods",
                "hold_s",
                "levels",
                "breakpoints",
                "jumps",
                "controlled",
            ],
        ),
        TestKind::SweptSine => (
            &["start_hz", "end_hz"],
            &[
                "duration_s",
                "octaves_per_minute",
                "hz_per_s",
                "sweeps",
                "interval_s",
                "spacing",
                "breakpoints",
                "controlled",
            ],
        ),
        TestKind::TrackedDwell => (
            if spec.responses.len() == 1 {
                &[]
            } else {
                &["response"]
            },
            &[
                "response",
                "start_hz",
                "frequency_hz",
                "duration_s",
                "cycles",
                "stop_shift",
                "interval_s",
                "min_hz",
                "max_hz",
                "controlled",
            ],
        ),
        TestKind::Dwell => (
            &["frequency_hz", "duration_s"],
            &["interval_s", "controlled"],
        ),
        TestKind::Backbone => (
            &["response", "start_hz", "levels"],
            &[
                "hold_periods",
                "hold_s",
                "min_hz",
                "max_hz",
                "controlled",
                "harmonic",
            ],
        ),
        TestKind::RingDown => (
            &["response", "start_hz"],
            &["min_hz", "max_hz", "stop_share"],
        ),
        TestKind::SteppedPhase => (
            &["response", "start_hz", "lags_deg"],
            &["hold_periods", "hold_s", "min_hz", "max_hz", "controlled"],
        ),
    };
    let combining: &[&str] = if spec.is_phase_locked() {
        &[]
    } else {
        &["control_sensors", "combine"]
    };
    let optional = [
        optional,
        combining,
        &["kind", "report_harmonics", "ramp_periods", "max_periods"],
    ]
    .concat();
    let (test, there) = (&spec.test, with_kind(spec.test.kind));
    keys("test", test, needed, &optional, &there)?;
    let one_of = |choices: &[(&str, Option<f64>)], most: usize| {
        let names = choices
            .iter()
            .map(|choice| choice.0)
            .collect::<Vec<_>>()
            .join(" or ");
        let given: Vec<_> = choices.iter().filter(|choice| choice.1.is_some()).collect();
        ensure(&format!("test.{}", choices[0].0), !given.is_empty(), || {
            format!("is needed {there}: give {names}")
        })?;
        ensure(
            &format!("test.{}", given[given.len() - 1].0),
            given.len() <= most,
            || format!("give only one of {names}"),
        )
    };
    match test.kind {
        TestKind::SweptSine => {
            one_of(
                &[
                    ("duration_s", test.duration_s),
                    ("octaves_per_minute", test.octaves_per_minute),
                    ("hz_per_s", test.hz_per_s),
                ],
                1,
            )?;
            let other_rate = test.spacing.and_then(|spacing| {
                if spacing == Spacing::Linear {
                    test.octaves_per_minute
                } else {
                    test.hz_per_s
                }
            });
            ensure("test.spacing", other_rate.is_none(), || {
                format!("does not fit {}", spec.rate_key().0)
            })
        }
        TestKind::TrackedDwell => {
            one_of(
                &[
                    ("start_hz", test.start_hz),
                    ("frequency_hz", test.frequency_hz),
                ],
                1,
            )?;
            one_of(
                &[("duration_s", test.duration_s), ("cycles", test.cycles)],
                2,
            )?;
            ensure(
                "responses",
                spec.responses
                    .iter()
                    .any(|response| response.quantity() != crate::spec::Quantity::Force),
                || "must hold a response that is not a force, to follow the resonance by".into(),
            )
        }
        _ => Ok(()),
    }
}

/// Where `interval_s` is left out, nothing else bounds the points of many sweeps.
pub(super) fn check_points(spec: &Spec) -> Checked {
    let (Some(sweep), Some(sweeps)) = (spec.sweep(), spec.test.sweeps) else {
        return Ok(());
    };
    let points = (sweep.duration_s / spec.interval_s()).round() * sweeps as f64;
    ensure("test.sweeps", points <= MAX_POINTS as f64, || {
        format!(
            "would log at least {points} points, and a test has at most {MAX_POINTS}; give a longer interval_s"
        )
    })
}
