//! From a [`Model`] to its equations of motion.

use super::element::Element;
use super::{AmplifierMode, Model, Motion, Mounting, Sensor};
use crate::dsp::internal::{Checked, ParameterError, finite, not_negative, positive, require};
use nalgebra::{DMatrix, DVector};
use std::f64::consts::TAU;

/// The stinger's share of critical damping, on the armature's mass.
pub(super) const STINGER_DAMPING: f64 = 0.02;

/// The equations, solved for the accelerations:
/// `a = stiffness·x + damping·v + input·u + Σ reaction·(element's force)`.
///
/// The coordinates are the modes, then any armature that moves by itself, then any coil, whose
/// velocity is its current. `u` is the amplifier's output.
pub(super) struct Equations {
    pub stiffness: DMatrix<f64>,
    pub damping: DMatrix<f64>,
    /// The modes' own parts of those two, which drift.
    pub modal: [DMatrix<f64>; 2],
    pub drift_per_s: f64,
    pub input: DVector<f64>,
    pub gain: f64,
    pub crossover: f64,
    /// Each nonlinear element with its shape and its reaction.
    pub elements: Vec<(Element, DVector<f64>, DVector<f64>)>,
    pub readouts: Vec<Readout>,
}

/// A sensor's reading: `Σ weights[i]·(x, v, a)[i] + through·u`.
#[derive(Clone)]
pub(super) struct Readout {
    pub weights: [DVector<f64>; 3],
    pub through: f64,
}

/// How the amplifier's output u becomes the coil's current i.
pub(super) struct Circuit {
    /// `inertia·i' + resistance·i + back_emf·(armature's velocity) = u`
    pub inertia: f64,
    pub resistance: f64,
    pub back_emf: f64,
}

impl Circuit {
    pub fn of(model: &Model) -> Checked<Self> {
        let resistance = positive("resistance_ohm", model.exciter.resistance_ohm)?;
        let inductance = model
            .inductance_h
            .map(|henries| not_negative("inductance_h", henries))
            .transpose()?;
        Ok(match (model.amplifier.mode, inductance) {
            (AmplifierMode::Current { lag_s }, _) => Self {
                inertia: not_negative("lag_s", lag_s)?,
                resistance: 1.0,
                back_emf: 0.0,
            },
            (_, Some(inertia)) => Self {
                inertia,
                resistance,
                back_emf: model.exciter.force_constant_n_per_a,
            },
            // The exciter's damping ratio then holds the back-EMF's part.
            (_, None) => Self {
                inertia: 0.0,
                resistance,
                back_emf: 0.0,
            },
        })
    }
}

