//! The exchange between a supervisor's bench and its meter.

use crate::measurement::Segment;
use crate::results::Point;
use futuresdr::runtime::dev::Tag;
use num_complex::Complex64;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{HarmonicFit, Phase};
use puresine_blocks::version::Nudge;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

/// Where the bench leaves its requests for the meter, and finds the answers.
#[derive(Clone, Default)]
pub(super) struct Mailbox {
    contents: Arc<Mutex<Contents>>,
    /// These wake the meter and the supervisor.
    pub ordered: Nudge,
    pub answered: Nudge,
}

#[derive(Default)]
pub(super) struct Contents {
    pub request: Option<Job>,
    pub answer: Option<Answer>,
    pub tags: Vec<Tag>,
    /// Those that must wait until the modal controller has let go.
    pub deferred: Vec<Tag>,
    /// Those that the supervisor has yet to post.
    pub points: Vec<Point>,
    /// Whether the procedure or the samples have ended, so that nothing more is measured.
    pub is_closed: bool,
}

/// Samples to let pass, and the highest harmonic to fit to them.
#[derive(Clone, Copy)]
pub(super) struct Job {
    pub request: Request,
    pub order: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Request {
    Periods(f64),
    /// So many frames, with their samples.
    Capture(usize),
}

/// The samples of a capture.
#[derive(Default)]
pub(super) struct Raw {
    pub phases: Vec<Phase>,
    /// The excitation, then the responses.
    pub channels: Vec<Vec<f32>>,
}

pub(super) struct Answer {
    pub start: u64,
    pub fit: HarmonicFit,
    pub hum_doubt: f32,
    pub first_phasor: Option<Complex64>,
    pub raw: Raw,
}

impl Mailbox {
    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets the samples of `request` pass, and fits harmonics up to `order` to them.
    pub async fn ask(&self, request: Request, order: usize) -> Result<(Segment, Raw), Fault> {
        self.lock().request = Some(Job { request, order });
        let answer = |_: &mut Context| self.lock().answer.take().map_or(Poll::Pending, Poll::Ready);
        std::future::poll_fn(answer).await.solve()
    }

    pub fn close(&self) {
        self.lock().is_closed = true;
        self.ordered.send();
        self.answered.send();
    }
}

impl Answer {
    pub fn solve(self) -> Result<(Segment, Raw), Fault> {
        let mut segment = Segment::solve(self.start, self.fit, self.hum_doubt.into())?;
        segment.first_phasor = self.first_phasor.unwrap_or(Complex64::ONE);
        Ok((segment, self.raw))
    }
}
