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
    fn watch(&mut self, segment: &Segment, state: &LoopState, outbox: &mut Outbox) -> Result<(), Fault> {
        let (spec, hz) = (&state.setup.spec, segment.frequency_hz());
        if self.limits.is_empty() {
            let converted = |channel| spec.peak_limits(channel).map(|limit| limit.filter(|limit| limit.slope() != 0));
            self.limits = (0..=spec.responses.len()).map(converted).collect();
        }
        for ((channel, signal), [warning, abort]) in spec.channels().zip(segment.channels()).zip(&mut self.limits) {
            let share = |limit: &Amplitude| {
                (1..=segment.order()).map(|h| signal.amplitude(h) / limit.at(h as f64 * hz)).sum::<f64>()
            };
            if warning.take_if(|limit| hz > 0.0 && share(limit) > 1.0).is_some() {
                outbox.note("warning", format!("`{}` passed its warning limit at {hz:.4} Hz", channel.name()));
            }
            if let Some(share) = abort.as_ref().map(share).filter(|&share| hz > 0.0 && share > 1.0) {
                let cause = format!("at {hz:.4} Hz `{}` reached {share:.3} times its abort limit", channel.name());
                return Err(Fault::new(FaultKind::PeakLimit, cause));
            }
        }
        Ok(())
    }
}
