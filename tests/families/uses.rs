//! Uses: the laboratory family's specimens in tests that it leaves out. docs/validation.md lists them.

use crate::specimens::{self, Family};
use crate::structures::add_mode;
use crate::support::dice::Dice;
use crate::support::laboratory::family::{HOLDABLE, complete, elements, linear_rig};
use crate::support::laboratory::{Kind, Structure};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{
    ChannelSpec, NonlinearityKind, NonlinearitySpec, Quantity, TestKind,
};
use std::f64::consts::TAU;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Use {
    /// Steps with no response sensor.
    Blind,
    /// Steps or a backbone whose response is notched.
    Limited,
    /// Steps through the resonance, with the response held.
    Held,
    /// The sensor lies away from the element, and measures any motion.
    Remote,
    /// The test's mode is not the lowest.
    Upper,
    /// A cubic spring that softens.
    Softening,
    /// Steps in the phase, from 45° to 135°.
    Phases,
    /// A tracked dwell of a specimen that warms.
    Fatigue,
    /// Steps through a specimen on a table, half of them with no response sensor.
    Shaken,
    /// A backbone of that specimen.
    Based,
    /// Levels that rise and fall again at one frequency, through any jump.
    Levels,
    /// A survey from the top down, or in any order.
    Shuffled,
    /// A specimen with a close mode, and two to five more within 50 %.
    Plate,
    /// A specimen with a close mode, whose sensor lies away from the spring.
    Apart,
    /// A backbone beside a close mode, with a spring or a joint, and two sensors away from that.
    Instrumented,
    /// A joint that slips at so low a level that the loop check reaches it, in four kinds of test.
    Loose,
    /// The specimen is so softly mounted that its lowest mode lies below the loop check's band.
    Sprung,
}

pub const USES: [Use; 17] = [
    Use::Blind,
    Use::Limited,
    Use::Held,
    Use::Remote,
    Use::Upper,
    Use::Softening,
    Use::Phases,
    Use::Fatigue,
    Use::Shaken,
    Use::Based,
    Use::Levels,
    Use::Shuffled,
    Use::Plate,
    Use::Apart,
    Use::Instrumented,
    Use::Loose,
    Use::Sprung,
];

pub fn draw(kind: Use, seed: u64) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let either = [Kind::Backbone, Kind::Stepped][seed as usize % 2];
    match kind {
        Use::Blind => {
            let mut spec = specimens::unchanged(Kind::Stepped, seed);
            spec.responses.clear();
            spec
        }
        Use::Limited => {
            let mut spec = specimens::unchanged(either, seed);
            spec.responses[0].notch_level = Some(peak(&spec) * dice.within(0.2, 0.7));
            spec
        }
        Use::Held => held(specimens::unchanged(Kind::Backbone, seed), dice),
        Use::Remote => remote(specimens::unchanged(either, seed), dice),
        Use::Upper => redrawn(either, dice, seed, upper),
        Use::Sprung => redrawn(either, dice, seed, sprung),
        Use::Softening => redrawn(either, dice, seed, softening),
        Use::Phases => phases(specimens::unchanged(Kind::Backbone, seed), dice),
        Use::Fatigue => fatigue(specimens::draw(Family::Warming, 2 * seed)),
        Use::Shaken => shaken(specimens::draw(Family::Table, seed), dice),
        // Even seeds have a sensor.
        Use::Based => based(shaken(specimens::draw(Family::Table, 2 * seed), dice)),
        Use::Levels => levels(specimens::unchanged(Kind::Stepped, seed), dice),
        Use::Shuffled => shuffled(specimens::draw(Family::Survey, seed), seed, dice),
        Use::Plate => plate(specimens::draw(Family::Close, seed), dice),
        Use::Apart => apart(specimens::draw(Family::Close, seed), dice),
        // Even seeds are backbones.
        Use::Instrumented => match seed % 2 {
            0 => instrumented(specimens::close_with_joint(dice, 2 * seed), dice),
            _ => instrumented(specimens::draw(Family::Close, 2 * seed), dice),
        },
        Use::Loose => match seed % 4 {
            0 => phases(redrawn(Kind::Backbone, dice, seed, loose), dice),
            3 => held(redrawn(Kind::Backbone, dice, seed, loose), dice),
            _ => redrawn(either, dice, seed, loose),
        },
    }
}

pub fn top_level(spec: &Spec) -> f64 {
    spec.levels().into_iter().fold(0.0, f64::max)
}

