//! Settling, sweeps, phase and response control, and chosen waveforms.

use crate::support::*;
use puresine_blocks::Complex64;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::LevelCommand;
use puresine_flowgraphs::results::{Point, State, Status};
use puresine_flowgraphs::{Bench, Procedure, Session, Spec, Step, async_trait};
use std::f64::consts::TAU;

fn mean_periods(points: &[Point]) -> f64 {
    points.iter().map(|point| point.periods).sum::<f64>() / points.len() as f64
}

#[test]
fn settling_is_quick_and_right() {
    let points = ok_points(run(example("settling")));
    assert_below(mean_periods(&points), 65.0);
    for point in &points {
        assert_within(
            amplitude(point, "x3", 1),
            reference("main-upper", point.frequency_hz)[0],
            1.6e-4,
        );
        assert_within(
            amplitude(point, "x3", 3),
            reference("main-upper", point.frequency_hz)[2],
            0.02,
        );
        assert_below(point.residual, 3.8e-4);
    }
}

#[test]
fn with_a_fifth_of_the_damping_it_takes_hardly_longer_and_is_no_less_right() {
    let mut spec = quick_beam(&Vec::from_iter(
        (90..=115).map(|percent| f64::from(percent) / 100.0),
    ));
    let usual = mean_periods(&ok_points(run(spec.clone())));
    spec.device.structure.as_mut().unwrap().damping_ratios = vec![0.002; 2];
    let points = ok_points(run(spec.clone()));
    assert_below(mean_periods(&points), 1.2 * usual);
    spec.test.hold_periods = Some(3000.0);
    for (point, held) in points.iter().zip(ok_points(run(spec))) {
        assert_within(amplitude(point, "x3", 1), amplitude(&held, "x3", 1), 2e-4);
        assert_below(point.residual, 1e-3);
    }
}

fn linear_oscillator(damping: f64, hz: &[f64]) -> Spec {
    let mut spec = Spec::parse(&with_test(
        &example_text("stepped-phase"),
        &format!("kind = 'stepped-sine'\nfrequencies_hz = {hz:?}"),
    ))
    .unwrap();
    let structure = spec.device.structure.as_mut().unwrap();
    (structure.nonlinearities, structure.damping_ratios) = (Vec::new(), vec![damping]);
    structure.shapes.insert("root".into(), vec![0.02]);
    spec.device.sample_rate_hz = 2000.0;
    spec
}

fn linear_amplitude(damping: f64, hz: f64) -> f64 {
    2.0 * 0.02 / (TAU * TAU * Complex64::new(400.0 - hz * hz, 40.0 * damping * hz).norm())
}

#[test]
fn neither_slow_drift_nor_beating_passes_as_settled() {
    // The tiny second step leaves a drift of 0.5 % with a time constant of 320 periods.
    let mut spec = linear_oscillator(0.0005, &[20.0, 20.00005, 20.01, 20.4]);
    spec.test.max_periods = Some(20_000.0);
    // The level controller alone leaves the structure to its own slow decay.
    for adapt_level in [None, Some(false)] {
        spec.control.adapt_level = adapt_level;
        for point in ok_points(run(spec.clone())) {
            assert_within(
                amplitude(&point, "tip", 1),
                linear_amplitude(0.0005, point.frequency_hz),
                1e-3,
            );
        }
    }
    spec.test.max_periods = Some(200.0);
    let results = run(spec);
    assert!(
        results.run.outcome.state == State::Missed
            && results
                .points
                .iter()
                .all(|point| !point.status.is_ok() && point.periods < 230.0)
    );
    assert_eq!(results.points[0].status, Status::Unsettled);
}

#[test]
fn noise_does_not_hold_a_point_and_shows_in_the_uncertainty() {
    let mut spec = linear_oscillator(0.02, &[19.0; 30]);
    (spec.excitation.noise_rms, spec.responses[0].noise_rms) =
        (Some(0.01), Some(0.1 * linear_amplitude(0.02, 19.0)));
    let points = ok_points(run(spec));
    assert_below(mean_periods(&points), 600.0);
    let score = |point: &Point| {
        (amplitude(point, "tip", 1) - linear_amplitude(0.02, 19.0))
            / point.coefficient("tip", 1).unwrap().uncertainty
    };
    assert_within(
        (points.iter().map(|point| score(point).powi(2)).sum::<f64>() / 30.0).sqrt(),
        1.0,
        0.4,
    );
}

