//! Notches in steps and dwells, and several control sensors.

use crate::support::*;
use crate::sweeps::{table, transmissibility};
use puresine::Spec;
use puresine::spec::Quantity;
use std::f64::consts::TAU;

const STEPS: &str =
    "kind = 'stepped-sine'\nfrequencies_hz = [70, 105, 115, 119, 120, 122, 127, 135, 121]";

/// Each point has the level, or the notch where the closed form says so, and the raw samples never pass it by more than `overshoot`.
#[track_caller]
fn assert_notched(mut spec: Spec, overshoot: f64) {
    let (sandbox, notch) = (Sandbox::new(), 100.0);
    spec.responses[0].notch_level = Some(notch);
    for point in ok_points(
        puresine::Session::new(spec.clone())
            .folder(sandbox.path("out"))
            .record(true)
            .run()
            .unwrap(),
    ) {
        let free = 9.81 * transmissibility(&spec, point.frequency_hz).norm();
        assert_within(amplitude(&point, "tip", 1), free.min(notch), 2e-3);
        assert_eq!(point.limited_by.as_deref(), (free > notch).then_some("tip"));
    }
    assert_below(
        peak(&recorded(&sandbox.path("out"), 2)),
        (1.0 + overshoot) * notch,
    );
}

#[test]
fn steps_and_dwells_give_way_under_control_from_a_model() {
    assert_notched(table(STEPS), 0.03);
    assert_notched(
        table("kind = 'dwell'\nfrequency_hz = 120\nduration_s = 3"),
        0.03,
    );
}

#[test]
fn steps_pass_a_mode_that_hardly_stands_out_of_the_tables_own_motion() {
    for shape in [0.3, 0.6, 1.2] {
        let mut spec = table(STEPS);
        spec.device
            .structure
            .as_mut()
            .unwrap()
            .shapes
            .insert("tip".into(), vec![shape]);
        for point in ok_points(run(spec.clone())) {
            assert_within(
                amplitude(&point, "tip", 1),
                9.81 * transmissibility(&spec, point.frequency_hz).norm(),
                2e-3,
            );
        }
    }
}

#[test]
fn they_give_way_under_the_level_controller_too() {
    let mut spec = table(&STEPS.replace(", 121]", "]"));
    (spec.control.pll_kp, spec.test.ramp_periods) = (Some(1.0), Some(100.0));
    assert_notched(spec, 0.31);
}

#[test]
fn a_hardening_beam_and_its_backbone_keep_to_a_notch_in_another_motion() {
    let text = edit(
        &example_text("settling"),
        "at = \"x3\"",
        "at = 'x3'\nnotch_level = '150 mm/s'",
    );
    for test in [
        "kind = 'stepped-sine'\nfrequencies_hz = [8, 8.8, 9.2, 9.6, 10, 10.5]",
        "kind = 'backbone'\nresponse = 'x3'\nstart_hz = 8.9\nlevels = [0.1, 2, 3]",
    ] {
        let points = ok_points(run(Spec::parse(&with_test(&text, test)).unwrap()));
        assert!(points[0].limited_by.is_none() && points[2].limited_by.is_some());
        for point in &points {
            let shares = [
                amplitude(point, "x3", 1) * TAU * point.frequency_hz / 0.15,
                amplitude(point, "force", 1) / point.target_level,
            ];
            assert_within(shares[0].max(shares[1]), 1.0, 3e-4);
        }
    }
}

#[test]
fn the_notch_may_be_on_another_response_than_the_modes() {
    let mut spec = table(STEPS);
    spec.device
        .structure
        .as_mut()
        .unwrap()
        .shapes
        .insert("side".into(), vec![-4.0]);
    let mut side = spec.responses[0].clone();
    (side.name, side.at, side.quantity, side.notch_level) = (
        Some("side".into()),
        Some("side".into()),
        Some(Quantity::Velocity),
        Some(0.2),
    );
    spec.responses.push(side);
    let points = ok_points(run(spec));
    points[2..7]
        .iter()
        .for_each(|point| assert_within(amplitude(point, "side", 1), 0.2, 3e-4));
    assert!(points[4].limited_by.as_deref() == Some("side") && points[0].limited_by.is_none());
}

#[test]
fn control_sensors_are_combined_by_their_mean_amplitude_or_their_largest() {
    let sweep = "kind = 'swept-sine'\nstart_hz = 110\nend_hz = 135\noctaves_per_minute = 0.2";
    // The second sensor resonates, which no fixture should do.
    let cases = [(sweep, 0.1), (STEPS, 0.3), (STEPS, 2.7)];
    for (combine, (test, shape)) in ["Mean", "largest"]
        .into_iter()
        .flat_map(|combine| cases.map(|case| (combine, case)))
    {
        let mut spec = table(&format!(
            "{test}\ncontrol_sensors = ['table', 'tip']\ncombine = '{combine}'"
        ));
        spec.device
            .structure
            .as_mut()
            .unwrap()
            .shapes
            .insert("tip".into(), vec![shape]);
        let points = run(spec).points;
        assert!(
            points.iter().filter(|point| !point.status.is_ok()).count() <= points.len() / 50
                && points.len() >= 9
        );
        for point in points {
            let [table, corner] = ["table", "tip"].map(|name| amplitude(&point, name, 1));
            assert_within(
                if combine == "largest" {
                    table.max(corner)
                } else {
                    (table + corner) / 2.0
                },
                9.81,
                if test == STEPS { 2e-3 } else { 0.025 },
            );
        }
    }
}
