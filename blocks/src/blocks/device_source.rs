use crate::device::Link;
use crate::dsp::Phase;
use crate::version::{Meta, Wait, Waiter};
use futuresdr::runtime::dev::prelude::*;

/// The measuring half of a device. Make it with [`Link::blocks`].
///
/// # Stream Outputs
/// `outputs[0]`, `outputs[1]`, …: the link's channels, in SI units.
/// `phase`, `drive`: the phase and the voltage that were played one latency before each frame.
/// The first phase has a `Tag::Id`: the number of frames that the link had read before it.
///
/// All must be connected. They end once the final fade has been heard.
///
/// # Usage
/// See `examples/hand_wired.rs` in the `puresine` package.
#[derive(Block)]
pub struct DeviceSource<O = DefaultCpuWriter<f32>, P = DefaultCpuWriter<Phase>>
where
    O: CpuBufferWriter<Item = f32>,
    P: CpuBufferWriter<Item = Phase>,
{
    #[output]
    outputs: Vec<O>,
    #[output]
    phase: P,
    #[output]
    drive: O,
    link: Link,
    started: bool,
    empty_polls: u32,
    waiter: Waiter,
}

impl<O: CpuBufferWriter<Item = f32>, P: CpuBufferWriter<Item = Phase>> DeviceSource<O, P> {
    /// The block, with any buffers.
    pub fn with_buffers(link: Link) -> Self {
        let outputs = (0..link.channels()).map(|_| O::default()).collect();
        Self {
            outputs,
            phase: P::default(),
            drive: O::default(),
            link,
            started: false,
            empty_polls: 0,
            waiter: Default::default(),
        }
    }
}

#[doc(hidden)]
impl<O: CpuBufferWriter<Item = f32>, P: CpuBufferWriter<Item = Phase>> Kernel
    for DeviceSource<O, P>
{
    crate::kernel_waits!();

    async fn init(&mut self, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        self.link.traffic().catch_up();
        #[cfg(not(futuresdr_next))]
        crate::runtime::watch(&self.link);
        Ok(())
    }

    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let (phases, mut tags) = self.phase.slice_with_tags();
        let room = self
            .outputs
            .iter_mut()
            .chain([&mut self.drive])
            .map(|port| port.slice().len())
            .fold(phases.len(), usize::min);
        let mut traffic = self.link.traffic();
        let count = traffic.receive(&mut phases[..room]);
        if count > 0 {
            if !std::mem::replace(&mut self.started, true) {
                tags.add_tag(0, Tag::Id(self.link.frames() - count as u64));
            }
            for (port, samples) in [&mut self.drive]
                .into_iter()
                .chain(&mut self.outputs)
                .zip(traffic.chunk())
            {
                port.slice()[..count].copy_from_slice(&samples[..count]);
                port.produce(count);
            }
            self.phase.produce(count);
            self.link.frames_read().send();
        }
        io.finished = traffic.has_ended();
        let awaits_drive = !self.link.info().real_time && traffic.in_flight() > 0;
        drop(traffic);
        if awaits_drive {
            self.waiter
                .wait(io, || Wait::For(self.link.drive_written().clone()));
            return Ok(());
        }
        // A callback cannot wake this block without a lock, so the device is polled. The first
        // empty poll does not sleep: the frames before it may still be on their way to the sink.
        self.empty_polls = if count > 0 {
            0
        } else {
            self.empty_polls.saturating_add(1)
        };
        if self.empty_polls > 1 {
            std::thread::sleep(Link::POLL);
        }
        self.waiter.wait(io, || Wait::Others);
        Ok(())
    }
}
