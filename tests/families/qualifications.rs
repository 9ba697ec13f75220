//! Qualifications: sweeps, dwells and control sensors on the nonlinear specimens. docs/validation.md
//! lists them.

use crate::specimens;
use crate::support::dice::Dice;
use crate::support::laboratory::{Kind, Structure};
use crate::uses::{self, Use, peak, top_level};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{Combine, TestKind};
use std::f64::consts::TAU;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Qualification {
    /// A sweep of the force through the resonance.
    SweptForce,
    /// The same for a specimen on a table, half of them with no response sensor.
    SweptTable,
    /// Either, with a notch.
    SweptNotch,
    /// A sweep that holds the response.
    SweptResponse,
    /// Steps with a sensor on the specimen and one on the table as control sensors.
    Fixture,
    /// A backbone whose levels are the response's.
    ResponseBackbone,
    /// A dwell near the resonance.
    Dwelling,
}

pub const SWEPT: [Qualification; 4] = [
    Qualification::SweptForce,
    Qualification::SweptTable,
    Qualification::SweptNotch,
    Qualification::SweptResponse,
];

pub const STEADY: [Qualification; 3] = [
    Qualification::Fixture,
    Qualification::ResponseBackbone,
    Qualification::Dwelling,
];

pub fn draw(kind: Qualification, seed: u64) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(!seed));
    let on_stinger = specimens::unchanged(Kind::Backbone, seed);
    // Even seeds have a sensor.
    let on_table = uses::draw(Use::Shaken, 2 * seed);
    match kind {
        Qualification::SweptForce => swept(on_stinger, dice),
        Qualification::SweptTable => swept(uses::draw(Use::Shaken, seed), dice),
        Qualification::SweptNotch => {
            let mut spec = [on_stinger, on_table][seed as usize % 2].clone();
            spec.responses[0].notch_level = Some(peak(&spec) * dice.within(0.2, 0.7));
            swept(spec, dice)
        }
        Qualification::SweptResponse => {
            let level = peak(&on_stinger) * dice.within(0.05, 0.3);
            let mut spec = swept(on_stinger, dice);
            spec.excitation.level = None;
            spec.responses[0].level = Some(level);
            spec.test.controlled = Some("a".into());
            spec
        }
        Qualification::Fixture => {
            let mut spec = on_table;
            spec.excitation.level = Some(peak(&spec) * dice.within(0.2, 0.7));
            spec.test.control_sensors = Some(vec!["f".into(), "tip".into()]);
            spec.test.combine = Some(dice.pick(&[Combine::Mean, Combine::Largest]));
            spec
        }
        Qualification::ResponseBackbone => {
            let mut spec = on_stinger;
            let scale = peak(&spec) / top_level(&spec);
            let levels = spec.test.levels.as_mut().unwrap();
            levels.iter_mut().for_each(|level| *level *= scale);
            spec.test.controlled = Some("a".into());
            spec
        }
        Qualification::Dwelling => dwelling(specimens::unchanged(Kind::Stepped, seed), dice),
    }
}

/// Up or down, from a tenth below the resonance to a tenth above it, wherever the level takes that.
fn swept(mut spec: Spec, dice: &mut Dice) -> Spec {
    let mut seen = spec.clone();
    if seen.responses.is_empty() {
        seen.responses.push(specimens::accelerometer("tip"));
    }
    let (structure, level) = (Structure::of(&seen), top_level(&spec));
    let hz = |amplitude: f64| structure.stiffness(amplitude).re.sqrt() / TAU;
    let (resting, top) = (hz(1e-12), hz(structure.resonant_amplitude(level)));
    let mut ends = [resting.min(top) / 1.1, resting.max(top) * 1.1];
    dice.0.shuffle(&mut ends);
    spec.excitation.level = Some(level);
    spec.test = Default::default();
    spec.test.kind = TestKind::SweptSine;
    [spec.test.start_hz, spec.test.end_hz] = ends.map(Some);
    spec.test.octaves_per_minute = Some(dice.within(0.5, 2.0));
    spec.limits.drive_v *= 5.0;
    spec
}

/// At one of the steps' frequencies.
fn dwelling(mut spec: Spec, dice: &mut Dice) -> Spec {
    let hz = dice.pick(&spec.frequencies());
    spec.excitation.level = Some(top_level(&spec));
    spec.test = Default::default();
    spec.test.kind = TestKind::Dwell;
    spec.test.frequency_hz = Some(hz);
    spec.test.duration_s = Some(600.0 / hz);
    spec
}
