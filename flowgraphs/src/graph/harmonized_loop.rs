use super::{LoopBlocks, SupervisedLoop};
use crate::bench::{Bench, Procedure, Reporter};
use crate::control::FreeRunning;
use crate::loop_check::{Band, LoopCheck};
use crate::spec::{ChannelSpec, ControlSpec, Spec};
use crate::state::{LoopState, Step};
use futuresdr::runtime::Flowgraph;
use puresine_blocks::device::{Fault, FaultKind, Link};

/// Builds the harmonized loop at one frequency and level on any device.
///
/// The loop runs until it is stopped, and takes changes through its blocks' message ports. It fades
/// out on a lost sensor and on divergence, and measures the latency again after an xrun. It does not
/// know what its messages have asked for, so only a [`SupervisedLoop`] watches the level too.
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
        let state = LoopState::new(&self.spec(link, order), check);
        let watch = Box::new(Watch {
            step: Step::new(self.frequency_hz, self.level),
            link: link.clone(),
        });
        let mut test = SupervisedLoop::checked(link, state, watch, Reporter::unheard());
        test.free_level = Some(self.level);
        test.steering(FreeRunning).wire(flowgraph)
    }

    /// What the supervisor is to know. Its gains stay as they were chosen.
    fn spec(&self, link: &Link, order: usize) -> Spec {
        let channel = |index| ChannelSpec {
            name: Some(link.channel_name(index)),
            ..Default::default()
        };
        let mut spec = Spec {
            excitation: channel(0),
            responses: (1..link.channels()).map(channel).collect(),
            control: self.control.clone(),
            ..Default::default()
        };
        spec.device.sample_rate_hz = link.info().sample_rate_hz;
        spec.excitation.level = Some(self.level);
        spec.limits.drive_v = link.limits().peak_v();
        spec.control.adapt_harmonics = Some(false);
        spec.control.adapt_level = Some(false);
        spec.test.frequencies_hz = Some(vec![self.frequency_hz]);
        spec.test.report_harmonics = Some(order);
        spec
    }
}

/// Lets time pass until the link is stopped.
struct Watch {
    step: Step,
    link: Link,
}

#[async_trait::async_trait]
impl Procedure for Watch {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let mut outcome = bench.go_to(self.step).await;
        while outcome.is_ok() {
            outcome = bench.wait(bench.segment_periods()).await;
        }
        // A stop is this loop's ordinary end.
        self.link.check().map_or(Ok(()), |()| outcome)
    }
}
