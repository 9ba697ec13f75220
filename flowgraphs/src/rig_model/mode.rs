use crate::results::ModeSummary;
use crate::spec::Spec;
use num_complex::Complex64;
use puresine_blocks::dsp::{ModalModel, ModalSensors};
use std::f64::consts::{FRAC_PI_2, TAU};

/// A resonance of the structure, as the drive feels it. The excitation F moves a state x by
/// x′ = (`root` − jΩ)·x + F, and that takes `residue`·x volts.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Pole {
    /// −Dω + jω, in 1/s.
    pub root: Complex64,
    /// In volts per unit of the excitation and second.
    pub residue: Complex64,
}

impl Pole {
    /// The volts that it takes for a steady unit of the excitation at `hz`.
    pub fn at(&self, hz: f64) -> Complex64 {
        self.residue / (Complex64::new(0.0, TAU * hz) - self.root)
    }
}

/// One mode, as one response sees it.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Mode {
    /// That response, counted from 1.
    pub channel: usize,
    /// What it and the excitation measure.
    pub sensors: ModalSensors,
    /// The mode, and the exciter on it.
    pub model: ModalModel,
    /// Its place in the [rig's model](crate::LoopCheck::model).
    pub index: usize,
}

impl Mode {
    /// The lag of the displacement behind the load, from −90° to 270° in radians, for the sensors'
    /// fundamentals at `hz`. It is 90° at resonance, whichever way the sensor faces. Beside other
    /// modes it is the mode's [own](ModalModel::lagging).
    pub fn lag(&self, hz: f64, excitation: Complex64, response: Complex64) -> f64 {
        let (load, displacement) = self.sensors.convert(TAU * hz, excitation, response);
        let displacement = self.model.lagging(load, displacement);
        FRAC_PI_2
            - (displacement / load * self.model.modal_constant.re.signum() * Complex64::I).arg()
    }

    /// The damping ratio at phase resonance, where the load's power balances the damping's.
    pub fn damping_ratio(&self, hz: f64, load: f64, displacement: f64) -> f64 {
        self.model.modal_constant.norm() * load / (2.0 * (TAU * hz).powi(2) * displacement)
    }

    /// The pole with the exciter attached: its angular frequency, plus j times its decay rate.
    pub fn coupled_pole(&self) -> Complex64 {
        (self.model.stiffness + self.model.modal_constant * self.model.impedance).sqrt()
    }

    /// How fast one volt moves the phasor of the response's sensor, in its unit per second.
    pub fn mobility(&self) -> Complex64 {
        let turn = Complex64::new(0.0, self.coupled_pole().re);
        self.model.modal_constant * self.model.gain * turn.powi(self.sensors.response_derivative)
            / (2.0 * turn)
    }

    pub(crate) fn summary(&self, spec: &Spec) -> ModeSummary {
        let ModalModel {
            modal_constant,
            gain,
            impedance,
            amplitude,
            ..
        } = self.model;
        ModeSummary {
            response: match self.channel {
                0 => "drive".into(),
                channel => spec.channel(channel).name().into(),
            },
            amplitude,
            frequency_hz: self.model.frequency_hz(),
            damping_ratio: self.model.damping_ratio(),
            modal_constant: modal_constant.norm().copysign(modal_constant.re),
            exciter_gain: gain.norm(),
            exciter_gain_deg: gain.arg().to_degrees(),
            exciter_impedance: impedance.norm(),
            exciter_impedance_deg: impedance.arg().to_degrees(),
        }
    }
}
