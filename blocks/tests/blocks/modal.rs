//! The modal controller and the hum canceller, without a session.

use crate::mock::*;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::dsp::*;
use puresine_blocks::{Complex64, HumCanceller, ModalController, command_tag};
use std::collections::VecDeque;
use std::f64::consts::{FRAC_PI_2, TAU};

const HZ: f64 = 50.0;
const DAMPING: f64 = 0.002;
/// In 1/(m²·s²). At 1 N it raises the resonance by 3 %.
const CUBIC: f64 = 1.3e9;
const LATENCY: usize = 80;

/// A unit mass on a hardening spring, under a force of 2 N/V that falls by 5 N per m/s.
#[derive(Default)]
struct Duffing([f64; 2]);

impl Duffing {
    /// Moves on by one sample, and returns the mean force and displacement in it.
    fn step(&mut self, volts: f64) -> [f64; 2] {
        let ([x, v], omega, step) = (&mut self.0, TAU * HZ, 1.0 / (8.0 * RATE));
        let (start, mut sum, drag) = (*x, 0.0, step * (2.5 + DAMPING * omega));
        for _ in 0..8 {
            *x += step / 2.0 * *v;
            *v = (*v * (1.0 - drag)
                + step * (2.0 * volts - omega * omega * *x - CUBIC * x.powi(3)))
                / (1.0 + drag);
            sum += *x;
            *x += step / 2.0 * *v;
        }
        [2.0 * volts - 5.0 * (*x - start) * RATE, sum / 8.0]
    }
}

fn control() -> ModalControl {
    ModalControl::new(RATE, LATENCY as f64 / RATE, 20.0, ModalSensors::default()).unwrap()
}

/// Every figure of the first guess is some percent off.
fn engage(goal: ModalGoal) -> ModalCommand {
    let model = ModalModel::new(
        1.001 * HZ,
        1.2 * DAMPING,
        0.96.into(),
        2.2.into(),
        Complex64::new(0.0, 1500.0),
    )
    .unwrap();
    ModalCommand::Engage {
        model,
        oscillator_hz: HZ,
        goal,
        ramp_s: 0.2,
    }
}

/// Closes the loop for 8 s. Returns each frame with its phase, and the controller.
fn closed_loop(goal: ModalGoal) -> (Vec<([f64; 3], Phase)>, ModalControl) {
    let (mut control, mut nco, mut plant) =
        (control(), Nco::new(RATE, HZ).unwrap(), Duffing::default());
    control.apply(&ModalCommand::Budget(2.0)).unwrap();
    control.apply(&engage(goal)).unwrap();
    let mut in_flight = VecDeque::from(vec![(0.0, Phase::default()); LATENCY]);
    let mut turn = |_| {
        let (volts, phase) = in_flight.pop_front().unwrap();
        let [force, displacement] = plant.step(volts);
        let (drive, offset_hz) =
            control.step([volts, force, displacement], &phase, Complex64::ZERO);
        let played = nco.step(offset_hz);
        in_flight.push_back(((drive * played.phasor).re, played));
        ([volts, force, displacement], phase)
    };
    ((0..64_000).map(&mut turn).collect(), control)
}

/// The frequency, the force and the displacement in the last second.
fn settled(goal: ModalGoal) -> (f64, Complex64, Complex64) {
    let (frames, control) = closed_loop(goal);
    assert_eq!(control.status().unwrap().stage, ModalStage::Arrived);
    let (last, hz) = (&frames[56_000..], control.status().unwrap().frequency_hz);
    let fundamental = |i: usize| {
        Harmonics::fit(
            &Vec::from_iter(last.iter().map(|frame| frame.0[i])),
            RATE,
            hz,
            3,
        )
        .unwrap()
        .coefficients[1]
    };
    (TAU * hz, fundamental(1), fundamental(2))
}

fn dynamic_stiffness(omega: f64, amplitude: f64) -> Complex64 {
    let own = TAU * HZ;
    Complex64::new(
        own * own + 0.75 * CUBIC * amplitude * amplitude - omega * omega,
        2.0 * DAMPING * own * omega,
    )
}

#[test]
fn it_finds_the_resonance_and_the_overhanging_branch_of_a_duffing_oscillator() {
    for radians in [FRAC_PI_2, 2.2] {
        let (omega, force, displacement) = settled(ModalGoal::Lag {
            radians,
            level: 1.0,
        });
        assert_near(force.norm(), 1.0, 2e-3);
        assert_near((force / displacement).arg(), radians, 5e-3);
        assert_near(
            displacement.norm() * dynamic_stiffness(omega, displacement.norm()).im,
            radians.sin(),
            0.01,
        );
        assert!(omega > 1.015 * TAU * HZ);
    }
}

#[test]
fn it_holds_a_level_or_a_response_at_a_given_frequency() {
    let (omega, force, displacement) = settled(ModalGoal::Level {
        frequency_hz: 49.5,
        level: 1.0,
    });
    assert_near(omega / TAU, 49.5, 1e-9);
    assert_near(force.norm(), 1.0, 1e-3);
    assert_near(
        (displacement * dynamic_stiffness(omega, displacement.norm())).norm(),
        1.0,
        0.01,
    );
    assert_near(
        settled(ModalGoal::Response {
            frequency_hz: 50.2,
            displacement: 1e-3,
        })
        .2
        .norm(),
        1e-3,
        1e-6,
    );
}