#[test]
fn a_slow_sweep_agrees_with_the_stepped_reference_up_and_down() {
    let down = edit(
        &edit(
            &example_text("swept-sine"),
            "start_hz = 8.0\nend_hz = 10.4",
            "start_hz = 9.9\nend_hz = 8.1",
        ),
        "= \"linear\"",
        "= \"logarithmic\"",
    );
    for text in [example_text("swept-sine"), down] {
        let points = ok_points(run(Spec::parse(&text).unwrap()));
        assert_eq!(points.len(), 120);
        assert_within(points[119].end_s - points[0].start_s, 600.0, 1e-3);
        for point in points.iter().filter(|point| point.frequency_hz > 8.02) {
            let percent = 100.0 * point.frequency_hz / FIRST_MODE_HZ;
            let [below, above] = [0.0, 1.0].map(|up| {
                reference("main-upper", (percent.floor() + up) * FIRST_MODE_HZ / 100.0)[0]
            });
            assert_within(
                amplitude(point, "x3", 1),
                below + (above - below) * percent.fract(),
                3e-3,
            );
            assert_below(point.distortion, 5e-3);
        }
    }
}

#[test]
fn a_sweep_follows_its_breakpoints() {
    let text = edit(
        &example_text("swept-sine"),
        "8.0, level = 2.0 }, { frequency_hz = 10.4",
        "8.5, level = 1.0 }, { frequency_hz = 10.0",
    );
    for point in ok_points(run(Spec::parse(&text).unwrap())) {
        let level = 2_f64.powf((point.frequency_hz / 8.5).log(10.0 / 8.5).clamp(0.0, 1.0));
        assert_within(amplitude(&point, "force", 1), level, 5e-3);
    }
}

#[test]
fn a_dwell_logs_at_its_intervals() {
    let points = ok_points(run(example("dwell")));
    assert_eq!(points.len(), 12);
    assert_within(points[11].end_s - points[0].start_s, 120.0, 2e-7);
    points.iter().for_each(|point| {
        assert_within(
            amplitude(point, "x3", 1),
            reference("main-upper", 9.789939)[0],
            4e-7,
        )
    });
}

#[test]
fn a_backbone_agrees_with_harmonic_balance() {
    let spec = example("backbone");
    let mut locked = spec.clone();
    (locked.control.pll_kp, locked.control.adapt_level) = (Some(3.0), Some(true));
    assert!(
        run(locked.clone())
            .run
            .events
            .iter()
            .any(|event| event.message.contains("pll_kp = 3.0"))
    );
    [spec, locked]
        .into_iter()
        .for_each(agrees_with_harmonic_balance);
}

fn agrees_with_harmonic_balance(spec: Spec) {
    let steps: Vec<_> = spec
        .test
        .levels
        .iter()
        .flatten()
        .map(|&level| (level, 90.0))
        .collect();
    let points = ok_points(run(spec.clone()));
    assert_eq!(points.len(), steps.len());
    for (point, (hz, expected)) in points.iter().zip(harmonic_balance::solve(&spec, &steps)) {
        assert_within(point.natural_frequency_hz.unwrap(), hz, 1e-4);
        assert_within(amplitude(point, "x3", 1), expected, 6e-4);
    }
    assert_within(points[0].damping_ratio.unwrap(), 0.01, 6e-3);
}

