use super::series::evaluate;
use super::simd::vectorized;
use super::{Phase, check_order};
use crate::error::Checked;
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;
use std::f64::consts::{SQRT_2, TAU};

/// Samples summed at a time: short enough to stay in the first-level cache.
const CHUNK: usize = 256;
/// Sums that run side by side, so that none waits for its last addition.
const LANES: usize = 8;

/// A chunk's values, placed so that no wide register's load straddles two lines of the cache.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Row([f64; CHUNK]);

const ZEROS: Row = Row([0.0; CHUNK]);

/// A least-squares fit of harmonics 0 to H to raw samples, on any number of channels.
///
/// Unlike an FFT it has no leakage between the fitted harmonics, whether or not the window
/// holds whole periods. It keeps only sums, so its size does not grow with the window, and
/// fits of neighbouring windows can be merged.
#[derive(Debug, Clone)]
pub struct HarmonicFit {
    order: usize,
    /// `Σ exp(j·m·τ)` for m = 0 to 2H, from which the normal matrix follows.
    powers: Vec<Complex64>,
    /// `Σ x·exp(j·h·τ)` for h = 0 to H, channel after channel.
    moments: Vec<Complex64>,
    energies: Vec<f64>,
    frequency_sum: f64,
}

/// One channel's Fourier coefficients, and what they leave unexplained.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Harmonics {
    /// Complex peak amplitudes, from harmonic 0.
    pub coefficients: Vec<Complex64>,
    /// The RMS of the samples less the fitted series.
    pub remainder_rms: f64,
}

impl HarmonicFit {
    /// An empty fit of harmonics 0 to `order`.
    pub fn new(order: usize, channels: usize) -> Checked<Self> {
        check_order(order)?;
        Ok(Self {
            order,
            powers: vec![Complex64::ZERO; 2 * order + 1],
            moments: vec![Complex64::ZERO; (order + 1) * channels],
            energies: vec![0.0; channels],
            frequency_sum: 0.0,
        })
    }

    /// Adds samples. Cutting them differently changes the result by rounding error alone.
    ///
    /// # Panics
    /// Unless there is one slice per channel, each at least as long as `phases`.
    pub fn add<C: AsRef<[S]>, S: Copy + Into<f64>>(&mut self, phases: &[Phase], channels: &[C]) {
        assert_eq!(channels.len(), self.energies.len(), "one slice per channel");
        let mut samples = vec![ZEROS; channels.len()];
        for (index, phases) in phases.chunks(CHUNK).enumerate() {
            for (Row(copy), channel) in samples.iter_mut().zip(channels) {
                let source = &channel.as_ref()[index * CHUNK..][..phases.len()];
                copy.iter_mut()
                    .zip(source)
                    .for_each(|(to, &from)| *to = from.into());
                copy[phases.len()..].fill(0.0);
            }
            self.add_chunk(phases, &samples);
        }
    }

    /// Not generic, so that it is optimized as this crate is, and not as its caller is.
    #[inline(never)]
    fn add_chunk(&mut self, phases: &[Phase], samples: &[Row]) {
        vectorized(
            #[inline(always)]
            || self.sum_chunk(phases, samples),
        );
    }

    /// Runs along time, one harmonic after another, because that vectorises for any order.
    #[inline(always)]
    fn sum_chunk(&mut self, phases: &[Phase], samples: &[Row]) {
        let length = phases.len().next_multiple_of(LANES);
        // Rows: cosine and sine of this harmonic, then of the one before. Padding stays zero.
        let mut rows = [ZEROS; 5];
        let [
            mut cosine,
            mut sine,
            mut last_cosine,
            mut last_sine,
            twice_cosine,
        ] = rows.each_mut().map(|row| &mut row.0[..length]);
        for (i, phase) in phases.iter().enumerate() {
            (cosine[i], last_cosine[i], last_sine[i]) = (1.0, phase.phasor.re, -phase.phasor.im);
            twice_cosine[i] = 2.0 * phase.phasor.re;
        }
        self.frequency_sum += phases.iter().map(|phase| phase.frequency_hz).sum::<f64>();
        for (energy, Row(channel)) in self.energies.iter_mut().zip(samples) {
            *energy += dots([&channel[..length]], channel)[0];
        }
        for (m, power) in self.powers.iter_mut().enumerate() {
            if m <= self.order {
                for (moments, Row(channel)) in self.moments.chunks_mut(self.order + 1).zip(samples)
                {
                    let [re, im] = dots([cosine, sine], channel);
                    moments[m] += Complex64::new(re, im);
                }
            }
            *power += Complex64::new(
                sum_and_recur(cosine, last_cosine, twice_cosine),
                sum_and_recur(sine, last_sine, twice_cosine),
            );
            std::mem::swap(&mut cosine, &mut last_cosine);
            std::mem::swap(&mut sine, &mut last_sine);
        }
    }

    /// Adds the samples of another fit.
    ///
    /// # Panics
    /// If its order or channels differ.
    pub fn merge(&mut self, other: &Self) {
        assert!(
            self.order == other.order && self.energies.len() == other.energies.len(),
            "fits of one shape"
        );
        self.powers
            .iter_mut()
            .zip(&other.powers)
            .for_each(|(a, b)| *a += b);
        self.moments
            .iter_mut()
            .zip(&other.moments)
            .for_each(|(a, b)| *a += b);
        self.energies
            .iter_mut()
            .zip(&other.energies)
            .for_each(|(a, b)| *a += b);
        self.frequency_sum += other.frequency_sum;
    }

    /// The number of samples per channel.
    pub fn samples(&self) -> u64 {
        self.powers[0].re as u64
    }

