//! The algebra of a Kalman filter whose states are complex, and come and go.
//!
//! A nonlinear mode answers an error in its amplitude otherwise than one in its phase. So the real
//! and the imaginary part of each state are doubted apart.

use nalgebra::DMatrix;
use num_complex::Complex64;
use std::ops::Mul;

/// The share of its variance that a pinned state keeps, well above rounding.
const PINNED: f64 = 1e-9;

/// How a complex value follows an error e: by `direct`·e + `mirrored`·ē.
#[derive(Debug, Clone, Copy)]
pub(super) struct Slope {
    pub direct: Complex64,
    pub mirrored: Complex64,
}

impl Slope {
    fn of(self, error: Complex64) -> Complex64 {
        self.direct * error + self.mirrored * error.conj()
    }
}

impl Mul<Complex64> for Slope {
    type Output = Self;

    fn mul(self, factor: Complex64) -> Self {
        Self {
            direct: self.direct * factor,
            mirrored: self.mirrored * factor,
        }
    }
}

impl From<Complex64> for Slope {
    fn from(direct: Complex64) -> Self {
        Self {
            direct,
            mirrored: Complex64::ZERO,
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Covariance {
    /// Columns 2n and 2n + 1 hold each state's covariance with the real and the imaginary part of state n.
    matrix: DMatrix<Complex64>,
    /// The doubt that is owed to some states, while they are taken as known.
    aside: Option<DMatrix<Complex64>>,
}

impl Covariance {
    pub fn new(size: usize) -> Self {
        Self {
            matrix: DMatrix::zeros(size, 2 * size),
            aside: None,
        }
    }

    pub fn size(&self) -> usize {
        self.matrix.nrows()
    }

    /// The sum of both parts' variances.
    pub fn variance(&self, place: usize) -> f64 {
        (self.matrix[(place, 2 * place)].re + self.matrix[(place, 2 * place + 1)].im).abs()
    }

    /// Adds independent states.
    pub fn extend(&mut self, deviations: &[f64]) {
        self.take_back();
        let (first, size) = (self.size(), self.size() + deviations.len());
        self.matrix.resize_mut(size, 2 * size, Complex64::ZERO);
        for (i, &deviation) in deviations.iter().enumerate() {
            self.widen(first + i, deviation * deviation);
        }
    }

    pub fn remove(&mut self, first: usize, count: usize) {
        self.take_back();
        let rows = self.matrix.clone().remove_rows(first, count);
        self.matrix = rows.remove_columns(2 * first, 2 * count);
    }

    /// Adds a doubt that is alike in all directions.
    pub fn widen(&mut self, place: usize, variance: f64) {
        self.widen_real(place, variance / 2.0);
        self.matrix[(place, 2 * place + 1)].im += variance / 2.0;
    }

    /// Adds a doubt in the real part alone.
    pub fn widen_real(&mut self, place: usize, variance: f64) {
        self.matrix[(place, 2 * place)].re += variance;
    }

    /// The state at `place` has been multiplied by `factor`.
    pub fn scale(&mut self, place: usize, factor: Complex64) {
        self.add(place, place, factor - 1.0);
    }

    /// The state at `place` has gained what `slope` makes of that at `source`.
    pub fn add(&mut self, place: usize, source: usize, slope: impl Into<Slope>) {
        let (slope, size) = (slope.into(), self.size());
        let [by_real, by_imaginary] = [Complex64::ONE, Complex64::I].map(|part| slope.of(part));
        let values = self.matrix.as_mut_slice();
        for column in values.chunks_exact_mut(size) {
            column[place] += by_real * column[source].re + by_imaginary * column[source].im;
        }
        let (to, from) = (2 * place * size, 2 * source * size);
        let (real, imaginary) = (values[from + place], values[from + size + place]);
        values[to + place] += real * by_real.re + imaginary * by_imaginary.re;
        values[to + size + place] += real * by_real.im + imaginary * by_imaginary.im;
        // Its columns are copied from its row, since a mode that grows would let rounding part the two.
        values[to + size + place].re = values[to + place].im;
        for state in (0..size).filter(|&state| state != place) {
            let real = values[2 * state * size + place];
            let imaginary = values[(2 * state + 1) * size + place];
            values[to + state] = Complex64::new(real.re, imaginary.re);
            values[to + size + state] = Complex64::new(real.im, imaginary.im);
        }
    }

    /// For a measurement that has these slopes over the states: the covariance of each state with its real part,
    /// and with its imaginary part.
    fn shared(&self, slopes: &[Complex64]) -> [Vec<Complex64>; 2] {
        let size = self.size();
        let [mut real, mut imaginary] = [(); 2].map(|()| vec![Complex64::ZERO; size]);
        let pairs = self.matrix.as_slice().chunks_exact(2 * size).zip(slopes);
        for (pair, slope) in pairs.filter(|pair| *pair.1 != Complex64::ZERO) {
            let columns = pair[..size].iter().zip(&pair[size..]);
            for ((real, imaginary), (a, b)) in real.iter_mut().zip(&mut imaginary).zip(columns) {
                *real += a * slope.re - b * slope.im;
                *imaginary += a * slope.im + b * slope.re;
            }
        }
        [real, imaginary]
    }

    /// The variance that the states give such a measurement.
    pub fn spread(&self, slopes: &[Complex64]) -> f64 {
        let [real, imaginary] = self.shared(slopes);
        dot(&real, slopes).re + dot(&imaginary, slopes).im
    }

    /// Takes in such a measurement, and returns how far its `error` moves each state.
    pub fn correct(
        &mut self,
        slopes: &[Complex64],
        variance: f64,
        error: Complex64,
    ) -> Vec<Complex64> {
        // The real part comes first, and then what it leaves open of the imaginary part. Each is
        // taken in units of its own deviation.
        let per_deviation = |own: f64| match own + variance / 2.0 {
            total if total > 0.0 => total.sqrt().recip(),
            _ => 0.0,
        };
        let [mut first, mut second] = self.shared(slopes);
        let first_unit = per_deviation(dot(&first, slopes).re);
        first.iter_mut().for_each(|x| *x *= first_unit);
        let common = dot(&first, slopes).im;
        (second.iter_mut().zip(&first)).for_each(|(x, first)| *x -= first * common);
        let second_unit = per_deviation(dot(&second, slopes).im);
        second.iter_mut().for_each(|x| *x *= second_unit);

        let both = || first.iter().zip(&second);
        let parts = both().flat_map(|(a, b)| [(a.re, b.re), (a.im, b.im)]);
        let columns = self.matrix.as_mut_slice().chunks_exact_mut(first.len());
        for (column, (of_first, of_second)) in columns.zip(parts) {
            for (value, (a, b)) in column.iter_mut().zip(both()) {
                *value -= a * of_first + b * of_second;
            }
        }
        let first_error = error.re * first_unit;
        let second_error = (error.im - common * first_error) * second_unit;
        both()
            .map(|(a, b)| a * first_error + b * second_error)
            .collect()
    }

    /// Takes in that the state at `place` is where it is thought to be, within `variance`.
    pub fn confirm(&mut self, place: usize, variance: f64) {
        let mut slopes = vec![Complex64::ZERO; self.size()];
        slopes[place] = Complex64::ONE;
        self.correct(&slopes, variance, Complex64::ZERO);
    }

    /// Takes the states at `places` as known, until their doubt is [taken back](Self::take_back).
    pub fn set_aside(&mut self, places: impl Iterator<Item = usize>) {
        if self.aside.is_some() {
            return;
        }
        let before = self.clone();
        for place in places {
            // A state that the others have all but settled would bring in rounding errors.
            self.confirm(place, PINNED * before.variance(place));
            self.scale(place, Complex64::ZERO);
        }
        self.aside = Some(before.matrix - &self.matrix);
    }

    pub fn take_back(&mut self) {
        if let Some(aside) = self.aside.take() {
            self.matrix += aside;
        }
    }
}

fn dot(shared: &[Complex64], slopes: &[Complex64]) -> Complex64 {
    shared.iter().zip(slopes).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::{DVector, Matrix2};

    const STATES: usize = 4;

    /// The real map that `slope` makes of the state at `source`.
    fn rows(slope: Slope, source: usize) -> DMatrix<f64> {
        let (sum, difference) = (slope.direct + slope.mirrored, slope.direct - slope.mirrored);
        let block = Matrix2::new(sum.re, -difference.im, sum.im, difference.re);
        let mut rows = DMatrix::zeros(2, 2 * STATES);
        rows.columns_mut(2 * source, 2).copy_from(&block);
        rows
    }

    #[test]
    fn it_is_the_textbook_filter_on_the_real_and_imaginary_parts() {
        for seed in 0..20 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let mut draw = || Complex64::new(dice.f64() - 0.5, dice.f64() - 0.5);
            let mut covariance = Covariance::new(0);
            covariance.extend(&[2f64.sqrt(); STATES]);
            let mut truth = DMatrix::<f64>::identity(2 * STATES, 2 * STATES);
            for step in 0..STATES * STATES {
                let (place, source) = (step % STATES, step / STATES);
                let (direct, mirrored) = (draw(), draw());
                let slope = Slope { direct, mirrored };
                covariance.add(place, source, slope);
                let mut map = DMatrix::identity(2 * STATES, 2 * STATES);
                let mut target = map.rows_mut(2 * place, 2);
                target += rows(slope, source);
                truth = &map * truth * map.transpose();

                let (slopes, error, variance) = ([(); STATES].map(|()| draw()), draw(), 0.6);
                let shown = (0..STATES).map(|state| rows(slopes[state].into(), state));
                let shown: DMatrix<f64> = shown.sum();
                let spread = &shown * &truth * shown.transpose();
                assert!((covariance.spread(&slopes) - spread.trace()).abs() < 1e-12);
                let total = spread + DMatrix::identity(2, 2) * variance / 2.0;
                let gain = &truth * shown.transpose() * total.try_inverse().unwrap();
                let moved = &gain * DVector::from_vec(vec![error.re, error.im]);
                truth -= gain * shown * &truth;
                let changes = covariance.correct(&slopes, variance, error);
                for (change, parts) in changes.iter().zip(moved.as_slice().chunks(2)) {
                    assert!((change - Complex64::new(parts[0], parts[1])).norm() < 1e-12);
                }
            }
        }
    }
}
