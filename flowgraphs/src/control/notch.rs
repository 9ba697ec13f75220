//! How far the excitation gives way to the notches.

use crate::measurement::{Segment, Setup};
use puresine_blocks::dsp::Demand;
use std::f64::consts::TAU;

/// The most of the way to its goal that the level goes in one segment.
const PACE: f64 = 0.5;
/// The allowed level stays within this factor of the wanted one, so that the notch closes without delay.
const SLACK: f64 = 1.1;

/// Paces the integrator's target toward what the notches allow.
#[derive(Debug, Clone)]
pub(super) struct Notch {
    /// The highest level that the notches allow.
    allowed: f64,
}

impl Default for Notch {
    fn default() -> Self {
        Self {
            allowed: f64::INFINITY,
        }
    }
}

/// The notches, and the `level` that the control sensors have together, for the model's law.
pub(super) fn demand(setup: &Setup, level: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Demand {
    let setup = setup.clone();
    Demand::new(move |hz, amplitudes| {
        // The model's load is a base's acceleration, and its responses are displacements.
        let derivative = |channel: usize| {
            if channel == 0 && setup.spec.excitation.quantity().derivative().is_some() {
                2
            } else {
                0
            }
        };
        let reported = |channel: usize| {
            amplitudes[channel] / setup.as_derivative(channel, hz, 1.0, derivative(channel))
        };
        [
            setup.spec.combined_level(reported) / level(hz),
            (setup.tightest_notch(hz, reported)).map_or(0.0, |notch| notch.1),
        ]
    })
}

/// What the notches allow by the loop check, and by a segment.
fn checked(setup: &Setup, hz: f64) -> Option<f64> {
    let amplitude = |channel: usize| setup.transfer(channel, hz).norm();
    Some(setup.tightest_notch(hz, amplitude)?.1.recip() * setup.spec.combined_level(amplitude))
}

fn measured(setup: &Setup, segment: &Segment) -> Option<f64> {
    Some(setup.level_of(segment) / setup.notch_in(segment)?.1).filter(|level| level.is_normal())
}

impl Notch {
    pub fn level(&self, wanted: f64) -> f64 {
        wanted.min(self.allowed)
    }

    /// The drive that keeps every response below its notch between two frequencies, by the loop check.
    pub fn most_volts(setup: &Setup, from_hz: f64, to_hz: f64) -> Option<f64> {
        let per_volt = |channel: usize| {
            setup
                .convert(
                    channel,
                    to_hz,
                    setup.check.responses[channel]
                        .peak(from_hz.min(to_hz), from_hz.max(to_hz))
                        .into(),
                    0.0.into(),
                )
                .norm()
        };
        setup
            .tightest_notch(to_hz, per_volt)
            .filter(|_| from_hz != to_hz)
            .map(|notch| notch.1.recip())
    }

    /// Returns the level for a step. A nonlinear resonance may go on rising where the loop check's
    /// falls, so only a rise is taken from that.
    pub fn begin(&mut self, setup: &Setup, hz: f64, wanted: f64, last: Option<&Segment>) -> f64 {
        let carried = |last: &Segment| {
            Some(
                measured(setup, last)?
                    * (checked(setup, hz)? / checked(setup, last.frequency_hz())?).min(1.0),
            )
        };
        self.allowed = last
            .and_then(carried)
            .or(checked(setup, hz))
            .unwrap_or(f64::INFINITY);
        self.level(wanted)
    }

    /// Near a resonance the response trails the level by its decay, so in a closed loop the level
    /// moves no faster than that.
    pub fn follow(&mut self, setup: &Setup, segment: &Segment, wanted: f64, is_closed: bool) {
        let Some(goal) = measured(setup, segment) else {
            return;
        };
        let decay = setup
            .check
            .resonance_near(segment.frequency_hz())
            .map(|mode| TAU * mode.model.frequency_hz() * mode.model.damping_ratio());
        let pace = decay.map_or(PACE, |decay| {
            PACE.min(decay * setup.seconds(segment.samples()))
        });
        let now = self.allowed.min(SLACK * wanted);
        self.allowed = if is_closed {
            now * (goal / now).powf(pace)
        } else {
            goal
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{holding, segment};

    #[test]
    fn the_level_gives_way_to_a_response_above_its_notch_no_faster_than_the_mode_decays() {
        let mut state = holding(20.0, 1.0);
        state.setup.spec.responses[0].notch_level = Some(2.0);
        state.setup.notches = vec![(1, state.setup.spec.notch(1).unwrap())];
        let after = |response: f64, is_closed: bool| {
            let (mut notch, lines) = (Notch::default(), [(1.0, response)]);
            notch.follow(
                &state.setup,
                &segment(&state, 20.0, &[&[], &[(1.0, 1.0)], &lines]),
                1.0,
                is_closed,
            );
            notch.level(1.0)
        };
        // Four periods at 2 % of damping are half a time constant.
        for (found, level) in [
            (after(1.5, true), 1.0),
            (after(8.0, false), 0.25),
            (after(8.0, true), 0.275_f64.sqrt()),
        ] {
            assert!((found / level - 1.0).abs() < 0.02, "{found} for {level}");
        }
    }
}
