//! A JACK server of the test's own, with the rehearsal rig as a separate client.

use crate::support::*;
use std::fs::File;
use std::process::{Command, Stdio};
use std::sync::MutexGuard;

pub struct Studio {
    pub sandbox: Sandbox,
    pub rig: Process,
    pub server: Process,
    _turn: MutexGuard<'static, ()>,
}

/// One second of the rig's own log.
#[derive(Debug, serde::Deserialize)]
pub struct Line {
    pub frequency_hz: Option<f64>,
    pub level: Option<f64>,
    pub residual: Option<f64>,
    pub drive_peak_v: f64,
    pub drive_step_v: f64,
}

/// JACK keeps a few slots for the names of servers that were killed, so one name serves all tests.
pub const SERVER: &str = "puresine-test";

impl Studio {
    /// With JACK's period, in frames, and the spec to run.
    pub fn open(period: u32, spec: &str) -> Self {
        Self::with_rig(period, spec, None)
    }

    /// The same, with a rig other than the one that `rehearse` brings.
    pub fn with_rig(period: u32, spec: &str, rig: Option<&str>) -> Self {
        let (_turn, sandbox) = (crate::take_turn(), Sandbox::with_spec(spec));
        rig.iter().for_each(|text| sandbox.write("rig.toml", text));
        let rehearse = if rig.is_some() {
            "rehearse rig.toml"
        } else {
            "rehearse"
        };
        let arguments = format!("-n {SERVER} -S -d dummy -r 48000 -p {period}");
        let mut server = Command::new("jackd");
        server
            .args(arguments.split(' '))
            .env("JACK_NO_AUDIO_RESERVATION", "1")
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let server = Process(server.spawn().expect("jackd: run scripts/test"));
        let mut rig = None;
        wait_until(|| {
            if rig
                .as_mut()
                .is_none_or(|rig: &mut Process| rig.0.try_wait().unwrap().is_some())
            {
                let [log, messages] =
                    ["rig.log", "rig.err"].map(|name| File::create(sandbox.path(name)).unwrap());
                rig = Some(Process(
                    connected(&sandbox, rehearse)
                        .stdout(log)
                        .stderr(messages)
                        .spawn()
                        .unwrap(),
                ));
            }
            sandbox.read("rig.err").contains("listening")
        });
        Self {
            sandbox,
            rig: rig.unwrap(),
            server,
            _turn,
        }
    }

    pub fn command(&self, arguments: &str) -> Command {
        connected(&self.sandbox, arguments)
    }

    #[track_caller]
    pub fn run(&self, arguments: &str, status: i32) -> (String, String) {
        expect(self.command(arguments).output().unwrap(), status)
    }

    /// Starts `run`, with its messages in `run.err`.
    pub fn start(&self, flags: &str) -> Process {
        let messages = File::create(self.sandbox.path("run.err")).unwrap();
        Process(
            self.command(&format!("run spec.toml --out out {flags}"))
                .stdout(Stdio::null())
                .stderr(messages)
                .spawn()
                .unwrap(),
        )
    }

    pub fn log(&self) -> Vec<Line> {
        self.sandbox
            .read("rig.log")
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }

    /// The rig itself saw a pure 2 N at `hz`, for `seconds` on end.
    #[track_caller]
    pub fn assert_pure(&self, hz: f64, seconds: usize) {
        let is_pure = |line: &Line| {
            let near = |found: Option<f64>, wanted: f64, share: f64| {
                found.is_some_and(|found| (found / wanted - 1.0).abs() < share)
            };
            near(line.frequency_hz, hz, 1e-4)
                && near(line.level, 2.0, 0.01)
                && line.residual.is_some_and(|residual| residual < 1e-3)
        };
        assert!(
            self.log()
                .windows(seconds)
                .any(|lines| lines.iter().all(is_pure)),
            "{hz} Hz: {}",
            self.sandbox.read("rig.log")
        );
    }
}

/// Keeps this thread, and all that it starts, to one processor. A virtual machine can lose a
/// processor for many periods, and then the rig waits with the controller.
pub fn share_one_processor() {
    if !cfg!(target_os = "linux") {
        return;
    }
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let first_number = |key: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(key));
        line.unwrap().trim().split(['-', ',']).next().unwrap()
    };
    let mut taskset = Command::new("taskset");
    taskset.args([
        "-pc",
        first_number("Cpus_allowed_list:"),
        first_number("Pid:"),
    ]);
    expect(taskset.output().expect("taskset, of util-linux"), 0);
}

fn connected(sandbox: &Sandbox, arguments: &str) -> Command {
    let mut command = sandbox.command(arguments);
    // ALSA reads its devices from ~/.asoundrc.
    command
        .env("JACK_DEFAULT_SERVER", SERVER)
        .env("JACK_NO_START_SERVER", "1")
        .env("HOME", sandbox.path(""));
    command
}

impl Drop for Studio {
    /// A server that is asked to stop removes its shared memory.
    fn drop(&mut self) {
        for process in [&mut self.rig, &mut self.server] {
            if process.0.try_wait().unwrap().is_none() {
                process.signal("TERM");
                process.exit_status();
            }
        }
    }
}
