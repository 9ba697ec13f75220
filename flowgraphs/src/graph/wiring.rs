//! Connects the blocks of a supervised loop. They are added in the order of the signal, which is
//! the order in which they are run.

use super::inserts::Output;
use super::{Inserts, SupervisedLoop};
use crate::bench::{Meter, Supervisor};
use crate::gains::RESONANCE_SHIFT;
use futuresdr::blocks::NullSink;
use futuresdr::runtime::{BlockId, BlockRef, Error, Flowgraph};
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::ControlLaw;
use puresine_blocks::version::Prebuilt;
use puresine_blocks::*;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// The blocks of a wired loop, to send messages to or to connect more readers to.
#[derive(Clone, Copy)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is named after its block")]
pub struct LoopBlocks {
    pub source: BlockRef<DeviceSource>,
    pub estimator: BlockRef<Estimator>,
    pub level_controller: BlockRef<LevelController>,
    pub harmonic_controller: BlockRef<HarmonicController>,
    pub oscillator: BlockRef<Oscillator>,
    pub synthesizer: BlockRef<Synthesizer>,
    pub guard: BlockRef<Guard>,
    pub sink: BlockRef<DeviceSink>,
    pub meter: BlockRef<Meter>,
    pub supervisor: BlockRef<Supervisor>,
}

/// What a session's user adds to the loop.
#[derive(Default)]
pub(crate) struct Extras {
    pub inserts: Inserts,
    pub level_law: Option<Box<dyn ControlLaw>>,
    pub harmonic_law: Option<Box<dyn ControlLaw>>,
}

/// The blocks that read, measure and watch the inputs.
struct InputChain {
    source: DeviceSource,
    meter: Meter,
    supervisor: Supervisor,
}

/// The blocks that sense and control, before they are in a flowgraph.
struct Controllers {
    hum: Option<HumCanceller>,
    estimator: Estimator,
    /// The channel that is held at the level, if that is a response.
    controlled: Option<(usize, Estimator)>,
    level: LevelController,
    modal: Option<ModalController>,
    harmonics: HarmonicController,
    /// The channel whose lag a phase-locked loop may have to hold.
    locked: Option<(usize, Estimator, PhaseLockedLoop)>,
}

/// The blocks that make and play the drive.
struct DriveChain {
    oscillator: Oscillator,
    synthesizer: Synthesizer,
    guard: Guard,
    sink: DeviceSink,
}

impl Controllers {
    fn new(test: &mut SupervisedLoop, extras: &mut Extras) -> Result<Self, Fault> {
        let modal = (test.state.suits_a_model().then(|| test.modal_controller())).transpose()?;
        let hum = match test.free_level {
            None => test.hum_canceller()?,
            Some(_) => None,
        };
        let (spec, check) = (&test.state.setup.spec, &test.state.setup.check);
        let band = check.band;
        let mut level = test.level_controller()?;
        if let Some(law) = extras.level_law.take() {
            let low_hz = (1.0 - RESONANCE_SHIFT) * band.low_hz;
            let high_hz = (1.0 + RESONANCE_SHIFT) * band.high_hz;
            level.set_law(
                law,
                1.0 / check.responses[band.channel].peak(low_hz, high_hz),
            );
        }
        let mut harmonics = test.harmonic_controller()?;
        if let Some(law) = extras.harmonic_law.take() {
            harmonics.set_law(law, 1.0 / check.summary.gain);
        }
        let controlled = match band.channel {
            0 => None,
            channel => Some((channel, test.estimator()?)),
        };
        let may_lock = modal.is_none() || test.is_users_procedure;
        let locked = match spec.position(spec.test.response.as_deref()) {
            Some(channel) if may_lock => {
                Some((channel, test.estimator()?, test.phase_locked_loop()?))
            }
            _ => None,
        };
        let estimator = test.estimator()?;
        Ok(Self {
            hum,
            estimator,
            controlled,
            level,
            modal,
            harmonics,
            locked,
        })
    }
}

