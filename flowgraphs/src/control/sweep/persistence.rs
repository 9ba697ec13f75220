//! Tells a model that has drifted, whose errors last, from a resonance that rings, whose errors turn.
//! A drive that chased those would feed the ringing.

use num_complex::Complex64;

/// Errors are compared over about so many readings.
const MEMORY: f64 = 3.0;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Persistence {
    mean: Complex64,
    size: f64,
}

impl Persistence {
    /// Takes an error, and returns 1 if the latest all point one way, and less the more they turn.
    pub fn add(&mut self, error: Complex64) -> f64 {
        if error.is_finite() {
            self.mean += (error - self.mean) / MEMORY;
            self.size += (error.norm() - self.size) / MEMORY;
        }
        (self.mean.norm() / self.size).max(f64::EPSILON)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_count_less_the_faster_they_turn_whatever_their_size() {
        for size in [1e-6, 1e3] {
            let after = |turn: f64| {
                let mut persistence = Persistence::default();
                (0..60).fold(0.0, |_, i| {
                    persistence.add(Complex64::from_polar(size, turn * f64::from(i)))
                })
            };
            // A mean that keeps 2/3 passes (1/3)/(1 + 2/3) of an alternating series.
            assert!(
                (after(0.0) - 1.0).abs() < 1e-9 && (after(std::f64::consts::PI) - 0.2).abs() < 1e-9
            );
        }
    }
}
