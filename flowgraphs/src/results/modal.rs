//! A mode's damping and amplitude from many sensors, by a balance of power at phase resonance.
//!
//! The excitation supplies the active power P. A mode whose mass-normalised amplitude is ‖η‖ takes
//! D·Ω³·‖η‖² (Scheel et al. 2018). Under base excitation the load is the structure's own inertia,
//! so its mass cancels (Müller et al. 2022).

use super::{LoopSummary, Point, Results, ShapeSummary};
use crate::spec::Spec;
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

/// From this share of the energy on, the motion is no longer that of one mode and one harmonic.
const DOUBTFUL_SHARE: f64 = 0.01;
/// The damping goes with the amplitude's square, so this share of the motion makes 3 % of it.
const DOUBTFUL_MOTION: f64 = 0.015;
/// The share to which the modal mass must be known.
const DOUBTFUL_MASS: f64 = 0.03;
/// The sensors tell a shape from the others if this share of it is its own.
const DISTINCT: f64 = 0.05;

/// How a damping ratio was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DampingMethod {
    /// From one sensor, and the modal constant that the loop check has found for it.
    OneSensor,
    /// From the active power at the drive point, and the modal displacements.
    ModeShapes,
    /// From the sensors' weights, under base excitation.
    Weights,
    /// From the mode's own pole, beside a close neighbour.
    OwnPole,
    /// From the rate of a free decay.
    Decay,
}

/// Why the figures of one mode are doubtful at a point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ModalDoubt {
    /// Other modes or harmonics hold over 1 % of the energy.
    OtherModes,
    /// The sensors show a motion that the known shapes do not explain.
    UnknownMode,
    /// More modes take part than the sensors can tell apart.
    TooFewSensors,
    /// The loop check has not found the modal mass to 3 %.
    ModalMass,
    /// The weights do not fit the modal constants that the loop check has found.
    Weights,
}

macro_rules! display_as_written {
    ($($words:ty),*) => {$(
        impl std::fmt::Display for $words {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(serde_json::json!(self).as_str().unwrap_or_default())
            }
        }
    )*};
}
display_as_written!(DampingMethod, ModalDoubt);

/// One mode's part of the vibration's mean kinetic energy.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ModeEnergy {
    /// Its frequency at a low level. `None` for all the other modes together.
    pub frequency_hz: Option<f64>,
    /// Its share of the whole in each harmonic, from the first.
    pub shares: Vec<f64>,
}

/// What many sensors tell of a point at phase resonance.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ModalFigures {
    /// By the balance of power.
    pub damping_ratio: f64,
    /// Which balance that is.
    pub method: DampingMethod,
    /// ‖η‖ of the first harmonic, in m·√kg. Weights alone do not tell it.
    pub amplitude: Option<f64>,
    /// The resonant mode's first.
    pub energies: Vec<ModeEnergy>,
    /// The gravest doubt, if there is any.
    pub doubt: Option<ModalDoubt>,
}

impl ShapeSummary {
    pub(crate) fn has_sure_mass(&self) -> bool {
        self.doubt <= DOUBTFUL_MASS
    }
}

impl Results {
    /// The figures of one of its points. `None` unless there are several sensors, and either one
    /// `at_drive_point` or their `weight`s.
    pub fn modal_figures(&self, point: &Point) -> Option<ModalFigures> {
        // Each part of a resumed run has its own loop check.
        let ended = self
            .run
            .resumptions
            .iter()
            .find(|part| point.end_s <= part.time_s);
        let check = ended.map_or(&self.run.loop_check, |part| &part.loop_check);
        ModalFigures::of(&self.run.spec, check.as_ref()?, point)
    }
}

impl ModalFigures {
    pub(crate) fn of(spec: &Spec, check: &LoopSummary, point: &Point) -> Option<Self> {
        let mut figures = match spec.drive_point_sensor() {
            _ if !spec.has_modal_sensors() || spec.resonant_harmonic() > 1 => return None,
            Some(sensor) => by_shapes(spec, check, point, sensor)?,
            None => by_weights(spec, check, point)?,
        };
        let total: f64 = figures.energies.iter().flat_map(|mode| &mode.shares).sum();
        let shares = figures
            .energies
            .iter_mut()
            .flat_map(|mode| &mut mode.shares);
        shares.for_each(|share| *share /= total);
        if figures.other_modes_share() > DOUBTFUL_SHARE {
            figures.doubt = Some(ModalDoubt::OtherModes);
        }
        Some(figures).filter(|figures| figures.damping_ratio.is_finite() && total > 0.0)
    }

    /// The share of the energy outside the resonant mode's first harmonic.
    pub fn other_modes_share(&self) -> f64 {
        self.energies
            .iter()
            .flat_map(|mode| &mode.shares)
            .skip(1)
            .sum()
    }
}

/// The mean kinetic energy of harmonic `h`, but for a factor that all share. The potential energy
/// cannot be split by linear modes once a joint slips.
fn energy(h: usize, squared_amplitude: f64) -> f64 {
    (h * h) as f64 * squared_amplitude
}

/// The modes that the `sensors` tell apart, the nearest to `hz` first, and their shapes as columns.
fn distinct_modes<'a>(
    check: &'a LoopSummary,
    sensors: &[usize],
    hz: f64,
) -> (Vec<&'a ShapeSummary>, Vec<DVector<f64>>) {
    let distance = |mode: &ShapeSummary| (mode.frequency_hz / hz).ln().abs();
    let mut candidates: Vec<&ShapeSummary> = check.shapes.iter().collect();
    candidates.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
    let (mut modes, mut columns, mut directions) = (Vec::new(), Vec::new(), Vec::new());
    for mode in candidates {
        let value = |i: usize, _| mode.shape.get(sensors[i] - 1).copied().unwrap_or(0.0);
        let column = DVector::from_fn(sensors.len(), value);
        let without =
            |rest: DVector<f64>, direction: &DVector<f64>| &rest - direction * direction.dot(&rest);
        let own = directions.iter().fold(column.clone(), without);
        if own.norm() > DISTINCT * column.norm() {
            directions.push(own.normalize());
            modes.push(mode);
            columns.push(column);
        }
    }
    (modes, columns)
}

