//! Lets time pass for the modal controller.

use super::{Bench, Segment, Step};
use crate::control::{LevelLoop, ModalSteering};
use crate::graph::START_PERIODS;
use crate::monitors::Runaway;
use crate::rig_model::Mode;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand, ModalStage, NcoCommand};
use std::f64::consts::PI;

/// The periods for which a move is watched at a time.
const GLANCE_PERIODS: f64 = 4.0;
/// Most moves are over this many periods after their ramp.
const MOVE_PERIODS: f64 = 50.0;
/// The longest that the response is given to come down, in periods.
const WIND_DOWN_PERIODS: f64 = 2000.0;

impl Bench {
    /// The mode on which the modal controller can take `step`. Any other mode is left, and this one
    /// is reached, at the edge of its range: there the exciter hardly feels it.
    pub(super) async fn choose_mode(&mut self, step: Step, periods: f64) -> Result<Option<Mode>, Fault> {
        // On another branch, or with a drive from elsewhere, its model no longer holds.
        if step.drive_factor.is_some() || self.course.manual {
            self.retire_modal();
        }
        let mode = self.modal.mode_for(&self.setup, step);
        if let Some(held) = self.modal.mode().copied().filter(|_| mode.is_none_or(|mode| !self.modal.holds(&mode))) {
            let edge = Step::new(ModalSteering::within_reach(&held, step.frequency_hz), step.level);
            self.course.step = Some(edge);
            self.steer_modal(held, edge, periods).await?;
            self.course.crossed = self.modal.has_jumped();
            self.release_modal();
        }
        if let (Some(mode), None, Some(from), Some(last)) =
            (mode, self.modal.mode(), self.course.step, self.last.clone())
        {
            let edge = Step::new(ModalSteering::within_reach(&mode, last.frequency_hz()), step.level);
            if edge.frequency_hz != last.frequency_hz() {
                self.course.step = Some(edge);
                self.move_on(from, &last, edge, periods).await?;
            }
        }
        Ok(mode)
    }

    /// Returns once the controller has arrived at `step`, or has had half of `test.max_periods`.
    pub(super) async fn steer_modal(&mut self, mode: Mode, step: Step, periods: f64) -> Result<(), Fault> {
        let band = self.setup.check.band;
        let from_hz = match &self.last {
            Some(last) => last.frequency_hz(),
            None if step.lag_deg.is_some() => mode.model.frequency_hz().clamp(band.low_hz, band.high_hz),
            None => step.frequency_hz,
        };
        if self.modal.mode().is_none() {
            self.post(NcoCommand::Frequency { hz: from_hz, ramp_s: 0.0 });
            self.post(LevelCommand::Hold(true));
        }
        self.retune(if step.lag_deg.is_some() { from_hz } else { step.frequency_hz });
        if self.last.is_none() {
            // The guard's ramp is no part of the model.
            self.pass(START_PERIODS).await?;
        }
        let doubt = self.last.as_ref().map_or(PI, |last| last.hum_doubt);
        self.post(ModalSteering::interference(&self.setup, &mode, doubt, from_hz));
        self.post_all(ModalSteering::limits(&self.setup, step.frequency_hz, self.runaway.highest_level(), None));
        let order = self.modal.steer(&self.setup, mode, step, (self.frame, from_hz), periods / from_hz);
        self.post(order);
        self.course.since_ramp = None;
        self.course.ramp_end =
            self.frame + ((periods + MOVE_PERIODS) / from_hz * self.setup.check.summary.sample_rate_hz) as u64;
        let ramped = self.periods + periods;
        while self.modal.is_moving() && self.periods < ramped + self.setup.spec.max_periods() / 2.0 {
            let segment = self.watch(GLANCE_PERIODS).await?;
            self.post_all(ModalSteering::limits(
                &self.setup,
                step.frequency_hz,
                self.runaway.highest_level(),
                Some(&segment),
            ));
        }
        (self.course.since_ramp, self.course.overtime) = (Some(0), (self.periods - ramped).max(0.0));
        Ok(())
    }

