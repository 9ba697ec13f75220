use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;

/// The weights that best make a value of its terms, in every row.
pub(super) struct LeastSquares {
    pub weights: DVector<Complex64>,
    /// The RMS of what is left in a row.
    pub misfit: f64,
    /// The weights' covariance, for a misfit of one.
    covariance: DMatrix<Complex64>,
}

impl LeastSquares {
    /// Each row is its terms, then its value. `None` without more rows than terms.
    pub fn solve(rows: &[Vec<Complex64>]) -> Option<Self> {
        let terms = rows.first()?.len() - 1;
        let spare = rows.len().checked_sub(terms).filter(|&spare| spare > 0)?;
        let basis = DMatrix::from_fn(rows.len(), terms, |row, term| rows[row][term]);
        let values = DVector::from_fn(rows.len(), |row, _| rows[row][terms]);
        let mut normal = basis.ad_mul(&basis);
        // Terms that the rows cannot tell apart share their weight.
        (0..terms).for_each(|i| normal[(i, i)] = normal[(i, i)] * (1.0 + 1e-11) + 1e-200);
        let factors = normal.cholesky()?;
        let weights = factors.solve(&basis.ad_mul(&values));
        let misfit = (values - basis * &weights).norm() / (spare as f64).sqrt();
        misfit.is_finite().then(|| Self {
            weights,
            misfit,
            covariance: factors.inverse(),
        })
    }

    /// The sum of the first weights, each times its factor, and that sum's standard deviation.
    pub fn combine(&self, factors: &[Complex64]) -> (Complex64, f64) {
        let factors = DVector::from_fn(self.weights.len(), |i, _| {
            factors.get(i).copied().unwrap_or_default()
        });
        let variance = factors.dot(&(&self.covariance * factors.conjugate())).re;
        (
            factors.dot(&self.weights),
            self.misfit * variance.abs().sqrt(),
        )
    }
}