/// The sensor's acceleration at resonance, at the top level.
pub fn peak(spec: &Spec) -> f64 {
    let structure = Structure::of(spec);
    let amplitude = structure.resonant_amplitude(top_level(spec));
    amplitude * structure.stiffness(amplitude).re
}

/// Nine steps over four half-power bandwidths, about the resonance at a share of the top amplitude.
fn held(mut spec: Spec, dice: &mut Dice) -> Spec {
    let structure = Structure::of(&spec);
    let amplitude = structure.resonant_amplitude(top_level(&spec)) * dice.within(0.2, 1.0);
    let stiffness = structure.stiffness(amplitude);
    let step = dice.pick(&[-0.5, 0.5]) * stiffness.im / stiffness.re;
    let steps = (-4..=4).map(|i| stiffness.re.sqrt() / TAU * (1.0 + f64::from(i) * step));
    spec.test = Default::default();
    spec.test.frequencies_hz = Some(steps.collect());
    spec.test.controlled = Some("a".into());
    spec.responses[0].level = Some(amplitude * stiffness.re);
    spec.limits.drive_v *= 5.0;
    spec
}

fn remote(mut spec: Spec, dice: &mut Dice) -> Spec {
    let structure = spec.device.structure.as_mut().unwrap();
    let first = dice.signed(0.6, 4.0);
    let shape = vec![first, dice.within(-1.0, 1.0), dice.within(-1.0, 1.0)];
    let (quantity, integrals) = dice.pick(&[
        (Quantity::Acceleration, 0),
        (Quantity::Velocity, 1),
        (Quantity::Displacement, 2),
    ]);
    let omega = TAU * structure.frequencies_hz[0];
    let scale = first.abs() / structure.shapes["sensor"][0] / omega.powi(integrals);
    structure.shapes.insert("remote".into(), shape);
    let sensor = &mut spec.responses[0];
    sensor.at = Some("remote".into());
    sensor.quantity = Some(quantity);
    sensor.noise_rms = sensor.noise_rms.map(|rms| scale * rms);
    sensor.hum_peak = sensor.hum_peak.map(|peak| scale * peak);
    spec
}

/// Alters a linear rig, and returns its elements for a top level.
type Change = fn(&mut Spec, &mut Dice, f64) -> Vec<NonlinearitySpec>;

fn redrawn(kind: Kind, dice: &mut Dice, seed: u64, change: Change) -> Spec {
    loop {
        let top = dice.within(1.0, 10.0);
        let mut spec = linear_rig(dice, seed, specimens::LEAST_DAMPING);
        let elements = change(&mut spec, dice, top);
        let (spec, growth) = complete(kind, spec, elements, top, dice);
        if growth < HOLDABLE {
            return spec;
        }
    }
}

fn upper(spec: &mut Spec, dice: &mut Dice, top: f64) -> Vec<NonlinearitySpec> {
    over_a_mode((0.16, 0.45), spec, dice, top)
}

/// A stop would push the specimen against the shaker's suspension, which no ideal force resists.
fn sprung(spec: &mut Spec, dice: &mut Dice, top: f64) -> Vec<NonlinearitySpec> {
    let linear = spec.clone();
    loop {
        let elements = over_a_mode((0.05, 0.2), spec, dice, top);
        if elements[0].kind != NonlinearityKind::Contact {
            return elements;
        }
        spec.clone_from(&linear);
    }
}

/// Moves the third mode to between these `shares` of the first.
fn over_a_mode(
    shares: (f64, f64),
    spec: &mut Spec,
    dice: &mut Dice,
    top: f64,
) -> Vec<NonlinearitySpec> {
    let elements = elements(dice, &Structure::of(spec), top);
    let structure = spec.device.structure.as_mut().unwrap();
    structure.frequencies_hz[2] = structure.frequencies_hz[0] * dice.within(shares.0, shares.1);
    elements
}

/// It lowers the mode by 0.5 to 3 %. Much more would let the spring snap through.
fn softening(spec: &mut Spec, dice: &mut Dice, top: f64) -> Vec<NonlinearitySpec> {
    let shift = -dice.within(0.005, 0.03);
    vec![specimens::cubic_spring(shift, &Structure::of(spec), top)]
}

