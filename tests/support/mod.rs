//! What the test programs share.
#![allow(dead_code, reason = "each test program uses a part")]

pub mod dice;
pub mod harmonic_balance;
pub mod laboratory;
pub mod witness;

use puresine_flowgraphs::results::{Point, Results};
use puresine_flowgraphs::{Session, Spec};
use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::time::{Duration, Instant};

pub const FIRST_MODE_HZ: f64 = 8.899944;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn example_text(name: &str) -> String {
    std::fs::read_to_string(repository(&format!("examples/specs/{name}.toml"))).unwrap()
}

pub fn example(name: &str) -> Spec {
    Spec::parse(&example_text(name)).unwrap()
}

/// A rig of `tests/data/rigs`.
pub fn rig_text(name: &str) -> String {
    std::fs::read_to_string(repository(&format!("tests/data/rigs/{name}.toml"))).unwrap()
}

pub fn rig(name: &str) -> Spec {
    Spec::parse(&rig_text(name)).unwrap()
}

/// The paper's beam at a low rate, with no gains and no hold time, at these frequency ratios.
pub fn quick_beam(ratios: &[f64]) -> Spec {
    let mut spec = example("settling");
    (spec.device.sample_rate_hz, spec.device.latency_ms) = (2000.0, Some(5.0));
    spec.test.frequencies_hz = Some(ratios.iter().map(|ratio| ratio * FIRST_MODE_HZ).collect());
    spec
}

/// `text` with `from` replaced, which must be there.
#[track_caller]
pub fn edit(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "no `{from}` in the text");
    text.replacen(from, to, 1)
}

/// A spec's text with another `[test]` table.
pub fn with_test(text: &str, test: &str) -> String {
    format!("{}[test]\n{test}\n", &text[..text.find("[test]").unwrap()])
}

pub fn run(spec: Spec) -> Results {
    Session::new(spec).run().unwrap()
}

/// The points of a run in which all must be ok.
#[track_caller]
pub fn ok_points(results: Results) -> Vec<Point> {
    let statuses: Vec<_> = results
        .points
        .iter()
        .map(|point| (point.status, point.residual))
        .collect();
    let all_ok = results.points.iter().all(|point| point.status.is_ok());
    assert!(
        results.run.outcome.fault.is_none() && all_ok && !statuses.is_empty(),
        "{} {statuses:?} {:?}",
        results.run.outcome.message,
        results.run.events
    );
    results.points
}

pub fn amplitude(point: &Point, name: &str, harmonic: usize) -> f64 {
    point.coefficient(name, harmonic).unwrap().amplitude
}

#[track_caller]
pub fn assert_within(found: f64, expected: f64, share: f64) {
    assert!(
        (found / expected - 1.0).abs() <= share,
        "{found} is not within {share} of {expected}"
    );
}

#[track_caller]
pub fn assert_below(found: f64, bound: f64) {
    assert!(found < bound, "{found} is not below {bound}");
}

/// The first harmonic at x3, its phase and the third, under an ideal force of 2 N.
pub fn reference(branch: &str, hz: f64) -> [f64; 3] {
    let rows = include_str!("../data/beam_reference.csv")
        .lines()
        .filter(|line| line.starts_with(branch));
    let mut rows = rows.map(|line| {
        line.split(',')
            .skip(2)
            .map(|cell| cell.parse().unwrap())
            .collect::<Vec<f64>>()
    });
    let row = rows
        .find(|row| (row[0] / hz - 1.0).abs() < 1e-4)
        .unwrap_or_else(|| panic!("no {hz} Hz on {branch}"));
    [row[1], row[2], row[3]]
}

pub fn peak(samples: &[f32]) -> f64 {
    samples
        .iter()
        .fold(0.0, |peak, &sample| f64::from(sample).abs().max(peak))
}

