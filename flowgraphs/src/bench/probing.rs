//! Compares the answer to a probe, played on top of the drive, with the loop check's.

use super::mailbox::Raw;
use crate::loop_check::LoopCheck;
use crate::measurement::Segment;
use crate::state::LoopState;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};
use std::ops::Range;

/// The share by which the excitation's gain may differ from a response's, beyond their scatter.
const GAIN_TOLERANCE: f64 = 0.02;
/// Where no response tells, the excitation's gain may be within these factors of the last one that
/// was accepted. A warm coil lowers it.
const WARMING: Range<f64> = 0.8..1.03;
/// An amplifier's crossover hides up to half of the gain from the loop check.
const CROSSOVER: Range<f64> = 0.75..2.2;
/// A response tells its gain only if that is known to this share.
const USABLE: f64 = 0.15;
/// Gains are compared in the octaves from this multiple of the fundamental up.
const CLEAR_OF_TONE: f64 = 2.5;
/// A nonlinearity adds up to this multiple of the fundamental's Ω² to a mode's ω².
const STIFFENING: f64 = 1.5;
/// The mean cosine of the angle by which lines have turned, from which they count.
const COHERENCE: f64 = 0.85;
const DEVIATIONS: f64 = 4.0;

pub(super) const CAUSES: &str =
    "an input may have automatic gain, two may have been swapped, or a gain has been changed";
/// A gain with up to this multiple of the usable doubt still shows a gross change.
const ROUGHLY_USABLE: f64 = 3.0;

/// Each channel's lines, over the loop check's.
pub(super) struct Echo {
    ratios: Vec<Vec<Complex64>>,
    fundamental_hz: f64,
}

/// Whether most of the excitation's lines in the octave from `low_hz` stood above the noise in the
/// loop check. Above a stinger's resonance they may not, and any gain then reads low.
fn was_heard(low_hz: f64, check: &LoopCheck) -> bool {
    let noise = check.noise_rms(0) * (check.probe.len() as f64).sqrt();
    let lines = check.responses[0].lines().iter().zip(&check.probe.spectrum);
    let (heard, lost): (Vec<_>, Vec<_>) = lines
        .filter(|(line, _)| (low_hz..2.0 * low_hz).contains(&line.0))
        .partition(|(line, played)| (line.1 * *played).norm() * check.summary.probe_v > noise);
    heard.len() > lost.len()
}

impl Echo {
    pub fn new(segment: &Segment, raw: &Raw, volts: f64, state: &LoopState) -> Self {
        let check = &state.setup.check;
        let ratios = |(channel, samples): (usize, &Vec<f32>)| {
            let tone = &segment.channels()[channel];
            let mut rest: Vec<f64> = samples
                .iter()
                .zip(&raw.phases)
                .map(|(&sample, phase)| f64::from(sample) - tone.at(phase))
                .collect();
            rest.rotate_right(segment.start as usize % check.probe.len());
            let lines = check.probe.transfer(rest.into_iter(), volts);
            lines
                .iter()
                .zip(check.responses[channel].lines())
                .map(|(new, old)| new * old.1.conj() / old.1.norm_sqr().max(f64::MIN_POSITIVE))
                .collect()
        };
        Self {
            ratios: raw.channels.iter().enumerate().map(ratios).collect(),
            fundamental_hz: segment.frequency_hz(),
        }
    }

    /// The latency in frames, if the excitation shows the probe.
    pub fn latency(&self, state: &LoopState) -> Option<usize> {
        let check = &state.setup.check;
        let delay = check.probe.delay(&self.ratios[0], true);
        let is_possible =
            delay.samples as f64 <= Link::MAX_LATENCY_S * check.summary.sample_rate_hz;
        (delay.is_real() && !delay.inverted && is_possible).then_some(delay.samples.max(1))
    }

    /// The same with a latency of so many frames taken out.
    pub fn advanced(mut self, latency: usize, state: &LoopState) -> Self {
        for ratios in &mut self.ratios {
            *ratios = state.setup.check.probe.advanced(ratios, latency as f64);
        }
        self
    }

    /// A channel's median gain in the octave from `low_hz`, and the share to which that is known.
    /// Only the lines' common phase counts, since a tone that is not steady leaks into all of them.
    fn gain(&self, channel: usize, low_hz: f64, state: &LoopState) -> Option<(f64, f64)> {
        let lines = state.setup.check.responses[channel]
            .lines()
            .iter()
            .zip(&self.ratios[channel]);
        let ratios = lines
            .filter(|line| (low_hz..2.0 * low_hz).contains(&line.0.0))
            .map(|line| line.1);
        let common: Complex64 = ratios.clone().map(|x| Complex64::cis(x.arg())).sum();
        let back = Complex64::cis(-common.arg());
        let mut gains: Vec<f64> = ratios.map(|ratio| (ratio * back).re).collect();
        gains.sort_by(f64::total_cmp);
        let [low, median, high] =
            [1, 2, 3].map(|quarters| gains.get(quarters * gains.len() / 4).copied());
        let spread = (high? - low?) / median?.max(0.0);
        // Lines that are mostly noise have a common phase by chance, hence the square.
        Some((
            median?,
            DEVIATIONS * spread / (gains.len() as f64).sqrt() + spread.powi(2),
        ))
        .filter(|found| gains.len() >= 8 && found.1.is_finite())
    }

