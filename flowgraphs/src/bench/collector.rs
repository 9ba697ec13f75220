//! Fits the samples of one request.

use super::mailbox::{Answer, Job, Request};
use puresine_blocks::ParameterError;
use puresine_blocks::dsp::{HarmonicFit, Phase};

/// Samples are fitted in batches of this size, so that rounding does not depend on the scheduler.
const BATCH: usize = 256;

pub(super) struct Collector {
    sample_s: f64,
    /// What is left of the request, and the answer so far.
    job: Option<(Request, Answer)>,
    phases: Vec<Phase>,
    channels: Vec<Vec<f32>>,

    /// The part of a period by which the last segment ran over. Taking it off the next keeps a
    /// run of segments at whole periods.
    overshoot: f64,
    /// The doubt in the mains' phase where no canceller tells it, in radians.
    hum_doubt: f32,
}

impl Collector {
    /// For the drive and so many channels.
    pub fn new(sample_rate_hz: f64, channels: usize) -> Self {
        let (phases, channels) = (
            Vec::with_capacity(BATCH),
            vec![Vec::with_capacity(BATCH); channels + 1],
        );
        Self {
            sample_s: 1.0 / sample_rate_hz,
            job: None,
            phases,
            channels,
            overshoot: 0.0,
            hum_doubt: 0.0,
        }
    }

    /// Says that the inputs hum, and that nothing cancels it.
    pub fn leave_hum_in(&mut self) {
        self.hum_doubt = std::f32::consts::PI;
    }

    pub fn is_idle(&self) -> bool {
        self.job.is_none()
    }

    pub fn begin(
        &mut self,
        Job { mut request, order }: Job,
        start: u64,
    ) -> Result<(), ParameterError> {
        let fit = HarmonicFit::new(order, self.channels.len())?;
        if let Request::Periods(periods) = &mut request {
            *periods -= std::mem::take(&mut self.overshoot);
        }
        self.job = Some((
            request,
            Answer {
                start,
                fit,
                hum_doubt: self.hum_doubt,
                first_phasor: None,
                raw: Default::default(),
            },
        ));
        Ok(())
    }

    /// Takes samples, at most to the end of a batch or the request, and returns their number.
    pub fn take(&mut self, phases: &[Phase], inputs: &[&[f32]]) -> (usize, Option<Answer>) {
        let Some((request, answer)) = &mut self.job else {
            return (phases.len(), None);
        };
        let phases = &phases[..phases.len().min(BATCH - self.phases.len())];
        answer.first_phasor = answer
            .first_phasor
            .or(phases.first().map(|phase| phase.phasor));
        let end = match request {
            Request::Periods(left) => phases.iter().position(|phase| {
                *left -= phase.frequency_hz * self.sample_s;
                *left <= 0.0
            }),
            Request::Capture(frames) => {
                Some(*frames - answer.fit.samples() as usize - self.phases.len() - 1)
                    .filter(|&last| last < phases.len())
            }
        };
        let count = end.map_or(phases.len(), |last| last + 1);
        self.phases.extend_from_slice(&phases[..count]);
        if let Some(doubts) = inputs.get(self.channels.len()) {
            answer.hum_doubt = doubts[..count]
                .iter()
                .copied()
                .fold(answer.hum_doubt, f32::max);
        }
        self.channels
            .iter_mut()
            .zip(inputs)
            .for_each(|(batch, input)| batch.extend_from_slice(&input[..count]));
        if end.is_some() || self.phases.len() == BATCH {
            answer.fit.add(&self.phases, &self.channels);
            match request {
                Request::Periods(left) => self.overshoot = -*left,
                Request::Capture(_) => {
                    answer.raw.phases.extend(&self.phases);
                    answer
                        .raw
                        .channels
                        .resize(self.channels.len() - 1, Vec::new());
                    answer
                        .raw
                        .channels
                        .iter_mut()
                        .zip(&self.channels[1..])
                        .for_each(|(all, batch)| all.extend(batch));
                }
            }
            self.phases.clear();
            self.channels.iter_mut().for_each(Vec::clear);
        }
        (
            count,
            end.and_then(|_| self.job.take()).map(|(_, answer)| answer),
        )
    }
}
