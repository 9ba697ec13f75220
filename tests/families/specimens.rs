//! Specimens: the laboratory family with one change each. docs/validation.md lists them.

use crate::support::dice::{Dice, latency_ms_or};
use crate::support::laboratory::family::{HOLDABLE, complete, elements, linear_rig};
use crate::support::laboratory::{Kind, Structure, describing_function, holdable};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{ChannelSpec, NonlinearityKind, NonlinearitySpec, Quantity};
use std::f64::consts::TAU;

pub const LEAST_DAMPING: f64 = 0.002;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Family {
    Close,
    Survey,
    Table,
    Warming,
}

pub const FAMILIES: [Family; 4] = [
    Family::Close,
    Family::Survey,
    Family::Table,
    Family::Warming,
];

/// A rig that no loop can hold is drawn again.
pub fn draw(family: Family, seed: u64) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(
        1000 + FAMILIES.len() as u64 * seed + family as u64,
    ));
    if family == Family::Table {
        return table(dice, seed);
    }
    let mut rigs = std::iter::repeat_with(|| on_a_stinger(family, dice, seed));
    rigs.find(|rig| rig.1 < HOLDABLE).unwrap().0
}

/// A rig of the laboratory family itself.
pub fn unchanged(kind: Kind, seed: u64) -> Spec {
    // Seeds lie apart, since a rig that no loop can hold gives way to the next.
    holdable(kind, 10 * seed, 1).remove(0).1
}

fn on_a_stinger(family: Family, dice: &mut Dice, seed: u64) -> (Spec, f64) {
    let top = dice.within(1.0, 10.0);
    let mut spec = linear_rig(dice, seed, LEAST_DAMPING);
    let is_stepped = family == Family::Survey || seed % 2 == 1;
    let kind = if is_stepped {
        Kind::Stepped
    } else {
        Kind::Backbone
    };
    let elements = if family == Family::Close {
        move_second_mode_close(dice, &mut spec);
        let shift = dice.within(0.003, 0.015);
        vec![cubic_spring(shift, &Structure::of(&spec), top)]
    } else {
        elements(dice, &Structure::of(&spec), top)
    };
    let (mut spec, growth) = complete(kind, spec, elements, top, dice);
    let structure = spec.device.structure.as_mut().unwrap();
    let modes = structure.frequencies_hz.clone();
    if family == Family::Warming {
        structure.drift_per_s = Some(-0.01 * modes[0] / dice.within(2e4, 2e5));
    }
    if family == Family::Survey {
        let (low, high) = (0.5 * modes[0], 1.13 * modes[2]);
        let spread = (0..16).map(|i| low * (high / low).powf(f64::from(i) / 15.0));
        let mut steps: Vec<f64> = spread
            .chain(modes.iter().flat_map(|hz| [0.99 * hz, *hz, 1.01 * hz]))
            .collect();
        steps.sort_by(f64::total_cmp);
        spec.test.levels = Some(vec![top; steps.len()]);
        spec.test.frequencies_hz = Some(steps);
        spec.limits.drive_v *= 10.0;
    }
    if family == Family::Close && !is_stepped {
        // It must lie nearer this mode than its neighbour.
        spec.test.start_hz = Some(modes[0] * dice.within(0.995, 1.005));
    }
    (spec, growth)
}

