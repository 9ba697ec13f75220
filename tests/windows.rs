//! What Windows does differently: files that are open elsewhere, and the mapping of buffers.
#![cfg(windows)]

mod support;

use std::fs::File;
use std::io::Write;
use std::os::windows::fs::OpenOptionsExt;
use std::process::Stdio;
use support::*;

const POINTS: usize = 8;

fn sandbox() -> Sandbox {
    let test = "kind = 'stepped-sine'\nhold_periods = 1500\nfrequencies_hz = [8, 8.1, 8.2, 8.3, 8.4, 8.5, 8.6, 8.7]";
    Sandbox::with_spec(&with_test(&example_text("settling"), test))
}

fn start(sandbox: &Sandbox) -> Process {
    let mut command = sandbox.command("run spec.toml --out out");
    let process = Process(
        command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    sandbox.wait_for_points(1);
    process
}

#[test]
fn a_run_keeps_other_runs_out_and_bears_a_viewer() {
    let sandbox = sandbox();
    let mut process = start(&sandbox);
    // It lets others read and write, but not delete, as Python's `open` does.
    let _viewer = File::options()
        .read(true)
        .share_mode(3)
        .open(sandbox.path("out/run.json"))
        .unwrap();
    for flag in ["--resume", "--force"] {
        let (_, message) = sandbox.run(&format!("run spec.toml --out out {flag}"), 2);
        assert!(message.contains("still writing"), "{message}");
    }
    assert_eq!(process.exit_status(), Some(0));
    assert_eq!(ok_points(sandbox.results()).len(), POINTS);
}

#[test]
fn a_run_that_was_killed_in_a_row_resumes() {
    let sandbox = sandbox();
    drop(start(&sandbox));
    let table = File::options()
        .append(true)
        .open(sandbox.path("out/points.csv"));
    table.unwrap().write_all(b"8.1,ok,12").unwrap();
    sandbox.run("run spec.toml --out out --resume", 0);
    assert_eq!(ok_points(sandbox.results()).len(), POINTS);
}

#[test]
fn sessions_may_start_together() {
    let session = || std::thread::spawn(|| ok_points(run(quick_beam(&[0.9]))).len());
    for thread in [(); 8].map(|()| session()) {
        assert_eq!(thread.join().unwrap(), 1);
    }
}

#[test]
fn without_its_library_an_ni_device_is_refused() {
    let sandbox = Sandbox::with_spec(&example_text("daqmx"));
    let (_, message) = sandbox.run("run spec.toml --out out", 2);
    assert!(message.contains("install the NI-DAQmx driver"), "{message}");
}
