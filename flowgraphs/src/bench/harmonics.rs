//! Passes each segment to the harmonics' strategies, and sends their commands.

use super::{Bench, Segment};
use crate::graph::CONTROL_SHARE;
use puresine_blocks::dsp::{HarmonicCommand, LmsCommand};

/// The share of the level within which the fundamental may be taken to be at rest.
const AT_REST: f64 = 0.3;

impl Bench {
    /// Sets the estimator's cutoff and the harmonics' shared gains.
    pub fn set_gains(&mut self, cutoff_rad_per_s: f64, kp: f64, ki: f64) {
        (self.gains.cutoff_rad_per_s, self.gains.kp, self.gains.ki) = (cutoff_rad_per_s, kp, ki);
        self.post(LmsCommand::Cutoff(cutoff_rad_per_s));
        self.retune(self.course.frequency_hz().unwrap_or(self.setup.check.band.low_hz));
    }

    pub(crate) fn set_adapt_harmonics(&mut self, adapt: bool) {
        self.setup.spec.control.adapt_harmonics = Some(adapt);
    }

    pub(super) fn send_harmonics(&self, harmonics: &[usize]) {
        self.post_all(self.harmonics.commands(&self.setup, &self.gains, harmonics));
    }

    pub(super) fn track_harmonics(&mut self, segment: &Segment) {
        if let Some(last) = &self.last {
            self.harmonics.track(last, segment);
        }
    }

    /// After a slip. Gains that may adapt fall as far as the loop's lag has grown.
    pub(super) fn adopt_latency(&mut self, frames: usize) {
        let before_s = self.gains.lag_s(&self.setup.check);
        (self.setup.check.summary.latency_s, self.setup.check.summary.latency_frames) =
            (self.setup.seconds(frames as u64), frames);
        if self.setup.spec.control.adapt_harmonics == Some(true) {
            let factor = (before_s / self.gains.lag_s(&self.setup.check)).min(1.0);
            (self.gains.kp, self.gains.ki) = (factor * self.gains.kp, factor * self.gains.ki);
        }
        self.harmonics.pardon();
        self.send_harmonics(&self.setup.harmonics);
    }

    /// Forgets what the last step has shown.
    pub(super) fn start_harmonics(&mut self) {
        self.oscillation.restart();
        self.choice.start_step();
        self.harmonics.start_step(self.previous_point.as_ref().is_some_and(|point| !point.status.is_ok()));
        self.send_harmonics(&self.setup.harmonics);
    }

    /// Learns from a segment in which the fundamental is at rest, and takes up further harmonics.
    pub(super) fn adapt_harmonics(&mut self, segment: &Segment) {
        let is_at_rest = (self.setup.level_of(segment) / self.course.level() - 1.0).abs() < AT_REST;
        if !self.harmonizing || self.course.is_sweeping() || !is_at_rest {
            return;
        }
        let changed = self.harmonics.learn(&self.setup, &self.gains, segment);
        self.send_harmonics(&changed);
        if let Some(remedy) = self.harmonics.hold_harmful(&self.setup, segment) {
            self.note("gains", format!("control made the excitation worse than none would, so {}", remedy.message));
            self.send_harmonics(&remedy.harmonics);
            self.restart_harmonics(&remedy.harmonics);
        }
        let headroom_v = CONTROL_SHARE * self.link.limits().peak_v() - segment.drive_bound();
        let mut added = self.choice.review(&self.setup, segment, headroom_v / 2.0);
        if !added.is_empty() {
            added.sort_unstable();
            self.note("harmonics", format!("harmonics {added:?} are now controlled too"));
            self.setup.harmonics.extend(added);
            self.choose_harmonics(segment.frequency_hz());
        }
    }

    /// Keeps the fit and the harmonics that were taken up below half the sample rate at `hz`.
    pub(super) fn fit_harmonics(&mut self, hz: f64) {
        // A phase-locked loop can cross the whole band within a segment.
        let highest_hz = if self.lock.is_some() { self.setup.check.band.high_hz } else { hz };
        self.desk.set_order(self.choice.order(&self.setup, highest_hz));
        let top = self.setup.reach_at(highest_hz).max(self.setup.spec.order());
        if self.setup.harmonics.iter().any(|&h| h > top) {
            self.setup.harmonics.retain(|&h| h <= top);
            self.choose_harmonics(hz);
        }
    }

    fn choose_harmonics(&mut self, hz: f64) {
        self.setup.harmonics.sort_unstable();
        self.post(LmsCommand::Order(self.setup.harmonics.last().copied().unwrap_or(1)));
        self.post(HarmonicCommand::Harmonics(self.setup.harmonics.clone()));
        self.retune(hz);
    }

    /// Returns the harmonics whose gains were lowered: `None` where the spec fixes the gains, or
    /// lowering them has not helped.
    pub(super) fn back_off(&mut self, reason: &str, segment: &Segment) -> Option<Vec<usize>> {
        let remedy = self.harmonics.back_off(&self.setup, &mut self.gains, segment)?;
        self.note("gains", format!("{reason}, so {}", remedy.message));
        self.send_harmonics(&remedy.harmonics);
        Some(remedy.harmonics)
    }

    /// Fades the drive of `harmonics` to zero, from where control starts again if it is on.
    pub(super) fn restart_harmonics(&mut self, harmonics: &[usize]) {
        self.oscillation.restart();
        self.post(HarmonicCommand::Enable(self.harmonizing));
        self.post_all(harmonics.iter().map(|&harmonic| HarmonicCommand::Drive { harmonic, volts: 0.0.into() }));
    }
}
