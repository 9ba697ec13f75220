//! Steers the fundamental near a mode, through a [`ModalController`](puresine_blocks::ModalController).

use super::Progress;
use crate::measurement::{Segment, Setup};
use crate::rig_model::Mode;
use crate::state::{Law, LoopState, Outbox, START_PERIODS, Stage, Step};
use puresine_blocks::ModalLog;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{
    LevelCommand, ModalCommand, ModalGoal, ModalStage, ModalStatus, NcoCommand,
};
use std::f64::consts::{PI, TAU};
use std::ops::RangeInclusive;

/// Within these shares of its natural frequency, one mode leads the response.
const REACH: RangeInclusive<f64> = 0.7..=1.45;
/// A move may take this multiple of the test's highest level, and this share of a peak limit.
const BUDGET: f64 = 2.0;
const LIMIT_SHARE: f64 = 0.7;
/// Frames by which the true latency may be shorter or longer than the measured one.
const LATENCY_MARGIN: u64 = 32;
/// The periods for which a move is watched at a time.
const GLANCE_PERIODS: f64 = 4.0;
/// Most moves are over this many periods after their ramp.
const MOVE_PERIODS: f64 = 50.0;
/// The longest that the response is given to come down, in periods.
const WIND_DOWN_PERIODS: f64 = 2000.0;

/// The model takes the rest R of a response as constant, but a base's own motion falls as 1/Ω². At the
/// frequency ratio r, that error is half of the mode's part where (r − 1/r)² = A/(2·R·ω²).
fn reach(Mode { model, sensors, .. }: &Mode) -> RangeInclusive<f64> {
    let spread =
        (model.modal_constant.norm() / (2.0 * model.residual.norm() * model.stiffness.re)).sqrt();
    let ratio = if sensors.base_derivative.is_some() {
        (spread + spread.hypot(2.0)) / 2.0
    } else {
        f64::INFINITY
    };
    REACH.start().max(ratio.recip())..=REACH.end().min(ratio)
}

/// Chooses the mode and the goal for each step, and keeps what the controller has learned.
#[derive(Debug, Clone, Default)]
pub(super) struct ModalSteering {
    /// `None` if the loop has no modal controller, or may no longer use it.
    log: Option<ModalLog>,
    /// The frequency that the present move leads to, and the count of periods at the end of its ramp.
    goal_hz: f64,
    ramped: f64,
    has_glanced: bool,
    /// The level of the last order.
    ordered_level: f64,
    engaged: Option<Engagement>,
}

#[derive(Debug, Clone, Copy)]
struct Engagement {
    /// As the loop check found it, and as it has been learned since.
    found: Mode,
    learned: Mode,
    /// The frame of the last order, and the newest status since.
    ordered_at: u64,
    status: Option<ModalStatus>,
    /// The controller's count of jumps before that order.
    jumps: u32,
    has_arrived: bool,
}

impl ModalSteering {
    /// For the loop's controller, if it has one.
    pub fn new(log: Option<ModalLog>) -> Self {
        Self {
            log,
            ..Self::default()
        }
    }

    /// Leaves all further steps to the level controller.
    pub fn retire(&mut self) {
        self.log = None;
    }

    /// The mode as it has been learned, while the controller is engaged.
    fn mode(&self) -> Option<&Mode> {
        self.engaged.as_ref().map(|engaged| &engaged.learned)
    }

    /// Whether the controller is engaged on this mode of the loop check.
    pub fn holds(&self, mode: &Mode) -> bool {
        self.engaged.is_some_and(|engaged| engaged.found == *mode)
    }

    fn status(&self) -> Option<ModalStatus> {
        self.engaged?.status
    }

    /// What it has made of the last order.
    fn stage(&self) -> ModalStage {
        self.status()
            .map_or(ModalStage::Moving, |status| status.stage)
    }

