use super::command::{command_tag, message_ports, next_run};
use crate::dsp::{ModalControl, ModalStatus, Phase};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The log takes the status once in this many samples, and keeps this many: enough for two seconds
/// of latency at the highest sample rate.
const LOG_INTERVAL: u64 = 128;
const LOG_LENGTH: usize = 1 << 14;

/// Sets the drive's fundamental and frequency from a model. See [`ModalControl`].
///
/// # Stream Inputs
/// `inputs[0]`, `inputs[1]`, …: the drive as a [`DeviceSource`](crate::DeviceSource)
/// hands it back, the excitation and each response. `phase`: their phase, and command tags.
/// `fundamental`: what is passed on while it is not engaged, such as a
/// [`LevelController`](crate::LevelController)'s output.
///
/// # Stream Outputs
/// `output`: the drive's fundamental, in volts, with each [`Trend`](crate::dsp::Trend) as a tag for a
/// [`HarmonicController`](crate::HarmonicController). `offset`: in Hz, with the tags, for an
/// [`Oscillator`](crate::Oscillator).
///
/// # Message Inputs
/// `command`: a [`ModalCommand`](crate::dsp::ModalCommand) in `Pmt::Any`.
///
/// # Usage
/// ```
/// use puresine_blocks::ModalController;
/// use puresine_blocks::dsp::{ModalControl, ModalSensors};
/// // A force and a displacement, with 12 ms of latency and at most 10 V.
/// let controller = ModalController::new(ModalControl::new(8000.0, 0.012, 10.0, ModalSensors::default())?);
/// assert_eq!(controller.log().latest(), None);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command)]
pub struct ModalController<
    I = DefaultCpuReader<f32>,
    P = DefaultCpuReader<Phase>,
    F = DefaultCpuReader<Complex64>,
    O = DefaultCpuWriter<Complex64>,
    H = DefaultCpuWriter<f32>,
> where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    F: CpuBufferReader<Item = Complex64>,
    O: CpuBufferWriter<Item = Complex64>,
    H: CpuBufferWriter<Item = f32>,
{
    #[input]
    inputs: Vec<I>,
    #[input]
    phase: P,
    #[input]
    fundamental: F,
    #[output]
    output: O,
    #[output]
    offset: H,
    algorithm: ModalControl,
    samples: u64,
    log: ModalLog,
}

/// The recent statuses of a [`ModalController`], for any thread to read.
#[derive(Debug, Clone, Default)]
pub struct ModalLog(Arc<Mutex<Entries>>);

type Entries = VecDeque<(u64, Option<ModalStatus>)>;

impl ModalLog {
    /// The newest status. `None` while the controller is not engaged.
    pub fn latest(&self) -> Option<ModalStatus> {
        self.at(u64::MAX).and_then(|entry| entry.1)
    }

    /// The last entry made within the block's first `samples`, with its own count of samples.
    /// For samples that have been round the loop, this does not depend on the scheduler.
    pub fn at(&self, samples: u64) -> Option<(u64, Option<ModalStatus>)> {
        self.entries()
            .iter()
            .rev()
            .find(|entry| entry.0 <= samples)
            .copied()
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&self, samples: u64, status: Option<ModalStatus>) {
        let mut entries = self.entries();
        if entries.len() == LOG_LENGTH {
            entries.pop_front();
        }
        entries.push_back((samples, status));
    }
}

impl ModalController {
    /// The block, with default buffers.
    pub fn new(algorithm: ModalControl) -> Self {
        Self::with_buffers(algorithm)
    }
}

impl<I, P, F, O, H> ModalController<I, P, F, O, H>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    F: CpuBufferReader<Item = Complex64>,
    O: CpuBufferWriter<Item = Complex64>,
    H: CpuBufferWriter<Item = f32>,
{
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: ModalControl) -> Self {
        Self {
            inputs: (0..algorithm.signals()).map(|_| I::default()).collect(),
            phase: P::default(),
            fundamental: F::default(),
            output: O::default(),
            offset: H::default(),
            algorithm,
            samples: 0,
            log: ModalLog::default(),
        }
    }

    /// A handle on what it is doing. Take it before the block joins a flowgraph.
    pub fn log(&self) -> ModalLog {
        self.log.clone()
    }

    message_ports! {}
}

#[doc(hidden)]
impl<I, P, F, O, H> Kernel for ModalController<I, P, F, O, H>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    F: CpuBufferReader<Item = Complex64>,
    O: CpuBufferWriter<Item = Complex64>,
    H: CpuBufferWriter<Item = f32>,
{
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let mut ended: Vec<bool> = self.inputs.iter().map(|input| input.finished()).collect();
        ended.extend([self.phase.finished(), self.fundamental.finished()]);
        let signals: Vec<&[f32]> = self.inputs.iter_mut().map(|input| input.slice()).collect();
        let (phases, tags) = self.phase.slice_with_tags();
        let fundamentals = self.fundamental.slice();
        let (drives, mut trends) = self.output.slice_with_tags();
        let (offsets, mut forward) = self.offset.slice_with_tags();
        let arrived = signals.iter().map(|signal| signal.len());
        let arrived = arrived.chain([phases.len(), fundamentals.len()]);
        let available = arrived
            .clone()
            .fold(drives.len().min(offsets.len()), usize::min);
        let count = next_run(&mut self.algorithm, tags, 1, available, &mut forward, io)?;
        let mut frame = vec![0.0; signals.len()];
        for i in 0..count {
            for (sample, signal) in frame.iter_mut().zip(&signals) {
                *sample = signal[i].into();
            }
            let (drive, offset) = self
                .algorithm
                .step_frame(&frame, &phases[i], fundamentals[i]);
            (drives[i], offsets[i]) = (drive, offset as f32);
            if let Some(trend) = self.algorithm.take_trend() {
                trends.add_tag(i, command_tag(trend));
            }
            self.samples += 1;
            if self.samples.is_multiple_of(LOG_INTERVAL) {
                self.log.add(self.samples, self.algorithm.status());
            }
        }
        io.finished = ended
            .into_iter()
            .zip(arrived)
            .any(|(ended, arrived)| ended && count == arrived);
        self.inputs
            .iter_mut()
            .for_each(|input| input.consume(count));
        self.phase.consume(count);
        self.fundamental.consume(count);
        self.output.produce(count);
        self.offset.produce(count);
        Ok(())
    }
}
