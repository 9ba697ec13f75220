//! The algebra of a Kalman filter whose states are complex, and come and go.

use nalgebra::DMatrix;
use num_complex::Complex64;

/// The share of its variance that a pinned state keeps, well above rounding.
const PINNED: f64 = 1e-9;

#[derive(Debug, Clone)]
pub(super) struct Covariance {
    matrix: DMatrix<Complex64>,
    /// The doubt that is owed to some states, while they are taken as known.
    aside: Option<DMatrix<Complex64>>,
}

impl Covariance {
    pub fn new(size: usize) -> Self {
        Self {
            matrix: DMatrix::zeros(size, size),
            aside: None,
        }
    }

    pub fn size(&self) -> usize {
        self.matrix.nrows()
    }

    pub fn variance(&self, place: usize) -> f64 {
        self.matrix[(place, place)].re.abs()
    }

    /// Adds independent states.
    pub fn extend(&mut self, deviations: &[f64]) {
        self.take_back();
        let (first, size) = (self.size(), self.size() + deviations.len());
        self.matrix.resize_mut(size, size, Complex64::ZERO);
        for (i, &deviation) in deviations.iter().enumerate() {
            self.widen(first + i, deviation * deviation);
        }
    }

    pub fn remove(&mut self, first: usize, count: usize) {
        self.take_back();
        self.matrix = (self.matrix.clone().remove_rows(first, count)).remove_columns(first, count);
    }

    pub fn widen(&mut self, place: usize, variance: f64) {
        self.matrix[(place, place)] += variance;
    }

    /// The state at `place` has been multiplied by `factor`.
    pub fn scale(&mut self, place: usize, factor: Complex64) {
        self.add(place, place, factor - 1.0);
    }

    /// The state at `place` has gained `factor` times that at `source`.
    pub fn add(&mut self, place: usize, source: usize, factor: Complex64) {
        let size = self.size();
        let values = self.matrix.as_mut_slice();
        for column in values.chunks_exact_mut(size) {
            column[place] += factor * column[source];
        }
        for row in 0..size {
            values[place * size + row] += factor.conj() * values[source * size + row];
        }
    }

    /// For a measurement that has these slopes over the states: its covariance with each, and its
    /// own variance.
    pub fn spread(&self, slopes: &[Complex64]) -> (Vec<Complex64>, f64) {
        let mut shared = vec![Complex64::ZERO; self.size()];
        let columns = self.matrix.as_slice().chunks_exact(self.size()).zip(slopes);
        for (column, slope) in columns.filter(|column| *column.1 != Complex64::ZERO) {
            for (sum, value) in shared.iter_mut().zip(column) {
                *sum += value * slope.conj();
            }
        }
        let own = shared.iter().zip(slopes).map(|(a, b)| (a * b).re).sum();
        (shared, own)
    }

    /// Takes in such a measurement, and returns each state's gain on its error.
    pub fn correct(&mut self, slopes: &[Complex64], variance: f64) -> Vec<Complex64> {
        let (mut shared, own) = self.spread(slopes);
        let total = (own + variance).max(f64::MIN_POSITIVE);
        for column in 0..self.size() {
            let factor = shared[column].conj() / total;
            for (row, shared) in shared[..=column].iter().enumerate() {
                let value = self.matrix[(row, column)] - shared * factor;
                self.matrix[(row, column)] = value;
                self.matrix[(column, row)] = value.conj();
            }
            self.matrix[(column, column)].im = 0.0;
        }
        shared.iter_mut().for_each(|gain| *gain /= total);
        shared
    }

    /// How each state is likeliest to change with a unit of that at `place`. `None` if that is known.
    pub fn along(&self, place: usize) -> Option<Vec<Complex64>> {
        let (variance, column) = (self.variance(place), self.matrix.column(place));
        (variance > 0.0).then(|| column.iter().map(|shared| shared / variance).collect())
    }

    /// Takes the states at `places` as known, until their doubt is [taken back](Self::take_back).
    pub fn set_aside(&mut self, places: impl Iterator<Item = usize>) {
        if self.aside.is_some() {
            return;
        }
        let before = self.matrix.clone();
        for place in places {
            let mut slopes = vec![Complex64::ZERO; self.size()];
            slopes[place] = Complex64::ONE;
            // A state that the others have all but settled would bring in rounding errors.
            self.correct(&slopes, PINNED * before[(place, place)].re);
            self.matrix.row_mut(place).fill(Complex64::ZERO);
            self.matrix.column_mut(place).fill(Complex64::ZERO);
        }
        self.aside = Some(before - &self.matrix);
    }

    pub fn take_back(&mut self) {
        if let Some(aside) = self.aside.take() {
            self.matrix += aside;
        }
    }
}