/// Returns the blocks, and a flag that is set once the procedure has finished.
pub(crate) fn wire(
    mut test: SupervisedLoop,
    flowgraph: &mut Flowgraph,
    mut extras: Extras,
) -> Result<(LoopBlocks, Arc<AtomicBool>), Fault> {
    let controllers = Controllers::new(&mut test, &mut extras)?;
    let (oscillator, synthesizer, guard) = (test.oscillator()?, test.synthesizer()?, test.guard()?);
    let (channels, (source, sink)) = (test.link.channels(), test.link.blocks());
    let (meter, supervisor) = test.blocks();
    let finished = supervisor.finished();
    let inputs = InputChain {
        source,
        meter,
        supervisor,
    };
    let drive = DriveChain {
        oscillator,
        synthesizer,
        guard,
        sink,
    };
    let wiring = Wiring {
        flowgraph,
        inserts: extras.inserts,
        channels,
        signals: Vec::new(),
    };
    match wiring.connect(inputs, controllers, drive) {
        Ok(blocks) => Ok((blocks, finished)),
        Err(error) => Err(Fault::new(FaultKind::Setup, error.to_string())),
    }
}

struct Wiring<'a> {
    flowgraph: &'a mut Flowgraph,
    inserts: Inserts,
    channels: usize,
    /// The drive, then each channel as the controllers are to see it.
    signals: Vec<Output>,
}

fn port(block: impl Into<BlockId>, name: impl Into<String>) -> Output {
    (block.into(), name.into())
}