#[test]
fn a_spring_that_shows_early_in_the_first_move_leaves_the_rest_of_the_model_alone() {
    // The linear mode would go twenty times as far.
    let (frames, control) = closed_loop(ModalGoal::Level {
        frequency_hz: HZ,
        level: 30.0,
    });
    let found = control.status().unwrap().model;
    let peak = (frames[56_000..].iter()).fold(0.0, |most, frame| frame.0[2].max(most));
    assert_near(found.amplitude / peak, 1.0, 0.02);
    assert_near((found.gain - 2.0).norm(), 0.0, 0.03);
}

#[test]
fn a_bad_command_is_refused() {
    let mut control = control();
    let level = |frequency_hz, level| ModalGoal::Level {
        frequency_hz,
        level,
    };
    assert!(
        control
            .apply(&ModalCommand::Move {
                goal: level(HZ, 1.0),
                ramp_s: 0.1
            })
            .is_err()
    );
    for goal in [
        level(1.01 * RATE / ModalControl::FEWEST_SAMPLES, 1.0),
        level(HZ, f64::NAN),
        ModalGoal::Lag {
            radians: 4.0,
            level: 1.0,
        },
        ModalGoal::Rest,
    ] {
        assert!(control.apply(&engage(goal)).is_err());
    }
    assert_eq!(
        control.step([0.0; 3], &Phase::default(), Complex64::I),
        (Complex64::I, 0.0)
    );
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn whatever_the_sensors_show_the_drive_is_finite_and_within_its_limit(seed: u64, size in -6.0..6.0) {
        let (mut control, mut nco, mut random) = (control(), Nco::new(RATE, HZ).unwrap(), fastrand::Rng::with_seed(seed));
        control.apply(&engage(ModalGoal::Lag { radians: FRAC_PI_2, level: 1.0 })).unwrap();
        let mut phase = Phase::default();
        for _ in 0..16_000 {
            let frame = [0; 3].map(|_| if random.u16(..2000) == 0 { f64::NAN } else { (random.f64() - 0.5) * 10_f64.powf(size) });
            let (drive, offset_hz) = control.step(frame, &phase, Complex64::ZERO);
            prop_assert!(drive.norm() <= 20.0 * (1.0 + 1e-9) && offset_hz.is_finite());
            phase = nco.step(offset_hz);
        }
    }

    #[test]
    fn the_blocks_give_what_their_algorithms_give_however_the_input_is_cut(cuts in cuts()) {
        let goal = ModalGoal::Lag { radians: FRAC_PI_2, level: 1.0 };
        let frames = &closed_loop(goal).0[..12_000];
        let signals = [0, 1, 2].map(|i| Vec::from_iter(frames.iter().map(|frame| frame.0[i] as f32)));
        let (phases, zeros) = (Vec::from_iter(frames.iter().map(|frame| frame.1)), vec![Complex64::ZERO; frames.len()]);
        let filter = HumFilter::new(RATE, 60.0, &[HumLine::new(1, 3, 0.01.into(), 1e-3)]).unwrap();
        let mut modal = Mocker::new(ModalController::<Reader<_>, Reader<_>, Reader<_>, Writer<_>, Writer<_>>::with_buffers(control()));
        let mut hum = Mocker::new(HumCanceller::<Reader<_>, Reader<_>, Writer<_>>::with_buffers(filter.clone(), 3));
        modal.output().reserve(frames.len());
        modal.offset().reserve(frames.len());
        hum.doubt().reserve(frames.len());
        hum.outputs().iter_mut().for_each(|output| output.reserve(frames.len()));
        for piece in pieces(frames.len(), &cuts) {
            for (i, signal) in signals.iter().enumerate() {
                feed(&mut modal.inputs()[i], signal, 1, &piece, &[]);
                feed(&mut hum.inputs()[i], signal, 1, &piece, &[]);
            }
            feed(modal.phase(), &phases, 1, &piece, &[(0, command_tag(engage(goal)))]);
            feed(modal.fundamental(), &zeros, 1, &piece, &[]);
            feed(hum.phase(), &phases, 1, &piece, &[]);
            modal.run();
            hum.run();
        }
        let (mut control, mut filter) = (control(), filter);
        control.apply(&engage(goal)).unwrap();
        let (drives, cleaned) = (modal.output().take().0, hum.outputs()[1].take().0);
        for (i, phase) in phases.iter().enumerate() {
            let mut frame = [0, 1, 2].map(|signal| f64::from(signals[signal][i]));
            prop_assert_eq!(drives[i], control.step(frame, phase, Complex64::ZERO).0);
            filter.step(&mut frame, phase);
            prop_assert_eq!(cleaned[i], frame[1] as f32);
        }
        prop_assert!(drives[frames.len() - 1].norm() > 0.1 && modal.log().latest().is_some());
    }
}