    /// Whether a response's lines in that octave are the probe's, and not what the tone has left.
    fn is_coherent(&self, channel: usize, low_hz: f64, state: &LoopState) -> bool {
        let lines = state.setup.check.responses[channel]
            .lines()
            .iter()
            .zip(self.ratios[channel].iter().zip(&self.ratios[0]));
        let turns: Vec<f64> = lines
            .filter(|line| (low_hz..2.0 * low_hz).contains(&line.0.0))
            .map(|(_, (own, excitation))| (own / excitation).arg().cos())
            .collect();
        turns.iter().sum::<f64>() > COHERENCE * turns.len() as f64
    }

    /// A change in the amplifier or the coil shows in all sensors alike, and spoils no result. One
    /// in a single sensor does. `accepted` is the excitation's gain before any warming.
    pub fn check_gains(
        &self,
        accepted: &mut f64,
        has_slipped: bool,
        state: &LoopState,
    ) -> Result<(), Fault> {
        let name = |channel: usize| state.setup.spec.channel(channel).name();
        let octaves = || (0..8).map(|octave| CLEAR_OF_TONE * f64::from(1 << octave));
        // Each response is compared in the octave where that is most exact.
        let compare = |channel: usize| {
            let within = |multiple: f64| {
                self.is_coherent(channel, multiple * self.fundamental_hz, state)
                    .then_some(())?;
                let [own, other] = [0, channel]
                    .map(|channel| self.gain(channel, multiple * self.fundamental_hz, state));
                Some((
                    own?.0,
                    other?.0,
                    GAIN_TOLERANCE + own?.1.hypot(other?.1) + STIFFENING / (multiple * multiple),
                    channel,
                ))
            };
            octaves()
                .filter_map(within)
                .min_by(|a, b| a.2.total_cmp(&b.2))
        };
        let pairs: Vec<_> = (1..self.ratios.len()).filter_map(compare).collect();
        let is_compared = pairs.iter().any(|pair| pair.2 < USABLE);
        let alone = octaves()
            .filter(|multiple| was_heard(multiple * self.fundamental_hz, &state.setup.check))
            .filter_map(|multiple| self.gain(0, multiple * self.fundamental_hz, state))
            .min_by(|a, b| a.1.total_cmp(&b.1));
        let (gain, beside) = match (
            pairs.iter().find(|pair| {
                pair.2 < ROUGHLY_USABLE * USABLE && (pair.0 / pair.1).ln().abs() > pair.2
            }),
            alone,
        ) {
            (Some(&(gain, other, _, channel)), _) => {
                (gain, format!(", and `{}` {other:.3} times", name(channel)))
            }
            (None, Some((gain, doubt))) => {
                let (range, base) = if has_slipped || state.previous_point.is_none() {
                    (CROSSOVER, 1.0)
                } else {
                    (WARMING, *accepted)
                };
                let slack = 1.0 + doubt.min(USABLE);
                if is_compared || (range.start / slack..range.end * slack).contains(&(gain / base))
                {
                    *accepted = if is_compared {
                        gain
                    } else {
                        accepted.max(gain)
                    };
                    return Ok(());
                }
                (gain, String::new())
            }
            (None, None) => return Ok(()),
        };
        let found = format!(
            "`{}` now reads {gain:.3} times what it did in the loop check{beside}",
            name(0)
        );
        Err(Fault::new(
            FaultKind::Mismatch,
            format!("{found}: {CAUSES}"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::holding;

    /// The verdict on an excitation of this `gain`, into whose lines a tone has leaked.
    fn is_accepted(gain: f64, leak: f64) -> bool {
        let (state, mut random) = (holding(19.0, 1.0), fastrand::Rng::with_seed(1));
        let lines = state.setup.check.probe.bins.iter();
        let ratios = lines.map(|_| gain + Complex64::from_polar(leak, 1e3 * random.f64()));
        let echo = Echo {
            ratios: vec![ratios.collect()],
            fundamental_hz: 19.0,
        };
        echo.check_gains(&mut 1.0, false, &state).is_ok()
    }

    #[test]
    fn a_gain_is_named_and_a_tone_that_leaks_into_the_lines_is_not() {
        assert!(is_accepted(1.0, 0.0) && is_accepted(1.0, 3.0));
        assert!(!is_accepted(3.0, 0.0) && !is_accepted(3.0, 0.5));
    }
}
