use super::command::{MESSAGE_RAMP_S, index, message_ports, next_run, numbers};
use crate::dsp::{Phase, Series, SeriesCommand};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Turns Fourier coefficients and a phase into a waveform. See [`Series`].
///
/// # Stream Inputs
/// `input`: a coefficient stream, and command tags. Zeros will do for an open-loop waveform.
/// `phase`: each sample's phase.
///
/// # Stream Outputs
/// `output`: the waveform.
///
/// # Message Inputs
/// `harmonic`: the list `[harmonic, amplitude, phase_deg]`, an offset reached in one second.
/// `command`: a [`SeriesCommand`] in `Pmt::Any`.
///
/// # Usage
/// ```
/// use puresine_blocks::{Synthesizer, dsp::Series};
/// let synthesizer = Synthesizer::new(Series::new(48_000.0, 7)?);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, harmonic)]
pub struct Synthesizer<
    I = DefaultCpuReader<Complex64>,
    P = DefaultCpuReader<Phase>,
    O = DefaultCpuWriter<f32>,
> where
    I: CpuBufferReader<Item = Complex64>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = f32>,
{
    #[input]
    input: I,
    #[input]
    phase: P,
    #[output]
    output: O,
    algorithm: Series,
}

impl Synthesizer {
    /// The block, with default buffers.
    pub fn new(algorithm: Series) -> Self {
        Self::with_buffers(algorithm)
    }
}

impl<I, P, O> Synthesizer<I, P, O>
where
    I: CpuBufferReader<Item = Complex64>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = f32>,
{
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: Series) -> Self {
        Self {
            input: I::default(),
            phase: P::default(),
            output: O::default(),
            algorithm,
        }
    }

    message_ports! {
        harmonic => |message| {
            let [h, amplitude, phase_deg] = numbers(message)?[..] else { return None };
            let amplitude = Complex64::from_polar(amplitude, phase_deg.to_radians());
            Some(SeriesCommand::Offset { harmonic: index(h)?, amplitude, ramp_s: MESSAGE_RAMP_S })
        },
    }
}

#[doc(hidden)]
impl<I, P, O> Kernel for Synthesizer<I, P, O>
where
    I: CpuBufferReader<Item = Complex64>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = f32>,
{
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let width = self.algorithm.order() + 1;
        let ended = (self.input.finished(), self.phase.finished());
        let (coefficients, tags) = self.input.slice_with_tags();
        let phases = self.phase.slice();
        let (samples, mut forward) = self.output.slice_with_tags();
        let arrived = coefficients.len() / width;
        let available = arrived.min(phases.len()).min(samples.len());
        let count = next_run(
            &mut self.algorithm,
            tags,
            width,
            available,
            &mut forward,
            io,
        )?;
        self.algorithm
            .run(coefficients, phases, &mut samples[..count]);
        io.finished = (ended.0 && count == arrived) || (ended.1 && count == phases.len());
        self.input.consume(count * width);
        self.phase.consume(count);
        self.output.produce(count);
        Ok(())
    }
}
