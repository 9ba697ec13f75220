//! The block that runs a procedure in step with the samples.

use super::{Bench, Procedure, Segment};

use futuresdr::futures::future::BoxFuture;
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{HarmonicFit, Phase};
use std::result::Result;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// Samples are fitted in batches of this size, so that rounding does not depend on the scheduler.
const BATCH: usize = 256;

/// Where the bench leaves its requests for the sequencer, and finds the answers.
#[derive(Clone, Default)]
pub(super) struct Desk(Arc<Mutex<Papers>>);

#[derive(Default)]
struct Papers {
    request: Option<Request>,
    answer: Option<Answer>,
    tags: Vec<Tag>,
    /// Those that must wait until the modal controller has let go.
    deferred: Vec<Tag>,
    /// The order to fit from the next request on.
    order: Option<usize>,
}

#[derive(Clone, Copy)]
enum Request {
    Periods(f64),
    /// So many frames, with the raw excitation.
    Capture(usize),
}

/// The excitation, sample by sample.
pub(crate) type Raw = Vec<(f32, Phase)>;

struct Answer {
    start: u64,
    fit: HarmonicFit,
    hum_doubt: f32,
    raw: Raw,
}

impl Desk {
    fn papers(&self) -> MutexGuard<'_, Papers> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn post(&self, tag: Tag) {
        self.papers().tags.push(tag);
    }

    pub fn defer(&self, tag: Tag) {
        self.papers().deferred.push(tag);
    }

    pub fn take_deferred(&self) -> Vec<Tag> {
        std::mem::take(&mut self.papers().deferred)
    }

    pub fn set_order(&self, order: usize) {
        self.papers().order = Some(order);
    }

    pub async fn segment(&self, periods: f64) -> Result<Segment, Fault> {
        Ok(self.ask(Request::Periods(periods)).await?.0)
    }

    pub async fn capture(&self, frames: usize) -> Result<(Segment, Raw), Fault> {
        self.ask(Request::Capture(frames)).await
    }

    async fn ask(&self, request: Request) -> Result<(Segment, Raw), Fault> {
        self.papers().request = Some(request);
        let Answer { start, fit, hum_doubt, raw } =
            std::future::poll_fn(|_| self.papers().answer.take().map_or(Poll::Pending, Poll::Ready)).await;
        Ok((Segment::solve(start, fit, hum_doubt.into())?, raw))
    }
}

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
    desk: Desk,
    link: Link,
    finished: Arc<AtomicBool>,
}

impl Sequencer {
    pub fn new(mut procedure: Box<dyn Procedure>, mut bench: Bench) -> Result<Self, Fault> {
        let (desk, link) = (bench.desk.clone(), bench.link.clone());
        let empty = HarmonicFit::new(bench.setup.spec.report_harmonics(), link.channels() + 1)?;
        Ok(Self {
            inputs: (0..=link.channels() + usize::from(!bench.setup.check.hum.lines.is_empty()))
                .map(|_| Default::default())
                .collect(),
            phase: Default::default(),
            tagged_phase: Default::default(),
            pace: Default::default(),

            frame: None,
            collector: Collector {
                sample_s: 1.0 / link.info().sample_rate_hz,
                job: None,
                phases: Vec::with_capacity(BATCH),
                channels: vec![Vec::with_capacity(BATCH); link.channels() + 1],
                empty,
                overshoot: 0.0,
            },

            runner: Runner {
                procedure: Some(Box::pin(async move {
                    let outcome = procedure.run(&mut bench).await;
                    bench.wind_down(outcome).await
                })),
                desk,
                link,
                finished: Arc::default(),
            },
        })
    }

    /// Set once the procedure has returned without a fault.
    pub fn finished(&self) -> Arc<AtomicBool> {
        self.runner.finished.clone()
    }
}

