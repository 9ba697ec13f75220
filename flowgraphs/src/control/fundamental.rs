//! Chooses the law for the fundamental at each step, and leads from one law to the next.

use super::level::LevelLoop;
use super::modal::ModalSteering;
use super::phase_lock::PhaseLock;
use super::{Progress, Strategy};
use crate::measurement::Segment;
use crate::rig_model::Mode;
use crate::state::{Law, LoopState, Notice, Outbox, START_PERIODS, Stage, Step};
use puresine_blocks::ModalLog;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{LevelCommand, NcoCommand, PllCommand};
use std::collections::VecDeque;

/// The segments for which the level settles before the phase-locked loop is closed.
const SEGMENTS_BEFORE_LOCK: f64 = 8.0;

/// One stage of a move.
#[derive(Debug, Clone, Copy)]
enum Leg {
    /// The level controller ramps to the edge of the mode's range, if it is beyond that.
    Approach(Mode, Step),
    /// The modal controller is made ready for a step, is given it at a frequency, and gets there.
    Prepare(Mode, Step),
    Order(Mode, Step, f64),
    Steer,
    Release,
    /// The level controller ramps to a step, and that has been heard.
    Ramp(Step),
    Arrive,
    /// The phase-locked loop is closed in two stages, and then moves to a lag.
    Listen,
    Close(Mode),
    Lag(f64),
}

pub(super) struct Fundamental {
    level: LevelLoop,
    modal: ModalSteering,
    lock: Option<PhaseLock>,
    route: VecDeque<Leg>,
    ramp_periods: f64,
}

impl Fundamental {
    pub fn new(modal_log: Option<ModalLog>) -> Self {
        let modal = ModalSteering::new(modal_log);
        Self {
            level: LevelLoop::default(),
            modal,
            lock: None,
            route: VecDeque::new(),
            ramp_periods: 0.0,
        }
    }

    /// A mode is left and reached at the edge of its range, where the exciter hardly feels it.
    fn plan(&mut self, step: Step, state: &mut LoopState, outbox: &mut Outbox) {
        self.level.start_step();
        self.route.clear();
        // On another branch, or with a drive from elsewhere, the model no longer holds.
        if step.drive_factor.is_some() || state.is_manual {
            self.retire_model(state, outbox);
        }
        let mode = self.modal.mode_for(&state.setup, step);
        if let Some(&held) = state
            .modal_mode()
            .filter(|_| mode.is_none_or(|mode| !self.modal.holds(&mode)))
        {
            let edge = Step::new(
                ModalSteering::within_reach(&held, step.frequency_hz),
                step.level,
            );
            self.route.extend([Leg::Prepare(held, edge), Leg::Release]);
        }
        match (mode, step.lag_deg) {
            (Some(mode), _) => self
                .route
                .extend([Leg::Approach(mode, step), Leg::Prepare(mode, step)]),
            (None, None) => self.route.push_back(Leg::Ramp(step)),
            (None, Some(lag_deg)) => self.route.extend([Leg::Ramp(step), Leg::Lag(lag_deg)]),
        }
    }

    fn then(&mut self, legs: &[Leg], progress: Progress) -> Progress {
        legs.iter()
            .rev()
            .for_each(|&leg| self.route.push_front(leg));
        progress
    }

