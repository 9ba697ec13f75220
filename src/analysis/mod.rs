//! What `puresine analyze` finds in a recording.

mod spectrum;
mod tone;

use crate::import::Recording;
use anyhow::{Result, ensure};
use puresine_blocks::Complex64;
use puresine_blocks::dsp::MAX_ORDER;
use serde::Serialize;
use tone::Tone;

/// What to look for in a recording.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct AnalysisOptions {
    /// The highest harmonic to fit, 10 at first.
    pub harmonics: usize,
    /// About where the fundamental is, where the one found is not the one meant.
    pub near_hz: Option<f64>,
    /// The distortion aimed at, as a share of the fundamental. With it, a cutoff is chosen.
    pub tolerance: Option<f64>,
}

impl Default for AnalysisOptions {
    fn default() -> Self {
        Self {
            harmonics: 10,
            near_hz: None,
            tolerance: None,
        }
    }
}

/// A recording's fundamental, harmonics and distortion.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The channel's name.
    pub channel: String,
    /// Where the samples are uneven, their usual rate.
    pub sample_rate_hz: f64,
    /// How many were fitted.
    pub samples: usize,
    /// The fundamental.
    pub frequency_hz: f64,
    /// The peak amplitudes, from harmonic 1.
    pub amplitudes: Vec<f64>,
    /// Their phases, with the fundamental at zero.
    pub phases_deg: Vec<f64>,
    /// The mean.
    pub dc: f64,
    /// The RMS of the higher harmonics over the fundamental's.
    pub thd: f64,
    /// The RMS of all but the fundamental and the mean, over the fundamental's.
    pub residual: f64,
    /// The estimator's cutoff by the paper's rule, unless the noise is too strong for the tolerance.
    pub cutoff_rad_per_s: Option<f64>,
    /// The frequencies of the strongest lines that are no harmonics.
    pub other_tones_hz: Vec<f64>,
    /// Whether it is one steady tone.
    pub steady: bool,
    /// What was assumed, and what makes the figures doubtful.
    pub warnings: Vec<String>,
}

impl Recording {
    /// Finds the fundamental, and fits its harmonics.
    pub fn analyze(&self, options: &AnalysisOptions) -> Result<Analysis> {
        ensure!(
            (1..=MAX_ORDER).contains(&options.harmonics),
            "the harmonics must be from 1 to {MAX_ORDER}"
        );
        let positives = [
            Some(self.sample_rate_hz),
            options.near_hz,
            options.tolerance,
        ];
        ensure!(
            positives
                .iter()
                .flatten()
                .all(|value| value.is_normal() && *value > 0.0),
            "the rate, the frequency and the tolerance must be finite and positive"
        );
        let tone = Tone::find(self, options.harmonics, options.near_hz)?;
        let (coefficients, flaw) = (&tone.harmonics.coefficients, tone.flaw(self.len()));
        let relative =
            |h: usize| coefficients[h] * Complex64::cis(-(h as f64) * coefficients[1].arg());
        let unsteady = flaw
            .iter()
            .map(|flaw| format!("the record is not one steady tone: {flaw}"));
        Ok(Analysis {
            channel: self.channel.clone(),
            sample_rate_hz: self.sample_rate_hz,
            samples: self.len(),
            frequency_hz: tone.frequency_hz,
            amplitudes: coefficients[1..]
                .iter()
                .map(|coefficient| coefficient.norm())
                .collect(),
            phases_deg: (1..coefficients.len())
                .map(|h| relative(h).arg().to_degrees())
                .collect(),
            dc: coefficients[0].re,
            thd: tone.harmonics.thd(),
            residual: tone.harmonics.residual(),
            cutoff_rad_per_s: options
                .tolerance
                .map_or(Ok(None), |tolerance| tone.cutoff(self, tolerance))?,
            other_tones_hz: tone.others.iter().map(|other| other.0).collect(),
            steady: flaw.is_none(),
            warnings: unsteady
                .chain(self.notes.iter().cloned())
                .chain(tone.notes())
                .collect(),
        })
    }
}
