//! The level controller and the harmonic controller.

use crate::mock::*;
use futuresdr::runtime::Pmt;
use futuresdr::runtime::dev::Tag;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::dsp::{
    Adjustable, Feedback, HarmonicCommand, HarmonicPi, LevelCommand, LevelPi,
};
use puresine_blocks::{Complex64, HarmonicController, LevelController, command_tag};

const WIDTH: usize = 5;
const ERROR: Complex64 = Complex64::new(0.3, -0.4);
type Mocked = Mocker<HarmonicController<Reader<Complex64>, Writer<Complex64>>>;

/// Controls harmonics 2 and 3 of 4 with kp = 2 and ki = 1, and a limit of 5 V.
fn mocked() -> Mocked {
    Mocker::new(HarmonicController::with_buffers(
        HarmonicPi::new(RATE, 4, &[2, 3], 5.0)
            .unwrap()
            .with_gains(2.0, 1.0)
            .unwrap(),
    ))
}

/// Runs with every harmonic's estimate at `-error`, and a drive's fundamental of 1 V.
fn run(
    block: &mut Mocked,
    error: Complex64,
    count: usize,
    tags: &[(usize, Tag)],
    cuts: &[usize],
) -> Vec<[Complex64; WIDTH]> {
    let estimates = [Complex64::ZERO, Complex64::I * 2.0, -error, -error, -error].repeat(count);
    block.output().reserve(count * WIDTH);
    for piece in pieces(count, cuts) {
        feed(block.input(), &estimates, WIDTH, &piece, tags);
        feed(
            block.fundamental(),
            &vec![Complex64::ONE; count],
            1,
            &piece,
            &[],
        );
        block.run();
    }
    block.output().take().0.as_chunks().0.to_vec()
}

#[test]
fn a_constant_error_gives_kp_plus_ki_times_t_on_the_chosen_harmonics() {
    let mut block = mocked();
    assert_eq!(
        block
            .post("gains", Pmt::VecF32(vec![3.0, 0.5, 0.25]))
            .unwrap(),
        Pmt::Ok
    );
    assert_eq!(
        block
            .post("gains", Pmt::VecF32(vec![5.0, 0.5, 0.25]))
            .unwrap(),
        Pmt::InvalidValue
    );
    let drive = run(&mut block, ERROR, 16_000, &[], WHOLE)[15_999];
    let expected = [
        Complex64::ZERO,
        Complex64::ONE,
        ERROR * (2.0 + 2.0),
        ERROR * (0.5 + 0.5),
        Complex64::ZERO,
    ];
    drive
        .iter()
        .zip(expected)
        .for_each(|(found, expected)| assert_near((found - expected).norm(), 0.0, 1e-9));
}

#[test]
fn a_target_is_relative_to_the_measured_fundamental_and_a_weight_turns_the_gains() {
    let ratio = Complex64::from_polar(0.2, 0.5);
    let tags = [
        HarmonicCommand::Target { harmonic: 3, ratio },
        HarmonicCommand::Weight {
            harmonic: None,
            weight: Complex64::I,
        },
        HarmonicCommand::Gains {
            harmonic: None,
            kp: 1.0,
            ki: 0.0,
        },
    ];
    let drive = run(
        &mut mocked(),
        Complex64::ZERO,
        2000,
        &tags.map(|command| (0, command_tag(command))),
        WHOLE,
    )[1999];
    // The fundamental is 2 at 90°, so the target is 0.4 at 270° plus 0.5 rad.
    assert_near(
        (drive[3] - Complex64::I * ratio * 2.0 * -Complex64::I).norm(),
        0.0,
        1e-12,
    );
}

#[test]
fn an_even_target_keeps_its_phase_and_a_weight_turns_the_integral_too() {
    let tags = [
        HarmonicCommand::Target {
            harmonic: 2,
            ratio: 0.2.into(),
        },
        HarmonicCommand::Weight {
            harmonic: None,
            weight: Complex64::I,
        },
        HarmonicCommand::Gains {
            harmonic: None,
            kp: 0.0,
            ki: 1.0,
        },
    ];
    let drive = run(
        &mut mocked(),
        Complex64::ZERO,
        16_000,
        &tags.map(|command| (0, command_tag(command))),
        WHOLE,
    );
    // The target is 0.4 at 180°, and is integrated for a second.
    assert_near(
        (drive[15_999][2] - drive[7999][2] + 0.4 * Complex64::I).norm(),
        0.0,
        1e-9,
    );
}

