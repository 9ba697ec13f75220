//! The rig and its bounds at the knots that lie ahead in a sweep.

use super::estimate::Estimate;
use super::mode::{Interval, Transition};
use super::settings::Settings;
use super::sweep::Sweep;
use super::timing::Timing;
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// So many knots are looked at, so many periods apart: about the time in which a light mode is swept.
pub(super) const KNOTS: usize = 16;
const KNOT_PERIODS: f64 = 1.5;
/// The demand's slopes are taken over this share of an amplitude.
const NUDGE: f64 = 1e-6;

pub(super) struct Outlook<'a> {
    pub estimate: &'a Estimate,
    pub settings: &'a Settings,
    pub sweep: Sweep,
    /// Each mode's x now.
    pub responses: &'a [Complex64],
    pub timing: Timing,
}

/// The rig at one knot. Its state is each near mode's x, and last the load. Its channels are the
/// load, and then the responses.
pub(super) struct Knot {
    omega: f64,
    /// By near mode: its way from the knot before.
    transitions: Vec<Transition>,
    /// By channel: what a unit of each part of the state adds to it.
    pub constants: Vec<Vec<Complex64>>,
    /// By channel: what it is for a steady unit of the load.
    transfers: Vec<Complex64>,
    /// The [unit](Outlook::unit) of a planned load, and the load that a steady state may have in that.
    unit: f64,
    pub steady: f64,
}

pub(super) fn dot(a: &[Complex64], b: &[Complex64]) -> Complex64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl Outlook<'_> {
    /// The readings from one knot to the next.
    pub fn readings(&self) -> f64 {
        let period_s = TAU / self.sweep.omega_at(self.timing.now_s);
        (KNOT_PERIODS * period_s / self.timing.seconds)
            .round()
            .max(1.0)
    }

    /// The angular frequency at a knot, of which the present is number 0.
    fn omega(&self, knot: usize) -> f64 {
        let ahead_s = knot as f64 * self.readings() * self.timing.seconds;
        self.sweep.omega_at(self.timing.now_s + ahead_s)
    }

    /// Whether any response has a bound, now or at the last knot.
    pub fn has_bounds(&self) -> bool {
        let mut amplitudes = vec![1.0; self.estimate.offsets.len()];
        amplitudes[0] = 0.0;
        let is_bound = |knot| self.settings.share(self.omega(knot), &amplitudes) > 0.0;
        amplitudes.len() > 1 && [0, KNOTS].into_iter().any(is_bound)
    }

    /// A load that goes with the level. A plan is made in this unit, so it leaves a profile's corners sharp.
    pub fn unit(&self, omega: f64) -> f64 {
        let amplitudes = vec![1.0; self.estimate.offsets.len()];
        1.0 / self.settings.shares(omega, &amplitudes)[0].max(f64::EPSILON)
    }

    pub fn state(&self, load: Complex64) -> Vec<Complex64> {
        let responses = self.estimate.near.iter().map(|&mode| self.responses[mode]);
        responses.chain([load * self.unit(self.omega(0))]).collect()
    }

    pub fn knot(&self, number: usize) -> Knot {
        let (estimate, omega) = (self.estimate, self.omega(number));
        let interval = Interval {
            seconds: self.readings() * self.timing.seconds,
            from_omega: self.omega(number.saturating_sub(1)),
            to_omega: omega,
        };
        let near = || (estimate.near.iter()).map(|&mode| (mode, &estimate.modes[mode]));
        let mut constants = vec![vec![Complex64::ZERO; estimate.near.len()]];
        constants[0].push(Complex64::ONE);
        let mut transfers = vec![Complex64::ONE];
        for output in 1..estimate.offsets.len() {
            let derivative = estimate.rig.derivative(output);
            let (mut row, mut per_load) = (Vec::new(), estimate.rest(output, omega, &[]));
            transfers.push(per_load);
            for (mode, state) in near() {
                let constant = estimate.constant(output, mode) * state.shown(derivative, omega)[0];
                per_load -= constant * state.receptance(omega);
                row.push(constant);
            }
            row.push(per_load);
            constants.push(row);
        }
        let unit = self.unit(omega);
        let amplitudes: Vec<f64> = transfers.iter().copied().map(magnitude).collect();
        Knot {
            omega,
            unit,
            transitions: near().map(|near| near.1.transition(interval)).collect(),
            constants,
            transfers,
            steady: 1.0 / (unit * self.settings.share(omega, &amplitudes)),
        }
    }
}

impl Knot {
    pub fn channels(&self, state: &[Complex64]) -> Vec<Complex64> {
        self.constants.iter().map(|row| dot(row, state)).collect()
    }

    /// What a unit of each part of the state adds to a channel's ringing, times `weight`.
    pub fn ringing(&self, channel: usize, weight: f64) -> Vec<Complex64> {
        let mut row = self.constants[channel].clone();
        row[self.transitions.len()] -= self.transfers[channel];
        row.iter().map(|constant| weight * constant).collect()
    }

    /// Takes a state on from the knot before, while the load runs straight to `load`.
    pub fn reach(&self, state: &mut [Complex64], load: Complex64) {
        let load = load * self.unit;
        let from = std::mem::replace(&mut state[self.transitions.len()], load);
        for (response, transition) in state.iter_mut().zip(&self.transitions) {
            *response = transition.apply(*response, from, load);
        }
    }

    /// For the level and for the notches: what each channel adds to the share that is reached.
    pub fn parts(&self, channels: &[Complex64], settings: &Settings) -> [Vec<f64>; 2] {
        let mut amplitudes: Vec<f64> = channels.iter().copied().map(magnitude).collect();
        let shares = settings.shares(self.omega, &amplitudes);
        let mut nudge = |channel: usize| {
            let amplitude = amplitudes[channel];
            amplitudes[channel] *= 1.0 + NUDGE;
            let nudged = settings.shares(self.omega, &amplitudes);
            amplitudes[channel] = amplitude;
            nudged
        };
        let nudged: Vec<[f64; 2]> = (0..channels.len()).map(&mut nudge).collect();
        [0, 1].map(|bound| {
            let rises = nudged.iter().map(|nudged| nudged[bound] - shares[bound]);
            let whole = rises.clone().sum::<f64>().max(f64::MIN_POSITIVE);
            rises.map(|rise| rise / whole * shares[bound]).collect()
        })
    }
}
