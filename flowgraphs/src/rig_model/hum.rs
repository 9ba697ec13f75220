//! Finds the mains in a loop check's silence.

use crate::results::HumSummary;
use crate::spec::Spec;
use num_complex::Complex64;
use puresine_blocks::dsp::HumLine;
use std::f64::consts::{PI, TAU};

const MAINS_HZ: [f64; 2] = [50.0, 60.0];
/// The harmonics by which the mains are sought, and the highest that is taken.
const STRONG: [u32; 4] = [1, 2, 3, 5];
const HIGHEST: u32 = 25;
/// A line must stand this far above the median of the spectrum beside it. One in 100 000 does so
/// by chance.
const PROMINENCE: f64 = 5.0;
/// How far the mains may move during a test, in Hz.
const WANDER_HZ: f64 = 0.03;

/// The mains' lines in every channel.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Hum {
    pub mains_hz: f64,
    pub lines: Vec<HumLine>,
}

/// One channel's silence, through a Hann window.
struct Spectrum {
    tapered: Vec<f64>,
    rate_hz: f64,
}

impl Spectrum {
    fn new(samples: &[f32], rate_hz: f64) -> Self {
        let (count, mean) = (samples.len() as f64, mean(samples));
        let taper = |(i, &x): (usize, &f32)| {
            (f64::from(x) - mean) * (1.0 - (TAU * i as f64 / count).cos()) * 2.0 / count
        };
        Self {
            tapered: samples.iter().enumerate().map(taper).collect(),
            rate_hz,
        }
    }

    /// The complex peak amplitude at `hz`, at the first sample.
    fn at(&self, hz: f64) -> Complex64 {
        let step = Complex64::cis(-TAU * hz / self.rate_hz);
        self.tapered
            .iter()
            .rev()
            .fold(Complex64::ZERO, |sum, x| sum * step + x)
    }

    /// The amplitude at `hz` over the median beside it, which follows noise of any colour.
    fn prominence(&self, hz: f64) -> f64 {
        if hz > 0.45 * self.rate_hz {
            return 0.0;
        }
        let bin_hz = self.rate_hz / self.tapered.len() as f64;
        let beside = (3..11)
            .flat_map(|bins| [-bins, bins])
            .map(|bins| self.at(hz + f64::from(bins) * bin_hz).norm());
        let mut beside: Vec<f64> = beside.collect();
        beside.sort_by(f64::total_cmp);
        self.at(hz).norm() / beside[beside.len() / 2].max(f64::MIN_POSITIVE)
    }
}

fn mean(samples: &[f32]) -> f64 {
    samples.iter().map(|&x| f64::from(x)).sum::<f64>() / samples.len() as f64
}

impl Hum {
    /// The silence that [`fit`](Self::fit) needs.
    pub const SILENCE_S: f64 = 1.0;

    /// The nominal frequency of the mains, if a short silence shows them.
    pub fn detect(silence: &[Vec<f32>], rate_hz: f64) -> Option<f64> {
        let longest = (Self::SILENCE_S * rate_hz) as usize;
        let spectra: Vec<_> = silence
            .iter()
            .map(|samples| Spectrum::new(&samples[..samples.len().min(longest)], rate_hz))
            .collect();
        let strongest = |hz: f64| {
            let lines = spectra
                .iter()
                .flat_map(|spectrum| STRONG.map(|k| spectrum.prominence(f64::from(k) * hz)));
            (hz, lines.fold(0.0, f64::max))
        };
        let best = MAINS_HZ
            .map(strongest)
            .into_iter()
            .max_by(|a, b| a.1.total_cmp(&b.1))?;
        (best.1 > PROMINENCE).then_some(best.0)
    }

    /// The lines of mains near `nominal_hz`, and each channel's noise without them.
    pub fn fit(silence: &[Vec<f32>], rate_hz: f64, nominal_hz: f64) -> (Self, Vec<f64>) {
        let spectra: Vec<_> = silence
            .iter()
            .map(|samples| Spectrum::new(samples, rate_hz))
            .collect();
        let power = |hz: f64| {
            let share = |spectrum: &Spectrum| {
                let energy: f64 = spectrum.tapered.iter().map(|x| x * x).sum();
                STRONG
                    .map(|k| spectrum.at(f64::from(k) * hz).norm_sqr())
                    .iter()
                    .sum::<f64>()
                    / energy.max(f64::MIN_POSITIVE)
            };
            (hz, spectra.iter().map(share).sum::<f64>())
        };
        let mains_hz = [0.1, 0.01, 0.001]
            .into_iter()
            .fold(nominal_hz, |centre, step| {
                let trials = (-6..=6).map(|i| power(centre + f64::from(i) * step));
                trials
                    .max_by(|a, b| a.1.total_cmp(&b.1))
                    .map_or(centre, |best| best.0)
            });
        let (mut lines, mut noises) = (Vec::new(), Vec::new());
        for (channel, (spectrum, samples)) in spectra.iter().zip(silence).enumerate() {
            let found = (1..=HIGHEST)
                .filter(|&k| spectrum.prominence(f64::from(k) * mains_hz) > PROMINENCE);
            let found: Vec<_> = found
                .map(|k| (k, spectrum.at(f64::from(k) * mains_hz)))
                .collect();
            let hum = |i: usize| {
                let turn = Complex64::cis(TAU * mains_hz * i as f64 / rate_hz);
                found
                    .iter()
                    .map(|&(k, amplitude)| (amplitude * turn.powu(k)).re)
                    .sum::<f64>()
            };
            let offset = mean(samples);
            let energy: f64 = samples
                .iter()
                .enumerate()
                .map(|(i, &x)| (f64::from(x) - offset - hum(i)).powi(2))
                .sum();
            noises.push((energy / samples.len() as f64).sqrt());
            lines.extend(
                found
                    .iter()
                    .map(|&(k, amplitude)| HumLine::new(channel, k, amplitude, noises[channel])),
            );
        }
        (Self { mains_hz, lines }, noises)
    }

    fn lines_in(&self, channel: usize) -> impl Iterator<Item = &HumLine> {
        self.lines
            .iter()
            .filter(move |line| line.channel == channel)
    }

    /// The RMS that a hum canceller with this `doubt` leaves in a channel.
    pub fn leftover_rms(&self, channel: usize, doubt: f64) -> f64 {
        (self
            .lines_in(channel)
            .map(|line| line.leftover(doubt).powi(2))
            .sum::<f64>()
            / 2.0)
            .sqrt()
    }

    /// The most that this leftover adds to a coefficient at `hz`, fitted over `seconds`.
    pub fn leak(&self, channel: usize, doubt: f64, hz: f64, seconds: f64) -> f64 {
        let leak = |line: &HumLine| {
            let harmonic = f64::from(line.harmonic);
            let apart_hz = (harmonic * self.mains_hz - hz).abs() - harmonic * WANDER_HZ;
            line.leftover(doubt) / (PI * apart_hz * seconds).max(1.0)
        };
        self.lines_in(channel).map(leak).sum()
    }

    pub fn summary(&self, spec: &Spec) -> Vec<HumSummary> {
        let of = |(channel, named): (usize, &crate::spec::ChannelSpec)| HumSummary {
            channel: named.name().into(),
            mains_hz: self.mains_hz,
            harmonics: self.lines_in(channel).map(|line| line.harmonic).collect(),
            amplitudes: self
                .lines_in(channel)
                .map(|line| line.amplitude.norm())
                .collect(),
        };
        spec.channels()
            .enumerate()
            .map(of)
            .filter(|summary| !summary.harmonics.is_empty())
            .collect()
    }
}
