//! Stretches of raw samples, fitted.

use super::statistics::size;
use crate::loop_check::LoopCheck;
use crate::rig_model::Mode;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicFit, Harmonics, Phase};

/// Beyond this many segments, neighbours are merged, so a window of any length has a fixed size.
const MOST_PARTS: usize = 192;

/// A few periods of raw samples, as a least-squares fit against the oscillator's phase.
#[derive(Debug, Clone)]
pub struct Segment {
    pub(crate) start: u64,
    pub(crate) fit: HarmonicFit,
    /// The drive, the excitation, then the responses.
    pub(crate) signals: Vec<Harmonics>,
    pub(crate) disturbed: bool,
    /// The most that the hum canceller doubted the mains' phase, in radians.
    pub(crate) hum_doubt: f64,
    /// The oscillator's phasor at its first sample.
    pub(crate) first_phasor: Complex64,
    /// Its single periods, if it was fitted in those.
    pub(crate) pieces: Vec<Segment>,
}

impl Segment {
    /// Fits harmonics up to `order` to samples that start at frame 0. `signals` are the drive, the
    /// excitation and any responses, each with a sample for each of `phases`.
    pub fn from_samples(
        phases: &[Phase],
        signals: &[impl AsRef<[f32]>],
        order: usize,
    ) -> Result<Self, Fault> {
        let signals: Vec<&[f32]> = signals.iter().map(AsRef::as_ref).collect();
        let fits = |signal: &&[f32]| {
            signal.len() == phases.len() && signal.iter().all(|sample| sample.is_finite())
        };
        if signals.len() < 2 || phases.len() <= 2 * order || !signals.iter().all(fits) {
            let cause = "a segment needs the drive and the excitation, each with a finite sample for every phase, and more than two for each harmonic";
            return Err(Fault::new(FaultKind::Setup, cause));
        }
        let mut fit = HarmonicFit::new(order, signals.len())?;
        fit.add(phases, &signals);
        Ok(Self {
            first_phasor: phases[0].phasor,
            ..Self::solve(0, fit, 0.0)?
        })
    }

    pub(crate) fn solve(start: u64, fit: HarmonicFit, hum_doubt: f64) -> Result<Self, Fault> {
        let inseparable = || {
            Fault::new(
                FaultKind::Setup,
                "the top harmonic is too close to half the sample rate to be measured",
            )
        };
        Ok(Self {
            start,
            signals: fit.solve().ok_or_else(inseparable)?,
            fit,
            disturbed: false,
            first_phasor: Complex64::ONE,
            pieces: Vec::new(),
            hum_doubt,
        })
    }

    /// One segment of consecutive ones, of which there is at least one.
    pub(crate) fn join(parts: &[Self]) -> Result<Self, Fault> {
        let mut fit = parts[0].fit.clone();
        parts[1..].iter().for_each(|part| fit.merge(&part.fit));
        let hum_doubt = parts.iter().map(|part| part.hum_doubt).fold(0.0, f64::max);
        Ok(Self {
            first_phasor: parts[0].first_phasor,
            ..Self::solve(parts[0].start, fit, hum_doubt)?
        })
    }

    /// The number of frames.
    pub fn samples(&self) -> u64 {
        self.fit.samples()
    }

    /// The most that the hum canceller doubted the mains' phase, in radians.
    pub fn hum_doubt(&self) -> f64 {
        self.hum_doubt
    }

    /// The highest harmonic that is fitted.
    pub fn order(&self) -> usize {
        self.drive().coefficients.len() - 1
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
    pub fn drive_bound(&self) -> f64 {
        self.drive()
            .coefficients
            .iter()
            .map(|coefficient| coefficient.norm())
            .sum()
    }

    /// The lag of a mode's displacement behind the load, in radians.
    pub fn lag(&self, mode: &Mode) -> f64 {
        mode.lag(
            self.frequency_hz(),
            self.excitation().coefficients[1],
            self.channels()[mode.channel].coefficients[1],
        )
    }

    /// The most that hum adds to harmonic `h` of a channel, in a `share` of this segment.
    pub fn hum_leak(&self, check: &LoopCheck, channel: usize, h: usize, share: f64) -> f64 {
        let seconds = share * self.fit.samples() as f64 / check.summary.sample_rate_hz;
        check.hum.leak(
            channel,
            self.hum_doubt,
            h as f64 * self.frequency_hz(),
            seconds,
        )
    }

    /// The same as a share of the channel's size. The controllers pass the excitation's hum on to
    /// the structure, so that counts in every channel.
    pub(crate) fn hum_share(&self, check: &LoopCheck, channel: usize, h: usize, share: f64) -> f64 {
        let of = |channel: usize| {
            self.hum_leak(check, channel, h, share)
                / size(&self.channels()[channel]).max(f64::MIN_POSITIVE)
        };
        of(channel) + of(0)
    }

    /// A channel's noise, with what is left of its hum.
    pub fn noise_rms(&self, check: &LoopCheck, channel: usize) -> f64 {
        check
            .noise_rms(channel)
            .hypot(check.hum.leftover_rms(channel, self.hum_doubt))
    }

    /// The standard deviation of a coefficient, as a complex number, if the remainder is white.
    pub fn uncertainty(&self, signal: usize) -> f64 {
        2.0 * self.signals[signal].remainder_rms / (self.fit.samples() as f64).sqrt()
    }
}

/// Consecutive segments, in parts of equal length.
#[derive(Debug, Default)]
pub(crate) struct History {
    pub parts: Vec<Segment>,
    pending: Option<Segment>,
    segments: usize,
    /// A part holds two to the power of this many segments.
    halvings: u32,
}

impl History {
    /// Returns whether the segment has completed a part. One of another order starts it again.
    pub fn push(&mut self, segment: Segment) -> Result<bool, Fault> {
        if self
            .parts
            .last()
            .is_some_and(|last| last.order() != segment.order())
        {
            *self = Self::default();
        }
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
            self.parts = self
                .parts
                .chunks(2)
                .map(Segment::join)
                .collect::<Result<_, _>>()?;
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
    pub(crate) whole: Segment,
    pub(crate) parts: Vec<Segment>,
    /// Where the fundamental moves: the shortest fits, without what its slope has leaked into it.
    pub(crate) mended: Vec<Segment>,
    pub(crate) timed_out: bool,
    /// Whether the specimen changes at a steady rate, so that no window would be steadier.
    pub(crate) is_drifting: bool,
}

impl Window {
    pub(crate) fn new(parts: Vec<Segment>) -> Result<Self, Fault> {
        Ok(Self {
            whole: Segment::join(&parts)?,
            parts,
            mended: Vec::new(),
            timed_out: false,
            is_drifting: false,
        })
    }

    pub(crate) fn timed_out(parts: Vec<Segment>) -> Result<Self, Fault> {
        Ok(Self {
            timed_out: true,
            ..Self::new(parts)?
        })
    }

    /// The fits to its parts, in order.
    pub fn parts(&self) -> &[Segment] {
        &self.parts
    }

    /// The fits that best show how the amplitudes move through it.
    pub(crate) fn course(&self) -> &[Segment] {
        match self.mended.is_empty() {
            true => &self.parts,
            false => &self.mended,
        }
    }

    /// The fit to all of it.
    pub fn whole(&self) -> &Segment {
        &self.whole
    }
}
