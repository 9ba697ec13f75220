use super::ramp::{Ramp, ramp_samples};
use super::{Adjustable, Phase, check_order};
use crate::error::{Checked, finite, positive, require};
use num_complex::Complex64;

/// Sums a Fourier series: `Re Σ (U[h] + offset[h])·exp(j·h·τ)` over h = 0 to H.
///
/// `U` arrives with each sample. The offsets are set by command, for an open-loop waveform.
#[derive(Debug, Clone)]
pub struct Series {
    sample_rate_hz: f64,
    order: usize,
    /// Empty until the first command, so that a closed loop does not pay for them.
    offsets: Vec<Ramp<Complex64>>,
}

/// Changes to a [`Series`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum SeriesCommand {
    /// Moves one harmonic's offset along a half cosine.
    Offset {
        /// Which harmonic.
        harmonic: usize,
        /// Its complex peak amplitude.
        amplitude: Complex64,
        /// The time to get there.
        ramp_s: f64,
    },
}

impl Series {
    /// A series of harmonics 0 to `order`, without offsets.
    pub fn new(sample_rate_hz: f64, order: usize) -> Checked<Self> {
        check_order(order)?;
        positive("sample_rate_hz", sample_rate_hz)?;
        Ok(Self { sample_rate_hz, order, offsets: Vec::new() })
    }

    /// The highest harmonic, H.
    pub fn order(&self) -> usize {
        self.order
    }

    /// One sample of the waveform.
    #[inline]
    pub fn step(&mut self, coefficients: &[Complex64], phase: &Phase) -> f64 {
        evaluate(coefficients.iter().copied(), phase) + evaluate(self.offsets.iter_mut().map(Ramp::advance), phase)
    }
}

#[inline]
pub(super) fn evaluate(coefficients: impl Iterator<Item = Complex64>, phase: &Phase) -> f64 {
    let products = coefficients
        .zip(phase.harmonics())
        .map(|(coefficient, power)| Complex64::new(coefficient.re * power.re, coefficient.im * power.im));
    let sum: Complex64 = products.sum();
    sum.re - sum.im
}

impl Adjustable for Series {
    type Command = SeriesCommand;

    fn apply(&mut self, command: &SeriesCommand) -> Checked {
        let SeriesCommand::Offset { harmonic, amplitude, ramp_s } = *command;
        require("harmonic", harmonic as f64, harmonic <= self.order, "at most the order")?;
        finite("amplitude", amplitude.norm())?;
        let samples = ramp_samples(ramp_s, self.sample_rate_hz)?;
        self.offsets.resize(self.order + 1, Ramp::at(Complex64::ZERO));
        self.offsets[harmonic].start(amplitude, samples);
        Ok(())
    }
}
