//! The amplifier, coil, stinger, joints, stops and hum of the virtual rig, against closed forms.

use crate::mock::*;
use puresine_blocks::Complex64;
use puresine_blocks::device::Device;
use puresine_blocks::device::rig::*;
use puresine_blocks::dsp::Harmonics;
use puresine_blocks::testing::Signal;
use std::f64::consts::{PI, TAU};

const EXCITER: Exciter = Exciter {
    mass_kg: 0.2,
    resistance_ohm: 1.2,
    force_constant_n_per_a: 12.0,
    frequency_hz: 16.0,
    damping_ratio: 0.1,
};
const MODE: Mode = Mode {
    frequency_hz: 40.0,
    damping_ratio: 0.05,
};
const HZ: f64 = 35.0;
const S: Complex64 = Complex64::new(0.0, TAU * HZ);
const LATENCY_S: f64 = 0.01;

/// A unit mass's dynamic stiffness at harmonic `h` of `HZ`.
fn stiffness(frequency_hz: f64, damping_ratio: f64, h: f64) -> Complex64 {
    (TAU * frequency_hz).powi(2) + h * S * (2.0 * damping_ratio * TAU * frequency_hz + h * S)
}

fn record(
    model: &Model,
    inputs: Vec<Input>,
    converters: Converters,
    drive: &[f32],
) -> Vec<Vec<f32>> {
    let width = inputs.len();
    let (mut rig, mut frames) = (
        VirtualRig::new(model, inputs, converters).unwrap(),
        vec![0.0; drive.len() * width],
    );
    rig.write(drive, HZ).unwrap();
    assert_eq!(rig.read(&mut frames).unwrap(), drive.len());
    (0..width)
        .map(|i| frames.iter().skip(i).step_by(width).copied().collect())
        .collect()
}

/// A sensor's steady harmonics under a drive of `volts·cos(2π·HZ·t)`, with the latency taken out.
fn steady(model: &Model, sensor: Sensor, rate: f64, volts: f64) -> Vec<Complex64> {
    let drive = Signal::new(rate, HZ)
        .harmonic(1, volts, 0.0)
        .samples(6 * rate as usize);
    let samples = &record(
        model,
        vec![sensor.into()],
        Converters::ideal(rate, LATENCY_S),
        &drive,
    )[0];
    let fit = Harmonics::fit(&samples[5 * rate as usize..], rate, HZ, 9).unwrap();
    fit.coefficients
        .iter()
        .zip(0..)
        .map(|(value, h)| value * (S * f64::from(h) * LATENCY_S).exp())
        .collect()
}

/// Each kind of amplifier and coil, with its force per volt and the stiffness that it adds.
fn circuits(mounting: Mounting) -> Vec<(Model, Complex64, Complex64)> {
    let circuit = |mode, inductance_h, force: Complex64, back_emf: Complex64| {
        let mut model = Model::new(EXCITER, vec![MODE], mounting.clone());
        (
            model.amplifier.mode,
            model.amplifier.gain,
            model.inductance_h,
        ) = (mode, 3.0, inductance_h);
        (model, 3.0 * force, back_emf)
    };
    let coil = 1.2 + S * 6e-4;
    vec![
        circuit(AmplifierMode::Voltage, None, 10.0.into(), 0.0.into()),
        circuit(AmplifierMode::Voltage, Some(0.0), 10.0.into(), 120.0 * S),
        circuit(
            AmplifierMode::Voltage,
            Some(6e-4),
            12.0 / coil,
            144.0 * S / coil,
        ),
        circuit(
            AmplifierMode::Current { lag_s: 0.0 },
            Some(6e-4),
            12.0.into(),
            0.0.into(),
        ),
        circuit(
            AmplifierMode::Current { lag_s: 1e-3 },
            None,
            12.0 / (1.0 + 1e-3 * S),
            0.0.into(),
        ),
    ]
}