impl Equations {
    pub fn new<'a>(model: &Model, sensors: impl Iterator<Item = &'a Sensor>) -> Checked<Self> {
        let (count, circuit) = (model.modes.len(), Circuit::of(model)?);
        require("modes", count as f64, count > 0, "at least one")?;
        let on_base = matches!(model.mounting, Mounting::Base(_));
        if on_base && model.stinger_n_per_m.is_some() {
            return Err(ParameterError::new(
                "stinger_n_per_m",
                "has no use under base excitation, which has no stinger",
            ));
        }
        let size = count
            + usize::from(on_base || model.stinger_n_per_m.is_some())
            + usize::from(circuit.inertia > 0.0);
        let unit = |index: usize| DVector::from_fn(size, |i, _| f64::from(i == index));
        let modal = |shape: &[f64]| {
            require(
                "shape",
                shape.len() as f64,
                shape.len() == count,
                &format!("{count} values long"),
            )?;
            shape
                .iter()
                .try_for_each(|&value| finite("shape", value).map(drop))?;
            Ok::<_, ParameterError>(DVector::from_fn(size, |i, _| {
                shape.get(i).copied().unwrap_or(0.0)
            }))
        };
        let [mut mass, mut damping, mut stiffness] = [(); 3].map(|()| DMatrix::zeros(size, size));
        for (i, mode) in model.modes.iter().enumerate() {
            let omega = TAU * positive("frequency_hz", mode.frequency_hz)?;
            mass[(i, i)] = 1.0;
            damping[(i, i)] = 2.0 * not_negative("damping_ratio", mode.damping_ratio)? * omega;
            stiffness[(i, i)] = omega * omega;
        }
        let of_modes = [stiffness.clone(), damping.clone()];
        let moving_mass = positive("mass_kg", model.exciter.mass_kg)?;
        let armature = match (&model.mounting, model.stinger_n_per_m) {
            (Mounting::Stinger(shape), None) => modal(shape)?,
            (Mounting::Stinger(shape), Some(spring)) => {
                let stretch = unit(count) - modal(shape)?;
                let coupling = &stretch * stretch.transpose();
                stiffness += &coupling * positive("stinger_n_per_m", spring)?;
                damping += &coupling * (2.0 * STINGER_DAMPING * (spring * moving_mass).sqrt());
                unit(count)
            }
            (Mounting::Base(factors), _) => {
                let (factors, base) = (modal(factors)?, unit(count));
                mass += &factors * base.transpose() + &base * factors.transpose();
                base
            }
        };

        let force_constant = positive(
            "force_constant_n_per_a",
            model.exciter.force_constant_n_per_a,
        )?;
        let omega = TAU * not_negative("frequency_hz", model.exciter.frequency_hz)?;
        let mut drag =
            2.0 * not_negative("damping_ratio", model.exciter.damping_ratio)? * omega * moving_mass;
        let (coil_force, through, input) = if circuit.inertia > 0.0 {
            // Scaled to a unit mass, so that the matrices' norms show how stiff the model is.
            let current = unit(size - 1) / circuit.inertia.sqrt();
            mass[(size - 1, size - 1)] = 1.0;
            damping += &current
                * (&current * circuit.resistance + &armature * circuit.back_emf).transpose();
            damping -= &armature * current.transpose() * force_constant;
            (&current * force_constant, 0.0, current)
        } else {
            let force_per_unit = force_constant / circuit.resistance;
            drag += force_per_unit * circuit.back_emf;
            (
                DVector::zeros(size),
                force_per_unit,
                &armature * force_per_unit,
            )
        };
        let impedance = [moving_mass * omega * omega, drag, moving_mass];
        let coupling = &armature * armature.transpose();
        stiffness += &coupling * impedance[0];
        damping += &coupling * impedance[1];
        mass += &coupling * impedance[2];
        let too_light = || {
            ParameterError::new(
                "mass_kg",
                "must exceed the sum of the squared participation factors",
            )
        };
        let inverse = mass.cholesky().ok_or_else(too_light)?.inverse();

        // What the armature does not take of the coil's force is in the stinger.
        let mut force = Readout {
            weights: impedance.map(|value| &armature * -value),
            through,
        };
        force.weights[1] += coil_force;
        let of_motion = |shape: DVector<f64>, motion: Motion| Readout {
            weights: std::array::from_fn(|i| &shape * f64::from(i == motion as usize)),
            through: 0.0,
        };
        let readout = |sensor: &Sensor| match sensor {
            Sensor::Force if on_base => Err(ParameterError::new(
                "sensor",
                "cannot be a force under base excitation",
            )),
            Sensor::Force => Ok(force.clone()),
            Sensor::Armature(motion) => Ok(of_motion(armature.clone(), *motion)),
            Sensor::Point(motion, shape) => Ok(of_motion(
                modal(shape)? + &armature * f64::from(on_base),
                *motion,
            )),
        };
        let place = |(element, shape): (Element, &[f64])| {
            Ok((element, modal(shape)?, -&inverse * modal(shape)?))
        };
        Ok(Self {
            stiffness: -&inverse * stiffness,
            damping: -&inverse * damping,
            modal: of_modes.map(|matrix| -&inverse * matrix),
            drift_per_s: finite("drift_per_s", model.drift_per_s)?,
            input: &inverse * input,
            gain: positive("gain", model.amplifier.gain)?,
            crossover: not_negative("crossover_v", model.amplifier.crossover_v)?,
            elements: Element::all_of(model)?
                .into_iter()
                .map(place)
                .collect::<Checked<_>>()?,
            readouts: sensors.map(readout).collect::<Checked<_>>()?,
        })
    }
}
