//! Sweeps on a table, against the closed form of its linear modes.

use crate::spy::{Mishap, spy_on};
use crate::support::*;
use puresine::blocks::Complex64;
use puresine::blocks::dsp::Harmonics;
use puresine::results::{Point, Results};
use puresine::{Session, Spec};
use std::f64::consts::{LN_2, TAU};

/// The tip's motion over the table's.
pub fn transmissibility(spec: &Spec, hz: f64) -> Complex64 {
    let rig = spec.device.structure.as_ref().unwrap();
    let mode = |i: usize| {
        let (ratio, share) = (
            hz / rig.frequencies_hz[i],
            rig.participation_factors.as_ref().unwrap()[i] * rig.shapes["tip"][i],
        );
        share * ratio * ratio
            / Complex64::new(1.0 - ratio * ratio, 2.0 * rig.damping_ratios[i] * ratio)
    };
    1.0 + (0..rig.frequencies_hz.len()).map(mode).sum::<Complex64>()
}

/// The standard rig at a low rate, with another test.
pub fn table(test: &str) -> Spec {
    Spec::parse(&with_test(
        &edit(&rig_text("standard-sweep"), "8000", "2000"),
        test,
    ))
    .unwrap()
}

/// The standard rig with a spring that moves its resonance by 1 %.
fn hardening(test: &str) -> Spec {
    let spring =
        "nonlinearities = [{ kind = 'cubic-spring', at = 'tip', stiffness = 1.5e9 }]\nshapes =";
    Spec::parse(&with_test(
        &edit(&rig_text("standard-sweep"), "shapes =", spring),
        test,
    ))
    .unwrap()
}

pub const NARROW: &str = "kind = 'swept-sine'\nstart_hz = 90\nend_hz = 160\noctaves_per_minute = 1";

fn ok_share(points: &[Point]) -> f64 {
    points.iter().filter(|point| point.status.is_ok()).count() as f64 / points.len() as f64
}

fn highest_frf(points: &[Point]) -> f64 {
    points
        .iter()
        .map(|point| point.frf("tip").unwrap().norm())
        .fold(0.0, f64::max)
}

fn level_error(points: &[Point]) -> f64 {
    points
        .iter()
        .map(|point| (amplitude(point, "table", 1) / point.target_level - 1.0).abs())
        .fold(0.0, f64::max)
}

fn warning(results: &Results) -> Option<&str> {
    results
        .run
        .events
        .iter()
        .find(|event| event.message.contains("too fast"))
        .map(|event| event.message.as_str())
}

#[test]
fn the_standard_sweep_holds_its_level_and_finds_the_peak() {
    let sandbox = Sandbox::with_spec(&rig_text("standard-sweep"));
    let messages = sandbox.run("run spec.toml --out out --record", 0).1;
    let results = sandbox.results();
    assert!(
        warning(&results).is_none() && messages.contains("Resonance of tip in sweep 1 up: 120."),
        "{messages}"
    );
    assert_below(level_error(&results.points), 0.003);
    assert_within(highest_frf(&results.points), 67.5, 0.015);
    let [resonance] = &results.resonances()[..] else {
        panic!("{:?}", results.resonances())
    };
    assert_within(resonance.frequency_hz, 120.0, 0.004);
    assert_within(resonance.q.unwrap(), 50.0, 0.03);
    for point in results
        .points
        .iter()
        .filter(|point| !(110.0..135.0).contains(&point.frequency_hz))
    {
        assert_below(
            (point.frf("tip").unwrap() - transmissibility(&results.run.spec, point.frequency_hz))
                .norm(),
            0.03,
        );
    }
    // The raw samples hold the level in every tenth of a second through the resonance.
    let (table, start_s) = (recorded(&sandbox.path("out"), 1), results.points[0].start_s);
    for tenth in 2650..2900 {
        let (seconds, first) = (
            0.1 * f64::from(tenth),
            (8000.0 * start_s) as usize + 800 * tenth as usize,
        );
        let hz = 5.0 * 100_f64.powf((seconds + 0.04) / 398.6);
        assert_within(
            Harmonics::fit(&table[first..][..800], 8000.0, hz, 1)
                .unwrap()
                .amplitude(1),
            9.81,
            0.004,
        );
    }
}

