//! The command, stopped from outside. The recording holds the drive that the rig received.

use crate::command::short_spec;
use crate::support::*;
use puresine_flowgraphs::results::State;
use std::process::{Command, Stdio};

pub fn endless() -> Sandbox {
    Sandbox::with_spec(&edit(
        &short_spec(),
        "[9, 9.5]",
        &format!("{:?}", [9; 5000]),
    ))
}

fn start(sandbox: &Sandbox) -> Process {
    let process = Process(
        sandbox
            .command("run spec.toml --out out --record")
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    sandbox.wait_for_points(2);
    process
}

#[track_caller]
pub fn assert_interrupted(sandbox: &Sandbox, by: &str) {
    let results = sandbox.results();
    assert!(
        results.run.outcome.message.contains(by) && results.points.len() >= 2,
        "{}",
        results.run.outcome.message
    );
    assert_faded(&recorded(&sandbox.path("out"), 0), 8000.0, 9.0, 10.0);
    assert!(sandbox.path("out/report.html").exists());
}

#[test]
fn a_signal_ends_in_a_fade_however_often_it_is_sent() {
    for signal in ["INT", "TERM", "HUP", "TSTP"] {
        let sandbox = endless();
        let mut process = start(&sandbox);
        process.signal(signal);
        process.signal(signal);
        assert_eq!(process.exit_status(), Some(3));
        assert_interrupted(&sandbox, signal);
    }
}

#[test]
fn a_closed_pipe_ends_in_a_fade() {
    let sandbox = endless();
    let mut process = start(&sandbox);
    process.0.stdout = None;
    assert_eq!(process.exit_status(), Some(3));
    assert_interrupted(&sandbox, "pipe");
}

#[test]
fn after_sigkill_the_points_and_the_recording_are_whole() {
    let sandbox = endless();
    drop(start(&sandbox));
    let results = sandbox.results();
    assert!(
        results.run.outcome.state == State::Running
            && results.points.len() >= 2
            && results.run.loop_check.is_some()
    );
    assert!(recorded(&sandbox.path("out"), 1).len() as f64 > 8000.0 * results.points[0].end_s);
    sandbox.run("report out", 0);
}

/// A limit on the size of files stands in for a full disk: writes fail part of the way through.
#[test]
fn a_full_disk_aborts_and_leaves_whole_files() {
    for (blocks, flag, file) in [
        (12_000, "--record", "recording.wav"),
        (200, "", "points.csv"),
    ] {
        let sandbox = endless();
        let script = format!("ulimit -f {blocks}; exec \"$0\" run spec.toml --out out {flag}");
        let output = Command::new("sh")
            .args(["-c", &script, env!("CARGO_BIN_EXE_puresine")])
            .current_dir(sandbox.path(""))
            .output()
            .unwrap();
        assert!(
            expect(output, 3)
                .1
                .contains(&format!("{file} cannot be written"))
        );
        let results = sandbox.results();
        assert!(results.run.outcome.fault.as_deref() == Some("disk") && !results.points.is_empty());
        assert!(flag.is_empty() || recorded(&sandbox.path("out"), 0).len() > 500_000);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_takes_no_more_ends_in_a_fade() {
    use crate::spy::{Mishap, spy_on};
    use puresine_flowgraphs::Session;

    let sandbox = Sandbox::new();
    let draft = sandbox.path("out/.run.json.new");
    // The warning makes the session save run.json again, by then into a device that is always full.
    let fill = move |_: &puresine_flowgraphs::Update| {
        drop(std::os::unix::fs::symlink("/dev/full", &draft))
    };
    let mut spec = quick_beam(&[1.0]);
    (spec.test.hold_periods, spec.excitation.warn_peak) = (Some(1e6), Some(1.9));
    let (results, drive) = spy_on(
        |spec| {
            Session::new(spec)
                .folder(sandbox.path("out"))
                .observer(fill)
        },
        spec,
        Mishap::Drift(0.0),
        0,
    );
    assert!(
        results.run.outcome.message.contains("No space left"),
        "{}",
        results.run.outcome.message
    );
    assert_faded(&drive, 2000.0, 9.0, 10.0);
}
