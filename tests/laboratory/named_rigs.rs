//! Rigs that each stand for one kind of trouble.

use crate::support::laboratory::{Trial, judge};
use crate::support::*;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::State;

#[track_caller]
pub fn right_and_gentle(spec: &Spec) -> Trial {
    let trial = judge(spec);
    assert!(
        trial.all(|point| point.is_right()) && trial.peak_force <= 3.0 && trial.overshoot <= 0.1,
        "{}",
        trial.describe()
    );
    trial
}

#[test]
fn a_published_beam_gives_its_frequency_and_damping_quickly() {
    let points = ok_points(right_and_gentle(&example("nltest-beam")).results);
    for point in &points {
        assert_within(point.natural_frequency_hz.unwrap(), 107.621, 2e-7);
        assert_within(point.damping_ratio.unwrap(), 0.001154, 0.01);
    }
    points[1..]
        .iter()
        .for_each(|point| assert_below(point.periods, 150.0));
}

#[test]
fn a_heavy_shaker_and_light_damping_hold() {
    for name in ["heavy-shaker", "light-stepped"] {
        let trial = right_and_gentle(&rig(name));
        assert_below(trial.mean_periods(), 120.0);
        assert!(ok_points(trial.results).iter().all(|point| !point.jump));
    }
}

#[test]
fn a_joint_that_resonates_at_the_mains_frequency_holds() {
    right_and_gentle(&rig("bolted"));
}

#[test]
fn what_no_loop_can_hold_is_not_entered_and_the_latency_is_named() {
    let trial = judge(&rig("too-late"));
    let outcome = &trial.results.run.outcome;
    assert!(
        trial.points.len() == 7
            && trial
                .points
                .iter()
                .all(|point| point.ok && point.is_right()),
        "{}",
        trial.describe()
    );
    assert_eq!(
        (outcome.state, outcome.fault.as_deref()),
        (State::Aborted, Some("latency"))
    );
    assert!(
        ["45.3 ms", "voltage mode", "lighter armature"]
            .iter()
            .all(|said| outcome.message.contains(said))
    );
    assert_below(trial.peak_force, 3.0);

    let mut prompt = rig("too-late");
    prompt.device.latency_ms = Some(6.0);
    right_and_gentle(&prompt);
}

#[test]
fn a_move_stays_below_the_warning_limit() {
    let mut spec = example("nltest-beam");
    spec.excitation.warn_peak = Some(2.6);
    let trial = right_and_gentle(&spec);
    // Every backbone says how it finds its damping.
    let mut events = trial.results.run.events.iter();
    assert!(
        peak(&trial.force) < 2.6 && events.all(|event| event.kind == "damping"),
        "{}",
        trial.describe()
    );
}

#[test]
fn a_branch_is_followed_to_its_fold_and_the_jumps_are_marked() {
    // Under an ideal force, one harmonic puts this rig's folds at 50.39 and 50.69 Hz.
    let mut spec = rig("light-stepped");
    let steps = [
        50.0, 50.4, 50.6, 50.67, 50.75, 51.0, 50.6, 50.42, 50.35, 50.2,
    ];
    (
        spec.test.frequencies_hz,
        spec.excitation.hum_peak,
        spec.responses[0].hum_peak,
    ) = (Some(steps.into()), None, None);
    let (structure, trial) = (laboratory::Structure::of(&spec), judge(&spec));
    for (i, (point, truth)) in trial.results.points.iter().zip(&trial.points).enumerate() {
        let dynamic = structure.stiffness(truth.displacement)
            - (std::f64::consts::TAU * point.frequency_hz).powi(2);
        // On the lower branch the mode lies below the frequency.
        assert!(
            truth.ok
                && point.jump == [4, 8].contains(&i)
                && (dynamic.re < 0.0) == (4..8).contains(&i),
            "{i}\n{}",
            trial.describe()
        );
        let balance = dynamic.norm() * truth.displacement
            / (structure.drive[0] * structure.sensor[0] * 1.191);
        assert!(
            if dynamic.re < 0.0 {
                (balance - 1.0).abs() < 0.02
            } else {
                truth.is_right()
            },
            "{i}: {balance}"
        );
    }
    assert!(
        trial.points.len() == steps.len() && trial.peak_force < 3.0,
        "{}",
        trial.describe()
    );
}

#[test]
fn a_level_controller_that_runs_away_is_stopped_below_ten_times_the_level() {
    let mut spec = rig("bolted-stepped");
    spec.control.level_ki = Some(30.0);
    let trial = judge(&spec);
    assert!(
        trial
            .results
            .run
            .outcome
            .message
            .contains("times the test's highest level"),
        "{}",
        trial.describe()
    );
    assert_below(trial.peak_force, 10.0);
}
