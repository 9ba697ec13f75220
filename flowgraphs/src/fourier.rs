//! Fourier transforms of any length. RustFFT's planner would add a tenth to this crate's machine code.

use rustfft::algorithm::{BluesteinsAlgorithm, Dft, MixedRadix, Radix4};
use rustfft::{Fft, FftDirection::Forward};
use std::sync::Arc;

/// Up to this length, the plain sum is quicker than Bluestein's method.
const SHORT: usize = 16;

/// The forward transform of `length` values, which is quickest where that has a large power of two in it.
pub(crate) fn transform(length: usize) -> Arc<dyn Fft<f64>> {
    if length <= SHORT {
        return Arc::new(Dft::new(length, Forward));
    }
    let of_power = |length: usize| Arc::new(Radix4::new(length, Forward));
    let even = 1 << length.trailing_zeros();
    match length / even {
        1 => of_power(length),
        odd if even > 1 => Arc::new(MixedRadix::new(of_power(even), transform(odd))),
        odd => Arc::new(BluesteinsAlgorithm::new(
            odd,
            of_power((2 * odd).next_power_of_two()),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use num_complex::Complex64;
    use std::f64::consts::TAU;

    #[test]
    fn a_tone_falls_into_its_line_at_any_length() {
        for length in (4..70).chain([1024, 5 * 4096, 4801, 44_100]) {
            let tone = |i: usize| Complex64::cis(TAU * (3 * i) as f64 / length as f64);
            let mut values: Vec<Complex64> = (0..length).map(tone).collect();
            transform(length).process(&mut values);
            values[3] -= length as f64;
            assert!(values.iter().all(|value| value.norm() < 1e-7), "{length}");
        }
    }
}
