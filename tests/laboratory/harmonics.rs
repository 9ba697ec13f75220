//! Which harmonics are taken up, and whether their controllers converge.

use crate::named_rigs::right_and_gentle;
use crate::support::laboratory::{Kind, draw, judge};
use crate::support::*;
use puresine_flowgraphs::results::{Results, Status};

fn says(results: &Results, kind: &str, words: &str) -> bool {
    results
        .run
        .events
        .iter()
        .any(|event| event.kind == kind && event.message.contains(words))
}

#[test]
fn friction_and_crossover_get_their_odd_harmonics_and_no_others() {
    let rubber = ok_points(judge(&example("rubber")).results);
    // By harmonic balance with one harmonic.
    for (point, hz) in rubber
        .iter()
        .zip([80.37, 78.50, 75.16, 71.91, 69.50, 68.53, 68.01])
    {
        assert_within(point.frequency_hz, hz, 2e-3);
    }
    assert!(rubber.len() == 7 && rubber[0].harmonics == [2, 3, 4, 5, 6, 7]);
    let crossover = ok_points(right_and_gentle(&rig("crossover")).results);
    for point in rubber[1..].iter().chain(&crossover) {
        assert_below(point.residual, 0.004);
        assert!(
            point.harmonics.contains(&15) && point.harmonics.iter().all(|h| *h < 8 || h % 2 == 1)
        );
        assert_eq!(point.signals[1].harmonics.len(), 7);
    }
}

#[test]
fn noise_and_hum_are_not_taken_for_harmonics() {
    let mut spec = rig("hum");
    (spec.excitation.noise_rms, spec.tolerances.residual) = (Some(0.01), Some(0.003));
    let results = run(spec);
    assert!(
        results.points.len() == 6
            && results
                .points
                .iter()
                .all(|point| point.harmonics == [2, 3, 4, 5, 6, 7])
    );
    assert!(
        results
            .points
            .iter()
            .all(|point| point.status == Status::Impure)
            && says(&results, "impure", "mostly noise")
    );
}

#[test]
fn a_given_list_stays_exact_and_the_rest_is_named() {
    let mut spec = rig("crossover");
    (spec.control.harmonics, spec.test.frequencies_hz) = (Some(vec![3]), Some(vec![70.0]));
    let results = run(spec.clone());
    assert!(
        results.points[0].harmonics == [3]
            && says(&results, "impure", "not controlled, the largest being 5")
    );
    spec.control.harmonics = Some(vec![3, 5, 7]);
    assert!(says(
        &run(spec),
        "impure",
        "harmonics above 7, which are not controlled"
    ));
}

#[test]
fn no_harmonic_is_taken_up_beyond_the_sample_rate() {
    let mut spec = rig("crossover");
    (spec.device.sample_rate_hz, spec.test.frequencies_hz) = (2000.0, Some(vec![70.0]));
    let results = run(spec);
    assert_eq!(results.points[0].harmonics, [2, 3, 4, 5, 6, 7, 9, 11]);
}

#[test]
fn stops_and_joints_have_every_point_right() {
    for name in ["contact-stepped", "bolted-stepped", "contact"] {
        ok_points(right_and_gentle(&rig(name)).results);
    }
}

#[test]
fn a_harmonic_beside_a_light_higher_mode_is_learned() {
    // The loop check's weights alone leave these rigs' harmonics above their bound.
    for (kind, seed) in [(Kind::Backbone, 37), (Kind::Stepped, 23)] {
        let mut spec = draw(kind, seed).0;
        ok_points(right_and_gentle(&spec).results);
        (spec.control.adapt_harmonics, spec.test.max_periods) = (Some(false), Some(300.0));
        assert!(!judge(&spec).all(|point| point.is_right()), "seed {seed}");
    }
}

#[test]
fn a_controller_that_does_harm_is_held() {
    // At x2 the paper's controller makes the fourth harmonic grow, here very slowly.
    let mut spec = example("beam");
    spec.device.structure.as_mut().unwrap().drive_point = Some("x2".into());
    (spec.device.sample_rate_hz, spec.excitation.level) = (2000.0, Some(0.05));
    (spec.test.frequencies_hz, spec.test.hold_periods) = (Some(vec![8.991]), None);
    (spec.control.harmonics, spec.control.level_ki) = (Some(vec![4]), None);
    spec.device.structure.as_mut().unwrap().nonlinearities[0].kind =
        puresine_flowgraphs::spec::NonlinearityKind::QuadraticSpring;
    spec.device.structure.as_mut().unwrap().nonlinearities[0].stiffness = 3e4;
    (
        spec.control.kp,
        spec.control.ki,
        spec.control.adapt_harmonics,
    ) = (Some(0.0), Some(0.1), Some(true));
    let results = run(spec);
    assert!(
        says(&results, "gains", "worse than none") && results.points[0].periods < 1500.0,
        "{:?} {:?}",
        results.run.events,
        results
            .points
            .first()
            .map(|p| (p.status, p.periods, p.distortion))
    );
    // What is left is the leakage of a fundamental that still answers the change.
    let drive = |h| amplitude(&results.points[0], "drive", h);
    assert_below(drive(4), 4e-6 * drive(1));
}
