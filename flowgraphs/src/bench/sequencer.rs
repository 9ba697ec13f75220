//! The block that runs a procedure in step with the samples.

use super::collector::Collector;
use super::mailbox::Mailbox;
use super::{Bench, Procedure};
use futuresdr::futures::future::BoxFuture;
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::Phase;
use std::result::Result;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

/// Fits the raw samples for a [`Procedure`], and turns its commands into stream tags.
///
/// `inputs` are the drive, the channels and, with hum, its canceller's doubt.
/// `tagged_phase` is `phase` with the tags, and `pace` is
/// zeros with the tags, for the oscillator.
#[derive(Block)]
pub(crate) struct Sequencer {
    #[input]
    inputs: Vec<DefaultCpuReader<f32>>,
    #[input]
    phase: DefaultCpuReader<Phase>,
    #[output]
    tagged_phase: DefaultCpuWriter<Phase>,
    #[output]
    pace: DefaultCpuWriter<f32>,

    runner: Runner,
    frame: Option<u64>,
    collector: Collector,
}

struct Runner {
    procedure: Option<BoxFuture<'static, Result<(), Fault>>>,
    mailbox: Mailbox,
    link: Link,
    finished: Arc<AtomicBool>,
}

impl Sequencer {
    pub fn new(mut procedure: Box<dyn Procedure>, mut bench: Bench) -> Self {
        let (mailbox, link) = (bench.control.mailbox.clone(), bench.control.link.clone());
        let has_hum = !bench.loop_check().hum.lines.is_empty();
        let run = async move {
            bench.control.start()?;
            let outcome = procedure.run(&mut bench).await;
            bench.control.wind_down(outcome).await
        };
        Self {
            inputs: (0..=link.channels() + usize::from(has_hum))
                .map(|_| Default::default())
                .collect(),
            phase: Default::default(),
            tagged_phase: Default::default(),
            pace: Default::default(),
            frame: None,
            collector: Collector::new(link.info().sample_rate_hz, link.channels()),
            runner: Runner {
                procedure: Some(Box::pin(run)),
                mailbox,
                link,
                finished: Arc::default(),
            },
        }
    }

    /// Set once the procedure has returned without a fault.
    pub fn finished(&self) -> Arc<AtomicBool> {
        self.runner.finished.clone()
    }
}

impl Runner {
    /// Runs the procedure to its next request, and returns the tags that it has sent.
    fn resume(&mut self, frame: u64, collector: &mut Collector) -> Vec<Tag> {
        let Some(procedure) = &mut self.procedure else {
            return Vec::new();
        };
        let polled = procedure
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()));
        let mut mail = self.mailbox.lock();
        match (polled, mail.request.take()) {
            (Poll::Pending, Some(request)) => collector
                .begin(request, frame)
                .unwrap_or_else(|error| self.link.trip(error.into())),
            (Poll::Pending, None) => self.link.trip(Fault::new(
                FaultKind::Flowgraph,
                "the procedure awaited something other than the bench",
            )),
            (Poll::Ready(Ok(())), _) => {
                self.finished.store(true, Ordering::Release);
                self.link.stop();
            }
            (Poll::Ready(Err(fault)), _) => self.link.trip(fault),
        }
        let tags = std::mem::take(&mut mail.tags);
        drop(mail);
        if collector.is_idle() {
            self.procedure = None;
        }
        tags
    }
}

impl Kernel for Sequencer {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _: &mut MessageOutputs,
        _: &mut BlockMeta,
    ) -> futuresdr::runtime::Result<()> {
        let ended = self.phase.finished();
        let (phases, tags) = self.phase.slice_with_tags();
        let (tagged_phases, mut phase_tags) = self.tagged_phase.slice_with_tags();
        let (zeros, mut pace_tags) = self.pace.slice_with_tags();
        let inputs: Vec<&[f32]> = self.inputs.iter_mut().map(|input| input.slice()).collect();
        let arrived = phases.len();
        let available = inputs.iter().map(|input| input.len()).fold(
            arrived.min(tagged_phases.len()).min(zeros.len()),
            usize::min,
        );
        if available == 0 {
            io.finished = ended && arrived == 0;
            return Ok(());
        }
        let frame = self.frame.unwrap_or_else(|| match tags.first() {
            Some(ItemTag {
                tag: Tag::Id(frames_before),
                ..
            }) => *frames_before,
            _ => 0,
        });
        if self.collector.is_idle() {
            for tag in self.runner.resume(frame, &mut self.collector) {
                phase_tags.add_tag(0, tag.clone());
                pace_tags.add_tag(0, tag);
            }
        }
        let (count, answer) = self.collector.take(&phases[..available], &inputs);
        if answer.is_some() {
            self.runner.mailbox.lock().answer = answer;
        }
        tagged_phases[..count].copy_from_slice(&phases[..count]);
        zeros[..count].fill(0.0);
        self.frame = Some(frame + count as u64);
        self.inputs
            .iter_mut()
            .for_each(|input| input.consume(count));
        self.phase.consume(count);
        self.tagged_phase.produce(count);
        self.pace.produce(count);
        io.call_again = count < available;
        io.finished = ended && count == arrived;
        Ok(())
    }
}
