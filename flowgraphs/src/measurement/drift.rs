//! A window in which the fundamental moves, as it does in a sweep.

use super::{Segment, Window};
use num_complex::Complex64;

impl Window {
    /// Averages the parts with `channel`'s fundamental turned to one phase, and leaves each
    /// fundamental's steady drift out of the remainder. One fit to the whole would lose amplitude as
    /// the phase turns, and would count a level that follows its profile as an impurity.
    pub(crate) fn without_drift(mut self, channel: usize) -> Self {
        let (parts, samples) = (&self.parts, self.whole.samples() as f64);
        let phase = |segment: &Segment| segment.channels()[channel].coefficients[1].arg();
        let (whole_phase, weight) = (phase(&self.whole), |part: &Segment| {
            part.samples() as f64 / samples
        });
        for (index, signal) in self
            .whole
            .signals
            .iter_mut()
            .enumerate()
            .filter(|_| parts.len() > 1)
        {
            let mut power = 0.0;
            for (h, mean) in signal.coefficients.iter_mut().enumerate() {
                let turned = |part: &Segment| {
                    part.signals[index].coefficients[h]
                        * Complex64::cis(h as f64 * (whole_phase - phase(part)))
                };
                *mean = parts.iter().map(|part| weight(part) * turned(part)).sum();
                let scatter: f64 = parts
                    .iter()
                    .map(|part| weight(part) * (turned(part) - *mean).norm_sqr())
                    .sum();
                power += [1.0, 0.0].get(h).unwrap_or(&0.5) * scatter;
            }
            for (i, part) in parts.iter().enumerate() {
                let (before, after) = (
                    &parts[i.saturating_sub(1)],
                    &parts[(i + 1).min(parts.len() - 1)],
                );
                let (value, time) = (
                    |of: &Segment| of.signals[index].coefficients[1],
                    |of: &Segment| of.start as f64 + of.samples() as f64 / 2.0,
                );
                let slope = (value(after) - value(before)) / (time(after) - time(before));
                let wiggle = value(part) - value(before) - slope * (time(part) - time(before));
                // A ramp of d has the variance d²/12, and a sine half its amplitude's square.
                let drift = (slope * part.samples() as f64).norm_sqr() / 24.0;
                power += weight(part)
                    * ((part.signals[index].remainder_rms.powi(2) - drift).max(0.0)
                        + wiggle.norm_sqr() / 3.0);
            }
            signal.remainder_rms = power.sqrt();
        }
        self
    }
}