#[test]
fn a_run_that_only_ends_above_the_limit_keeps_below_it() {
    let mut block = mocked();
    run(&mut block, ERROR, 2000, &[], WHOLE);
    let drive = run(&mut block, ERROR, 28_000, &[], WHOLE)[27_999];
    assert_near(drive.iter().map(|value| value.norm()).sum(), 5.0, 1e-9);
}

#[test]
fn another_law_gets_its_error_in_volts_and_rests_in_a_hold() {
    let (mut controller, mut drive) = (
        HarmonicPi::new(RATE, 2, &[2], 5.0).unwrap(),
        [Complex64::ZERO; 3],
    );
    let mut law = |now: &Feedback| now.error_v;
    for is_held in [false, true] {
        controller.apply(&HarmonicCommand::Hold(is_held)).unwrap();
        controller.step_with(
            (&mut law, 0.25),
            &[Complex64::ZERO, Complex64::ONE, -ERROR],
            Complex64::ONE,
            &mut drive,
        );
        assert_eq!(drive[2], 0.25 * ERROR);
    }
}

#[test]
fn no_switch_steps_the_drive() {
    let mut block = mocked();
    let mut drive = run(&mut block, ERROR, 2000, &[], WHOLE);
    let switches = [
        ("hold", true),
        ("hold", false),
        ("enable", false),
        ("enable", true),
    ]
    .map(|(port, on)| (port, Pmt::Bool(on)));
    for (port, message) in switches
        .into_iter()
        .chain([("harmonics", Pmt::VecU64(vec![3]))])
    {
        assert_eq!(block.post(port, message).unwrap(), Pmt::Ok);
        drive.extend(run(&mut block, ERROR, 2000, &[], WHOLE));
    }
    assert!(
        drive
            .windows(2)
            .all(|pair| (pair[1][2] - pair[0][2]).norm() < 0.006)
    );
    assert_near((drive[3999][2] - drive[1999][2]).norm(), 0.0, 1e-12);
    assert!(
        drive[7999][2].norm() < 1e-12
            && drive[9999][2].norm() > 1.0
            && drive[11_999][2].norm() < 1e-12
    );
}

#[test]
fn a_weight_that_changes_often_is_kept_up_with_and_steps_nothing() {
    let mut pi = HarmonicPi::new(RATE, 2, &[2], 50.0)
        .and_then(|pi| pi.with_transition(1000.0 / RATE)?.with_gains(2.0, 0.0))
        .unwrap();
    let step = |pi: &mut HarmonicPi, error: Complex64| {
        let mut drive = [Complex64::ZERO; 3];
        pi.step(
            &[Complex64::ZERO, Complex64::ONE, -error],
            Complex64::ONE,
            &mut drive,
        );
        drive[2]
    };
    let mut drive = Vec::from_iter((0..1000).map(|_| step(&mut pi, ERROR)));
    let mut weight = Complex64::ONE;
    for _ in 0..40 {
        weight *= Complex64::from_polar(0.96, 0.02);
        let harmonic = None;
        pi.apply(&HarmonicCommand::Weight { harmonic, weight })
            .unwrap();
        drive.extend((0..20).map(|_| step(&mut pi, ERROR)));
    }
    assert!(
        drive
            .windows(2)
            .all(|pair| (pair[1] - pair[0]).norm() < 0.002)
    );
    let gain = (step(&mut pi, 2.0 * ERROR) - drive[drive.len() - 1]) / ERROR;
    assert!((gain / (2.0 * weight) - 1.0).norm() < 0.05, "{gain}");
}

#[test]
fn the_harmonics_share_the_headroom_and_do_not_wind_up() {
    let mut block = mocked();
    let pushed = run(&mut block, ERROR, 400_000, &[], WHOLE);
    let total = |drive: &[Complex64; WIDTH]| drive.iter().map(|value| value.norm()).sum::<f64>();
    assert!(
        pushed.iter().all(|drive| total(drive) <= 5.0 + 1e-12) && total(&pushed[399_999]) > 4.999
    );
    // Each integrator stopped at 2 V. One second later it has lost 0.5 V, and kp takes 1 V more.
    assert_near(
        run(&mut block, -ERROR, 8000, &[], WHOLE)[7999][2].norm(),
        0.5,
        1e-3,
    );
}

