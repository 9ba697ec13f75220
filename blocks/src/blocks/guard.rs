use super::command::{message_ports, next_run, number};
use crate::dsp::{Limiter, LimiterCommand};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// The last block before a sink: the drive limit, no NaN, and a ramp at either end. See [`Limiter`].
///
/// # Stream Inputs
/// `input`: the drive asked for, and command tags.
///
/// # Stream Outputs
/// `output`: the drive to play. It ends, at zero, after a stop, a trip or the end of the input.
///
/// # Message Inputs
/// `stop`: any message. `limit`: a lower limit, in volts. `command`: a [`LimiterCommand`] in `Pmt::Any`.
///
/// # Message Outputs
/// `tripped`: the cause, as `Pmt::String`, for a [`DeviceSink`](crate::DeviceSink)'s `trip`.
///
/// # Usage
/// ```
/// use puresine_blocks::{Guard, dsp::Limiter};
/// let guard = Guard::new(Limiter::new(48_000.0, 4.0, 0.5)?);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, stop, limit)]
#[message_outputs(tripped)]
pub struct Guard<I = DefaultCpuReader<f32>, O = DefaultCpuWriter<f32>>
where
    I: CpuBufferReader<Item = f32>,
    O: CpuBufferWriter<Item = f32>,
{
    #[input]
    input: I,
    #[output]
    output: O,
    algorithm: Limiter,
}

impl Guard {
    /// The block, with default buffers.
    pub fn new(algorithm: Limiter) -> Self {
        Self::with_buffers(algorithm)
    }
}

impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = f32>> Guard<I, O> {
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: Limiter) -> Self {
        Self {
            input: I::default(),
            output: O::default(),
            algorithm,
        }
    }

    message_ports! {
        stop => |_| Some(LimiterCommand::Stop),
        limit => |message| number(message).map(LimiterCommand::Limit),
    }
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = f32>> Kernel for Guard<I, O> {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        _: Meta<'_>,
    ) -> Result<()> {
        let (ended, earlier_trip) = (self.input.finished(), self.algorithm.trip());
        let (asked, tags) = self.input.slice_with_tags();
        let (drive, mut forward) = self.output.slice_with_tags();
        let run = next_run(
            &mut self.algorithm,
            tags,
            1,
            asked.len().min(drive.len()),
            &mut forward,
            io,
        )?;
        let mut count = if self.algorithm.passes(&asked[..run]) {
            run
        } else {
            0
        };
        drive[..count].copy_from_slice(&asked[..count]);
        while count < run && !self.algorithm.has_stopped() {
            drive[count] = self.algorithm.step(asked[count]);
            count += 1;
        }
        let consumed = count;
        if ended && consumed == asked.len() {
            self.algorithm.stop();
            while count < drive.len() && !self.algorithm.has_stopped() {
                drive[count] = self.algorithm.coast();
                count += 1;
            }
        }
        self.input.consume(consumed);
        self.output.produce(count);
        io.finished = self.algorithm.has_stopped();
        if let (None, Some(trip)) = (earlier_trip, self.algorithm.trip()) {
            messages
                .post("tripped", Pmt::String(trip.to_string()))
                .await?;
        }
        Ok(())
    }
}
