//! Draws the rigs. docs/validation.md lists the ranges.

use super::Structure;
use super::structure::describing_function;
use crate::support::dice::{Dice, latency_ms_or};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{NonlinearityKind, NonlinearitySpec};
use std::f64::consts::TAU;

/// A rig is holdable if no point's growth rate times the latency reaches this.
pub const HOLDABLE: f64 = 0.3;
const LIGHT_SHAKER: &str = "mass_kg = 0.06, resistance_ohm = 2, inductance_h = 0.0002, force_constant_n_per_a = 6.8, \
    frequency_hz = 66, damping_ratio = 0.4";
const HEAVY_SHAKER: &str = "mass_kg = 0.2, resistance_ohm = 1.2, inductance_h = 0.0006, force_constant_n_per_a = 12, \
    frequency_hz = 16, damping_ratio = 0.1";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Backbone,
    Stepped,
}

/// The first `count` holdable rigs from `first_seed` on, with their seeds.
pub fn holdable(kind: Kind, first_seed: u64, count: usize) -> Vec<(u64, Spec)> {
    let rigs = (first_seed..).map(|seed| (seed, draw(kind, seed)));
    rigs.filter(|(_, (_, growth))| *growth < HOLDABLE)
        .map(|(seed, (spec, _))| (seed, spec))
        .take(count)
        .collect()
}

/// A rig, and its points' largest growth rate times its latency.
pub fn draw(kind: Kind, seed: u64) -> (Spec, f64) {
    let dice = &mut Dice(fastrand::Rng::with_seed(2 * seed + kind as u64));
    let top = dice.within(1.0, 10.0);
    let spec = linear_rig(dice, seed, 0.001);
    let elements = elements(dice, &Structure::of(&spec), top);
    complete(kind, spec, elements, top, dice)
}

/// Gives a linear rig its elements, noise and hum, and a test whose highest level is `top`.
pub fn complete(
    kind: Kind,
    mut spec: Spec,
    elements: Vec<NonlinearitySpec>,
    top: f64,
    dice: &mut Dice,
) -> (Spec, f64) {
    let linear = Structure::of(&spec);
    let (amplitude, stiffness) = (linear.resonant_amplitude(top), linear.stiffness(0.0));
    spec.device.structure.as_mut().unwrap().nonlinearities = elements;

    let hums = dice.pick(&[false, true]);
    spec.device.mains_hz = Some(dice.pick(&[50.0, 60.0])).filter(|_| hums);
    for (channel, size) in [
        (&mut spec.excitation, top),
        (&mut spec.responses[0], 0.1 * amplitude * stiffness.re),
    ] {
        channel.noise_rms = Some(size * dice.within(1e-4, 1e-3));
        channel.hum_peak = Some(size * dice.within(2e-4, 2e-3)).filter(|_| hums);
    }

    let structure = Structure::of(&spec);
    let omega = |amplitude: f64| structure.stiffness(amplitude).re.sqrt();
    let (resting, peak) = (omega(1e-12), omega(structure.resonant_amplitude(top)));
    let mut test = spec.test.clone();
    let points: Vec<(f64, f64)> = if kind == Kind::Backbone {
        let levels: Vec<f64> = (0..8)
            .map(|i| top * 10_f64.powf(f64::from(i - 7) / 7.0))
            .collect();
        test.start_hz = Some(resting / TAU * dice.within(0.99, 1.01));
        let amplitudes = test
            .levels
            .insert(levels)
            .iter()
            .map(|&level| structure.resonant_amplitude(level));
        amplitudes
            .map(|amplitude| (amplitude, omega(amplitude)))
            .collect()
    } else {
        // A joint has no fold, so its steps go on through the resonance.
        let is_joint = structure.elements[0].kind == NonlinearityKind::Friction;
        let softens = is_joint || structure.elements[0].stiffness < 0.0;
        let side = if softens { 1.0 } else { -1.0 };
        let first = resting * (1.0 + side * (0.01 + 1.5 * stiffness.im / stiffness.re));
        let last = if is_joint {
            0.995 * peak
        } else {
            resting + (peak - resting) * dice.within(0.5, 0.8)
        };
        let steps: Vec<f64> = (0..10)
            .map(|i| first + (last - first) * f64::from(i) / 9.0)
            .collect();
        test = Default::default();
        (test.frequencies_hz, test.levels) = (
            Some(steps.iter().map(|omega| omega / TAU).collect()),
            Some(vec![top; 10]),
        );
        steps
            .iter()
            .map(|&omega| (structure.stepped_amplitude(top, omega, side), omega))
            .collect()
    };
    let most = |figure: &dyn Fn(f64, f64) -> f64| {
        points
            .iter()
            .map(|at| figure(at.0, at.1))
            .fold(f64::MIN, f64::max)
    };
    let growth = most(&|amplitude, omega| structure.growth_rate(amplitude, omega));
    let volts = most(&|amplitude, omega| {
        let (gain, impedance) = structure.exciter(omega);
        (top + impedance.norm() * amplitude * structure.drive[0] / structure.sensor[0])
            / gain.norm()
    });
    (spec.test, spec.limits.drive_v) = (test, (3.0 * volts).max(50.0));
    let latency_s = spec.device.latency_ms.unwrap() / 1000.0;
    (spec, growth * latency_s)
}

