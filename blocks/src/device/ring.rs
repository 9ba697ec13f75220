//! A memory of the latest values of a stream.

/// Keeps each value by its index in the stream, until later ones take its place.
#[derive(Debug, Clone)]
pub(super) struct Ring<T>(Vec<T>);

impl<T: Copy + Default> Ring<T> {
    /// It holds at least `least` values: a power of two, so that an index may wrap round.
    pub fn new(least: usize) -> Self {
        Self(vec![T::default(); least.next_power_of_two()])
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn at(&self, index: usize) -> T {
        self.0[index & (self.len() - 1)]
    }

    /// Stores `values` from the index `first` on.
    pub fn write(&mut self, mut first: usize, mut values: &[T]) {
        while !values.is_empty() {
            let start = first & (self.len() - 1);
            let (now, later) = values.split_at(values.len().min(self.len() - start));
            self.0[start..][..now.len()].copy_from_slice(now);
            (first, values) = (0, later);
        }
    }

    /// Fills `values`, which are no more than it holds, from the index `first` on.
    pub fn read(&self, first: usize, values: &mut [T]) {
        let start = first & (self.len() - 1);
        let (early, late) = values.split_at_mut(values.len().min(self.len() - start));
        early.copy_from_slice(&self.0[start..][..early.len()]);
        late.copy_from_slice(&self.0[..late.len()]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_values_are_read_back_wherever_the_stream_is_cut() {
        let (mut ring, mut dice) = (Ring::new(13), fastrand::Rng::with_seed(1));
        // The indices wrap round on the way.
        let mut next = usize::MAX - 500;
        for _ in 0..200 {
            let values: Vec<usize> = (0..dice.usize(..40))
                .map(|i| next.wrapping_add(i))
                .collect();
            ring.write(next, &values);
            next = next.wrapping_add(values.len());
            let latest = &values[values.len().saturating_sub(dice.usize(..=16))..];
            let mut found = vec![0; latest.len()];
            ring.read(next.wrapping_sub(latest.len()), &mut found);
            assert_eq!(found, latest);
        }
    }
}
