use num_complex::Complex64;
use puresine_blocks::ParameterError;
use std::f64::consts::TAU;

/// A frequency response, known at a list of frequencies.
#[derive(Debug, Clone, PartialEq)]
pub struct FrequencyResponse {
    lines: Vec<(f64, Complex64)>,
}

/// One mode fitted to a response: near it, that is `residue / (pole² − ω²)`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Resonance {
    /// The natural frequency plus j times the decay rate, in rad/s.
    pub pole: Complex64,
    pub residue: Complex64,
}

impl Resonance {
    /// How fast a unit input moves the response's phasor, in 1/s.
    pub fn mobility(&self) -> Complex64 {
        self.residue / Complex64::new(0.0, 2.0 * self.pole.re)
    }
}

impl FrequencyResponse {
    /// From at least two pairs of a frequency, in Hz and rising, and a finite value.
    pub fn new(lines: Vec<(f64, Complex64)>) -> Result<Self, ParameterError> {
        let finite = lines.iter().all(|(hz, value)| hz.is_finite() && value.is_finite());
        match lines.len() >= 2 && finite && lines.windows(2).all(|pair| pair[0].0 < pair[1].0) {
            true => Ok(Self { lines }),
            false => Err(ParameterError::new("lines", "must be at least two, finite and in rising frequency")),
        }
    }

    /// The frequencies, in Hz, and their values.
    pub fn lines(&self) -> &[(f64, Complex64)] {
        &self.lines
    }

    /// The value at any frequency: linear between lines, and constant beyond the ends.
    pub fn at(&self, hz: f64) -> Complex64 {
        let above = self.lines.partition_point(|line| line.0 < hz).clamp(1, self.lines.len() - 1);
        let ((low_hz, low), (high_hz, high)) = (self.lines[above - 1], self.lines[above]);
        low + (high - low) * ((hz - low_hz) / (high_hz - low_hz)).clamp(0.0, 1.0)
    }

    /// The lines from `low_hz` to `high_hz`, and the next on either side.
    pub(crate) fn between(&self, low_hz: f64, high_hz: f64) -> &[(f64, Complex64)] {
        let first = self.lines.partition_point(|line| line.0 < low_hz).saturating_sub(1);
        let last = self.lines.partition_point(|line| line.0 <= high_hz);
        &self.lines[first..(last + 1).min(self.lines.len())]
    }

    /// The largest magnitude from `low_hz` to `high_hz`.
    pub(crate) fn peak(&self, low_hz: f64, high_hz: f64) -> f64 {
        self.between(low_hz, high_hz).iter().map(|line| line.1.norm()).fold(f64::MIN_POSITIVE, f64::max)
    }

    /// The response with each line replaced by `change(index, hz, value)`.
    pub(crate) fn map(&self, change: impl Fn(usize, f64, Complex64) -> Complex64) -> Self {
        Self { lines: self.lines.iter().enumerate().map(|(i, &(hz, value))| (hz, change(i, hz, value))).collect() }
    }

    /// Fits one mode to the highest peak from `low_hz` to `high_hz`, if that is a resonance.
    pub(crate) fn resonance(&self, low_hz: f64, high_hz: f64) -> Option<Resonance> {
        let &(peak_hz, _) = self.between(low_hz, high_hz).iter().max_by(|a, b| a.1.norm().total_cmp(&b.1.norm()))?;
        let lines = self.between(0.92 * peak_hz, 1.08 * peak_hz);
        // 1/value is a straight line in ω². Weighting by |value|² keeps noise from dominating.
        let points: Vec<_> =
            lines.iter().map(|&(hz, value)| ((TAU * hz).powi(2), value.inv(), value.norm_sqr())).collect();
        let total: f64 = points.iter().map(|point| point.2).sum();
        let mean_x = points.iter().map(|&(x, _, weight)| x * weight).sum::<f64>() / total;
        let mean_y = points.iter().map(|&(_, y, weight)| y * weight).sum::<Complex64>() / total;
        let spread: f64 = points.iter().map(|&(x, _, weight)| weight * (x - mean_x).powi(2)).sum();
        let slope =
            points.iter().map(|&(x, y, weight)| (y - mean_y) * (x - mean_x) * weight).sum::<Complex64>() / spread;
        let misfit: f64 =
            points.iter().map(|&(x, y, weight)| weight * (y - mean_y - slope * (x - mean_x)).norm_sqr()).sum();
        let pole = (mean_x - mean_y / slope).sqrt();
        let fits = misfit < 0.15 * points.len() as f64 && (pole.re / (TAU * peak_hz) - 1.0).abs() < 0.15;
        fits.then(|| Resonance { pole: Complex64::new(pole.re, pole.im.abs()), residue: -slope.inv() })
    }
}
