//! The drive that a unit of the excitation takes, as poles and a smooth rest.

use super::fit::Line;
use super::least_squares::LeastSquares;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Poles are sought in bands of this ratio, each by a fit that reaches as far again to both sides
/// and has at least so many lines.
const BAND: f64 = 1.3;
const LINES_PER_FIT: usize = 36;
const MOST_POLES_PER_FIT: usize = 6;
const ITERATIONS: usize = 8;
/// The terms of the polynomial that stands for all but the poles.
const TERMS: usize = 4;
/// A pole must lower the sum of squared errors by this many of their variances.
const SIGNIFICANCE: f64 = 20.0;
/// The share to which the fit need describe a line without noise.
const FIT_ROUGHNESS: f64 = 1e-3;
/// The damping ratios that a pole starts from, and may have.
const FIRST_DAMPING: f64 = 0.03;
const DAMPINGS: (f64, f64) = (1e-5, 0.15);
/// The rest is smoothed over the widest of these shares of the frequency that the noise allows.
const HALF_WIDTHS: [f64; 5] = [0.2, 0.08, 0.03, 0.01, 0.0];
const FEWEST_LINES: usize = 7;
/// The share by which a smoothed line may differ from one without noise.
const ROUGHNESS: f64 = 3e-4;

/// A resonance of the structure, as the drive feels it. The excitation F moves a state x by
/// x′ = (`root` − jΩ)·x + F, and that takes `residue`·x volts.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Pole {
    /// −Dω + jω, in 1/s.
    pub root: Complex64,
    /// In volts per unit of the excitation and second.
    pub residue: Complex64,
}

impl Pole {
    /// The volts that it takes for a steady unit of the excitation at `hz`.
    pub fn at(&self, hz: f64) -> Complex64 {
        self.residue / (Complex64::new(0.0, TAU * hz) - self.root)
    }
}

/// The poles from `low_hz` to `high_hz`, in lines whose load is the excitation.
pub(crate) fn find_poles(lines: &[Line], low_hz: f64, high_hz: f64) -> Vec<Pole> {
    let mut poles: Vec<Pole> = Vec::new();
    for from_hz in
        std::iter::successors(Some(low_hz), |hz| Some(hz * BAND)).take_while(|&hz| hz < high_hz)
    {
        let [first, middle, end] = [-1.0, 0.5, 2.0]
            .map(|bands| lines.partition_point(|line| line.hz < from_hz * BAND.powf(bands)));
        let first = first.min(middle.saturating_sub(LINES_PER_FIT / 2));
        let found = Fit::best(&lines[first..end.max(first + LINES_PER_FIT).min(lines.len())])
            .map_or(Vec::new(), |fit| fit.poles);
        // The bands overlap a little, so that a pole on an edge is not lost.
        let is_new = |pole: &Pole| {
            (0.99..1.01 * BAND).contains(&(pole.root.im / TAU / from_hz))
                && -pole.root.re < DAMPINGS.1 * pole.root.im
                && poles
                    .iter()
                    .all(|known| (known.root - pole.root).norm() > -known.root.re)
        };
        poles.extend(found.into_iter().filter(is_new).collect::<Vec<_>>());
    }
    poles
}

/// The drive over the excitation in one band, as a polynomial and poles.
#[derive(Clone)]
struct Fit {
    poles: Vec<Pole>,
    /// Each line's, over its noise.
    errors: Vec<f64>,
}

impl Fit {
    /// Adds a pole at the worst line for as long as that pays, or more than noise is left. One pole
    /// may gain nothing where there are two.
    fn best(lines: &[Line]) -> Option<Self> {
        let measured: Vec<_> = lines.iter().map(|line| line.drive / line.load).collect();
        let mut fit = Self::new(lines, Vec::new(), measured.clone())?;
        let mut best = fit.clone();
        while fit.poles.len() < MOST_POLES_PER_FIT.min(lines.len() / 8) {
            let worst =
                (0..lines.len()).max_by(|&a, &b| fit.errors[a].total_cmp(&fit.errors[b]))?;
            let roots = fit
                .poles
                .iter()
                .map(|pole| pole.root)
                .chain([TAU * lines[worst].hz * Complex64::new(-FIRST_DAMPING, 1.0)]);
            let Some(next) = Self::new(lines, roots.collect(), measured.clone()) else {
                break;
            };
            let (added, variance) = (
                (next.poles.len() - best.poles.len()) as f64,
                next.cost() / lines.len() as f64,
            );
            if best.cost() - next.cost() > added * SIGNIFICANCE * variance.max(1.0) {
                best = next.clone();
            } else if variance < 2.0 {
                break;
            }
            fit = next;
        }
        Some(best)
    }

    fn cost(&self) -> f64 {
        self.errors.iter().map(|error| error * error).sum()
    }