fn by_shapes(
    spec: &Spec,
    check: &LoopSummary,
    point: &Point,
    drive_sensor: usize,
) -> Option<ModalFigures> {
    let is_motion = |&channel: &usize| spec.channel(channel).quantity().derivative().is_some();
    let sensors: Vec<usize> = (1..=spec.responses.len()).filter(is_motion).collect();
    let (modes, columns) = distinct_modes(check, &sensors, point.frequency_hz);
    if sensors.len() < 2 || modes.len() < check.shapes.len().clamp(1, 2) {
        return None;
    }
    let shapes = DMatrix::from_columns(&columns);
    let inverse =
        ((shapes.transpose() * &shapes).try_inverse()? * shapes.transpose()).map(Complex64::from);
    let motion = |h| {
        DVector::from_fn(sensors.len(), |i, _| {
            point.displacement(spec, sensors[i], h)
        })
    };
    let orders = 1..=point.signals[0].harmonics.len();
    let modal: Vec<DVector<Complex64>> = orders.map(|h| &inverse * motion(h)).collect();
    let size =
        |values: &DVector<Complex64>| values.iter().map(Complex64::norm_sqr).sum::<f64>().sqrt();

    let omega = TAU * point.frequency_hz;
    let velocity = Complex64::new(0.0, omega) * point.displacement(spec, drive_sensor, 1);
    let power = (point.load(spec) * velocity.conj()).re.abs() / 2.0;
    let amplitude = size(&modal[0]);

    // What is left out shows as a misfit. Where no sensor is spare, the last mode taken hints at it.
    let unexplained = size(&(motion(1) - shapes.map(Complex64::from) * &modal[0]));
    let last = modal[0][modes.len() - 1].norm() * columns[modes.len() - 1].norm();
    let notable = DOUBTFUL_MOTION * size(&motion(1));
    let doubt = match modes.len() == sensors.len() {
        _ if !modes[0].has_sure_mass() => Some(ModalDoubt::ModalMass),
        true if last > notable && check.shapes.len() > modes.len() => {
            Some(ModalDoubt::TooFewSensors)
        }
        _ => (unexplained > notable).then_some(ModalDoubt::UnknownMode),
    };
    let energies = modes.iter().enumerate().map(|(k, mode)| ModeEnergy {
        frequency_hz: Some(mode.frequency_hz),
        shares: (modal.iter().zip(1..))
            .map(|(values, h)| energy(h, values[k].norm_sqr()))
            .collect(),
    });
    Some(ModalFigures {
        damping_ratio: power / (omega.powi(3) * amplitude.powi(2)),
        method: DampingMethod::ModeShapes,
        amplitude: Some(amplitude),
        energies: energies.collect(),
        doubt,
    })
}

fn by_weights(spec: &Spec, check: &LoopSummary, point: &Point) -> Option<ModalFigures> {
    let weighted =
        |(channel, response): (usize, &crate::spec::ChannelSpec)| Some((channel, response.weight?));
    let sensors: Vec<(usize, f64)> = spec.channels().enumerate().filter_map(weighted).collect();
    let distance = |mode: &&ShapeSummary| (mode.frequency_hz / point.frequency_hz).ln().abs();
    let mode = check
        .shapes
        .iter()
        .min_by(|a, b| distance(a).total_cmp(&distance(b)));
    let mode = mode.filter(|_| sensors.len() > 1)?;
    let sum = |term: &dyn Fn(usize) -> Complex64| -> Complex64 {
        sensors
            .iter()
            .map(|&(channel, weight)| weight * term(channel))
            .sum()
    };
    let shape =
        |channel: usize| Complex64::from(mode.shape.get(channel - 1).copied().unwrap_or(0.0));
    let squared =
        |h: usize| sum(&|channel| point.deflection(spec, channel, h).norm_sqr().into()).re;
    let shape_squared = sum(&|channel| shape(channel).powi(2)).re;
    let own = |h: usize| {
        sum(&|channel| shape(channel) * point.deflection(spec, channel, h)).norm_sqr()
            / shape_squared
    };

    let omega = TAU * point.frequency_hz;
    let momentum = Complex64::new(0.0, omega) * sum(&|channel| point.deflection(spec, channel, 1));
    let power = (point.load(spec) * momentum.conj()).re.abs() / 2.0;
    // With the true masses m, the constants A of any mode have Σ m·A² = −Σ m·A.
    let misfit = shape_squared / sum(&shape).norm() - 1.0;
    let orders = 1..=point.signals[0].harmonics.len();
    let others = |h: usize| energy(h, (squared(h) - own(h)).max(0.0));
    Some(ModalFigures {
        damping_ratio: power / (omega.powi(3) * squared(1)),
        method: DampingMethod::Weights,
        amplitude: None,
        energies: vec![
            ModeEnergy {
                frequency_hz: Some(mode.frequency_hz),
                shares: (orders.clone().map(|h| energy(h, own(h)))).collect(),
            },
            ModeEnergy {
                frequency_hz: None,
                shares: orders.map(others).collect(),
            },
        ],
        doubt: (misfit.abs() > DOUBTFUL_MASS).then_some(ModalDoubt::Weights),
    })
}
