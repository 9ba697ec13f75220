use super::{LoopBlocks, Plan};
use crate::gains::Gains;
use crate::loop_check::{Band, LoopCheck};
use crate::spec::ControlSpec;
use futuresdr::runtime::Flowgraph;
use puresine_blocks::device::{Fault, FaultKind, Link};

/// Builds the harmonized loop at one frequency and level on any device.
///
/// The loop runs until it is stopped, and takes changes through its blocks' message ports. It has
/// the link's and the guard's protection, but nothing watches for a lost sensor or for
/// divergence: that takes a [`Session`](crate::Session).
#[derive(Debug, Clone)]
pub struct HarmonizedLoop {
    frequency_hz: f64,
    level: f64,
    control: ControlSpec,
}

impl HarmonizedLoop {
    /// A loop that holds the link's first channel at the peak `level`, and cancels `harmonics`.
    pub fn new(frequency_hz: f64, level: f64, harmonics: &[usize]) -> Self {
        Self {
            frequency_hz,
            level,
            control: ControlSpec {
                harmonics: Some(harmonics.to_vec()),
                ..Default::default()
            },
        }
    }

    /// Sets the estimator's cutoff, instead of leaving it to the loop check.
    pub fn cutoff(mut self, rad_per_s: f64) -> Self {
        self.control.cutoff_rad_per_s = Some(rad_per_s);
        self
    }

    /// Sets the harmonics' gains, in V/unit and V/(unit·s).
    pub fn gains(mut self, kp: f64, ki: f64) -> Self {
        (self.control.kp, self.control.ki) = (Some(kp), Some(ki));
        self
    }

    /// Sets the level controller's gain, in V/(unit·s).
    pub fn level_gain(mut self, ki: f64) -> Self {
        self.control.level_ki = Some(ki);
        self
    }

    /// Runs a loop check on `link`, then adds the loop to `flowgraph`.
    pub fn wire(&self, flowgraph: &mut Flowgraph, link: &Link) -> Result<LoopBlocks, Fault> {
        let harmonics = self.control.harmonics.clone().unwrap_or_default();
        let order = harmonics.iter().copied().max().unwrap_or(1);
        if 2.0 * order as f64 * self.frequency_hz >= link.info().sample_rate_hz {
            return Err(Fault::new(
                FaultKind::Setup,
                format!("harmonic {order} is not below half the sample rate"),
            ));
        }
        puresine_blocks::check_environment()?;
        let check = LoopCheck::run(
            link,
            Band::new(self.frequency_hz, self.frequency_hz, order, self.level),
        )?;
        check.check_reach(link.limits().peak_v())?;
        let gains = Gains::choose(&check, &self.control, order);
        let plan = Plan {
            frequency_hz: self.frequency_hz,
            level: self.level,
            harmonics,
            order,
            gains,
            locked: None,
        };
        plan.wire(flowgraph, link, &check, Default::default())
    }
}
