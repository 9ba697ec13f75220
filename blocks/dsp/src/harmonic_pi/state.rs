//! One harmonic's controller, and the quick way to run several through many samples.

use crate::simd::Factors;
use num_complex::Complex64;

#[derive(Debug, Clone, Default)]
pub(super) struct State {
    pub kp: Complex64,
    pub ki_dt: Complex64,
    /// In volts, so that a change of `ki` leaves the output alone.
    pub integral: Complex64,
    /// The share of itself that the integral gains in a sample, while it follows a trend.
    pub growth: Complex64,
    pub ratio: Complex64,
    pub error: Complex64,
}

/// Runs neighbouring harmonics, with which each `width` of `estimates` and `drives` begins. Each new
/// integral waits in its state's `error`, which every step sets anew. Returns a bound on their drives' sum.
#[inline(always)]
pub(super) fn integrate<const N: usize>(
    states: &mut [State; N],
    estimates: &[Complex64],
    drives: &mut [Complex64],
    width: usize,
) -> Complex64 {
    // The error is the estimate's negative.
    let kp = Factors::<N>::new(|i| -states[i].kp);
    let ki_dt = Factors::<N>::new(|i| -states[i].ki_dt);
    let mut integrals: [Complex64; N] = std::array::from_fn(|i| states[i].integral);
    let mut most = [Complex64::ZERO; N];
    for (estimates, drives) in estimates.chunks(width).zip(drives.chunks_mut(width)) {
        let mut outputs = [Complex64::ZERO; N];
        for (i, &estimate) in estimates[..N].iter().enumerate() {
            integrals[i] += ki_dt.times(i, estimate);
            outputs[i] = kp.times(i, estimate) + integrals[i];
            most[i] = widen(most[i], outputs[i]);
        }
        drives[..N].copy_from_slice(&outputs);
    }
    // The compiler keeps the harmonics in one register only if it must store them together.
    let (integrals, most) = std::hint::black_box((integrals, most));
    (0..N).for_each(|i| states[i].error = integrals[i]);
    match integrals.iter().all(|integral| integral.is_finite()) {
        true => most.iter().sum(),
        false => f64::INFINITY.into(),
    }
}

/// The larger size of the real parts, and of the imaginary ones.
#[inline(always)]
pub(super) fn widen(most: Complex64, value: Complex64) -> Complex64 {
    let larger = |most: f64, size: f64| if size > most { size } else { most };
    Complex64::new(
        larger(most.re, value.re.abs()),
        larger(most.im, value.im.abs()),
    )
}
