use super::command::{MESSAGE_RAMP_S, message_ports, next_run, number};
use crate::dsp::{Nco, NcoCommand, Phase};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Makes the phase, one for each input sample. See [`Nco`].
///
/// # Stream Inputs
/// `input`: an offset to the frequency, in Hz, and command tags. It paces the oscillator: feed
/// it a [`PhaseLockedLoop`](crate::PhaseLockedLoop), or zeros.
///
/// # Stream Outputs
/// `output`: the phase.
///
/// # Message Inputs
/// `frequency`: in Hz, reached in one second. `command`: an [`NcoCommand`] in `Pmt::Any`.
///
/// # Usage
/// ```
/// use puresine_blocks::{Oscillator, dsp::Nco};
/// let oscillator = Oscillator::new(Nco::new(48_000.0, 71.2)?);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, frequency)]
pub struct Oscillator<I = DefaultCpuReader<f32>, O = DefaultCpuWriter<Phase>>
where
    I: CpuBufferReader<Item = f32>,
    O: CpuBufferWriter<Item = Phase>,
{
    #[input]
    input: I,
    #[output]
    output: O,
    algorithm: Nco,
}

impl Oscillator {
    /// The block, with default buffers.
    pub fn new(algorithm: Nco) -> Self {
        Self::with_buffers(algorithm)
    }
}

impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = Phase>> Oscillator<I, O> {
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: Nco) -> Self {
        Self {
            input: I::default(),
            output: O::default(),
            algorithm,
        }
    }

    message_ports! {
        frequency => |message| Some(NcoCommand::Frequency { hz: number(message)?, ramp_s: MESSAGE_RAMP_S }),
    }
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = Phase>> Kernel for Oscillator<I, O> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let ended = self.input.finished();
        let (offsets, tags) = self.input.slice_with_tags();
        let (phases, mut forward) = self.output.slice_with_tags();
        let count = next_run(
            &mut self.algorithm,
            tags,
            1,
            offsets.len().min(phases.len()),
            &mut forward,
            io,
        )?;
        self.algorithm.run(&offsets[..count], phases);
        io.finished = ended && count == offsets.len();
        self.input.consume(count);
        self.output.produce(count);
        Ok(())
    }
}