/// One to three modes, at a rate that the sharpest of them may or may not bear.
fn variant(seed: u64) -> Spec {
    let (mut dice, mut spec) = (fastrand::Rng::with_seed(seed), table(NARROW));
    let (count, latency_ms, is_noisy) = (
        1 + seed as usize % 3,
        [2.0, 10.0, 25.0, 45.0][dice.usize(..4)],
        dice.bool(),
    );
    let mut draw = |low: f64, high: f64| low * (high / low).powf(dice.f64());
    let rig = spec.device.structure.as_mut().unwrap();
    rig.frequencies_hz =
        std::iter::successors(Some(draw(40.0, 150.0)), |hz| Some(hz * draw(1.12, 1.8)))
            .take(count)
            .collect();
    let [dampings, factors, shapes] = [(0.005, 0.05), (0.15, 0.6), (1.0, 3.0)].map(|range| {
        (0..count)
            .map(|_| draw(range.0, range.1))
            .collect::<Vec<_>>()
    });
    let slowest = rig
        .frequencies_hz
        .iter()
        .zip(&dampings)
        .map(|(hz, damping)| TAU * hz * damping * damping)
        .fold(f64::MAX, f64::min);
    (spec.test.start_hz, spec.test.end_hz) = (
        Some(0.7 * rig.frequencies_hz[0]),
        Some(1.3 * rig.frequencies_hz[count - 1]),
    );
    spec.test.octaves_per_minute = Some((draw(0.08, 0.25) * slowest * 60.0 / LN_2).min(4.0));
    (
        rig.damping_ratios,
        rig.participation_factors,
        *rig.shapes.get_mut("tip").unwrap(),
    ) = (dampings, Some(factors), shapes);
    (
        spec.device.latency_ms,
        spec.device.sample_rate_hz,
        spec.limits.drive_v,
    ) = (Some(latency_ms), 4000.0, 80.0);
    (spec.excitation.noise_rms, spec.responses[0].noise_rms) =
        (is_noisy.then_some(0.01), is_noisy.then_some(0.01));
    if seed % 2 == 1 {
        std::mem::swap(&mut spec.test.start_hz, &mut spec.test.end_hz);
    }
    spec
}

/// Returns how many drew no warning, their least share of ok points, and their largest error in the peak.
fn try_variants(seeds: std::ops::Range<u64>) -> (usize, f64, f64) {
    let mut worst = (0, 1.0_f64, 0.0_f64);
    for seed in seeds {
        let (spec, results) = (variant(seed), run(variant(seed)));
        let ((low_hz, high_hz), points) = (spec.frequency_range(), &results.points);
        let peak = (0..50_000)
            .map(|i| {
                transmissibility(&spec, low_hz + (high_hz - low_hz) * f64::from(i) / 5e4).norm()
            })
            .fold(0.0, f64::max);
        let (share, error) = (ok_share(points), (highest_frf(points) / peak - 1.0).abs());
        assert!(
            results.run.outcome.fault.is_none(),
            "seed {seed}: {:?}",
            results.run.outcome
        );
        if warning(&results).is_none() {
            assert!(
                share >= 0.95 && error < 0.03,
                "seed {seed}: {share} {error}"
            );
            worst = (worst.0 + 1, worst.1.min(share), worst.2.max(error));
        }
    }
    worst
}

#[test]
fn seeded_tables_match_their_closed_forms_unless_the_rate_draws_a_warning() {
    assert!(try_variants(0..9).0 >= 6);
}

#[test]
fn neither_a_distant_start_nor_a_light_coupled_mode_disturbs_a_sweep() {
    // Two start far above their mode. In the third the second harmonic comes near a resonance of the
    // loaded table, and in the fourth the fundamental does.
    for seed in [10_011, 10_017, 10_103, 10_196] {
        let points = ok_points(run(variant(seed)));
        assert_below(level_error(&points), 0.003);
    }
}

#[test]
#[ignore = "it takes minutes; scripts/laboratory runs it"]
fn the_whole_family_of_tables() {
    let (count, share, error) = try_variants(20_000..20_100);
    println!(
        "{count} of 100 sweeps draw no warning. In each, at least {share:.3} of the points are ok, and the peak is within {error:.4}."
    );
    assert!(count >= 50 && share == 1.0 && error < 0.02);
}