    pub(super) fn review_modal(&mut self, segment: &Segment) -> Result<(), Fault> {
        if let Some(mode) = self.modal.mode().filter(|_| !self.setup.check.hum.lines.is_empty()) {
            self.post(ModalSteering::interference(&self.setup, mode, segment.hum_doubt, segment.frequency_hz()));
        }
        self.modal.review(self.frame, self.alignment.latency_frames);
        self.modal.verdict(&self.setup)
    }

    /// Ends a procedure that has returned `outcome`. A fade at a fixed frequency would take a
    /// light or hardening mode far off its resonance, so the response is brought down first.
    pub(super) async fn wind_down(&mut self, outcome: Result<(), Fault>) -> Result<(), Fault> {
        let is_blind =
            outcome.as_ref().is_err_and(|fault| matches!(fault.kind, FaultKind::SensorLost | FaultKind::Xruns));
        let Some(hz) = self.course.frequency_hz().filter(|_| !is_blind && self.modal.mode().is_some()) else {
            return outcome;
        };
        let order = self.modal.rest(self.frame, START_PERIODS / hz);
        self.post(order);
        self.harmonics.forget();
        self.course.since_ramp = None;
        // Without any control the harmonics may be larger still, so it ends only if it cannot adapt,
        // or they run away all the same.
        let is_fixed = self.setup.spec.control.adapt_harmonics != Some(true);
        let mut diverges = is_fixed && outcome.as_ref().is_err_and(|fault| fault.kind == FaultKind::Diverged);
        let limit = self.periods + WIND_DOWN_PERIODS;
        while self.modal.stage() == ModalStage::Moving && self.periods < limit {
            if diverges && std::mem::take(&mut self.harmonizing) {
                self.post(HarmonicCommand::Enable(false));
            }
            let segment = match self.pass(GLANCE_PERIODS).await {
                Ok(segment) => segment,
                Err(fault) => return outcome.and(Err(fault)),
            };
            if self.runaway.is_fundamental_beyond(&self.setup, &segment) {
                break;
            }
            self.modal.review(self.frame, self.alignment.latency_frames);
            self.post_all(ModalSteering::limits(&self.setup, hz, self.runaway.highest_level(), Some(&segment)));
            self.retune(segment.frequency_hz());
            self.track_harmonics(&segment);
            let runaway = self.runaway.watch(&self.setup, &segment, self.harmonizing);
            diverges |= self.watch_harmonics(&segment, runaway.is_some()).is_err()
                || matches!(runaway, Some(Runaway::Beyond(_)));
            self.last = Some(segment);
        }
        outcome
    }

    /// Makes way for a procedure's own commands for the fundamental, and sends them.
    pub(super) fn hand_over(&mut self) {
        let tags = self.desk.take_deferred();
        if !tags.is_empty() {
            self.retire_modal();
            tags.into_iter().for_each(|tag| self.desk.post(tag));
        }
    }

    /// Leaves the rest of the test to the level controller.
    pub(super) fn retire_modal(&mut self) {
        self.modal.retire();
        self.release_modal();
    }

    /// Hands the fundamental to the level controller, as it is.
    fn release_modal(&mut self) {
        let Some(last) = self.last.clone().filter(|_| self.modal.mode().is_some()) else { return };
        let (hz, drive) = (last.frequency_hz(), last.drive().coefficients[1]);
        let release = self.modal.release(1.0 / hz);
        self.post(release);
        self.post(NcoCommand::Frequency { hz, ramp_s: 0.0 });
        self.post(LevelCommand::Resume(drive));
        self.post(LevelLoop::aim(&self.setup, &last, self.course.level(), 0.0));
        self.allow_drive(drive.norm());
        self.retune(hz);
        self.freeze(false);
    }
}
