//! Arithmetic on arrays that are to stay in registers.

#[inline(always)]
pub(super) fn dot<const N: usize>(a: &[f64; N], b: &[f64; N]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[inline(always)]
pub(super) fn step<const N: usize>(from: &[f64; N], length: f64, slope: &[f64; N]) -> [f64; N] {
    filled(|i| from[i] + length * slope[i])
}

/// `array::from_fn` and `array::map` are not always inlined, and the state then leaves the registers.
#[inline(always)]
pub(super) fn filled<const N: usize>(value: impl Fn(usize) -> f64) -> [f64; N] {
    let mut values = [0.0; N];
    for (i, slot) in values.iter_mut().enumerate() {
        *slot = value(i);
    }
    values
}
