use crate::error::{Checked, ParameterError, finite, not_negative, positive, require};
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// An electrodynamic exciter: a force of G/R a volt on a sprung and damped mass.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Exciter {
    /// The moving mass. Under base excitation it includes all that sits on the table.
    pub mass_kg: f64,
    /// The coil's resistance, R.
    pub resistance_ohm: f64,
    /// The force constant, G.
    pub force_constant_n_per_a: f64,
    /// The natural frequency of the moving mass on its suspension.
    pub frequency_hz: f64,
    /// Mechanical and electrical damping together.
    pub damping_ratio: f64,
}

/// A linear mode of the structure, apart from the exciter.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Mode {
    /// The undamped natural frequency.
    pub frequency_hz: f64,
    /// The share of critical damping.
    pub damping_ratio: f64,
}

/// How the exciter acts on the structure. Each list holds one value a mode.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Mounting {
    /// Through a rigid stinger, at a point with these mass-normalised shapes, in 1/√kg.
    Stinger(Vec<f64>),
    /// At the base, with these participation factors bᵀMφ, in √kg.
    Base(Vec<f64>),
}

/// A spring to ground, or to the base, with the force `quadratic·q² + cubic·q³`.
#[derive(Debug, Clone, PartialEq)]
pub struct Spring {
    /// The mode shapes where it acts.
    pub shape: Vec<f64>,
    /// In N/m².
    pub quadratic: f64,
    /// In N/m³.
    pub cubic: f64,
}

/// A kind of motion.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Motion {
    /// In m.
    Displacement,
    /// In m/s.
    Velocity,
    /// In m/s².
    Acceleration,
}

/// What a virtual sensor measures.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Sensor {
    /// The force that the stinger applies, in N.
    Force,
    /// The motion of the exciter's armature: the drive point, or the base.
    Armature(Motion),
    /// The absolute motion of a point with these mode shapes.
    Point(Motion, Vec<f64>),
}

/// An exciter and a structure.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Model {
    /// The exciter.
    pub exciter: Exciter,
    /// The structure's modes.
    pub modes: Vec<Mode>,
    /// How the two are joined.
    pub mounting: Mounting,
    /// The structure's nonlinearities.
    pub springs: Vec<Spring>,
}

/// The equations of motion, solved for the accelerations of the modes and of any base:
/// `a = stiffness·x + damping·v + input·u + Σ reaction·(spring force)`.
pub(super) struct Equations {
    pub stiffness: DMatrix<f64>,
    pub damping: DMatrix<f64>,
    pub input: DVector<f64>,
    /// Each spring with its shape and its reaction.
    pub springs: Vec<(Spring, DVector<f64>, DVector<f64>)>,
    pub readouts: Vec<Readout>,
}

/// A sensor's reading: `Σ weights[i]·(x, v, a)[i] + through·u`.
pub(super) struct Readout {
    pub shape: DVector<f64>,
    pub weights: [f64; 3],
    pub through: f64,
}

impl Model {
    /// A linear model. Add to `springs` for a nonlinear one.
    pub fn new(exciter: Exciter, modes: Vec<Mode>, mounting: Mounting) -> Self {
        Self { exciter, modes, mounting, springs: Vec::new() }
    }

    /// The paper's mass ratio μ of each mode. Harmonization is easy where μ/(2D) is small.
    pub fn mass_ratios(&self) -> Vec<f64> {
        let mass = self.exciter.mass_kg;
        match &self.mounting {
            Mounting::Stinger(shape) => shape.iter().map(|value| mass * value * value).collect(),
            Mounting::Base(factors) => factors.iter().map(|value| value * value / mass).collect(),
        }
    }

    /// A sensor's reading a volt of drive at each frequency, without the nonlinear springs.
    pub fn frequency_response(&self, sensor: &Sensor, frequencies_hz: &[f64]) -> Checked<Vec<Complex64>> {
        let Equations { stiffness, damping, input, readouts, .. } = self.equations([sensor].into_iter())?;
        let Readout { shape, weights, through } = &readouts[0];
        let respond = |&hz: &f64| {
            let s = Complex64::new(0.0, TAU * positive("frequency_hz", hz)?);
            let mut dynamic = stiffness.zip_map(&damping, |k, c| -(s * c + k));
            (0..input.len()).for_each(|i| dynamic[(i, i)] += s * s);
            let undamped = || ParameterError::new("damping_ratio", format!("is zero at the resonance at {hz} Hz"));
            let motion = dynamic.lu().solve(&input.map(Complex64::from)).ok_or_else(undamped)?;
            Ok(motion.dot(&shape.map(Complex64::from)) * (weights[0] + s * (weights[1] + s * weights[2])) + through)
        };
        frequencies_hz.iter().map(respond).collect()
    }