#[test]
fn amplifier_coil_and_stinger_give_the_force_of_the_closed_form() {
    for (mut model, per_volt, back_emf) in circuits(Mounting::Stinger(vec![0.7])) {
        // The stiffest rings at 11 kHz, far above the sample rate.
        for stinger in [None, Some(2e4), Some(4e6), Some(1e9)] {
            model.stinger_n_per_m = stinger;
            let give = stinger.map_or(0.0.into(), |k: f64| (k + S * 0.04 * (0.2 * k).sqrt()).inv());
            let receptance = 0.49 / stiffness(40.0, 0.05, 1.0) + give;
            let force =
                per_volt / (1.0 + (0.2 * stiffness(16.0, 0.1, 1.0) + back_emf) * receptance);
            assert_near(
                (model.frequency_response(&Sensor::Force, &[HZ]).unwrap()[0] / force - 1.0).norm(),
                0.0,
                1e-9,
            );
            assert_near(
                (steady(&model, Sensor::Force, 4000.0, 1.0)[1] / force - 1.0).norm(),
                0.0,
                1e-5,
            );
        }
    }
}

#[test]
fn amplifier_and_coil_move_a_base_as_the_closed_form_does() {
    for (mut model, per_volt, back_emf) in circuits(Mounting::Base(vec![0.2])) {
        let modal = -0.2 * S * S / stiffness(40.0, 0.05, 1.0);
        let table = per_volt / (0.2 * stiffness(16.0, 0.1, 1.0) + back_emf + 0.2 * S * S * modal);
        let tip = steady(
            &model,
            Sensor::Point(Motion::Displacement, vec![3.0]),
            4000.0,
            1.0,
        )[1];
        assert_near(
            (tip / (table * (1.0 + 3.0 * modal)) - 1.0).norm(),
            0.0,
            1e-5,
        );
        model.stinger_n_per_m = Some(1e6);
        assert_eq!(
            model
                .frequency_response(&Sensor::Force, &[HZ])
                .unwrap_err()
                .name,
            "stinger_n_per_m"
        );
    }
}

#[test]
fn crossover_makes_the_harmonics_of_its_curve() {
    let mut model = Model::new(EXCITER, vec![MODE], Mounting::Stinger(vec![0.0]));
    (model.amplifier.gain, model.amplifier.crossover_v) = (4.0, 0.2);
    let force = steady(&model, Sensor::Force, 8000.0, 0.25);
    for (h, &force) in force.iter().enumerate().take(6).skip(1) {
        let term = |angle: f64| {
            (angle.cos() - 0.2 * (angle.cos() / 0.4).tanh()) * (h as f64 * angle).cos()
        };
        let expected = 10.0
            * (0..1000)
                .map(|i| term(TAU * f64::from(i) / 1000.0))
                .sum::<f64>()
            / 500.0;
        assert_near((force - expected).norm(), 0.0, 1e-5);
    }
}

/// The fundamental of the element's force over that of the motion, as the mode's balance shows it.
fn equivalent_stiffness(
    add: impl Fn(&mut Model),
    on_base: bool,
    rate: f64,
) -> (Complex64, Vec<Complex64>) {
    let mounting = if on_base {
        Mounting::Base(vec![0.2])
    } else {
        Mounting::Stinger(vec![0.7])
    };
    let mut model = Model::new(EXCITER, vec![MODE], mounting);
    add(&mut model);
    let mut motion = steady(
        &model,
        Sensor::Point(Motion::Displacement, vec![1.0]),
        rate,
        1.0,
    );
    let load = if on_base {
        let base = steady(&model, Sensor::Armature(Motion::Displacement), rate, 1.0);
        motion
            .iter_mut()
            .zip(&base)
            .for_each(|(absolute, base)| *absolute -= base);
        -0.2 * S * S * base[1]
    } else {
        0.7 * steady(&model, Sensor::Force, rate, 1.0)[1]
    };
    (load / motion[1] - stiffness(40.0, 0.05, 1.0), motion)
}