#[test]
fn a_rate_that_is_too_fast_is_named_with_one_that_would_do() {
    for (key, fast) in [
        ("octaves_per_minute", 5.0),
        ("hz_per_s", 8.0),
        ("duration_s", 9.0),
    ] {
        let at = |rate: f64| {
            run(table(&edit(
                NARROW,
                "octaves_per_minute = 1",
                &format!("{key} = {rate}"),
            )))
        };
        let hasty = at(fast);
        assert_below(highest_frf(&hasty.points), 0.95 * 67.5);
        let advice = warning(&hasty)
            .unwrap()
            .split_once(&format!("{key} = "))
            .unwrap()
            .1;
        let enough = at(advice.trim_end_matches(" would do").parse().unwrap());
        assert!(warning(&enough).is_none() && ok_share(&enough.points) == 1.0);
        // The advice is not much slower than it need be.
        assert_within(1.0 - highest_frf(&enough.points) / 67.5, 0.013, 0.5);
    }
    let sandbox = Sandbox::with_spec(&edit(&rig_text("standard-sweep"), "398.6", "60"));
    assert!(
        sandbox
            .run("check spec.toml", 0)
            .1
            .contains("too fast for the mode at 120.0 Hz with 1.00 %")
    );
}

#[test]
fn the_level_holds_without_a_response_sensor_and_at_fixed_intervals() {
    let mut spec = table(&format!("{NARROW}\ninterval_s = 0.5\nsweeps = 2"));
    spec.responses.clear();
    let points = ok_points(run(spec));
    assert!(
        points.len() == 200
            && points[99].sweep == 1
            && points[100].sweep == 2
            && points[199].frequency_hz < 90.5
    );
    assert_below(level_error(&points), 0.002);
}

#[test]
fn a_resonance_that_moves_is_followed_on_level_in_every_sweep() {
    let results = run(hardening(&format!("{NARROW}\nsweeps = 3")));
    let errors: Vec<f64> = results.sweeps().into_iter().map(level_error).collect();
    let tip = |point: &&Point| amplitude(point, "tip", 1);
    let top = results.sweeps()[0]
        .iter()
        .max_by(|a, b| tip(a).total_cmp(&tip(b)));
    assert!(top.unwrap().frequency_hz > 121.0);
    assert!(
        errors.len() == 3 && errors.iter().all(|&error| error < 0.01),
        "{errors:?}"
    );
    assert!(
        ok_share(&results.points) > 0.9,
        "{}",
        ok_share(&results.points)
    );
}

#[test]
fn the_last_sweeps_of_an_endurance_test_are_as_good_as_the_first() {
    let test =
        "kind = 'swept-sine'\nstart_hz = 100\nend_hz = 145\noctaves_per_minute = 1\nsweeps = 60";
    for (mut spec, latency_ms, noise_rms, bound) in [
        (table(test), 10.0, 0.0, 0.003),
        (table(test), 2.0, 0.05, 0.006),
        (hardening(test), 30.0, 0.01, 0.1),
    ] {
        (spec.device.sample_rate_hz, spec.device.latency_ms) = (2000.0, Some(latency_ms));
        spec.excitation.noise_rms = Some(noise_rms);
        let results = run(spec);
        assert_eq!(results.sweeps().len(), 60, "{:?}", results.run.outcome);
        assert_below(level_error(&results.points), bound);
    }
}

#[test]
fn a_sweep_goes_on_after_an_xrun_and_stops_for_a_lost_sensor() {
    let clean = run(table(NARROW)).points;
    for hz in [100.0, 119.0, 128.0] {
        let cue = (2000.0
            * clean
                .iter()
                .find(|point| point.frequency_hz > hz)
                .unwrap()
                .start_s) as usize;
        let xrun = Mishap::Xrun {
            frames: 7,
            every: usize::MAX,
        };
        let Results { points, run, .. } = spy_on(Session::new, table(NARROW), xrun, cue).0;
        assert!(
            ok_share(&points) > 0.98 && points[points.len() - 1].frequency_hz > 159.0,
            "{hz}: {} {:?}",
            run.outcome.message,
            run.events
        );
        assert!(
            points
                .windows(2)
                .all(|pair| (0.0..0.8).contains(&(pair[1].frequency_hz - pair[0].frequency_hz)))
        );

        let (results, drive) = spy_on(
            Session::new,
            table(NARROW),
            Mishap::Fade { input: 0, to: 0.0 },
            cue,
        );
        assert_eq!(results.run.outcome.fault.as_deref(), Some("sensor-lost"));
        assert_below(peak(&drive[cue..]), 1.45 * peak(&drive[cue - 100..cue]));
        assert_faded(&drive, 2000.0, hz, 40.0);
    }
}