    /// Vector fitting: (1 + Σ r/(s − p))·U + Σ d/(s − p) = (polynomial + Σ c/(s − p))·F is linear in all
    /// but the roots p, which move to the zeros of the first bracket. The terms in d are the state in
    /// which the record begins.
    fn new(lines: &[Line], mut roots: Vec<Complex64>, mut values: Vec<Complex64>) -> Option<Self> {
        let (count, middle_hz) = (roots.len(), lines.get(lines.len() / 2)?.hz);
        for left in (0..if count == 0 { 1 } else { ITERATIONS }).rev() {
            let shapes = |line: &Line| {
                let powers = (0..TERMS as i32)
                    .map(|power| Complex64::from((line.hz / middle_hz).ln().powi(power)));
                powers
                    .chain(
                        roots
                            .iter()
                            .map(|root| (Complex64::new(0.0, TAU * line.hz) - root).inv()),
                    )
                    .collect::<Vec<_>>()
            };
            let row = |(line, value): (&Line, &Complex64)| {
                let (shapes, weight) = (
                    shapes(line),
                    1.0 / (value.norm() * line.noise[0]).hypot(FIT_ROUGHNESS * line.drive.norm()),
                );
                let (states, moves) = (
                    shapes[TERMS..].iter().copied(),
                    shapes[TERMS..]
                        .iter()
                        .filter(|_| left > 0)
                        .map(|shape| shape * line.drive),
                );
                shapes
                    .iter()
                    .map(|shape| shape * line.load)
                    .chain(states)
                    .chain(moves)
                    .chain([line.drive])
                    .map(|term| term * weight)
                    .collect()
            };
            let rows: Vec<Vec<Complex64>> = lines.iter().zip(&values).map(row).collect();
            let weights = LeastSquares::solve(&rows)?.weights;
            let sum = |terms: &[Complex64]| {
                terms
                    .iter()
                    .zip(&weights)
                    .map(|(term, weight)| term * weight)
                    .sum::<Complex64>()
            };
            if left == 0 {
                let poles = roots
                    .iter()
                    .enumerate()
                    .map(|(i, &root)| Pole {
                        root,
                        residue: weights[TERMS + i],
                    })
                    .collect();
                let errors = rows
                    .iter()
                    .map(|row| (row[row.len() - 1] - sum(row)).norm())
                    .collect();
                return Some(Self { poles, errors });
            }
            // The model's own values weigh the lines once its roots are near their places.
            if left < ITERATIONS / 2 {
                values = lines.iter().map(|line| sum(&shapes(line))).collect();
            }
            roots = moved(&roots, &weights.as_slice()[TERMS + 2 * count..]);
        }
        None
    }
}

/// The zeros of 1 − Σ w/(s − p), by Durand and Kerner's method, and made stable.
fn moved(roots: &[Complex64], weights: &[Complex64]) -> Vec<Complex64> {
    let mut zeros: Vec<Complex64> = roots
        .iter()
        .zip(weights)
        .map(|(root, weight)| root + weight)
        .collect();
    for i in (0..roots.len()).cycle().take(40 * roots.len()) {
        let at = zeros[i];
        let value = 1.0
            - roots
                .iter()
                .zip(weights)
                .map(|(root, weight)| weight / (at - root))
                .sum::<Complex64>();
        let scale: Complex64 = (0..roots.len())
            .map(|k| {
                (at - roots[k])
                    / if k == i {
                        Complex64::ONE
                    } else {
                        at - zeros[k]
                    }
            })
            .product();
        zeros[i] -= Some(value * scale)
            .filter(|step| step.is_finite())
            .unwrap_or_default();
    }
    zeros
        .iter()
        .map(|zero| Complex64::new(-zero.re.abs().max(DAMPINGS.0 * zero.im.abs()), zero.im))
        .collect()
}

/// Takes frequencies with values and their standard deviations, and averages the noise out by
/// parabolas. The curve comes back on fewer lines.
pub(crate) fn smooth(lines: &[(f64, Complex64, f64)]) -> Vec<(f64, Complex64)> {
    let (mut curve, mut index) = (Vec::new(), 0);
    while let Some(&(hz, value, _)) = lines.get(index) {
        let within = |share: f64| {
            let position = |hz: f64| lines.partition_point(|line| line.0 < hz);
            let first = position(hz * (1.0 - share)).min(index.saturating_sub(FEWEST_LINES / 2));
            let near = &lines[first
                ..position(hz * (1.0 + share))
                    .max(first + FEWEST_LINES)
                    .min(lines.len())];
            let row = |&(line_hz, value, deviation): &(f64, Complex64, f64)| {
                let (offset, weight) = (
                    Complex64::from(line_hz / hz - 1.0),
                    1.0 / deviation.hypot(ROUGHNESS * value.norm()),
                );
                [Complex64::ONE, offset, offset * offset, value]
                    .map(|term| term * weight)
                    .into()
            };
            let fit = LeastSquares::solve(&near.iter().map(row).collect::<Vec<_>>())?;
            (fit.misfit < 1.0 + 2.0 / (near.len() as f64).sqrt())
                .then(|| (fit.weights[0], near.len()))
        };
        let (value, count) = HALF_WIDTHS
            .into_iter()
            .find_map(within)
            .unwrap_or((value, 0));
        curve.push((hz, value));
        index += (count / 24).max(1);
    }
    curve
}
