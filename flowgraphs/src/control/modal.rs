//! The model's law for the fundamental: steers a [`ModalController`](puresine_blocks::ModalController).

use super::notch::demand;
use super::{Progress, Steering};
use crate::measurement::{Segment, Setup};
use crate::state::{Change, Law, LoopState, Notice, Outbox, START_PERIODS, Stage, Step};
use puresine_blocks::ModalLog;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{
    LevelCommand, ModalCommand, ModalGoal, ModalStage, ModalStatus, NcoCommand,
};
use std::f64::consts::PI;
use std::ops::RangeInclusive;

/// Within these shares of its natural frequency, the leading mode is shown to the monitors.
const NEAR: RangeInclusive<f64> = 0.7..=1.45;
/// A move may take this multiple of the test's highest level, and this share of a peak limit.
const BUDGET: f64 = 2.0;
const LIMIT_SHARE: f64 = 0.7;
/// Frames by which the true latency may be shorter or longer than the measured one.
const LATENCY_MARGIN: u64 = 32;
/// The periods for which a move is watched at a time.
const GLANCE_PERIODS: f64 = 2.0;
/// Most moves are over this many periods after their ramp.
const MOVE_PERIODS: f64 = 50.0;
/// The longest that the response is given to come down, in periods.
const WIND_DOWN_PERIODS: f64 = 2000.0;
/// The fade repeats the drive's last period. One that is still falling has a mean, which would take
/// the armature far out, so the drive is given this long to die away first.
const CALM_PERIODS: f64 = 16.0;
/// The harmonics' gains are made again once the frequency has moved by this share.
pub(super) const RETUNE: f64 = 0.01;
/// A level that goes with the frequency is ordered again once it is off by this share of what a
/// settled point may be, which leaves the rest to the controller.
const STALE: f64 = 0.3;

#[derive(Debug, Clone, Default)]
pub(super) struct ModelLaw {
    log: ModalLog,
    /// A step that is yet to be ordered, with its ramp in periods.
    waiting: Option<(Step, f64)>,
    /// The frame of the last order, and the newest status since.
    ordered_at: u64,
    status: Option<ModalStatus>,
    /// The controller's count of jumps before that order.
    jumps: u32,
    has_arrived: bool,
    /// The level of that order, and the count of periods at the end of its ramp.
    ordered_level: f64,
    ramped: f64,
    /// The count of periods at which the response was last still coming down.
    lowered: f64,
}

/// What a move to `hz` may take. It slows down while the harmonics of the `latest` segment take up
/// the budget, so that their controllers can follow.
fn budget(state: &LoopState, hz: f64, latest: Option<&Segment>) -> ModalCommand {
    let (setup, spec) = (&state.setup, &state.setup.spec);
    if setup.controlled() > 0 {
        return ModalCommand::Budget(0.0);
    }
    let ratings = spec.excitation_ratings().map(|rating| rating.1);
    let limits = spec.peak_limits(0).into_iter().flatten().chain(ratings);
    let departure = spec
        .limits
        .abort_db
        .map(|db| state.setpoint.level_at(hz) * 10_f64.powf(db / 20.0));
    let limit = limits
        .map(|limit| limit.at(hz))
        .chain(departure)
        .fold(f64::MAX, f64::min);
    let harmonics = (latest
        .filter(|_| state.waveform.is_harmonized())
        .into_iter())
    .flat_map(|segment| &segment.excitation().coefficients[2..]);
    let taken: f64 = harmonics.map(|value| value.norm()).sum();
    // A profile's breakpoints may lie far from where its sweep sets off.
    let highest = spec.sweep().map_or(state.setpoint.highest_level, |_| {
        state.setpoint.level_at(hz)
    });
    let whole = BUDGET * setup.sensed_level(hz, highest);
    ModalCommand::Budget((whole.min(LIMIT_SHARE * limit) - taken).max(0.0))
}

/// Tells the controller of the hum that reaches its readings.
fn send_hum(setup: &Setup, hum_doubt: f64, hz: f64, outbox: &mut Outbox) {
    let channels = (0..setup.check.responses.len()).filter(|_| !setup.check.summary.hum.is_empty());
    outbox.send_all(channels.map(|channel| ModalCommand::Tone {
        channel,
        amplitude: setup.check.hum_leak(channel, hum_doubt, hz, 1.0 / hz),
    }));
}

