//! What the law has been told to keep to.

use super::estimate::Estimate;
use super::{Demand, ModalGoal};
use crate::magnitude;

#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub latency_s: f64,
    pub limit_v: f64,
    /// The most excitation that a move may take.
    pub budget: Option<f64>,
    pub notch: f64,
    pub demand: Option<Demand>,
    pub omegas: (f64, f64),
    /// The mode whose lag a goal means.
    pub followed: Option<usize>,
}

impl Settings {
    /// The shares of the level and of the tightest notch that are reached by these amplitudes of the
    /// load and each response.
    pub fn shares(&self, omega: f64, amplitudes: &[f64]) -> [f64; 2] {
        let demanded = |demand: &Demand| demand.shares(omega, amplitudes);
        let [level, notch] = self.demand.as_ref().map_or([0.0; 2], demanded);
        let first = amplitudes.get(1).map_or(0.0, |size| size / self.notch);
        [level, notch.max(first)]
    }

    /// The larger of those.
    pub fn share(&self, omega: f64, amplitudes: &[f64]) -> f64 {
        let [level, notch] = self.shares(omega, amplitudes);
        level.max(notch)
    }

    /// The steady load at which the first bound is reached, a `goal`'s response among them.
    pub fn allowed_load(&self, estimate: &Estimate, omega: f64, goal: ModalGoal) -> f64 {
        let transfer = |output| magnitude(estimate.rest(output, omega, &[]));
        let transfers = (1..estimate.offsets.len()).map(transfer);
        let amplitudes = Vec::from_iter([1.0].into_iter().chain(transfers));
        let allowed = 1.0 / self.share(omega, &amplitudes);
        match goal {
            ModalGoal::Response { displacement, .. } => allowed.min(displacement / amplitudes[1]),
            _ => allowed,
        }
    }
}
