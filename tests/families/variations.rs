//! Variations: rigs of the other families in tests that those leave out. docs/validation.md lists them.

use crate::closed_form::ClosedForm;
use crate::linear::{self, KINDS};
use crate::specimens::{self, Family};
use crate::support::dice::Dice;
use crate::support::laboratory::family::linear_rig;
use crate::support::laboratory::{Kind, Structure};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{NonlinearityKind, Quantity};
use std::f64::consts::TAU;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Variation {
    /// A nonlinear backbone from its highest level down.
    Downward,
    /// One whose levels leap up and down by as much as a decade.
    Leaping,
    /// A nonlinear stepped sine that goes on through the resonance and any jump, and comes back.
    ThereAndBack,
    /// A linear rig with 3 to 12 % of damping.
    Damped,
    /// A linear rig with a laboratory's amplifier, shaker, converter and noise.
    Equipped,
    /// A table or a stinger with no mode anywhere near.
    Stiff,
    /// Phase control of a linear rig by a sensor near a node of its mode.
    Nodal,
    /// A linear rig in which the test's mode has a twin, 0.1 to 3 % away.
    Twin,
    /// One whose first mode lies at 1.8 to 10 Hz, mostly far below the shaker's suspension.
    Slow,
    /// A hardening specimen with a close mode, in steps across both modes.
    Across,
    /// A close mode beside one that a joint softens.
    Jointed,
    /// A mode that its element carries past another, on which that element hardly acts.
    Passing,
}

pub const VARIATIONS: [Variation; 12] = [
    Variation::Downward,
    Variation::Leaping,
    Variation::ThereAndBack,
    Variation::Damped,
    Variation::Equipped,
    Variation::Stiff,
    Variation::Nodal,
    Variation::Twin,
    Variation::Slow,
    Variation::Across,
    Variation::Jointed,
    Variation::Passing,
];

pub fn draw(variation: Variation, seed: u64) -> Spec {
    use linear::Kind::*;
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let any_of = |kinds: &[linear::Kind]| linear::draw(kinds[seed as usize % kinds.len()], seed);
    match variation {
        Variation::Downward => {
            let mut spec = specimens::unchanged(Kind::Backbone, seed);
            spec.test.levels.as_mut().unwrap().reverse();
            spec
        }
        Variation::Leaping => {
            let mut spec = specimens::unchanged(Kind::Backbone, seed);
            let levels = spec.test.levels.as_mut().unwrap();
            *levels = [0, 7, 3, 6, 0].map(|i| levels[i]).into();
            spec
        }
        Variation::ThereAndBack => there_and_back(specimens::unchanged(Kind::Stepped, seed)),
        Variation::Nodal => nodal(any_of(&[Backbone, SteppedPhase, TrackedDwell]), dice),
        Variation::Twin => twin(
            any_of(&[WholeBand, OneMode, Sweep, HeldResponse, Dwell]),
            dice,
        ),
        Variation::Slow => slow(any_of(&[WholeBand, Backbone, OneMode, SteppedPhase])),
        // Odd seeds are stepped sines.
        Variation::Across => across(specimens::draw(Family::Close, 2 * seed + 1), dice),
        Variation::Jointed => specimens::close_with_joint(dice, seed),
        Variation::Passing => {
            // One harmonic is no truth for the frequency of a stop, so that gets only steps.
            let backbone = specimens::unchanged(Kind::Backbone, seed);
            let is_stop = Structure::of(&backbone).elements[0].kind == NonlinearityKind::Contact;
            match is_stop || seed % 2 == 1 {
                true => passing(specimens::unchanged(Kind::Stepped, seed), dice),
                false => passing(backbone, dice),
            }
        }
        Variation::Damped => {
            let mut spec = any_of(&[WholeBand, Backbone, Sweep, OneMode, SteppedPhase]);
            let ratios = &mut spec.device.structure.as_mut().unwrap().damping_ratios;
            ratios.fill_with(|| dice.within(0.03, 0.12));
            spec
        }
        Variation::Equipped => equipped(any_of(&KINDS), linear_rig(dice, seed, 0.002)),
        Variation::Stiff => stiff(any_of(&[linear::Kind::WholeBand, linear::Kind::Sweep])),
    }
}

/// Goes twice as far, in twelve steps, and returns by the same.
fn there_and_back(mut spec: Spec) -> Spec {
    let (planned, level) = (spec.frequencies(), spec.levels()[0]);
    let step_hz = (planned[planned.len() - 1] - planned[0]) / 6.0;
    let numbers = (0..=12).chain((0..12).rev());
    let steps = Vec::from_iter(numbers.map(|i| planned[0] + step_hz * f64::from(i)));
    spec.test.levels = Some(vec![level; steps.len()]);
    spec.test.frequencies_hz = Some(steps);
    spec
}

