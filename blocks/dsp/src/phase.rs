use num_complex::Complex64;
use std::f64::consts::TAU;

/// The oscillator's state at one sample. It travels round the loop beside the signal.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Phase {
    /// `exp(j·τ)`, where τ is the integral of the angular frequency.
    pub phasor: Complex64,
    /// The fundamental's frequency. Zero while nothing periodic is played.
    pub frequency_hz: f64,
}

impl Phase {
    /// The phase at angle τ.
    pub fn from_radians(angle: f64, frequency_hz: f64) -> Self {
        let phasor = Complex64::cis(angle);
        Self {
            phasor,
            frequency_hz,
        }
    }

    #[inline]
    pub(super) fn conjugate(&self) -> Self {
        Self {
            phasor: self.phasor.conj(),
            ..*self
        }
    }

    /// `exp(j·h·τ)` for h = 0, 1, 2, …
    ///
    /// Chebyshev's recurrence needs one real multiplication per component, and its rounding
    /// error grows only as h². Nothing carries over from sample to sample.
    #[inline]
    pub fn harmonics(&self) -> impl Iterator<Item = Complex64> + use<> {
        let twice_cosine = 2.0 * self.phasor.re;
        let (mut current, mut next) = (Complex64::ONE, self.phasor);
        std::iter::repeat_with(move || {
            let power = current;
            (current, next) = (next, next * twice_cosine - current);
            power
        })
    }
}

impl Default for Phase {
    fn default() -> Self {
        Self {
            phasor: Complex64::ONE,
            frequency_hz: 0.0,
        }
    }
}

const TABLE_BITS: u32 = 9;
/// Steps of the 64-bit phase accumulator in one turn.
pub(super) const TURN: f64 = 18_446_744_073_709_551_616.0;

/// Turns a 64-bit angle into a phasor, to rounding error, faster than `sin_cos`.
#[derive(Debug, Clone)]
pub(super) struct PhasorTable(Box<[Complex64; 1 << TABLE_BITS]>);

impl PhasorTable {
    pub fn new() -> Self {
        let step = TAU / f64::from(1 << TABLE_BITS);
        Self(Box::new(std::array::from_fn(|i| {
            Complex64::cis(step * i as f64)
        })))
    }

    #[inline]
    pub fn phasor(&self, angle: u64) -> Complex64 {
        const SHIFT: u32 = 64 - TABLE_BITS;
        let nearest = angle.wrapping_add(1 << (SHIFT - 1)) >> SHIFT;
        // At most π/512, so the terms left out of both series are below 1e-16.
        let rest = angle.wrapping_sub(nearest << SHIFT) as i64 as f64 * (TAU / TURN);
        let square = rest * rest;
        let cosine = 1.0 + square * (square * (1.0 / 24.0) - 0.5);
        let sine = rest * (1.0 + square * (square * (1.0 / 120.0) - 1.0 / 6.0));
        self.0[nearest as usize] * Complex64::new(cosine, sine)
    }
}