/// A drive that ran at about `hz` is finite, within `limit_v`, and ends on a gradual fade to zero.
#[track_caller]
pub fn assert_faded(drive: &[f32], sample_rate_hz: f64, hz: f64, limit_v: f64) {
    assert!(
        drive.iter().all(|&volts| f64::from(volts).abs() <= limit_v),
        "over the limit, or NaN"
    );
    assert!(
        drive[0] == 0.0 && drive[drive.len() - 1] == 0.0,
        "it must start and end at zero"
    );
    let end = drive
        .iter()
        .rposition(|&volts| volts != 0.0)
        .expect("something was driven");
    let before_end = |from_s: f64, to_s: f64| {
        &drive
            [end - (from_s * sample_rate_hz) as usize..=end + 1 - (to_s * sample_rate_hz) as usize]
    };
    let (whole, full) = (before_end(0.7, 0.0), peak(before_end(0.7, 0.0)));
    assert!(
        peak(before_end(0.03, 0.0)) < 0.03 * full && peak(before_end(0.3, 0.1)) < 0.85 * full,
        "it does not fade"
    );
    let steepest = whole
        .windows(2)
        .map(|pair| f64::from(pair[1] - pair[0]).abs())
        .fold(0.0, f64::max);
    // The harmonics that cancel the structure's make it steeper than a sine.
    assert_below(steepest, 7.0 * TAU * hz / sample_rate_hz * full);
}

/// One channel of a recording, as an independent reader sees it.
pub fn recorded(folder: &Path, channel: usize) -> Vec<f32> {
    let mut reader = hound::WavReader::open(folder.join("recording.wav")).unwrap();
    let channels = reader.spec().channels.into();
    reader
        .samples()
        .skip(channel)
        .step_by(channels)
        .map(Result::unwrap)
        .collect()
}

/// A scratch folder to run the command in.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With this text as `spec.toml`.
    pub fn with_spec(text: &str) -> Self {
        let sandbox = Self::new();
        sandbox.write("spec.toml", text);
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_puresine"));
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path());
        command
    }

    /// Runs the command, which must end with `status`. Returns its standard output and error.
    #[track_caller]
    pub fn run(&self, arguments: &str, status: i32) -> (String, String) {
        expect(self.command(arguments).output().unwrap(), status)
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("{arguments} --json"), 0).0).unwrap()
    }

    pub fn results(&self) -> Results {
        Results::load(self.path("out")).unwrap()
    }

    pub fn wait_for_points(&self, count: usize) {
        wait_until(|| self.read("out/points.csv").lines().count() > count);
    }
}

#[track_caller]
pub fn expect(output: Output, status: i32) -> (String, String) {
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert_eq!(output.status.code(), Some(status), "{out}\n{err}");
    (out, err)
}

/// The deadline only keeps a broken test from hanging.
#[track_caller]
pub fn wait_until(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(180);
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A child process that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.0.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn exit_status(&mut self) -> Option<i32> {
        wait_until(|| self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Does `work` for each of `jobs` on all cores. The results come in any order.
pub fn side_by_side<J, T: Send>(
    jobs: impl Iterator<Item = J> + Send,
    work: impl Fn(J) -> T + Sync,
) -> Vec<T> {
    let jobs = std::sync::Mutex::new(jobs);
    let next = || jobs.lock().unwrap().next();
    let worker = || Vec::from_iter(std::iter::from_fn(next).map(&work));
    std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().unwrap().get();
        let threads = Vec::from_iter((0..cores).map(|_| scope.spawn(worker)));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// A spec in SI units as a file would have it.
pub fn spec_text(spec: &Spec) -> String {
    use serde_json::Value;
    fn entries(table: &Value) -> Vec<String> {
        let given = table
            .as_object()
            .unwrap()
            .iter()
            .filter(|(key, value)| !value.is_null() && *key != "written_in");
        given
            .map(|(key, value)| format!("{key:?} = {}", inline(value)))
            .collect()
    }
    fn inline(value: &Value) -> String {
        match value {
            Value::Object(_) => format!("{{ {} }}", entries(value).join(", ")),
            Value::Array(items) => {
                format!("[{}]", Vec::from_iter(items.iter().map(inline)).join(", "))
            }
            plain => plain.to_string(),
        }
    }
    entries(&serde_json::json!(spec)).join("\n") + "\n"
}
