use crate::bench::{Bench, Procedure};
use crate::measurement::Setup;
use crate::results::Point;
use crate::rig_model::{Mode, Steady, own_pole};
use crate::state::LoopState;
use crate::state::Step;
use num_complex::Complex64;
use puresine_blocks::device::Fault;
use std::f64::consts::TAU;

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

/// A point's fundamentals, in the terms of the model of `mode`.
fn in_model_terms(setup: &Setup, mode: &Mode, point: &Point) -> Steady {
    let phasor = |signal: usize| {
        let first = point.signals[signal].harmonics[0];
        Complex64::from_polar(first.amplitude, first.phase_deg.to_radians())
    };
    let as_derivative = |channel: usize, derivative: i32| {
        let reported = setup.spec.channel(channel).reported_quantity().derivative();
        let turn = Complex64::new(0.0, TAU * point.frequency_hz);
        phasor(channel + 1) * turn.powi(derivative - reported.unwrap_or(0))
    };
    Steady {
        hz: point.frequency_hz,
        drive: phasor(0),
        // A base loads the structure through its acceleration.
        load: as_derivative(0, mode.sensors.base_derivative.map_or(0, |_| 2)),
        displacement: as_derivative(mode.channel, 0),
    }
}

/// The damping ratio at a point of phase resonance, from the mode's own part of the response.
pub(super) fn damping_ratio(state: &LoopState, point: &Point) -> Option<f64> {
    let mode = state.locked()?.0;
    let steady = in_model_terms(&state.setup, &mode, point);
    let own = mode.model.lagging(steady.load, steady.displacement);
    Some(mode.damping_ratio(steady.hz, steady.load.norm(), own.norm()))
}

/// The mode's pole at a point, if it has a close neighbour.
fn mixed_pole(state: &LoopState, point: &Point) -> Option<Complex64> {
    let (mode, rig) = (state.locked()?.0, state.setup.check.model.as_ref()?);
    own_pole(rig, &mode, in_model_terms(&state.setup, &mode, point))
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
            if let Some(pole) = mixed_pole(bench.state(), &point) {
                point.natural_frequency_hz = Some(pole.norm() / TAU);
                point.damping_ratio = Some(-pole.re / pole.norm());
            }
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
