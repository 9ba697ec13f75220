//! An independent truth: the periodic response to an ideal sine force, by harmonic balance.

use nalgebra::{DMatrix, DVector};
use puresine_blocks::Complex64;
use puresine_flowgraphs::Spec;
use std::f64::consts::TAU;

const HARMONICS: [f64; 5] = [1.0, 3.0, 5.0, 7.0, 9.0];
const SAMPLES: u32 = 64;

/// The frequency and the amplitude at which the first response lags a force by each of `steps`:
/// pairs of a level and a lag in degrees. The structure has one cubic spring.
pub fn solve(spec: &Spec, steps: &[(f64, f64)]) -> Vec<(f64, f64)> {
    solve_harmonic(spec, 1.0, steps)
}

/// The same for the lag and the amplitude of an odd `harmonic` of the response.
pub fn solve_harmonic(spec: &Spec, harmonic: f64, steps: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let structure = spec.device.structure.as_ref().unwrap();
    let (spring, shape) = (&structure.nonlinearities[0], |name: &Option<String>| {
        &structure.shapes[name.as_ref().unwrap()]
    });
    let (drive, tip, sensor) = (
        shape(&structure.drive_point),
        &structure.shapes[&spring.at],
        shape(&spec.responses[0].at),
    );
    let receptance = |from: &[f64], to: &[f64], hz: f64| -> Complex64 {
        let modes = structure
            .frequencies_hz
            .iter()
            .zip(&structure.damping_ratios)
            .zip(from.iter().zip(to));
        modes
            .map(|((mode, damping), (from, to))| {
                from * to
                    / (TAU * TAU * Complex64::new(mode * mode - hz * hz, 2.0 * damping * mode * hz))
            })
            .sum()
    };
    // The unknowns are the frequency, then the spring's stretch in millimetres, harmonic by harmonic.
    let balance = |x: &DVector<f64>, level: f64, lag_deg: f64| {
        let stretch = |i: usize| 1e-3 * Complex64::new(x[1 + 2 * i], x[2 + 2 * i]);
        let angles = || (0..SAMPLES).map(|n| TAU * f64::from(n) / f64::from(SAMPLES));
        let at = |angle: f64| {
            HARMONICS
                .iter()
                .enumerate()
                .map(|(i, h)| (stretch(i) * Complex64::cis(h * angle)).re)
                .sum::<f64>()
        };
        let force = |h: f64| {
            angles()
                .map(|angle| spring.stiffness * at(angle).powi(3) * Complex64::cis(-h * angle))
                .sum::<Complex64>()
                * 2.0
                / f64::from(SAMPLES)
        };
        let motion = |to: &[f64], h: f64| {
            f64::from(h == 1.0) * level * receptance(drive, to, x[0])
                - force(h) * receptance(tip, to, h * x[0])
        };
        let errors = HARMONICS
            .iter()
            .enumerate()
            .map(|(i, &h)| 1e3 * (motion(tip, h) - stretch(i)))
            .flat_map(|error| [error.re, error.im]);
        let turned = motion(sensor, harmonic) * Complex64::cis(lag_deg.to_radians());
        let phase = turned.im / turned.norm();
        (
            DVector::from_iterator(x.len(), [phase].into_iter().chain(errors)),
            turned.norm(),
        )
    };
    let mut x = DVector::zeros(1 + 2 * HARMONICS.len());
    let mut from = (steps[0].0 / 100.0, 90.0);
    x[0] = structure.frequencies_hz[0] / harmonic;
    let stretch = 1e3 * from.0 * receptance(drive, tip, x[0]);
    (x[1], x[2]) = (stretch.re, stretch.im);
    let follow = |&to: &(f64, f64)| {
        for share in (1..=100).flat_map(|i| [f64::from(i) / 100.0; 4]) {
            let errors = |x: &DVector<f64>| {
                balance(
                    x,
                    from.0 + share * (to.0 - from.0),
                    from.1 + share * (to.1 - from.1),
                )
                .0
            };
            let here = errors(&x);
            let column = |j: usize| {
                (errors(&x.map_with_location(|i, _, value| value + 1e-7 * f64::from(i == j)))
                    - &here)
                    / 1e-7
            };
            x -= DMatrix::from_columns(&Vec::from_iter((0..x.len()).map(column)))
                .lu()
                .solve(&here)
                .unwrap();
        }
        from = to;
        let (errors, amplitude) = balance(&x, to.0, to.1);
        assert!(
            errors.norm() < 1e-8,
            "the harmonic balance did not converge"
        );
        (x[0], amplitude)
    };
    steps.iter().map(follow).collect()
}
