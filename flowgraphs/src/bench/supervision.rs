//! Passes each segment to the monitors, and acts on their verdicts.

use super::holding::split;
use super::{Bench, Segment};
use crate::monitors::{DIVERGED, Driving, Oscillation, Reading, Runaway};
use puresine_blocks::device::{Fault, FaultKind};

impl Bench {
    pub(super) fn supervise(&mut self, segment: &Segment) -> Result<(), Fault> {
        if self.course.step.is_none() {
            return Ok(());
        }
        // A segment in which the drive itself is changing fast says little about a gain.
        if segment.drive().amplitude(1) >= 1e-7 * self.link.limits().peak_v() && self.last.is_some() {
            let modal_channel = self.modal.mode().map(|mode| mode.channel);
            let driving = Driving { since_ramp: self.course.since_ramp, is_manual: self.course.manual, modal_channel };
            let ceiling = self.sensors.watch(&self.setup, segment, driving)?;
            self.post_all(ceiling);
        }
        let runaway =
            if self.course.jumped { None } else { self.runaway.watch(&self.setup, segment, self.harmonizing) };
        if !self.course.manual {
            if self.modal.mode().is_none() {
                self.runaway.watch_overshoots(&self.setup, segment, self.course.level())?;
            }
            self.watch_harmonics(segment, runaway == Some(Runaway::Harmonics))?;
        }
        if let Some(Runaway::Beyond(fault)) = runaway {
            return Err(fault);
        }
        self.headroom.watch(&self.setup, segment, self.course.level())
    }

    pub(super) fn watch_harmonics(&mut self, segment: &Segment, runs_away: bool) -> Result<(), Fault> {
        if !(self.harmonizing && self.setup.is_harmonized()) {
            return Ok(());
        }
        let mut reading =
            Reading::of(&self.setup, segment, self.last.as_ref(), self.course.level(), self.harmonics.wander());
        reading.is_on_level &=
            self.course.since_ramp.is_some() && !(self.course.is_sweeping() && reading.ripple < 0.01);
        // A stop that begins to hit makes the residual grow too, but only in a move.
        let is_moving = self.course.since_ramp.is_none_or(|segments| segments < 3);
        reading.is_driven &= !(reading.is_helped && is_moving && !self.alignment.is_unverified());
        let runs_away = runs_away && reading.is_driven;
        match self.oscillation.watch(reading) {
            None if !runs_away => {}
            Some(Oscillation::Ripple) if !runs_away => {
                self.oscillation.restart();
                if self.level.relent() {
                    self.send_level_gain(segment.frequency_hz(), Some(segment));
                } else {
                    self.back_off("there is an oscillation between the harmonics", segment);
                }
            }
            _ => {
                let lowered =
                    (!self.alignment.is_unverified()).then(|| self.back_off("the loop began to diverge", segment));
                let (hz, percent) = (segment.frequency_hz(), 100.0 * reading.residual);
                let cause =
                    format!("the harmonic controllers diverge or cycle at {hz:.4} Hz: the residual is {percent:.0} %");
                let mut lowered = lowered.flatten().ok_or(Fault::new(FaultKind::Diverged, cause))?;
                // A drive that cancels much more than it leaves is kept.
                let error = |h: usize| self.setup.harmonic_error(segment.excitation(), h).norm();
                lowered.retain(|&h| h > segment.order() || self.setup.uncontrolled(segment, h) < 2.0 * error(h));
                self.restart_harmonics(&lowered);
            }
        }
        Ok(())
    }

    /// Lets `periods` pass. While the residual shoots up or the excitation is high, they pass one at a time, and one that
    /// shows a divergence or a runaway is returned at once.
    pub(super) async fn pass_watchfully(&mut self, periods: f64) -> Result<Segment, Fault> {
        let grade = |bench: &Self, segment: &Segment| match bench.course.jumped {
            true => (false, false),
            false => bench.runaway.grade(&bench.setup, segment, bench.harmonizing),
        };
        let is_alert = self.oscillation.is_alert();
        if !(is_alert || self.last.as_ref().is_some_and(|last| grade(self, last).0)) {
            return self.pass(periods).await;
        }
        let mut pieces = Vec::new();
        for length in split(periods, 1.0) {
            let piece = self.pass(length).await?;
            let diverges =
                is_alert && Reading::of(&self.setup, &piece, None, self.course.level(), 0.0).residual > DIVERGED;
            if diverges || grade(self, &piece).1 {
                return Ok(piece);
            }
            pieces.push(piece);
        }
        Segment::join(&pieces)
    }

    pub(super) fn allow_drive(&mut self, volts: f64) {
        let ceiling = self.sensors.allow(volts);
        self.post(ceiling);
    }

    /// Whether the level controller is waiting for the ceiling, or stuck at the limit.
    pub(super) fn is_drive_capped(&self, segment: &Segment) -> bool {
        segment.drive().amplitude(1) > 0.9 * self.sensors.ceiling_v().min(self.link.limits().peak_v())
    }
}
