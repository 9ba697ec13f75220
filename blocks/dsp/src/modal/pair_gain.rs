//! The correction for a pair that shares a nonlinear element.
//!
//! An error in the stretch meets the spring's slope only in phase with the motion. So an error of
//! the partner at Ω − δ moves the lead at Ω + δ too, and a dashpot that damps this image can feed the
//! partner. Gains on each mode's phasor cannot tell the two apart. This gain acts on the four real
//! parts of the errors, and is the least that moves every pole far enough left.

use super::estimate::Estimate;
use super::partner::Partner;
use nalgebra::{Matrix2, Matrix4, Matrix4x2, Vector4};
use num_complex::Complex64;

/// Riccati's equation looks 2 to the power of this many readings ahead, which is at least 32 lags.
const DOUBLINGS: usize = 10;
/// An error costs as much as a dashpot of this share of the lead's rate would spend on it. Without
/// a cost, the equation would not notice a pole that it must move.
const ERROR_COST: f64 = 0.05;

/// The pair's equations, linearized about the reference.
pub(super) struct LinearPair<'a> {
    pub estimate: &'a Estimate,
    pub partner: Partner,
    /// The lead's x and the partner's, as they are meant.
    pub meant: [Complex64; 2],
    pub omega: f64,
}

impl LinearPair<'_> {
    /// The load that lets the `errors` die down at these `rates`, in 1/s, if it is renewed every `seconds`.
    pub fn load(&self, errors: [Complex64; 2], rates: [f64; 2], seconds: f64) -> Complex64 {
        let (zero, units) = (Complex64::ZERO, [Complex64::ONE, Complex64::I]);
        let [own, other] = [[1.0, 0.0], [0.0, 1.0 / self.partner.at_drive]]
            .map(|shares| units.map(|unit| shares.map(|share| share * unit)));
        let motion = [own[0], own[1], other[0], other[1]].map(|e| self.velocities(e, zero));
        let per_velocity = self.estimate.lead().inertia(self.omega) / self.estimate.lead().coupling;
        let input = units.map(|unit| self.velocities([zero; 2], unit * per_velocity));
        // The least gain mirrors a pole at the line beyond which none may stay, so that lies at half the rate.
        let halves = Vector4::new(rates[0], rates[0], rates[1], rates[1]) / 2.0;
        let step = (Matrix4::from_columns(&motion) + Matrix4::from_diagonal(&halves)) * seconds;
        let half = exponential(step / 2.0);
        let input = half * Matrix4x2::from_columns(&input) * seconds;
        let velocity = least_input(
            half * half,
            input,
            (ERROR_COST * rates[0]).powi(2),
            self.parts(errors),
        );
        velocity.map_or(zero, |velocity| velocity * per_velocity)
    }

    /// The real parts of two x, in units in which the modes have the same mass.
    fn parts(&self, [own, other]: [Complex64; 2]) -> Vector4<f64> {
        let other = other * self.partner.at_drive;
        Vector4::new(own.re, own.im, other.re, other.im)
    }

    /// How fast `errors` change, if the drive is meant to add `load`.
    fn velocities(&self, errors: [Complex64; 2], load: Complex64) -> Vector4<f64> {
        let (estimate, partner) = (self.estimate, self.partner);
        let stretch_of = |[own, other]: [Complex64; 2]| own + partner.lever() * other;
        let (stretch, error) = (stretch_of(self.meant), stretch_of(errors));
        let lead = estimate.lead().at(crate::magnitude(stretch));
        let other = estimate.modes[partner.mode];
        let spring = lead.stiffness - estimate.rig.modes[estimate.lead].stiffness;
        let stiffened = lead.stiffening * 2.0 * (stretch.conj() * error).re;
        let element = spring * error + stiffened * stretch;
        let reaction = lead.reaction * errors[0]
            + lead.reaction_slope * stiffened * self.meant[0]
            + other.reaction * errors[1];
        let load = load - reaction / estimate.drive_rest(self.omega);
        let own = lead.coupling * load - (lead.dynamic(self.omega) - spring) * errors[0] - element;
        let others = other.coupling * load
            - other.dynamic(self.omega) * errors[1]
            - element * partner.at_element / partner.at_drive;
        self.parts([
            own / lead.inertia(self.omega),
            others / other.inertia(self.omega),
        ])
    }
}