#[test]
fn a_backbone_takes_an_accelerometer_of_either_sign_and_gives_the_damping() {
    let text = with_test(
        &example_text("stepped-phase"),
        "kind = 'backbone'\nresponse = 'tip'\nstart_hz = 21\nlevels = [0.2, 1, 2, 3]",
    );
    let text = edit(
        &edit(&text, "\"displacement\"", "\"acceleration\""),
        "tip = [1.0]",
        "tip = [-1.0]",
    );
    for point in ok_points(run(Spec::parse(&text).unwrap())) {
        let (hz, metres) = (
            point.frequency_hz,
            amplitude(&point, "tip", 1) / (TAU * point.frequency_hz).powi(2),
        );
        assert_within(
            hz,
            (400.0 + 0.75 * 4e9 * (metres / TAU).powi(2)).sqrt(),
            4e-3,
        );
        assert_within(point.damping_ratio.unwrap(), 0.01 * 20.0 / hz, 0.01);
    }
}

#[test]
fn stepping_the_phase_follows_the_overhanging_branch() {
    let text = example_text("stepped-phase");
    let heavy = edit(
        &edit(&text, "root = [0.2]", "root = [1.0]"),
        "level = 2.0",
        "level = 0.4",
    );
    [text, heavy]
        .iter()
        .for_each(|text| follows_the_overhang(Spec::parse(text).unwrap()));
}

fn follows_the_overhang(spec: Spec) {
    let steps: Vec<_> = spec
        .test
        .lags_deg
        .iter()
        .flatten()
        .map(|&lag| (spec.excitation.level.unwrap(), lag))
        .collect();
    let points = ok_points(run(spec.clone()));
    assert!(
        points.len() == steps.len()
            && points[4..10]
                .windows(2)
                .all(|pair| pair[1].frequency_hz < pair[0].frequency_hz)
    );
    for (point, (hz, expected)) in points.iter().zip(harmonic_balance::solve(&spec, &steps)) {
        assert_within(point.frequency_hz, hz, 5e-6);
        assert_within(amplitude(point, "tip", 1), expected, 3e-4);
    }
}

#[test]
fn a_lock_outside_the_bounds_is_lost() {
    let mut spec = example("backbone");
    spec.test.max_hz = Some(9.1);
    let results = run(spec);
    assert_eq!(
        (results.points.len(), results.run.outcome.fault.as_deref()),
        (2, Some("lost-lock"))
    );
}

#[test]
fn response_control_holds_its_level_through_resonance_and_over_levels() {
    let mut spec = example("response-control");
    for latency_ms in [1.0, 20.0] {
        spec.device.latency_ms = Some(latency_ms);
        let points = ok_points(run(spec.clone()));
        points
            .iter()
            .for_each(|point| assert_within(amplitude(point, "x3", 1), 1e-3, 2e-4));
        assert!(
            points[0].coefficient("x3", 1).unwrap().phase_deg > -20.0
                && points[9].coefficient("x3", 1).unwrap().phase_deg < -160.0
        );
    }
    (spec.test.frequencies_hz, spec.test.levels) = (
        Some(vec![9.2]),
        Some(vec![5e-4, 1e-3, 1.5e-3, 2e-3, 2.5e-3]),
    );
    ok_points(run(spec))
        .iter()
        .zip(1..)
        .for_each(|(point, n)| assert_within(amplitude(point, "x3", 1), 5e-4 * f64::from(n), 2e-4));
}

#[test]
fn response_control_holds_where_a_constant_voltage_would_not() {
    let mut spec = example("response-control");
    (spec.responses[0].level, spec.test.frequencies_hz) =
        (Some(0.003), Some(vec![9.3, 9.6, 9.8, 10.0, 10.2, 10.4]));
    ok_points(run(spec))
        .iter()
        .for_each(|point| assert_within(amplitude(point, "x3", 1), 0.003, 2e-4));
}

#[test]
fn response_control_takes_its_level_in_the_reported_unit() {
    let text = edit(
        &example_text("response-control"),
        "\"displacement\"",
        "'acceleration'\nreport_as = 'displacement'",
    );
    ok_points(run(Spec::parse(&text).unwrap()))
        .iter()
        .for_each(|point| assert_within(amplitude(point, "x3", 1), 1e-3, 2e-4));
}

