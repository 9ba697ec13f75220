//! Poles that all outputs share, fitted to one band of a loop check's lines.
//!
//! A light mode falls between the lines and rings on through the check, so no line shows its peak.
//! But its equation holds at every line, once a term is added for the state in which the record
//! begins and ends. With s = jΩ, each output Y obeys
//!
//! ```text
//! Y = (polynomial + Σ r/(s − p))·F + Σ d/(s − p) + constant + hum
//! ```
//!
//! Vector fitting adds Σ w·Y/(s − p) to that, solves for all but the poles p by least squares, and
//! moves those to the zeros of 1 − Σ w/(s − p).

use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The terms of the polynomial, which is in the logarithm of the frequency.
const TERMS: usize = 5;
/// The rounds that take the lines as they are measured, and the most rounds of all.
const ROUNDS: (usize, usize) = (3, 10);
/// Poles that move by less than this share of their decay rate have arrived.
const ARRIVED: f64 = 0.01;
/// The share to which the fit need describe a line without noise.
const ROUGHNESS: f64 = 1e-3;
/// No line is taken to be more exact than one of this share of the band's RMS.
const LEAST_LINE: f64 = 0.1;
const LEAST_DAMPING: f64 = 1e-5;

/// One line of the spectra.
#[derive(Debug, Clone)]
pub(crate) struct Line {
    pub hz: f64,
    pub load: Complex64,
    /// The drive, with the latency taken out, then each response as a displacement.
    pub outputs: Vec<Complex64>,
    /// The standard deviations of those.
    pub load_noise: f64,
    pub noises: Vec<f64>,
}

/// What is to be fitted.
pub(super) struct Band<'a> {
    pub lines: &'a [Line],
    pub outputs: usize,
    /// The hum among the lines, which leaks into all of them.
    pub hum_hz: Vec<f64>,
}

#[derive(Debug, Clone)]
pub(super) struct BandFit {
    middle_hz: f64,
    /// −Dω + jω, in 1/s, and their standard deviations.
    pub poles: Vec<Complex64>,
    pub pole_deviations: Vec<f64>,
    pub outputs: Vec<OutputFit>,
}

#[derive(Debug, Clone)]
pub(super) struct OutputFit {
    /// The polynomial's coefficients, then each r, then the terms without F.
    weights: Vec<Complex64>,
    pub residue_deviations: Vec<f64>,
    pub lines: Vec<FittedLine>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct FittedLine {
    transfer: Complex64,
    error: Complex64,
    variance: f64,
}

impl FittedLine {
    /// The squared error, over its variance.
    pub fn misfit(&self) -> f64 {
        self.error.norm_sqr() / self.variance
    }
}

impl OutputFit {
    pub fn residue(&self, pole: usize) -> Complex64 {
        self.weights[TERMS + pole]
    }

