//! A point's coefficients in the terms of the equations of motion.

use super::Point;
use crate::spec::Spec;
use num_complex::Complex64;
use std::f64::consts::TAU;

impl Point {
    /// Harmonic `h` of a channel as a displacement. What is no motion stays as it is.
    pub fn displacement(&self, spec: &Spec, channel: usize, h: usize) -> Complex64 {
        let derivative = spec.channel(channel).reported_quantity().derivative();
        let turn = Complex64::new(0.0, TAU * self.frequency_hz * h as f64);
        self.signals[channel + 1].harmonics[h - 1].complex() * turn.powi(-derivative.unwrap_or(0))
    }

    /// The same less any motion of the base, which leaves what the structure itself does.
    pub fn deflection(&self, spec: &Spec, channel: usize, h: usize) -> Complex64 {
        let base = match spec.includes_base(channel) {
            true => self.displacement(spec, 0, h),
            false => Complex64::ZERO,
        };
        self.displacement(spec, channel, h) - base
    }

    /// At phase resonance, the deflection of each response that is a motion, with its channel. It is
    /// the part that lags the load by 90°, in metres.
    pub fn shape(&self, spec: &Spec) -> Vec<(usize, f64)> {
        let turn = Complex64::I * Complex64::cis(-self.load(spec).arg());
        let motions = (1..=spec.responses.len())
            .filter(|&channel| spec.channel(channel).quantity().derivative().is_some());
        motions
            .map(|channel| (channel, (self.deflection(spec, channel, 1) * turn).re))
            .collect()
    }

    /// The fundamental of the force, or of the base's acceleration.
    pub(crate) fn load(&self, spec: &Spec) -> Complex64 {
        let excitation = self.displacement(spec, 0, 1);
        match spec.excitation.quantity().derivative() {
            Some(_) => -(TAU * self.frequency_hz).powi(2) * excitation,
            None => excitation,
        }
    }
}

impl Spec {
    /// Whether a response's results hold the motion of a base.
    pub(super) fn includes_base(&self, channel: usize) -> bool {
        let response = self.channel(channel);
        self.excitation.quantity().derivative().is_some()
            && response.quantity().derivative().is_some()
            && response.relative_to_base != Some(true)
    }
}