/// The goal of a step that has come to `hz`.
fn goal(setup: &Setup, step: Step, hz: f64) -> ModalGoal {
    let (frequency_hz, level) = (hz, setup.sensed_level(hz, step.level_at(hz)));
    match step.lag_deg {
        _ if step.is_free => ModalGoal::Free,
        Some(lag_deg) if setup.controlled() > 0 => ModalGoal::DemandedLag {
            radians: lag_deg.to_radians(),
        },
        Some(lag_deg) => ModalGoal::Lag {
            radians: lag_deg.to_radians(),
            level,
        },
        None if setup.spec.control_sensors() == [0] => ModalGoal::Level {
            frequency_hz,
            level,
        },
        None => ModalGoal::Demanded { frequency_hz },
    }
}

impl ModelLaw {
    pub fn new(log: ModalLog) -> Self {
        Self {
            log,
            ..Self::default()
        }
    }

    /// What the controller has made of the last order.
    fn stage(&self) -> ModalStage {
        self.status
            .map_or(ModalStage::Moving, |status| status.stage)
    }

    fn order(&mut self, command: ModalCommand, state: &LoopState, outbox: &mut Outbox) {
        self.jumps = self.status.take().map_or(self.jumps, |status| status.jumps);
        self.ordered_at = state.frame;
        outbox.send(command);
    }

    /// Where a step is to begin. A lag is sought from its mode on.
    fn first_hz(step: Step, state: &LoopState) -> f64 {
        let check = &state.setup.check;
        match step.lag_deg.and(check.resonance_near(step.frequency_hz)) {
            Some(mode) => (mode.model.frequency_hz()).clamp(check.band.low_hz, check.band.high_hz),
            None => step.frequency_hz,
        }
    }

    /// Orders the controller to `step`, in at least `periods`.
    fn steer(
        &mut self,
        step: Step,
        periods: f64,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let (setup, band) = (&state.setup, state.setup.check.band);
        let hz = match &state.last {
            Some(last) => last.frequency_hz(),
            None => Self::first_hz(step, state),
        };
        let was_engaged = state.is_modelled();
        let mut law = if was_engaged && state.law != Law::FeedForward {
            state.law
        } else {
            Law::Model
        };
        // A backbone may be far from where its search began.
        let mut goal_hz = step.frequency_hz;
        if step.lag_deg.is_some() {
            let found = super::phase_lock::resonance_of(state);
            match (found, state.modal_mode()) {
                (Ok(mode), held) if held.is_none_or(|held| held.index != mode.index) => {
                    outbox.send(ModalCommand::Follow(mode.index));
                    (law, goal_hz) = (Law::Modal(mode), Self::first_hz(step, state));
                }
                (Err(fault), None) => return Err(fault),
                (_, held) => {
                    outbox.send_all(held.map(|mode| ModalCommand::Follow(mode.index)));
                    goal_hz = hz;
                }
            }
        }
        send_hum(
            setup,
            state.last.as_ref().map_or(PI, Segment::hum_doubt),
            hz,
            outbox,
        );
        outbox.send(budget(state, goal_hz, None));
        outbox.send(ModalCommand::Bounds {
            low_hz: band.low_hz,
            high_hz: band.high_hz,
        });
        let is_held_together = setup.spec.control_sensors() != [0];
        let level = move |hz| {
            if is_held_together {
                step.level_at(hz)
            } else {
                f64::INFINITY
            }
        };
        outbox.send(ModalCommand::Demand(demand(setup, level)));
        outbox.send(NcoCommand::Frequency {
            hz: if was_engaged { goal_hz } else { hz },
            ramp_s: 0.0,
        });
        let (goal, ramp_s) = (goal(setup, step, goal_hz), periods / hz);
        if was_engaged {
            outbox.send(ModalCommand::Oscillator(goal_hz));
            self.order(ModalCommand::Move { goal, ramp_s }, state, outbox);
        } else {
            let oscillator_hz = hz;
            self.order(
                ModalCommand::Start {
                    oscillator_hz,
                    goal,
                    ramp_s,
                },
                state,
                outbox,
            );
        }
        self.ordered_level = step.level_at(goal_hz);
        self.ramped = state.periods + periods;
        let frames = (periods + MOVE_PERIODS) / hz * setup.check.summary.sample_rate_hz;
        outbox.report(Change::Stage(Stage::Moving(state.frame + frames as u64)));
        outbox.report(Change::Law(law));
        Ok(())
    }

