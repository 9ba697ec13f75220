//! An independent truth: a structure's decay with no exciter on it, integrated in time.

use puresine_blocks::Complex64;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{NonlinearityKind, NonlinearitySpec};
use std::f64::consts::TAU;

const STEPS_PER_PERIOD: f64 = 1500.0;

/// The first response's fundamental as a displacement, the frequency, and the logarithmic decrement over 2π.
pub type Cycle = [f64; 3];

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `slider` is where a friction element is stuck.
fn force(element: &NonlinearitySpec, x: f64, slider: &mut f64) -> f64 {
    match element.kind {
        NonlinearityKind::Friction => {
            let reach = element.slip_force.unwrap() / element.stiffness;
            *slider = slider.clamp(x - reach, x + reach);
            element.stiffness * (x - *slider)
        }
        NonlinearityKind::Contact => element.stiffness * (x - element.gap.unwrap()).max(0.0),
        _ => element.stiffness * x.powi(3),
    }
}

/// Pushes the first mode up to 1.25 times `amplitude`, lets it go, and follows it down to a twentieth.
pub fn simulate(spec: &Spec, level: f64, amplitude: f64) -> Vec<Cycle> {
    let structure = spec.device.structure.as_ref().unwrap();
    let shape = |name: &str| &structure.shapes[name][..];
    let drive = shape(structure.drive_point.as_ref().unwrap());
    let sensor = shape(spec.responses[0].at.as_ref().unwrap());
    let omegas = Vec::from_iter(structure.frequencies_hz.iter().map(|hz| TAU * hz));
    let dt = TAU / omegas[0] / STEPS_PER_PERIOD;
    let (mut q, mut v) = (vec![0.0; omegas.len()], vec![0.0; omegas.len()]);
    q[0] = 1e-3 * amplitude / sensor[0];
    let mut sliders = vec![0.0; structure.nonlinearities.len()];
    let (mut push, mut path, mut began_s) = (2.5 * level, Vec::new(), 0.0);
    let mut cycles: Vec<(f64, f64)> = Vec::new();
    // Leapfrog steps, with the velocities half a step ahead.
    for step in 0..100_000_000_u32 {
        let applied = push * drive[0].signum() * v[0] / v[0].hypot(omegas[0] * q[0]);
        let mut loads = Vec::from_iter(drive.iter().map(|value| value * applied));
        for (element, slider) in structure.nonlinearities.iter().zip(&mut sliders) {
            let force = force(element, dot(shape(&element.at), &q), slider);
            (loads.iter_mut().zip(shape(&element.at))).for_each(|(load, at)| *load -= at * force);
        }
        let before = v[0];
        for k in 0..q.len() {
            let drag = structure.damping_ratios[k] * omegas[k] * dt;
            v[k] =
                (v[k] * (1.0 - drag) + dt * (loads[k] - omegas[k].powi(2) * q[k])) / (1.0 + drag);
            q[k] += dt * v[k];
        }
        let now_s = f64::from(step) * dt;
        path.push((now_s + dt, dot(sensor, &q)));
        if before > 0.0 && v[0] <= 0.0 {
            let ended_s = now_s + dt * (before / (before - v[0]) - 0.5);
            let (period, turn) = (ended_s - began_s, |t: f64| {
                -TAU * (t - began_s) / (ended_s - began_s)
            });
            // The samples do not fill the period exactly, and the last stands for the rest.
            let rest = (period / dt - path.len() as f64) * path[path.len() - 1].1;
            let sum: Complex64 = path
                .iter()
                .map(|&(t, x)| x * Complex64::cis(turn(t)))
                .sum::<Complex64>()
                + rest;
            let size = 2.0 * sum.norm() * dt / period;
            cycles.extend((push == 0.0).then_some((size, period)));
            if size > 1.25 * amplitude {
                push = 0.0;
            } else if push == 0.0 && size < 0.05 * amplitude {
                break;
            }
            path.clear();
            began_s = ended_s;
        }
    }
    // Higher modes beat from cycle to cycle, so a light mode's cycles are taken together in runs.
    let decrement = (cycles[0].0 / cycles[cycles.len() - 1].0).ln() / cycles.len() as f64;
    let length = (0.04 / decrement).ceil() as usize;
    let mean = |run: &[(f64, f64)]| {
        let sums = run.iter().fold((0.0, 0.0), |sums, cycle| {
            (sums.0 + cycle.0.ln(), sums.1 + cycle.1)
        });
        (sums.0 / length as f64, sums.1 / length as f64)
    };
    let runs = Vec::from_iter(cycles.chunks_exact(length).map(mean));
    let between = |pair: &[(f64, f64)]| {
        let [(first, early), (second, late)] = [pair[0], pair[1]];
        [
            ((first + second) / 2.0).exp(),
            2.0 / (early + late),
            (first - second) / TAU / length as f64,
        ]
    };
    runs.windows(2).map(between).collect()
}

/// The frequency and the damping at `amplitude`, by a parabola through the nearest three cycles.
pub fn at(cycles: &[Cycle], amplitude: f64) -> [f64; 2] {
    let below = cycles.partition_point(|cycle| cycle[0] > amplitude);
    let near = &cycles[below.saturating_sub(1).min(cycles.len() - 3)..][..3];
    let weight = |i: usize| {
        let others = (0..3).filter(move |&j| j != i);
        let factor = |j: usize| (amplitude - near[j][0]) / (near[i][0] - near[j][0]);
        others.map(factor).product::<f64>()
    };
    [1, 2].map(|column| (0..3).map(|i| weight(i) * near[i][column]).sum())
}
