use crate::bench::{Bench, Procedure};
use crate::results::Point;
use crate::state::LoopState;
use crate::state::Step;
use puresine_blocks::device::Fault;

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
        self.finished <= self.steps.len()
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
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

/// The damping ratio at a point of phase resonance.
pub(super) fn damping_ratio(state: &LoopState, point: &Point) -> Option<f64> {
    let (mode, hz) = (state.locked()?.0, point.frequency_hz);
    let amplitude = |channel: usize, derivative: i32| {
        state.setup.as_derivative(
            channel,
            hz,
            point.signals[channel + 1].harmonics[0].amplitude,
            derivative,
        )
    };
    // A base loads the structure through its acceleration.
    let load = amplitude(0, mode.sensors.base_derivative.map_or(0, |_| 2));
    Some(mode.damping_ratio(hz, load, amplitude(mode.channel, 0)))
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
        for &step in &self.steps[self.finished..] {
            let mut point = bench.measure(step).await?;
            point.natural_frequency_hz = Some(point.frequency_hz);
            point.damping_ratio = damping_ratio(bench.state(), &point);
            bench.report(point)?;
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        self.finished = finished.len();
        self.finished <= self.steps.len()
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}
