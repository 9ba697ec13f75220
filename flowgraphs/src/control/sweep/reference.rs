//! The excitation that a sweep is to have: its level, or less where a notch calls for that.

use super::Reading;
use super::tracker::Instant;
use crate::state::LoopState;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The share of what a reading teaches that is taken up at once.
const PACE: f64 = 0.3;
/// A channel's model is trimmed while it shows this share of its bound.
const RELEVANT: f64 = 0.25;
/// Above this share of its aim the excitation is cut back, whatever the model says.
const EXCESS: f64 = 1.05;

#[derive(Debug, Clone, Default)]
pub(super) struct Reference {
    /// What each channel's dynamic stiffness, the excitation over its response, has gained since the
    /// loop check. A resonance that moves adds a constant to it.
    offsets: Vec<Complex64>,
    brake: f64,
}

impl Reference {
    /// From a steady state.
    pub fn new(reading: &Reading, state: &LoopState) -> Self {
        let mut reference = Self {
            offsets: vec![Complex64::ZERO; reading.channels.len()],
            brake: 1.0,
        };
        reference.trim(reading, reading, 1.0, state);
        reference
    }

    fn stiffness(&self, channel: usize, hz: f64, state: &LoopState) -> Complex64 {
        state.setup.transfer(channel, hz).inv() + self.offsets[channel]
    }

    /// The excitation at `hz`, just after it was as `before`. In a notch it turns so that the response
    /// keeps its phase. That response then has no transient, and stays at the notch.
    pub fn load_at(&self, hz: f64, before: Instant, state: &LoopState) -> Complex64 {
        let (setup, amplitude) = (&state.setup, |channel: usize| {
            self.stiffness(channel, hz, state).norm().recip()
        });
        let level = setup.spec.combined_level(amplitude) / state.setpoint.level_at(hz);
        let largest = || {
            setup
                .spec
                .control_sensors()
                .into_iter()
                .max_by(|&a, &b| amplitude(a).total_cmp(&amplitude(b)))
                .unwrap_or(0)
        };
        let (channel, share) = setup
            .tightest_notch(hz, amplitude)
            .filter(|notch| notch.1 > level)
            .unwrap_or_else(|| (largest(), level));
        let turn =
            (self.stiffness(channel, hz, state) / self.stiffness(channel, before.hz, state)).arg();
        Complex64::from_polar(self.brake / share, before.load.arg() + turn)
    }

    pub fn update(&mut self, last: &Reading, now: &Reading, state: &LoopState) {
        let (setup, amplitude) = (&state.setup, |channel: usize| now.channels[channel].norm());
        let level = setup.spec.combined_level(amplitude) / state.setpoint.level_at(now.at.hz);
        let share = setup
            .tightest_notch(now.at.hz, amplitude)
            .map_or(level, |notch| notch.1.max(level));
        self.brake = if share > EXCESS {
            self.brake * (EXCESS / share).powf(PACE)
        } else {
            self.brake.powf(1.0 - PACE)
        };
        self.trim(last, now, PACE, state);
    }

    /// With the dynamic stiffness W, a response y takes F = W·y − j·(dW/dΩ)·y′, also in a transient.
    fn trim(&mut self, last: &Reading, now: &Reading, pace: f64, state: &LoopState) {
        let (setup, hz, seconds) = (
            &state.setup,
            (last.at.hz + now.at.hz) / 2.0,
            now.at.time_s - last.at.time_s,
        );
        let sensors = setup
            .spec
            .control_sensors()
            .into_iter()
            .map(|channel| (channel, state.setpoint.level_at(hz)));
        let bounds = setup
            .notches
            .iter()
            .map(|&(channel, notch)| (channel, notch.at(hz)))
            .chain(sensors);
        for (channel, bound) in bounds.filter(|bound| bound.0 > 0) {
            let checked = |share: f64| setup.transfer(channel, share * hz).inv();
            let (from, to, slope) = (
                last.channels[channel],
                now.channels[channel],
                (checked(1.005) - checked(0.995)) / (0.01 * TAU * hz),
            );
            let transient = if seconds > 0.0 {
                Complex64::I * slope * (to - from) / seconds
            } else {
                Complex64::ZERO
            };
            let measured =
                (last.at.load + now.at.load + 2.0 * transient) / (from + to) - checked(1.0);
            let goal = if to.norm() > RELEVANT * bound && measured.is_finite() {
                measured
            } else {
                Complex64::ZERO
            };
            let offset = &mut self.offsets[channel];
            *offset += pace * (goal - *offset);
        }
    }
}
