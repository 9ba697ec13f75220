//! The drive that is still on its way round the loop, and where it will take the modes.

use super::estimate::Estimate;
use super::mode::Interval;
use super::output::Setting;
use super::partner::Partner;
use crate::magnitude;
use num_complex::Complex64;
use std::collections::VecDeque;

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

    /// Carries the near modes from `shown_s` through all that has been played since, up to `next`.
    /// With a `partner`, the estimate is the filter's own, in which the element couples the pair.
    pub fn predict(
        &self,
        estimate: &Estimate,
        partner: Option<Partner>,
        shown_s: f64,
        next: Played,
    ) -> Vec<Complex64> {
        let mut responses = Vec::from_iter(estimate.modes.iter().map(|state| state.response));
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
        let mut last_amplitudes = vec![None; responses.len()];
        let mut per_loads = vec![Complex64::ZERO; responses.len()];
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
            let element = partner.map(|partner| partner.element(estimate, &responses));
            // The load at the end moves the modes, and they take their part of the drive.
            let (mut left, mut per_load) = (estimate.gain * to.setting.drive, rest.1);
            for &mode in &estimate.near {
                let state = &estimate.modes[mode];
                let cross = element.map_or(Complex64::ZERO, |element| element.load(estimate, mode));
                let amplitude = magnitude(match element {
                    Some(element) if mode == estimate.lead => element.stretch,
                    _ => responses[mode],
                });
                let trend = amplitude
                    - last_amplitudes[mode]
                        .replace(amplitude)
                        .unwrap_or(amplitude);
                if interval.seconds > 0.0 {
                    let transition = state.at(amplitude + trend / 2.0).transition(interval);
                    responses[mode] = transition.apply(responses[mode], load + cross, cross);
                    per_loads[mode] = transition.to;
                }
                let end = state.at(amplitude + trend);
                let shown = end.shown(0, interval.to_omega);
                left -= end.reaction * shown[0] * responses[mode] + end.reaction * shown[1] * cross;
                per_load += end.reaction * (shown[0] * per_loads[mode] + shown[1]);
            }
            load = left / per_load;
            for &mode in &estimate.near {
                responses[mode] += std::mem::take(&mut per_loads[mode]) * load;
            }
            from = *to;
        }
        responses
    }
}