pub fn linear_rig(dice: &mut Dice, seed: u64, least_damping: f64) -> Spec {
    let (hz, damping) = (dice.within(20.0, 200.0), dice.within(least_damping, 0.02));
    let frequencies = [hz, hz * dice.within(2.6, 4.3), hz * dice.within(5.2, 6.8)];
    let dampings = [
        damping,
        damping * dice.within(1.0, 3.0),
        damping * dice.within(1.0, 3.0),
    ];
    let higher = [dice.signed(0.1, 0.8), dice.signed(0.1, 0.8)];
    let drive = [dice.within(0.15, 1.0), higher[0], higher[1]];
    let sensor = [
        dice.within(0.6, 4.0),
        dice.within(-1.0, 1.0),
        dice.within(-1.0, 1.0),
    ];
    let shaker = dice.pick(&[LIGHT_SHAKER, HEAVY_SHAKER]);
    let voltage = "mode = 'voltage', gain = 4";
    let amplifier = dice.pick(&[
        voltage,
        voltage,
        voltage,
        "mode = 'current', gain = 2, lag_s = 0.0001",
    ]);
    let latency_ms = latency_ms_or(dice.pick(&[6.0, 12.0, 25.0, 45.0]));
    let polarity = dice.pick(&[-1, 1]);
    Spec::parse(&format!(
        "excitation = {{ name = 'f' }}
        responses = [{{ name = 'a', quantity = 'acceleration', at = 'sensor' }}]
        limits = {{ drive_v = 50 }}
        test = {{ kind = 'backbone', response = 'a', start_hz = {hz}, levels = [1] }}
        [device]
        kind = 'virtual'
        sample_rate_hz = 16000
        latency_ms = {latency_ms}
        polarity = {polarity}
        ac_coupling_hz = 3
        seed = {seed}
        amplifier = {{ {amplifier} }}
        exciter = {{ {shaker}, stinger_n_per_m = 4e6 }}
        [device.structure]
        frequencies_hz = {frequencies:?}
        damping_ratios = {dampings:?}
        drive_point = 'drive'
        shapes = {{ drive = {drive:?}, sensor = {sensor:?} }}"
    ))
    .unwrap()
}

/// Four sliders, a cubic spring or a stop, sized by how far they move the resonance at `top`.
pub fn elements(dice: &mut Dice, linear: &Structure, top: f64) -> Vec<NonlinearitySpec> {
    let kind = dice.pick(&[
        NonlinearityKind::Friction,
        NonlinearityKind::CubicSpring,
        NonlinearityKind::Contact,
    ]);
    let mut element = NonlinearitySpec::default();
    (element.kind, element.at, element.stiffness) = (kind, "sensor".into(), 1.0);
    let amplitude = linear.resonant_amplitude(top);
    let added = |shift: f64| {
        ((1.0 + shift).powi(2) - 1.0) * linear.stiffness(0.0).re / linear.sensor[0].powi(2)
    };
    if kind == NonlinearityKind::Friction {
        element.stiffness = added(1.0 / (1.0 - dice.within(0.01, 0.1)) - 1.0) / 4.0;
        let by_force = dice.within(0.03, 0.12) * top * linear.drive[0] / linear.sensor[0];
        let weakest = by_force.min(0.05 * amplitude * element.stiffness);
        let slider = |factor: f64| {
            let mut slider = element.clone();
            slider.slip_force = Some(factor * weakest);
            slider
        };
        return [1.0, 2.0, 4.0, 8.0].map(slider).into();
    }
    let shift = dice.within(
        0.01,
        if kind == NonlinearityKind::Contact {
            0.05
        } else {
            0.15
        },
    );
    let reached = amplitude / (1.0 + shift);
    element.gap =
        Some(dice.within(0.2, 0.6) * reached).filter(|_| kind == NonlinearityKind::Contact);
    element.stiffness = added(shift) / describing_function(&element, reached).re;
    vec![element]
}
