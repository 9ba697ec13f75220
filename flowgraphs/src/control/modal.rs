//! Steers the fundamental near a mode, through a [`ModalController`](puresine_blocks::ModalController).

use super::Step;
use crate::measurement::{Segment, Setup};
use crate::rig_model::Mode;
use crate::spec::{Method, TestKind};
use crate::{LoopCheck, Spec};
use puresine_blocks::ModalLog;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{ModalCommand, ModalControl, ModalGoal, ModalStage, ModalStatus};
use std::f64::consts::TAU;
use std::ops::RangeInclusive;

/// Within these shares of its natural frequency, one mode leads the response.
const REACH: RangeInclusive<f64> = 0.7..=1.45;
/// A move may take this multiple of the test's highest level, and this share of a peak limit.
const BUDGET: f64 = 2.0;
const LIMIT_SHARE: f64 = 0.7;
/// Frames by which the true latency may be shorter or longer than the measured one.
const LATENCY_MARGIN: u64 = 32;

/// Chooses the mode and the goal for each step, and keeps what the controller has learned.
#[derive(Debug, Clone, Default)]
pub(crate) struct ModalSteering {
    /// `None` if the loop has no modal controller, or may no longer use it.
    log: Option<ModalLog>,
    /// The frame at which the controller's count of samples began.
    first_frame: Option<u64>,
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
    /// Whether the loop check has found a mode, and the spec neither gives the fundamental's gains
    /// nor asks for what only the level controller does.
    pub fn suits(spec: &Spec, check: &LoopCheck) -> bool {
        let control = &spec.control;
        control.adapt_level.unwrap_or(control.level_ki.is_none())
            && control.pll_kp.or(control.pll_ki).is_none()
            && control.method != Some(Method::Iterative)
            && spec.test.kind != TestKind::SweptSine
            && spec.test.jumps.as_ref().is_none_or(Vec::is_empty)
            && check.band.high_hz * ModalControl::FEWEST_SAMPLES <= check.summary.sample_rate_hz
            && !check.modes.is_empty()
    }

    /// For the loop's controller, if it has one.
    pub fn new(log: Option<ModalLog>) -> Self {
        Self { log, ..Self::default() }
    }

    /// Leaves all further steps to the level controller.
    pub fn retire(&mut self) {
        self.log = None;
    }