fn level(estimates: &[f64], tags: &[(usize, Tag)], cuts: &[usize]) -> Vec<Complex64> {
    let mut block = Mocker::new(LevelController::<Reader<_>, Writer<_>>::with_buffers(
        LevelPi::new(RATE, 2.0, 9.0, 1.0).unwrap(),
        1,
    ));
    assert_eq!(block.post("ki", Pmt::F64(0.5)).unwrap(), Pmt::Ok);
    let stream: Vec<_> = estimates
        .iter()
        .flat_map(|&size| [Complex64::ZERO, Complex64::from_polar(size, 1.0)])
        .collect();
    block.output().reserve(estimates.len());
    for piece in pieces(estimates.len(), cuts) {
        feed(block.input(), &stream, 2, &piece, tags);
        block.run();
    }
    block.output().take().0
}

#[test]
fn the_level_controller_integrates_up_to_its_limit_and_leaves_it_at_once() {
    let drive = level(&[[1.0; 40_000], [3.0; 40_000]].concat(), &[], WHOLE);
    for (n, volts) in [(7999, 0.5), (39_999, 1.0), (47_999, 0.5), (79_999, 0.0)] {
        assert_near((drive[n] - volts).norm(), 0.0, 1e-9);
    }
    let capped = level(
        &[0.0; 8000],
        &[(0, command_tag(LevelCommand::Ceiling(0.3)))],
        WHOLE,
    );
    assert_eq!(capped[7999].re, 0.3);
    let rising = [
        LevelCommand::Ceiling(0.3),
        LevelCommand::Target {
            level: 3.0,
            ramp_s: 2.0,
        },
    ];
    assert_eq!(
        level(
            &[0.0; 8000],
            &rising.map(|command| (0, command_tag(command))),
            WHOLE
        )[7999]
            .re,
        0.3
    );
}

#[test]
fn a_held_level_controller_keeps_its_drive_and_a_path_keeps_below_the_ceiling() {
    let held = level(
        &[1.0; 8000],
        &[(4000, command_tag(LevelCommand::Hold(true)))],
        WHOLE,
    );
    assert_near(held[7999].re, 0.25, 1e-9);
    let path = LevelCommand::Path {
        drives: [0.2.into(), 0.8.into()].into(),
        step_s: 0.25,
    };
    let tags = [
        (0, command_tag(LevelCommand::Ceiling(0.6))),
        (0, command_tag(path)),
    ];
    let drive = level(&[1.0; 4000], &tags, WHOLE);
    for (n, volts) in [(999, 0.1), (1999, 0.2), (2999, 0.5), (3999, 0.6)] {
        assert_near(drive[n].re, volts, 1e-3);
    }
}

#[test]
fn the_phasor_law_is_a_pi_controller_that_keeps_below_its_limit() {
    let mut controller = LevelPi::new(RATE, 2.0, 0.0, 1.0).unwrap();
    controller
        .apply(&LevelCommand::PhasorGains {
            kp: Complex64::I * 0.1,
            ki: 0.5.into(),
        })
        .unwrap();
    let mut after = |estimate: f64, count: usize| {
        (0..count)
            .map(|_| controller.step(estimate.into()))
            .last()
            .unwrap()
    };
    assert_near((after(1.0, 4000) - 0.25).norm(), 0.0, 1e-9);
    assert_near(
        (after(2.0, 1) - Complex64::new(0.25, -0.1)).norm(),
        0.0,
        1e-9,
    );
    assert_near(after(1.0, 40_000).norm(), 1.0, 1e-9);
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn cuts_do_not_matter(cuts in cuts(), at in 0..3000_usize) {
        let tags = [(at, command_tag(HarmonicCommand::Enable(false))), (at / 2, command_tag(LevelCommand::Drive { volts: 0.7, ramp_s: 0.05 }))];
        prop_assert_eq!(run(&mut mocked(), ERROR, 3000, &tags, &cuts), run(&mut mocked(), ERROR, 3000, &tags, WHOLE));
        prop_assert_eq!(level(&[1.5; 3000], &tags, &cuts), level(&[1.5; 3000], &tags, WHOLE));
    }
}
