//! Structures: the linear family's tests on rigs outside its ranges. docs/validation.md lists them.

use crate::linear::{self, KINDS};
use crate::support::dice::Dice;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::StructureSpec;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Structure {
    /// 8 to 14 modes, each 3 to 20 % above the last, as in a plate.
    Crowded,
    /// Hung on soft cords, with two rigid-body modes at 0.5 to 3 Hz.
    Hung,
    /// 0.03 to 0.2 % of damping.
    Ringing,
    /// A structure that is two to seven times lighter against the exciter.
    Flimsy,
    /// One that is 10 to 1000 times heavier.
    Massive,
    /// Steps whose levels differ by up to a factor of 30.
    Profiled,
    /// 8 to 14 samples in a period of the highest frequency.
    Coarse,
    /// Hum of 0.1 to 1 % in the excitation.
    Humming,
}

pub const STRUCTURES: [Structure; 8] = [
    Structure::Crowded,
    Structure::Hung,
    Structure::Ringing,
    Structure::Flimsy,
    Structure::Massive,
    Structure::Profiled,
    Structure::Coarse,
    Structure::Humming,
];

pub fn draw(structure: Structure, seed: u64) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let kind = KINDS[seed as usize % KINDS.len()];
    match structure {
        Structure::Crowded => linear::draw_changed(kind, seed, crowd),
        Structure::Hung => hung(linear::draw(kind, seed), dice),
        Structure::Ringing => linear::draw_changed(kind, seed, |spec, dice| {
            (of(spec).damping_ratios).fill_with(|| dice.within(0.0003, 0.002));
        }),
        Structure::Flimsy => linear::draw_changed(kind, seed, |spec, dice| {
            couple(spec, dice.within(2.0, 7.0));
        }),
        Structure::Massive => linear::draw_changed(kind, seed, |spec, dice| {
            couple(spec, dice.within(0.001, 0.1));
        }),
        Structure::Profiled => profiled(linear::draw(KINDS[seed as usize % 2], seed), dice),
        Structure::Coarse => {
            let mut spec = linear::draw(kind, seed);
            let rate = spec.frequency_range().1 * dice.within(8.0, 14.0);
            spec.device.sample_rate_hz = rate.round().max(1000.0);
            spec
        }
        Structure::Humming => {
            let mut spec = linear::draw(kind, seed);
            spec.device.mains_hz = Some(dice.pick(&[50.0, 60.0]));
            spec.excitation.hum_peak = spec
                .excitation
                .noise_rms
                .map(|rms| rms * dice.within(5.0, 50.0));
            spec
        }
    }
}

fn of(spec: &mut Spec) -> &mut StructureSpec {
    spec.device.structure.as_mut().unwrap()
}

/// Adds a mode whose shapes are like those of the first.
pub fn add_mode(structure: &mut StructureSpec, hz: f64, damping: f64, dice: &mut Dice) {
    structure.frequencies_hz.push(hz);
    structure.damping_ratios.push(damping);
    for shape in (structure.shapes.values_mut()).chain(&mut structure.participation_factors) {
        shape.push(shape[0] * dice.signed(0.3, 1.0));
    }
}

fn crowd(spec: &mut Spec, dice: &mut Dice) {
    let structure = of(spec);
    let count = dice.0.usize(8..=14);
    while structure.frequencies_hz.len() < count {
        add_mode(structure, 0.0, dice.within(0.002, 0.03), dice);
    }
    for i in 1..count {
        structure.frequencies_hz[i] =
            structure.frequencies_hz[i - 1] * (1.0 + dice.within(0.03, 0.2));
    }
}

fn hung(mut spec: Spec, dice: &mut Dice) -> Spec {
    for _ in 0..2 {
        add_mode(
            of(&mut spec),
            dice.within(0.5, 3.0),
            dice.within(0.01, 0.08),
            dice,
        );
    }
    spec
}

/// Multiplies each mode's mass ratio by `factor`. The modes together cannot outweigh a table's moving mass.
fn couple(spec: &mut Spec, factor: f64) {
    let mass_kg = spec.device.exciter.as_ref().unwrap().mass_kg;
    let structure = of(spec);
    let (shape, most) = match &mut structure.participation_factors {
        Some(factors) => (factors, 0.7 * mass_kg),
        None => (structure.shapes.get_mut("drive").unwrap(), f64::INFINITY),
    };
    let factor = factor.min(most / shape.iter().map(|x| x * x).sum::<f64>());
    shape.iter_mut().for_each(|x| *x *= factor.sqrt());
}

fn profiled(mut spec: Spec, dice: &mut Dice) -> Spec {
    let level = spec.excitation.level.take().unwrap();
    let steps = spec.frequencies().into_iter();
    spec.test.levels = Some(steps.map(|_| level * dice.within(0.3, 9.0)).collect());
    spec
}
