//! Through the stand-in for NI's library in `daqmx_rig.c`.

use crate::support::*;
use puresine_blocks::Complex64;
use puresine_blocks::dsp::Harmonics;
use std::f64::consts::TAU;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

const STEPS: &str = "kind = 'stepped-sine'\nfrequencies_hz = [55, 56, 57, 58, 59, 60, 61, 62, 63, 64]\nhold_periods = 100";

#[derive(Clone, Copy)]
enum Card {
    XSeries,
    Chassis,
}

impl Card {
    fn spec(self, test: &str) -> String {
        let (device, inputs) = match self {
            Self::XSeries => ("output = 'Dev1/ao0'\nsample_rate_hz = 50000", "Dev1"),
            Self::Chassis => (
                "output = 'cDAQ1Mod2/ao0'\nsample_rate_hz = 51200\niepe_ma = 2",
                "cDAQ1Mod1",
            ),
        };
        format!(
            "excitation = {{ input = '{inputs}/ai0', sensitivity = '100 mV/N', level = 0.5 }}
            responses = [{{ name = 'tip', quantity = 'acceleration', input = '{inputs}/ai1', sensitivity = '98.0665 mV/g' }}]
            limits = {{ drive_v = 4 }}
            [device]\nkind = 'daqmx'\n{device}\n[test]\n{test}"
        )
    }

    fn log_rate_hz(self) -> f64 {
        match self {
            Self::XSeries => 5000.0,
            Self::Chassis => 5120.0,
        }
    }
}

fn command(sandbox: &Sandbox, arguments: &str, fault: &str) -> Command {
    let mut command = sandbox.command(arguments);
    command.env("DAQMX_FAULT", fault);
    // For Windows, scripts/check-windows builds the library and puts it on the path.
    if cfg!(unix) {
        command.env("LD_LIBRARY_PATH", library_folder());
    }
    command
}

fn library_folder() -> &'static PathBuf {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("daqmx");
        std::fs::create_dir_all(&folder).unwrap();
        let mut compiler = Command::new("cc");
        compiler
            .args(["-O2", "-shared", "-fPIC", "-o"])
            .arg(folder.join("libnidaqmx.so"));
        compiler
            .arg(repository("tests/real_time/daqmx_rig.c"))
            .arg("-lm");
        expect(
            compiler.output().expect("a C compiler: run scripts/test"),
            0,
        );
        folder
    })
}

/// The driver's own log of the drive, the force and the displacement.
fn logged(sandbox: &Sandbox) -> [Vec<f32>; 3] {
    let bytes = std::fs::read(sandbox.path("rig.log")).unwrap_or_default();
    let values = || {
        bytes
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| f32::from_ne_bytes(bytes))
    };
    [0, 1, 2].map(|column| values().skip(column).step_by(3).collect())
}

fn finish(card: Card, test: &str) -> Sandbox {
    let sandbox = Sandbox::with_spec(&card.spec(test));
    expect(
        command(&sandbox, "run spec.toml --out out", "")
            .output()
            .unwrap(),
        0,
    );
    assert_faded(&logged(&sandbox)[0], card.log_rate_hz(), 72.0, 4.0);
    sandbox
}

#[test]
fn a_backbone_is_pure_on_level_and_at_resonance_on_both_cards() {
    let _turn = crate::take_turn();
    side_by_side([Card::XSeries, Card::Chassis].into_iter(), |card| {
        let test = "kind = 'backbone'\nresponse = 'tip'\nstart_hz = 70\nlevels = [0.5, 1, 2]\nhold_periods = 200";
        let sandbox = finish(card, test);
        let [_, force, motion] = logged(&sandbox);
        let points = ok_points(sandbox.results());
        assert_eq!(points.len(), 3);
        for point in points {
            // The log begins a quarter of a second and a lead before the recording.
            let at = |time_s: f64| (time_s * card.log_rate_hz()) as usize;
            let window = at(point.start_s + 0.35)..at(point.end_s);
            let [force, motion] = [&force, &motion].map(|signal| {
                Harmonics::fit(
                    &signal[window.clone()],
                    card.log_rate_hz(),
                    point.frequency_hz,
                    7,
                )
                .unwrap()
            });
            assert_within(force.amplitude(1), point.target_level, 0.005);
            (2..=7).for_each(|h| assert_below(force.amplitude(h), 0.0015 * point.target_level));
            // The multiplexer alone would make 0.25°.
            let lag_deg = (force.coefficients[1] / motion.coefficients[1])
                .arg()
                .to_degrees();
            assert_below((lag_deg - 90.0).abs(), 0.15);
            assert_within(point.damping_ratio.unwrap() * point.frequency_hz, 0.7, 0.03);
        }
    });
}

