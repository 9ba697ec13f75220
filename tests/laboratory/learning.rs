//! What the loop check and the running test find out about a rig, against its closed form.

use crate::support::laboratory::{Kind, Structure, holdable};
use crate::support::*;
use puresine_blocks::Complex64;
use puresine_flowgraphs::{LoopCheck, ModeSummary, Spec};
use std::f64::consts::TAU;

fn modes(spec: &Spec) -> Vec<ModeSummary> {
    LoopCheck::for_test(&spec.link(spec.open_device().unwrap()).unwrap(), spec)
        .unwrap()
        .summary
        .modes
}

#[test]
fn a_mode_with_a_twentieth_of_a_percent_of_damping_is_found_and_is_no_clock_drift() {
    for (seed, mut spec) in holdable(Kind::Backbone, 40, 36) {
        let structure = spec.device.structure.as_mut().unwrap();
        (structure.damping_ratios[0], structure.nonlinearities) = (0.0005, Vec::new());
        let hz = structure.frequencies_hz[0];
        let (found, truth) = (modes(&spec), Structure::of(&spec));
        let mode = found
            .iter()
            .find(|mode| mode.frequency_hz < 2.0 * hz)
            .unwrap_or_else(|| panic!("none at seed {seed}"));
        assert_within(mode.frequency_hz, hz, 5e-3);
        assert_within(mode.modal_constant, truth.drive[0] * truth.sensor[0], 0.2);
        spec.test.levels.as_mut().unwrap().truncate(1);
        let results = run(spec);
        assert!(
            results.points.len() == 1,
            "seed {seed}: {}",
            results.run.outcome.message
        );
        assert_within(results.points[0].frequency_hz, hz, 4e-7);
        assert_within(results.points[0].damping_ratio.unwrap(), 0.0005, 0.1);
    }
}

#[test]
fn the_check_gives_the_mode_and_the_exciter() {
    let spec = example("nltest-beam");
    let ([mode], truth) = (&modes(&spec)[..], Structure::of(&spec)) else {
        panic!("one mode is near")
    };
    let (gain, impedance) = truth.exciter(TAU * 107.621);
    assert_within(mode.frequency_hz, 107.621, 2e-5);
    assert_within(mode.damping_ratio, 0.001154, 0.05);
    assert_within(mode.modal_constant, truth.drive[0] * truth.sensor[0], 2e-3);
    assert_within(mode.exciter_gain, gain.norm(), 4e-3);
    let found = Complex64::from_polar(
        mode.exciter_impedance,
        mode.exciter_impedance_deg.to_radians(),
    );
    assert_below(
        (found / (impedance * truth.drive[0] / truth.sensor[0]) - 1.0).norm(),
        0.04,
    );
}

#[test]
fn a_mode_that_no_response_shows_is_found_in_the_drive() {
    for seed in 0..10 {
        let mut spec = rig("hum");
        spec.device.seed = Some(seed);
        spec.device
            .structure
            .as_mut()
            .unwrap()
            .shapes
            .insert("sensor".into(), vec![0.0; 2]);
        let [mode] = &modes(&spec)[..] else {
            panic!("one mode is near")
        };
        assert_eq!(mode.response, "drive");
        assert_within(mode.frequency_hz, 71.0, 1e-3);
    }
}

#[test]
fn check_and_run_json_say_what_was_learned() {
    let sandbox = Sandbox::with_spec(&rig_text("heavy-shaker"));
    let printed = sandbox.run("check spec.toml", 0).0;
    assert!(
        ["mode in a", " 127.", "exciter_impedance", "hum        in f"]
            .iter()
            .all(|said| printed.contains(said)),
        "{printed}"
    );
    assert_within(
        sandbox.json("check spec.toml")["modes"][0]["damping_ratio"]
            .as_f64()
            .unwrap(),
        0.00542,
        0.03,
    );
    sandbox.run("run spec.toml --out out", 0);
    assert!(
        sandbox
            .read("out/report.html")
            .contains("loop_check.hum[0].mains_hz")
    );
    let (spec, results) = (rig("heavy-shaker"), sandbox.results());
    let (truth, mode) = (Structure::of(&spec), results.run.learned.as_ref().unwrap());
    assert_within(mode.amplitude, truth.resonant_amplitude(7.721), 9e-4);
    assert_within(
        TAU * mode.frequency_hz,
        truth.stiffness(mode.amplitude).re.sqrt(),
        7e-5,
    );
    for point in &results.points {
        let stiffness = truth.stiffness(truth.resonant_amplitude(point.target_level));
        assert_within(
            point.damping_ratio.unwrap(),
            stiffness.im / stiffness.re / 2.0,
            3e-3,
        );
    }
    assert_eq!(
        run(results.run.spec.clone()).points,
        results.points,
        "the spec in run.json repeats the run"
    );
}
