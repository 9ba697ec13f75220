use crate::{Bench, Procedure, Step};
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
            let mut point = bench.measure(Step { lag_deg: Some(90.0), ..step }).await?;
            point.natural_frequency_hz = Some(point.frequency_hz);
            point.damping_ratio = bench.damping_ratio(&point);
            bench.report(point)?;
        }
        Ok(())
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}
