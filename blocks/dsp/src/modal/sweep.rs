//! The frequency of a sweep, and the load that keeps it to its demand.

use super::estimate::Estimate;
use super::regulator::Settings;
use super::{Demand, ModalGoal};
use crate::magnitude;
use num_complex::Complex64;

/// The share of its way to its bound that a sweep draws a response in one reading.
const DRAWING: f64 = 0.1;
/// Within this share of its frequency, the leading mode counts as it is, and not as it would settle.
const LAGGING: f64 = 0.05;
/// The rounds in which a sweep's load is fitted to the responses that it makes.
const ROUNDS: usize = 3;
/// Beside this multiple of the load, all that counts of the responses is what they add to the level.
const LARGE: f64 = 1e3;
/// A response that adds less than this share to the level has no part in it.
const NO_PART: f64 = 1e-9;

#[derive(Debug, Clone, Copy)]
pub(super) struct Sweep {
    pub start_s: f64,
    pub duration_s: f64,
    pub from_omega: f64,
    pub to_omega: f64,
    pub is_logarithmic: bool,
}

impl Sweep {
    pub fn omega_at(&self, time_s: f64) -> f64 {
        let share = (time_s - self.start_s) / self.duration_s;
        match (share, self.is_logarithmic) {
            (..1.0, true) => self.from_omega * (self.to_omega / self.from_omega).powf(share),
            (..1.0, false) => self.from_omega + (self.to_omega - self.from_omega) * share,
            _ => self.to_omega,
        }
    }
}

/// The amplitudes of the load and of each response, for a steady unit of the load.
fn amplitudes(estimate: &Estimate, omega: f64) -> Vec<f64> {
    let transfers = (1..estimate.offsets.len()).map(|output| estimate.rest(output, omega, &[]));
    [1.0].into_iter().chain(transfers.map(magnitude)).collect()
}

/// The load at which the first bound is reached at `omega`, and that bound's channel.
pub(super) fn allowed_load(
    estimate: &Estimate,
    omega: f64,
    goal: ModalGoal,
    settings: &Settings,
) -> (usize, f64) {
    let notch = match goal {
        ModalGoal::Response { displacement, .. } => displacement.min(settings.notch),
        _ => settings.notch,
    };
    if settings.demand.is_none() && notch.is_infinite() {
        return (0, f64::INFINITY);
    }
    let amplitudes = amplitudes(estimate, omega);
    let notched = amplitudes.get(1).map_or((0, 0.0), |size| (1, size / notch));
    let demanded = (settings.demand.iter()).map(|demand| demand.share(omega, &amplitudes));
    let (channel, share) = demanded.fold(notched, |a, b| if b.1 > a.1 { b } else { a });
    (channel.min(amplitudes.len() - 1), 1.0 / share)
}

/// A sweep from one reading to the next.
pub(super) struct Stretch<'a> {
    pub estimate: &'a Estimate,
    pub settings: &'a Settings,
    pub demand: &'a Demand,
    pub goal: ModalGoal,
    pub from_omega: f64,
    pub omega: f64,
    pub seconds: f64,
    /// The lead's x, and the load's phase on the unit circle, at the first reading.
    pub response: Complex64,
    pub direction: Complex64,
}

/// What a [`Stretch`] ends with.
pub(super) struct Shaped {
    pub load: Complex64,
    /// The load that a steady state would have, as its size and its phase on the unit circle.
    pub steady: f64,
    pub direction: Complex64,
}

