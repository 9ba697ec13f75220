use crate::device::Link;
use crate::dsp::Phase;
use futuresdr::runtime::dev::prelude::*;
use std::task::Poll;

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
        }
    }
}

#[doc(hidden)]
impl<O: CpuBufferWriter<Item = f32>, P: CpuBufferWriter<Item = Phase>> Kernel
    for DeviceSource<O, P>
{
    async fn init(&mut self, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        self.link.traffic().catch_up();
        Ok(())
    }

    async fn work(
        &mut self,
        io: &mut WorkIo,
        _: &mut MessageOutputs,
        _: &mut BlockMeta,
    ) -> Result<()> {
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
            if io.block_on.is_none() {
                io.block_on(self.link.wait_for(Link::drive_written));
            }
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
        io.block_on(let_others_run());
        Ok(())
    }
}

fn let_others_run() -> impl Future<Output = ()> {
    let mut yielded = false;
    std::future::poll_fn(move |context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}
