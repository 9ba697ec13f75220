//! Runs a loop with the widest registers that the processor has.

use num_complex::Complex64;

/// Calls `work`, which must be inlined to gain from it. AVX2 without fused multiplication rounds
/// as plain x86-64 does, so the results are the same, bit for bit, on every processor.
#[inline(always)]
pub fn vectorized<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: it asks for nothing but AVX2, which the processor has just been found to have.
        #[allow(unsafe_code)]
        return unsafe { with_avx2(work) };
    }
    work()
}

/// Complex factors, laid out so that both parts of all their products take the same steps.
pub(crate) struct Factors<const N: usize> {
    straight: [[f64; 2]; N],
    crossed: [[f64; 2]; N],
}

impl<const N: usize> Factors<N> {
    #[inline(always)]
    pub fn new(factor: impl Fn(usize) -> Complex64) -> Self {
        // If the compiler saw that the values repeat, it would undo the layout.
        std::hint::black_box(Self {
            straight: std::array::from_fn(|i| [factor(i).re, factor(i).re]),
            crossed: std::array::from_fn(|i| [-factor(i).im, factor(i).im]),
        })
    }

    /// Factor `i` times `value`, rounded as a complex product is.
    #[inline(always)]
    pub fn times(&self, i: usize, value: Complex64) -> Complex64 {
        let (straight, crossed) = (self.straight[i], self.crossed[i]);
        Complex64::new(
            straight[0] * value.re + crossed[0] * value.im,
            straight[1] * value.im + crossed[1] * value.re,
        )
    }
}
