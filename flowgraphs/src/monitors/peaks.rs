//! Keeps the peak limits that are written as another motion than their sensor's. The link keeps
//! the others, sample by sample.

use super::Monitor;
use crate::measurement::Segment;
use crate::spec::Amplitude;
use crate::state::{LoopState, Outbox};
use puresine_blocks::device::{Fault, FaultKind};

#[derive(Debug, Default)]
pub(super) struct PeakMonitor {
    /// Each channel's warning limit until it is passed, and its abort limit.
    limits: Vec<[Option<Amplitude>; 2]>,
}

impl Monitor for PeakMonitor {
    fn watch(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let (spec, hz) = (&state.setup.spec, segment.frequency_hz());
        if self.limits.is_empty() {
            let converted = |channel| {
                spec.peak_limits(channel)
                    .map(|limit| limit.filter(|limit| limit.slope() != 0))
            };
            self.limits = (0..=spec.responses.len()).map(converted).collect();
        }
        for ((channel, signal), [warning, abort]) in spec
            .channels()
            .zip(segment.channels())
            .zip(&mut self.limits)
        {
            let share = |limit: &Amplitude| {
                (1..=segment.order())
                    .map(|h| signal.amplitude(h) / limit.at(h as f64 * hz))
                    .sum::<f64>()
            };
            if warning
                .take_if(|limit| hz > 0.0 && share(limit) > 1.0)
                .is_some()
            {
                outbox.note(
                    "warning",
                    format!(
                        "`{}` passed its warning limit at {hz:.4} Hz",
                        channel.name()
                    ),
                );
            }
            if let Some(share) = abort
                .as_ref()
                .map(share)
                .filter(|&share| hz > 0.0 && share > 1.0)
            {
                let cause = format!(
                    "at {hz:.4} Hz `{}` reached {share:.3} times its abort limit",
                    channel.name()
                );
                return Err(Fault::new(FaultKind::PeakLimit, cause));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{first_fault, holding, segment};

    #[test]
    fn a_displacement_limit_on_an_accelerometer_sums_each_harmonic_at_its_own_frequency() {
        let mut state = holding(10.0, 1.0);
        state.setup.spec.responses[0].abort_peak = Some(1e-3);
        state
            .setup
            .spec
            .written_in
            .insert("responses[0].abort_peak".into(), "mm".into());
        // 1 mm is 3.948 m/s² at 10 Hz, and nine times that at 30 Hz.
        let verdict = |response: &[(f64, f64)]| {
            first_fault(
                &mut PeakMonitor::default(),
                &state,
                vec![segment(&state, 10.0, &[&[], &[], response])],
            )
        };
        assert_eq!(
            [verdict(&[(1.0, 3.9)]), verdict(&[(1.0, 2.0), (3.0, 17.0)])],
            [None; 2]
        );
        assert_eq!(
            [verdict(&[(1.0, 4.0)]), verdict(&[(1.0, 2.0), (3.0, 18.0)])],
            [Some((0, FaultKind::PeakLimit)); 2]
        );
    }
}
