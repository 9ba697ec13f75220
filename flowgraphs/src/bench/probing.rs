//! Compares the answer to a probe, played on top of the drive, with the loop check's.

use super::mailbox::Raw;
use crate::measurement::Segment;
use crate::state::LoopState;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};

/// The share by which the excitation's gain may differ from a response's, beyond their scatter.
const GAIN_TOLERANCE: f64 = 0.02;
/// With no response to compare: a warm coil lowers the gain, and an amplifier's crossover hides up
/// to half of it from the loop check.
const LONE_GAINS: std::ops::Range<f64> = 0.7..2.2;
/// A response tells its gain only if that is known to this share.
const USABLE: f64 = 0.05;
/// Lines below this multiple of the fundamental move with its resonance.
const CLEAR_OF_TONE: f64 = 2.5;

/// Each channel's lines, over the loop check's.
pub(super) struct Echo {
    ratios: Vec<Vec<Complex64>>,
    fundamental_hz: f64,
}

impl Echo {
    pub fn new(segment: &Segment, raw: &Raw, volts: f64, state: &LoopState) -> Self {
        let check = &state.setup.check;
        let ratios = |(channel, samples): (usize, &Vec<f32>)| {
            let tone = &segment.channels()[channel];
            let mut rest: Vec<f64> =
                samples.iter().zip(&raw.phases).map(|(&sample, phase)| f64::from(sample) - tone.at(phase)).collect();
            rest.rotate_right(segment.start as usize % check.probe.len());
            let lines = check.probe.transfer(rest.into_iter(), volts);
            lines
                .iter()
                .zip(check.responses[channel].lines())
                .map(|(new, old)| new * old.1.conj() / old.1.norm_sqr().max(f64::MIN_POSITIVE))
                .collect()
        };
        Self { ratios: raw.channels.iter().enumerate().map(ratios).collect(), fundamental_hz: segment.frequency_hz() }
    }

    /// The latency in frames, if the excitation shows the probe.
    pub fn latency(&self, state: &LoopState) -> Option<usize> {
        let check = &state.setup.check;
        let delay = check.probe.delay(&self.ratios[0], true);
        let is_possible = delay.samples as f64 <= Link::MAX_LATENCY_S * check.summary.sample_rate_hz;
        (delay.is_real() && !delay.inverted && is_possible).then_some(delay.samples.max(1))
    }

    /// The median of a channel's gains at `latency`, and its standard deviation as a share of it.
    fn gain(&self, channel: usize, latency: usize, state: &LoopState) -> (f64, f64) {
        let check = &state.setup.check;
        let (ratios, known) =
            (check.probe.advanced(&self.ratios[channel], latency as f64), check.responses[channel].lines());
        let mut lines: Vec<_> = known
            .iter()
            .zip(ratios)
            .filter(|line| line.0.0 > CLEAR_OF_TONE * self.fundamental_hz)
            .map(|(old, ratio)| (old.1.norm(), ratio))
            .collect();
        // The weaker half may be lost in noise. In the rest, noise is as likely in either direction.
        lines.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut gains: Vec<f64> = lines[..lines.len() / 2].iter().map(|line| line.1.re).collect();
        gains.sort_by(f64::total_cmp);
        let Some(&median) = gains.get(gains.len() / 2) else { return (1.0, f64::INFINITY) };
        let spread = gains[3 * gains.len() / 4] - gains[gains.len() / 4];
        (median, spread / (gains.len() as f64).sqrt() / median.abs())
    }

    /// A change in the amplifier or the coil shows in all sensors alike, and spoils no result. One
    /// in a single sensor does.
    pub fn check_gains(&self, latency: usize, state: &LoopState) -> Result<(), Fault> {
        let name = |channel: usize| state.setup.spec.channel(channel).name();
        let (gain, doubt) = self.gain(0, latency, state);
        let mut usable = (1..self.ratios.len())
            .map(|channel| (channel, self.gain(channel, latency, state)))
            .filter(|found| found.1.1 < USABLE)
            .peekable();
        let found = match usable.peek() {
            None => (!LONE_GAINS.contains(&gain) && (gain - 1.0).abs() > 4.0 * doubt * gain.abs()).then(String::new),
            Some(_) => usable
                .find(|(_, (other, other_doubt))| {
                    (gain / other - 1.0).abs() > GAIN_TOLERANCE + 4.0 * doubt.hypot(*other_doubt)
                })
                .map(|(channel, (other, _))| format!(", and `{}` {other:.3} times", name(channel))),
        };
        let Some(beside) = found else { return Ok(()) };
        let found = format!("`{}` now reads {gain:.3} times what it did in the loop check{beside}", name(0));
        Err(Fault::new(
            FaultKind::Mismatch,
            format!("{found}: an input may have automatic gain, or its gain has been changed"),
        ))
    }
}
