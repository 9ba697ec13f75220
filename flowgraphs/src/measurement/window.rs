//! Stretches of raw samples, fitted.

use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicFit, Harmonics};

/// Beyond this many segments, neighbours are merged, so a window of any length has a fixed size.
const MOST_PARTS: usize = 192;

/// A few periods of raw samples, as a least-squares fit against the oscillator's phase.
#[derive(Debug, Clone)]
pub struct Segment {
    pub(super) start: u64,
    pub(super) fit: HarmonicFit,
    /// The drive, the excitation, then the responses.
    pub(super) signals: Vec<Harmonics>,
    pub(super) disturbed: bool,
}

impl Segment {
    pub(super) fn solve(start: u64, fit: HarmonicFit) -> Result<Self, Fault> {
        let inseparable =
            || Fault::new(FaultKind::Setup, "the top harmonic is too close to half the sample rate to be measured");
        Ok(Self { start, signals: fit.solve().ok_or_else(inseparable)?, fit, disturbed: false })
    }

    /// One segment of consecutive ones, of which there is at least one.
    pub(super) fn join(parts: &[Self]) -> Result<Self, Fault> {
        let mut fit = parts[0].fit.clone();
        parts[1..].iter().for_each(|part| fit.merge(&part.fit));
        Self::solve(parts[0].start, fit)
    }

    /// The mean fundamental.
    pub fn frequency_hz(&self) -> f64 {
        self.fit.frequency_hz()
    }

    /// The drive that caused these samples, in volts.
    pub fn drive(&self) -> &Harmonics {
        &self.signals[0]
    }

    /// The excitation.
    pub fn excitation(&self) -> &Harmonics {
        &self.signals[1]
    }

    /// The excitation, then the responses, as their sensors measure them.
    pub fn channels(&self) -> &[Harmonics] {
        &self.signals[1..]
    }

    /// Whether an xrun, a pause or a switch came between the segment before and this one.
    pub fn is_disturbed(&self) -> bool {
        self.disturbed
    }

    /// The sum of the drive's amplitudes, which is what the controllers keep within the limit.
    pub(super) fn drive_bound(&self) -> f64 {
        self.drive().coefficients.iter().map(|coefficient| coefficient.norm()).sum()
    }

    /// The standard deviation of a coefficient, as a complex number, if the remainder is white.
    pub(super) fn uncertainty(&self, signal: usize) -> f64 {
        2.0 * self.signals[signal].remainder_rms / (self.fit.samples() as f64).sqrt()
    }
}

/// The root of the summed squares of harmonics 1 and up.
pub(super) fn size(harmonics: &Harmonics) -> f64 {
    harmonics.coefficients[1..].iter().map(Complex64::norm_sqr).sum::<f64>().sqrt()
}

pub(super) fn mean(values: &[Complex64]) -> Complex64 {
    values.iter().sum::<Complex64>() / values.len() as f64
}

/// The RMS distance from the mean.
pub(super) fn scatter(values: &[Complex64]) -> f64 {
    let centre = mean(values);
    (values.iter().map(|value| (value - centre).norm_sqr()).sum::<f64>() / values.len() as f64).sqrt()
}

/// One harmonic of one signal, through a run of segments.
pub(super) fn track(parts: &[Segment], signal: usize, harmonic: usize) -> Vec<Complex64> {
    parts.iter().map(|part| part.signals[signal].coefficients[harmonic]).collect()
}

/// Consecutive segments, in parts of equal length.
#[derive(Debug, Default)]
pub(super) struct History {
    pub parts: Vec<Segment>,
    pending: Option<Segment>,
    segments: usize,
    /// A part holds two to the power of this many segments.
    halvings: u32,
}

impl History {
    /// Returns whether the segment has completed a part.
    pub fn push(&mut self, segment: Segment) -> Result<bool, Fault> {
        let part = match self.pending.take() {
            Some(pending) => Segment::join(&[pending, segment])?,
            None => segment,
        };
        self.segments += 1;
        if !self.segments.is_multiple_of(1 << self.halvings) {
            self.pending = Some(part);
            return Ok(false);
        }
        self.parts.push(part);
        if self.parts.len() == MOST_PARTS {
            self.parts = self.parts.chunks(2).map(Segment::join).collect::<Result<_, _>>()?;
            self.halvings += 1;
        }
        Ok(true)
    }

    pub fn into_window(mut self) -> Result<Window, Fault> {
        self.parts.extend(self.pending);
        Window::new(self.parts)
    }
}

/// The stretch of time that a point is taken from.
#[derive(Debug, Clone)]
pub struct Window {
    pub(super) whole: Segment,
    pub(super) parts: Vec<Segment>,
    pub(super) timed_out: bool,
}

impl Window {
    pub(super) fn new(parts: Vec<Segment>) -> Result<Self, Fault> {
        Ok(Self { whole: Segment::join(&parts)?, parts, timed_out: false })
    }

    /// The fit to all of it.
    pub fn whole(&self) -> &Segment {
        &self.whole
    }
}
