//! The two ends of a side branch. A queue joins them, so that the loop neither waits for a slow
//! branch nor ends with it.

use futuresdr::futures::channel::mpsc::{Receiver, Sender, channel};
use futuresdr::futures::{SinkExt, StreamExt};
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::version::Meta;

/// The turns of the loop by which a branch may fall behind before the loop stalls.
const BACKLOG: usize = 1 << 14;

#[derive(Block)]
pub(super) struct BranchSink {
    #[input]
    input: DefaultCpuReader<f32>,
    queue: Sender<Vec<f32>>,
}

#[derive(Block)]
pub(super) struct BranchSource {
    #[output]
    output: DefaultCpuWriter<f32>,
    queue: Receiver<Vec<f32>>,
    pending: Vec<f32>,
}

pub(super) fn branch() -> (BranchSink, BranchSource) {
    let (sender, receiver) = channel(BACKLOG);
    (
        BranchSink {
            input: Default::default(),
            queue: sender,
        },
        BranchSource {
            output: Default::default(),
            queue: receiver,
            pending: Vec::new(),
        },
    )
}

impl Kernel for BranchSink {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        io.finished = self.input.finished();
        let samples = self.input.slice().to_vec();
        self.input.consume(samples.len());
        if !samples.is_empty() {
            // This fails once the branch has ended, and the loop goes on without it.
            let _ = self.queue.send(samples).await;
        }
        Ok(())
    }

    async fn deinit(&mut self, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        self.queue.close_channel();
        Ok(())
    }
}

impl Kernel for BranchSource {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        if self.pending.is_empty() {
            self.pending = self.queue.next().await.unwrap_or_default();
            io.finished = self.pending.is_empty();
        }
        let output = self.output.slice();
        let count = output.len().min(self.pending.len());
        output[..count].copy_from_slice(self.pending.drain(..count).as_slice());
        self.output.produce(count);
        io.call_again = count > 0;
        Ok(())
    }

    async fn deinit(&mut self, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        self.queue.close();
        Ok(())
    }
}
