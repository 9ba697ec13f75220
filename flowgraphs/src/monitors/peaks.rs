//! Keeps the peak limits that are written as another motion than their sensor's, for the harmonics.
//! The link keeps them sample by sample, but its filters read low near the sample rate.

use super::Monitor;
use crate::measurement::Segment;
use crate::spec::Amplitude;
use crate::state::{LoopState, Outbox};
use puresine_blocks::device::{Fault, FaultKind};

#[derive(Debug, Default)]
pub(super) struct PeakMonitor {
    /// Each with its channel and its name.
    limits: Option<Vec<(usize, Amplitude, String)>>,
}

impl Monitor for PeakMonitor {
    fn watch(&mut self, segment: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        let (spec, hz) = (&state.setup.spec, segment.frequency_hz());
        let limits = self.limits.get_or_insert_with(|| {
            let of = |channel| {
                let limits = spec.further_abort_limits(channel).into_iter();
                limits.map(move |(name, limit)| (channel, limit, name))
            };
            let all = (0..=spec.responses.len()).flat_map(of);
            all.filter(|limit| limit.1.slope() != 0).collect()
        });
        // In a move, the transient leaks into the harmonics.
        let is_held = hz > 0.0 && state.since_ramp().is_some();
        for (channel, limit, name) in limits.iter().filter(|_| is_held) {
            let share =
                |h: usize| segment.channels()[*channel].amplitude(h) / limit.at(h as f64 * hz);
            let share: f64 = (1..=segment.order()).map(share).sum();
            if share > 1.0 {
                let channel = spec.channel(*channel).name();
                let cause = format!("at {hz:.4} Hz `{channel}` reached {share:.3} times {name}");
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
