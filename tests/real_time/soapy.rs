//! Through the real libSoapySDR, with the driver of `soapy_rig.cpp`.

use crate::support::*;
use puresine_blocks::dsp::Harmonics;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

const LOG_RATE: f64 = 10_000.0;
const HZ: [f64; 2] = [70.0, 73.0];

fn modules() -> &'static PathBuf {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("soapy");
        std::fs::create_dir_all(&folder).unwrap();
        let mut compiler = Command::new("c++");
        compiler
            .args(["-std=c++17", "-O2", "-shared", "-fPIC", "-o"])
            .arg(folder.join("rig.so"))
            .arg(repository("tests/real_time/soapy_rig.cpp"));
        expect(
            compiler
                .arg("-lSoapySDR")
                .output()
                .expect("a C++ compiler: run scripts/test"),
            0,
        );
        folder
    })
}

fn spec(args: &str) -> String {
    let text = edit(
        &example_text("soundcard"),
        "\"audio\"\nhost = \"jack\"\nsample_rate_hz = 48000",
        &format!(
            "'soapy'\nargs = 'driver=rig,log=rig.log,{args}'\nsample_rate_hz = 1e6\nlead_ms = 60"
        ),
    );
    let text = edit(
        &edit(&text, "full_scale = 0.02", "full_scale = 0.001"),
        "[drive]",
        "[drive]\ngain_db = -6",
    );
    with_test(
        &text,
        &format!("kind = 'stepped-sine'\nhold_periods = 400\nfrequencies_hz = {HZ:?}"),
    )
}

#[track_caller]
fn command(text: &str, arguments: &str, status: i32) -> (Sandbox, String) {
    let (_turn, sandbox) = (crate::take_turn(), Sandbox::with_spec(text));
    let (out, err) = expect(
        sandbox
            .command(arguments)
            .env("SOAPY_SDR_PLUGIN_PATH", modules())
            .output()
            .unwrap(),
        status,
    );
    (sandbox, out + &err)
}

/// Runs a test, and checks the drive in the driver's own log. Returns the force from there.
#[track_caller]
fn run_with(args: &str, status: i32) -> (Sandbox, Vec<f32>) {
    let (sandbox, _) = command(&spec(args), "run spec.toml --out out", status);
    let bytes = std::fs::read(sandbox.path("rig.log")).unwrap();
    let values: Vec<f32> = bytes
        .as_chunks()
        .0
        .iter()
        .map(|&bytes| f32::from_ne_bytes(bytes))
        .collect();
    let (drive, force): (Vec<f32>, _) = values.chunks(2).map(|pair| (pair[0], pair[1])).unzip();
    assert_faded(&drive, LOG_RATE, HZ[1], 4.0 * 0.502);
    (sandbox, force)
}

/// The driver's own log has two seconds of a pure 2 N at each frequency.
#[track_caller]
fn assert_pure(sandbox: &Sandbox, force: &[f32]) {
    for point in ok_points(sandbox.results()) {
        let fits = force
            .windows(20_000)
            .step_by(2000)
            .map(|window| Harmonics::fit(window, LOG_RATE, point.frequency_hz, 7).unwrap());
        let best = fits
            .min_by(|a, b| a.residual().total_cmp(&b.residual()))
            .unwrap();
        assert_below(best.residual().max(point.residual), 1e-3);
        assert_within(best.amplitude(1), 2.0, 2e-3);
        assert!(amplitude(&point, "drive", 3) > 1e-3, "the rig is nonlinear");
    }
}

#[test]
fn soapy_runs_a_stepped_sine_with_and_without_timestamps() {
    for args in ["model=x310", "model=n210,timestamps=0"] {
        let (sandbox, force) = run_with(args, 0);
        assert_pure(&sandbox, &force);
        assert_within(
            sandbox.results().run.loop_check.unwrap().gain,
            3.39 * 0.501,
            0.05,
        );
    }
}

#[test]
fn soapy_recovers_from_overflow_and_underflow() {
    for args in [
        "fault=overflow",
        "fault=underflow",
        "fault=overflow,timestamps=0",
        "fault=underflow,timestamps=0",
    ] {
        let (sandbox, force) = run_with(args, 0);
        assert_pure(&sandbox, &force);
        assert!(
            sandbox
                .results()
                .run
                .events
                .iter()
                .any(|event| event.kind == "xrun"),
            "{args}"
        );
    }
}

#[test]
fn soapy_fades_out_when_the_receiver_fails() {
    for (args, fault) in [("fault=error", "device-lost"), ("fault=nan", "not-finite")] {
        assert_eq!(
            run_with(args, 3).0.results().run.outcome.fault.as_deref(),
            Some(fault)
        );
    }
}

#[test]
fn soapy_refuses_what_the_device_cannot_do_and_says_what_it_can() {
    for (from, to, said) in [
        ("timestamps=1", "transmit=0", "kind = \"audio\""),
        ("driver=rig", "driver=audio", "kind = \"audio\""),
        ("1e6", "2e6", "offers 1 transmit channels at 1000000 Hz"),
        ("channel = 2", "channel = 3", "offers 2 receive channels"),
        (
            "channel = 2",
            "channel = 2\nantenna = 'C'",
            "offers AB, BA, A, B",
        ),
        ("gain_db = -6", "gain_db = 30", "offers -20 to 20 dB"),
    ] {
        let (_, message) = command(
            &edit(&spec("timestamps=1"), from, to),
            "run spec.toml --out out",
            2,
        );
        assert!(message.contains(said), "{message}");
    }
    assert!(command("", "devices", 0).1.contains("driver=rig"));
}

#[test]
fn soapy_starts_two_inputs_at_a_time_and_refuses_two_on_one_connector() {
    command(
        &edit(
            &spec("model=n210"),
            "lead_ms",
            "timestamps = false\nlead_ms",
        ),
        "check spec.toml",
        0,
    );
    let (_, message) = command(
        &edit(
            &spec("model=x310"),
            "channel = 2",
            "channel = 2\nantenna = 'A'",
        ),
        "check spec.toml",
        3,
    );
    assert!(message.contains("carry the same samples"), "{message}");
}