/// Puts the second mode on the first one's way, with a node near the element.
fn passing(mut spec: Spec, dice: &mut Dice) -> Spec {
    let alone = Structure::of(&spec);
    let top = spec.levels().into_iter().fold(0.0, f64::max);
    let [resting_hz, peak_hz] = [1e-12, alone.resonant_amplitude(top)]
        .map(|amplitude| alone.stiffness(amplitude).re.sqrt() / TAU);
    let structure = spec.device.structure.as_mut().unwrap();
    structure.frequencies_hz[1] = resting_hz + (peak_hz - resting_hz) * dice.within(0.4, 0.9);
    for (place, (least, most)) in [("drive", (0.1, 1.0)), ("sensor", (0.005, 0.1))] {
        let shape = structure.shapes.get_mut(place).unwrap();
        shape[1] = shape[0] * dice.signed(least, most);
    }
    spec.test.start_hz = spec.test.start_hz.and(Some(resting_hz));
    spec.limits.drive_v *= 10.0;
    spec
}

/// 25 steps from below the lower mode to above the higher, or the other way.
fn across(mut spec: Spec, dice: &mut Dice) -> Spec {
    let modes = &spec.device.structure.as_ref().unwrap().frequencies_hz;
    let (low, high) = (0.97 * modes[0].min(modes[1]), 1.04 * modes[0].max(modes[1]));
    let mut steps = Vec::from_iter((0..25).map(|i| low + (high - low) * f64::from(i) / 24.0));
    if dice.0.bool() {
        steps.reverse();
    }
    spec.test.levels = Some(vec![spec.levels()[0]; steps.len()]);
    spec.test.frequencies_hz = Some(steps);
    spec.limits.drive_v *= 10.0;
    spec
}

fn mode_nearest(spec: &Spec, hz: f64) -> usize {
    let (omega, modes) = (ClosedForm(spec).nearest(hz).0, ClosedForm(spec).modes());
    modes.iter().position(|mode| mode.0 == omega).unwrap()
}

/// The named response keeps 2 to 20 % of its shape in the test's mode.
fn nodal(mut spec: Spec, dice: &mut Dice) -> Spec {
    let mode = mode_nearest(&spec, spec.test.start_hz.unwrap());
    let shapes = &mut spec.device.structure.as_mut().unwrap().shapes;
    let shape = shapes.get_mut(spec.test.response.as_ref().unwrap());
    shape.unwrap()[mode] *= dice.within(0.02, 0.2);
    spec
}

fn twin(mut spec: Spec, dice: &mut Dice) -> Spec {
    let (low, high) = spec.frequency_range();
    let mode = mode_nearest(&spec, (low * high).sqrt());
    let structure = spec.device.structure.as_mut().unwrap();
    let copy = |values: &mut Vec<f64>, factor: f64| values.push(factor * values[mode]);
    copy(
        &mut structure.frequencies_hz,
        1.0 + dice.signed(0.001, 0.03),
    );
    copy(&mut structure.damping_ratios, dice.within(0.7, 1.4));
    for shape in (structure.shapes.values_mut()).chain(&mut structure.participation_factors) {
        copy(shape, dice.signed(0.4, 1.2));
    }
    spec
}

fn slow(mut spec: Spec) -> Spec {
    let modes = &mut spec.device.structure.as_mut().unwrap().frequencies_hz;
    let steps = spec.test.frequencies_hz.iter_mut().flatten();
    for hz in steps.chain(modes).chain(&mut spec.test.start_hz) {
        *hz *= 0.12;
    }
    spec.device.sample_rate_hz = 4000.0;
    spec.device.ac_coupling_hz = Some(1.0);
    spec
}

fn equipped(mut spec: Spec, laboratory: Spec) -> Spec {
    let device = &mut spec.device;
    device.amplifier = laboratory.device.amplifier;
    device.ac_coupling_hz = laboratory.device.ac_coupling_hz;
    device.latency_ms = laboratory.device.latency_ms;
    match spec.excitation.quantity() {
        Quantity::Force => device.exciter = laboratory.device.exciter,
        _ => device.exciter.as_mut().unwrap().inductance_h = Some(1e-3),
    }
    spec.excitation.noise_rms = spec.excitation.noise_rms.map(|rms| 4.0 * rms);
    for response in &mut spec.responses {
        response.noise_rms = response.noise_rms.map(|rms| 20.0 * rms);
    }
    spec
}

fn stiff(mut spec: Spec) -> Spec {
    let structure = spec.device.structure.as_mut().unwrap();
    structure.frequencies_hz = vec![2500.0];
    let shapes = structure.shapes.values_mut();
    let by_mode = shapes.chain(&mut structure.participation_factors);
    for values in by_mode.chain([&mut structure.damping_ratios]) {
        values.truncate(1);
    }
    spec.responses.clear();
    spec
}