impl Wiring<'_> {
    fn connect(
        mut self,
        inputs: InputChain,
        controllers: Controllers,
        drive: DriveChain,
    ) -> Result<LoopBlocks, Error> {
        let source = inputs.source.add_to(self.flowgraph)?;
        let doubt = self.condition(source.id(), controllers.hum)?;
        let meter = add_block!(self.flowgraph, inputs.meter)?;
        let supervisor = add_block!(self.flowgraph, inputs.supervisor)?;
        self.join(&port(source, "phase"), meter, "phase")?;
        self.feed_all(meter.id(), doubt)?;
        let (phase, pace) = (port(meter, "tagged_phase"), port(meter, "pace"));

        let estimator = self.estimate(0, controllers.estimator, &phase)?;
        let controlled = match controllers.controlled {
            Some((channel, estimator)) => self.estimate(channel, estimator, &phase)?,
            None => estimator,
        };
        let level_controller = controllers.level.add_to(self.flowgraph)?;
        self.join(&port(controlled, "output"), level_controller, "input")?;
        let mut fundamental = port(level_controller, "output");
        let mut offsets = Vec::new();
        if let Some(modal) = controllers.modal {
            offsets.push(self.hold_by_model(modal, &phase, &mut fundamental)?);
        }
        let harmonic_controller = controllers.harmonics.add_to(self.flowgraph)?;
        self.join(&port(estimator, "output"), harmonic_controller, "input")?;
        self.join(&fundamental, harmonic_controller, "fundamental")?;
        if let Some((channel, response, pll)) = controllers.locked {
            let response = self.estimate(channel, response, &phase)?;
            offsets.push(self.lock_phase(pll, estimator.id(), response.id())?);
        }

        let offset = self.sum(offsets, &pace)?;
        let oscillator = drive.oscillator.add_to(self.flowgraph)?;
        let synthesizer = drive.synthesizer.add_to(self.flowgraph)?;
        let played_phase = port(oscillator, "output");
        self.join(&offset, oscillator, "input")?;
        self.join(&port(harmonic_controller, "output"), synthesizer, "input")?;
        self.join(&played_phase, synthesizer, "phase")?;
        let volts = port(synthesizer, "output");
        let volts = (self.inserts).in_drive(self.flowgraph, volts, pace, played_phase.clone())?;
        self.inserts.listen(self.flowgraph, self.signals.iter())?;
        let guard = drive.guard.add_to(self.flowgraph)?;
        let sink = drive.sink.add_to(self.flowgraph)?;
        self.join(&volts, guard, "input")?;
        self.join(&port(guard, "output"), sink, "input")?;
        self.join(&played_phase, sink, "phase")?;
        self.flowgraph.message(guard, "tripped", sink, "trip")?;
        Ok(LoopBlocks {
            source,
            estimator,
            level_controller,
            harmonic_controller,
            oscillator,
            synthesizer,
            guard,
            sink,
            meter,
            supervisor,
        })
    }

    fn join(&mut self, from: &Output, to: impl Into<BlockId>, input: &str) -> Result<(), Error> {
        (self.flowgraph).stream_dyn(from.0, from.1.clone(), to.into(), input.to_owned())
    }

    /// Leads the channels through any hum canceller and the user's blocks, and returns the canceller's doubt.
    fn condition(
        &mut self,
        source: BlockId,
        hum: Option<HumCanceller>,
    ) -> Result<Option<Output>, Error> {
        let (mut last, mut doubt) = (source, None);
        if let Some(hum) = hum {
            last = hum.add_to(self.flowgraph)?.id();
            doubt = Some(port(last, "doubt"));
            self.join(&port(source, "phase"), last, "phase")?;
            for channel in 0..self.channels {
                let raw = port(source, format!("outputs[{channel}]"));
                self.join(&raw, last, &format!("inputs[{channel}]"))?;
            }
        }
        self.signals.push(port(source, "drive"));
        for channel in 0..self.channels {
            let signal = port(last, format!("outputs[{channel}]"));
            let signal = self.inserts.on_input(self.flowgraph, channel, signal)?;
            self.signals.push(signal);
        }
        Ok(doubt)
    }

    /// Connects the drive, the channels and any `further` signal to a block's `inputs`.
    fn feed_all(&mut self, block: BlockId, further: Option<Output>) -> Result<(), Error> {
        let signals = self.signals.clone().into_iter().chain(further);
        (signals.enumerate())
            .try_for_each(|(index, signal)| self.join(&signal, block, &format!("inputs[{index}]")))
    }

    fn estimate(
        &mut self,
        channel: usize,
        estimator: Estimator,
        phase: &Output,
    ) -> Result<BlockRef<Estimator>, Error> {
        let estimator = estimator.add_to(self.flowgraph)?;
        self.join(&self.signals[channel + 1].clone(), estimator, "input")?;
        self.join(phase, estimator, "phase")?;
        Ok(estimator)
    }

    /// Puts the modal controller into the `fundamental`, and returns its offset in frequency.
    fn hold_by_model(
        &mut self,
        modal: ModalController,
        phase: &Output,
        fundamental: &mut Output,
    ) -> Result<Output, Error> {
        let modal = modal.add_to(self.flowgraph)?;
        self.feed_all(modal.id(), None)?;
        self.join(phase, modal, "phase")?;
        self.join(fundamental, modal, "fundamental")?;
        *fundamental = port(modal, "output");
        Ok(port(modal, "offset"))
    }

    /// Returns the loop's offset in frequency.
    fn lock_phase(
        &mut self,
        pll: PhaseLockedLoop,
        excitation: BlockId,
        response: BlockId,
    ) -> Result<Output, Error> {
        let pll = pll.add_to(self.flowgraph)?;
        self.join(&port(excitation, "output"), pll, "input")?;
        self.join(&port(response, "output"), pll, "response")?;
        Ok(port(pll, "output"))
    }

    /// What paces the oscillator: the sum of the `offsets`, or without any the meter's zeros.
    fn sum(&mut self, mut offsets: Vec<Output>, zeros: &Output) -> Result<Output, Error> {
        if offsets.is_empty() {
            return Ok(zeros.clone());
        }
        let unused = add_block!(self.flowgraph, NullSink::<f32>::new())?;
        self.join(zeros, unused, "input")?;
        if offsets.len() == 1 {
            return Ok(offsets.remove(0));
        }
        let summer = Summer::new(offsets.len()).add_to(self.flowgraph)?;
        for (index, offset) in offsets.iter().enumerate() {
            self.join(offset, summer, &format!("inputs[{index}]"))?;
        }
        Ok(port(summer, "output"))
    }
}
