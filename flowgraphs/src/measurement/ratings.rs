//! What the loop check foretells of the shaker's ratings.

use super::Setup;
use puresine_blocks::device::{Fault, FaultKind};

/// A nonlinear structure differs from the loop check, so only a clear excess is refused.
const CLEAR_EXCESS: f64 = 1.05;
/// The frequencies at which a sweep is tried.
const SWEEP_TRIALS: u32 = 2000;

impl Setup {
    /// Refuses a test whose resonance or control sensors would take the excitation past a rating.
    pub(crate) fn check_ratings(&self) -> Result<(), Fault> {
        for (key, rating) in self.spec.excitation_ratings() {
            for (hz, level) in self.foreseen_points() {
                let amplitude = |channel: usize| self.transfer(channel, hz).norm();
                let notch = self
                    .tightest_notch(hz, amplitude)
                    .map_or(0.0, |notch| notch.1);
                let share =
                    1.0 / (self.spec.combined_level(amplitude) / level).max(notch) / rating.at(hz);
                if share > CLEAR_EXCESS {
                    let cause = format!(
                        "by the loop check, the test would take {share:.2} times the shaker's rating {key} at {hz:.2} Hz"
                    );
                    return Err(Fault::new(FaultKind::PeakLimit, cause));
                }
            }
        }
        Ok(())
    }

    /// Frequencies, each with its level.
    fn foreseen_points(&self) -> Vec<(f64, f64)> {
        let spec = &self.spec;
        if let Some(sweep) = spec.sweep() {
            let (profile, step_s) = (spec.profile(), sweep.duration_s / f64::from(SWEEP_TRIALS));
            let frequencies = (0..=SWEEP_TRIALS).map(|i| sweep.hz_at(f64::from(i) * step_s));
            return frequencies.map(|hz| (hz, profile.at(hz))).collect();
        }
        if !spec.is_phase_locked() {
            return spec.operating_points();
        }
        let resonance = self.check.resonance_near(spec.frequencies()[0]);
        let levels = spec.step_levels();
        let at = |hz: f64| levels.iter().map(move |level| (hz, level.at(hz)));
        resonance
            .iter()
            .flat_map(|mode| at(mode.model.frequency_hz()))
            .collect()
    }
}