    /// The mode as it has been learned, while the controller is engaged.
    pub fn mode(&self) -> Option<&Mode> {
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
    pub fn stage(&self) -> ModalStage {
        self.status().map_or(ModalStage::Moving, |status| status.stage)
    }

    pub fn is_moving(&self) -> bool {
        self.stage() != ModalStage::Arrived
    }

    pub fn has_arrived_before(&self) -> bool {
        self.engaged.is_some_and(|engaged| engaged.has_arrived)
    }

    /// Whether a branch has ended since the last order.
    pub fn has_jumped(&self) -> bool {
        self.engaged.zip(self.status()).is_some_and(|(engaged, status)| status.jumps > engaged.jumps)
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
        let present = |mode: &Mode| self.mode().filter(|_| self.holds(mode)).unwrap_or(mode).model;
        let reaches = |mode: &&Mode| {
            [mode.model, present(mode)].iter().any(|model| REACH.contains(&(step.frequency_hz / model.frequency_hz())))
        };
        let share = |mode: &Mode| {
            (mode.model.modal_constant / (present(mode).stiffness - (TAU * step.frequency_hz).powi(2))).norm()
        };
        setup.check.modes.iter().filter(reaches).max_by(|a, b| share(a).total_cmp(&share(b))).copied()
    }

    /// The frequency nearest `hz` at which `mode` still leads the response.
    pub fn within_reach(mode: &Mode, hz: f64) -> f64 {
        hz.clamp(REACH.start() * mode.model.frequency_hz(), REACH.end() * mode.model.frequency_hz())
    }

    /// What a move near `hz` must keep to. It slows down while the harmonics of the `latest`
    /// segment take up the budget, so that their controllers can follow.
    pub fn limits(setup: &Setup, hz: f64, highest_level: f64, latest: Option<&Segment>) -> [ModalCommand; 2] {
        let (excitation, band) = (&setup.spec.excitation, setup.check.band);
        let limit = [excitation.warn_peak, excitation.abort_peak].into_iter().flatten().fold(f64::MAX, f64::min);
        let harmonics =
            |segment: &Segment| segment.excitation().coefficients[2..].iter().map(|value| value.norm()).sum::<f64>();
        let taken = latest.filter(|_| setup.is_harmonized()).map_or(0.0, harmonics);
        let budget = ((BUDGET * setup.sensed_level(hz, highest_level)).min(LIMIT_SHARE * limit) - taken).max(0.0);
        [
            ModalCommand::Budget(if setup.controlled() > 0 { 0.0 } else { budget }),
            ModalCommand::Bounds { low_hz: band.low_hz, high_hz: band.high_hz },
        ]
    }

    /// Tells the controller of the hum that reaches its readings.
    pub fn interference(setup: &Setup, mode: &Mode, hum_doubt: f64, hz: f64) -> ModalCommand {
        ModalCommand::Interference(
            [0, mode.channel].map(|channel| setup.check.hum.leak(channel, hum_doubt, hz, 1.0 / hz)),
        )
    }

    /// The order that takes the controller to `step` on `mode`, from this frame and frequency.
    pub fn steer(
        &mut self,
        setup: &Setup,
        mode: Mode,
        step: Step,
        (frame, hz): (u64, f64),
        ramp_s: f64,
    ) -> ModalCommand {
        let Step { frequency_hz, lag_deg, .. } = step;
        let level = setup.sensed_level(frequency_hz, step.level);
        let goal = match (lag_deg, setup.controlled()) {
            (Some(lag_deg), _) => ModalGoal::Lag { radians: lag_deg.to_radians(), level },
            (None, 0) => ModalGoal::Level { frequency_hz, level },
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
        ModalCommand::Engage { model: mode.model, oscillator_hz: hz, goal, ramp_s }
    }

    /// The order that brings the response down.
    pub fn rest(&mut self, frame: u64, ramp_s: f64) -> ModalCommand {
        self.order(frame, ModalGoal::Rest, ramp_s)
    }

    fn order(&mut self, frame: u64, goal: ModalGoal, ramp_s: f64) -> ModalCommand {
        if let Some(engaged) = &mut self.engaged {
            engaged.jumps = engaged.status.take().map_or(engaged.jumps, |status| status.jumps);
            engaged.ordered_at = frame;
        }
        ModalCommand::Move { goal, ramp_s }
    }

    /// The command that hands the fundamental back.
    pub fn release(&mut self, ramp_s: f64) -> ModalCommand {
        self.engaged = None;
        ModalCommand::Release { ramp_s }
    }

    /// Notes the flowgraph's first frame, from which the controller counts.
    pub fn count_from(&mut self, frame: u64) {
        self.first_frame.get_or_insert(frame);
    }

    /// Takes in the newest status that has been round the loop by `frame`. A newer one
    /// would depend on the scheduler.
    pub fn review(&mut self, frame: u64, latency_frames: usize) {
        let (Some(log), Some(first), Some(engaged)) = (&self.log, self.first_frame, &mut self.engaged) else { return };
        let heard = frame.saturating_sub(first + latency_frames as u64 + LATENCY_MARGIN);
        if let Some((_, Some(status))) = log.at(heard).filter(|entry| first + entry.0 > engaged.ordered_at) {
            (engaged.learned.model, engaged.status) = (status.model, Some(status));
            engaged.has_arrived |= status.stage == ModalStage::Arrived;
        }
    }

    /// Why the controller cannot go on, if it cannot.
    pub fn verdict(&self, setup: &Setup) -> Result<(), Fault> {
        let Some((mode, status)) = self.mode().zip(self.status()) else { return Ok(()) };
        let (hz, band) = (status.frequency_hz, setup.check.band);
        let silent = |channel: usize| {
            format!("`{}` stopped answering the drive at {hz:.4} Hz", setup.spec.channel(channel).name())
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
            ModalStage::Lost => {
                (FaultKind::Runaway, format!("at {hz:.4} Hz one mode no longer describes the response"))
            }
            _ => return Ok(()),
        };
        Err(Fault::new(kind, cause))
    }
}
