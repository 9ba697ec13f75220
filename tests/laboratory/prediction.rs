use crate::support::laboratory::{Kind, holdable};
use crate::support::*;
use puresine_blocks::Complex64;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::{ModalDoubt, PredictedPoint, Results};
use puresine_flowgraphs::spec::TestKind;
use std::f64::consts::TAU;

const HZ: f64 = 20.0;
const DAMPING: f64 = 0.01;
const CUBIC: f64 = 1.5e8;

/// A Duffing oscillator of 1 kg.
pub fn duffing(level: f64, test: &str) -> Spec {
    Spec::parse(&format!(
        "excitation = {{ level = {level} }}
        responses = [{{ name = 'x', quantity = 'displacement', at = 'x' }}]
        limits = {{ drive_v = 200 }}
        test = {{ response = 'x', {test} }}
        [device]
        kind = 'virtual'
        sample_rate_hz = 4000
        latency_ms = 5
        exciter = {{ mass_kg = 0.05, resistance_ohm = 2, force_constant_n_per_a = 7, frequency_hz = 40, damping_ratio = 0.5 }}
        structure = {{ frequencies_hz = [{HZ}], damping_ratios = [{DAMPING}], drive_point = 'x', shapes = {{ x = [1] }}, \
            nonlinearities = [{{ kind = 'cubic-spring', at = 'x', stiffness = {CUBIC} }}] }}"
    ))
    .unwrap()
}

/// The force that holds an amplitude at `hz`, by the balance of one harmonic.
fn force(hz: f64, amplitude: f64) -> f64 {
    let (own, omega) = (TAU * HZ, TAU * hz);
    let stiffness = own * own + 0.75 * CUBIC * amplitude.powi(2) - omega * omega;
    Complex64::new(stiffness, 2.0 * DAMPING * own * omega).norm() * amplitude
}

/// `None` so near a fold that either answer is right.
fn is_stable(hz: f64, amplitude: f64) -> Option<bool> {
    let rises = |at: f64| force(hz, 1.0001 * at) > force(hz, at);
    Some(rises(amplitude)).filter(|&is| {
        [0.97, 1.03]
            .iter()
            .all(|share| rises(share * amplitude) == is)
    })
}

fn check_against_closed_form(curve: &[PredictedPoint], level: f64, tolerance: f64) {
    for point in curve {
        let (hz, amplitude) = (point.frequency_hz, point.responses[0].norm());
        // The true curve passes through a small box about the point. At a fold only its width can tell,
        // and that is what the third harmonic, which the closed form lacks, moves the peak by.
        let shares = (-10..=10).map(|i| f64::from(i) / 10.0);
        let forces = Vec::from_iter(shares.flat_map(|share| {
            [-5e-4, 5e-4]
                .map(|shift| force(hz * (1.0 + shift), amplitude * (1.0 + tolerance * share)))
        }));
        assert!(
            forces.iter().any(|&f| f <= level) && forces.iter().any(|&f| f >= level),
            "{point:?}"
        );
        assert!(
            is_stable(hz, amplitude).is_none_or(|stable| stable == point.stable),
            "{point:?}"
        );
    }
}

#[test]
fn a_duffing_oscillator_is_predicted_with_its_overhang() {
    let test = "kind = 'backbone', start_hz = 20, levels = [0.1, 0.2, 0.4, 0.6, 0.9, 1.2, 1.6]";
    let backbone = run(duffing(1.0, test));
    for (level, overhangs) in [(0.1, false), (0.3, false), (1.0, true), (1.5, true)] {
        let curve = backbone.predict(level).unwrap();
        check_against_closed_form(&curve, level, 0.01);
        assert_eq!(
            curve.iter().any(|point| !point.stable),
            overhangs,
            "{level}"
        );
        assert!(curve.len() > 300 && curve.iter().all(|point| point.branch == 1));
    }
    for level in [0.05, 2.0, f64::NAN, -1.0] {
        assert!(
            backbone
                .predict(level)
                .unwrap_err()
                .to_string()
                .contains("within the backbone's")
        );
    }
    let decay = run(duffing(1.6, "kind = 'ring-down', start_hz = 20"));
    check_against_closed_form(&decay.predict(0.8).unwrap(), 0.8, 0.01);
}

#[test]
fn a_stepped_phase_marks_the_points_that_a_constant_force_would_lose() {
    let test = "kind = 'stepped-phase', start_hz = 20, lags_deg = [30, 60, 80, 110, 125, 140, 172]";
    let points = ok_points(run(duffing(1.2, test)));
    for point in &points {
        let truth = is_stable(point.frequency_hz, amplitude(point, "x", 1));
        assert!(truth.is_none() || truth == point.stable, "{point:?}");
    }
    assert!(
        [true, false]
            .iter()
            .all(|&flag| points.iter().any(|point| point.stable == Some(flag)))
    );
}