/// By its series, which is enough for the turn between two readings.
fn exponential(step: Matrix4<f64>) -> Matrix4<f64> {
    let nested = |inner, order: u8| Matrix4::identity() + step * inner / f64::from(order);
    (1..=4).rev().fold(Matrix4::identity(), nested)
}

/// The first input u that takes x, with x ← `step`·x + `input`·u, to rest for the least Σ |u|² + `cost`·|x|².
/// Riccati's equation is solved by doubling its horizon.
fn least_input(
    step: Matrix4<f64>,
    input: Matrix4x2<f64>,
    cost: f64,
    state: Vector4<f64>,
) -> Option<Complex64> {
    let (mut leap, mut reach) = (step, input * input.transpose());
    let mut price = Matrix4::identity() * cost;
    for _ in 0..DOUBLINGS {
        let tamed = (Matrix4::identity() + reach * price).try_inverse()?;
        price += leap.transpose() * price * tamed * leap;
        reach += leap * tamed * reach * leap.transpose();
        leap = leap * tamed * leap;
    }
    let weighed = input.transpose() * price;
    let first = -(Matrix2::identity() + weighed * input).try_inverse()? * weighed * step * state;
    Some(Complex64::new(first.x, first.y))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ModalSensors, RigMode, RigModel};
    use std::f64::consts::TAU;

    #[test]
    fn an_error_in_a_hardening_pair_dies_down_by_the_full_equations() {
        const RATE: f64 = 10.0;
        const SECONDS: f64 = 0.0025;
        for seed in 0..30 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut within = |low: f64, high: f64| low + (high - low) * rng.f64();
            let (side, sign) = [(1.0, 1.0), (-1.0, 1.0), (-1.0, -1.0)][seed as usize % 3];
            let other_hz = 80.0 * (1.0 + side * within(0.03, 0.08));
            let (d, s) = (within(0.4, 1.2), sign * within(0.4, 1.2));
            let modes = [80.0, other_hz].map(|hz| RigMode::new(hz, 0.003, vec![Complex64::ZERO]));
            let stiffness = [modes[0].stiffness, modes[1].stiffness];
            // At a unit of the stretch, the spring adds up to 4 % to K.
            let cubic = within(0.01, 0.04) * stiffness[0].re;
            let omega = (stiffness[0].re + cubic).sqrt();
            let rests = vec![(80.0, vec![Complex64::ONE])];
            let rig = RigModel::new(vec![ModalSensors::default()], modes.into(), rests).unwrap();
            let mut estimate = Estimate::new(rig.into());
            estimate.near = vec![0, 1];
            estimate.modes[0].stiffening = cubic.into();

            let velocities = |x: [Complex64; 2], load: Complex64| {
                let stretch = x[0] + s * d * x[1];
                let force = cubic * stretch.norm_sqr() * stretch;
                [0, 1].map(|i| {
                    let natural = stiffness[i].re.sqrt();
                    let net =
                        load - [1.0, s / d][i] * force - (stiffness[i] - omega * omega) * x[i];
                    net / Complex64::new(0.0, omega + natural)
                })
            };
            let meant = [Complex64::ONE, Complex64::ZERO];
            let pair = LinearPair {
                estimate: &estimate,
                partner: Partner {
                    mode: 1,
                    at_drive: d,
                    at_element: s,
                },
                meant,
                omega,
            };
            let mut errors = [Complex64::ZERO, Complex64::cis(within(0.0, TAU)) * 1e-3];
            // One second, with the load that keeps the pair where it is meant taken as given.
            for _ in 0..400 {
                let load = pair.load(errors, [RATE; 2], SECONDS);
                for _ in 0..20 {
                    let now = velocities([0, 1].map(|i| meant[i] + errors[i]), load);
                    let held = velocities(meant, Complex64::ZERO);
                    errors = [0, 1].map(|i| errors[i] + (now[i] - held[i]) * SECONDS / 20.0);
                }
            }
            // Left alone, the partner would still have a fifth of its error.
            let left = errors[0].norm().hypot(errors[1].norm()) / 1e-3;
            assert!(left < 0.02, "{seed}: {left}");
        }
    }
}
