//! What the person at the [`Remote`](crate::Remote) is shown, and asks for.

use super::{Bench, Segment};

impl Bench {
    pub(super) fn publish(&self, segment: &Segment) {
        let (peaks, xruns) = (self.link.take_peaks(), self.link.health().xruns);
        let (excitation, expected) =
            (segment.excitation(), self.setup.spec.test.hold_periods.map(|hold| hold + self.setup.spec.ramp_periods()));
        self.remote.publish(|telemetry| {
            telemetry.time_s = self.setup.seconds(self.frame);
            telemetry.point_share = expected.map_or(0.0, |expected| (self.periods / expected).min(1.0));
            telemetry.frequency_hz = segment.frequency_hz();
            (telemetry.level, telemetry.target_level) = (self.setup.level_of(segment), self.course.level());
            telemetry.harmonics = (2..=self.setup.spec.report_harmonics())
                .map(|h| excitation.amplitude(h) / excitation.amplitude(1))
                .collect();
            telemetry.residual = self.setup.impurity(excitation).1;
            telemetry.drive_share = segment.drive_bound() / self.link.limits().peak_v();
            telemetry.peaks = peaks.into_iter().map(f64::from).collect();
            telemetry.xruns = xruns;
        });
    }

    /// Returns whether what is being measured must be measured anew.
    pub(super) fn obey_remote(&mut self) -> bool {
        let (paused, harmonizing) = (self.remote.is_paused(), self.remote.is_harmonizing());
        let switched = std::mem::replace(&mut self.harmonizing, harmonizing) != harmonizing;
        if switched {
            self.restart_harmonics(&self.setup.harmonics.clone());
            self.note("harmonization", if harmonizing { "switched on" } else { "switched off" });
        }
        if std::mem::replace(&mut self.course.paused, paused) != paused {
            self.note("pause", if paused { "paused, with the drive on" } else { "resumed" });
        }
        if switched || paused {
            self.interrupt();
        }
        switched || paused
    }
}