#[test]
fn a_level_that_falls_as_the_amplitude_rises_gives_an_isolated_branch() {
    // The damping of a real backbone is replaced by one whose resonant force is not monotonic.
    let mut backbone = run(duffing(
        1.0,
        "kind = 'backbone', start_hz = 20, levels = [0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4]",
    ));
    for (point, level) in backbone
        .points
        .iter_mut()
        .zip([0.2, 0.4, 0.8, 0.7, 0.45, 0.7, 1.2])
    {
        let force = &mut point.signals[1].harmonics[0].amplitude;
        point.damping_ratio = point.damping_ratio.map(|ratio| ratio * level / *force);
        *force = level;
    }
    let branches = |level: f64| backbone.predict(level).unwrap().last().unwrap().branch;
    assert_eq!([0.3, 0.6, 1.0].map(branches), [1, 2, 1]);
    let curve = backbone.predict(0.6).unwrap();
    let isolated = Vec::from_iter(curve.iter().filter(|point| point.branch == 2));
    assert!(
        (isolated[0].frequency_hz / isolated[isolated.len() - 1].frequency_hz - 1.0).abs() < 1e-5
    );
    assert!(
        [true, false]
            .iter()
            .all(|&flag| isolated.iter().any(|point| point.stable == flag))
    );
}

/// How far the points of a stepped phase lie from the curve, in shares of their amplitude and of
/// the range of their frequencies.
fn distance(curve: &[PredictedPoint], stepped: &Results) -> f64 {
    let points = || stepped.points.iter().filter(|point| point.status.is_ok());
    let frequencies = || points().map(|point| point.frequency_hz);
    let span = frequencies().fold(0.0, f64::max) - frequencies().fold(f64::MAX, f64::min);
    let nearest = |point: &puresine_flowgraphs::results::Point| {
        let apart = |on: &PredictedPoint| {
            let height = on.responses[0].norm() / amplitude(point, "a", 1) - 1.0;
            height.hypot((on.frequency_hz - point.frequency_hz) / span)
        };
        curve.iter().map(apart).fold(f64::MAX, f64::min)
    };
    points().map(nearest).fold(0.0, f64::max)
}

/// The largest error in the curve's amplitude, at each point's own phase.
fn error_at_the_same_phase(curve: &[PredictedPoint], stepped: &Results) -> f64 {
    let error = |point: &puresine_flowgraphs::results::Point| {
        let measured = point.signals[2].harmonics[0].complex();
        let crossing = |pair: &[PredictedPoint]| {
            let [from, to] = [0, 1].map(|i| (pair[i].responses[0] / measured).ln());
            let share = from.im / (from.im - to.im);
            let crosses = (0.0..=1.0).contains(&share) && (from.im - to.im).abs() < 1.0;
            crosses.then(|| (from.re + share * (to.re - from.re)).exp_m1().abs())
        };
        curve.windows(2).filter_map(crossing).fold(1.0, f64::min)
    };
    let points = stepped.points.iter().filter(|point| point.status.is_ok());
    points.map(error).fold(0.0, f64::max)
}

/// Both of those errors. `None` if the backbone, of so many `levels` over a decade, raises a doubt.
fn errors(seed: u64, spec: Spec, levels: i32) -> Option<[f64; 2]> {
    let top = *spec.test.levels.as_ref().unwrap().last().unwrap();
    let mut backbone = crate::damping::on_a_stinger(seed, spec.clone());
    let level = |i: i32| top * 0.1_f64.powf(f64::from(i) / f64::from(levels - 1));
    backbone.test.levels = Some((0..levels).rev().map(level).collect());
    let backbone = run(backbone);
    let mut doubts = backbone.points.iter().map(|point| point.modal_doubt);
    if doubts.any(|doubt| doubt == Some(ModalDoubt::OtherModes)) {
        return None;
    }
    let mut stepped = spec;
    stepped.test.kind = TestKind::SteppedPhase;
    stepped.test.levels = None;
    stepped.test.lags_deg = Some(vec![40.0, 60.0, 80.0, 100.0, 120.0, 140.0]);
    stepped.excitation.level = Some(0.6 * top);
    let stepped = run(stepped);
    let compared = stepped.points.iter().filter(|point| point.status.is_ok());
    assert!(compared.count() >= 3, "{seed}");
    let curve = backbone.predict(0.6 * top).unwrap();
    let errors = [distance, error_at_the_same_phase].map(|error| error(&curve, &stepped));
    if errors.iter().any(|&error| error >= 0.03) {
        let outline = crate::family::outline(&stepped.run.spec);
        println!("{seed}, {outline}: {errors:.3?}");
    }
    Some(errors)
}

/// The rigs whose prediction is within 3 % by both measures, and those that raise no doubt.
fn survey(first_seed: u64, rigs: usize, levels: i32) -> [usize; 2] {
    let specs = holdable(Kind::Backbone, first_seed, rigs).into_iter();
    let all = side_by_side(specs, |(seed, spec)| errors(seed, spec, levels));
    let sure = Vec::from_iter(all.into_iter().flatten());
    let near = sure.iter().filter(|errors| errors[0].max(errors[1]) < 0.03);
    let [near, sure_count] = [near.count(), sure.len()];
    let worst = [0, 1].map(|i| sure.iter().map(|errors| errors[i]).fold(0.0, f64::max));
    println!(
        "of {rigs} rigs with {levels} levels, {sure_count} raise no doubt, and {near} of those are \
        predicted within 3 %; the worst distance and amplitude are {worst:.4?}"
    );
    [near, sure_count]
}

#[test]
fn a_slice_of_the_family_is_predicted() {
    let [near, sure] = survey(0, 4, 8);
    assert!(near == sure && sure >= 2);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_predictions() {
    let rigs = setting("RIGS", 50) as usize;
    let levels = setting("LEVELS", 16) as i32;
    let [near, sure] = survey(setting("FIRST_SEED", 30_000), rigs, levels);
    assert!(near == sure && 2 * sure >= rigs);
}
