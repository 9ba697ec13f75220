//! A model's response to small motion, by sums over its modes. The cost grows only with their number.

use super::equations::{Circuit, STINGER_DAMPING};
use super::{Exciter, Model, Mounting, Sensor};
use crate::dsp::internal::{Checked, ParameterError, positive};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The modal motions under a unit force with the modal `load`, while all sliders stick.
fn deflection(model: &Model, load: &[f64], s: Complex64) -> Vec<Complex64> {
    let receptances: Vec<Complex64> = (model
        .modes
        .iter()
        .map(|mode| (TAU * mode.frequency_hz, mode.damping_ratio)))
    // The exciter damps a mode that has no damping of its own, so its receptance need only be finite.
    .map(|(omega, damping)| (s * (s + 2.0 * damping.max(1e-14) * omega) + omega * omega).inv())
    .collect();
    let free = |shape: &[f64]| {
        shape
            .iter()
            .zip(&receptances)
            .map(|(value, receptance)| value * receptance)
            .collect::<Vec<_>>()
    };
    let mut motions: Vec<Vec<Complex64>> = [free(load)]
        .into_iter()
        .chain(model.frictions.iter().map(|slider| free(&slider.shape)))
        .collect();
    // Each slider's spring in turn takes its share of every motion, as in Sherman and Morrison's formula.
    for slider in model.frictions.iter().rev() {
        let own = motions.pop().unwrap_or_default();
        let stiffness = slider.stiffness / (1.0 + slider.stiffness * at(&slider.shape, &own));
        for motion in &mut motions {
            let force = stiffness * at(&slider.shape, motion);
            motion
                .iter_mut()
                .zip(&own)
                .for_each(|(value, own)| *value -= force * own);
        }
    }
    motions.swap_remove(0)
}

fn at(shape: &[f64], motion: &[Complex64]) -> Complex64 {
    shape
        .iter()
        .zip(motion)
        .map(|(shape, motion)| shape * motion)
        .sum()
}

/// A sensor's reading per volt of drive, for a model and a sensor that are valid.
pub(super) fn respond(model: &Model, sensor: &Sensor, hz: f64) -> Checked<Complex64> {
    let (s, circuit) = (
        Complex64::new(0.0, TAU * positive("frequency_hz", hz)?),
        Circuit::of(model)?,
    );
    let Exciter {
        mass_kg,
        force_constant_n_per_a,
        frequency_hz,
        damping_ratio,
        ..
    } = model.exciter;
    let (omega, coil) = (
        TAU * frequency_hz,
        force_constant_n_per_a / (circuit.inertia * s + circuit.resistance),
    );
    let impedance = mass_kg * (s * (s + 2.0 * damping_ratio * omega) + omega * omega)
        + coil * circuit.back_emf * s;
    let (Mounting::Stinger(shape) | Mounting::Base(shape)) = &model.mounting;
    let (blocked, motion) = (model.amplifier.gain * coil, deflection(model, shape, s));
    // The force on the modes, the armature's displacement, and that of the structure's support.
    let (load, armature, support) = match model.mounting {
        Mounting::Stinger(_) => {
            let stinger = model.stinger_n_per_m.map_or(Complex64::ZERO, |k| {
                (k + 2.0 * STINGER_DAMPING * (k * mass_kg).sqrt() * s).inv()
            });
            let force = blocked / (1.0 + impedance * (at(shape, &motion) + stinger));
            (
                force,
                force * (at(shape, &motion) + stinger),
                Complex64::ZERO,
            )
        }
        Mounting::Base(_) => {
            let base = blocked / (impedance - s.powi(4) * at(shape, &motion));
            (-s * s * base, base, base)
        }
    };
    let reading = match sensor {
        Sensor::Force => load,
        Sensor::Armature(kind) => armature * s.powi(*kind as i32),
        Sensor::Point(kind, shape) => (support + load * at(shape, &motion)) * s.powi(*kind as i32),
    };
    let undamped = || {
        ParameterError::new(
            "damping_ratio",
            format!("is zero at the resonance at {hz} Hz"),
        )
    };
    reading.is_finite().then_some(reading).ok_or_else(undamped)
}
