//! The paper's law for the fundamental: an integrator on the level, and a phase-locked loop.

use super::level::{LevelLoop, Ramp};
use super::phase_lock::{PhaseLock, resonance_of};
use super::{Progress, Steering};
use crate::measurement::Segment;
use crate::rig_model::Mode;
use crate::state::{Change, Law, LoopState, Notice, Outbox, START_PERIODS, Stage, Step};
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{LevelCommand, ModalCommand, NcoCommand, PllCommand};
use std::collections::VecDeque;

/// The segments for which the level settles before the phase-locked loop is closed.
const SEGMENTS_BEFORE_LOCK: f64 = 8.0;

/// One stage of a move.
#[derive(Debug, Clone, Copy)]
enum Leg {
    /// The level controller ramps to a step, and that has been heard.
    Ramp(Step),
    Arrive,
    /// The phase-locked loop is closed in two stages, and then moves to a lag.
    Listen,
    Close(Mode),
    Lag(f64),
}

#[derive(Default)]
pub(super) struct PaperLaw {
    level: LevelLoop,
    lock: Option<PhaseLock>,
    route: VecDeque<Leg>,
    ramp_periods: f64,
}

impl PaperLaw {
    /// Takes the fundamental from the model's law, as it is.
    pub fn take_over(&mut self, state: &LoopState, outbox: &mut Outbox) {
        let Some(last) = &state.last else {
            return;
        };
        let (hz, drive) = (last.frequency_hz(), last.drive().coefficients[1]);
        outbox.report(Change::Law(Law::Level));
        outbox.send(ModalCommand::Release { ramp_s: 1.0 / hz });
        outbox.send(NcoCommand::Frequency { hz, ramp_s: 0.0 });
        outbox.send(LevelCommand::Resume(drive));
        outbox.send(
            self.level
                .aim(&state.setup, last, state.setpoint.level(), 0.0),
        );
        outbox.announce(Notice::Trusted(drive.norm()));
        self.level.retune(hz, state, outbox);
        outbox.announce(Notice::Hold(false));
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
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<Progress, Fault> {
        Ok(match leg {
            Leg::Ramp(step) => self.ramp_to(step, state, outbox),
            Leg::Arrive => {
                outbox.report(Change::Stage(Stage::Holding(0)));
                Progress::Again
            }
            Leg::Lag(lag_deg) => match &mut self.lock {
                None => {
                    let legs = [Leg::Listen, Leg::Close(resonance_of(state)?), leg];
                    self.then(
                        &legs,
                        Progress::Watch(SEGMENTS_BEFORE_LOCK * state.segment_periods()),
                    )
                }
                Some(lock) => match lock.move_to(lag_deg, self.ramp_periods, state, outbox) {
                    0.0 => Progress::Again,
                    ramp_s => {
                        let hz = state.frequency_hz();
                        self.level.is_held_for_ramp = false;
                        self.ride(ramp_s * hz, hz, state, outbox)
                    }
                },
            },
            Leg::Listen => Progress::Watch(state.segment_periods()),
            Leg::Close(mode) => {
                self.lock = PhaseLock::engage(mode, state, outbox);
                Progress::Again
            }
        })
    }

    fn ramp_to(&mut self, to: Step, state: &LoopState, outbox: &mut Outbox) -> Progress {
        outbox.report(Change::Step(to));
        let (Some(from), Some(last)) = (state.setpoint.step, &state.last) else {
            let periods = self.ramp_periods.max(START_PERIODS);
            outbox.send(NcoCommand::Frequency {
                hz: to.frequency_hz,
                ramp_s: 0.0,
            });
            self.level
                .start(to, periods / to.frequency_hz, state, outbox);
            self.level.is_held_for_ramp = true;
            return self.ride(periods, to.frequency_hz, state, outbox);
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
            outbox.report(Change::Law(Law::Level));
        }
        let ramp = Ramp {
            from,
            to,
            hz,
            ramp_s,
        };
        let changes_level = self.level.move_on(ramp, last, state, outbox);
        // The estimate trails a level that is ramping, and the integrator would wind up on that.
        self.level.is_held_for_ramp = changes_level && state.setup.controlled() == 0;
        self.ride(periods, hz, state, outbox)
    }

    /// Waits for a ramp of `periods` at `hz` that has just been commanded, and for the loop's latency.
    fn ride(&mut self, periods: f64, hz: f64, state: &LoopState, outbox: &mut Outbox) -> Progress {
        let summary = &state.setup.check.summary;
        // The first frames carry no phase, so they do not count as periods anyway.
        let latency = if state.last.is_some() {
            state.latency_s() * hz
        } else {
            0.0
        };
        outbox.report(Change::Stage(Stage::Moving(
            state.frame + (2.0 * periods / hz * summary.sample_rate_hz) as u64,
        )));
        outbox.announce(Notice::Hold(false));
        self.then(&[Leg::Arrive], Progress::Watch(periods + latency))
    }
}

impl Steering for PaperLaw {
    fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        self.level.follow(segment, state, outbox);
        self.lock
            .iter_mut()
            .try_for_each(|lock| lock.follow(segment, state, outbox))
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        match *notice {
            Notice::Step(step, periods) => {
                self.ramp_periods = periods;
                self.level.start_step();
                self.route = [Leg::Ramp(step)].into();
                self.route.extend(step.lag_deg.map(Leg::Lag));
            }
            Notice::Sweep => outbox.send_all(state.sweep().map(|(sweep, _)| NcoCommand::Sweep {
                end_hz: sweep.end_hz,
                duration_s: sweep.duration_s,
                logarithmic: sweep.logarithmic,
            })),
            Notice::Interrupted if state.setpoint.is_sweeping() => outbox.send(NcoCommand::Hold),
            Notice::Hold(frozen) => outbox.send(PllCommand::Engage(!frozen && self.lock.is_some())),
            _ => {}
        }
        self.level.react(notice, state, outbox);
        Ok(())
    }

    fn advance(&mut self, state: &LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        self.route
            .pop_front()
            .map_or(Ok(Progress::Arrived), |leg| self.take(leg, state, outbox))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    #[test]
    fn a_step_in_the_level_is_fed_forward() {
        let (mut state, mut law) = (testing::holding(10.0, 1.0), PaperLaw::default());
        let (step, mut outbox) = (Notice::Step(Step::new(10.0, 2.0), 10.0), Outbox::default());
        law.react(&step, &state, &mut outbox).unwrap();
        let progress = law.advance(&state, &mut outbox).unwrap();
        outbox.enter(&mut state);
        let volts = 2.0 * state.last.as_ref().unwrap().drive().amplitude(1);
        assert!(
            outbox
                .sent()
                .contains(&LevelCommand::Drive { volts, ramp_s: 1.0 })
        );
        assert!(state.law == Law::Level && matches!(progress, Progress::Watch(10.0..10.1)));
    }
}
