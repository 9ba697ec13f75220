use num_complex::Complex64;
use puresine_blocks::ParameterError;

/// A frequency response, known at a list of frequencies.
#[derive(Debug, Clone, PartialEq)]
pub struct FrequencyResponse {
    lines: Vec<(f64, Complex64)>,
}

impl FrequencyResponse {
    /// From at least two pairs of a frequency, in Hz and rising, and a finite value.
    pub fn new(lines: Vec<(f64, Complex64)>) -> Result<Self, ParameterError> {
        let finite = lines
            .iter()
            .all(|(hz, value)| hz.is_finite() && value.is_finite());
        match lines.len() >= 2 && finite && lines.windows(2).all(|pair| pair[0].0 < pair[1].0) {
            true => Ok(Self { lines }),
            false => Err(ParameterError::new(
                "lines",
                "must be at least two, finite and in rising frequency",
            )),
        }
    }

    /// The frequencies, in Hz, and their values.
    pub fn lines(&self) -> &[(f64, Complex64)] {
        &self.lines
    }

    /// The value at any frequency: linear between lines, and constant beyond the ends.
    pub fn at(&self, hz: f64) -> Complex64 {
        let above = self
            .lines
            .partition_point(|line| line.0 < hz)
            .clamp(1, self.lines.len() - 1);
        let ((low_hz, low), (high_hz, high)) = (self.lines[above - 1], self.lines[above]);
        low + (high - low) * ((hz - low_hz) / (high_hz - low_hz)).clamp(0.0, 1.0)
    }

    /// The same for a resonance that may lie between two lines. There the inverse is the straighter curve.
    pub fn sharp_at(&self, hz: f64) -> Complex64 {
        let above = self.lines.partition_point(|line| line.0 < hz);
        let Some(&[first, low, high, last]) = self.lines.get(above.wrapping_sub(2)..above + 2)
        else {
            return self.at(hz);
        };
        let straight = |from: (f64, Complex64), to: (f64, Complex64), hz: f64, power: i32| {
            (from.1.powi(power)
                + (to.1.powi(power) - from.1.powi(power)) * ((hz - from.0) / (to.0 - from.0)))
                .powi(power)
        };
        let bend = |power: i32| {
            [low, high]
                .map(|line| (straight(first, last, line.0, power) / line.1).ln().norm())
                .iter()
                .sum::<f64>()
        };
        straight(low, high, hz, if bend(-1) < bend(1) { -1 } else { 1 })
    }

    /// The lines from `low_hz` to `high_hz`, and the next on either side.
    pub fn between(&self, low_hz: f64, high_hz: f64) -> &[(f64, Complex64)] {
        let first = self
            .lines
            .partition_point(|line| line.0 < low_hz)
            .saturating_sub(1);
        let last = self.lines.partition_point(|line| line.0 <= high_hz);
        &self.lines[first..(last + 1).min(self.lines.len())]
    }

    /// The largest magnitude from `low_hz` to `high_hz`.
    pub fn peak(&self, low_hz: f64, high_hz: f64) -> f64 {
        self.between(low_hz, high_hz)
            .iter()
            .map(|line| line.1.norm())
            .fold(f64::MIN_POSITIVE, f64::max)
    }

    /// The median magnitude within a twentieth of `hz`, which passes over a narrow resonance.
    pub fn typical(&self, hz: f64) -> f64 {
        let mut sizes: Vec<f64> = self
            .between(0.95 * hz, 1.05 * hz)
            .iter()
            .map(|line| line.1.norm())
            .collect();
        sizes.sort_by(f64::total_cmp);
        sizes[sizes.len() / 2].max(f64::MIN_POSITIVE)
    }

    /// The response with each line replaced by `change(index, hz, value)`.
    pub(crate) fn map(&self, change: impl Fn(usize, f64, Complex64) -> Complex64) -> Self {
        Self {
            lines: self
                .lines
                .iter()
                .enumerate()
                .map(|(i, &(hz, value))| (hz, change(i, hz, value)))
                .collect(),
        }
    }
}
