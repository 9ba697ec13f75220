//! The correction to the drive, from where the modes will be one latency ahead.

use super::estimate::Estimate;
use super::mode::{CLEAR_TURN, Interval};
use super::reference::Reference;
use super::regulator::{Setting, Timing};
use crate::magnitude;
use num_complex::Complex64;
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// The rate at which an error in a mode is to die down, times the loop's lag, and the factor by
/// which a state's own growth is outrun.
const DECAY: f64 = 0.8;
const MARGIN: f64 = 1.3;

/// What was played at one time, and the load that it was meant to make.
#[derive(Debug, Clone, Copy)]
pub(super) struct Played {
    pub time_s: f64,
    pub setting: Setting,
    pub load: f64,
}

/// What the readings have not shown yet, the oldest first.
#[derive(Debug, Clone, Default)]
pub(super) struct InFlight(VecDeque<Played>);

impl InFlight {
    pub fn add(&mut self, played: Played, shown_s: f64) {
        self.0.push_back(played);
        while self.0.get(1).is_some_and(|next| next.time_s <= shown_s) {
            self.0.pop_front();
        }
    }

    /// The load that the present reading should show.
    pub fn expected_load(&self) -> f64 {
        self.0.front().map_or(0.0, |played| played.load)
    }

    /// The correction to `next`. It damps each near mode's error as a dashpot would, and so can
    /// feed no other. It adds only what the exciter's own damping lacks.
    pub fn correction(
        &self,
        estimate: &Estimate,
        reference: &Reference,
        next: Played,
        timing: Timing,
    ) -> Complex64 {
        let omega = next.setting.omega;
        let responses = self.predict(estimate, timing.shown_s, next);
        let loads = estimate
            .near
            .iter()
            .zip(responses)
            .map(|(&mode, response)| {
                let state = &estimate.modes[mode];
                let growth = estimate.model_of(mode, omega).growth_rate(omega / TAU);
                let rate =
                    (DECAY / timing.lag_s + MARGIN * growth).clamp(0.0, 1.0 / timing.seconds);
                // A transient that the readings hardly show cannot be answered in phase.
                let turn = (state.natural_omega() - omega) * timing.seconds / CLEAR_TURN;
                // Nor can one of a mode that hardly stands out.
                let faintness = estimate.faintness(mode);
                let velocity = -rate * (response - reference.responses[mode])
                    / (1.0 + turn.powi(4) + faintness.powi(4));
                state.inertia(omega) * velocity / state.coupling
            });
        let correction = loads.sum::<Complex64>() * estimate.drive_rest(omega) / estimate.gain;
        // Over a long latency, a slope that is briefly wrong can carry the prediction beyond all bounds.
        match correction.is_finite() {
            true => correction,
            false => Complex64::ZERO,
        }
    }

    /// Carries the near modes from `shown_s` through all that has been played since, up to `next`.
    fn predict(&self, estimate: &Estimate, shown_s: f64, next: Played) -> Vec<Complex64> {
        let near = estimate.near.iter().map(|&mode| &estimate.modes[mode]);
        let mut responses: Vec<Complex64> = near.clone().map(|state| state.response).collect();
        let mut amplitudes: Vec<f64> = responses.iter().copied().map(magnitude).collect();
        let mut per_loads = vec![Complex64::ZERO; responses.len()];
        let mut played = self.0.iter().chain([&next]);
        let (Some(first), Some(second)) = (played.next(), played.clone().next()) else {
            return responses;
        };
        let share = ((shown_s - first.time_s) / (second.time_s - first.time_s)).max(0.0);
        let mut from = Played {
            time_s: shown_s.max(first.time_s),
            setting: first.setting.toward(second.setting, share),
            ..*first
        };
        let (mut load, mut rest) = (Complex64::ZERO, (0.0, Complex64::ZERO));
        // The first round takes no time, and only finds the load.
        for to in [from].iter().chain(played) {
            let interval = Interval {
                seconds: to.time_s - from.time_s,
                from_omega: from.setting.omega,
                to_omega: to.setting.omega,
            };
            if rest.0 != interval.to_omega {
                rest = (interval.to_omega, estimate.drive_rest(interval.to_omega));
            }
            // The load at the end moves the modes, and they take their part of the drive.
            let (mut left, mut per_load) = (estimate.gain * to.setting.drive, rest.1);
            for (slot, state) in near.clone().enumerate() {
                let amplitude = magnitude(responses[slot]);
                let trend = amplitude - std::mem::replace(&mut amplitudes[slot], amplitude);
                if interval.seconds > 0.0 {
                    let transition = state.at(amplitude + trend / 2.0).transition(interval);
                    responses[slot] = transition.apply(responses[slot], load, Complex64::ZERO);
                    per_loads[slot] = transition.to;
                }
                let end = state.at(amplitude + trend);
                let shown = end.shown(0, interval.to_omega);
                left -= end.reaction * shown[0] * responses[slot];
                per_load += end.reaction * (shown[0] * per_loads[slot] + shown[1]);
            }
            load = left / per_load;
            for (response, per_load) in responses.iter_mut().zip(&mut per_loads) {
                *response += std::mem::take(per_load) * load;
            }
            from = *to;
        }
        responses
    }
}
