//! The lines that stand out of a recording's spectrum.

use crate::import::{Recording, chunks};
use anyhow::Result;
use rustfft::algorithm::Radix4;
use rustfft::num_complex::Complex32;
use rustfft::{Fft, FftDirection};
use std::f64::consts::TAU;

/// A longer record is transformed in pieces of this many samples, and in no more than so many of them.
const LONGEST: usize = 1 << 22;
const MOST_PIECES: usize = 8;
const MOST_LINES: usize = 200;

#[derive(Clone, Copy)]
pub struct Line {
    pub hz: f64,
    pub power: f64,
}

pub struct Spectrum {
    /// The strongest first.
    pub lines: Vec<Line>,
    pub resolution_hz: f64,
    /// The samples that were transformed at a time.
    pub piece_length: usize,
}

/// The mean, and the largest distance from it.
fn range(record: &Recording) -> Result<(f64, f64)> {
    let (mut sum, mut low, mut high) = (0.0, f64::MAX, f64::MIN);
    for chunk in chunks(0..record.len()) {
        record.read(chunk)?.0.into_iter().for_each(|sample| {
            (sum, low, high) = (sum + sample, low.min(sample), high.max(sample))
        });
    }
    let mean = sum / record.len() as f64;
    Ok((mean, (high - mean).max(mean - low)))
}

impl Spectrum {
    pub fn of(record: &Recording) -> Result<Self> {
        let (count, rate, (mean, scale)) = (record.len(), record.sample_rate_hz, range(record)?);
        let whole = (record.time_s(count - 1)? * rate).round().max(15.0) + 1.0;
        let (span, pieces) = (
            whole.min(LONGEST as f64 - 1.0),
            (whole / (LONGEST as f64 - 1.0))
                .ceil()
                .min(MOST_PIECES as f64) as usize,
        );
        // Padding makes the interpolation of a peak exact enough, even in a short record.
        let length = (span as usize + 1).next_power_of_two().max(1 << 14);
        let (fft, mut windowed) = (
            Radix4::new(length, FftDirection::Forward),
            vec![Complex32::ZERO; length],
        );
        let mut power = vec![f32::MIN_POSITIVE; length / 2 + 1];
        let piece_length = (count as f64 * (span / whole)) as usize;
        for piece in (0..pieces).filter(|_| scale > 1e-12 * mean.abs()) {
            let first = (count - piece_length) * piece / (pieces - 1).max(1);
            let (samples, start_s) = (first..first + piece_length, record.time_s(first)?);
            windowed.fill(Complex32::ZERO);
            for chunk in chunks(samples) {
                let (values, times) = record.read(chunk)?;
                for (value, position) in values
                    .iter()
                    .zip(times.iter().map(|time| ((time - start_s) * rate).round()))
                    .filter(|sample| sample.1 <= span)
                {
                    // Nuttall's window: its side lobes, 93 dB down, cannot pass for lines.
                    let cosine = (TAU * position / span).cos();
                    let window =
                        0.211536 + cosine * (-0.449584 + cosine * (0.288464 - 0.050416 * cosine));
                    windowed[position as usize].re = (window * (value - mean) / scale) as f32;
                }
            }

            fft.process(&mut windowed);
            power
                .iter_mut()
                .zip(&windowed)
                .for_each(|(power, line)| *power += line.norm_sqr());
        }
        let lines = lines(
            &power,
            (1.5 * length as f64 / span) as usize,
            rate / length as f64,
        );
        Ok(Self {
            lines,
            resolution_hz: rate / span,
            piece_length,
        })
    }

    pub fn is_harmonic(&self, hz: f64, fundamental_hz: f64) -> bool {
        let harmonic = (hz / fundamental_hz).round().max(1.0);
        (hz - harmonic * fundamental_hz).abs() < self.resolution_hz * (0.5 + 0.02 * harmonic)
    }
}

/// The peaks from bin `first` on that stand clear of the noise.
fn lines(power: &[f32], first: usize, bin_hz: f64) -> Vec<Line> {
    // The lowest quarter is noise even where harmonics crowd the spectrum.
    let floor = *power
        .to_vec()
        .select_nth_unstable_by(power.len() / 4, f32::total_cmp)
        .1;
    let threshold = (100.0 * floor).max(1e-6 * power[first..].iter().copied().fold(0.0, f32::max));
    let line = |k: usize| {
        let [below, here, above] = [k - 1, k, k + 1].map(|k| f64::from(power[k]).ln());
        let offset = 0.5 * (below - above) / (below - 2.0 * here + above);
        Line {
            hz: (k as f64 + offset) * bin_hz,
            power: (here + 0.25 * (above - below) * offset).exp(),
        }
    };
    let is_peak =
        |&k: &usize| power[k] > threshold && power[k] > power[k - 1] && power[k] >= power[k + 1];
    let mut lines: Vec<Line> = (first..power.len() - 1).filter(is_peak).map(line).collect();
    lines.sort_by(|a, b| b.power.total_cmp(&a.power));
    lines.truncate(MOST_LINES);
    lines
}
