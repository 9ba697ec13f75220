//! The loop check, and the gains that it chooses.

use crate::support::*;
use puresine_blocks::device::rig::Sensor;
use puresine_flowgraphs::{LoopCheck, Spec};

const LATENCIES_MS: [f64; 5] = [1.0, 5.0, 20.0, 40.0, 80.0];

fn stays_pure(mut spec: Spec) {
    (spec.device.polarity, spec.device.ac_coupling_hz) = (Some(-1.0), Some(3.0));
    for (latency_ms, hold) in LATENCIES_MS
        .into_iter()
        .flat_map(|latency| [(latency, None), (latency, Some(600.0))])
    {
        (spec.device.latency_ms, spec.test.hold_periods) = (Some(latency_ms), hold);
        ok_points(run(spec.clone())).iter().for_each(|point| {
            assert!(
                point.residual < 1e-3,
                "{} at {latency_ms} ms",
                point.residual
            )
        });
    }
}

#[test]
fn the_beam_stays_pure_at_any_latency() {
    stays_pure(quick_beam(&[0.9, 1.0, 1.1, 1.15, 1.18, 1.19, 1.2]));
}

#[test]
fn so_does_the_beam_eight_times_as_fast() {
    let mut spec = example("rehearsal-rig");
    spec.device.sample_rate_hz = 12_000.0;
    stays_pure(spec);
}

#[test]
fn so_does_a_duffing_oscillator_under_a_heavy_exciter() {
    let text = edit(
        &example_text("stepped-phase"),
        "root = [0.2]",
        "root = [0.6]",
    );
    stays_pure(
        Spec::parse(&with_test(
            &edit(&text, "level = 2.0", "level = 0.7"),
            "kind = 'stepped-sine'\nfrequencies_hz = [18, 20, 21, 21.5]",
        ))
        .unwrap(),
    );
}

#[test]
fn a_wide_step_along_a_hardening_branch_waits_for_the_response_behind_a_long_latency() {
    for latency_ms in [70.0, 80.0, 90.0] {
        let mut spec = example("rehearsal-rig");
        (spec.device.sample_rate_hz, spec.device.latency_ms) = (16_000.0, Some(latency_ms));
        (spec.test.ramp_periods, spec.test.hold_periods) = (Some(20.0), Some(600.0));
        spec.test.frequencies_hz = Some(vec![71.2, 78.3]);
        assert_eq!(ok_points(run(spec)).len(), 2);
    }
}

#[test]
fn a_level_that_swings_on_a_fold_is_steadied() {
    let text = edit(
        &edit(&example_text("stepped-phase"), "66.431273", "6.0"),
        "0.935",
        "0.3",
    );
    let text = edit(
        &edit(&text, "root = [0.2]", "root = [1.1]"),
        "level = 2.0",
        "level = 0.36",
    );
    let test = "kind = 'stepped-sine'\nramp_periods = 20\nfrequencies_hz = [19, 20, 20.3, 20.6]";
    let mut spec = Spec::parse(&with_test(&text, test)).unwrap();
    ok_points(run(spec.clone()));
    spec.responses.clear();
    ok_points(run(spec.clone()));
    // A gain for the phase-locked loop leaves the level to the integrator, which has to cope.
    spec.control.pll_kp = Some(1.0);
    let results = run(spec);
    assert!(
        results
            .run
            .events
            .iter()
            .any(|event| event.message.contains("phase is now controlled")),
        "{:?}",
        results.run.events
    );
    ok_points(results);
}

#[test]
fn the_check_finds_latency_polarity_gain_and_noise_at_a_low_level() {
    for (latency_ms, polarity) in [(0.5, 1), (23.0, -1), (540.0, -1)] {
        let mut spec = quick_beam(&[0.9, 1.2]);
        (
            spec.device.latency_ms,
            spec.device.polarity,
            spec.device.ac_coupling_hz,
        ) = (Some(latency_ms), Some(polarity.into()), Some(1.0));
        spec.excitation.noise_rms = Some(0.01);
        let link = spec.link(spec.open_device().unwrap()).unwrap();
        let summary = LoopCheck::run(&link, spec.band()).unwrap().summary;
        assert_eq!(
            (summary.latency_frames, summary.polarity),
            ((2.0 * latency_ms) as usize, polarity)
        );
        assert_within(summary.gain, 6.78 / 2.0, 0.1);
        for line in summary
            .response
            .iter()
            .filter(|line| line.frequency_hz > 40.0)
        {
            let truth = spec
                .model()
                .unwrap()
                .frequency_response(&Sensor::Force, &[line.frequency_hz])
                .unwrap()[0];
            assert_within(line.gain, truth.norm(), 0.08);
        }
        assert_within(summary.noise_rms, 0.01, 0.03);
        assert_below(link.take_peaks()[0].into(), 0.2 * 2.0);
    }
}

#[test]
fn a_low_sample_rate_is_integrated_as_accurately() {
    let mut spec = quick_beam(&[1.0, 1.1, 1.15]);
    (
        spec.device.sample_rate_hz,
        spec.device.latency_ms,
        spec.test.hold_periods,
    ) = (250.0, Some(12.0), Some(600.0));
    for point in ok_points(run(spec)) {
        let [first, _, third] = reference("main-upper", point.frequency_hz);
        assert_within(amplitude(&point, "x3", 1), first, 3e-5);
        assert_within(amplitude(&point, "x3", 3), third, 1e-3);
    }
}

#[test]
fn a_long_step_at_a_long_latency_does_not_lose_the_model() {
    let mut spec = example("rehearsal-rig");
    spec.test.frequencies_hz = Some(vec![71.2, 78.3]);
    for latency_ms in [98.0, 110.0, 130.0] {
        spec.device.latency_ms = Some(latency_ms);
        assert_eq!(ok_points(run(spec.clone())).len(), 2);
    }
}

#[test]
fn the_rehearsal_beam_holds_its_steps_behind_a_slow_converter() {
    for latency_ms in [100.0, 115.0, 130.0] {
        let mut spec = example("rehearsal-rig");
        spec.device.sample_rate_hz = 16000.0;
        spec.device.latency_ms = Some(latency_ms);
        assert_eq!(ok_points(run(spec)).len(), 3, "{latency_ms} ms");
    }
}

#[test]
fn the_beams_backbone_passes_its_internal_resonance_at_any_short_latency() {
    for latency_ms in [5.0, 8.0, 20.0] {
        let mut spec = example("backbone");
        spec.device.latency_ms = Some(latency_ms);
        let points = ok_points(run(spec));
        assert!(points.len() == 9 && points.iter().all(|point| point.periods < 400.0));
    }
}