    pub(super) fn equations<'a>(&self, sensors: impl Iterator<Item = &'a Sensor>) -> Checked<Equations> {
        let count = self.modes.len();
        require("modes", count as f64, count > 0, "at least one")?;
        let size = count + usize::from(matches!(self.mounting, Mounting::Base(_)));
        let vector = |shape: &[f64], base: f64| {
            require("shape", shape.len() as f64, shape.len() == count, &format!("{count} values long"))?;
            shape.iter().try_for_each(|&value| finite("shape", value).map(drop))?;
            Ok::<_, ParameterError>(DVector::from_fn(size, |i, _| shape.get(i).copied().unwrap_or(base)))
        };
        let [mut mass, mut damping, mut stiffness] = [(); 3].map(|()| DMatrix::zeros(size, size));
        for (i, mode) in self.modes.iter().enumerate() {
            let omega = TAU * positive("frequency_hz", mode.frequency_hz)?;
            mass[(i, i)] = 1.0;
            damping[(i, i)] = 2.0 * not_negative("damping_ratio", mode.damping_ratio)? * omega;
            stiffness[(i, i)] = omega * omega;
        }
        let armature = match &self.mounting {
            Mounting::Stinger(shape) => vector(shape, 0.0)?,
            Mounting::Base(factors) => {
                let (factors, base) = (vector(factors, 0.0)?, vector(&vec![0.0; count], 1.0)?);
                mass += &factors * base.transpose() + &base * factors.transpose();
                base
            }
        };
        let (impedance, force_per_volt) = self.exciter.coefficients()?;
        let coupling = &armature * armature.transpose();
        stiffness += &coupling * impedance[0];
        damping += &coupling * impedance[1];
        mass += &coupling * impedance[2];
        let too_light = || ParameterError::new("mass_kg", "must exceed the sum of the squared participation factors");
        let inverse = mass.cholesky().ok_or_else(too_light)?.inverse();

        let spring = |spring: &Spring| {
            finite("stiffness", spring.quadratic + spring.cubic)?;
            let shape = vector(&spring.shape, 0.0)?;
            Ok((spring.clone(), shape.clone(), -&inverse * shape))
        };
        let of_motion = |shape, motion: Motion| Readout {
            shape,
            weights: std::array::from_fn(|i| f64::from(i == motion as usize)),
            through: 0.0,
        };
        let readout = |sensor: &Sensor| match sensor {
            Sensor::Force if size > count => {
                Err(ParameterError::new("sensor", "cannot be a force under base excitation"))
            }
            Sensor::Force => {
                Ok(Readout { shape: armature.clone(), weights: impedance.map(|value| -value), through: force_per_volt })
            }
            Sensor::Armature(motion) => Ok(of_motion(armature.clone(), *motion)),
            Sensor::Point(motion, shape) => Ok(of_motion(vector(shape, 1.0)?, *motion)),
        };
        Ok(Equations {
            stiffness: -&inverse * stiffness,
            damping: -&inverse * damping,
            input: &inverse * &armature * force_per_volt,
            springs: self.springs.iter().map(spring).collect::<Checked<_>>()?,
            readouts: sensors.map(readout).collect::<Checked<_>>()?,
        })
    }
}

impl Exciter {
    /// Stiffness, damping and mass, then G/R.
    fn coefficients(&self) -> Checked<([f64; 3], f64)> {
        let mass = positive("mass_kg", self.mass_kg)?;
        let omega = TAU * not_negative("frequency_hz", self.frequency_hz)?;
        let damping = 2.0 * not_negative("damping_ratio", self.damping_ratio)? * omega * mass;
        let force_per_volt = positive("force_constant_n_per_a", self.force_constant_n_per_a)?
            / positive("resistance_ohm", self.resistance_ohm)?;
        Ok(([mass * omega * omega, damping, mass], force_per_volt))
    }
}
