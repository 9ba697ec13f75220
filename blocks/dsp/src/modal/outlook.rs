//! The rig and its bounds at the knots that lie ahead in a sweep.

use super::estimate::Estimate;
use super::mode::{Interval, ModeState, Transition};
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

/// One mode's way from a knot to the next.
struct Way {
    transition: Transition,
    /// By its equation, the mean of x on the way is so much of the load's mean and of x's own rise.
    per_load: Complex64,
    per_rise: Complex64,
}

/// The rig on the way to one knot. Its state is each near mode's x, and then the load. A mean state
/// also has the load's rise on the way. Its channels are the load, and then the responses.
pub(super) struct Knot {
    /// In the middle of the way.
    omega: f64,
    /// By near mode.
    ways: Vec<Way>,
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

    /// Whether only responses make the level, so that the load has no bound of its own.
    pub fn frees_load(&self) -> bool {
        let mut amplitudes = vec![0.0; self.estimate.offsets.len()];
        amplitudes[0] = 1.0;
        self.settings.share(self.omega(0), &amplitudes) == 0.0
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
        let interval = Interval {
            seconds: self.readings() * self.timing.seconds,
            from_omega: self.omega(number.saturating_sub(1)),
            to_omega: self.omega(number),
        };
        let (estimate, omega) = (self.estimate, interval.omega());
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
            row.extend([per_load, estimate.delay(output, omega) / interval.seconds]);
            constants.push(row);
        }
        let way = |state: &ModeState| {
            let dynamic = state.dynamic_in(interval);
            Way {
                transition: state.long_transition(interval, self.readings()),
                per_load: state.coupling / dynamic,
                per_rise: -state.inertia(omega) / (dynamic * interval.seconds),
            }
        };
        let amplitudes: Vec<f64> = transfers.iter().copied().map(magnitude).collect();
        Knot {
            omega,
            unit: self.unit(interval.to_omega),
            ways: near().map(|near| way(near.1)).collect(),
            constants,
            transfers,
            steady: 1.0 / (self.unit(omega) * self.settings.share(omega, &amplitudes)),
        }
    }
}

impl Knot {
    pub fn channels(&self, state: &[Complex64]) -> Vec<Complex64> {
        self.constants.iter().map(|row| dot(row, state)).collect()
    }

    /// Whether a channel's steady phase rises with the frequency between here and `other`.
    pub fn phase_rises(&self, other: &Self, channel: usize) -> bool {
        let turn = self.transfers[channel] * other.transfers[channel].conj();
        turn.im * (self.omega - other.omega) > 0.0
    }

    /// What a unit of each part of the state adds to a channel's ringing, times `weight`.
    pub fn ringing(&self, channel: usize, weight: f64) -> Vec<Complex64> {
        let mut row = self.constants[channel].clone();
        row[self.ways.len()] -= self.transfers[channel];
        row.iter().map(|constant| weight * constant).collect()
    }

    /// Takes a state on from the knot before, while the load runs straight to `load`. Returns its
    /// mean on the way. The load has kinks at the knots, so at an antiresonance they are percents off that.
    pub fn reach(&self, state: &mut [Complex64], load: Complex64) -> Vec<Complex64> {
        let load = load * self.unit;
        let from = std::mem::replace(&mut state[self.ways.len()], load);
        let mean_load = (from + load) / 2.0;
        let mut means = vec![mean_load; state.len()];
        means.push(load - from);
        for ((response, mean), way) in state.iter_mut().zip(&mut means).zip(&self.ways) {
            let reached = way.transition.apply(*response, from, load);
            *mean = way.per_load * mean_load + way.per_rise * (reached - *response);
            *response = reached;
        }
        means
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