#[test]
fn a_sweep_gives_the_closed_form_on_both_cards() {
    let _turn = crate::take_turn();
    side_by_side([Card::XSeries, Card::Chassis].into_iter(), |card| {
        let sandbox = finish(
            card,
            "kind = 'swept-sine'\nstart_hz = 50\nend_hz = 58\nduration_s = 8",
        );
        let points = ok_points(sandbox.results());
        assert!(points.len() > 10);
        let force = &logged(&sandbox)[1];
        for point in points {
            let (own, omega) = (TAU * 70.0, TAU * point.frequency_hz);
            let truth = -0.5 * omega * omega
                / Complex64::new(own * own - omega * omega, 0.02 * own * omega);
            assert_below((point.frf("tip").unwrap() / truth - 1.0).norm(), 0.01);
            let start = ((point.start_s + 0.25) * card.log_rate_hz()) as usize;
            assert_within(peak(&force[start..][..200]), 0.5, 0.0125);
        }
    });
}

#[test]
fn a_device_that_fails_ends_at_zero_volts_with_its_points_kept() {
    let _turn = crate::take_turn();
    let faults = [
        (Card::XSeries, "underflow", "ran dry"),
        (Card::Chassis, "usb-underflow", "ran dry"),
        (Card::XSeries, "overflow", "not read in time"),
        (Card::XSeries, "read-timeout", "stopped delivering"),
        (Card::XSeries, "write-timeout", "stopped taking"),
        (Card::XSeries, "unplugged", "unplugged"),
        (Card::XSeries, "clip", "clip"),
    ];
    side_by_side(faults.into_iter(), |(card, fault, words)| {
        let sandbox = Sandbox::with_spec(&card.spec(STEPS));
        let mut command = command(&sandbox, "run spec.toml --out out", fault);
        let mut process = Process(
            command
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        sandbox.wait_for_points(1);
        sandbox.write("strike", "");
        assert_eq!(process.exit_status(), Some(3), "{fault}");
        let (results, [drive, ..]) = (sandbox.results(), logged(&sandbox));
        let message = &results.run.outcome.message;
        assert!(message.contains(words), "{fault}: {message}");
        assert!(results.points[0].status.is_ok());
        assert_eq!(drive.last() == Some(&0.0), fault != "unplugged", "{fault}");
        if ["underflow", "overflow", "read-timeout", "clip"].contains(&fault) {
            assert_faded(&drive, card.log_rate_hz(), 64.0, 4.0);
        }
    });
}

#[test]
fn what_a_device_lacks_is_refused_before_anything_is_driven() {
    let (card, chassis) = (Card::XSeries.spec(STEPS), Card::Chassis.spec(STEPS));
    for (spec, fault, words) in [
        (card.clone(), "busy", "another program"),
        (edit(&card, "Dev1/ao0", "Dev7/ao0"), "", "no such device"),
        (edit(&card, "Dev1/ai1", "Dev1/ai99"), "", "no such channel"),
        (
            edit(&card, "Dev1/ai1", "Dev1/ai1:2"),
            "",
            "must be one channel",
        ),
        (edit(&card, "Dev1/ai1", "dev1/AI0"), "", "used twice"),
        (
            edit(&card, "Dev1/ao0", "Dev2/ao0"),
            "",
            "USB-6009 shares no clock",
        ),
        (
            edit(&card, "Dev1/ao0", "cDAQ1Mod2/ao0"),
            "",
            "one card or chassis",
        ),
        (edit(&card, "50000", "50000\niepe_ma = 2"), "", "-200452"),
        (
            edit(&card, "level = 0.5", "level = 0.5, full_scale_v = 20"),
            "",
            "no such range",
        ),
        (edit(&chassis, "iepe_ma = 2", "iepe_ma = 4"), "", "-200077"),
        (
            edit(&chassis, "51200", "48000"),
            "",
            "would run at 51200 Hz",
        ),
        (
            edit(&chassis, "drive_v = 4", "drive_v = 5"),
            "",
            "beyond the output's range",
        ),
    ] {
        let sandbox = Sandbox::with_spec(&spec);
        let (_, message) = expect(
            command(&sandbox, "run spec.toml --out out", fault)
                .output()
                .unwrap(),
            2,
        );
        assert!(message.contains(words), "{message}");
        assert!(logged(&sandbox)[0].is_empty() && !sandbox.path("out/points.csv").exists());
    }
}

#[test]
fn devices_are_listed_and_a_missing_library_is_named() {
    let sandbox = Sandbox::with_spec(&example_text("daqmx"));
    let (listed, _) = expect(command(&sandbox, "devices", "").output().unwrap(), 0);
    for words in [
        "input = \"cDAQ1Mod1/ai0\"",
        "output = \"cDAQ1Mod2/ao0\"",
        "PCIe-6363",
    ] {
        assert!(listed.contains(words), "{listed}");
    }
    assert!(!listed.contains("cDAQ1Mod2/ai0"));
    let (_, message) = sandbox.run("run spec.toml --out out", 2);
    assert!(message.contains("install the NI-DAQmx driver"), "{message}");
}
