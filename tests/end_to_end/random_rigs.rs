//! Random rigs, gains and faults, unstable ones included.

use crate::spy::{Mishap, spy_on};
use crate::support::*;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use puresine_blocks::dsp::Harmonics;
use puresine_flowgraphs::{Session, Spec};

const RATE: f64 = 2000.0;

fn log_uniform(low: f64, high: f64) -> impl Strategy<Value = f64> {
    (low.ln()..high.ln()).prop_map(f64::exp)
}

prop_compose! {
    fn rigs()(
        mode_hz in 12.0..40.0, ratio in 1.8..4.0, damping in log_uniform(0.003, 0.05), shape in log_uniform(0.05, 2.0),
        exciter_hz in 8.0..90.0, stiffening in prop_oneof![5 => log_uniform(0.003, 0.5), 1 => -0.3..0.0],
        latency_ms in log_uniform(1.0, 150.0), inverted: bool, noise in prop::option::of(log_uniform(1e-5, 3e-3)),
        limit_v in log_uniform(0.4, 20.0), hold in prop::option::of(log_uniform(8.0, 400.0)),
        gains in prop::option::of((log_uniform(0.01, 3.0), log_uniform(0.1, 50.0), log_uniform(0.02, 20.0))),
    ) -> Spec {
        let mut spec = quick_beam(&[0.95, 1.0, 1.02].map(|ratio| ratio * mode_hz / FIRST_MODE_HZ));
        let (device, omega) = (&mut spec.device, std::f64::consts::TAU * mode_hz);
        let structure = device.structure.as_mut().unwrap();
        (structure.frequencies_hz, structure.damping_ratios) = (vec![mode_hz, ratio * mode_hz], vec![damping; 2]);
        structure.shapes.insert("x1".into(), vec![shape, -shape]);
        let resonant = shape / (damping * omega * omega);
        structure.nonlinearities[0].stiffness = stiffening * omega * omega / (5.34_f64.powi(4) * resonant * resonant);
        device.exciter.as_mut().unwrap().frequency_hz = exciter_hz;
        (device.latency_ms, device.polarity) = (Some(latency_ms), Some(if inverted { -1.0 } else { 1.0 }));
        (spec.excitation.noise_rms, spec.limits.drive_v, spec.test.hold_periods, spec.test.max_periods) = (noise, limit_v, hold, Some(600.0));
        (spec.control.kp, spec.control.ki, spec.control.level_ki) = (gains.map(|g| g.0), gains.map(|g| g.1), gains.map(|g| g.2));
        spec
    }
}

fn mishaps() -> impl Strategy<Value = Mishap> {
    prop_oneof![
        4 => Just(Mishap::Fade { input: 0, to: 1.0 }),
        1 => (0..2_usize, prop_oneof![Just(0.0), Just(f32::NAN), Just(1e30)]).prop_map(|(input, at)| Mishap::Stick { input, at }),
        1 => (0.0..0.05_f32).prop_map(|to| Mishap::Fade { input: 0, to }),
        2 => (0..200_usize, 5000..200_000_usize).prop_map(|(frames, every)| Mishap::Xrun { frames, every }),
        1 => Just(Mishap::Vanish),
    ]
}

/// Returns the number of points that are ok, and whether the drive's limit has stopped the test.
fn check(spec: Spec, mishap: Mishap, cue: usize) -> (usize, bool) {
    let (sandbox, limit_v) = (Sandbox::new(), spec.limits.drive_v);
    let (results, drive) = spy_on(
        |spec| Session::new(spec).folder(sandbox.path("out")).record(true),
        spec,
        mishap,
        cue,
    );
    assert!(drive.iter().all(|&volts| f64::from(volts).abs() <= limit_v) && drive[0] == 0.0);
    let end = drive.iter().rposition(|&volts| volts != 0.0).unwrap_or(0);
    assert!(end + 1 < drive.len() && peak(&drive[end.saturating_sub(20)..]) <= 0.02 * peak(&drive));
    let (force, response) = (
        recorded(&sandbox.path("out"), 1),
        recorded(&sandbox.path("out"), 2),
    );
    for point in results.points.iter().filter(|point| point.status.is_ok()) {
        let (start, end) = (
            (point.start_s * RATE).round() as usize,
            (point.end_s * RATE).round() as usize,
        );
        let fit = |samples: &[f32]| Harmonics::fit(samples, RATE, point.frequency_hz, 7).unwrap();
        assert_within(fit(&force[start..end]).amplitude(1), 2.0, 0.005);
        assert_below(fit(&force[start..end]).residual(), 0.005);
        assert_within(
            fit(&response[(start + end) / 2..end]).amplitude(1),
            amplitude(point, "x3", 1),
            2e-3,
        );
    }
    let ok = results.points.iter().filter(|point| point.status.is_ok());
    let is_limited = results.run.outcome.fault.as_deref() == Some("drive-limit");
    assert!(!is_limited || peak(&drive) > 0.9 * limit_v || results.points.is_empty());
    (ok.count(), is_limited)
}

#[test]
fn the_drive_is_always_safe_an_ok_point_is_always_right_and_sound_rigs_have_ok_points() {
    let mut runner = TestRunner::new(Config {
        rng_seed: RngSeed::Fixed(1),
        ..Config::default()
    });
    let (mut all, mut sound) = (0, 0);
    for _ in 0..200 {
        let (spec, mishap, cue) = (rigs(), mishaps(), 0..100_000_usize)
            .new_tree(&mut runner)
            .unwrap()
            .current();
        println!("{mishap:?} at {cue} on {}", serde_json::json!(spec));
        let is_left_to_itself =
            spec.control.kp.is_none() && spec.test.hold_periods.is_none() && mishap == Mishap::NONE;
        let (ok, is_limited) = check(spec, mishap, cue);
        all += ok;
        if is_left_to_itself && !is_limited {
            assert_eq!(ok, 3);
            sound += 1;
        }
    }
    // Many rigs have too low a drive limit, too short a hold or gains that diverge.
    assert!(all >= 170 && sound >= 15, "{all} {sound:?}");
}
