//! Wires the harmonized loop.

use super::Inserts;
use crate::bench::Sequencer;
use crate::gains::Gains;
use crate::loop_check::LoopCheck;
use crate::state::{CONTROL_SHARE, START_PERIODS};
use futuresdr::blocks::{Apply, NullSink};
use futuresdr::prelude::*;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{
    Adjustable, ControlLaw, HarmonicCommand, HarmonicPi, HumFilter, LevelPi, Limiter, Lms,
    LmsCommand, ModalControl, Nco, Pll, Series,
};
use puresine_blocks::*;
use std::result::Result;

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
}

/// What the graph is to be.
pub(crate) struct Plan {
    pub frequency_hz: f64,
    pub level: f64,
    pub harmonics: Vec<usize>,
    pub order: usize,
    pub gains: Gains,
    /// The channel whose lag a phase-locked loop holds.
    pub locked: Option<usize>,
}

/// What a session adds to the bare loop.
#[derive(Default)]
pub(crate) struct Extras {
    pub sequencer: Option<Sequencer>,
    pub modal: Option<ModalController>,
    pub inserts: Inserts,
    pub level_law: Option<Box<dyn ControlLaw>>,
    pub harmonic_law: Option<Box<dyn ControlLaw>>,
}

/// A graph that cannot be built, or its blocks' parameters refused.
#[derive(Debug, thiserror::Error)]
enum WiringError {
    #[error(transparent)]
    Parameter(#[from] ParameterError),
    #[error(transparent)]
    Graph(#[from] Error),
}

impl Plan {
    pub fn wire(
        &self,
        fg: &mut Flowgraph,
        link: &Link,
        check: &LoopCheck,
        extras: Extras,
    ) -> Result<LoopBlocks, Fault> {
        self.connect(fg, link, check, extras)
            .map_err(|error| Fault::new(FaultKind::Setup, error.to_string()))
    }

    pub fn modal_controller(
        link: &Link,
        check: &LoopCheck,
    ) -> Result<Option<ModalController>, Fault> {
        let (summary, limit_v) = (&check.summary, CONTROL_SHARE * link.limits().peak_v());
        let control = |model| {
            ModalControl::for_rig(summary.sample_rate_hz, summary.latency_s, limit_v, model)
        };
        Ok(check
            .model
            .clone()
            .map(control)
            .transpose()?
            .map(ModalController::new))
    }

    fn harmonic_pi(&self, check: &LoopCheck, limit_v: f64) -> Result<HarmonicPi, ParameterError> {
        let mut pi = HarmonicPi::new(
            check.summary.sample_rate_hz,
            self.order,
            &self.harmonics,
            limit_v,
        )?
        .with_transition(START_PERIODS / self.frequency_hz)?
        .with_gains(self.gains.kp, self.gains.ki)?;
        for &h in &self.harmonics {
            let weight = self.gains.weight(check, h as f64 * self.frequency_hz);
            pi.apply(&HarmonicCommand::Weight {
                harmonic: Some(h),
                weight,
            })?;
        }
        Ok(pi)
    }

    /// Blocks are added in the order of the signal, which is the order in which they are run.
    fn connect(
        &self,
        fg: &mut Flowgraph,
        link: &Link,
        check: &LoopCheck,
        extras: Extras,
    ) -> Result<LoopBlocks, WiringError> {
        let (rate, order, limit_v) = (
            link.info().sample_rate_hz,
            self.order,
            link.limits().peak_v(),
        );
        let Extras {
            sequencer,
            modal,
            inserts,
            level_law,
            harmonic_law,
        } = extras;
        let (source, sink) = link.blocks();
        let source = fg.add(source);
        let mut inputs = source.id();
        if sequencer.is_some() && !check.hum.lines.is_empty() {
            let filter = HumFilter::new(rate, check.hum.mains_hz, &check.hum.lines)?;
            inputs = fg.add(HumCanceller::new(filter, link.channels())).id();
            fg.stream_dyn(source, "phase", inputs, "phase")?;
            for i in 0..link.channels() {
                fg.stream_dyn(
                    source,
                    format!("outputs[{i}]"),
                    inputs,
                    format!("inputs[{i}]"),
                )?;
            }
        }
        let outputs = (0..link.channels())
            .map(|channel| inserts.on_input(fg, channel, (inputs, format!("outputs[{channel}]"))));
        let outputs = outputs.collect::<Result<Vec<_>, _>>()?;
        let feed = |fg: &mut Flowgraph, channel: usize, to: BlockId, port: &str| {
            fg.stream_dyn(
                outputs[channel].0,
                outputs[channel].1.clone(),
                to,
                port.to_owned(),
            )
        };
        let sequencer = sequencer.map(|sequencer| fg.add(sequencer));
        let estimator_of = |fg: &mut Flowgraph, channel: usize| {
            let mut lms = Lms::from_cutoff(rate, order, self.gains.cutoff_rad_per_s)?;
            lms.apply(&LmsCommand::Order(
                self.harmonics.iter().copied().max().unwrap_or(order),
            ))?;
            let estimator = fg.add(Estimator::new(lms));
            feed(fg, channel, estimator.id(), "input")?;
            match &sequencer {
                Some(sequencer) => fg.stream(
                    sequencer,
                    Sequencer::tagged_phase,
                    &estimator,
                    Estimator::phase,
                )?,
                None => fg.stream(&source, DeviceSource::phase, &estimator, Estimator::phase)?,
            }
            Ok::<_, WiringError>(estimator)
        };
        let estimator = estimator_of(fg, 0)?;
        let controlled = if check.band.channel == 0 {
            estimator
        } else {
            estimator_of(fg, check.band.channel)?
        };
        let level_pi = LevelPi::new(
            rate,
            self.level,
            self.gains.level_ki,
            CONTROL_SHARE * limit_v,
        )?;
        let (mut level_block, band) = (LevelController::new(level_pi, order), check.band);
        if let Some(law) = level_law {
            level_block.set_law(
                law,
                1.0 / check.responses[band.channel].peak(0.85 * band.low_hz, 1.15 * band.high_hz),
            );
        }
        let mut harmonic_block =
            HarmonicController::new(self.harmonic_pi(check, CONTROL_SHARE * limit_v)?);
        if let Some(law) = harmonic_law {
            harmonic_block.set_law(law, 1.0 / check.summary.gain);
        }
        let level_controller = fg.add(level_block);
        let modal = modal.map(|controller| fg.add(controller));
        let harmonic_controller = fg.add(harmonic_block);
        fg.stream(
            &controlled,
            Estimator::output,
            &level_controller,
            LevelController::input,
        )?;
        fg.stream(
            &estimator,
            Estimator::output,
            &harmonic_controller,
            HarmonicController::input,
        )?;
        if let (Some(modal), Some(sequencer)) = (&modal, &sequencer) {
            fg.stream(&source, DeviceSource::drive, modal, |block| {
                &mut block.inputs()[0]
            })?;
            for channel in 0..link.channels() {
                feed(fg, channel, modal.id(), &format!("inputs[{}]", channel + 1))?;
            }
            fg.stream(
                sequencer,
                Sequencer::tagged_phase,
                modal,
                ModalController::phase,
            )?;
            fg.stream(
                &level_controller,
                LevelController::output,
                modal,
                ModalController::fundamental,
            )?;
        }
        let fundamental = modal.map_or(level_controller.id(), |modal| modal.id());
        fg.stream_dyn(fundamental, "output", harmonic_controller, "fundamental")?;

        let mut pll = None;
        if let Some(channel) = self.locked {
            let response = estimator_of(fg, channel)?;
            // It stays open until the bench gives it gains and bounds.
            let block =
                pll.insert(fg.add(PhaseLockedLoop::new(Pll::new(rate, 1.0, 0.0, 0.0)?, order)));
            fg.stream(&estimator, Estimator::output, block, PhaseLockedLoop::input)?;
            fg.stream(
                &response,
                Estimator::output,
                block,
                PhaseLockedLoop::response,
            )?;
        }
        let (pacer, port): (BlockId, _) = match (modal, pll, sequencer) {
            (Some(modal), Some(pll), _) => {
                let offsets = fg.add(Summer::new(2));
                fg.stream_dyn(modal, "offset", offsets, "inputs[0]")?;
                fg.stream_dyn(pll, "output", offsets, "inputs[1]")?;
                (offsets.id(), "output")
            }
            (Some(modal), ..) => (modal.id(), "offset"),
            (_, Some(pll), _) => (pll.id(), "output"),
            (.., Some(sequencer)) => (sequencer.id(), "pace"),
            (.., None) => {
                let zeros = fg.add(Apply::new(|_: &f32| 0.0_f32));
                fg.stream(&source, DeviceSource::drive, &zeros, Apply::input)?;
                (zeros.id(), "output")
            }
        };
        let oscillator = fg.add(Oscillator::new(Nco::new(rate, self.frequency_hz)?));
        let synthesizer = fg.add(Synthesizer::new(Series::new(rate, order)?));

        let mut drive = (synthesizer.id(), "output".to_owned());
        if let Some(sequencer) = sequencer {
            drive = inserts.in_drive(
                fg,
                drive,
                (sequencer.id(), "pace".into()),
                (oscillator.id(), "output".into()),
            )?;
            inserts.listen(fg, [(source.id(), "drive".into())].iter().chain(&outputs))?;
        }
        let guard = fg.add(Guard::new(Limiter::new(
            rate,
            limit_v,
            START_PERIODS / self.frequency_hz,
        )?));
        let sink = fg.add(sink);
        fg.stream_dyn(pacer, port, oscillator, "input")?;
        fg.stream(
            &harmonic_controller,
            HarmonicController::output,
            &synthesizer,
            Synthesizer::input,
        )?;
        fg.stream(
            &oscillator,
            Oscillator::output,
            &synthesizer,
            Synthesizer::phase,
        )?;
        fg.stream(&oscillator, Oscillator::output, &sink, DeviceSink::phase)?;
        fg.stream_dyn(drive.0, drive.1, guard, "input")?;
        fg.stream(&guard, Guard::output, &sink, DeviceSink::input)?;
        fg.message(guard, "tripped", sink, "trip")?;

        if let Some(sequencer) = sequencer {
            fg.stream(&source, DeviceSource::phase, &sequencer, Sequencer::phase)?;
            fg.stream(&source, DeviceSource::drive, &sequencer, |block| {
                &mut block.inputs()[0]
            })?;
            for channel in 0..link.channels() {
                feed(
                    fg,
                    channel,
                    sequencer.id(),
                    &format!("inputs[{}]", channel + 1),
                )?;
            }
            if inputs != source.id() {
                fg.stream_dyn(
                    inputs,
                    "doubt",
                    sequencer,
                    format!("inputs[{}]", link.channels() + 1),
                )?;
            }
            if pacer != sequencer.id() {
                let unused = fg.add(NullSink::<f32>::new());
                fg.stream(&sequencer, Sequencer::pace, &unused, NullSink::input)?;
            }
        } else {
            for channel in 1..link.channels() {
                let unused = fg.add(NullSink::<f32>::new());
                fg.stream(
                    &source,
                    |block| &mut block.outputs()[channel],
                    &unused,
                    NullSink::input,
                )?;
            }
        }
        Ok(LoopBlocks {
            source,
            estimator,
            level_controller,
            harmonic_controller,
            oscillator,
            synthesizer,
            guard,
            sink,
        })
    }
}
