use crate::bench::{Bench, Procedure};
use crate::results::Point;
use crate::state::Step;
use puresine_blocks::device::Fault;

/// Settles at one step, then stays there for a fixed time and logs a point each interval.
#[derive(Debug, Clone)]
pub struct Dwell {
    step: Step,
    duration_s: f64,
    intervals: usize,
    logged: usize,
    cycles: f64,
}

impl Dwell {
    /// The interval is adjusted to divide the duration.
    pub fn new(step: Step, duration_s: f64, interval_s: f64) -> Self {
        Self {
            step,
            duration_s,
            intervals: ((duration_s / interval_s).round() as usize).max(1),
            logged: 0,
            cycles: 0.0,
        }
    }
}

#[async_trait::async_trait]
impl Procedure for Dwell {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let periods = self.duration_s / self.intervals as f64 * self.step.frequency_hz;
        if bench.measure(self.step).await?.status.is_ok() {
            bench.calm_down(periods).await?;
        }
        while self.logged < self.intervals {
            if let Some(window) = bench.collect(periods).await? {
                let mut point = bench.judge(&window);
                (self.logged, self.cycles) = (self.logged + 1, self.cycles + point.periods);
                point.cycles = Some(self.cycles);
                bench.report(point)?;
            }
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        (self.logged, self.cycles) = (
            finished.len(),
            finished
                .last()
                .and_then(|point| point.cycles)
                .unwrap_or(0.0),
        );
        true
    }

    fn points(&self) -> Option<usize> {
        Some(self.intervals)
    }
}
