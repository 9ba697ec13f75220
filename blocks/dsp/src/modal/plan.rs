//! The load of a sweep in which responses are bounded too, planned some periods ahead.
//!
//! A mode builds up late and rings on, so a load that waits for a response to reach its bound comes
//! too late, or must jump. The plan is the smooth load under which the model keeps to its bounds.
//! It is mended at each knot by Gauss and Newton's method.

use super::outlook::{KNOTS, Knot, Outlook, dot};
use crate::magnitude;
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;

/// These flaws count alike. The first are errors in the level and in a notch, as shares, and each
/// is about a quarter of its usual tolerance.
const ERRORS: [f64; 2] = [0.003, 0.02];
/// The radians by which the channel that is held turns between knots. That detunes it by 0.2 %.
const TURN: f64 = 0.02;
/// A bend in the load at a knot, as a share of it. That leaves a residual of about 0.1 %.
const BEND: f64 = 0.015;
/// For that, the load counts as at least this share of its steady value, and at most as all of it.
const LEAST_LOAD: f64 = 0.3;
/// A change to the plan, as a share of the load's steady value. That keeps it near where its slopes hold.
const CHANGE: f64 = 0.05;
/// A plan whose flaws sum to less than this is left as it is.
const GOOD_ENOUGH: f64 = 0.02;
/// A change that brings another bound into play may do harm, so these shares of it are tried in turn.
const TRIALS: [f64; 3] = [1.0, 0.3, 0.1];

#[derive(Debug, Clone)]
pub(super) struct Plan {
    /// The load at the last knot, at the present one, and at those ahead, in the outlook's unit.
    loads: Vec<Complex64>,
    /// The readings from the present knot to the next, and those that are left of them.
    readings: f64,
    left: f64,
}

/// An error, which gains Re Σ slope·change for a change to the load at each knot ahead.
struct Flaw {
    error: f64,
    slopes: Vec<Complex64>,
}

impl Flaw {
    /// In units of `scale`. One that is imaginary picks the slopes' imaginary part.
    fn new(error: f64, slopes: impl Iterator<Item = Complex64>, scale: Complex64) -> Self {
        Self {
            error: error / magnitude(scale),
            slopes: slopes.map(|slope| slope / scale).collect(),
        }
    }
}

fn cost(flaws: &[Flaw]) -> f64 {
    flaws.iter().map(|flaw| flaw.error.powi(2)).sum()
}

impl Plan {
    pub fn new(load: Complex64, omega: f64, outlook: &Outlook) -> Self {
        Self {
            loads: vec![load / outlook.unit(omega); KNOTS + 2],
            readings: 0.0,
            left: 0.0,
        }
    }

    /// The load at the next reading, which is at `omega`.
    pub fn advance(&mut self, omega: f64, outlook: &Outlook) -> Complex64 {
        if self.left == 0.0 {
            self.replan(outlook);
            self.readings = outlook.readings();
            self.left = self.readings;
        }
        self.left -= 1.0;
        let (from, to) = (self.loads[1], self.loads[2]);
        (to + (from - to) * self.left / self.readings) * outlook.unit(omega)
    }

    fn replan(&mut self, outlook: &Outlook) {
        let knots: Vec<Knot> = (0..=KNOTS).map(|knot| outlook.knot(knot)).collect();
        self.loads.remove(0);
        (self.loads).push(self.loads[KNOTS] * knots[KNOTS].steady / knots[KNOTS - 1].steady);
        let found = flaws(&self.loads, &knots, outlook);
        if cost(&found) < GOOD_ENOUGH {
            return;
        }
        let changes = mend(&found, &knots[1..]);
        let mut trials = TRIALS.into_iter().map(|share| {
            let mut loads = self.loads.clone();
            for (load, change) in loads[2..].iter_mut().zip(&changes) {
                *load += share * change;
            }
            loads
        });
        // The last is taken in any case, or the plan could stick where two bounds meet.
        let last = trials.next_back();
        let better = trials.find(|loads| cost(&flaws(loads, &knots, outlook)) < cost(&found));
        self.loads = better.or(last).unwrap_or_default();
    }
}

