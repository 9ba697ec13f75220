use super::identifier::Identifier;
use crate::bench::{Bench, Procedure};
use crate::results::Point;
use crate::state::Step;
use puresine_blocks::device::Fault;

/// The share by which a spreadsheet may have rounded a number.
const ROUNDING: f64 = 0.005;
/// A step that is only passed settles to this share.
const RETRACING: f64 = 0.003;

/// Measures one point at each step: a stepped sine, or with lags a test stepped in phase.
#[derive(Debug, Clone)]
pub struct Stepped {
    steps: Vec<Step>,
    finished: usize,
}

impl Stepped {
    /// The steps, in order.
    pub fn new(steps: Vec<Step>) -> Self {
        Self { steps, finished: 0 }
    }
}

#[async_trait::async_trait]
impl Procedure for Stepped {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        retrace(bench, &self.steps, self.finished).await?;
        for &step in &self.steps[self.finished..] {
            let point = bench.measure(step).await?;
            bench.report(point)?;
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        self.finished = finished.len();
        are_first_of(&self.steps, finished)
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}

/// Whether `points` are those of the first steps, as far as their frequencies and levels tell.
pub(super) fn are_first_of(steps: &[Step], points: &[Point]) -> bool {
    let is_near = |a: f64, b: f64| (a / b - 1.0).abs() < ROUNDING;
    let fits = |(step, point): (&Step, &Point)| {
        (step.lag_deg.is_some() || is_near(point.frequency_hz, step.frequency_hz))
            && is_near(point.target_level, step.level_at(point.frequency_hz))
    };
    points.len() <= steps.len() && steps.iter().zip(points).all(fits)
}

/// Goes the way of the first `finished` steps again, so that the structure comes to the next one on
/// the same branch. It stops at each turn and jump, and more often toward the end.
pub(super) async fn retrace(
    bench: &mut Bench,
    steps: &[Step],
    finished: usize,
) -> Result<(), Fault> {
    let values = |i: usize| {
        [
            steps[i].frequency_hz,
            steps[i].level,
            steps[i].lag_deg.unwrap_or(0.0),
        ]
    };
    let heading = |i: usize| [0, 1, 2].map(|k| values(i + 1)[k].total_cmp(&values(i)[k]));
    let mut last = None;
    for i in (0..finished).filter(|_| finished < steps.len()) {
        let skipped = last.map_or(1, |last| i - last);
        let turns = i == 0
            || heading(i - 1) != heading(i)
            || steps[i..=i + 1]
                .iter()
                .any(|step| step.drive_factor.is_some());
        if turns || 2 * skipped > finished - i {
            bench
                .go_in(steps[i], skipped as f64 * bench.spec().ramp_periods())
                .await?;
            let window = bench.settle(RETRACING, true).await?;
            // It is judged so that its time does not count toward the next point.
            bench.judge(&window);
            last = Some(i);
        }
    }
    Ok(())
}

pub(super) fn at_resonance(mut step: Step) -> Step {
    step.lag_deg = Some(90.0);
    step
}

/// Holds phase resonance at each level, and reports the natural frequency and the damping.
#[derive(Debug, Clone)]
pub struct Backbone {
    steps: Vec<Step>,
    finished: usize,
}

impl Backbone {
    /// The steps, in order. Their lags are taken as 90°.
    pub fn new(steps: Vec<Step>) -> Self {
        Self {
            steps: steps.into_iter().map(at_resonance).collect(),
            finished: 0,
        }
    }
}

#[async_trait::async_trait]
impl Procedure for Backbone {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        retrace(bench, &self.steps, self.finished).await?;
        let mut identifier = Identifier::default();
        for &step in &self.steps[self.finished..] {
            let mut point = bench.measure(step).await?;
            identifier.complete(bench, &mut point);
            bench.report(point)?;
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        self.finished = finished.len();
        are_first_of(&self.steps, finished)
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}
