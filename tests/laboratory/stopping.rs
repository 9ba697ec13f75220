//! A test that is stopped at a resonance brings the response down before it fades.

use crate::support::laboratory::{Kind, Trial, holdable, judge_with};
use crate::support::*;
use futuresdr::blocks::Apply;
use puresine_flowgraphs::blocks::device::{Fault, FaultKind};
use puresine_flowgraphs::parts::{LoopState, Monitor, Outbox};
use puresine_flowgraphs::{Chain, Remote, Segment, Spec};

/// Presses the key so many times, a few segments into the hold at the highest level.
struct Key {
    remote: Remote,
    presses: usize,
}

impl Monitor for Key {
    fn watch(&mut self, _: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        let last_hz = state.setup.spec.frequencies().pop();
        let is_last = |step: puresine_flowgraphs::Step| {
            step.level == state.setpoint.highest_level && Some(step.frequency_hz) == last_hz
        };
        if state.setpoint.step.is_some_and(is_last) && state.since_ramp() == Some(3) {
            for _ in 0..std::mem::take(&mut self.presses) {
                self.remote
                    .stop(Fault::new(FaultKind::Interrupted, "stopped by a key"));
            }
        }
        Ok(())
    }
}

fn stopped(spec: &Spec, presses: usize) -> Trial {
    let trial = judge_with(spec, |session| {
        let remote = session.remote();
        session.monitor(Key { remote, presses })
    });
    assert_eq!(
        trial.results.run.outcome.fault.as_deref(),
        Some("interrupted")
    );
    assert_eq!(trial.points.len(), trial.planned - 1);
    trial
}

fn highest_force_after_a_key(first_seed: u64, count: usize) -> f64 {
    let kinds = [Kind::Backbone, Kind::Stepped].into_iter();
    let rigs: Vec<_> = kinds
        .flat_map(|kind| holdable(kind, first_seed, count))
        .collect();
    let peak = |index: u64| stopped(&rigs[index as usize].1, 1).peak_force;
    side_by_side(0..rigs.len() as u64, peak)
        .into_iter()
        .fold(0.0, f64::max)
}

#[test]
fn a_key_keeps_the_force_within_three_times_its_level() {
    assert_below(highest_force_after_a_key(0, 4), 3.0);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_is_stopped_by_a_key() {
    let highest =
        highest_force_after_a_key(setting("FIRST_SEED", 10_000), setting("RIGS", 50) as usize);
    println!("== after a key, the highest force is {highest:.2} times the top level");
    assert_below(highest, 3.0);
}

#[test]
fn a_second_key_fades_at_once() {
    let [once, twice] = [1, 2].map(|presses| stopped(&rig("light-stepped"), presses));
    assert!(twice.force.len() < once.force.len());
    assert_below(once.peak_force, 3.0);
}

#[test]
fn without_its_response_sensor_the_model_brings_the_response_down() {
    for spec in [
        example("nltest-beam"),
        rig("light-stepped"),
        rig("heavy-shaker"),
    ] {
        let whole = run(spec.clone());
        let (last, rate) = (
            &whole.points[whole.points.len() - 1],
            spec.device.sample_rate_hz,
        );
        // A block on an input sees no sample of the loop check.
        let first_s =
            whole.points[0].end_s - whole.points[0].periods / whole.points[0].frequency_hz;
        let mut left = ((last.start_s - first_s) * rate) as usize;
        let pulled = move |sample: &f32| {
            left = left.saturating_sub(1);
            if left > 0 { *sample } else { 0.0 }
        };
        let name = spec.responses[0].name().to_owned();
        let trial = judge_with(&spec, |session| {
            session.on_input(&name, Chain::from(Apply::new(pulled)))
        });
        let outcome = &trial.results.run.outcome;
        assert!(
            outcome.fault.as_deref() == Some("sensor-lost")
                && outcome.message.contains(&format!("`{name}`")),
            "{}",
            trial.describe()
        );
        assert_below(trial.peak_force, 3.0);
    }
}

/// A fade repeats the last period. If that still brakes, it takes the mode up again.
#[test]
fn a_backbone_is_at_rest_before_its_drive_fades_whichever_way_it_has_gone() {
    for (seed, mut spec) in holdable(Kind::Backbone, 10_000, 4) {
        if seed % 2 == 1 {
            spec.test.levels.as_mut().unwrap().reverse();
        }
        let trial = judge_with(&spec, |session| session);
        let fade = (0.5 * spec.device.sample_rate_hz) as usize;
        let last = ok_points(trial.results).pop().unwrap();
        assert_below(
            peak(&trial.force[trial.force.len() - fade..]),
            0.5 * last.target_level,
        );
    }
}