/// The laboratory family's joint, with 3 to 30 times less friction.
fn loose(spec: &mut Spec, dice: &mut Dice, top: f64) -> Vec<NonlinearitySpec> {
    let linear = Structure::of(spec);
    let mut sliders = std::iter::repeat_with(|| elements(dice, &linear, top))
        .find(|elements| elements[0].kind == NonlinearityKind::Friction)
        .unwrap();
    let looseness = dice.within(3.0, 30.0);
    for slider in &mut sliders {
        slider.slip_force = slider.slip_force.map(|force| force / looseness);
    }
    sliders
}

fn phases(mut spec: Spec, dice: &mut Dice) -> Spec {
    let mut lags = Vec::from_iter((3..=9).map(|i| 15.0 * f64::from(i)));
    if dice.0.bool() {
        lags.reverse();
    }
    spec.excitation.level = Some(0.6 * top_level(&spec));
    spec.test.kind = TestKind::SteppedPhase;
    spec.test.levels = None;
    spec.test.lags_deg = Some(lags);
    spec
}

fn fatigue(mut spec: Spec) -> Spec {
    spec.excitation.level = Some(top_level(&spec));
    spec.test.kind = TestKind::TrackedDwell;
    spec.test.levels = None;
    spec.test.cycles = Some(1000.0);
    spec
}

/// Gives the specimen the laboratory family's joint, or a third of its spring or its stop.
fn shaken(mut spec: Spec, dice: &mut Dice) -> Spec {
    let mut seen = spec.clone();
    seen.responses = vec![specimens::accelerometer("tip")];
    let linear = Structure::of(&seen);
    let mut elements = elements(dice, &linear, top_level(&spec));
    for element in &mut elements {
        element.at = "tip".into();
        if element.kind != NonlinearityKind::Friction {
            element.stiffness /= 3.0;
        }
    }
    spec.device.structure.as_mut().unwrap().nonlinearities = elements;
    spec
}

fn based(mut spec: Spec) -> Spec {
    let top = spec.excitation.level.take().unwrap();
    let levels = (-5..=0).map(|i| top * 10_f64.powf(f64::from(i) / 5.0));
    spec.test = Default::default();
    spec.test.kind = TestKind::Backbone;
    spec.test.response = Some("tip".into());
    spec.test.start_hz = Some(Structure::of(&spec).stiffness(1e-12).re.sqrt() / TAU);
    spec.test.levels = Some(levels.collect());
    spec
}

/// At one of the last six steps' frequencies, from an eighth of the level to all of it and back.
fn levels(mut spec: Spec, dice: &mut Dice) -> Spec {
    let (hz, top) = (dice.pick(&spec.frequencies()[4..]), top_level(&spec));
    let eighths = (1..=8).chain((1..8).rev());
    let levels = Vec::from_iter(eighths.map(|i| top * f64::from(i) / 8.0));
    spec.test.frequencies_hz = Some(vec![hz; levels.len()]);
    spec.test.levels = Some(levels);
    spec
}

fn shuffled(mut spec: Spec, seed: u64, dice: &mut Dice) -> Spec {
    let steps = spec.test.frequencies_hz.as_mut().unwrap();
    match seed % 2 {
        0 => steps.reverse(),
        _ => dice.0.shuffle(steps),
    }
    spec
}

fn plate(mut spec: Spec, dice: &mut Dice) -> Spec {
    let structure = spec.device.structure.as_mut().unwrap();
    for _ in 0..dice.0.usize(2..=5) {
        let hz = structure.frequencies_hz[0] * (1.0 + dice.signed(0.08, 0.5));
        add_mode(structure, hz, dice.within(0.003, 0.02), dice);
    }
    spec.limits.drive_v *= 10.0;
    spec
}

/// A sensor at a new `place`, which shows the first mode as the first sensor does, and the others in any way.
fn sensor_at(place: &str, spec: &mut Spec, dice: &mut Dice) -> ChannelSpec {
    let shapes = &mut spec.device.structure.as_mut().unwrap().shapes;
    let first = shapes["sensor"][0];
    let shape = vec![first, first * dice.signed(0.3, 1.5), dice.within(-1.0, 1.0)];
    shapes.insert(place.into(), shape);
    let mut sensor = spec.responses[0].clone();
    sensor.at = Some(place.into());
    sensor
}

fn apart(mut spec: Spec, dice: &mut Dice) -> Spec {
    spec.responses[0] = sensor_at("remote", &mut spec, dice);
    spec
}

fn instrumented(spec: Spec, dice: &mut Dice) -> Spec {
    let mut spec = apart(spec, dice);
    let mut second = sensor_at("second", &mut spec, dice);
    second.name = Some("b".into());
    spec.responses.push(second);
    spec
}
