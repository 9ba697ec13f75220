use crate::mock::*;
use puresine_blocks::Complex64;
use puresine_blocks::device::Device;
use puresine_blocks::device::rig::*;
use puresine_blocks::dsp::Harmonics;
use puresine_blocks::testing::Signal;
use std::f64::consts::TAU;

const EXCITER: Exciter = Exciter {
    mass_kg: 0.06,
    resistance_ohm: 2.0,
    force_constant_n_per_a: 7.0,
    frequency_hz: 60.0,
    damping_ratio: 0.9,
};
const HZ: f64 = 9.3;

fn mode(frequency_hz: f64) -> Mode {
    Mode {
        frequency_hz,
        damping_ratio: 0.05,
    }
}

/// A mode's dynamic stiffness at `HZ`, for a unit mass.
fn stiffness(frequency_hz: f64, damping_ratio: f64) -> Complex64 {
    TAU * TAU
        * Complex64::new(
            frequency_hz * frequency_hz - HZ * HZ,
            2.0 * damping_ratio * frequency_hz * HZ,
        )
}

/// Each input's last four seconds of twelve, under a drive of `volts` at `HZ`.
fn respond(model: &Model, inputs: Vec<Input>, converters: Converters, volts: f64) -> Vec<Vec<f32>> {
    let (width, second) = (inputs.len(), converters.sample_rate_hz as usize);
    let drive = Signal::new(converters.sample_rate_hz, HZ)
        .harmonic(1, volts, 0.0)
        .samples(12 * second);
    let (mut rig, mut frames) = (
        VirtualRig::new(model, inputs, converters).unwrap(),
        vec![0.0; drive.len() * width],
    );
    rig.write(&drive, HZ).unwrap();
    assert_eq!(rig.read(&mut frames).unwrap(), drive.len());
    (0..width)
        .map(|i| {
            frames[8 * second * width..]
                .iter()
                .skip(i)
                .step_by(width)
                .copied()
                .collect()
        })
        .collect()
}

fn gain(samples: &[f32], rate: f64, latency_s: f64) -> Complex64 {
    Harmonics::fit(samples, rate, HZ, 3).unwrap().coefficients[1]
        * Complex64::cis(TAU * HZ * (latency_s - 8.0))
}

/// At 48 kHz the multistep method runs this rig throughout, or hands it over as the spring
/// stiffens. At 8 kHz it hands it over sooner, or at once.
#[test]
fn a_finely_sampled_rig_moves_as_a_coarsely_sampled_one() {
    for (cubic, volts) in [(0.0, 1.0), (1e8, 1.0), (1e10, 30.0)] {
        let mut model = Model::new(EXCITER, vec![mode(9.0)], Mounting::Stinger(vec![0.5]));
        model.springs.push(Spring {
            shape: vec![1.0],
            quadratic: 0.0,
            cubic,
        });
        let [coarse, fine] = [8000.0, 48000.0].map(|rate| {
            let inputs = vec![Input::from(Sensor::Point(Motion::Displacement, vec![1.0]))];
            let motion = respond(&model, inputs, Converters::ideal(rate, 0.01), volts);
            gain(&motion[0], rate, 0.01)
        });
        assert!((fine / coarse - 1.0).norm() < 1e-5, "{fine} for {coarse}");
    }
}

#[test]
fn a_linear_rig_matches_the_closed_form_at_any_rate() {
    let (modes, shape) = (
        [9.0, 31.0, 90.0, 400.0, 1500.0],
        [0.5, -0.6, 0.8, 1.0, -1.0],
    );
    let model = Model::new(
        EXCITER,
        modes.map(mode).into(),
        Mounting::Stinger(shape.into()),
    );
    let receptance: Complex64 = modes
        .iter()
        .zip(shape)
        .map(|(&hz, shape)| shape * shape / stiffness(hz, 0.05))
        .sum();
    let force = 3.5 / (1.0 + 0.06 * stiffness(60.0, 0.9) * receptance);
    assert_near(
        (model.frequency_response(&Sensor::Force, &[HZ]).unwrap()[0] / force - 1.0).norm(),
        0.0,
        1e-12,
    );
    for rate in [200.0, 1000.0, 48_000.0] {
        let inputs = vec![
            Sensor::Force.into(),
            Sensor::Armature(Motion::Velocity).into(),
        ];
        let readings = respond(&model, inputs, Converters::ideal(rate, 0.02), 1.0);
        assert_near(
            (gain(&readings[0], rate, 0.02) / force - 1.0).norm(),
            0.0,
            3e-5,
        );
        assert_near(
            (gain(&readings[1], rate, 0.02) / (force * receptance * Complex64::new(0.0, TAU * HZ))
                - 1.0)
                .norm(),
            0.0,
            3e-5,
        );
    }
}

