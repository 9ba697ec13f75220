//! The block that runs a procedure in step with the samples.

use super::{Bench, Procedure, Segment};
use crate::loop_check::Probe;
use futuresdr::futures::future::BoxFuture;
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{HarmonicFit, Phase, half_cosine};
use std::result::Result;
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
    probe: Option<(Arc<Probe>, f64)>,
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
    raw: Raw,
}

impl Desk {
    fn papers(&self) -> MutexGuard<'_, Papers> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn post(&self, tag: Tag) {
        self.papers().tags.push(tag);
    }

    /// Ramps a probe, added to the drive, to a peak of `volts` in an eighth of its period.
    pub fn set_probe(&self, probe: &Arc<Probe>, volts: f64) {
        self.papers().probe = Some((probe.clone(), volts));
    }

    pub async fn segment(&self, periods: f64) -> Result<Segment, Fault> {
        Ok(self.ask(Request::Periods(periods)).await?.0)
    }

    pub async fn capture(&self, frames: usize) -> Result<(Segment, Raw), Fault> {
        self.ask(Request::Capture(frames)).await
    }

    async fn ask(&self, request: Request) -> Result<(Segment, Raw), Fault> {
        self.papers().request = Some(request);
        let Answer { start, fit, raw } =
            std::future::poll_fn(|_| self.papers().answer.take().map_or(Poll::Pending, Poll::Ready)).await;
        Ok((Segment::solve(start, fit)?, raw))
    }
}

/// Fits the raw samples for a [`Procedure`], and turns its commands into stream tags.
///
/// `inputs` are the drive and the channels. `tagged_phase` is `phase` with the tags, `pace` is
/// zeros with the tags, and `probe` is added to the drive.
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
    #[output]
    probe: DefaultCpuWriter<f32>,
    procedure: Option<BoxFuture<'static, Result<(), Fault>>>,
    desk: Desk,
    link: Link,
    frame: Option<u64>,
    collector: Collector,
    player: Option<Player>,
}

impl Sequencer {
    pub fn new(mut procedure: Box<dyn Procedure>, mut bench: Bench) -> Result<Self, Fault> {
        let (desk, link) = (bench.desk.clone(), bench.link.clone());
        let empty = HarmonicFit::new(bench.spec.report_harmonics(), link.channels() + 1)?;
        Ok(Self {
            inputs: (0..=link.channels()).map(|_| Default::default()).collect(),
            phase: Default::default(),
            tagged_phase: Default::default(),
            pace: Default::default(),
            probe: Default::default(),
            procedure: Some(Box::pin(async move { procedure.run(&mut bench).await })),
            frame: None,
            collector: Collector {
                sample_s: 1.0 / link.info().sample_rate_hz,
                job: None,
                phases: Vec::with_capacity(BATCH),
                channels: vec![Vec::with_capacity(BATCH); link.channels() + 1],
                empty,
                overshoot: 0.0,
            },
            player: None,
            desk,
            link,
        })
    }

    /// Runs the procedure to its next request, and returns the tags that it has sent.
    fn resume(&mut self, frame: u64) -> Vec<Tag> {
        let Some(procedure) = &mut self.procedure else { return Vec::new() };
        let polled = procedure.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let mut papers = self.desk.papers();
        match (polled, papers.request.take()) {
            (Poll::Pending, Some(request)) => self.collector.begin(request, frame),
            (Poll::Pending, None) => {
                self.link.trip(Fault::new(FaultKind::Flowgraph, "the procedure awaited something other than the bench"))
            }
            (Poll::Ready(Ok(())), _) => self.link.stop(),
            (Poll::Ready(Err(fault)), _) => self.link.trip(fault),
        }
        if let Some((probe, to)) = papers.probe.take() {
            self.player = Some(Player {
                probe,
                from: self.player.as_ref().map_or(0.0, |player| player.volts(frame)),
                to,
                start: frame,
            });
        }
        let tags = std::mem::take(&mut papers.tags);
        drop(papers);
        if self.collector.job.is_none() {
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
        let (ended, arrived) = (self.phase.finished(), self.phase.slice().len());
        let room = self.tagged_phase.slice().len().min(self.pace.slice().len()).min(self.probe.slice().len());
        let available = self.inputs.iter_mut().map(|input| input.slice().len()).fold(arrived.min(room), usize::min);
        if available == 0 {
            io.finished = ended && arrived == 0;
            return Ok(());
        }
        let frame = self.frame.unwrap_or_else(|| match self.phase.slice_with_tags().1.first() {
            Some(ItemTag { tag: Tag::Id(frames_before), .. }) => *frames_before,
            _ => 0,
        });
        for tag in if self.collector.job.is_none() { self.resume(frame) } else { Vec::new() } {
            self.tagged_phase.slice_with_tags().1.add_tag(0, tag.clone());
            self.pace.slice_with_tags().1.add_tag(0, tag);
        }
        let phases = &self.phase.slice()[..available];
        let (count, answer) = self.collector.take(phases, self.inputs.iter_mut().map(|input| input.slice()));
        if answer.is_some() {
            self.desk.papers().answer = answer;
        }
        self.tagged_phase.slice()[..count].copy_from_slice(&phases[..count]);
        self.pace.slice()[..count].fill(0.0);
        let probe = &mut self.probe.slice()[..count];
        match &self.player {
            Some(player) if player.to > 0.0 || player.volts(frame) > 0.0 => player.fill(frame, probe),
            _ => probe.fill(0.0),
        }
        self.frame = Some(frame + count as u64);
        self.inputs.iter_mut().for_each(|input| input.consume(count));
        self.phase.consume(count);
        self.tagged_phase.produce(count);
        self.pace.produce(count);
        self.probe.produce(count);
        io.call_again = count < available;
        io.finished = ended && count == arrived;
        Ok(())
    }
}

struct Player {
    probe: Arc<Probe>,
    from: f64,
    to: f64,
    start: u64,
}

impl Player {
    fn volts(&self, frame: u64) -> f64 {
        self.from + (self.to - self.from) * half_cosine((frame - self.start) as f64 / (self.probe.len() / 8) as f64)
    }

    /// The probe's position follows the frame count, so a capture tells the whole latency.
    fn fill(&self, first: u64, samples: &mut [f32]) {
        for (sample, frame) in samples.iter_mut().zip(first..) {
            *sample = self.probe.samples[frame as usize % self.probe.len()] * self.volts(frame) as f32;
        }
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
        self.job = Some((request, Answer { start, fit: self.empty.clone(), raw: Vec::new() }));
    }

    /// Takes samples, at most to the end of a batch or the request, and returns their number.
    fn take<'a>(&mut self, phases: &[Phase], inputs: impl Iterator<Item = &'a [f32]>) -> (usize, Option<Answer>) {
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
