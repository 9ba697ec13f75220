//! Synthetic signals for unit tests. Judge a block's output with [`Harmonics::fit`].
//!
//! ```
//! use puresine_dsp::Harmonics;
//! use puresine_dsp::testing::Signal;
//!
//! let signal = Signal::new(8000.0, 31.7).harmonic(1, 2.0, 0.0).harmonic(3, 0.5, 45.0).noise(0.01, 7);
//! let fit = Harmonics::fit(&signal.samples(20_000), 8000.0, 31.7, 5).unwrap();
//! assert!((fit.thd() - 0.25).abs() < 1e-3);
//! assert!((fit.remainder_rms - 0.01).abs() < 1e-3);
//! ```
//!
//! [`Harmonics::fit`]: crate::Harmonics::fit

use crate::Phase;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// A sum of harmonics and white noise, computed with a cosine for each term.
#[derive(Debug, Clone)]
pub struct Signal {
    sample_rate_hz: f64,
    frequency_hz: f64,
    harmonics: Vec<(usize, Complex64)>,
    noise_rms: f64,
    seed: u64,
}

impl Signal {
    /// Silence, at a fundamental frequency.
    pub fn new(sample_rate_hz: f64, frequency_hz: f64) -> Self {
        Self {
            sample_rate_hz,
            frequency_hz,
            harmonics: Vec::new(),
            noise_rms: 0.0,
            seed: 0,
        }
    }

    /// Adds `amplitude·cos(harmonic·τ + phase)`.
    pub fn harmonic(mut self, harmonic: usize, amplitude: f64, phase_deg: f64) -> Self {
        self.harmonics.push((
            harmonic,
            Complex64::from_polar(amplitude, phase_deg.to_radians()),
        ));
        self
    }

    /// Adds Gaussian noise. The same seed gives the same samples.
    pub fn noise(mut self, rms: f64, seed: u64) -> Self {
        (self.noise_rms, self.seed) = (rms, seed);
        self
    }

    /// The first `count` samples.
    pub fn samples(&self, count: usize) -> Vec<f32> {
        let mut noise = Noise::from_seed(self.seed);
        let sample = |index| {
            let term = |&(h, c): &(usize, Complex64)| {
                c.norm() * (h as f64 * self.angle(index) + c.arg()).cos()
            };
            (self.harmonics.iter().map(term).sum::<f64>() + self.noise_rms * noise.sample()) as f32
        };
        (0..count).map(sample).collect()
    }

    /// The phases of the first `count` samples.
    pub fn phases(&self, count: usize) -> Vec<Phase> {
        (0..count)
            .map(|index| Phase::from_radians(self.angle(index), self.frequency_hz))
            .collect()
    }

    fn angle(&self, index: usize) -> f64 {
        TAU * (index as f64 * self.frequency_hz / self.sample_rate_hz).fract()
    }
}

/// Seeded white Gaussian noise with an RMS of one.
#[derive(Debug, Clone)]
pub struct Noise {
    generator: fastrand::Rng,
    spare: Option<f64>,
}

impl Noise {
    /// The same seed gives the same samples.
    pub fn from_seed(seed: u64) -> Self {
        Self {
            generator: fastrand::Rng::with_seed(seed),
            spare: None,
        }
    }

    /// The next sample, by the Box-Muller transform.
    pub fn sample(&mut self) -> f64 {
        self.spare.take().unwrap_or_else(|| {
            let radius = (-2.0 * (1.0 - self.generator.f64()).ln()).sqrt();
            let pair = Complex64::from_polar(radius, TAU * self.generator.f64());
            self.spare = Some(pair.im);
            pair.re
        })
    }
}