#[test]
fn a_stepped_sine_passes_from_mode_to_mode_and_through_what_lies_between() {
    let mut spec = quick_beam(&[0.3, 0.8, 1.0, 1.4, 2.0, 3.0, 3.56, 3.7, 1.0, 0.4]);
    spec.device
        .structure
        .as_mut()
        .unwrap()
        .nonlinearities
        .clear();
    let results = run(spec.clone());
    assert!(
        results.run.loop_check.as_ref().unwrap().modes.len() == 2 && results.run.learned.is_some()
    );
    let structure = laboratory::Structure::of(&spec);
    for point in ok_points(results) {
        let receptance =
            structure.receptance(structure.drive, structure.sensor, TAU * point.frequency_hz);
        assert_within(amplitude(&point, "x3", 1), 2.0 * receptance.norm(), 3e-4);
        assert!(!point.jump);
    }
}

/// Holds a resonance, sets the level behind the bench's back, and then holds the resonance again.
struct Meddling;

#[async_trait]
impl Procedure for Meddling {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let mut step = Step::new(8.9, 0.1);
        step.lag_deg = Some(90.0);
        let first = bench.measure(step).await?;
        bench.report(first)?;
        bench.send(LevelCommand::Target {
            level: 0.12,
            ramp_s: 1.0,
        });
        bench.wait(400.0).await?;
        assert_within(
            bench.watch(10.0).await?.excitation().amplitude(1),
            0.12,
            2e-7,
        );
        let again = bench.measure(step).await?;
        bench.report(again)
    }
}

#[test]
fn a_procedures_own_commands_take_the_fundamental_over() {
    let points = ok_points(
        Session::new(example("backbone"))
            .procedure(Meddling)
            .run()
            .unwrap(),
    );
    assert_within(points[1].frequency_hz, points[0].frequency_hz, 4e-6);
}

#[test]
fn a_response_is_held_through_a_sweep() {
    let text = with_test(
        &example_text("response-control"),
        "kind = 'swept-sine'\ncontrolled = 'x3'\nstart_hz = 8.5\nend_hz = 9.5\nduration_s = 200",
    );
    let points = run(Spec::parse(&text).unwrap()).points;
    assert_eq!(points.len(), 90);
    points
        .iter()
        .for_each(|point| assert_within(amplitude(point, "x3", 1), 1e-3, 0.01));
}

#[test]
fn each_point_may_have_its_own_level_and_each_harmonic_its_own_gains() {
    let text = edit(
        &example_text("beam"),
        "level_ki",
        "gains = [{ harmonic = 5, kp = 0, ki = 0 }]\nlevel_ki",
    );
    let points = run(Spec::parse(&with_test(
        &text,
        "kind = 'stepped-sine'\nfrequencies_hz = [9.5, 9.0]\nlevels = [3, 1]",
    ))
    .unwrap())
    .points;
    points
        .iter()
        .zip([3.0, 1.0])
        .for_each(|(point, level)| assert_within(amplitude(point, "force", 1), level, 1e-3));
    assert!(amplitude(&points[0], "drive", 5) < 1e-5 && amplitude(&points[0], "drive", 3) > 1e-2);
}

#[test]
fn a_chosen_third_harmonic_is_met_in_the_raw_recording() {
    let sandbox = Sandbox::with_spec(&example_text("waveform"));
    sandbox.run("run spec.toml --out out --record", 0);
    let force = recorded(&sandbox.path("out"), 1);
    for point in sandbox.results().points {
        // A plain Fourier sum; the window holds whole periods to within a sample.
        let window = &force
            [(point.start_s * 8000.0).round() as usize..(point.end_s * 8000.0).round() as usize];
        let term = |h: f64| {
            window.iter().zip(0..).map(move |(&x, n)| {
                f64::from(x) * Complex64::cis(-h * TAU * point.frequency_hz * f64::from(n) / 8000.0)
            })
        };
        let [first, third] =
            [1.0, 3.0].map(|h| term(h).sum::<Complex64>() * 2.0 / window.len() as f64);
        let relative = third * Complex64::cis(-3.0 * first.arg()) / first.norm();
        assert_below(
            (relative - Complex64::from_polar(0.2, 45_f64.to_radians())).norm(),
            1e-3,
        );
        assert_below(
            (point.coefficient("force", 3).unwrap().complex() / first.norm() - relative).norm(),
            4e-5,
        );
    }
}
