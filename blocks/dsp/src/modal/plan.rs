//! The load of a sweep in which responses are bounded too, planned some periods ahead.
//!
//! A mode builds up late and rings on, so a load that waits for a response to reach its bound comes
//! too late, or must jump. The plan is the smooth load under which the model keeps to its bounds.
//! It is mended at each knot by Levenberg and Marquardt's method.

use super::outlook::{KNOTS, Knot, Outlook, dot};
use crate::magnitude;
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;

/// These flaws count alike. The first are errors in the level and in a notch, as shares, and each
/// is about a quarter of its usual tolerance.
const ERRORS: [f64; 2] = [0.003, 0.02];
/// The radians by which the load turns between knots. That detunes it by 0.2 %.
const TURN: f64 = 0.02;
/// A bend in the load at a knot, as a share of it. That leaves a residual of about 0.1 %.
const BEND: f64 = 0.015;
/// For that, the load counts as at least this share of its steady value, and at most as all of it.
const LEAST_LOAD: f64 = 0.3;
/// The ringing that is left in a bounded response at the last knot, as a share of the bound. A plan
/// that did not count it would put off for ever the work of calming a mode.
const RINGING: f64 = 0.05;
/// A change to the plan, as a share of the load's steady value. That keeps it near where its slopes
/// hold. One that brings another bound into play may do harm, so these are tried in turn.
const CHANGES: [f64; 4] = [0.2, 0.04, 0.008, 0.0016];
/// A plan whose flaws sum to less than this is left as it is.
const GOOD_ENOUGH: f64 = 0.02;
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

/// An error, which gains Re Σ slope·change for a change to the load at each knot ahead.
struct Flaw {
    error: f64,
    slopes: Vec<Complex64>,
}

impl Flaw {
    /// The real and the imaginary part of an error.
    fn both(error: Complex64, slopes: Vec<Complex64>) -> [Self; 2] {
        let imaginary = Self {
            error: error.im,
            slopes: slopes.iter().map(|slope| -Complex64::I * slope).collect(),
        };
        [
            Self {
                error: error.re,
                slopes,
            },
            imaginary,
        ]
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
        let mut found = flaws(&self.loads, &knots, outlook);
        for _ in 0..ROUNDS {
            let before = cost(&found);
            let tried = CHANGES.into_iter().filter(|_| before >= GOOD_ENOUGH);
            let mut trials = tried.map(|size| {
                let mut loads = self.loads.clone();
                for (load, change) in loads[2..].iter_mut().zip(mend(&found, &knots[1..], size)) {
                    *load += change;
                }
                (flaws(&loads, &knots, outlook), loads)
            });
            let Some(better) = trials.find(|trial| cost(&trial.0) < before) else {
                return;
            };
            (found, self.loads) = better;
            // Below one, no flaw counts.
            if !(1.0..WORTHWHILE * before).contains(&cost(&found)) {
                return;
            }
        }
    }
}

/// The flaws of a plan's `loads`.
fn flaws(loads: &[Complex64], knots: &[Knot], outlook: &Outlook) -> Vec<Flaw> {
    let mut state = outlook.state(loads[1]);
    // By knot ahead: what a unit of its load has added to the state.
    let mut effects: Vec<Vec<Complex64>> = Vec::new();
    let mut flaws = Vec::new();
    for (index, knot) in knots[1..].iter().enumerate() {
        knot.reach(&mut state, loads[index + 2]);
        effects.push(vec![Complex64::ZERO; state.len()]);
        for (source, effect) in effects.iter_mut().enumerate() {
            knot.reach(effect, f64::from(source == index).into());
        }
        let slopes = |row: &[Complex64]| effects.iter().map(|effect| dot(row, effect)).collect();

        // No bound may be passed, and the nearest is to be reached.
        let channels = knot.channels(&state);
        let parts = knot.parts(&channels, outlook.settings);
        let errors = [0, 1].map(|bound| (parts[bound].iter().sum::<f64>() - 1.0) / ERRORS[bound]);
        let nearest = usize::from(errors[1] > errors[0]);
        for bound in (0..2).filter(|&bound| bound == nearest || errors[bound] > 0.0) {
            let weight = |channel: usize| parts[bound][channel] / ERRORS[bound] / channels[channel];
            let held = (0..channels.len()).filter(|&channel| parts[bound][channel] > 0.0);
            let mut row = vec![Complex64::ZERO; state.len()];
            for channel in held {
                let terms = row.iter_mut().zip(&knot.constants[channel]);
                terms.for_each(|(sum, constant)| *sum += constant * weight(channel));
            }
            flaws.push(Flaw {
                error: errors[bound],
                slopes: slopes(&row),
            });
        }
        flaws.extend(roughness(&loads[..index + 3], knot.steady));
        for channel in (1..channels.len()).filter(|_| index + 1 == KNOTS) {
            let weight = (parts[0][channel] + parts[1][channel]) / magnitude(channels[channel]);
            if weight > 0.0 {
                let row = knot.ringing(channel, weight / RINGING);
                flaws.extend(Flaw::both(dot(&row, &state), slopes(&row)));
            }
        }
    }
    flaws
}

/// The bend and the turn that lead to the last of `loads`, whose steady value is `steady`.
fn roughness(loads: &[Complex64], steady: f64) -> [Flaw; 3] {
    let [first, middle, last] = [3, 2, 1].map(|back| loads[loads.len() - back]);
    // The first two loads of a plan have been played, so they have no slope.
    let slopes = |of_three: [Complex64; 3]| {
        let mut slopes = vec![Complex64::ZERO; loads.len() - 3];
        slopes.extend(of_three);
        slopes.split_off(2)
    };
    // `clamp` would panic on a demand that is not a number.
    let scale = BEND * magnitude(middle).max(LEAST_LOAD * steady).min(steady);
    let bend = slopes([1.0, -2.0, 1.0].map(|slope| (slope / scale).into()));
    let [along, across] = Flaw::both((first - 2.0 * middle + last) / scale, bend);
    // A load that has given way must turn with the resonance, so it counts as little as it is large.
    let weight = (magnitude(last) / steady).min(1.0) * magnitude(last).min(1.0) / TURN;
    let turn = [Complex64::ZERO, -weight / middle, weight / last];
    let [_, turn] = Flaw::both((last / middle).ln() * weight, slopes(turn));
    [along, across, turn]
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
