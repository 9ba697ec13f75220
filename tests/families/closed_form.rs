//! The linear part of a spec's structure, as a sum of its modes.

use puresine_blocks::Complex64;
use puresine_flowgraphs::Spec;
use std::f64::consts::TAU;

pub struct ClosedForm<'a>(pub &'a Spec);

impl ClosedForm<'_> {
    /// Each mode's angular frequency and damping ratio.
    pub fn modes(&self) -> Vec<(f64, f64)> {
        let structure = self.0.device.structure.as_ref().unwrap();
        let modes = structure
            .frequencies_hz
            .iter()
            .zip(&structure.damping_ratios);
        modes.map(|(hz, &damping)| (TAU * hz, damping)).collect()
    }

    /// The mode whose frequency is nearest `hz`.
    pub fn nearest(&self, hz: f64) -> (f64, f64) {
        let distance = |mode: &(f64, f64)| (mode.0 - TAU * hz).abs();
        self.modes()
            .into_iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .unwrap()
    }

    /// A channel over the excitation, given each mode's motion under a unit load.
    fn sum(
        &self,
        channel: usize,
        s: Complex64,
        motions: impl Iterator<Item = Complex64>,
    ) -> Complex64 {
        if channel == 0 {
            return Complex64::ONE;
        }
        let (structure, sensor) = (
            self.0.device.structure.as_ref().unwrap(),
            self.0.channel(channel),
        );
        let shape = &structure.shapes[sensor.at.as_ref().unwrap()];
        let loads = match &structure.participation_factors {
            Some(factors) => factors,
            None => &structure.shapes[structure.drive_point.as_ref().unwrap()],
        };
        let modal: Complex64 = motions
            .zip(shape)
            .zip(loads)
            .map(|((motion, shape), load)| motion * shape * load)
            .sum();
        let derivative = sensor.quantity().derivative().unwrap();
        match self.0.excitation.quantity().derivative() {
            Some(base) => (1.0 - s * s * modal) * s.powi(derivative - base),
            None => modal * s.powi(derivative),
        }
    }

    /// A channel over the excitation, in a steady state.
    pub fn frf(&self, channel: usize, hz: f64) -> Complex64 {
        let s = Complex64::new(0.0, TAU * hz);
        let modes = self.modes().into_iter();
        self.sum(
            channel,
            s,
            modes.map(|(omega, damping)| (s * (s + 2.0 * damping * omega) + omega * omega).inv()),
        )
    }

    /// The largest magnitude of that at any mode.
    pub fn peak(&self, channel: usize) -> f64 {
        let heights = self
            .modes()
            .into_iter()
            .map(|mode| self.frf(channel, mode.0 / TAU).norm());
        heights.fold(0.0, f64::max)
    }

    /// Each channel over the excitation, in steps of `step_s` through an ideal sweep that starts
    /// from a steady state. A mode's state z follows z′ = (p − jΩ)·z + 1, and what it adds to the
    /// steady state is its residue times z + 1/(p − jΩ).
    pub fn ideal_sweep(&self, step_s: f64) -> Vec<Vec<Complex64>> {
        let (sweep, modes) = (self.0.sweep().unwrap(), self.modes());
        let pole = |&(omega, damping): &(f64, f64)| {
            omega * Complex64::new(-damping, (1.0 - damping * damping).sqrt())
        };
        let poles: Vec<Complex64> = modes.iter().map(pole).collect();
        let residues = |channel: usize| {
            let residue = |(index, &pole): (usize, &Complex64)| {
                let only = |size: f64| {
                    let motions =
                        (0..poles.len()).map(|i| Complex64::from(size * f64::from(i == index)));
                    self.sum(channel, pole, motions)
                };
                (only(1.0) - only(0.0)) / (pole - pole.conj())
            };
            poles.iter().enumerate().map(residue).collect::<Vec<_>>()
        };
        let residues: Vec<_> = (0..=self.0.responses.len()).map(residues).collect();
        let steady = |pole: Complex64, seconds: f64| {
            (Complex64::new(0.0, TAU * sweep.hz_at(seconds)) - pole).inv()
        };
        let mut transients = vec![Complex64::ZERO; poles.len()];
        let mut rows = Vec::new();
        for seconds in (0..(sweep.duration_s / step_s) as usize + 100).map(|i| i as f64 * step_s) {
            let row = residues.iter().enumerate().map(|(channel, residues)| {
                let added: Complex64 = residues
                    .iter()
                    .zip(&transients)
                    .map(|(residue, z)| residue * z)
                    .sum();
                self.frf(channel, sweep.hz_at(seconds)) + added
            });
            rows.push(row.collect());
            for (transient, &pole) in transients.iter_mut().zip(&poles) {
                let exponent = -step_s / steady(pole, seconds + step_s / 2.0);
                let moved = steady(pole, seconds + step_s) - steady(pole, seconds);
                *transient =
                    *transient * exponent.exp() - moved * (exponent.exp() - 1.0) / exponent;
            }
        }
        rows
    }
}
