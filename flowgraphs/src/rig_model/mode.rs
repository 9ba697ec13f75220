use crate::Spec;
use num_complex::Complex64;
use puresine_blocks::dsp::{ModalModel, ModalSensors};
use serde::{Deserialize, Serialize};
use std::f64::consts::{FRAC_PI_2, TAU};

/// One mode, as one response sees it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Mode {
    pub channel: usize,
    pub sensors: ModalSensors,
    pub model: ModalModel,
}

/// What is known of one mode and the exciter on it. Near the mode, with the load F, the
/// displacement X and the drive U, X = A·F/(ω²·(1 + 2jD) − Ω²) and F = G·U − Z·X.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModeSummary {
    /// The response that X is taken from.
    pub response: String,
    /// The |X| that the figures hold for, in metres or the response's unit. Zero in a loop check.
    pub amplitude: f64,
    /// The natural frequency, without the exciter.
    pub frequency_hz: f64,
    /// D.
    pub damping_ratio: f64,
    /// A: in 1/kg for a force, and a pure number for a base's acceleration.
    pub modal_constant: f64,
    /// |G|, the load per volt while the mode is at rest.
    pub exciter_gain: f64,
    /// The angle of G.
    pub exciter_gain_deg: f64,
    /// |Z|, the load that a unit of X takes from the exciter.
    pub exciter_impedance: f64,
    /// The angle of Z.
    pub exciter_impedance_deg: f64,
}

impl Mode {
    /// The lag of the displacement behind the load, from −90° to 270° in radians, for the sensors'
    /// fundamentals at `hz`. It is 90° at resonance, whichever way the sensor faces.
    pub fn lag(&self, hz: f64, excitation: Complex64, response: Complex64) -> f64 {
        let (load, displacement) = self.sensors.convert(TAU * hz, excitation, response);
        FRAC_PI_2 - (displacement / load * self.model.modal_constant.re.signum() * Complex64::I).arg()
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
        self.model.modal_constant * self.model.gain * turn.powi(self.sensors.response_derivative) / (2.0 * turn)
    }

    pub fn summary(&self, spec: &Spec) -> ModeSummary {
        let ModalModel { modal_constant, gain, impedance, amplitude, .. } = self.model;
        ModeSummary {
            response: spec.channel(self.channel).name().into(),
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
