use super::command::{
    MESSAGE_RAMP_S, check_width, message_ports, next_run, number, numbers, switch,
};
use crate::dsp::{Pll, PllCommand};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Holds a chosen lag between excitation and response by moving the frequency. See [`Pll`].
///
/// # Stream Inputs
/// `input`: the excitation's coefficient stream, and command tags.
/// `response`: a response's coefficient stream, of the same order.
///
/// # Stream Outputs
/// `output`: the offset, in Hz, for an [`Oscillator`](crate::Oscillator).
///
/// # Message Inputs
/// `engage`: `Pmt::Bool`; the loop is open until then. `lag`: in degrees, reached in one second.
/// `gains`: the list `[kp, ki]`. `command`: a [`PllCommand`] in `Pmt::Any`.
///
/// # Message Outputs
/// `lost_lock`: `Pmt::Bool`, at each change.
///
/// # Usage
/// ```
/// use puresine_blocks::{PhaseLockedLoop, dsp::Pll};
/// let pll = PhaseLockedLoop::new(Pll::new(8000.0, 2.0, 1.0, 3.0)?, 7);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, engage, lag, gains)]
#[message_outputs(lost_lock)]
pub struct PhaseLockedLoop<I = DefaultCpuReader<Complex64>, O = DefaultCpuWriter<f32>>
where
    I: CpuBufferReader<Item = Complex64>,
    O: CpuBufferWriter<Item = f32>,
{
    #[input]
    input: I,
    #[input]
    response: I,
    #[output]
    output: O,
    algorithm: Pll,
    width: usize,
}

impl PhaseLockedLoop {
    /// The block, with default buffers, behind estimators of harmonics 0 to `order`.
    pub fn new(algorithm: Pll, order: usize) -> Self {
        Self::with_buffers(algorithm, order)
    }
}

impl<I: CpuBufferReader<Item = Complex64>, O: CpuBufferWriter<Item = f32>> PhaseLockedLoop<I, O> {
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: Pll, order: usize) -> Self {
        Self {
            input: I::default(),
            response: I::default(),
            output: O::default(),
            algorithm,
            width: order.max(1) + 1,
        }
    }

    message_ports! {
        engage => |message| switch(message).map(PllCommand::Engage),
        lag => |message| Some(PllCommand::Lag { radians: number(message)?.to_radians(), ramp_s: MESSAGE_RAMP_S }),
        gains => |message| match numbers(message)?[..] {
            [kp, ki] => Some(PllCommand::Gains { kp, ki }),
            _ => None,
        },
    }
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = Complex64>, O: CpuBufferWriter<Item = f32>> Kernel
    for PhaseLockedLoop<I, O>
{
    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        _: Meta<'_>,
    ) -> Result<()> {
        let (width, was_lost) = (self.width, self.algorithm.has_lost_lock());
        let ended = (self.input.finished(), self.response.finished());
        let (excitations, tags) = self.input.slice_with_tags();
        let (responses, response_tags) = self.response.slice_with_tags();
        check_width(response_tags, width)?;
        let (offsets, mut forward) = self.output.slice_with_tags();
        let arrived = (excitations.len() / width, responses.len() / width);
        let available = arrived.0.min(arrived.1).min(offsets.len());
        let count = next_run(
            &mut self.algorithm,
            tags,
            width,
            available,
            &mut forward,
            io,
        )?;
        for (i, offset) in offsets[..count].iter_mut().enumerate() {
            *offset = self
                .algorithm
                .step(excitations[i * width + 1], responses[i * width + 1])
                as f32;
        }
        io.finished = (ended.0 && count == arrived.0) || (ended.1 && count == arrived.1);
        self.input.consume(count * width);
        self.response.consume(count * width);
        self.output.produce(count);
        if self.algorithm.has_lost_lock() != was_lost {
            messages.post("lost_lock", Pmt::Bool(!was_lost)).await?;
        }
        Ok(())
    }
}
