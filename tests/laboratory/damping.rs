//! The damping from many sensors, against the rig's own power and modal displacements.

use crate::support::dice::Dice;
use crate::support::laboratory::{Kind, coefficient, holdable};
use crate::support::*;
use nalgebra::DMatrix;
use puresine_blocks::Complex64;
use puresine_flowgraphs::results::{DampingMethod, ModalDoubt, Results};
use puresine_flowgraphs::spec::{ChannelSpec, Quantity};
use puresine_flowgraphs::{Session, Spec};
use std::f64::consts::TAU;

/// Each point's damping ratio and modal amplitude over the true ones, less one.
fn errors(spec: &Spec) -> (Results, Vec<[f64; 2]>) {
    let mut witnessed = spec.clone();
    let structure = witnessed.device.structure.as_mut().unwrap();
    let count = structure.frequencies_hz.len();
    let mut channels = vec![spec.excitation.clone()];
    // The last point is moved by no mode, so it shows the base.
    for mode in 0..=count {
        let name = format!("mode {mode}");
        structure.shapes.insert(
            name.clone(),
            Vec::from_iter((0..count).map(|k| f64::from(k == mode))),
        );
        let mut channel = ChannelSpec::default();
        (channel.at, channel.quantity) = (Some(name), Some(Quantity::Displacement));
        channels.push(channel);
    }
    let loaded = (structure.participation_factors.clone())
        .unwrap_or_else(|| structure.shapes[structure.drive_point.as_ref().unwrap()].clone());
    let (results, signals) = witness::run(Session::new(spec.clone()), &witnessed, &channels);
    let rate = spec.device.sample_rate_hz;
    let error = |point: &puresine_flowgraphs::results::Point| {
        let window = (point.start_s * rate).round() as usize..(point.end_s * rate).round() as usize;
        let phasor = |i: usize| coefficient(&signals[i][window.clone()], point.frequency_hz / rate);
        let modal = Vec::from_iter((1..=count).map(|i| phasor(i) - phasor(count + 1)));
        let omega = TAU * point.frequency_hz;
        let motion: Complex64 = modal.iter().zip(&loaded).map(|(q, share)| q * share).sum();
        let power = (phasor(0) * (Complex64::I * omega * motion).conj())
            .re
            .abs()
            / 2.0;
        let size = modal.iter().map(Complex64::norm_sqr).sum::<f64>().sqrt();
        let damping = power / (omega.powi(3) * size * size);
        [
            point.damping_ratio.unwrap() / damping - 1.0,
            point
                .modal_amplitude
                .map_or(0.0, |found| found / size - 1.0),
        ]
    };
    let errors = results.points.iter().map(error).collect();
    (results, errors)
}

#[test]
fn four_sensors_give_the_damping_of_a_beam_whose_joint_slips() {
    let (results, errors) = errors(&example("mode-shapes"));
    println!("{errors:.4?}");
    assert!(
        errors
            .iter()
            .all(|error| error[0].abs() < 0.03 && error[1].abs() < 0.015)
    );
    for point in ok_points(results.clone()) {
        assert_eq!(
            (point.damping_method, point.modal_doubt),
            (Some(DampingMethod::ModeShapes), None)
        );
        assert_eq!(
            results.modal_figures(&point).unwrap().amplitude,
            point.modal_amplitude
        );
    }
}

#[test]
fn too_few_sensors_are_said_to_be_so() {
    let mut spec = example("mode-shapes");
    spec.test.levels = Some(vec![1.0, 4.0]);
    spec.responses.truncate(1);
    for point in ok_points(run(spec)) {
        assert_eq!(
            (point.damping_method, point.modal_amplitude),
            (Some(DampingMethod::OneSensor), None)
        );
    }
}

#[test]
fn an_internal_resonance_and_wrong_weights_raise_doubts() {
    let mut spec = example("held-backbone");
    let mut near_clamp = spec.responses[0].clone();
    (near_clamp.name, near_clamp.at) = (Some("x1".into()), Some("x1".into()));
    near_clamp.at_drive_point = Some(true);
    spec.responses.push(near_clamp);
    let doubts = Vec::from_iter(run(spec).points.iter().map(|point| point.modal_doubt));
    assert_eq!((doubts[0], doubts[5]), (None, Some(ModalDoubt::OtherModes)));

    let mut spec = on_a_base(0);
    spec.responses[0].weight = Some(20.0 * spec.responses[0].weight.unwrap());
    assert!(
        ok_points(run(spec))
            .iter()
            .all(|point| point.modal_doubt.is_some())
    );
}

/// A laboratory rig with three more sensors, one of them at the drive point.
pub fn on_a_stinger(seed: u64, mut spec: Spec) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let shapes = &mut spec.device.structure.as_mut().unwrap().shapes;
    for name in ["b", "c", "drive"] {
        let shape = || {
            vec![
                dice.within(0.3, 3.0),
                dice.signed(0.2, 1.5),
                dice.signed(0.2, 1.5),
            ]
        };
        shapes.entry(name.into()).or_insert_with(shape);
        let mut sensor = spec.responses[0].clone();
        (sensor.name, sensor.at) = (Some(format!("at {name}")), Some(name.into()));
        sensor.at_drive_point = Some(name == "drive");
        spec.responses.push(sensor);
    }
    spec
}

