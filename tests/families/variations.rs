//! Variations: rigs of the other families in tests that those leave out. docs/validation.md lists them.

use crate::linear::{self, KINDS};
use crate::support::dice::Dice;
use crate::support::laboratory::family::linear_rig;
use crate::support::laboratory::{Kind, holdable};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::Quantity;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Variation {
    /// A nonlinear backbone from its highest level down.
    Downward,
    /// A linear rig with 3 to 12 % of damping.
    Damped,
    /// A linear rig with a laboratory's amplifier, shaker, converter and noise.
    Equipped,
    /// A table or a stinger with no mode anywhere near.
    Stiff,
}

pub const VARIATIONS: [Variation; 4] = [
    Variation::Downward,
    Variation::Damped,
    Variation::Equipped,
    Variation::Stiff,
];

pub fn draw(variation: Variation, seed: u64) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let any_of = |kinds: &[linear::Kind]| linear::draw(kinds[seed as usize % kinds.len()], seed);
    match variation {
        Variation::Downward => {
            // Seeds lie apart, since a rig that no loop can hold gives way to the next.
            let mut spec = holdable(Kind::Backbone, 10 * seed, 1).remove(0).1;
            spec.test.levels.as_mut().unwrap().reverse();
            spec
        }
        Variation::Damped => {
            use linear::Kind::*;
            let mut spec = any_of(&[WholeBand, Backbone, Sweep, OneMode, SteppedPhase]);
            let ratios = &mut spec.device.structure.as_mut().unwrap().damping_ratios;
            ratios.fill_with(|| dice.within(0.03, 0.12));
            spec
        }
        Variation::Equipped => equipped(any_of(&KINDS), linear_rig(dice, seed, 0.002)),
        Variation::Stiff => stiff(any_of(&[linear::Kind::WholeBand, linear::Kind::Sweep])),
    }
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
