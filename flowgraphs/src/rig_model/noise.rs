//! How a sensor's noise is spread over frequency.

use num_complex::Complex64;
use std::f64::consts::{LN_2, TAU};

/// The lines of the spectrum that make one band. Their median passes over hum.
const BAND: usize = 16;
/// A band counts as stronger than white noise from this factor on. Its own scatter is a fifth.
const COLOURED: f64 = 1.8;

/// The noise's density, band by band, as the RMS that white noise of that density would have.
#[derive(Debug, Clone, Default)]
pub(crate) struct NoiseColour {
    band_hz: f64,
    bands: Vec<f64>,
}

impl NoiseColour {
    pub fn of(silence: &[f32], rate_hz: f64) -> Self {
        let count = silence.len() as f64;
        let hann = |(i, &x): (usize, &f32)| {
            Complex64::from(f64::from(x) * (1.0 - (TAU * i as f64 / count).cos()))
        };
        let mut spectrum: Vec<_> = silence.iter().enumerate().map(hann).collect();
        crate::fourier::transform(silence.len()).process(&mut spectrum);
        spectrum.truncate(silence.len() / 2 + 1);
        let band = |lines: &[Complex64]| {
            let mut powers: Vec<f64> = lines.iter().map(|line| line.norm_sqr()).collect();
            powers.sort_by(f64::total_cmp);
            (powers[powers.len() / 2] / (LN_2 * 1.5 * count)).sqrt()
        };
        Self {
            band_hz: BAND as f64 * rate_hz / count,
            bands: spectrum.chunks(BAND).map(band).collect(),
        }
    }

    /// That RMS at `hz`, if it is clearly above `white_rms`, and else `white_rms`.
    pub fn rms_at(&self, hz: f64, white_rms: f64) -> f64 {
        self.bands
            .get((hz / self.band_hz) as usize)
            .copied()
            .filter(|&rms| rms > COLOURED * white_rms)
            .unwrap_or(white_rms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use puresine_blocks::testing::Signal;

    #[test]
    fn it_finds_where_filtered_noise_is_strong_and_passes_over_a_line() {
        let white = Signal::new(8000.0, 50.0)
            .harmonic(1, 5.0, 0.0)
            .noise(1.0, 3)
            .samples(8019);
        assert_eq!(NoiseColour::of(&white, 8000.0).rms_at(50.0, 1.0), 1.0);
        // A sum of 20 samples has 20 times the density at low frequencies, and √20 times the RMS.
        let summed: Vec<f32> = white.windows(20).map(|run| run.iter().sum()).collect();
        let colour = NoiseColour::of(&summed, 8000.0);
        assert!(
            (colour.rms_at(20.0, 20_f64.sqrt()) / 20.0 - 1.0).abs() < 0.4
                && colour.rms_at(3000.0, 4.5) == 4.5
        );
    }
}