    fn sweep(&mut self, state: &LoopState, outbox: &mut Outbox) {
        let (Some((sweep, _)), Some(profile)) = (state.sweep(), state.setpoint.profile.clone())
        else {
            return;
        };
        outbox.send(ModalCommand::Demand(demand(&state.setup, move |hz| {
            profile(hz)
        })));
        let goal = ModalGoal::Sweep {
            end_hz: sweep.end_hz,
            duration_s: sweep.duration_s,
            logarithmic: sweep.logarithmic,
        };
        self.order(ModalCommand::Move { goal, ramp_s: 0.0 }, state, outbox);
        outbox.report(Change::Law(Law::FeedForward));
    }

    /// The law as the monitors and the judge are to see it.
    fn shown(status: ModalStatus, state: &LoopState) -> Law {
        let is_locked = state
            .setpoint
            .step
            .is_some_and(|step| step.lag_deg.is_some());
        let is_near = NEAR.contains(&(status.frequency_hz / status.model.frequency_hz()));
        match state.setup.check.learned_mode(&status) {
            _ if state.law == Law::FeedForward => Law::FeedForward,
            Some(mode) if is_locked || is_near => Law::Modal(mode),
            _ => Law::Model,
        }
    }

    /// Why the controller cannot go on, if it cannot.
    fn verdict(&self, state: &LoopState) -> Result<(), Fault> {
        let Some(status) = self.status else {
            return Ok(());
        };
        let (setup, hz, band) = (&state.setup, status.frequency_hz, state.setup.check.band);
        let silent = |channel: usize| {
            format!(
                "`{}` stopped answering the drive at {hz:.4} Hz",
                setup.spec.channel(channel).name()
            )
        };
        let (kind, cause) = match status.stage {
            ModalStage::NoExcitation => (FaultKind::SensorLost, silent(0)),
            ModalStage::NoResponse => (FaultKind::SensorLost, silent(status.sensor.unwrap_or(0))),
            ModalStage::OutOfBounds => (
                FaultKind::LostLock,
                format!(
                    "at {hz:.4} Hz the resonance leaves the range from {:.4} to {:.4} Hz",
                    band.low_hz, band.high_hz
                ),
            ),
            ModalStage::TooLate => (
                FaultKind::Latency,
                format!(
                    "beyond {hz:.4} Hz the response runs away faster than a loop with a latency of {:.1} ms can hold it",
                    1e3 * state.latency_s()
                ),
            ),
            ModalStage::Lost => (
                FaultKind::Runaway,
                format!("at {hz:.4} Hz no model of the rig fits the measurements any longer"),
            ),
            _ => return Ok(()),
        };
        Err(Fault::new(kind, cause))
    }
}

impl Steering for ModelLaw {
    /// Takes in the newest status that has been round the loop. A newer one would depend on the scheduler.
    fn observe(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let Some(first) = state.first_frame.filter(|_| state.is_modelled()) else {
            return Ok(());
        };
        let (setup, hz) = (&state.setup, segment.frequency_hz());
        send_hum(setup, segment.hum_doubt(), hz, outbox);
        if (hz / state.waveform.tuned_hz() - 1.0).abs() > RETUNE {
            outbox.announce(Notice::Tuned(hz));
        }
        let latency = state.latency_frames as u64 + LATENCY_MARGIN;
        let entry = self.log.at(state.frame.saturating_sub(first + latency));
        if let Some((_, Some(status))) = entry.filter(|entry| first + entry.0 > self.ordered_at) {
            self.status = Some(status);
            self.has_arrived |= status.stage == ModalStage::Arrived;
            if status.jumps > self.jumps {
                outbox.report(Change::CrossedFold);
            }
            outbox.report(Change::Law(Self::shown(status, state)));
        }
        match state.stage {
            Stage::WindingDown => Ok(()),
            _ => self.verdict(state),
        }
    }

