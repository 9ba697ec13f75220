//! `--resume`.

use crate::support::*;
use crate::sweeps::{NARROW, table};
use puresine::blocks::device::{Fault, FaultKind};
use puresine::parts::{LoopState, Monitor, Outbox};
use puresine::results::Results;
use puresine::{Segment, Session, Spec};

/// Stops a run at a time.
struct Stopper(f64);

impl Monitor for Stopper {
    fn watch(&mut self, _: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        if state.setup.seconds(state.frame) < self.0 {
            Ok(())
        } else {
            Err(Fault::new(FaultKind::Interrupted, "stopped"))
        }
    }
}

/// An unbroken run, and one that was stopped after the point that `share` picks and resumed.
fn whole_and_resumed(spec: Spec, share: f64) -> [Results; 2] {
    let (whole, sandbox) = (run(spec.clone()), Sandbox::new());
    let (session, last) = (
        || Session::new(spec.clone()).folder(sandbox.path("out")),
        (share * whole.points.len() as f64) as usize,
    );
    let first = session()
        .monitor(Stopper(whole.points[last].end_s + 1e-3))
        .run()
        .unwrap();
    let resumed = session().resume(true).run().unwrap();
    assert!(
        resumed.points.starts_with(&first.points)
            && first.points.len() == last + 1
            && resumed == sandbox.results()
    );
    assert!(
        resumed
            .points
            .windows(2)
            .all(|pair| pair[0].end_s <= pair[1].start_s + 1e-9),
        "time goes on"
    );
    assert_eq!(
        (
            &resumed.run.resumptions[0].outcome,
            resumed.run.outcome.state
        ),
        (&first.run.outcome, whole.run.outcome.state)
    );
    [whole, resumed]
}

#[test]
fn steps_go_on_from_the_branch_that_they_were_on() {
    let mut given = quick_beam(&[1.0, 1.04, 1.08, 1.11, 1.13, 1.15, 1.16, 1.17, 1.18]);
    given.control.level_ki = Some(0.1);
    let both_ways = quick_beam(&[1.0, 1.05, 1.1, 1.15, 1.19, 1.3, 1.19, 1.17, 1.15]);
    let mut backbone = example("backbone");
    backbone.device.sample_rate_hz = 2000.0;
    for (spec, share) in [
        (both_ways.clone(), 0.35),
        (both_ways, 0.7),
        (given, 0.7),
        (backbone, 0.5),
    ] {
        let [whole, resumed] = whole_and_resumed(spec, share).map(ok_points);
        assert_eq!(whole.len(), resumed.len());
        for (whole, resumed) in whole.iter().zip(&resumed) {
            assert_within(amplitude(resumed, "x3", 1), amplitude(whole, "x3", 1), 2e-4);
            assert!(
                resumed.jump == whole.jump
                    && (resumed.frequency_hz / whole.frequency_hz - 1.0).abs() < 1e-4
            );
        }
    }
}

#[test]
fn a_sweep_goes_on_through_a_resonance_as_if_it_had_not_stopped() {
    for share in [0.2, 0.49, 0.78] {
        let [whole, resumed] = whole_and_resumed(
            table(&format!("{NARROW}\nsweeps = 2\ninterval_s = 0.2")),
            share,
        )
        .map(ok_points);
        assert_eq!(whole.len(), resumed.len());
        for (whole, resumed) in whole.iter().zip(&resumed) {
            assert!(
                resumed.sweep == whole.sweep
                    && (resumed.frequency_hz - whole.frequency_hz).abs() < 0.02
            );
            assert_within(
                amplitude(resumed, "tip", 1),
                amplitude(whole, "tip", 1),
                0.01,
            );
        }
    }
    let [whole, resumed] = whole_and_resumed(table(NARROW), 0.5);
    assert_within(
        resumed.resonances()[0].peak,
        whole.resonances()[0].peak,
        4e-4,
    );
    assert!(
        ok_points(resumed)
            .windows(2)
            .all(|pair| (0.0..0.8).contains(&(pair[1].frequency_hz - pair[0].frequency_hz)))
    );
}

#[test]
fn dwells_go_on_counting() {
    for test in [
        "kind = 'dwell'\nfrequency_hz = 100\nduration_s = 6",
        "kind = 'tracked-dwell'\nfrequency_hz = 120\ncycles = 600",
    ] {
        let [whole, resumed] = whole_and_resumed(table(test), 0.4).map(ok_points);
        assert_eq!(whole.len(), resumed.len());
        assert_within(resumed[resumed.len() - 1].cycles.unwrap(), 600.0, 8e-5);
    }
}

#[test]
fn a_noisy_dwell_goes_on_with_its_longer_points_unless_their_interval_is_given() {
    let mut spec = table("kind = 'dwell'\nfrequency_hz = 100\nduration_s = 12");
    spec.excitation.noise_rms = Some(0.01 * spec.levels()[0]);
    let [whole, resumed] = whole_and_resumed(spec.clone(), 0.4).map(ok_points);
    assert!((4..30).contains(&whole.len()), "{}", whole.len());
    assert_eq!(whole.len(), resumed.len());
    assert_within(resumed[resumed.len() - 1].cycles.unwrap(), 1200.0, 8e-5);
    spec.test.interval_s = Some(0.2);
    assert_eq!(run(spec).points.len(), 60);
}

#[test]
fn a_killed_run_loses_nothing_and_another_spec_is_refused() {
    let text = with_test(
        &example_text("settling"),
        &format!(
            "kind = 'stepped-sine'\nfrequencies_hz = {:?}",
            [9.0, 9.1].repeat(40)
        ),
    );
    let sandbox = Sandbox::with_spec(&text);
    assert!(
        sandbox
            .run("run spec.toml --out out --resume", 2)
            .1
            .contains("cannot be resumed")
    );
    let mut command = sandbox.command("run spec.toml --out out --record");
    let process = Process(
        command
            .stdout(std::process::Stdio::null())
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap(),
    );
    sandbox.wait_for_points(3);
    #[cfg(unix)]
    {
        process.signal("STOP");
        assert!(
            sandbox
                .run("run spec.toml --out out --resume", 2)
                .1
                .contains("still writing")
        );
    }
    drop(process);
    let (rows, recording) = (
        sandbox.read("out/points.csv"),
        std::fs::read(sandbox.path("out/recording.wav")).unwrap(),
    );
    sandbox.write("out/points.csv", format!("{rows}9.0,ok,12.5,1"));
    for (from, to, key) in [
        ("level = 2.0", "level = 2.1", "excitation.level"),
        ("9.1]", "9.2]", "frequencies_hz[79]"),
        ("[limits]", "[control]\nkp = 1\n[limits]", "control."),
    ] {
        sandbox.write("other.toml", edit(&text, from, to));
        let message = sandbox.run("run other.toml --out out --resume", 2).1;
        assert!(
            message.contains("another spec") && message.contains(key),
            "{message}"
        );
    }
    sandbox.run("run spec.toml --out out --resume --record", 0);
    assert!(
        sandbox.read("out/points.csv").starts_with(&rows) && sandbox.results().points.len() == 80
    );
    assert!(
        std::fs::read(sandbox.path("out/recording.wav")).unwrap() == recording
            && sandbox.path("out/recording-2.wav").exists()
    );
    assert!(
        sandbox
            .run("run spec.toml --out out --resume", 2)
            .1
            .contains("has finished")
    );
}
