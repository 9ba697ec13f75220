//! The periodic response to an ideal sine force, by harmonic balance with any kind of element.

use super::Structure;
use nalgebra::{DMatrix, DVector};
use puresine_blocks::Complex64;
use puresine_flowgraphs::spec::NonlinearityKind;
use std::f64::consts::TAU;

const ORDER: usize = 9;
const SAMPLES: usize = 256;

/// The harmonics of the elements' force, for those of the joint's motion.
fn element_forces(
    structure: &Structure,
    turns: &[Complex64],
    motion: &[Complex64],
) -> Vec<Complex64> {
    let turn = |h: usize, n: usize| turns[h * n % SAMPLES];
    let path: Vec<f64> = (0..SAMPLES)
        .map(|n| (0..=ORDER).map(|h| (motion[h] * turn(h, n)).re).sum())
        .collect();
    let mut forces = vec![0.0; SAMPLES];
    for element in structure.elements {
        let (mut force, mut before) = (0.0, 0.0);
        // A slider's first period only brings it onto its loop.
        for (n, &x) in path.iter().chain(&path).enumerate() {
            force = match (element.kind, element.slip_force.unwrap_or(0.0)) {
                (NonlinearityKind::Friction, slip) => {
                    (force + element.stiffness * (x - before)).clamp(-slip, slip)
                }
                (NonlinearityKind::Contact, _) => {
                    element.stiffness * (x - element.gap.unwrap()).max(0.0)
                }
                _ => element.stiffness * x.powi(3),
            };
            before = x;
            n.checked_sub(SAMPLES)
                .into_iter()
                .for_each(|n| forces[n] += force);
        }
    }
    let share = |h: usize| if h == 0 { 1.0 } else { 2.0 } / SAMPLES as f64;
    (0..=ORDER)
        .map(|h| {
            share(h)
                * (0..SAMPLES)
                    .map(|n| forces[n] * turn(h, n).conj())
                    .sum::<Complex64>()
        })
        .collect()
}

/// The sensor's fundamental displacement, on the branch that leads up to the resonance from
/// `side`. `None` if Newton's method finds no periodic response near that of one harmonic.
pub fn response(structure: &Structure, level: f64, omega: f64, side: f64) -> Option<f64> {
    let scale = structure.stepped_amplitude(level, omega, side);
    let first = Complex64::cis(
        (structure.drive[0] * structure.joint[0] / (structure.stiffness(scale) - omega * omega))
            .arg(),
    );
    response_near(structure, level, omega, scale * first).map(Complex64::norm)
}

/// The same as a phasor, on the branch nearest a `guess` at the joint's fundamental.
pub fn response_near(
    structure: &Structure,
    level: f64,
    omega: f64,
    guess: Complex64,
) -> Option<Complex64> {
    let force = balance(structure, Some(level), omega, guess)?;
    let to_sensor = |from: &[f64]| structure.receptance(from, structure.sensor, omega);
    Some(level * to_sensor(structure.drive) - force * to_sensor(structure.joint))
}

/// The sine force that gives the joint this fundamental.
pub fn force_for(structure: &Structure, omega: f64, motion: Complex64) -> Option<Complex64> {
    let force = balance(structure, None, omega, motion)?;
    let to_joint = |from: &[f64]| structure.receptance(from, structure.joint, omega);
    Some((motion + force * to_joint(structure.joint)) / to_joint(structure.drive))
}

/// The fundamental of the elements' force. Without a `level`, the joint's fundamental stays at the `guess`.
fn balance(
    structure: &Structure,
    level: Option<f64>,
    omega: f64,
    guess: Complex64,
) -> Option<Complex64> {
    let turns: Vec<_> = (0..SAMPLES)
        .map(|n| Complex64::cis(TAU * n as f64 / SAMPLES as f64))
        .collect();
    let scale = guess.norm();
    let coefficients = |x: &DVector<f64>| {
        Vec::from_iter((0..=ORDER).map(|h| scale * Complex64::new(x[2 * h], x[2 * h + 1])))
    };
    let motion = |h: usize, forces: &[Complex64]| {
        let to_joint = |from: &[f64]| structure.receptance(from, structure.joint, h as f64 * omega);
        let own = -forces[h] * to_joint(structure.joint);
        match (h, level) {
            (1, Some(level)) => own + level * to_joint(structure.drive),
            (1, None) => guess,
            _ => own,
        }
    };
    let errors = |x: &DVector<f64>| {
        let guess = coefficients(x);
        let forces = element_forces(structure, &turns, &guess);
        let error = |h: usize| {
            // Near a resonance the motion is the difference of large terms, so weigh it as a force.
            let flexibility = |h: usize| {
                structure
                    .receptance(structure.joint, structure.joint, h as f64 * omega)
                    .norm()
            };
            (motion(h, &forces) - guess[h]) / scale * (flexibility(0) / flexibility(h)).min(1.0)
        };
        DVector::from_iterator(
            x.len(),
            (0..=ORDER)
                .map(error)
                .flat_map(|error| [error.re, error.im]),
        )
    };
    let first = guess / scale;
    let mut x = DVector::zeros(2 * ORDER + 2);
    (x[2], x[3]) = (first.re, first.im);
    for _ in 0..100 {
        let here = errors(&x);
        if here.norm() < 1e-9 {
            return Some(element_forces(structure, &turns, &coefficients(&x))[1]);
        }
        let column = |j: usize| {
            (errors(&x.map_with_location(|i, _, value| value + 1e-7 * f64::from(i == j))) - &here)
                / 1e-7
        };
        let step = DMatrix::from_columns(&Vec::from_iter((0..x.len()).map(column)))
            .lu()
            .solve(&here)?;
        // At a stop's edge a full step can cycle.
        let shares = [1.0, 0.5, 0.2, 0.05].map(|share| share * (0.1 / step.norm()).min(1.0));
        x -= &step
            * shares
                .into_iter()
                .find(|&share| errors(&(&x - &step * share)).norm() < here.norm())
                .unwrap_or(shares[1]);
    }
    None
}
