//! How fast the lead's amplitude and the frequency may move, so that the load stays within a budget.

use super::ModalModel;
use super::model::inertia;
use super::steady_state::Backbone;
use std::f64::consts::TAU;

/// The share of the spare load that being off the resonance may take.
const DETUNING_SHARE: f64 = 0.3;
/// The share by which the frequency may change in a period.
const FASTEST_TUNING: f64 = 0.02;
/// The same in a lag, so that the readings stay near the frequency that is played.
pub(super) const FARTHEST_TUNING: f64 = 0.1;
/// From this slope of K over ln |X| on, as a share of K, it moves in a lag by at most the second share of
/// its distance from the resonance, so that it does not overtake a mode that rises late.
const SHARP_SLOPE: f64 = 0.02;
const CLOSING: f64 = 0.6;
/// Where D is above this share of K, a nonlinearity has little hold on the response.
const HARMLESS: f64 = 0.05;
/// Under a guessed level, D must also be above this multiple of K's slope. A joint that begins to slip
/// makes the model overrate that level, which would else hurry the move just where it is least known.
const HARMLESS_SLOPES: f64 = 5.0;
/// The shortest time constant of an approach: so many periods, so that no other mode rings, and
/// this share of the lag, so that the goal can be learned on the way.
const APPROACH: (f64, f64) = (1.3, 0.4);
/// The share by which the response may grow in a lag. It overshoots by about this if a joint slips.
const GROWTH: f64 = 0.08;
/// The share of the budget by which the exciter's reaction, Z·X, may change in a period. The
/// harmonics that a nonlinearity puts into the load scale with it, and their controllers are slow.
const COUPLED: f64 = 0.15;
/// The doubt in the slope of K over ln |X|, as shares of that slope and of K.
const SLOPE_DOUBT: (f64, f64) = (0.6, 0.02);
/// No doubt slows an approach below this share in a lag, which a point's time would not allow.
const SLOWEST: f64 = 0.06;
/// Nor is a mode left to its own time constant if that is more periods than this, as below 0.1 % of damping.
const LONGEST_PERIODS: f64 = 160.0;
/// The force may always pass the damping's by this share, so that the goal is reached.
const LEAST_PUSH: f64 = 0.1;

/// A move as it stands.
pub(super) struct Speed<'a> {
    pub backbone: &'a Backbone,
    pub model: &'a ModalModel,
    pub amplitude: f64,
    pub omega: f64,
    /// The load at the goal, and the most that the move may take.
    pub level: f64,
    pub budget: f64,
    /// Whether that load is not given, but follows from the model.
    pub is_level_guessed: bool,
    pub lag_s: f64,
}

impl Speed<'_> {
    /// Moves the frequency toward `goal_omega` for `seconds`. Off the resonance the amplitude takes
    /// much load, so it waits for that.
    pub fn tune(&mut self, goal_omega: f64, holds_lag: bool, seconds: f64) {
        let (stiffness, omega) = (self.backbone.stiffness(self.amplitude), self.omega);
        let periods = seconds * omega / TAU;
        let load = self.level + DETUNING_SHARE * (self.budget - self.level);
        let held = self.model.modal_constant.norm() * load / self.amplitude;
        let detuning = (held * held - stiffness.im.powi(2)).max(0.0).sqrt();
        // A nonlinear mode must rise with the frequency, and the readings show only a lag later if it has.
        let distance = (stiffness - omega * omega).norm() / stiffness.re;
        let mildness = (SHARP_SLOPE * stiffness.re / self.model.slope().norm()).max(1.0);
        let share = (2.0 * periods).min(1.0);
        let closing = CLOSING * distance.max(SHARP_SLOPE / 2.0) / 2.0 * mildness;
        let reach = match holds_lag {
            true => f64::INFINITY,
            false => closing * seconds / (self.lag_s * share),
        };
        let wanted = (goal_omega.min(omega * (1.0 + reach))).max(omega * (1.0 - reach));
        let square = (wanted * wanted)
            .min(stiffness.re + detuning)
            .max(stiffness.re - detuning);
        let most = omega * (FASTEST_TUNING * periods).min(FARTHEST_TUNING * seconds / self.lag_s);
        self.omega += ((square.max(0.0).sqrt() - omega) * share)
            .max(-most)
            .min(most);
    }

    /// The rate, in 1/s, at which to close an error in the amplitude.
    pub fn rate(&self, haste: f64) -> f64 {
        let stiffness = self.backbone.stiffness(self.amplitude);
        let natural = (stiffness - self.omega * self.omega).norm() / inertia(stiffness, self.omega);
        let slowest = natural.max(self.omega / (TAU * LONGEST_PERIODS));
        let rate = (haste * natural).max(slowest.min(SLOWEST / self.lag_s));
        rate.min(1.0 / (APPROACH.0 * TAU / self.omega + APPROACH.1 * self.lag_s))
    }

    /// The velocity nearest `wanted` that keeps the load within its budget. The model is trusted up
    /// to the amplitude `known`.
    pub fn restrain(&self, wanted: f64, known: f64) -> f64 {
        let (model, stiffness) = (self.model, self.backbone.stiffness(self.amplitude));
        let dynamic = stiffness - self.omega * self.omega;
        let inertia = inertia(stiffness, self.omega);
        let budget = model.modal_constant.norm() * self.budget;
        let spare = (budget * budget - (dynamic.re * self.amplitude).powi(2))
            .max(0.0)
            .sqrt();
        let damping = dynamic.im * self.amplitude;
        // What is not yet known of the slope must not take more than the budget in one lag.
        let slope_doubt = SLOPE_DOUBT.0 * model.slope().norm() + SLOPE_DOUBT.1 * stiffness.re;
        let learnable = budget / (slope_doubt * self.lag_s);
        let bent = f64::from(self.is_level_guessed) * HARMLESS_SLOPES * model.slope().norm();
        let harmless = model.modal_constant.norm() * self.level / (HARMLESS * stiffness.re + bent);
        let growth = GROWTH * self.amplitude.max(known).max(harmless) / self.lag_s;
        let up = ((spare - damping).max(LEAST_PUSH * damping) / inertia)
            .min(learnable)
            .min(growth);
        let down = ((spare + damping) / inertia).min(learnable.max(damping / inertia));
        let coupled = COUPLED * self.budget / model.impedance.norm() * self.omega / TAU;
        wanted.min(up.min(coupled)).max(-down.min(coupled))
    }
}
