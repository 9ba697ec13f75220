//! Demands: the linear family's rigs, with levels and notches that it leaves out. docs/validation.md
//! lists them.

use crate::closed_form::ClosedForm;
use crate::linear::{self, Kind, add_noise, notch, sizes};
use crate::specimens::accelerometer;
use crate::support::dice::Dice;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::Combine;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Demand {
    /// A sweep in which a response is held.
    HeldSweep,
    /// A backbone, stepped phase or tracked dwell in which a response is held.
    HeldLag,
    /// Two or three control sensors on a table's specimen, without the excitation.
    Averaged,
    /// Control sensors, and a notch on a further response.
    AveragedAndNotched,
    /// A notch on each of two or three responses.
    Notches,
}

pub const DEMANDS: [Demand; 5] = [
    Demand::HeldSweep,
    Demand::HeldLag,
    Demand::Averaged,
    Demand::AveragedAndNotched,
    Demand::Notches,
];

pub fn draw(demand: Demand, seed: u64) -> Spec {
    use Kind::*;
    let dice = &mut Dice(fastrand::Rng::with_seed(seed));
    let kinds: &[Kind] = match demand {
        Demand::HeldSweep => &[Sweep],
        Demand::HeldLag => &[Backbone, SteppedPhase, TrackedDwell],
        Demand::Averaged | Demand::AveragedAndNotched => &[ControlSensors],
        Demand::Notches => &[WholeBand, Sweep, Backbone],
    };
    let kind = kinds[seed as usize % kinds.len()];
    let mut spec = linear::draw_changed(kind, seed, three_accelerometers);
    match demand {
        Demand::HeldSweep => hold(&mut spec, 1),
        Demand::HeldLag => {
            let locked = spec.test.response.clone();
            let channel = (1..=3).find(|&i| locked.as_deref() == Some(spec.channel(i).name()));
            hold(&mut spec, channel.unwrap());
        }
        Demand::Averaged => average(&mut spec, dice.0.usize(2..=3), dice),
        Demand::AveragedAndNotched => {
            average(&mut spec, 2, dice);
            let level = spec.levels()[0];
            spec.responses[2].notch_level = Some(level * dice.within(0.5, 2.0));
        }
        Demand::Notches => (1..=dice.0.usize(2..=3)).for_each(|i| notch(&mut spec, i, dice)),
    }
    add_noise(&mut spec, dice);
    spec
}

fn three_accelerometers(spec: &mut Spec, dice: &mut Dice) {
    let count = ClosedForm(spec).modes().len();
    let shapes = &mut spec.device.structure.as_mut().unwrap().shapes;
    spec.responses.clear();
    for name in ["r0", "r1", "r2"] {
        let shape = Vec::from_iter((0..count).map(|_| dice.signed(0.5, 3.0)));
        shapes.insert(name.into(), shape);
        let mut sensor = accelerometer(name);
        sensor.name = Some(name.into());
        spec.responses.push(sensor);
    }
}

/// Holds `channel` at the least that it would have under the excitation's level.
fn hold(spec: &mut Spec, channel: usize) {
    let (top, least) = (sizes(spec, 0)[0], sizes(spec, channel)[0]);
    match &mut spec.test.levels {
        Some(levels) => levels.iter_mut().for_each(|level| *level *= least / top),
        None => spec.responses[channel - 1].level = Some(least),
    }
    spec.excitation.level = None;
    spec.test.controlled = Some(spec.channel(channel).name().into());
}

/// Controls the first `count` responses together.
fn average(spec: &mut Spec, count: usize, dice: &mut Dice) {
    spec.excitation.level = Some(sizes(spec, 1)[0]);
    let names = (1..=count).map(|channel| spec.channel(channel).name().into());
    spec.test.control_sensors = Some(names.collect());
    spec.test.combine = Some(dice.pick(&[Combine::Mean, Combine::Largest]));
}