    /// The lines' mean misfit, which is one where only noise is left.
    pub fn misfit(&self) -> f64 {
        let spare = self.lines.len().saturating_sub(self.weights.len()).max(1);
        self.lines.iter().map(FittedLine::misfit).sum::<f64>() / spare as f64
    }
}

fn dot(a: &[Complex64], b: &[Complex64]) -> Complex64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl BandFit {
    /// Moves `poles` to where they fit best.
    pub fn new(band: &Band, poles: Vec<Complex64>) -> Option<Self> {
        let mut fit = Self {
            middle_hz: band.lines.get(band.lines.len() / 2)?.hz,
            pole_deviations: Vec::new(),
            poles,
            outputs: Vec::new(),
        };
        for output in 0..band.outputs {
            let ratio = |line: &Line| (line.outputs[output] / line.load, Complex64::ZERO);
            fit.outputs.push(OutputFit {
                weights: Vec::new(),
                residue_deviations: Vec::new(),
                lines: weigh(band, output, band.lines.iter().map(ratio)),
            });
        }
        for round in 0..ROUNDS.1 {
            let before = fit.poles.clone();
            fit.improve(band, before.len(), round >= ROUNDS.0 || before.is_empty())?;
            let mut moves = before.iter().zip(&fit.poles);
            let has_arrived = moves.all(|(from, to)| (to - from).norm() < -ARRIVED * to.re);
            if has_arrived && (round >= ROUNDS.0 || before.is_empty()) {
                break;
            }
        }
        fit.improve(band, 0, true).map(|()| fit)
    }

    /// An output for a steady unit of the load at `hz`.
    pub fn transfer(&self, output: usize, hz: f64) -> Complex64 {
        dot(&self.shapes(hz), &self.outputs[output].weights)
    }

    /// The terms that F multiplies.
    fn shapes(&self, hz: f64) -> Vec<Complex64> {
        let position = (hz / self.middle_hz).ln();
        let powers = (0..TERMS as i32).map(|power| position.powi(power).into());
        let fraction = |pole: &Complex64| (Complex64::new(0.0, TAU * hz) - pole).inv();
        powers.chain(self.poles.iter().map(fraction)).collect()
    }

    /// One round, in which so many poles move. A load that has dropped into its noise would bias
    /// the fit, so `is_cleaned` puts its likeliest value by the last round in its place.
    fn improve(&mut self, band: &Band, moving: usize, is_cleaned: bool) -> Option<()> {
        let terms_at = |line: &Line| {
            let (mut terms, count) = (self.shapes(line.hz), self.poles.len());
            terms.extend_from_within(TERMS..);
            terms.push(Complex64::ONE);
            let leaks = band.hum_hz.iter().map(|hum_hz| 1.0 / (hum_hz - line.hz));
            terms.extend(leaks.map(Complex64::from));
            (terms, TERMS + count)
        };
        let terms: Vec<_> = band.lines.iter().map(terms_at).collect();
        let (linear, loaded) = (terms[0].0.len(), terms[0].1);
        let mut factors = Vec::new();
        // What is left of the normal equations for w, once each output's own terms have had their share.
        let mut shared = DMatrix::<Complex64>::zeros(moving + 1, moving + 1);
        for (output, fit) in self.outputs.iter().enumerate() {
            let mut normal = DMatrix::zeros(linear + moving + 1, linear + moving + 1);
            let mut row = Vec::new();
            for ((line, fitted), (terms, _)) in band.lines.iter().zip(&fit.lines).zip(&terms) {
                let error = fitted.error * f64::from(is_cleaned);
                let mend =
                    fitted.transfer.conj() * error * line.load_noise.powi(2) / fitted.variance;
                let value = line.outputs[output] + fitted.transfer * mend;
                row.clear();
                row.extend(terms[..loaded].iter().map(|term| term * (line.load + mend)));
                row.extend(&terms[loaded..]);
                row.extend(
                    terms[TERMS..][..moving]
                        .iter()
                        .map(|term| term * (value - error)),
                );
                row.push(value);
                add_row(&mut normal, &row, 1.0 / fitted.variance);
            }
            let factor = factorize(normal)?;
            let left = factor.view((linear, linear), shared.shape());
            let misfit = left[(moving, moving)].norm_sqr() / band.lines.len() as f64;
            shared += (left * left.adjoint()).unscale(misfit.max(1.0));
            factors.push(factor);
        }
        let mut moves = DVector::zeros(moving);
        if moving > 0 {
            let inverse = shared
                .view((0, 0), (moving, moving))
                .into_owned()
                .cholesky()?
                .inverse();
            moves = &inverse * shared.view((0, moving), (moving, 1)).column(0);
            self.pole_deviations = (0..moving).map(|i| inverse[(i, i)].re.sqrt()).collect();
        }
        for (output, factor) in factors.iter().enumerate() {
            let own = factor.view((0, 0), (linear, linear));
            let sides = factor.view((linear, 0), (moving + 1, linear)).adjoint();
            let side = sides.column(moving) - sides.columns(0, moving) * &moves;
            let weights: Vec<Complex64> = own.ad_solve_lower_triangular(&side)?.as_slice().into();
            let modelled = band.lines.iter().zip(&terms).map(|(line, (terms, _))| {
                let bracket = 1.0 - dot(&terms[TERMS..], moves.as_slice());
                let transfer = dot(&terms[..loaded], &weights) / bracket;
                let rest = dot(&terms[loaded..], &weights[loaded..]) / bracket;
                (transfer, line.outputs[output] - transfer * line.load - rest)
            });
            let fit = &mut self.outputs[output];
            fit.lines = weigh(band, output, modelled);
            fit.weights = weights;
            if moving == 0 {
                let inverse = own.solve_lower_triangular(&DMatrix::identity(linear, linear))?;
                let deviation = |term: usize| inverse.column(term).norm() * fit.misfit().sqrt();
                fit.residue_deviations = (TERMS..loaded).map(deviation).collect();
            }
        }
        if moving > 0 {
            self.poles = zeros(&self.poles, moves.as_slice());
        }
        let is_finite = |fit: &OutputFit| fit.misfit().is_finite();
        self.outputs.iter().all(is_finite).then_some(())
    }
}

/// Gives each line's transfer and error the variance that the noise of both signals makes.
fn weigh(
    band: &Band,
    output: usize,
    lines: impl Iterator<Item = (Complex64, Complex64)>,
) -> Vec<FittedLine> {
    let powers = band
        .lines
        .iter()
        .map(|line| line.outputs[output].norm_sqr());
    let least = LEAST_LINE.powi(2) * powers.sum::<f64>() / band.lines.len() as f64;
    let weighed = |(line, (transfer, error)): (&Line, (Complex64, Complex64))| {
        let variance = line.noises[output].powi(2)
            + transfer.norm_sqr() * line.load_noise.powi(2)
            + ROUGHNESS.powi(2) * (line.outputs[output].norm_sqr() + least);
        FittedLine {
            transfer,
            error,
            // A dead channel has none.
            variance: if variance > 0.0 { variance } else { 1.0 },
        }
    };
    band.lines.iter().zip(lines).map(weighed).collect()
}

/// Adds a row to the lower half of the normal equations.
fn add_row(normal: &mut DMatrix<Complex64>, row: &[Complex64], weight: f64) {
    for (index, column) in normal
        .as_mut_slice()
        .chunks_exact_mut(row.len())
        .enumerate()
    {
        let factor = row[index] * weight;
        for (sum, term) in column[index..].iter_mut().zip(&row[index..]) {
            *sum += term.conj() * factor;
        }
    }
}

/// Cholesky's lower triangle. Terms that the rows cannot tell apart share their weight.
fn factorize(mut normal: DMatrix<Complex64>) -> Option<DMatrix<Complex64>> {
    for i in 0..normal.nrows() {
        normal[(i, i)] = (normal[(i, i)].re * (1.0 + 1e-11) + 1e-200).into();
    }
    Some(normal.cholesky()?.unpack())
}

/// The zeros of 1 − Σ w/(s − p), by Durand and Kerner's method, and made stable.
fn zeros(poles: &[Complex64], weights: &[Complex64]) -> Vec<Complex64> {
    const SWEEPS: usize = 40;
    let mut zeros: Vec<Complex64> = poles.iter().zip(weights).map(|(p, w)| p + w).collect();
    for i in (0..poles.len()).cycle().take(SWEEPS * poles.len()) {
        let at = zeros[i];
        let fractions = poles.iter().zip(weights).map(|(p, w)| w / (at - p));
        let others = (0..poles.len()).filter(|&k| k != i);
        let scale: Complex64 = others.map(|k| (at - poles[k]) / (at - zeros[k])).product();
        let step = (1.0 - fractions.sum::<Complex64>()) * (at - poles[i]) * scale;
        if step.is_finite() {
            zeros[i] -= step;
        }
    }
    let stable = |zero: &Complex64| {
        Complex64::new(-zero.re.abs().max(LEAST_DAMPING * zero.im.abs()), zero.im)
    };
    zeros.iter().map(stable).collect()
}