    /// The loop check's mode that leads the response at `step`, if one does.
    pub fn mode_for(&self, setup: &Setup, step: Step) -> Option<Mode> {
        self.log.as_ref()?;
        if step.lag_deg.is_some() {
            setup.spec.test.response.as_ref()?;
            return setup
                .check
                .resonance_near(step.frequency_hz)
                .copied()
                .or(self.engaged.map(|engaged| engaged.found));
        }
        // A mode is where it has been followed to.
        let present = |mode: &Mode| {
            self.mode()
                .filter(|_| self.holds(mode))
                .unwrap_or(mode)
                .model
        };
        let reaches = |mode: &&Mode| {
            [mode.model, present(mode)]
                .iter()
                .any(|model| reach(mode).contains(&(step.frequency_hz / model.frequency_hz())))
        };
        let share = |mode: &Mode| {
            (mode.model.modal_constant
                / (present(mode).stiffness - (TAU * step.frequency_hz).powi(2)))
            .norm()
        };
        setup
            .check
            .modes
            .iter()
            .filter(reaches)
            .max_by(|a, b| share(a).total_cmp(&share(b)))
            .copied()
    }

    /// The frequency nearest `hz` at which `mode` still leads the response.
    pub fn within_reach(mode: &Mode, hz: f64) -> f64 {
        let (reach, natural_hz) = (reach(mode), mode.model.frequency_hz());
        hz.clamp(reach.start() * natural_hz, reach.end() * natural_hz)
    }

    /// What the move must keep to. It slows down while the harmonics of the `latest`
    /// segment take up the budget, so that their controllers can follow.
    fn limits(&self, state: &LoopState, latest: Option<&Segment>) -> [ModalCommand; 2] {
        let (setup, hz, highest_level) = (&state.setup, self.goal_hz, state.setpoint.highest_level);
        let (excitation, band) = (&setup.spec.excitation, setup.check.band);
        let limit = [excitation.warn_peak, excitation.abort_peak]
            .into_iter()
            .flatten()
            .fold(f64::MAX, f64::min);
        let harmonics = |segment: &Segment| {
            segment.excitation().coefficients[2..]
                .iter()
                .map(|value| value.norm())
                .sum::<f64>()
        };
        let taken = latest
            .filter(|_| setup.is_harmonized())
            .map_or(0.0, harmonics);
        let budget = ((BUDGET * setup.sensed_level(hz, highest_level)).min(LIMIT_SHARE * limit)
            - taken)
            .max(0.0);
        [
            ModalCommand::Budget(if setup.controlled() > 0 { 0.0 } else { budget }),
            ModalCommand::Bounds {
                low_hz: band.low_hz,
                high_hz: band.high_hz,
            },
        ]
    }

    /// The displacement of the mode's sensor at which the first response reaches its notch, or the control
    /// sensors their `level`. Other channels keep the ratio to it that `latest` shows, or else the loop check.
    fn notch(
        setup: &Setup,
        mode: &Mode,
        (hz, level): (f64, f64),
        latest: Option<&Segment>,
    ) -> Option<ModalCommand> {
        let amplitude = |channel: usize| {
            latest
                .map_or_else(
                    || setup.transfer(channel, hz),
                    |segment| setup.reported(segment, channel, 1),
                )
                .norm()
        };
        let combined = setup
            .spec
            .test
            .control_sensors
            .as_ref()
            .map(|_| setup.spec.combined_level(amplitude) / level);
        let share = setup
            .tightest_notch(hz, amplitude)
            .map(|notch| notch.1)
            .into_iter()
            .chain(combined)
            .reduce(f64::max)?;
        Some(setup.as_derivative(mode.channel, hz, amplitude(mode.channel) / share, 0))
            .filter(|size| size.is_normal())
            .map(ModalCommand::Notch)
    }

    /// Keeps the notches and the level up with a step that is being held.
    pub fn follow(&mut self, segment: &Segment, state: &LoopState, outbox: &mut Outbox) {
        let (Some(&mode), Some(step)) = (state.modal_mode(), state.setpoint.step) else {
            return;
        };
        let (setup, hz) = (&state.setup, segment.frequency_hz());
        outbox.send_all(Self::notch(
            setup,
            &mode,
            (hz, step.level_at(hz)),
            Some(segment),
        ));
        if (step.level_at(hz) / self.ordered_level - 1.0).abs() > setup.tolerances.settling
            && step.lag_deg.is_some()
        {
            outbox.send(self.order_to(setup, mode, step, (state.frame, hz), GLANCE_PERIODS / hz));
        }
    }

    /// Tells the controller of the hum that reaches its readings.
    fn interference(setup: &Setup, mode: &Mode, hum_doubt: f64, hz: f64) -> ModalCommand {
        ModalCommand::Interference(
            [0, mode.channel].map(|channel| setup.check.hum_leak(channel, hum_doubt, hz, 1.0 / hz)),
        )
    }