impl Stretch<'_> {
    /// Where a response is the bound, the load turns so that the response keeps its phase. A lone
    /// mode then has no transient, and stays at its bound.
    pub fn shape(&self) -> Shaped {
        let (channel, steady) = allowed_load(self.estimate, self.omega, self.goal, self.settings);
        let direction = self.direction * self.turn(channel, self.from_omega, self.omega);
        let mut load = steady * direction;
        let alone = 1.0 / self.share(1.0, |_| Complex64::ZERO);
        if channel > 0 || steady < (1.0 - NO_PART) * alone {
            let trails = self.trails(channel, direction);
            if channel > 0 {
                load = self.holding(channel, load, &trails);
            }
            let most = self.most_load(alone, load, &trails);
            if channel == 0 || most < magnitude(load) {
                load *= most / magnitude(load);
            }
        }
        Shaped {
            load,
            steady,
            direction,
        }
    }

    fn transfer(&self, output: usize, omega: f64) -> Complex64 {
        self.estimate.rest(output, omega, &[])
    }

    /// The turn of the load between two angular frequencies that keeps the phase of `channel`.
    fn turn(&self, channel: usize, from: f64, to: f64) -> Complex64 {
        match channel {
            0 => Complex64::ONE,
            _ => Complex64::cis((self.transfer(channel, from) / self.transfer(channel, to)).arg()),
        }
    }

    /// The share of the demand that a load has reached, with these responses by output.
    fn share(&self, load: f64, response: impl Fn(usize) -> Complex64) -> f64 {
        let responses = (1..self.estimate.offsets.len()).map(|output| magnitude(response(output)));
        let amplitudes = Vec::from_iter([load].into_iter().chain(responses));
        self.demand.share(self.omega, &amplitudes).1
    }

    /// By mode, how far x trails its steady state. With that state moving at x′, it is m·x′/D.
    fn trails(&self, channel: usize, direction: Complex64) -> Vec<Complex64> {
        let omegas = [self.from_omega, 2.0 * self.omega - self.from_omega];
        let loads = omegas.map(|omega| {
            allowed_load(self.estimate, omega, self.goal, self.settings).1
                * direction
                * self.turn(channel, self.omega, omega)
        });
        let modes = self.estimate.modes.iter();
        modes
            .map(|mode| {
                let [before, after] = [0, 1].map(|i| mode.receptance(omegas[i]) * loads[i]);
                let velocity = (after - before) / (2.0 * self.seconds);
                mode.inertia(self.omega) * velocity / mode.dynamic(self.omega)
            })
            .collect()
    }

    /// What an output lacks by those `trails`.
    fn lack(&self, output: usize, trails: &[Complex64]) -> Complex64 {
        let lack = |(mode, trail)| self.estimate.constant(output, mode) * trail;
        trails.iter().enumerate().map(lack).sum()
    }

    /// The load that holds a response at its bound. It makes up for the trails, and draws the lead
    /// to where that has it.
    fn holding(&self, channel: usize, steady: Complex64, trails: &[Complex64]) -> Complex64 {
        let (lead, omega) = (self.estimate.lead(), self.omega);
        let load = steady + self.lack(channel, trails) / self.transfer(channel, omega);
        let response = |output| self.transfer(output, omega) * load - self.lack(output, trails);
        // A bound that is no part of the demand, as a notch by command, is what `steady` has reached.
        let reached = self.share(magnitude(steady), |i| self.transfer(i, omega) * steady);
        let scale = reached / self.share(magnitude(load), response);
        let meant = scale * magnitude(load * lead.receptance(omega) - trails[self.estimate.lead]);
        let speed = DRAWING * (meant - magnitude(self.response)) / self.seconds;
        let velocity = Complex64::from_polar(speed, self.response.arg());
        scale * load + lead.inertia(omega) * velocity / lead.coupling
    }

    /// The most load in the phase of `load` that the level leaves room for. With no response it is
    /// `alone`, but control sensors may share the level with the responses as they are.
    fn most_load(&self, alone: f64, load: Complex64, trails: &[Complex64]) -> f64 {
        if alone.is_infinite() {
            return alone;
        }
        // Only a lead that is near counts with its ringing. A load that answered another's could feed it.
        let (estimate, omega, lead) = (self.estimate, self.omega, self.estimate.lead);
        let detuning = (omega / estimate.lead().natural_omega()).ln() / LAGGING;
        let lagging = 1.0 / (1.0 + detuning.powi(4));
        let near = |output: usize| estimate.constant(output, lead) * lagging;
        let rest = |output: usize| {
            self.transfer(output, omega) - near(output) * estimate.lead().receptance(omega)
        };
        let modal = |output: usize| {
            near(output) * (self.response + trails[lead]) - self.lack(output, trails)
        };
        let added =
            |response: &dyn Fn(usize) -> Complex64| self.share(LARGE * alone, response) - LARGE;
        let (mut most, phase) = (magnitude(load), load / magnitude(load));
        let step = 1.0 / (1.0 + added(&|output| rest(output) * alone));
        for _ in 0..ROUNDS {
            let left = alone * (1.0 - added(&|output| modal(output) + rest(output) * most * phase));
            most += step * (left - most);
        }
        most.max(0.0)
    }
}