#[test]
fn a_slider_has_the_stiffness_and_loss_of_its_describing_function() {
    for (on_base, rate) in [(false, 1000.0), (false, 16_000.0), (true, 4000.0)] {
        let add = |model: &mut Model| model.frictions.push(Friction::new(vec![1.0], 1000.0, 0.2));
        let (found, motion) = equivalent_stiffness(add, on_base, rate);
        let share = 0.2 / 1000.0 / motion[1].norm();
        let angle = (1.0 - 2.0 * share).acos();
        let expected =
            1000.0 / PI * Complex64::new(angle - (2.0 * angle).sin() / 2.0, angle.sin().powi(2));
        assert!((0.05..0.8).contains(&share), "it must slip: {share}");
        assert_near((found / expected - 1.0).norm(), 0.0, 3e-3);
    }
}

#[test]
fn a_slider_that_sticks_is_a_spring_in_the_frequency_response() {
    let mut model = Model::new(EXCITER, vec![MODE], Mounting::Stinger(vec![0.7]));
    model
        .frictions
        .push(Friction::new(vec![2.0], 5000.0, 100.0));
    let force = 10.0
        / (1.0 + 0.2 * stiffness(16.0, 0.1, 1.0) * 0.49 / (stiffness(40.0, 0.05, 1.0) + 20_000.0));
    assert_near(
        (model.frequency_response(&Sensor::Force, &[HZ]).unwrap()[0] / force - 1.0).norm(),
        0.0,
        1e-9,
    );
    assert_near(
        (steady(&model, Sensor::Force, 4000.0, 1.0)[1] / force - 1.0).norm(),
        0.0,
        1e-5,
    );
}

#[test]
fn a_stop_has_the_stiffness_of_its_describing_function_and_acts_on_one_side() {
    for (on_base, rate) in [(false, 1000.0), (false, 16_000.0), (true, 4000.0)] {
        let add = |model: &mut Model| model.contacts.push(Contact::new(vec![1.0], 500.0, 2e-4));
        let (found, motion) = equivalent_stiffness(add, on_base, rate);
        let angle = ((2e-4 - motion[0].re) / motion[1].norm()).acos();
        assert!(motion[0].re < 0.0, "it must push the mean away");
        assert_near(
            (found / (500.0 / PI * (angle - (2.0 * angle).sin() / 2.0)) - 1.0).norm(),
            0.0,
            3e-3,
        );
    }
}

#[test]
fn hum_has_its_harmonics_and_wanders_by_twenty_millihertz() {
    let model = Model::new(EXCITER, vec![MODE], Mounting::Stinger(vec![0.7]));
    let (mut inputs, mut converters) = (
        vec![Input::from(Sensor::Force); 2],
        Converters::ideal(2000.0, LATENCY_S),
    );
    (inputs[0].hum_peak, converters.mains_hz) = (0.5, 60.0);
    let readings = record(&model, inputs, converters, &vec![0.0; 80_000]);
    assert_eq!(readings[1], vec![0.0; 80_000]);
    let fits: Vec<_> = readings[0]
        .chunks(200)
        .map(|part| Harmonics::fit(part, 2000.0, 60.0, 5).unwrap())
        .collect();
    for (h, expected) in [(1, 0.5), (2, 0.0), (3, 0.2), (5, 0.1)] {
        assert_near(fits[7].amplitude(h), expected, 5e-4);
    }
    let offsets = fits
        .windows(2)
        .map(|pair| (pair[1].coefficients[1] / pair[0].coefficients[1]).arg() / TAU / 0.1);
    let (lowest, highest) = offsets.fold((0.0_f64, 0.0_f64), |(low, high), hz| {
        (low.min(hz), high.max(hz))
    });
    assert_near(lowest, -0.02, 5e-4);
    assert_near(highest, 0.02, 5e-4);
}