    /// Takes the oscillator and the drive from the level controller, and returns the frequency to start from.
    pub fn prepare(mode: &Mode, step: Step, state: &LoopState, outbox: &mut Outbox) -> f64 {
        let band = state.setup.check.band;
        let from_hz = match &state.last {
            Some(last) => last.frequency_hz(),
            None if step.lag_deg.is_some() => {
                mode.model.frequency_hz().clamp(band.low_hz, band.high_hz)
            }
            None => step.frequency_hz,
        };
        if state.modal_mode().is_none() {
            outbox.send(NcoCommand::Frequency {
                hz: from_hz,
                ramp_s: 0.0,
            });
            outbox.send(LevelCommand::Hold(true));
        }
        from_hz
    }

    /// Orders the controller to `step` on `mode`, from `hz` and in at least `periods`.
    pub fn steer(
        &mut self,
        mode: Mode,
        step: Step,
        (hz, periods): (f64, f64),
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) {
        let (setup, doubt) = (
            &state.setup,
            state.last.as_ref().map_or(PI, Segment::hum_doubt),
        );
        (self.goal_hz, self.ramped, self.has_glanced) =
            (step.frequency_hz, state.periods + periods, false);
        outbox.send(Self::interference(setup, &mode, doubt, hz));
        outbox.send_all(self.limits(state, None));
        let goal_hz = if step.lag_deg.is_some() {
            hz
        } else {
            step.frequency_hz
        };
        outbox.send_all(Self::notch(
            setup,
            &mode,
            (goal_hz, step.level_at(goal_hz)),
            None,
        ));
        outbox.send(self.order_to(setup, mode, step, (state.frame, hz), periods / hz));
        state.stage = Stage::Moving(
            state.frame
                + ((periods + MOVE_PERIODS) / hz * setup.check.summary.sample_rate_hz) as u64,
        );
        state.law = Law::Modal(*self.mode().unwrap_or(&mode));
    }

    /// A move ends once the controller has arrived, or has had half of `test.max_periods`.
    pub fn advance(&mut self, state: &mut LoopState, outbox: &mut Outbox) -> Progress {
        if std::mem::replace(&mut self.has_glanced, true) {
            outbox.send_all(self.limits(state, state.last.as_ref()));
        }
        if state.stage == Stage::WindingDown {
            let is_moving = self.stage() == ModalStage::Moving
                && state.periods < self.ramped + WIND_DOWN_PERIODS;
            return if is_moving {
                Progress::Pass(GLANCE_PERIODS)
            } else {
                Progress::Arrived
            };
        }
        if self.stage() != ModalStage::Arrived
            && state.periods < self.ramped + state.setup.spec.max_periods() / 2.0
        {
            return Progress::Watch(GLANCE_PERIODS);
        }
        (state.stage, state.overtime) = (Stage::Holding(0), (state.periods - self.ramped).max(0.0));
        Progress::Arrived
    }

    /// With a wrong latency a move would mislead the model. But one that is cut off leaves a
    /// transient, in which the harmless xruns of a busy server cannot be told from shifts.
    pub fn hold(&self, frozen: bool, state: &LoopState, outbox: &mut Outbox) {
        let has_arrived = self.engaged.is_some_and(|engaged| engaged.has_arrived);
        outbox.send(ModalCommand::Hold(
            frozen && (state.since_ramp().is_some() || has_arrived && !state.trusts_xruns),
        ));
    }

    fn order_to(
        &mut self,
        setup: &Setup,
        mode: Mode,
        step: Step,
        (frame, hz): (u64, f64),
        ramp_s: f64,
    ) -> ModalCommand {
        let Step {
            frequency_hz,
            lag_deg,
            ..
        } = step;
        // A backbone may be far from where its search began.
        let goal_hz = if lag_deg.is_some() { hz } else { frequency_hz };
        self.ordered_level = step.level_at(goal_hz);
        // Control sensors act as a notch does, on an excitation that may take the whole budget.
        let factor = if setup.spec.test.control_sensors.is_some() {
            BUDGET
        } else {
            1.0
        };
        let level = factor * setup.sensed_level(goal_hz, self.ordered_level);
        let goal = match (lag_deg, setup.controlled()) {
            (Some(lag_deg), _) => ModalGoal::Lag {
                radians: lag_deg.to_radians(),
                level,
            },
            (None, 0) => ModalGoal::Level {
                frequency_hz,
                level,
            },
            (None, channel) => ModalGoal::Response {
                frequency_hz,
                displacement: setup.as_derivative(channel, frequency_hz, step.level, 0),
            },
        };
        if self.engaged.is_some() {
            return self.order(frame, goal, ramp_s);
        }
        self.engaged = Some(Engagement {
            found: mode,
            learned: mode,
            ordered_at: frame,
            status: None,
            jumps: 0,
            has_arrived: false,
        });
        ModalCommand::Engage {
            model: mode.model,
            oscillator_hz: hz,
            goal,
            ramp_s,
        }
    }