#[test]
fn on_a_base_the_structure_acts_back_on_the_table() {
    let (model, square) = (
        Model::new(EXCITER, vec![mode(9.0)], Mounting::Base(vec![0.2])),
        (TAU * HZ).powi(2),
    );
    let modal = 0.2 * square / stiffness(9.0, 0.05);
    let table = 3.5 / (0.06 * stiffness(60.0, 0.9) - 0.2 * square * modal);
    let inputs = vec![
        Sensor::Armature(Motion::Acceleration).into(),
        Sensor::Point(Motion::Displacement, vec![3.0]).into(),
    ];
    let readings = respond(&model, inputs, Converters::ideal(RATE, 0.001), 1.0);
    assert_near(
        (gain(&readings[0], RATE, 0.001) / (-square * table) - 1.0).norm(),
        0.0,
        1e-5,
    );
    assert_near(
        (gain(&readings[1], RATE, 0.001) / (table * (1.0 + 3.0 * modal)) - 1.0).norm(),
        0.0,
        1e-5,
    );
}

#[test]
fn springs_make_the_harmonics_of_first_order_perturbation() {
    let exciter = Exciter {
        mass_kg: 1e-9,
        ..EXCITER
    };
    let mut model = Model::new(exciter, vec![mode(12.0)], Mounting::Stinger(vec![1.0]));
    model.springs.push(Spring {
        shape: vec![1.0],
        quadratic: 300.0,
        cubic: 1e6,
    });
    let readings = respond(
        &model,
        vec![Sensor::Armature(Motion::Displacement).into()],
        Converters::ideal(RATE, 0.001),
        1.0,
    );
    let fit = Harmonics::fit(&readings[0], RATE, HZ, 5).unwrap();
    let at = |h: f64| h * h * stiffness(12.0 / h, 0.05).norm();
    assert_near(
        fit.amplitude(2) / (300.0 * fit.amplitude(1).powi(2) / 2.0 / at(2.0)),
        1.0,
        0.01,
    );
    assert_near(
        fit.amplitude(3) / (1e6 * fit.amplitude(1).powi(3) / 4.0 / at(3.0)),
        1.0,
        0.01,
    );
}

#[test]
fn the_converters_invert_couple_add_noise_quantize_and_clip() {
    let model = Model::new(EXCITER, vec![mode(9.0)], Mounting::Stinger(vec![0.0]));
    let mut converters = Converters::ideal(RATE, 0.005);
    (
        converters.inverted,
        converters.ac_coupling_hz,
        converters.bits,
    ) = (true, Some(3.0), Some(4));
    let mut inputs = vec![Input::from(Sensor::Force); 3];
    (inputs[1].noise_rms, inputs[2].full_scale) = (0.1, Some(2.0));
    let readings = respond(&model, inputs.clone(), converters.clone(), 1.0);
    assert_near(
        (gain(&readings[0], RATE, 0.005) + 3.5 / Complex64::new(1.0, -3.0 / HZ)).norm(),
        0.0,
        1e-4,
    );
    assert_near(
        Harmonics::fit(&readings[1], RATE, HZ, 1)
            .unwrap()
            .remainder_rms,
        0.1,
        0.002,
    );
    assert!(
        readings[0]
            .iter()
            .zip(&readings[2])
            .all(|(exact, coarse)| (coarse * 4.0).fract() == 0.0
                && (exact.clamp(-2.0, 2.0) - coarse).abs() <= 0.1251)
    );
    assert_eq!(readings, respond(&model, inputs, converters, 1.0));
}

#[test]
fn a_drift_multiplies_every_modal_frequency() {
    let mounting = Mounting::Stinger(vec![0.5, -0.6]);
    let mut warming = Model::new(EXCITER, vec![mode(24.0), mode(60.0)], mounting.clone());
    // It ends at a half, after two seconds.
    warming.drift_per_s = -0.25;
    let sensor = Sensor::Point(Motion::Displacement, vec![1.0, 1.0]);
    let found = |model: &Model| {
        let converters = Converters::ideal(2000.0, 0.005);
        gain(
            &respond(model, vec![sensor.clone().into()], converters, 1.0)[0],
            2000.0,
            0.005,
        )
    };
    let warm = Model::new(EXCITER, vec![mode(12.0), mode(30.0)], mounting);
    let truth = warm.frequency_response(&sensor, &[HZ]).unwrap()[0];
    assert_near((found(&warming) / truth - 1.0).norm(), 0.0, 1e-4);
}
