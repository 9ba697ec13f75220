use crate::error::{Checked, not_negative};
use num_complex::Complex64;
use std::f64::consts::PI;
use std::ops::{Add, Mul, Sub};
use std::sync::Arc;

/// Rises from 0 to 1, with zero slope at both ends, as `progress` goes from 0 to 1.
pub fn half_cosine(progress: f64) -> f64 {
    0.5 - 0.5 * (PI * progress.clamp(0.0, 1.0)).cos()
}

pub(super) fn ramp_samples(ramp_s: f64, sample_rate_hz: f64) -> Checked<u64> {
    Ok((not_negative("ramp_s", ramp_s)? * sample_rate_hz).round() as u64)
}

/// A value that moves to its goal along a half cosine.
#[derive(Debug, Clone, Copy)]
pub struct Ramp<T = f64> {
    value: T,
    from: T,
    goal: T,
    length: u64,
    left: u64,
}

impl<T: Copy + Add<Output = T> + Sub<Output = T> + Mul<f64, Output = T>> Ramp<T> {
    pub fn at(value: T) -> Self {
        Self {
            value,
            from: value,
            goal: value,
            length: 0,
            left: 0,
        }
    }

    pub fn start(&mut self, goal: T, samples: u64) {
        let value = if samples == 0 { goal } else { self.value };
        *self = Self {
            value,
            from: value,
            goal,
            length: samples,
            left: samples,
        };
    }

    #[inline]
    pub fn value(&self) -> T {
        self.value
    }

    #[inline]
    pub fn is_moving(&self) -> bool {
        self.left > 0
    }

    #[inline]
    pub fn advance(&mut self) -> T {
        if self.left > 0 {
            self.left -= 1;
            let to_go = half_cosine(self.left as f64 / self.length as f64);
            self.value = self.goal + (self.from - self.goal) * to_go;
        }
        self.value
    }

    /// Advances, and returns how far the value moved.
    #[inline]
    pub fn increment(&mut self) -> T {
        let before = self.value;
        self.advance() - before
    }
}

/// Values on straight lines through a list of corners, a number of samples apart.
#[derive(Debug, Clone)]
pub(super) struct Polyline {
    value: Complex64,
    corners: Arc<[Complex64]>,
    next: usize,
    length: u64,
    left: u64,
}

impl Polyline {
    pub fn new(from: Complex64, corners: Arc<[Complex64]>, length: u64) -> Self {
        Self {
            value: from,
            corners,
            next: 0,
            length,
            left: length,
        }
    }
}

impl Iterator for Polyline {
    type Item = Complex64;

    #[inline]
    fn next(&mut self) -> Option<Complex64> {
        self.value += (self.corners.get(self.next)? - self.value) / self.left as f64;
        (self.next, self.left) = if self.left == 1 {
            (self.next + 1, self.length)
        } else {
            (self.next, self.left - 1)
        };
        Some(self.value)
    }
}
