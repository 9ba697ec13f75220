use num_complex::Complex64;
use std::f64::consts::TAU;

/// What an input does to its sensor's signal: a delay, and a first-order high-pass.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct InputResponse {
    /// How much later than the other inputs it reads.
    pub delay_s: f64,
    /// The high-pass's corner, or zero.
    pub coupling_hz: f64,
}

impl InputResponse {
    /// An input with this delay and this corner.
    pub fn new(delay_s: f64, coupling_hz: f64) -> Self {
        Self {
            delay_s,
            coupling_hz,
        }
    }

    /// The sensor's phasor that a `reading` at `hz` stands for.
    pub fn undo(&self, hz: f64, reading: Complex64) -> Complex64 {
        if *self == Self::default() {
            return reading;
        }
        reading
            * Complex64::cis(TAU * hz * self.delay_s)
            * Complex64::new(1.0, -self.coupling_hz / hz)
    }
}
