//! The exchange between the bench and the sequencer.

use crate::measurement::Segment;
use futuresdr::runtime::dev::Tag;
use num_complex::Complex64;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{HarmonicFit, Phase};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

/// Where the bench leaves its requests for the sequencer, and finds the answers.
#[derive(Clone, Default)]
pub(super) struct Mailbox(Arc<Mutex<Contents>>);

#[derive(Default)]
pub(super) struct Contents {
    pub request: Option<(Request, usize)>,
    pub answer: Option<Answer>,
    pub tags: Vec<Tag>,
    /// Those that must wait until the modal controller has let go.
    pub deferred: Vec<Tag>,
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
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets the samples of `request` pass, and fits harmonics up to `order` to them.
    pub async fn ask(&self, request: Request, order: usize) -> Result<(Segment, Raw), Fault> {
        self.lock().request = Some((request, order));
        let Answer {
            start,
            fit,
            hum_doubt,
            first_phasor,
            raw,
        } = std::future::poll_fn(|_| self.lock().answer.take().map_or(Poll::Pending, Poll::Ready))
            .await;
        let mut segment = Segment::solve(start, fit, hum_doubt.into())?;
        segment.first_phasor = first_phasor.unwrap_or(Complex64::ONE);
        Ok((segment, raw))
    }
}
