//! Gives a point at phase resonance its natural frequency and its damping.

use crate::bench::Bench;
use crate::results::{DampingMethod, ModalDoubt, ModalFigures, Point};
use crate::rig_model::{Mode, OwnPole, Steady, own_pole};
use crate::spec::Spec;
use puresine_blocks::dsp::RigModel;

/// One sensor's damping is doubtful where mixing may have changed the modal constant by this share.
/// That is a bound, and half of it is the 5 % to which a damping should be known.
const DOUBTFUL_MIXING: f64 = 0.1;
/// Beside a close mode it is also doubtful from this chance of such an error on.
const DOUBTFUL_RISK: f64 = 0.05;

/// It says each method and each doubt once, when they first apply.
#[derive(Default)]
pub(super) struct Identifier {
    method: Option<DampingMethod>,
    doubts: Vec<ModalDoubt>,
    has_doubted_the_shape: bool,
}

fn describe_method(method: DampingMethod) -> &'static str {
    match method {
        DampingMethod::OneSensor => "one sensor, with the mode's shape taken as fixed",
        DampingMethod::ModeShapes => "the active power and the modal displacements",
        DampingMethod::Weights => "the base's motion and the sensors' weights",
        DampingMethod::OwnPole => "the mode's own pole, since another mode is close",
        DampingMethod::Decay => "the rate of the decay",
    }
}

fn describe_doubt(doubt: ModalDoubt) -> &'static str {
    match doubt {
        ModalDoubt::OtherModes => "other modes or harmonics hold much of the energy",
        ModalDoubt::UnknownMode => "the sensors show a mode that the loop check has not found",
        ModalDoubt::TooFewSensors => "more modes take part than the sensors can tell apart",
        ModalDoubt::ModalMass => "the loop check has not found the modal mass well enough",
        ModalDoubt::Weights => {
            "the weights do not fit the mode's shape, or a sensor faces the other way"
        }
    }
}

/// A point in the model's terms. Of the responses, only the motions and the `locked` one count.
fn steady(spec: &Spec, locked: usize, point: &Point) -> Steady {
    let response = |channel: usize| {
        let is_motion = spec.channel(channel).quantity().derivative().is_some();
        (is_motion || channel == locked).then(|| point.displacement(spec, channel, 1))
    };
    let drive = point.signals[0].harmonics[0].complex();
    let responses = (1..=spec.responses.len()).map(response);
    Steady {
        hz: point.frequency_hz,
        load: point.load(spec),
        outputs: [Some(drive)].into_iter().chain(responses).collect(),
    }
}

impl Identifier {
    /// Fills in a point that is held at phase resonance.
    pub fn complete(&mut self, bench: &Bench, point: &mut Point) {
        let (state, spec) = (bench.state(), bench.spec());
        point.natural_frequency_hz = Some(point.frequency_hz);
        let Some((mode, _)) = state.locked() else {
            return;
        };
        let rig = state.setup.check.model.as_ref();
        let own = rig.and_then(|rig| own_pole(rig, &mode, &steady(spec, mode.channel, point)));
        let figures = ModalFigures::of(spec, &state.setup.check.summary, point);
        let (damping_ratio, method) = match (&own, &figures) {
            (Some(own), _) => {
                point.natural_frequency_hz = Some(own.frequency_hz);
                (own.damping_ratio, DampingMethod::OwnPole)
            }
            (None, Some(figures)) => (figures.damping_ratio, figures.method),
            (None, None) => {
                let load = point.load(spec);
                let own = (mode.model).lagging(load, point.displacement(spec, mode.channel, 1));
                let ratio = mode.damping_ratio(point.frequency_hz, load.norm(), own.norm());
                (ratio, DampingMethod::OneSensor)
            }
        };
        point.damping_ratio = Some(damping_ratio);
        self.describe(bench, point, method, figures);
        let takes_the_shape = matches!(method, DampingMethod::OneSensor | DampingMethod::OwnPole);
        if let Some(rig) = rig.filter(|_| takes_the_shape) {
            self.doubt_the_shape(bench, rig, &mode, point.frequency_hz, own);
        }
    }

    /// Warns once `mode` has moved so far, to `hz`, that it may have taken on other modes' shapes
    /// in a way that the sensors do not tell.
    fn doubt_the_shape(
        &mut self,
        bench: &Bench,
        rig: &RigModel,
        mode: &Mode,
        hz: f64,
        own: Option<OwnPole>,
    ) {
        let Some(checked) = rig.modes().get(mode.index) else {
            return;
        };
        let ratio = hz / checked.frequency_hz();
        let change = rig.mixing(checked) * (ratio * ratio - 1.0).abs();
        let outcome = match own {
            None if change > DOUBTFUL_MIXING => {
                "the damping from one sensor may be over 5 % off; several sensors would follow that"
            }
            Some(_) if change > DOUBTFUL_MIXING => {
                "its damping may be over 5 % off, since several modes are near"
            }
            Some(own) if own.risk > DOUBTFUL_RISK => {
                "its damping may be over 5 % off; a further sensor that shows the close mode in another way would tell"
            }
            _ => return,
        };
        if !std::mem::replace(&mut self.has_doubted_the_shape, true) {
            let percent = 100.0 * (ratio - 1.0);
            let found = format!(
                "at {hz:.4} Hz the mode has moved by {percent:+.1} %, which may have changed its shape"
            );
            bench.note("warning", format!("{found}, so {outcome}"));
        }
    }

    /// Adds what many sensors tell, and how the damping was found.
    pub fn describe(
        &mut self,
        bench: &Bench,
        point: &mut Point,
        method: DampingMethod,
        figures: Option<ModalFigures>,
    ) {
        point.damping_method = Some(method).filter(|_| bench.spec().has_modal_sensors());
        if self.method.replace(method) != Some(method) {
            bench.note(
                "damping",
                format!("the damping comes from {}", describe_method(method)),
            );
        }
        let Some(figures) = figures else { return };
        point.modal_amplitude = figures.amplitude;
        point.other_modes_share = Some(figures.other_modes_share());
        point.modal_doubt = figures.doubt;
        if let Some(doubt) = figures.doubt.filter(|doubt| !self.doubts.contains(doubt)) {
            self.doubts.push(doubt);
            let (hz, reason) = (point.frequency_hz, describe_doubt(doubt));
            bench.note(
                "warning",
                format!("at {hz:.4} Hz the figures of one mode are doubtful: {reason}"),
            );
        }
    }
}