    /// Brings the response down.
    pub fn rest(&mut self, state: &LoopState, outbox: &mut Outbox) {
        (self.goal_hz, self.ramped, self.has_glanced) =
            (state.frequency_hz(), state.periods, false);
        outbox.send(self.order(state.frame, ModalGoal::Rest, START_PERIODS / self.goal_hz));
    }

    fn order(&mut self, frame: u64, goal: ModalGoal, ramp_s: f64) -> ModalCommand {
        if let Some(engaged) = &mut self.engaged {
            engaged.jumps = engaged
                .status
                .take()
                .map_or(engaged.jumps, |status| status.jumps);
            engaged.ordered_at = frame;
        }
        ModalCommand::Move { goal, ramp_s }
    }

    /// Hands the fundamental back.
    pub fn release(&mut self, ramp_s: f64, state: &mut LoopState, outbox: &mut Outbox) {
        (self.engaged, state.law) = (None, Law::Level);
        outbox.send(ModalCommand::Release { ramp_s });
    }

    /// Takes in the newest status that has been round the loop. A newer one would depend on the scheduler.
    pub fn observe(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let (Some(log), Some(first), Some(engaged)) =
            (&self.log, state.first_frame, &mut self.engaged)
        else {
            return Ok(());
        };
        let (setup, is_testing) = (&state.setup, state.stage != Stage::WindingDown);
        if is_testing && !setup.check.summary.hum.is_empty() {
            outbox.send(Self::interference(
                setup,
                &engaged.learned,
                segment.hum_doubt(),
                segment.frequency_hz(),
            ));
        }
        let heard = state
            .frame
            .saturating_sub(first + setup.check.summary.latency_frames as u64 + LATENCY_MARGIN);
        if let Some((_, Some(status))) = log
            .at(heard)
            .filter(|entry| first + entry.0 > engaged.ordered_at)
        {
            (engaged.learned.model, engaged.status) = (status.model, Some(status));
            engaged.has_arrived |= status.stage == ModalStage::Arrived;
            state.has_crossed_fold |= status.jumps > engaged.jumps;
            state.law = Law::Modal(engaged.learned);
        }
        if is_testing {
            self.verdict(setup)
        } else {
            Ok(())
        }
    }

    /// Why the controller cannot go on, if it cannot.
    fn verdict(&self, setup: &Setup) -> Result<(), Fault> {
        let Some((mode, status)) = self.mode().zip(self.status()) else {
            return Ok(());
        };
        let (hz, band) = (status.frequency_hz, setup.check.band);
        let silent = |channel: usize| {
            format!(
                "`{}` stopped answering the drive at {hz:.4} Hz",
                setup.spec.channel(channel).name()
            )
        };
        let (kind, cause) = match status.stage {
            ModalStage::NoExcitation => (FaultKind::SensorLost, silent(0)),
            ModalStage::NoResponse => (FaultKind::SensorLost, silent(mode.channel)),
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
                    1e3 * setup.check.summary.latency_s
                ),
            ),
            ModalStage::Lost => (
                FaultKind::Runaway,
                format!(
                    "at {hz:.4} Hz one mode no longer describes the response, or inputs have been swapped"
                ),
            ),
            _ => return Ok(()),
        };
        Err(Fault::new(kind, cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    #[test]
    fn harmonics_and_a_peak_limit_come_out_of_a_moves_budget() {
        let mut state = testing::holding(19.0, 1.0);
        let steering = ModalSteering {
            goal_hz: 19.0,
            ..ModalSteering::default()
        };
        let distorted = testing::segment(&state, 19.0, &[&[(1.0, 0.1)], &[(1.0, 1.0), (3.0, 0.5)]]);
        let budget = |state: &LoopState, latest| match steering.limits(state, latest)[0] {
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
