use super::command::{coefficient_output, message_ports, next_run, number, width_tag};
use crate::dsp::{Lms, LmsCommand, Phase};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Estimates a signal's Fourier coefficients 0 to H. See [`Lms`].
///
/// # Stream Inputs
/// `input`: the excitation or a response. `phase`: each sample's phase, and command tags.
///
/// # Stream Outputs
/// `output`: a coefficient stream.
///
/// # Message Inputs
/// `cutoff`: in rad/s. `command`: an [`LmsCommand`] in `Pmt::Any`.
///
/// # Usage
/// ```
/// use puresine_blocks::{Estimator, dsp::Lms};
/// let estimator = Estimator::new(Lms::from_cutoff(48_000.0, 7, 44.7)?);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, cutoff)]
pub struct Estimator<
    I = DefaultCpuReader<f32>,
    P = DefaultCpuReader<Phase>,
    O = DefaultCpuWriter<Complex64>,
> where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = Complex64>,
{
    #[input]
    input: I,
    #[input]
    phase: P,
    #[output]
    output: O,
    algorithm: Lms,
    started: bool,
}

impl Estimator {
    /// The block, with default buffers.
    pub fn new(algorithm: Lms) -> Self {
        Self::with_buffers(algorithm)
    }
}

impl<I, P, O> Estimator<I, P, O>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = Complex64>,
{
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: Lms) -> Self {
        let output = coefficient_output(algorithm.order());
        Self {
            input: I::default(),
            phase: P::default(),
            output,
            algorithm,
            started: false,
        }
    }

    message_ports! { cutoff => |message| number(message).map(LmsCommand::Cutoff) }
}

#[doc(hidden)]
impl<I, P, O> Kernel for Estimator<I, P, O>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = Complex64>,
{
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let width = self.algorithm.order() + 1;
        let ended = (self.input.finished(), self.phase.finished());
        let samples = self.input.slice();
        let (phases, tags) = self.phase.slice_with_tags();
        let (output, mut forward) = self.output.slice_with_tags();
        let available = samples.len().min(phases.len()).min(output.len() / width);
        let count = next_run(&mut self.algorithm, tags, 1, available, &mut forward, io)?;
        if count > 0 && !std::mem::replace(&mut self.started, true) {
            forward.add_tag(0, width_tag(width));
        }
        self.algorithm.run(&samples[..count], phases, output);
        io.finished = (ended.0 && count == samples.len()) || (ended.1 && count == phases.len());
        self.input.consume(count);
        self.phase.consume(count);
        self.output.produce(count * width);
        Ok(())
    }
}
