use crate::device::{Fault, FaultKind, Link};
use crate::dsp::Phase;
use crate::version::{Meta, Wait, Waiter};
use futuresdr::runtime::dev::prelude::*;

/// The driving half of a device. Make it with [`Link::blocks`].
///
/// It plays one sample for each frame that the source has read. However the flowgraph ends, the
/// drive fades to zero.
///
/// # Stream Inputs
/// `input`: the drive, in volts, from a [`Guard`](crate::Guard). `phase`: the phase that made it.
///
/// # Message Inputs
/// `stop`: any message. `trip`: a cause, as `Pmt::String`. Both begin the final fade.
///
/// # Usage
/// See `examples/hand_wired.rs` in the `puresine` package.
#[derive(Block)]
#[message_inputs(stop, trip)]
pub struct DeviceSink<I = DefaultCpuReader<f32>, P = DefaultCpuReader<Phase>>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
{
    #[input]
    input: I,
    #[input]
    phase: P,
    link: Link,
    waiter: Waiter,
}

impl<I: CpuBufferReader<Item = f32>, P: CpuBufferReader<Item = Phase>> DeviceSink<I, P> {
    /// The block, with any buffers.
    pub fn with_buffers(link: Link) -> Self {
        Self {
            input: I::default(),
            phase: P::default(),
            link,
            waiter: Default::default(),
        }
    }

    async fn stop(
        &mut self,
        _: &mut WorkIo,
        _: &mut MessageOutputs,
        _: Meta<'_>,
        _: Pmt,
    ) -> Result<Pmt> {
        self.link.stop();
        Ok(Pmt::Ok)
    }

    async fn trip(
        &mut self,
        _: &mut WorkIo,
        _: &mut MessageOutputs,
        _: Meta<'_>,
        message: Pmt,
    ) -> Result<Pmt> {
        match message {
            Pmt::Finished => {}
            Pmt::String(cause) => self.link.trip(Fault::new(FaultKind::DriveLimit, cause)),
            other => self.link.trip(Fault::new(
                FaultKind::Flowgraph,
                format!("a block tripped the drive with {other:?}"),
            )),
        }
        Ok(Pmt::Ok)
    }
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = f32>, P: CpuBufferReader<Item = Phase>> Kernel for DeviceSink<I, P> {
    crate::kernel_waits!();

    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let ended = (self.input.finished(), self.phase.finished());
        let (drive, phases) = (self.input.slice(), self.phase.slice());
        let arrived = drive.len().min(phases.len());
        let mut traffic = self.link.traffic();
        let count = if traffic.is_closed() {
            0
        } else {
            arrived.min(traffic.in_flight())
        };
        if count > 0 {
            traffic.send(&drive[..count], phases);
            self.link.drive_written().send();
        }
        io.finished = traffic.has_ended()
            || (ended.0 && count == drive.len())
            || (ended.1 && count == phases.len());
        if count < arrived {
            self.waiter
                .wait(io, || Wait::For(self.link.frames_read().clone()));
        }
        self.input.consume(count);
        self.phase.consume(count);
        Ok(())
    }

    async fn deinit(&mut self, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        self.link.close();
        Ok(())
    }
}
