//! The sizes by which the filter judges its errors and its doubts.

use super::ModalGoal;
use super::estimate::Estimate;
use super::rig::DRIVE;
use super::settings::Settings;
use crate::magnitude;
use num_complex::Complex64;

/// The share of the goal's amplitude below which errors are not judged more finely.
pub(super) const LEAST_SCALE: f64 = 0.3;
/// Where D is above this share of K, an error says little about K.
pub(super) const DETUNED: f64 = 0.1;
/// A step must learn of a nonlinearity from there on, since it may land on the resonance at once. A
/// sweep comes there slowly and can wait until this share, so that it takes no other error for one.
const SWEPT_DETUNED: f64 = 0.025;

/// What the test is heading for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scale {
    pub load: f64,
    /// The load that has lately been meant.
    pub mean_load: Complex64,
    /// The lead's amplitude as far as is looked ahead, and at the goal. They differ in a first move.
    pub amplitude: f64,
    pub goal_amplitude: f64,
    /// Whether a lag keeps the lead at its resonance.
    pub holds_lag: bool,
    pub is_sweeping: bool,
    pub is_response_given: bool,
}

impl Scale {
    /// Where a first goal lies, by the model as it is given.
    pub fn first(estimate: &Estimate, goal: ModalGoal, omega: f64, settings: &Settings) -> Self {
        let lead = estimate.lead();
        let (omega, level) = match goal {
            ModalGoal::Lag { level, .. } => (lead.natural_omega(), level),
            ModalGoal::DemandedLag { .. } => (lead.natural_omega(), f64::INFINITY),
            ModalGoal::Level { level, .. } => (omega, level),
            _ => (omega, f64::INFINITY),
        };
        let load = level * estimate.rig.sensors[DRIVE].load_per_unit(omega).norm();
        let load = load.min(settings.allowed_load(estimate, omega, goal));
        let amplitude = load * lead.receptance(omega).norm();
        Self {
            load,
            mean_load: Complex64::ZERO,
            amplitude,
            goal_amplitude: amplitude,
            holds_lag: goal.lag().is_some(),
            is_sweeping: false,
            is_response_given: goal.is_response_given(),
        }
    }

    /// The amplitude that a mode is heading for.
    pub fn destination(&self, estimate: &Estimate, mode: usize, omega: f64) -> f64 {
        match mode == estimate.lead {
            true => self.amplitude,
            false => self.load * magnitude(estimate.modes[mode].receptance(omega)),
        }
    }

    /// The `amplitude` of the lead, or a larger one if no nonlinearity would show below that. One
    /// hardly does far from the resonance, or if the mode hardly shows itself.
    pub fn nonlinear(&self, estimate: &Estimate, amplitude: f64) -> f64 {
        let faintness = (1.0 / estimate.prominences[estimate.lead].max(f64::EPSILON)).max(1.0);
        let detuning = if self.is_sweeping {
            SWEPT_DETUNED
        } else {
            DETUNED
        };
        let detuned = self.load / (detuning * estimate.lead().stiffness.re);
        // Early in a first move the load is small too, and a stiff spring may show long before the goal.
        let share = (self.amplitude.max(detuned) / self.goal_amplitude).min(1.0);
        faintness * amplitude.max(share * detuned)
    }
}
