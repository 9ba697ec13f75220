use super::mode::HEAVIEST_ARMATURE;
use crate::error::{Checked, finite, positive};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// One mode of a structure, and the exciter on it. With X the mode's displacement at the sensor,
/// F the load and U the drive, all as phasors at the angular frequency Ω:
///
/// ```text
/// structure   2jΩ·X' + (K − Ω²)·X = A·F      the sensor shows X + R·F
/// exciter     F = G·U − Z·X
/// ```
///
/// The load is a force, or a base's acceleration. Only K depends on the amplitude.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ModalModel {
    /// K = ω²·(1 + 2jD), in 1/s², at `amplitude`.
    pub stiffness: Complex64,
    /// A, the modal constant.
    pub modal_constant: Complex64,
    /// R, what the other modes add to the receptance.
    pub residual: Complex64,
    /// G, the load per volt with the mode at rest.
    pub gain: Complex64,
    /// Z, the load that the mode's displacement takes from the exciter.
    pub impedance: Complex64,
    /// The |X| that K and Z hold for.
    pub amplitude: f64,
    /// The slope of K over |X|².
    pub stiffening: Complex64,
    /// The slope of Z over K. An armature's inertia makes Z follow the resonance.
    pub(super) impedance_slope: Complex64,
    /// Whether R is so small at resonance that the sensor's lag is taken for the mode's.
    pub(super) stands_alone: bool,
}

impl ModalModel {
    /// A linear mode, with no other mode beside it.
    pub fn new(
        frequency_hz: f64,
        damping_ratio: f64,
        modal_constant: Complex64,
        gain: Complex64,
        impedance: Complex64,
    ) -> Checked<Self> {
        let square = (TAU * frequency_hz).powi(2);
        let model = Self {
            stiffness: square * Complex64::new(1.0, 2.0 * damping_ratio),
            modal_constant,
            residual: Complex64::ZERO,
            gain,
            impedance,
            amplitude: 0.0,
            stiffening: Complex64::ZERO,
            // An exciter that lowers the resonance is taken for a mass.
            impedance_slope: ((modal_constant * impedance).re / square)
                .clamp(-HEAVIEST_ARMATURE, 0.0)
                / modal_constant,
            stands_alone: true,
        };
        positive("frequency_hz", frequency_hz)?;
        model.check().map(|()| model)
    }

    pub(super) fn check(&self) -> Checked {
        positive("damping_ratio", self.damping_ratio())?;
        positive("modal_constant", self.modal_constant.norm())?;
        positive("gain", self.gain.norm())?;
        finite("impedance", self.impedance.norm())?;
        finite("residual", self.residual.norm())?;
        finite("stiffening", self.stiffening.norm() + self.amplitude).map(drop)
    }

    /// The natural frequency at `amplitude`.
    pub fn frequency_hz(&self) -> f64 {
        self.stiffness.re.sqrt() / TAU
    }

    /// The damping ratio at `amplitude`.
    pub fn damping_ratio(&self) -> f64 {
        self.stiffness.im / (2.0 * self.stiffness.re)
    }

    /// What a lag is measured on, for these phasors of the load and the sensor's displacement. It is
    /// the displacement itself, but X alone where the other modes' sizes sum to over 4 % at resonance.
    pub fn lagging(&self, load: Complex64, displacement: Complex64) -> Complex64 {
        displacement - f64::from(!self.stands_alone) * self.residual * load
    }

    /// The rate, in 1/s, at which the response at `amplitude` and `hz` would leave its state if
    /// the drive were fixed. It is negative where the state is stable.
    pub fn growth_rate(&self, hz: f64) -> f64 {
        let omega = TAU * hz;
        let inertia = inertia(self.stiffness, omega);
        let coupled = self.stiffness + self.modal_constant * self.impedance;
        let pole = (coupled - omega * omega) / inertia;
        let slope = self.slope() * (1.0 + self.modal_constant * self.impedance_slope) / inertia;
        -pole.im - slope.im / 2.0
            + (slope.im.powi(2) / 4.0 - pole.re * (pole.re + slope.re))
                .max(0.0)
                .sqrt()
    }

    /// The mode's own lag less that of [`lagging`](Self::lagging), at `omega`.
    pub(super) fn lag_offset(&self, omega: f64) -> f64 {
        let load = (self.stiffness - omega * omega) / self.modal_constant;
        let sensed = self.lagging(load, 1.0 + self.residual * load);
        (self.modal_constant * self.modal_constant.re.signum() * sensed).arg()
    }

    /// The slope of K over ln |X|.
    pub(super) fn slope(&self) -> Complex64 {
        2.0 * self.stiffening * self.amplitude.powi(2)
    }
}

/// What stands for 2Ω in the structure's equation. This form has the mode's true pole off
/// resonance too.
pub(super) fn inertia(stiffness: Complex64, omega: f64) -> f64 {
    stiffness.re.max(0.0).sqrt() + omega
}
