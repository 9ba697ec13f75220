//! Runs a loop with the widest registers that the processor has.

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
