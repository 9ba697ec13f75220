//! Lowers the harmonics' gains, where the spec lets them adapt, when the loop begins to oscillate.

use super::{Bench, Segment};
use crate::measurement::rms;
use crate::spec::Compensation;
use puresine_blocks::dsp::{HarmonicCommand, LmsCommand, MAX_ORDER};
use std::f64::consts::SQRT_2;

/// The ripple is compared over runs of this many segments.
const RUN: usize = 6;
const MOST_BACK_OFFS: i32 = 5;
/// A ripple that does not die down counts from this share of the fundamental.
const LASTING: f64 = 0.02;

pub(super) struct Calming {
    /// What lay between the harmonics in the latest segments, as shares of the fundamental.
    ripples: Vec<f64>,
    /// How far each harmonic's drive has moved from segment to segment, lately.
    wanders: [f64; MAX_ORDER + 1],
    /// How often each harmonic's kp and ki have been lowered.
    back_offs: [(i32, i32); MAX_ORDER + 1],
    shared_back_offs: i32,
}

impl Default for Calming {
    fn default() -> Self {
        Self { ripples: Vec::new(), wanders: [0.0; _], back_offs: [(0, 0); _], shared_back_offs: 0 }
    }
}

impl Bench {
    /// Sets the estimator's cutoff and the harmonics' shared gains.
    pub fn set_gains(&mut self, cutoff_rad_per_s: f64, kp: f64, ki: f64) {
        (self.gains.cutoff_rad_per_s, self.gains.kp, self.gains.ki) = (cutoff_rad_per_s, kp, ki);
        self.send(LmsCommand::Cutoff(cutoff_rad_per_s));
        self.send_gains();
        if let Some(hz) = self.course.frequency_hz() {
            self.retune(hz);
        }
    }

    pub(super) fn send_gains(&self) {
        for h in self.setup.spec.harmonics() {
            let own = self.setup.spec.control.gains.iter().find(|own| own.harmonic == h);
            let ((kp, ki), times) =
                (own.map_or((self.gains.kp, self.gains.ki), |own| (own.kp, own.ki)), self.calming.back_offs[h]);
            self.send(HarmonicCommand::Gains {
                harmonic: Some(h),
                kp: kp * 0.5_f64.powi(times.0),
                ki: ki * 0.4_f64.powi(times.1),
            });
        }
    }

    pub(crate) fn set_adapt_harmonics(&mut self, adapt: bool) {
        self.setup.spec.control.adapt_harmonics = Some(adapt);
    }

    /// Forgets the last step's ripple, and the back-offs that did not save its point.
    pub(super) fn start_calming(&mut self) {
        self.calming.ripples.clear();
        if self.previous_point.as_ref().is_some_and(|point| !point.status.is_ok())
            && self.calming.back_offs != [(0, 0); _]
        {
            self.calming.back_offs.iter_mut().for_each(|times| *times = (times.0 / 2, times.1 / 2));
            self.send_gains();
        }
    }

    pub(super) fn track_wander(&mut self, segment: &Segment) {
        let Some(last) = &self.last else { return };
        let moves = segment
            .drive()
            .coefficients
            .iter()
            .zip(&last.drive().coefficients)
            .map(|(now, before)| (now - before).norm());
        self.calming.wanders.iter_mut().zip(moves).for_each(|(wander, moved)| *wander += 0.3 * (moved - *wander));
    }

    /// Backs off while an oscillation between the harmonics is still small.
    pub(super) fn calm_harmonics(&mut self, segment: &Segment) {
        let fundamental = segment.excitation().amplitude(1);
        let floor = (3.0 * SQRT_2 * segment.noise_rms(&self.setup.check, 0) / fundamental).max(5e-4);
        let level_error = (self.setup.level_of(segment) / self.course.level() - 1.0).abs();
        let ripple = SQRT_2 * segment.excitation().remainder_rms / fundamental;
        // Harmonics above those fitted are in the remainder too, but they leave the drive still.
        let wanders =
            self.calming.wanders.iter().sum::<f64>() * self.setup.check.summary.gain > 0.01 * ripple * fundamental;
        let ripples = &mut self.calming.ripples;
        if level_error > ripple.max(0.01) || self.course.is_sweeping() && ripple < 0.01 {
            return ripples.clear();
        }
        ripples.push(ripple);
        ripples.drain(..ripples.len().saturating_sub(3 * RUN));
        let [first, second, third] = Vec::from_iter(ripples.chunks_exact(RUN).map(rms))[..] else { return };
        let grows = second > 1.1 * first && third > 1.1 * second && third > floor;
        let lasts = wanders && third > 0.97 * first.max(second) && third > LASTING.max(floor);
        if grows || lasts {
            ripples.clear();
            if self.level.relent() {
                self.send_level_gain(segment.frequency_hz(), Some(segment));
            } else {
                self.back_off("there is an oscillation between the harmonics", Some(segment));
            }
        }
    }

    /// Returns false where the spec fixes the gains, or lowering them has not helped. With a
    /// segment, it spares the harmonics that have no part in what that shows.
    pub(super) fn back_off(&mut self, reason: &str, segment: Option<&Segment>) -> bool {
        let mut harmonics = self.setup.spec.harmonics();
        if self.setup.spec.control.adapt_harmonics != Some(true) || !self.harmonizing || harmonics.is_empty() {
            return false;
        }
        let calming = &mut self.calming;
        calming.ripples.clear();
        // Gains of the paper's kind stay shared, so that they can be written into a spec.
        if self.gains.compensation == Compensation::Latency && self.setup.spec.control.gains.is_empty() {
            if calming.shared_back_offs == MOST_BACK_OFFS {
                return false;
            }
            calming.shared_back_offs += 1;
            let (kp, ki) = (self.gains.kp / 2.0, self.gains.ki / 2.0);
            self.set_gains(self.gains.cutoff_rad_per_s, kp, ki);
            self.note("gains", format!("{reason}, so the gains were halved to kp = {kp:.4e} and ki = {ki:.4e}"));
            return true;
        }
        // Close beside a harmonic, it is the integral gain that takes the damping from a mode.
        // Further off it is both gains, and the oscillation hardly shows whose.
        let most = harmonics.iter().map(|&h| calming.wanders[h]).fold(0.0, f64::max);
        let between = segment.map_or(f64::MAX, |segment| segment.drive().remainder_rms);
        let is_close = most > 2.0 * between;
        let threshold = if most > 0.1 * between { 0.5 * most } else { 0.0 };
        harmonics.retain(|&h| calming.wanders[h] >= threshold && calming.back_offs[h].1 < MOST_BACK_OFFS);
        for &h in &harmonics {
            let (kp_times, ki_times) = calming.back_offs[h];
            calming.back_offs[h] = (kp_times + i32::from(!is_close), ki_times + 1);
        }
        if !harmonics.is_empty() {
            self.send_gains();
            let change = if is_close { "ki was multiplied by 0.4" } else { "kp was halved and ki multiplied by 0.4" };
            self.note("gains", format!("{reason}, so for harmonics {harmonics:?} {change}"));
        }
        !harmonics.is_empty()
    }
}
