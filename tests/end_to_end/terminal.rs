//! The live view, in a real pseudo-terminal.

use crate::signals::{assert_interrupted, endless};
use crate::support::*;
use portable_pty::{CommandBuilder, PtySize, native_pty_system};
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

#[test]
fn keys_pause_switch_and_stop_and_the_terminal_is_restored() {
    let sandbox = endless();
    let pty = native_pty_system()
        .openpty(PtySize {
            rows: 30,
            cols: 100,
            ..Default::default()
        })
        .unwrap();
    let settings = pty.master.get_termios().unwrap();
    let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_puresine"));
    command.args(["run", "spec.toml", "--out", "out", "--record"]);
    command.cwd(sandbox.path(""));
    command.env("TERM", "xterm");
    let mut child = pty.slave.spawn_command(command).unwrap();
    let (mut keys, mut output) = (
        pty.master.take_writer().unwrap(),
        pty.master.try_clone_reader().unwrap(),
    );
    let terminal = Arc::new(Mutex::new(vt100::Parser::new(30, 100, 0)));
    let screen = terminal.clone();
    std::thread::spawn(move || {
        let mut bytes = [0; 4096];
        while let Ok(count @ 1..) = output.read(&mut bytes) {
            screen.lock().unwrap().process(&bytes[..count]);
        }
    });
    let shows = |texts: &[&str]| {
        wait_until(|| {
            texts
                .iter()
                .all(|text| terminal.lock().unwrap().screen().contents().contains(text))
        })
    };

    shows(&[
        "of 5000",
        "left",
        "frequency 9.00000 Hz",
        "of 2.000 N",
        "h7",
        " dB",
        "residual",
        "headroom",
        "peaks: force",
        "xruns 0",
    ]);
    shows(&["x3 (mm)", "│"]);
    sandbox.wait_for_points(2);
    assert_ne!(pty.master.get_termios().unwrap(), settings);
    keys.write_all(b"p").unwrap();
    shows(&["PAUSED", "paused, with the drive on"]);
    keys.write_all(b"h").unwrap();
    shows(&["harmonization OFF", "h3   -3"]);
    keys.write_all(b"q").unwrap();
    assert_eq!(child.wait().unwrap().exit_code(), 3);

    shows(&["stopped by the keyboard"]);
    let screen = terminal.lock().unwrap().screen().clone();
    assert!(
        !screen.alternate_screen()
            && !screen.hide_cursor()
            && pty.master.get_termios().unwrap() == settings
    );
    assert_interrupted(&sandbox, "keyboard");
    let results = sandbox.results();
    assert!(
        results.points.last().unwrap().end_s
            < results
                .run
                .events
                .iter()
                .find(|event| event.kind == "pause")
                .unwrap()
                .time_s
    );
}

#[test]
fn closing_the_terminal_ends_in_a_fade() {
    let sandbox = endless();
    let pty = native_pty_system().openpty(PtySize::default()).unwrap();
    let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_puresine"));
    command.args(["run", "spec.toml", "--out", "out", "--record"]);
    command.cwd(sandbox.path(""));
    let mut child = pty.slave.spawn_command(command).unwrap();
    sandbox.wait_for_points(2);
    drop(pty);
    assert_eq!(child.wait().unwrap().exit_code(), 3);
    assert_interrupted(&sandbox, "terminal");
}
