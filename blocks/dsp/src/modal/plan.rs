//! The load of a sweep in which responses are bounded too, planned some periods ahead.
//!
//! A mode builds up late and rings on, so a load that waits for a response to reach its bound comes
//! too late, or must jump. The plan is the smooth load under which the model keeps to its bounds.
//! It is mended at each knot by Levenberg and Marquardt's method.

use super::flaws::{Flaw, cost, flaws};
use super::outlook::{KNOTS, Knot, Outlook};
use crate::magnitude;
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;

/// A change to the plan, as a share of the load's steady value. That keeps it near where its slopes
/// hold. One that brings another bound into play may do harm, so these are tried in turn.
const CHANGES: [f64; 4] = [0.2, 0.04, 0.008, 0.0016];
/// A load with no bound of its own does not rise beyond this multiple of its steady value. At some
/// antiresonances one that grows without end holds a response too, for longer than a plan looks ahead.
const MOST_EXCESS: f64 = 1.25;
/// A plan whose flaws sum to less than this is left as it is.
const GOOD_ENOUGH: f64 = 0.02;
/// Below this sum, no flaw counts.
const HARMLESS: f64 = 1.0;
/// At one knot it is mended up to so many times, while that leaves less than this share of the sum.
const ROUNDS: usize = 3;
const WORTHWHILE: f64 = 0.9;

#[derive(Debug, Clone)]
pub(super) struct Plan {
    /// The load at the last knot, at the present one, and at those ahead, in the outlook's unit.
    loads: Vec<Complex64>,
    /// The readings from the present knot to the next, and those that are left of them.
    readings: f64,
    left: f64,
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

    /// Adds a load at the last knot, and returns the flaws. It follows the steady load, or goes on as
    /// it went: at a sharp antiresonance, the steady load's flaws would hide all others.
    fn extend(&mut self, knots: &[Knot], outlook: &Outlook) -> Vec<Flaw> {
        let (last, before) = (self.loads[KNOTS], self.loads[KNOTS - 1]);
        let tried = |load: Complex64| judged([&self.loads[..], &[load]].concat(), knots, outlook);
        let mut best = tried(last * knots[KNOTS].steady / knots[KNOTS - 1].steady);
        if cost(&best.0) >= HARMLESS {
            let onward = tried(last * last / before);
            if cost(&onward.0) < cost(&best.0) {
                best = onward;
            }
        }
        self.loads = best.1;
        best.0
    }

    fn replan(&mut self, outlook: &Outlook) {
        let knots: Vec<Knot> = (0..=KNOTS).map(|knot| outlook.knot(knot)).collect();
        self.loads.remove(0);
        let mut found = self.extend(&knots, outlook);
        for _ in 0..ROUNDS {
            let before = cost(&found);
            let tried = CHANGES.into_iter().filter(|_| before >= GOOD_ENOUGH);
            let mut trials = tried.map(|size| {
                let mut loads = self.loads.clone();
                for (load, change) in loads[2..].iter_mut().zip(mend(&found, &knots[1..], size)) {
                    *load += change;
                }
                judged(loads, &knots, outlook)
            });
            let Some(better) = trials.find(|trial| cost(&trial.0) < before) else {
                return;
            };
            (found, self.loads) = better;
            if !(HARMLESS..WORTHWHILE * before).contains(&cost(&found)) {
                return;
            }
        }
    }
}

/// Keeps `loads` from rising too far, and returns their flaws with them.
fn judged(
    mut loads: Vec<Complex64>,
    knots: &[Knot],
    outlook: &Outlook,
) -> (Vec<Flaw>, Vec<Complex64>) {
    if outlook.frees_load() {
        for (index, knot) in knots.iter().enumerate().skip(1) {
            let most = (MOST_EXCESS * knot.steady).max(magnitude(loads[index]));
            let load = &mut loads[index + 1];
            *load *= (most / magnitude(*load)).min(1.0);
        }
    }
    (flaws(&loads, knots, outlook), loads)
}

/// The changes to the loads at `knots` that leave the least cost, or none if they cannot be found.
/// A `change` of this share counts as a flaw.
fn mend(flaws: &[Flaw], knots: &[Knot], change: f64) -> Vec<Complex64> {
    let size = 2 * knots.len();
    let mut normal = DMatrix::<f64>::identity(size, size);
    let mut side = DVector::<f64>::zeros(size);
    let unit = |knot: &Knot| change * knot.steady;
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