/// A chain of four masses on a table, with a joint or a spring that stretches at the first.
fn on_a_base(seed: u64) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let masses: [f64; 4] = std::array::from_fn(|_| dice.within(0.02, 0.08));
    let springs: [f64; 4] = std::array::from_fn(|_| dice.within(0.7, 1.4));
    let spring = |i: usize| springs.get(i).copied().unwrap_or(0.0);
    let scaled = DMatrix::from_fn(4, 4, |i, j| match i.abs_diff(j) {
        0 => (spring(i) + spring(i + 1)) / masses[i],
        1 => -spring(i.max(j)) / (masses[i] * masses[j]).sqrt(),
        _ => 0.0,
    });
    let eigen = scaled.symmetric_eigen();
    let mut order = [0, 1, 2, 3];
    order.sort_by(|&a, &b| eigen.eigenvalues[a].total_cmp(&eigen.eigenvalues[b]));
    let (hz, damping) = (dice.within(25.0, 80.0), dice.within(0.003, 0.02));
    let frequencies =
        order.map(|k| hz * (eigen.eigenvalues[k] / eigen.eigenvalues[order[0]]).sqrt());
    let shapes = [0, 1, 2, 3].map(|i| order.map(|k| eigen.eigenvectors[(i, k)] / masses[i].sqrt()));
    let factors = [0, 1, 2, 3].map(|k| (0..4).map(|i| masses[i] * shapes[i][k]).sum::<f64>());
    let (level, square) = (dice.within(1.0, 5.0), (TAU * hz).powi(2));
    let stroke = (shapes[0][0] * factors[0]).abs() * level / (2.0 * damping * square);
    let stiffness = dice.within(0.02, 0.1) * square / shapes[0][0].powi(2);
    let element = match seed % 2 {
        0 => format!(
            "kind = 'cubic-spring', stiffness = {}",
            stiffness / stroke.powi(2)
        ),
        _ => format!(
            "kind = 'friction', stiffness = {stiffness}, slip_force = {}",
            0.1 * stiffness * stroke
        ),
    };
    let response = |i: usize| {
        let (weight, is_relative) = (10.0 * masses[i], seed % 4 > 1);
        format!(
            "{{ name = 'm{i}', quantity = 'acceleration', at = 'm{i}', weight = {weight}, relative_to_base = {is_relative}, noise_rms = 0.002 }}"
        )
    };
    Spec::parse(&format!(
        "excitation = {{ name = 'table', quantity = 'acceleration', noise_rms = 0.0005 }}
        responses = [{}]
        limits = {{ drive_v = 100 }}
        test = {{ kind = 'backbone', response = 'm3', start_hz = {hz}, levels = {:?} }}
        [device]
        kind = 'virtual'
        sample_rate_hz = 8000
        latency_ms = 10
        seed = {seed}
        exciter = {{ mass_kg = 2, resistance_ohm = 2, force_constant_n_per_a = 20, frequency_hz = 15, damping_ratio = 0.3 }}
        [device.structure]
        frequencies_hz = {frequencies:?}
        damping_ratios = {:?}
        participation_factors = {factors:?}
        shapes = {{ m0 = {:?}, m1 = {:?}, m2 = {:?}, m3 = {:?} }}
        nonlinearities = [{{ at = 'm0', {element} }}]",
        [0, 1, 2, 3].map(response).join(", "),
        [0.1, 0.25, 0.5, 1.0].map(|share| share * level),
        [damping; 4], shapes[0], shapes[1], shapes[2], shapes[3],
    ))
    .unwrap()
}

/// Returns the share of the points that are ok and raise no doubt. All of those must be within 3 %.
fn survey(first_seed: u64, rigs: usize) -> [f64; 2] {
    let stingers = holdable(Kind::Backbone, first_seed, rigs).into_iter();
    let stingers = Vec::from_iter(stingers.map(|(seed, spec)| (seed, on_a_stinger(seed, spec))));
    let bases = Vec::from_iter(
        (first_seed..)
            .take(rigs)
            .map(|seed| (seed, on_a_base(seed))),
    );
    let figures = [("stinger", stingers), ("base", bases)].map(|(name, specs)| {
        let planned: usize = specs.iter().map(|rig| rig.1.levels().len()).sum();
        let sure = side_by_side(specs.into_iter(), |(seed, spec)| {
            let (results, errors) = errors(&spec);
            let points = || results.points.iter().zip(&errors);
            let is_sure = |point: &puresine_flowgraphs::results::Point| {
                point.status.is_ok() && point.modal_doubt.is_none()
            };
            let sure = Vec::from_iter(
                points()
                    .filter(|pair| is_sure(pair.0))
                    .map(|pair| pair.1[0].abs()),
            );
            if sure.len() < spec.levels().len() || sure.iter().any(|&error| error > 0.03) {
                let rows = points().map(|(point, error)| {
                    format!("{} {:?} {:+.3}", point.status, point.modal_doubt, error[0])
                });
                println!(
                    "{name} {seed}: {} {}",
                    results.run.outcome.message,
                    Vec::from_iter(rows).join(", ")
                );
            }
            sure
        })
        .concat();
        let worst = sure.iter().copied().fold(0.0, f64::max);
        println!(
            "{name}: {} of {planned} points are ok without a doubt, and the worst is {:.2} % off",
            sure.len(),
            100.0 * worst
        );
        (sure.len() as f64 / planned as f64, worst)
    });
    figures.map(|(share, worst)| {
        assert_below(worst, 0.03);
        share
    })
}

#[test]
fn a_slice_of_the_family_has_the_right_damping_or_says_why_not() {
    assert!(survey(0, 4).iter().all(|&share| share >= 0.5));
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_with_four_sensors() {
    let shares = survey(setting("FIRST_SEED", 10_000), setting("RIGS", 50) as usize);
    assert!(shares.iter().all(|&share| share >= 0.5));
}
