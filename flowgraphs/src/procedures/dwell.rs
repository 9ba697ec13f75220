use crate::bench::{Bench, Procedure};
use crate::state::Step;
use puresine_blocks::device::Fault;

/// Settles at one step, then stays there for a fixed time and logs a point each interval.
#[derive(Debug, Clone)]
pub struct Dwell {
    step: Step,
    duration_s: f64,
    intervals: usize,
}

impl Dwell {
    /// The interval is adjusted to divide the duration.
    pub fn new(step: Step, duration_s: f64, interval_s: f64) -> Self {
        Self { step, duration_s, intervals: ((duration_s / interval_s).round() as usize).max(1) }
    }
}

#[async_trait::async_trait]
impl Procedure for Dwell {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.measure(self.step).await?;
        let periods = self.duration_s / self.intervals as f64 * self.step.frequency_hz;
        let mut logged = 0;
        while logged < self.intervals {
            if let Some(window) = bench.collect(periods).await? {
                bench.report(bench.judge(&window))?;
                logged += 1;
            }
        }
        Ok(())
    }

    fn points(&self) -> Option<usize> {
        Some(self.intervals)
    }
}
