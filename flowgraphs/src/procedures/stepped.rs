use crate::bench::{Bench, Procedure};
use crate::results::Point;
use crate::state::LoopState;
use crate::state::Step;
use puresine_blocks::device::Fault;

/// Measures one point at each step: a stepped sine, or with lags a test stepped in phase.
#[derive(Debug, Clone)]
pub struct Stepped {
    steps: Vec<Step>,
}

impl Stepped {
    /// The steps, in order.
    pub fn new(steps: Vec<Step>) -> Self {
        Self { steps }
    }
}

#[async_trait::async_trait]
impl Procedure for Stepped {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        for &step in &self.steps {
            let point = bench.measure(step).await?;
            bench.report(point)?;
        }
        Ok(())
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}

pub(super) fn at_resonance(mut step: Step) -> Step {
    step.lag_deg = Some(90.0);
    step
}

/// The damping ratio at a point of phase resonance.
pub(super) fn damping_ratio(state: &LoopState, point: &Point) -> Option<f64> {
    let (mode, hz) = (state.locked()?.0, point.frequency_hz);
    let amplitude = |channel: usize, derivative: i32| {
        state.setup.as_derivative(channel, hz, point.signals[channel + 1].harmonics[0].amplitude, derivative)
    };
    // A base loads the structure through its acceleration.
    let load = amplitude(0, mode.sensors.base_derivative.map_or(0, |_| 2));
    Some(mode.damping_ratio(hz, load, amplitude(mode.channel, 0)))
}

/// Holds phase resonance at each level, and reports the natural frequency and the damping.
#[derive(Debug, Clone)]
pub struct Backbone {
    steps: Vec<Step>,
}

impl Backbone {
    /// The steps, in order. Their lags are taken as 90°.
    pub fn new(steps: Vec<Step>) -> Self {
        Self { steps }
    }
}

#[async_trait::async_trait]
impl Procedure for Backbone {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        for &step in &self.steps {
            let mut point = bench.measure(at_resonance(step)).await?;
            point.natural_frequency_hz = Some(point.frequency_hz);
            point.damping_ratio = damping_ratio(bench.state(), &point);
            bench.report(point)?;
        }
        Ok(())
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}