    fn take(
        &mut self,
        leg: Leg,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<Progress, Fault> {
        Ok(match leg {
            Leg::Approach(mode, step) => {
                let from_hz = state
                    .last
                    .as_ref()
                    .filter(|_| state.modal_mode().is_none() && state.setpoint.step.is_some())
                    .map(Segment::frequency_hz);
                let edge = from_hz
                    .map(|hz| ModalSteering::within_reach(&mode, hz))
                    .filter(|&hz| Some(hz) != from_hz);
                self.then(
                    edge.map(|hz| Leg::Ramp(Step::new(hz, step.level)))
                        .as_slice(),
                    Progress::Again,
                )
            }
            Leg::Prepare(mode, step) => {
                state.setpoint.step = Some(step);
                let from_hz = ModalSteering::prepare(&mode, step, state, outbox);
                self.level.retune(
                    if step.lag_deg.is_some() {
                        from_hz
                    } else {
                        step.frequency_hz
                    },
                    state,
                    outbox,
                );
                // The guard's ramp is no part of the model.
                let progress = if state.last.is_none() {
                    Progress::Pass(START_PERIODS)
                } else {
                    Progress::Again
                };
                self.then(&[Leg::Order(mode, step, from_hz)], progress)
            }
            Leg::Order(mode, step, from_hz) => {
                self.modal
                    .steer(mode, step, (from_hz, self.ramp_periods), state, outbox);
                self.then(&[Leg::Steer], Progress::Again)
            }
            Leg::Steer => match self.modal.advance(state, outbox) {
                Progress::Arrived => Progress::Again,
                progress => self.then(&[Leg::Steer], progress),
            },
            Leg::Release => {
                self.release_model(state, outbox);
                Progress::Again
            }
            Leg::Ramp(step) => self.ramp_to(step, state, outbox),
            Leg::Arrive => {
                state.stage = Stage::Holding(0);
                Progress::Again
            }
            Leg::Lag(lag_deg) => match &mut self.lock {
                None => {
                    let legs = [Leg::Listen, Leg::Close(PhaseLock::mode_for(state)?), leg];
                    self.then(
                        &legs,
                        Progress::Watch(SEGMENTS_BEFORE_LOCK * state.segment_periods()),
                    )
                }
                Some(lock) => match (
                    lock.move_to(lag_deg, self.ramp_periods, state, outbox),
                    state.frequency_hz(),
                ) {
                    (0.0, _) => Progress::Again,
                    (ramp_s, hz) => self.ride((ramp_s * hz, hz, false), state, outbox),
                },
            },
            Leg::Listen => Progress::Watch(state.segment_periods()),
            Leg::Close(mode) => {
                self.lock = PhaseLock::engage(mode, state, outbox);
                Progress::Again
            }
        })
    }

    fn ramp_to(&mut self, to: Step, state: &mut LoopState, outbox: &mut Outbox) -> Progress {
        let (Some(from), Some(last)) = (state.setpoint.step.replace(to), state.last.clone()) else {
            let periods = self.ramp_periods.max(START_PERIODS);
            outbox.send(NcoCommand::Frequency {
                hz: to.frequency_hz,
                ramp_s: 0.0,
            });
            self.level
                .start(to, periods / to.frequency_hz, state, outbox);
            return self.ride((periods, to.frequency_hz, true), state, outbox);
        };
        let periods = if to.drive_factor.is_some() {
            1.0
        } else {
            self.ramp_periods
        };
        let hz = if to.lag_deg.is_some() {
            last.frequency_hz()
        } else {
            to.frequency_hz
        };
        let ramp_s = 2.0 * periods / (last.frequency_hz() + hz);
        if to.lag_deg.is_none() {
            outbox.send_all(self.lock.take().map(|_| PllCommand::Release { ramp_s }));
            outbox.send(NcoCommand::Frequency { hz, ramp_s });
            state.law = Law::Level;
        }
        let changes_level = self
            .level
            .move_on((from, &last), to, (hz, ramp_s), state, outbox);
        // The estimate trails a level that is ramping, and the integrator would wind up on that.
        self.ride(
            (periods, hz, changes_level && state.setup.controlled() == 0),
            state,
            outbox,
        )
    }

    /// Waits for a ramp of `periods` that has just been commanded, and for the loop's latency.
    fn ride(
        &mut self,
        (periods, hz, holds_level): (f64, f64, bool),
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Progress {
        let summary = &state.setup.check.summary;
        // The first frames carry no phase, so they do not count as periods anyway.
        let latency = if state.last.is_some() {
            summary.latency_s * hz
        } else {
            0.0
        };
        state.stage =
            Stage::Moving(state.frame + (2.0 * periods / hz * summary.sample_rate_hz) as u64);
        self.level.is_held_for_ramp = holds_level;
        outbox.announce(Notice::Hold(false));
        self.then(&[Leg::Arrive], Progress::Watch(periods + latency))
    }

    /// Leaves the rest of the test to the level controller.
    fn retire_model(&mut self, state: &mut LoopState, outbox: &mut Outbox) {
        self.modal.retire();
        self.release_model(state, outbox);
    }

    /// Hands the fundamental to the level controller, as it is.
    fn release_model(&mut self, state: &mut LoopState, outbox: &mut Outbox) {
        let Some(last) = state.last.clone().filter(|_| state.modal_mode().is_some()) else {
            return;
        };
        let (hz, drive) = (last.frequency_hz(), last.drive().coefficients[1]);
        self.modal.release(1.0 / hz, state, outbox);
        outbox.send(NcoCommand::Frequency { hz, ramp_s: 0.0 });
        outbox.send_all([
            LevelCommand::Resume(drive),
            self.level
                .aim(&state.setup, &last, state.setpoint.level(), 0.0),
        ]);
        outbox.announce(Notice::Trusted(drive.norm()));
        self.level.retune(hz, state, outbox);
        outbox.announce(Notice::Hold(false));
    }
}

impl Strategy for Fundamental {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        if state.stage == Stage::WindingDown {
            self.level.retune(segment.frequency_hz(), state, outbox);
        }
        self.modal.observe(segment, state, outbox)
    }

    fn follow(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        self.level.follow(segment, state, outbox);
        self.modal.follow(segment, state, outbox);
        self.lock
            .iter_mut()
            .try_for_each(|lock| lock.follow(segment, state, outbox))
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        match *notice {
            Notice::Step(step, periods) => {
                self.ramp_periods = periods;
                self.plan(step, state, outbox);
            }
            Notice::Sweep | Notice::HandOver => self.retire_model(state, outbox),
            Notice::Interrupted if state.setpoint.is_sweeping() => outbox.send(NcoCommand::Hold),
            Notice::Hold(frozen) => {
                self.modal.hold(frozen, state, outbox);
                outbox.send(PllCommand::Engage(!frozen && self.lock.is_some()));
            }
            Notice::End => {
                self.modal.rest(state, outbox);
                self.route = [Leg::Steer].into();
            }
            _ => {}
        }
        self.level.react(notice, state, outbox);
        Ok(())
    }

    fn advance(&mut self, state: &mut LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        self.route
            .pop_front()
            .map_or(Ok(Progress::Arrived), |leg| self.take(leg, state, outbox))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;
    use puresine_blocks::dsp::{ModalCommand, ModalGoal};

    /// What a move to `step` sends until it first needs time to pass.
    fn begin(strategy: &mut Fundamental, step: Step, state: &mut LoopState) -> (Outbox, Progress) {
        let mut outbox = Outbox::default();
        strategy
            .react(&Notice::Step(step, 10.0), state, &mut outbox)
            .unwrap();
        let progress = std::iter::repeat_with(|| strategy.advance(state, &mut outbox).unwrap())
            .find(|&progress| progress != Progress::Again);
        (outbox, progress.unwrap())
    }

    #[test]
    fn a_step_near_the_mode_goes_to_the_model_and_one_far_from_it_to_the_level_controller() {
        let mut state = testing::holding(19.0, 1.0);
        let (outbox, _) = begin(
            &mut Fundamental::new(Some(ModalLog::default())),
            Step::new(19.5, 1.0),
            &mut state,
        );
        let goal = ModalGoal::Level {
            frequency_hz: 19.5,
            level: 1.0,
        };
        assert!(outbox.sent().iter().any(
            |command| matches!(command, ModalCommand::Engage { goal: sent, .. } if *sent == goal)
        ));
        assert!(
            state
                .modal_mode()
                .is_some_and(|mode| (mode.model.frequency_hz() - 20.0).abs() < 0.05)
        );

        let mut state = testing::holding(10.0, 1.0);
        let (outbox, progress) = begin(
            &mut Fundamental::new(Some(ModalLog::default())),
            Step::new(10.0, 2.0),
            &mut state,
        );
        let doubled = 2.0 * state.last.as_ref().unwrap().drive().amplitude(1);
        assert!(outbox.sent().contains(&LevelCommand::Drive {
            volts: doubled,
            ramp_s: 1.0
        }));
        assert!(state.law == Law::Level && matches!(progress, Progress::Watch(10.0..10.1)));
    }

    #[test]
    fn a_mode_is_approached_as_far_as_the_edge_of_its_range() {
        let mut state = testing::holding(10.0, 1.0);
        let (outbox, _) = begin(
            &mut Fundamental::new(Some(ModalLog::default())),
            Step::new(19.0, 1.0),
            &mut state,
        );
        assert!(
            matches!(
                outbox.sent()[..],
                [NcoCommand::Frequency { hz: 13.9..14.1, .. }]
            ) && state.law == Law::Level
        );
    }
}
