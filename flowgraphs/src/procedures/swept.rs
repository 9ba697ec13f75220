use crate::bench::{Bench, Procedure};
use crate::spec::Spacing;
use crate::spec::Spec;
use crate::state::Step;
use puresine_blocks::device::Fault;

/// Settles at the start, then sweeps and logs a point each interval. After a disturbance it
/// goes back to the start of the interval.
#[derive(Debug, Clone)]
pub struct SweptSine {
    start_hz: f64,
    end_hz: f64,
    duration_s: f64,
    logarithmic: bool,
    intervals: usize,
    /// Frequencies, rising, and their levels.
    breakpoints: Vec<(f64, f64)>,
}

impl SweptSine {
    /// The sweep of a valid spec with `kind = "swept-sine"`.
    pub fn from_spec(spec: &Spec) -> Self {
        let test = &spec.test;
        let [start_hz, end_hz, duration_s] =
            [test.start_hz, test.end_hz, test.duration_s].map(Option::unwrap_or_default);
        let breakpoints = match &test.breakpoints {
            Some(points) => points.iter().map(|point| (point.frequency_hz, point.level)).collect(),
            None => vec![(start_hz, spec.levels().first().copied().unwrap_or_default())],
        };
        let intervals = ((duration_s / spec.interval_s()).round() as usize).max(1);
        Self {
            start_hz,
            end_hz,
            duration_s,
            logarithmic: test.spacing != Some(Spacing::Linear),
            intervals,
            breakpoints,
        }
    }

    /// Straight between breakpoints on log-log axes, and flat beyond them.
    fn level_at(&self, hz: f64) -> f64 {
        let above = self.breakpoints.partition_point(|point| point.0 < hz);
        match (above.checked_sub(1).map(|below| self.breakpoints[below]), self.breakpoints.get(above)) {
            (Some((low_hz, low)), Some(&(high_hz, high))) => {
                low * (high / low).powf((hz / low_hz).ln() / (high_hz / low_hz).ln())
            }
            (Some((_, level)), None) | (None, Some(&(_, level))) => level,
            (None, None) => 0.0,
        }
    }

    fn step_at(&self, share: f64) -> Step {
        let hz = match self.logarithmic {
            true => self.start_hz * (self.end_hz / self.start_hz).powf(share),
            false => self.start_hz + (self.end_hz - self.start_hz) * share,
        };
        Step::new(hz, self.level_at(hz))
    }

    pub(super) fn waypoints(&self) -> Vec<Step> {
        (0..=12).map(|i| self.step_at(f64::from(i) / 12.0)).collect()
    }
}

#[async_trait::async_trait]
impl Procedure for SweptSine {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let (mut logged, count) = (0, self.intervals as f64);
        while logged < self.intervals {
            let (share, sweep) = (logged as f64 / count, self.clone());
            bench.measure(self.step_at(share)).await?;
            bench
                .sweep(self.end_hz, (1.0 - share) * self.duration_s, self.logarithmic, move |hz| sweep.level_at(hz))?;
            while logged < self.intervals {
                let middle = self.step_at((logged as f64 + 0.5) / count);
                let Some(window) = bench.collect(middle.frequency_hz * self.duration_s / count).await? else { break };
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
