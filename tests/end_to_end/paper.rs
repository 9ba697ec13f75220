//! The paper's experiments, against the reference.

use crate::support::*;
use puresine_flowgraphs::results::{State, Status};
use puresine_flowgraphs::stability::drive_points;

#[test]
fn the_beam_follows_the_reference_with_a_pure_force() {
    let points = ok_points(run(example("beam")));
    assert_eq!(points.len(), 31);
    for point in &points {
        let [first, phase_deg, third] = reference("main-upper", point.frequency_hz);
        (2..=7).for_each(|h| {
            assert_below(
                amplitude(point, "force", h) / amplitude(point, "force", 1),
                2e-6,
            )
        });
        assert_below(point.residual, 2e-4);
        assert_within(amplitude(point, "x3", 1), first, 4e-6);
        assert_within(amplitude(point, "x3", 3), third, 5e-6);
        assert_below(
            (point.coefficient("x3", 1).unwrap().phase_deg - phase_deg).abs(),
            2e-3,
        );
        assert_within(point.periods, 610.0, 3e-5);
    }
}

#[test]
fn without_harmonization_the_third_harmonic_is_a_third_of_the_force() {
    let mut spec = example("beam");
    spec.control.harmonics = Some(Vec::new());
    let last = ok_points(run(spec)).pop().unwrap();
    assert_within(
        amplitude(&last, "force", 3) / amplitude(&last, "force", 1),
        0.335,
        2e-3,
    );
    assert_within(last.distortion, 0.335, 2e-3);
}

#[test]
fn the_isolated_branch_is_reached_followed_and_marked_where_it_does_not_repeat() {
    let results = run(example("isolated-branch"));
    assert_eq!(results.run.outcome.state, State::Missed);
    let jump = results.points.iter().position(|point| point.jump).unwrap();
    let within = |low: f64, high: f64| {
        results.points[jump..]
            .iter()
            .filter(move |point| (low..high).contains(&(point.frequency_hz / FIRST_MODE_HZ)))
    };
    assert!(jump == 5 && within(1.349, 1.351).count() == 1 && within(1.849, 1.851).count() == 1);
    for point in within(1.349, 1.851) {
        assert_eq!(point.status, Status::Ok);
        assert_within(
            amplitude(point, "x3", 1),
            reference("isola-upper", point.frequency_hz)[0],
            9e-7,
        );
        (2..=11).for_each(|h| assert_below(amplitude(point, "force", h) / 2.0, 2e-7));
    }
    assert_eq!(
        within(1.29, 1.31).next().unwrap().status,
        Status::NonPeriodic
    );
    // The motion is chaotic there, and may fall off the branch at any time.
    for point in within(1.0, 1.31).filter(|point| point.status.is_ok()) {
        assert_within(
            amplitude(point, "x3", 1),
            reference("main-lower", point.frequency_hz)[0],
            2e-3,
        );
    }
}

#[test]
fn jumps_are_marked_up_and_down_and_nothing_else_is() {
    let mut spec = quick_beam(&[
        1.1, 1.15, 1.18, 1.25, 1.3, 1.22, 1.16, 1.14, 1.12, 1.1, 1.0, 0.9,
    ]);
    spec.test.ramp_periods = Some(40.0);
    let points = ok_points(run(spec));
    assert_eq!(
        Vec::from_iter((0..points.len()).filter(|&i| points[i].jump)),
        [3, 8]
    );
    assert_within(
        amplitude(&points[6], "x3", 1),
        reference("main-lower", points[6].frequency_hz)[0],
        7e-5,
    );
}

#[test]
fn the_criterion_accepts_x1_and_rejects_x2_as_runs_do() {
    let mut spec = example("beam");
    let verdicts = drive_points(&spec).unwrap();
    assert!(
        verdicts[0].drive_point == "x1"
            && verdicts[0].stability.stable
            && !verdicts[1].stability.stable
    );
    assert_within(verdicts[1].mass_ratios[1], 0.85, 2e-3);
    let range = verdicts[1].stability.unstable[0];
    spec.device.structure.as_mut().unwrap().drive_point = Some("x2".into());
    (spec.excitation.level, spec.test.frequencies_hz) =
        (Some(0.05), Some(vec![(range.from_hz + range.to_hz) / 2.0]));
    spec.test.hold_periods = Some(20_000.0);
    let results = run(spec);
    assert!(
        results.points.is_empty() && results.run.outcome.fault.as_deref() == Some("diverged"),
        "{results:?}"
    );
}

#[test]
fn with_chosen_gains_x2_holds_too() {
    let mut spec = example("settling");
    spec.device.structure.as_mut().unwrap().drive_point = Some("x2".into());
    spec.excitation.level = Some(0.185);
    let points = ok_points(run(spec));
    assert_eq!(points.len(), 31);
    points
        .iter()
        .for_each(|point| assert_below(point.distortion, 1e-3));
}

#[test]
fn the_base_excited_beam_is_harmonized() {
    let mut spec = example("base-excitation");
    for point in ok_points(run(spec.clone())) {
        (2..=4).for_each(|h| assert_below(amplitude(&point, "base", h) / 5.0, 6e-4));
    }
    spec.control.harmonics = Some(Vec::new());
    let results = run(spec);
    assert!(
        results
            .points
            .iter()
            .any(|point| amplitude(point, "base", 2) > 0.8 * 5.0)
    );
    assert_within(results.run.loop_check.unwrap().noise_rms, 0.005 / 2.0, 3e-3);
}

#[test]
fn a_response_is_converted_and_taken_relative_to_the_base() {
    let mut spec = example("base-excitation");
    spec.device
        .structure
        .as_mut()
        .unwrap()
        .nonlinearities
        .clear();
    (spec.test.frequencies_hz, spec.responses[0].report_as) = (
        Some(vec![200.0]),
        Some(puresine_flowgraphs::spec::Quantity::Displacement),
    );
    let found = ok_points(run(spec))[0]
        .coefficient("beam", 1)
        .unwrap()
        .complex();
    let mode = |hz: f64, damping: f64, weight: f64| {
        -5.0 * weight
            / std::f64::consts::TAU.powi(2)
            / puresine_blocks::Complex64::new(hz * hz - 4e4, 400.0 * damping * hz)
    };
    assert_below(
        (found / (mode(230.0, 0.002, 0.09 * 11.0) + mode(476.1, 0.004, 0.08 * 9.0)) - 1.0).norm(),
        1e-3,
    );
}

#[test]
fn feedback_is_faster_and_purer_than_iteration() {
    let rows = Sandbox::with_spec(&example_text("base-excitation")).json("compare spec.toml");
    assert_eq!(rows.as_array().unwrap().len(), 4);
    for (pair, order) in rows.as_array().unwrap().chunks(2).zip([4, 7]) {
        assert!(
            pair[0]["method"] == "feedback"
                && pair[1]["method"] == "iterative"
                && pair[1]["order"] == order
        );
        let [feedback, iterative] = [0, 1].map(|i| move |key: &str| pair[i][key].as_f64().unwrap());
        assert_below(
            2.0 * feedback("periods_per_point"),
            iterative("periods_per_point"),
        );
        assert_below(feedback("max_distortion"), iterative("max_distortion"));
        assert_below(
            iterative("max_distortion"),
            0.005 * std::f64::consts::SQRT_2,
        );
    }
}