    /// Keeps a level that goes with the frequency up with a lag that is being held.
    fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let (setup, hz) = (&state.setup, segment.frequency_hz());
        if let Some(step) = state.setpoint.step.filter(|step| step.lag_deg.is_some())
            && !(state.setpoint.is_sweeping() || step.is_free || setup.controlled() > 0)
            && (step.level_at(hz) / self.ordered_level - 1.0).abs()
                > STALE * setup.tolerances.settling
        {
            self.ordered_level = step.level_at(hz);
            let (goal, ramp_s) = (goal(setup, step, hz), START_PERIODS / hz);
            self.order(ModalCommand::Move { goal, ramp_s }, state, outbox);
        }
        Ok(())
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        match *notice {
            Notice::Step(step, periods) => {
                self.waiting = Some((step, periods));
                outbox.report(Change::Step(step));
                if !state.is_modelled() {
                    let hz = state
                        .last
                        .as_ref()
                        .map_or(Self::first_hz(step, state), Segment::frequency_hz);
                    outbox.send(NcoCommand::Frequency { hz, ramp_s: 0.0 });
                    outbox.send(LevelCommand::Hold(true));
                    outbox.announce(Notice::Tuned(hz));
                }
            }
            Notice::Sweep => self.sweep(state, outbox),
            Notice::Interrupted => outbox.send(ModalCommand::Halt),
            Notice::Retune(hz) => outbox.announce(Notice::Tuned(hz)),
            Notice::Ripple(ref segment) => outbox.announce(Notice::HarmonicRipple(segment.clone())),
            // With a wrong latency a move would mislead the model. But one that is cut off leaves a
            // transient, in which the harmless xruns of a busy server cannot be told from shifts.
            Notice::Hold(frozen) => outbox.send(ModalCommand::Hold(
                frozen && (state.since_ramp().is_some() || self.has_arrived && !state.trusts_xruns),
            )),
            Notice::End => {
                self.waiting = None;
                self.ramped = state.periods;
                let (goal, ramp_s) = (ModalGoal::Rest, START_PERIODS / state.frequency_hz());
                self.order(ModalCommand::Move { goal, ramp_s }, state, outbox);
            }
            _ => {}
        }
        Ok(())
    }

    /// A move ends once the controller has arrived, or has had half of `test.max_periods`.
    fn advance(&mut self, state: &LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        // The guard's ramp is no part of the model.
        if state.first_frame.is_none() {
            return Ok(Progress::Pass(START_PERIODS));
        }
        let is_moving = self.waiting.is_some() || state.since_ramp().is_none();
        match self.waiting.take() {
            Some((step, periods)) => self.steer(step, periods, state, outbox)?,
            None => outbox.send(budget(state, state.frequency_hz(), state.last.as_ref())),
        }
        let overtime = state.periods - self.ramped;
        if state.stage == Stage::WindingDown {
            let is_lowering = self.stage() == ModalStage::Moving && overtime < WIND_DOWN_PERIODS;
            if is_lowering {
                self.lowered = state.periods;
            }
            let is_calming =
                self.stage() == ModalStage::Arrived && state.periods < self.lowered + CALM_PERIODS;
            return Ok(if is_lowering || is_calming {
                Progress::Pass(GLANCE_PERIODS)
            } else {
                Progress::Arrived
            });
        }
        // A decay is measured from its start.
        let is_on_the_way = self.stage() != ModalStage::Arrived && !state.setpoint.is_free();
        if is_on_the_way && overtime < state.setup.spec.max_periods() / 2.0 {
            return Ok(Progress::Watch(GLANCE_PERIODS));
        }
        if is_moving {
            outbox.report(Change::Stage(Stage::Holding(0)));
            outbox.report(Change::Overtime(overtime.max(0.0)));
        }
        Ok(Progress::Arrived)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    #[test]
    fn harmonics_and_a_peak_limit_come_out_of_a_moves_budget() {
        let mut state = testing::holding(19.0, 1.0);
        let distorted = testing::segment(&state, 19.0, &[&[(1.0, 0.1)], &[(1.0, 1.0), (3.0, 0.5)]]);
        let budget = |state: &LoopState, latest| match budget(state, 19.0, latest) {
            ModalCommand::Budget(level) => (1e3 * level).round() / 1e3,
            _ => f64::NAN,
        };
        assert_eq!(
            [budget(&state, None), budget(&state, Some(&distorted))],
            [2.0, 1.5]
        );
        state.setup.spec.excitation.abort_peak = Some(2.0);
        assert_eq!(budget(&state, None), 1.4);
    }
}