/// The flaws of a plan's `loads`.
fn flaws(loads: &[Complex64], knots: &[Knot], outlook: &Outlook) -> Vec<Flaw> {
    let mut state = outlook.state(loads[1]);
    let mut before = knots[0].channels(&state);
    // By knot ahead: what a unit of its load has added to the state.
    let mut effects: Vec<Vec<Complex64>> = Vec::new();
    let mut flaws = Vec::new();
    for (index, pair) in knots.windows(2).enumerate() {
        let knot = &pair[1];
        knot.reach(&mut state, loads[index + 2]);
        let channels = knot.channels(&state);
        let parts = knot.parts(&channels, outlook.settings);
        let errors = [0, 1].map(|bound| parts[bound].iter().sum::<f64>() - 1.0);
        let nearest = usize::from(errors[1] / ERRORS[1] > errors[0] / ERRORS[0]);

        effects.push(vec![Complex64::ZERO; state.len()]);
        let earlier = logarithms(&pair[0], &before, &parts[nearest], &effects);
        for (source, effect) in effects.iter_mut().enumerate() {
            knot.reach(effect, f64::from(source == index).into());
        }
        // No bound may be passed, and the nearest is to be reached.
        for bound in (0..2).filter(|&bound| bound == nearest || errors[bound] > 0.0) {
            let slopes = logarithms(knot, &channels, &parts[bound], &effects);
            flaws.push(Flaw::new(
                errors[bound],
                slopes.iter().copied(),
                ERRORS[bound].into(),
            ));
            if bound == nearest {
                let turned = |i: usize| parts[bound][i] * (channels[i] * before[i].conj()).arg();
                let turn = (0..channels.len()).map(turned).sum();
                let slopes = slopes.iter().zip(&earlier).map(|(now, then)| now - then);
                flaws.push(Flaw::new(turn, slopes, TURN * Complex64::I));
            }
        }

        let bend = loads[index] - 2.0 * loads[index + 1] + loads[index + 2];
        let slope = |source: usize| [1.0, -2.0, 1.0].get(index - source).map_or(0.0, |&x| x);
        let slopes = (0..=index).map(|source| slope(source).into());
        // `clamp` would panic on a demand that is not a number.
        let size = magnitude(loads[index + 1]).max(LEAST_LOAD * knot.steady);
        let scale = BEND * size.min(knot.steady);
        flaws.push(Flaw::new(bend.re, slopes.clone(), scale.into()));
        flaws.push(Flaw::new(bend.im, slopes, scale * Complex64::I));
        before = channels;
    }
    flaws
}

/// What each of the `effects` adds to the logarithms of the `channels`, weighed by their `parts`.
/// Its real part changes the share of a bound, and its imaginary part the phase.
fn logarithms(
    knot: &Knot,
    channels: &[Complex64],
    parts: &[f64],
    effects: &[Vec<Complex64>],
) -> Vec<Complex64> {
    let mut row = vec![Complex64::ZERO; effects[0].len()];
    for channel in (0..channels.len()).filter(|&channel| parts[channel] > 0.0) {
        for (sum, constant) in row.iter_mut().zip(&knot.constants[channel]) {
            *sum += constant * parts[channel] / channels[channel];
        }
    }
    effects.iter().map(|effect| dot(&row, effect)).collect()
}

/// The changes to the loads at `knots` that leave the least cost, or none if they cannot be found.
fn mend(flaws: &[Flaw], knots: &[Knot]) -> Vec<Complex64> {
    let size = 2 * knots.len();
    let mut normal = DMatrix::<f64>::identity(size, size);
    let mut side = DVector::<f64>::zeros(size);
    let unit = |knot: &Knot| CHANGE * knot.steady;
    for flaw in flaws {
        let scaled = (flaw.slopes.iter().zip(knots)).map(|(slope, knot)| slope * unit(knot));
        let row: Vec<f64> = scaled.flat_map(|slope| [slope.re, -slope.im]).collect();
        let columns = normal.as_mut_slice().chunks_exact_mut(size).enumerate();
        for ((index, column), &factor) in columns.zip(&row).filter(|pair| *pair.1 != 0.0) {
            side[index] -= factor * flaw.error;
            for (sum, term) in column[index..].iter_mut().zip(&row[index..]) {
                *sum += factor * term;
            }
        }
    }
    let changes = normal.cholesky().map(|factor| factor.solve(&side));
    let changes = changes.filter(|changes| changes.sum().is_finite());
    let pairs = (changes.iter()).flat_map(|changes| changes.as_slice().chunks(2));
    (pairs.zip(knots))
        .map(|(pair, knot)| Complex64::new(pair[0], pair[1]) * unit(knot))
        .collect()
}
