use crate::bench::{Bench, Procedure};
use crate::results::Point;
use crate::spec::Spec;
use crate::state::Step;
use puresine_blocks::device::Fault;

/// Settles at one step, then stays there for a fixed time and logs a point each interval.
#[derive(Debug, Clone)]
pub struct Dwell {
    step: Step,
    duration_s: f64,
    intervals: usize,
    /// Whether the spec has left the interval open, so that it may be made longer.
    is_open: bool,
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
            is_open: false,
            logged: 0,
            cycles: 0.0,
        }
    }

    pub(super) fn from_spec(spec: &Spec, step: Step) -> Self {
        Self {
            is_open: spec.test.interval_s.is_none(),
            ..Self::new(step, spec.test.duration_s.unwrap_or(0.0), spec.interval_s())
        }
    }

    fn interval_s(&self) -> f64 {
        self.duration_s / self.intervals as f64
    }

    /// Takes fewer intervals, until each tells the excitation's harmonics from hum and noise, or
    /// lasts `test.max_periods`.
    fn lengthen(&mut self, bench: &mut Bench) {
        let (state, usual) = (bench.state(), self.intervals);
        let judge = state.judge(self.step.frequency_hz);
        let blurs =
            |seconds| (state.last.iter()).any(|last| !judge.shows_harmonics_in(last, seconds));
        let longest_s = state.setup.spec.max_periods() / self.step.frequency_hz;
        while self.intervals > 1 && self.interval_s() < longest_s && blurs(self.interval_s()) {
            self.intervals -= 1;
        }
        if self.intervals < usual {
            bench.plan_points(self.intervals);
            let reason = "so that hum and noise do not hide the excitation's harmonics";
            bench.note(
                "interval",
                format!("each point lasts {:.3} s, {reason}", self.interval_s()),
            );
        }
    }
}

#[async_trait::async_trait]
impl Procedure for Dwell {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let has_settled = bench.measure(self.step).await?.status.is_ok();
        if self.is_open && self.logged == 0 {
            self.lengthen(bench);
        }
        let periods = self.interval_s() * self.step.frequency_hz;
        if has_settled {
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
        if let Some(first) = finished.first().filter(|_| self.is_open) {
            let intervals = (self.duration_s / (first.end_s - first.start_s)).round() as usize;
            self.intervals = intervals.clamp(1, self.intervals);
        }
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
