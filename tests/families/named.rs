//! Ordinary tests that each stand for one kind of trouble.

use crate::closed_form::ClosedForm;
use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::support::{assert_within, ok_points, rig, run};
use crate::uses::{self, Use};
use puresine_flowgraphs::results::{Point, Status};
use puresine_flowgraphs::{LoopCheck, Spec};
use std::f64::consts::TAU;

#[test]
fn each_named_rig_has_every_point_ok_and_right() {
    let names = "three-modes table-steps upper-mode held-response dwell no-sensor close-modes close-stepped warming";
    let mut failures = Vec::new();
    for name in names.split(' ') {
        let verdict = judge(&rig(name));
        if !(verdict.is_ok_and_right() && verdict.peak < 3.0) {
            failures.push(format!("{name}: {}", verdict.describe()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.concat());
}

#[test]
fn the_uncertainty_of_a_warming_specimen_holds_its_drift() {
    let spec = rig("warming");
    let mut steady = spec.clone();
    steady.device.structure.as_mut().unwrap().drift_per_s = None;
    let (warm, cold) = (ok_points(run(spec)), ok_points(run(steady)));
    assert!(warm.iter().all(|point| point.periods < 400.0));
    let doubt = |point: &Point| point.signals[2].harmonics[0].uncertainty;
    let ratios = warm
        .iter()
        .zip(&cold)
        .map(|(warm, cold)| doubt(warm) / doubt(cold));
    assert!(ratios.fold(0.0, f64::max) > 3.0);
}

/// Close ones, and those of a rig without any response, included.
#[test]
fn the_loop_check_lists_every_mode_in_the_band() {
    for name in ["three-modes", "close-modes", "no-sensor", "upper-mode"] {
        let spec = rig(name);
        let link = spec.link(spec.open_device().unwrap()).unwrap();
        let found = LoopCheck::for_test(&link, &spec).unwrap().summary.modes;
        let (low, high) = spec.frequency_range();
        let mut truth = ClosedForm(&spec).modes();
        truth.retain(|mode| (0.6 * low..1.45 * high).contains(&(mode.0 / TAU)));
        truth.sort_by(|a, b| a.0.total_cmp(&b.0));
        assert_eq!(found.len(), truth.len(), "{name}: {found:?}");
        for (found, (omega, damping)) in found.iter().zip(truth) {
            assert_within(TAU * found.frequency_hz, omega, 0.1 * damping);
            assert_within(found.damping_ratio, damping, 0.1);
            assert_eq!(found.response == "drive", spec.responses.is_empty());
        }
    }
}

#[test]
fn a_sensor_near_a_node_draws_a_warning_and_one_on_it_marks_a_mode_that_was_not_meant() {
    let rough = "its damping may be far off";
    let other = "the test follows the one at 25.41 Hz";
    let marked = format!("{other} and marks its points; move the sensor, or put start_hz there");
    for (shape, start_hz, followed_hz, outcome, status) in [
        (2.0, 28.3, 28.2978, None, Status::Ok),
        (0.3, 28.3, 28.2978, Some(rough), Status::Ok),
        (0.0, 28.3, 25.4122, Some(&marked[..]), Status::OffPhase),
        // About halfway between the modes, it may well mean the one that the sensor shows.
        (0.0, 27.0, 25.4122, Some(other), Status::Ok),
    ] {
        let mut spec = linear::draw(Kind::TrackedDwell, 140_008);
        spec.test.start_hz = Some(start_hz);
        let shapes = &mut spec.device.structure.as_mut().unwrap().shapes;
        shapes.get_mut("r0").unwrap()[2] = shape;
        let results = run(spec);
        let warning = "`r0` hardly shows the mode at 28.30 Hz, so ";
        let mut events = results.run.events.iter();
        let found = events.find_map(|event| event.message.strip_prefix(warning));
        assert_eq!(found, outcome);
        assert_within(results.points[0].frequency_hz, followed_hz, 1e-3);
        assert!(results.points.iter().all(|point| point.status == status));
    }
}

#[test]
fn a_tracked_dwell_that_gives_frequency_hz_marks_a_mode_that_was_not_meant_too() {
    let mut spec = linear::draw(Kind::TrackedDwell, 140_008);
    (spec.test.start_hz, spec.test.frequency_hz) = (None, Some(28.3));
    let shapes = &mut spec.device.structure.as_mut().unwrap().shapes;
    shapes.get_mut("r0").unwrap()[2] = 0.0;
    let statuses = Vec::from_iter(run(spec).points.iter().map(|point| point.status));
    assert!(statuses.len() > 1 && statuses.iter().all(|&status| status == Status::OffPhase));
}

#[test]
fn a_backbone_that_cannot_start_tells_a_blind_sensor_from_a_wrong_guess() {
    let message = |start_hz: f64, shape: f64| {
        let mut spec = rig("upper-mode");
        let structure = spec.device.structure.as_mut().unwrap();
        structure.frequencies_hz[0] = 40.0;
        structure.shapes.get_mut("tip").unwrap()[1] = shape;
        spec.test.start_hz = Some(start_hz);
        run(spec).run.outcome.message
    };
    let (blind, wrong) = (message(100.0, 0.0), message(140.0, -1.7));
    let unseen = "in `tip`, which does not show the rig's mode at 102.0";
    assert!(blind.contains(unseen), "{blind}");
    assert!(wrong.contains("; the nearest is at 102.0"), "{wrong}");
}

#[test]
fn a_damping_that_a_lower_mode_has_put_off_draws_a_warning() {
    let is_warned = |spec: &Spec| {
        let verdict = judge(spec);
        let mut events = verdict.results.run.events.iter();
        let warns = events.any(|event| event.message.contains("may have changed its shape"));
        (verdict.wrongly_ok() > 0, warns)
    };
    // A spring and a joint, each over a mode at less than half the frequency.
    for seed in [52, 18] {
        let mut spec = uses::draw(Use::Upper, seed);
        assert_eq!(is_warned(&spec), (true, true), "{seed}");
        let modes = &mut spec.device.structure.as_mut().unwrap().frequencies_hz;
        modes[2] = 6.5 * modes[0];
        assert_eq!(is_warned(&spec), (false, false), "{seed}");
    }
}
