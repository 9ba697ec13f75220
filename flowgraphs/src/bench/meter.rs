//! The block that measures.

use super::collector::Collector;
use super::mailbox::{Answer, Mailbox};
use super::survey::Survey;
use crate::state::{LoopState, Step};
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::dsp::Phase;
use puresine_blocks::version::{Meta, Wait, Waiter};

/// Turns samples into [`Segment`](crate::Segment)s, and those into settled, judged points.
///
/// One from [`SupervisedLoop::blocks`](crate::SupervisedLoop::blocks) measures what its
/// [`Supervisor`](crate::Supervisor) asks for, and that block posts the points. One from
/// [`new`](Self::new) goes by itself, and posts a point whenever the signals have settled.
///
/// # Stream Inputs
/// `inputs[0]`, `inputs[1]`, …: the drive as a [`DeviceSource`](puresine_blocks::DeviceSource)
/// hands it back, the excitation, each response, and the `doubt` of any hum canceller. `phase`: their phase.
///
/// # Stream Outputs
/// `tagged_phase`: the phase, with the supervisor's commands as tags. `pace`: a zero for each
/// sample, with the same tags, for an oscillator that nothing else paces.
///
/// # Message Inputs
/// `step`: a [`Step`] in `Pmt::Any`, which the next point is held to. A supervisor's meter refuses it.
///
/// # Message Outputs
/// `segments`, `points`: each in `Pmt::Any`, from a meter that goes by itself.
///
/// # Usage
/// ```
/// use puresine_flowgraphs::{Meter, Step, testing};
/// let meter = Meter::new(testing::holding(10.0, 1.0), Step::new(10.0, 1.0));
/// ```
#[derive(Block)]
#[message_inputs(step)]
#[message_outputs(segments, points)]
pub struct Meter<
    I = DefaultCpuReader<f32>,
    P = DefaultCpuReader<Phase>,
    T = DefaultCpuWriter<Phase>,
    Z = DefaultCpuWriter<f32>,
> where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    T: CpuBufferWriter<Item = Phase>,
    Z: CpuBufferWriter<Item = f32>,
{
    #[input]
    inputs: Vec<I>,
    #[input]
    phase: P,
    #[output]
    tagged_phase: T,
    #[output]
    pace: Z,
    lead: Lead,
    collector: Collector,
    frame: Option<u64>,
    waiter: Waiter,
}

/// Who says what to measure.
enum Lead {
    Supervisor(Mailbox),
    Itself(Box<Survey>),
}

impl Lead {
    /// Gives `collector` its next job, and returns the commands that take effect with it. `None`
    /// while the supervisor has not decided.
    fn begin(&mut self, collector: &mut Collector, frame: u64) -> Result<Option<Vec<Tag>>> {
        let (job, tags) = match self {
            Self::Itself(survey) => (Some(survey.job()), Vec::new()),
            Self::Supervisor(mailbox) => {
                let mut mail = mailbox.lock();
                if mail.request.is_none() && !mail.is_closed {
                    return Ok(None);
                }
                (mail.request.take(), std::mem::take(&mut mail.tags))
            }
        };
        if let Some(job) = job {
            collector.begin(job, frame)?;
        }
        Ok(Some(tags))
    }

    async fn deliver(&mut self, answer: Answer, messages: &mut MessageOutputs) -> Result<()> {
        match self {
            Self::Supervisor(mailbox) => {
                mailbox.lock().answer = Some(answer);
                mailbox.answered.send();
            }
            Self::Itself(survey) => {
                let (segment, _) = answer.solve()?;
                let message = Pmt::Any(Box::new(segment.clone()));
                messages.post("segments", message).await?;
                if let Some(point) = survey.add(segment)? {
                    messages.post("points", Pmt::Any(Box::new(point))).await?;
                }
            }
        }
        Ok(())
    }
}

impl Meter {
    /// A meter that goes by itself, and holds its points to `step` and to the tolerances in `state`.
    pub fn new(state: LoopState, step: Step) -> Self {
        Self::with_buffers(state, step)
    }

