use super::ramp::{Ramp, ramp_samples};
use super::{Adjustable, Phase, check_order};
use crate::error::{Checked, finite, positive, require};
use num_complex::Complex64;
use std::sync::Arc;

/// Sums a Fourier series: `Re Σ (U[h] + offset[h])·exp(j·h·τ)` over h = 0 to H.
///
/// `U` arrives with each sample. The offsets are set by command, for an open-loop waveform.
#[derive(Debug, Clone)]
pub struct Series {
    sample_rate_hz: f64,
    order: usize,
    /// Empty until the first command, so that a closed loop does not pay for them.
    offsets: Vec<Ramp<Complex64>>,
    probe: Option<Probe>,
}

#[derive(Debug, Clone)]
struct Probe {
    samples: Arc<[f32]>,
    position: usize,
    gain: Ramp,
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
    /// Adds a periodic signal that is no harmonic of the phase, to measure the loop with.
    Probe {
        /// One period.
        samples: Arc<[f32]>,
        /// Where in it the next sample lies.
        position: usize,
        /// The factor on it, reached along a half cosine from the last probe's.
        gain: f64,
        /// The time to get there.
        ramp_s: f64,
    },
}

impl Series {
    /// A series of harmonics 0 to `order`, without offsets.
    pub fn new(sample_rate_hz: f64, order: usize) -> Checked<Self> {
        check_order(order)?;
        positive("sample_rate_hz", sample_rate_hz)?;
        Ok(Self {
            sample_rate_hz,
            order,
            offsets: Vec::new(),
            probe: None,
        })
    }

    /// The highest harmonic, H.
    pub fn order(&self) -> usize {
        self.order
    }

    /// One sample of the waveform.
    #[inline]
    pub fn step(&mut self, coefficients: &[Complex64], phase: &Phase) -> f64 {
        let mut sum = evaluate(coefficients.iter().copied(), phase);
        if !self.offsets.is_empty() {
            sum += evaluate(self.offsets.iter_mut().map(Ramp::advance), phase);
        }
        if let Some(Probe {
            samples,
            position,
            gain,
        }) = &mut self.probe
        {
            sum += gain.advance() * f64::from(samples[*position]);
            *position = (*position + 1) % samples.len();
        }
        sum
    }

    /// [`step`](Self::step)s through a run of samples, with the same result.
    #[doc(hidden)]
    pub fn run(&mut self, coefficients: &[Complex64], phases: &[Phase], samples: &mut [f32]) {
        let outputs = samples.iter_mut().zip(phases);
        if self.order == 7 && self.offsets.is_empty() && self.probe.is_none() {
            // The usual order is unrolled.
            for ((sample, phase), coefficients) in outputs.zip(coefficients.as_chunks::<8>().0) {
                *sample = evaluate(coefficients.iter().copied(), phase) as f32;
            }
        } else {
            for ((sample, phase), coefficients) in
                outputs.zip(coefficients.chunks_exact(self.order + 1))
            {
                *sample = self.step(coefficients, phase) as f32;
            }
        }
    }
}

#[inline]
pub(super) fn evaluate(coefficients: impl Iterator<Item = Complex64>, phase: &Phase) -> f64 {
    let products = coefficients
        .zip(phase.harmonics())
        .map(|(coefficient, power)| {
            Complex64::new(coefficient.re * power.re, coefficient.im * power.im)
        });
    let sum: Complex64 = products.sum();
    sum.re - sum.im
}

impl Adjustable for Series {
    type Command = SeriesCommand;

    fn apply(&mut self, command: &SeriesCommand) -> Checked {
        match *command {
            SeriesCommand::Offset {
                harmonic,
                amplitude,
                ramp_s,
            } => {
                require(
                    "harmonic",
                    harmonic as f64,
                    harmonic <= self.order,
                    "at most the order",
                )?;
                finite("amplitude", amplitude.norm())?;
                let samples = ramp_samples(ramp_s, self.sample_rate_hz)?;
                self.offsets
                    .resize(self.order + 1, Ramp::at(Complex64::ZERO));
                self.offsets[harmonic].start(amplitude, samples);
            }
            SeriesCommand::Probe {
                ref samples,
                position,
                gain: goal,
                ramp_s,
            } => {
                require(
                    "position",
                    position as f64,
                    position < samples.len(),
                    "within the probe",
                )?;
                let mut gain = self
                    .probe
                    .as_ref()
                    .map_or(Ramp::at(0.0), |probe| probe.gain);
                gain.start(
                    finite("gain", goal)?,
                    ramp_samples(ramp_s, self.sample_rate_hz)?,
                );
                self.probe = Some(Probe {
                    samples: samples.clone(),
                    position,
                    gain,
                });
            }
        }
        Ok(())
    }
}