/// A close mode, and the laboratory family's joint.
pub fn close_with_joint(dice: &mut Dice, seed: u64) -> Spec {
    let kind = [Kind::Backbone, Kind::Stepped][seed as usize % 2];
    loop {
        let top = dice.within(1.0, 10.0);
        let mut spec = linear_rig(dice, seed, LEAST_DAMPING);
        move_second_mode_close(dice, &mut spec);
        let first_hz = spec.test.start_hz;
        let elements = elements(dice, &Structure::of(&spec), top);
        let is_joint = elements[0].kind == NonlinearityKind::Friction;
        let (mut spec, growth) = complete(kind, spec, elements, top, dice);
        // A stuck joint must not have raised the other mode to where the backbone is sought.
        let structure = Structure::of(&spec);
        let modes = &spec.device.structure.as_ref().unwrap().frequencies_hz;
        let shift_hz = structure.stiffness(1e-12).re.sqrt() / TAU - modes[0];
        if is_joint && growth < HOLDABLE && shift_hz < (modes[1] - modes[0]).abs() / 2.0 {
            spec.test.start_hz = spec.test.start_hz.and(first_hz);
            return spec;
        }
    }
}

fn move_second_mode_close(dice: &mut Dice, spec: &mut Spec) {
    let structure = spec.device.structure.as_mut().unwrap();
    structure.frequencies_hz[1] = structure.frequencies_hz[0] * (1.0 + dice.signed(0.03, 0.2));
    for shape in structure.shapes.values_mut() {
        shape[1] = shape[0] * dice.signed(0.4, 1.2);
    }
}

pub fn accelerometer(at: &str) -> ChannelSpec {
    let mut sensor = ChannelSpec::default();
    sensor.quantity = Some(Quantity::Acceleration);
    sensor.at = Some(at.into());
    sensor
}

/// A cubic spring that raises the first mode by the share `shift` at `top`.
pub fn cubic_spring(shift: f64, linear: &Structure, top: f64) -> NonlinearitySpec {
    let mut spring = NonlinearitySpec::default();
    spring.kind = NonlinearityKind::CubicSpring;
    spring.at = "sensor".into();
    spring.stiffness = 1.0;
    let added = 2.0 * shift * linear.stiffness(0.0).re / linear.sensor[0].powi(2);
    spring.stiffness = added / describing_function(&spring, linear.resonant_amplitude(top)).re;
    spring
}

fn table(dice: &mut Dice, seed: u64) -> Spec {
    let (hz, damping, mass_kg) = (
        dice.within(18.0, 80.0),
        dice.within(LEAST_DAMPING, 0.02),
        dice.within(1.0, 4.0),
    );
    let factor = (dice.within(0.02, 0.25) * mass_kg).sqrt();
    let (tip, level) = (dice.within(1.0, 1.6) / factor, dice.within(1.0, 10.0));
    let width = dice.within(0.005, 0.04);
    let mut steps = Vec::from_iter((-11..=11).map(|i| hz * (1.0 + f64::from(i) * width)));
    if dice.0.bool() {
        steps.reverse();
    }
    let noise_rms = level * dice.within(1e-4, 1e-3);
    let sensor = format!(
        "{{ name = 'tip', quantity = 'acceleration', at = 'tip', noise_rms = {noise_rms} }}"
    );
    let responses = if seed.is_multiple_of(2) {
        &sensor[..]
    } else {
        ""
    };
    let latency_ms = latency_ms_or(dice.pick(&[6.0, 12.0, 25.0, 45.0]));
    let polarity = dice.pick(&[-1, 1]);
    Spec::parse(&format!(
        "excitation = {{ name = 'f', quantity = 'acceleration', level = {level}, noise_rms = {noise_rms} }}
        responses = [{responses}]
        limits = {{ drive_v = 500 }}
        test = {{ kind = 'stepped-sine', frequencies_hz = {steps:?} }}
        [device]
        kind = 'virtual'
        sample_rate_hz = 8000
        latency_ms = {latency_ms}
        polarity = {polarity}
        seed = {seed}
        [device.exciter]
        mass_kg = {mass_kg}
        resistance_ohm = 1
        force_constant_n_per_a = 20
        frequency_hz = 15
        damping_ratio = 0.1
        [device.structure]
        frequencies_hz = [{hz}]
        damping_ratios = [{damping}]
        participation_factors = [{factor}]
        shapes = {{ tip = [{tip}] }}"
    ))
    .unwrap()
}