impl Runner {
    /// Runs the procedure to its next request, and returns the tags that it has sent.
    fn resume(&mut self, frame: u64, collector: &mut Collector) -> Vec<Tag> {
        let Some(procedure) = &mut self.procedure else { return Vec::new() };
        let polled = procedure.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let mut papers = self.desk.papers();
        if let Some(Ok(empty)) = papers.order.take().map(|order| HarmonicFit::new(order, collector.channels.len())) {
            collector.empty = empty;
        }
        match (polled, papers.request.take()) {
            (Poll::Pending, Some(request)) => collector.begin(request, frame),
            (Poll::Pending, None) => {
                self.link.trip(Fault::new(FaultKind::Flowgraph, "the procedure awaited something other than the bench"))
            }
            (Poll::Ready(Ok(())), _) => {
                self.finished.store(true, Ordering::Release);
                self.link.stop();
            }
            (Poll::Ready(Err(fault)), _) => self.link.trip(fault),
        }
        let tags = std::mem::take(&mut papers.tags);
        drop(papers);
        if collector.job.is_none() {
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
        let available =
            inputs.iter().map(|input| input.len()).fold(arrived.min(tagged_phases.len()).min(zeros.len()), usize::min);
        if available == 0 {
            io.finished = ended && arrived == 0;
            return Ok(());
        }
        let frame = self.frame.unwrap_or_else(|| match tags.first() {
            Some(ItemTag { tag: Tag::Id(frames_before), .. }) => *frames_before,
            _ => 0,
        });
        if self.collector.job.is_none() {
            for tag in self.runner.resume(frame, &mut self.collector) {
                phase_tags.add_tag(0, tag.clone());
                pace_tags.add_tag(0, tag);
            }
        }
        let (count, answer) = self.collector.take(&phases[..available], &inputs);
        if answer.is_some() {
            self.runner.desk.papers().answer = answer;
        }
        tagged_phases[..count].copy_from_slice(&phases[..count]);
        zeros[..count].fill(0.0);
        self.frame = Some(frame + count as u64);
        self.inputs.iter_mut().for_each(|input| input.consume(count));
        self.phase.consume(count);
        self.tagged_phase.produce(count);
        self.pace.produce(count);
        io.call_again = count < available;
        io.finished = ended && count == arrived;
        Ok(())
    }
}

struct Collector {
    sample_s: f64,
    /// What is left of the request, and the answer so far.
    job: Option<(Request, Answer)>,
    phases: Vec<Phase>,
    channels: Vec<Vec<f32>>,
    empty: HarmonicFit,
    /// The part of a period by which the last segment ran over. Taking it off the next keeps a
    /// run of segments at whole periods.
    overshoot: f64,
}

impl Collector {
    fn begin(&mut self, mut request: Request, start: u64) {
        if let Request::Periods(periods) = &mut request {
            *periods -= std::mem::take(&mut self.overshoot);
        }
        self.job = Some((request, Answer { start, fit: self.empty.clone(), hum_doubt: 0.0, raw: Vec::new() }));
    }

    /// Takes samples, at most to the end of a batch or the request, and returns their number.
    fn take(&mut self, phases: &[Phase], inputs: &[&[f32]]) -> (usize, Option<Answer>) {
        let Some((request, answer)) = &mut self.job else { return (phases.len(), None) };
        let phases = &phases[..phases.len().min(BATCH - self.phases.len())];
        let end = match request {
            Request::Periods(left) => phases.iter().position(|phase| {
                *left -= phase.frequency_hz * self.sample_s;
                *left <= 0.0
            }),
            Request::Capture(frames) => Some(*frames - answer.fit.samples() as usize - self.phases.len() - 1)
                .filter(|&last| last < phases.len()),
        };
        let count = end.map_or(phases.len(), |last| last + 1);
        self.phases.extend_from_slice(&phases[..count]);
        if let Some(doubts) = inputs.get(self.channels.len()) {
            answer.hum_doubt = doubts[..count].iter().copied().fold(answer.hum_doubt, f32::max);
        }
        self.channels.iter_mut().zip(inputs).for_each(|(batch, input)| batch.extend_from_slice(&input[..count]));
        if end.is_some() || self.phases.len() == BATCH {
            answer.fit.add(&self.phases, &self.channels);
            match request {
                Request::Periods(left) => self.overshoot = -*left,
                Request::Capture(_) => {
                    answer.raw.extend(self.channels[1].iter().copied().zip(self.phases.iter().copied()))
                }
            }
            self.phases.clear();
            self.channels.iter_mut().for_each(Vec::clear);
        }
        (count, end.and_then(|_| self.job.take()).map(|(_, answer)| answer))
    }
}
