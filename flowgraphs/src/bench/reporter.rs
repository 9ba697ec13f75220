//! Tells the session and the remote what happens.

use crate::measurement::Segment;
use crate::operator::{Remote, Update};
use crate::results::{Event, Point};
use crate::state::LoopState;
use puresine_blocks::device::Link;
use std::sync::mpsc::Sender;

pub(crate) struct Reporter {
    pub updates: Sender<Update>,
    pub remote: Remote,
}

impl Reporter {
    pub fn unheard() -> Self {
        Self {
            updates: std::sync::mpsc::channel().0,
            remote: Remote::default(),
        }
    }

    fn send(&self, update: Update) {
        // A test goes on whether or not anybody listens.
        let _ = self.updates.send(update);
    }

    pub fn note(&self, state: &LoopState, kind: &str, message: String) {
        self.send(Update::Event(Event {
            time_s: state.setup.seconds(state.frame),
            kind: kind.into(),
            message,
        }));
    }

    pub(super) fn point(&self, state: &LoopState, point: Point) {
        self.remote.publish(|telemetry| {
            (telemetry.points_done, telemetry.point_share) = (telemetry.points_done + 1, 0.0)
        });
        if let Some(mode) = state
            .modal_mode()
            .filter(|_| point.end_s == state.setup.seconds(state.frame))
        {
            self.send(Update::Learned(mode.summary(&state.setup.spec)));
        }
        self.send(Update::Point(point));
    }

    pub(super) fn segment(&self, state: &LoopState, link: &Link, segment: &Segment) {
        let (setup, excitation, peaks, xruns) = (
            &state.setup,
            segment.excitation(),
            link.take_peaks(),
            link.health().xruns,
        );
        let expected = setup
            .spec
            .hold_periods_at(segment.frequency_hz())
            .map(|hold| hold + setup.spec.ramp_periods());
        let share = |h: usize| excitation.amplitude(h) / excitation.amplitude(1);
        self.remote.publish(|telemetry| {
            telemetry.time_s = setup.seconds(state.frame);
            telemetry.point_share =
                expected.map_or(0.0, |expected| (state.periods / expected).min(1.0));
            telemetry.frequency_hz = segment.frequency_hz();
            (telemetry.level, telemetry.target_level) =
                (setup.level_of(segment), state.setpoint.level());
            telemetry.harmonics = (2..=setup.spec.report_harmonics()).map(share).collect();
            telemetry.residual = state.waveform.impurity(excitation).1;
            telemetry.drive_share = segment.drive_bound() / link.limits().peak_v();
            telemetry.peaks = peaks.into_iter().map(f64::from).collect();
            telemetry.xruns = xruns;
        });
    }
}