    pub(super) fn led_by(mailbox: Mailbox, state: &LoopState, cancels_hum: bool) -> Self {
        let mut meter = Self::with_lead(Lead::Supervisor(mailbox), state);
        match cancels_hum {
            true => meter.inputs.push(Default::default()),
            false if state.setup.check.hum.lines.is_empty() => {}
            false => meter.collector.leave_hum_in(),
        }
        meter
    }
}

impl<I, P, T, Z> Meter<I, P, T, Z>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    T: CpuBufferWriter<Item = Phase>,
    Z: CpuBufferWriter<Item = f32>,
{
    /// As [`new`](Meter::new), with any buffers.
    pub fn with_buffers(state: LoopState, step: Step) -> Self {
        let survey = Box::new(Survey::new(state.clone(), step));
        let mut meter = Self::with_lead(Lead::Itself(survey), &state);
        if !state.setup.check.hum.lines.is_empty() {
            meter.collector.leave_hum_in();
        }
        meter
    }

    fn with_lead(lead: Lead, state: &LoopState) -> Self {
        let check = &state.setup.check;
        let channels = check.responses.len();
        Self {
            inputs: (0..=channels).map(|_| I::default()).collect(),
            phase: P::default(),
            tagged_phase: T::default(),
            pace: Z::default(),
            lead,
            collector: Collector::new(check.summary.sample_rate_hz, channels),
            frame: None,
            waiter: Default::default(),
        }
    }

    async fn step(
        &mut self,
        _: &mut WorkIo,
        _: &mut MessageOutputs,
        _: Meta<'_>,
        message: Pmt,
    ) -> Result<Pmt> {
        let (Lead::Itself(survey), Pmt::Any(payload)) = (&mut self.lead, &message) else {
            return Ok(Pmt::InvalidValue);
        };
        let is_sound = |step: &&Step| {
            [step.frequency_hz, step.level]
                .iter()
                .all(|value| value.is_normal() && *value > 0.0)
        };
        let step = payload.downcast_ref::<Step>().filter(is_sound);
        Ok(step.map_or(Pmt::InvalidValue, |&step| {
            survey.restart(step);
            Pmt::Ok
        }))
    }

    /// Passes on what has arrived, at most to the end of a segment, which it returns.
    fn measure(&mut self, io: &mut WorkIo) -> Result<Option<Answer>> {
        let ended = self.phase.finished();
        let (phases, tags) = self.phase.slice_with_tags();
        let (tagged_phases, mut phase_tags) = self.tagged_phase.slice_with_tags();
        let (zeros, mut pace_tags) = self.pace.slice_with_tags();
        let inputs: Vec<&[f32]> = self.inputs.iter_mut().map(|input| input.slice()).collect();
        let arrived = phases.len();
        let room = tagged_phases.len().min(zeros.len());
        let available =
            (inputs.iter().map(|input| input.len())).fold(arrived.min(room), usize::min);
        if available == 0 {
            io.finished = ended && arrived == 0;
            return Ok(None);
        }
        let frame = *self.frame.get_or_insert_with(|| match tags.first() {
            Some(ItemTag {
                tag: Tag::Id(frames_before),
                ..
            }) => *frames_before,
            _ => 0,
        });
        if self.collector.is_idle() {
            let Some(commands) = self.lead.begin(&mut self.collector, frame)? else {
                if let Lead::Supervisor(mailbox) = &self.lead {
                    self.waiter.wait(io, || Wait::For(mailbox.ordered.clone()));
                }
                return Ok(None);
            };
            for tag in commands {
                phase_tags.add_tag(0, tag.clone());
                pace_tags.add_tag(0, tag);
            }
        }
        let (count, answer) = self.collector.take(&phases[..available], &inputs);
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
        Ok(answer)
    }
}

#[doc(hidden)]
impl<I, P, T, Z> Kernel for Meter<I, P, T, Z>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    T: CpuBufferWriter<Item = Phase>,
    Z: CpuBufferWriter<Item = f32>,
{
    puresine_blocks::kernel_waits!();

    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        _: Meta<'_>,
    ) -> Result<()> {
        match self.measure(io)? {
            Some(answer) => self.lead.deliver(answer, messages).await,
            None => Ok(()),
        }
    }

    async fn deinit(&mut self, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        if let Lead::Supervisor(mailbox) = &self.lead {
            mailbox.close();
        }
        Ok(())
    }
}
