use super::command::{index, message_ports, next_run, numbers};
use crate::dsp::Adjustable;
use crate::dsp::internal::{Checked, finite, require};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Adds signals, sample by sample.
///
/// # Stream Inputs
/// `inputs[0]`, `inputs[1]`, …: the terms. Tags on the first are passed on.
///
/// # Stream Outputs
/// `output`: their sum. It ends with the shortest input.
///
/// # Message Inputs
/// `gain`: the list `[input, gain]`; the factor, 1 at first, glides there over 4096 samples.
/// `command`: the same as a `(usize, f64)` in `Pmt::Any`.
///
/// # Usage
/// ```
/// let summer = puresine_blocks::Summer::new(2);
/// ```
#[derive(Block)]
#[message_inputs(command, gain)]
pub struct Summer<I = DefaultCpuReader<f32>, O = DefaultCpuWriter<f32>>
where
    I: CpuBufferReader<Item = f32>,
    O: CpuBufferWriter<Item = f32>,
{
    #[input]
    inputs: Vec<I>,
    #[output]
    output: O,
    algorithm: Gains,
}

struct Gains(Vec<crate::dsp::internal::Ramp>);

impl Adjustable for Gains {
    type Command = (usize, f64);

    fn apply(&mut self, &(input, gain): &(usize, f64)) -> Checked {
        require(
            "input",
            input as f64,
            input < self.0.len(),
            "one of the summer's",
        )?;
        self.0[input].start(finite("gain", gain)?, 4096);
        Ok(())
    }
}

impl Summer {
    /// The block, with default buffers and at least one input.
    pub fn new(inputs: usize) -> Self {
        Self::with_buffers(inputs)
    }
}

impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = f32>> Summer<I, O> {
    /// The block, with any buffers.
    pub fn with_buffers(inputs: usize) -> Self {
        let inputs: Vec<I> = (0..inputs.max(1)).map(|_| I::default()).collect();
        let algorithm = Gains(vec![crate::dsp::internal::Ramp::at(1.0); inputs.len()]);
        Self {
            inputs,
            output: O::default(),
            algorithm,
        }
    }

    message_ports! {
        gain => |message| match numbers(message)?[..] {
            [input, gain] => Some((index(input)?, gain)),
            _ => None,
        },
    }
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = f32>> Kernel for Summer<I, O> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let (sums, mut forward) = self.output.slice_with_tags();
        let available = self
            .inputs
            .iter_mut()
            .map(|input| input.slice().len())
            .fold(sums.len(), usize::min);
        let count = next_run(
            &mut self.algorithm,
            self.inputs[0].slice_with_tags().1,
            1,
            available,
            &mut forward,
            io,
        )?;
        sums[..count].fill(0.0);
        for (input, gain) in self.inputs.iter_mut().zip(&mut self.algorithm.0) {
            let ended = input.finished();
            let terms = input.slice();
            for (sum, term) in sums[..count].iter_mut().zip(terms) {
                *sum += term * gain.advance() as f32;
            }
            io.finished |= ended && count == terms.len();
            input.consume(count);
        }
        self.output.produce(count);
        Ok(())
    }
}
