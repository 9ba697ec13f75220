//! Linear-phase filters between the converters' rate and the loop's.

use futuresdr::futuredsp::windows::kaiser;
use std::f64::consts::PI;

/// The filters' length, in frames of the loop. Each delays by half of it.
const SPAN: usize = 12;

/// Flat to 0.2 of the loop's rate, and 90 dB down from 0.8, where aliases would fall into that.
/// It delays by a further `delay` of the converter's samples.
fn low_pass(factor: usize, delay: f64) -> Vec<f64> {
    let half = (SPAN * factor / 2) as f64;
    let sinc = |x: f64| {
        if x == 0.0 {
            1.0
        } else {
            (PI * x).sin() / (PI * x)
        }
    };
    let window = kaiser(SPAN * factor + 1, 10.0);
    let taps: Vec<f64> = (0..SPAN * factor)
        .map(|i| window[i] * sinc((i as f64 - half - delay) / factor as f64))
        .collect();
    let sum: f64 = taps.iter().sum();
    taps.iter().map(|tap| tap / sum).collect()
}

/// Row p holds taps p, p + factor, p + 2·factor, …
fn polyphase(factor: usize, gain: f64, delay: f64) -> Vec<[f32; SPAN]> {
    let taps = low_pass(factor, delay);
    (0..factor)
        .map(|phase| std::array::from_fn(|i| (gain * taps[phase + i * factor]) as f32))
        .collect()
}

#[derive(Debug, Clone)]
pub(super) struct Decimator {
    rows: Vec<[f32; SPAN]>,
    /// The outputs under way, the next one first.
    sums: [f64; SPAN],
    left: usize,
}

impl Decimator {
    /// `delay` is a fraction of a sample, for an input that is read that much after the others.
    pub fn new(factor: usize, delay: f64) -> Self {
        Self {
            rows: polyphase(factor, 1.0, delay),
            sums: [0.0; SPAN],
            left: factor,
        }
    }

    #[inline]
    pub fn push(&mut self, sample: f32) -> Option<f32> {
        self.left -= 1;
        self.sums
            .iter_mut()
            .zip(self.rows[self.left])
            .for_each(|(sum, tap)| *sum += f64::from(tap * sample));
        (self.left == 0).then(|| {
            self.left = self.rows.len();
            self.sums.rotate_left(1);
            std::mem::take(&mut self.sums[SPAN - 1]) as f32
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct Interpolator {
    rows: Vec<[f32; SPAN]>,
    /// The newest first.
    frames: [f32; SPAN],
}

impl Interpolator {
    pub fn new(factor: usize) -> Self {
        Self {
            rows: polyphase(factor, factor as f64, 0.0),
            frames: [0.0; SPAN],
        }
    }

    pub fn push(&mut self, frame: f32) -> impl Iterator<Item = f32> {
        self.frames.rotate_right(1);
        self.frames[0] = frame;
        self.rows.iter().map(|row| {
            row.iter()
                .zip(self.frames)
                .map(|(tap, frame)| tap * frame)
                .sum()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{dsp::Harmonics, testing::Signal};

    #[test]
    fn the_filters_are_flat_with_a_known_delay() {
        let (mut up, mut down) = (Interpolator::new(50), Decimator::new(50, 0.0));
        let sent = Signal::new(1000.0, 190.0)
            .harmonic(1, 1.0, 0.0)
            .samples(1100);
        let fast: Vec<f32> = sent
            .iter()
            .flat_map(|&frame| Vec::from_iter(up.push(frame)))
            .collect();
        assert!(
            Harmonics::fit(&fast[5000..], 50_000.0, 190.0, 1)
                .unwrap()
                .residual()
                < 1e-4
        );
        let back: Vec<f32> = fast
            .into_iter()
            .filter_map(|sample| down.push(sample))
            .collect();
        let heard = Harmonics::fit(&back[100..], 1000.0, 190.0, 1)
            .unwrap()
            .coefficients[1];
        // A frame leaves the decimator with the last of its 50 samples.
        let delay = SPAN as f64 - 49.0 / 50.0;
        assert!(
            (heard - crate::Complex64::cis(-2.0 * PI * 0.19 * delay)).norm() < 1e-4,
            "{heard}"
        );
    }

    #[test]
    fn the_decimator_rejects_what_would_alias() {
        let mut down = Decimator::new(50, 0.0);
        let tone = Signal::new(50_000.0, 810.0)
            .harmonic(1, 1.0, 0.0)
            .samples(20_000);
        let peak = tone
            .into_iter()
            .filter_map(|sample| down.push(sample))
            .skip(SPAN)
            .fold(0.0_f32, |peak, x| peak.max(x.abs()));
        assert!(peak < 3.2e-5, "{peak}");
    }
}
