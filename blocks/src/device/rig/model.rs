use super::equations::Equations;
use crate::dsp::internal::Checked;
use num_complex::Complex64;

/// An electrodynamic exciter: a force of G/R per volt on a sprung and damped mass.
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
    /// Mechanical and electrical damping together. Where the model has an
    /// [inductance](Model::inductance_h) or a current amplifier, the mechanical damping alone.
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

/// How the exciter acts on the structure. Each list holds one value per mode.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Mounting {
    /// Through a stinger, at a point with these mass-normalised shapes, in 1/√kg.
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

/// A spring in series with a dry slider, to ground or to the base: a Jenkins element.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Friction {
    /// The mode shapes where it acts.
    pub shape: Vec<f64>,
    /// While it sticks, in N/m.
    pub stiffness: f64,
    /// The force at which it slips, in N.
    pub slip_force: f64,
}

impl Friction {
    /// A slider that starts unloaded.
    pub fn new(shape: Vec<f64>, stiffness: f64, slip_force: f64) -> Self {
        Self {
            shape,
            stiffness,
            slip_force,
        }
    }
}

/// An elastic stop on the positive side of a point, fixed to ground or to the base.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Contact {
    /// The mode shapes where it acts.
    pub shape: Vec<f64>,
    /// While it touches, in N/m.
    pub stiffness: f64,
    /// The displacement at which it touches, in m.
    pub gap: f64,
}

impl Contact {
    /// A stop that pushes back once the point has passed `gap`.
    pub fn new(shape: Vec<f64>, stiffness: f64, gap: f64) -> Self {
        Self {
            shape,
            stiffness,
            gap,
        }
    }
}

/// The power amplifier. The default passes the drive to the coil as it is.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Amplifier {
    /// What it holds.
    pub mode: AmplifierMode,
    /// In V/V, or in A/V in current mode.
    pub gain: f64,
    /// Crossover distortion c: after the gain, v becomes `v − c·tanh(v/2c)`.
    pub crossover_v: f64,
}

impl Default for Amplifier {
    fn default() -> Self {
        Self {
            mode: AmplifierMode::Voltage,
            gain: 1.0,
            crossover_v: 0.0,
        }
    }
}

/// What an [`Amplifier`] holds.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum AmplifierMode {
    /// The coil's voltage, so the coil's motion damps the armature.
    Voltage,
    /// The coil's current, whatever the coil does.
    Current {
        /// The time constant with which the current follows.
        lag_s: f64,
    },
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
    /// The motion of the exciter's armature: the base, or with a rigid stinger the drive point.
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
    /// The structure's smooth nonlinearities.
    pub springs: Vec<Spring>,
    /// The structure's joints.
    pub frictions: Vec<Friction>,
    /// The structure's stops.
    pub contacts: Vec<Contact>,
    /// What feeds the coil.
    pub amplifier: Amplifier,
    /// The coil's inductance. With it the coil's circuit is simulated, back-EMF included.
    pub inductance_h: Option<f64>,
    /// The stinger's stiffness, if it is not rigid. It is damped by 2 % of critical on the
    /// armature's mass.
    pub stinger_n_per_m: Option<f64>,
    /// Every mode's frequency is multiplied by 1 + this times the time, as in a specimen that warms.
    /// That factor stays between a half and two.
    pub drift_per_s: f64,
}

impl Model {
    /// A linear model with an ideal amplifier, coil and stinger. Set its fields for more.
    pub fn new(exciter: Exciter, modes: Vec<Mode>, mounting: Mounting) -> Self {
        Self {
            exciter,
            modes,
            mounting,
            springs: Vec::new(),
            frictions: Vec::new(),
            contacts: Vec::new(),
            amplifier: Amplifier::default(),
            inductance_h: None,
            stinger_n_per_m: None,
            drift_per_s: 0.0,
        }
    }

    /// The paper's mass ratio μ of each mode. Harmonization is easy where μ/(2D) is small.
    pub fn mass_ratios(&self) -> Vec<f64> {
        let mass = self.exciter.mass_kg;
        match &self.mounting {
            Mounting::Stinger(shape) => shape.iter().map(|value| mass * value * value).collect(),
            Mounting::Base(factors) => factors.iter().map(|value| value * value / mass).collect(),
        }
    }

    /// A sensor's reading per volt of drive at each frequency, for small motion: sliders stick,
    /// stops are not reached and the nonlinear springs are slack. The amplifier has no crossover.
    pub fn frequency_response(
        &self,
        sensor: &Sensor,
        frequencies_hz: &[f64],
    ) -> Checked<Vec<Complex64>> {
        Equations::new(self, [sensor].into_iter())?;
        frequencies_hz
            .iter()
            .map(|&hz| super::response::respond(self, sensor, hz))
            .collect()
    }

    /// The force on a blocked armature per volt of slow drive, in N/V.
    pub fn force_per_volt(&self) -> f64 {
        let Exciter {
            force_constant_n_per_a,
            resistance_ohm,
            ..
        } = self.exciter;
        match self.amplifier.mode {
            AmplifierMode::Voltage => self.amplifier.gain * force_constant_n_per_a / resistance_ohm,
            AmplifierMode::Current { .. } => self.amplifier.gain * force_constant_n_per_a,
        }
    }
}
