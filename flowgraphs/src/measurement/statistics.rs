//! Figures of a run of values.

use super::Segment;
use num_complex::Complex64;
use puresine_blocks::dsp::Harmonics;

/// The root of the summed squares of harmonics 1 and up.
pub fn size(harmonics: &Harmonics) -> f64 {
    harmonics.coefficients[1..]
        .iter()
        .map(Complex64::norm_sqr)
        .sum::<f64>()
        .sqrt()
}

/// The root of the mean square.
pub fn rms(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

/// The mean.
pub fn mean(values: &[Complex64]) -> Complex64 {
    values.iter().sum::<Complex64>() / values.len() as f64
}

/// The RMS distance from the mean.
pub fn scatter(values: &[Complex64]) -> f64 {
    let centre = mean(values);
    (values
        .iter()
        .map(|value| (value - centre).norm_sqr())
        .sum::<f64>()
        / values.len() as f64)
        .sqrt()
}

/// One harmonic of one signal, through a run of segments. Signal 0 is the drive.
pub fn track(parts: &[Segment], signal: usize, harmonic: usize) -> Vec<Complex64> {
    parts
        .iter()
        .map(|part| part.signals[signal].coefficients[harmonic])
        .collect()
}

/// The values less the straight line that fits them best, about their mean.
pub(super) fn without_trend(values: &[Complex64]) -> Vec<Complex64> {
    let offsets = (0..values.len()).map(|i| i as f64 - (values.len() - 1) as f64 / 2.0);
    let moment: Complex64 = offsets
        .clone()
        .zip(values)
        .map(|(x, value)| x * value)
        .sum();
    let slope = moment
        / offsets
            .clone()
            .map(|x| x * x)
            .sum::<f64>()
            .max(f64::MIN_POSITIVE);
    offsets
        .zip(values)
        .map(|(x, value)| value - slope * x)
        .collect()
}

/// A response's remainder may hold harmonics above those fitted, so only this share of it counts.
pub(super) const RESPONSE_REMAINDER: f64 = 0.05;

/// Whether the `values` of harmonic `h` in a response of this `size` only wander about zero. That is a mode
/// at the harmonic, which rings with the noise or the hum that its controller passes on. It counts as remainder.
pub(super) fn is_stray(signal: usize, h: usize, values: &[Complex64], size: f64) -> bool {
    signal > 1
        && h > 1
        && (mean(values).norm()..RESPONSE_REMAINDER * size).contains(&scatter(values))
}