    /// The mean frequency of the samples' phases.
    pub fn frequency_hz(&self) -> f64 {
        self.frequency_sum / self.powers[0].re
    }

    /// Each channel's harmonics. `None` if the samples cannot tell the harmonics apart, as with
    /// much less than a period or a harmonic at half the sample rate.
    pub fn solve(&self) -> Option<Vec<Harmonics>> {
        let (size, count) = (2 * self.order + 1, self.powers[0].re);
        // Basis function i is Re(turn·exp(j·h·τ)): 1, cos τ, −sin τ, cos 2τ, …
        let basis = |i: usize| {
            (
                i.div_ceil(2),
                if i > 0 && i.is_multiple_of(2) {
                    Complex64::I
                } else {
                    Complex64::ONE
                },
            )
        };
        let normal = DMatrix::from_fn(size, size, |row, column| {
            let ((a, turn_a), (b, turn_b)) = (basis(row.max(column)), basis(row.min(column)));
            0.5 * (turn_a * (turn_b * self.powers[a + b] + turn_b.conj() * self.powers[a - b])).re
        });
        let factors = normal.cholesky()?;
        if factors.l_dirty().diagonal().min() <= 1e-4 * count.sqrt() {
            return None;
        }
        let solve_channel = |(moments, energy): (&[Complex64], &f64)| {
            let projections = DVector::from_fn(size, |i, _| (basis(i).1 * moments[basis(i).0]).re);
            let weights = factors.solve(&projections);
            let mut coefficients = vec![Complex64::ZERO; self.order + 1];
            (0..size).for_each(|i| coefficients[basis(i).0] += basis(i).1 * weights[i]);
            let remainder_rms = ((energy - weights.dot(&projections)).max(0.0) / count).sqrt();
            Harmonics {
                coefficients,
                remainder_rms,
            }
        };
        Some(
            self.moments
                .chunks(self.order + 1)
                .zip(&self.energies)
                .map(solve_channel)
                .collect(),
        )
    }
}

/// Each of `rows` times `samples`. Rows that go together share each reading of a sample.
#[inline(always)]
fn dots<const N: usize>(rows: [&[f64]; N], samples: &[f64]) -> [f64; N] {
    let count = rows[0].len() / LANES;
    let mut sums = [[0.0; LANES]; N];
    for (i, samples) in samples.as_chunks::<LANES>().0[..count].iter().enumerate() {
        for (sums, row) in sums.iter_mut().zip(rows) {
            let row = &row.as_chunks::<LANES>().0[..count][i];
            for lane in 0..LANES {
                sums[lane] += row[lane] * samples[lane];
            }
        }
    }
    let mut totals = [0.0; N];
    for (to, sums) in totals.iter_mut().zip(sums) {
        *to = total(sums);
    }
    totals
}

/// Sums `current`, and overwrites the harmonic before it with the one after.
#[inline(always)]
fn sum_and_recur(current: &[f64], last: &mut [f64], twice_cosine: &[f64]) -> f64 {
    let mut sums = [0.0; LANES];
    let rows = current
        .as_chunks::<LANES>()
        .0
        .iter()
        .zip(last.as_chunks_mut::<LANES>().0);
    for ((current, last), factor) in rows.zip(twice_cosine.as_chunks::<LANES>().0) {
        // Read as a whole before anything is written, so that the lanes go together.
        let (current, factor, mut next) = (*current, *factor, *last);
        for lane in 0..LANES {
            sums[lane] += current[lane];
            next[lane] = factor[lane] * current[lane] - next[lane];
        }
        *last = next;
    }
    total(sums)
}

/// The compiler keeps the lanes in one register only if it must store them together at the end.
#[inline(always)]
fn total(sums: [f64; LANES]) -> f64 {
    std::hint::black_box(sums).iter().sum()
}

impl Harmonics {
    /// Fits harmonics 0 to `order` of a known frequency, with phase zero at the first sample.
    /// `None` if the order is out of range or the samples cannot tell the harmonics apart.
    pub fn fit<S: Copy + Into<f64>>(
        samples: &[S],
        sample_rate_hz: f64,
        frequency_hz: f64,
        order: usize,
    ) -> Option<Self> {
        let mut fit = HarmonicFit::new(order, 1).ok()?;
        let mut phases = Vec::with_capacity(CHUNK);
        for (index, chunk) in samples.chunks(CHUNK).enumerate() {
            let angle = |i: usize| {
                TAU * ((index * CHUNK + i) as f64 * frequency_hz / sample_rate_hz).fract()
            };
            phases.clear();
            phases.extend((0..chunk.len()).map(|i| Phase::from_radians(angle(i), frequency_hz)));
            fit.add(&phases, &[chunk]);
        }
        fit.solve()?.pop()
    }

    /// The peak amplitude of one harmonic; zero above the fitted order.
    pub fn amplitude(&self, harmonic: usize) -> f64 {
        self.coefficients
            .get(harmonic)
            .map_or(0.0, |coefficient| coefficient.norm())
    }

    /// Total harmonic distortion: the RMS of harmonics 2 to H over the fundamental's.
    pub fn thd(&self) -> f64 {
        self.coefficients[2..]
            .iter()
            .map(Complex64::norm_sqr)
            .sum::<f64>()
            .sqrt()
            / self.amplitude(1)
    }

    /// The RMS of everything but the fundamental and DC, over the fundamental's RMS.
    pub fn residual(&self) -> f64 {
        self.thd()
            .hypot(SQRT_2 * self.remainder_rms / self.amplitude(1))
    }

    /// The fitted series at one phase.
    pub fn at(&self, phase: &Phase) -> f64 {
        evaluate(self.coefficients.iter().copied(), phase)
    }
}
