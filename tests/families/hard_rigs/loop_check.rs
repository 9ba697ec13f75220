//! The loop check and its fit.

use super::assert_rigs_sound;
use crate::closed_form::ClosedForm;
use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::specimens::{self, Family};
use crate::structures::{self, Structure};
use crate::support::assert_within;
use crate::uses::{self, Use};
use crate::variations::{self, Variation};
use puresine_flowgraphs::LoopCheck;
use std::f64::consts::TAU;

#[test]
fn a_crowd_of_modes_is_fitted_whole_and_followed_whole() {
    assert_rigs_sound(&[620_018, 620_032, 620_054], |seed| {
        structures::draw(Structure::Crowded, seed)
    });
}

#[test]
fn five_modes_are_found_where_no_one_or_two_of_them_improve_the_fit() {
    assert_rigs_sound(&[600_038], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn what_the_loop_check_leaves_ringing_is_no_lost_sensor() {
    assert_rigs_sound(&[10_029], |seed| linear::draw(Kind::OneMode, seed));
    assert_rigs_sound(&[10_022], |seed| linear::draw(Kind::HeldResponse, seed));
}

#[test]
fn six_low_modes_within_an_octave_are_all_in_the_model() {
    assert_rigs_sound(&[50_026], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn a_faint_light_mode_between_the_loop_checks_lines_is_in_the_model() {
    assert_rigs_sound(&[62_030], |seed| linear::draw(Kind::Sweep, seed));
    assert_rigs_sound(&[60_029], |seed| linear::draw(Kind::Backbone, seed));
}

#[test]
fn the_damping_beside_a_close_mode_is_right_although_the_first_probe_is_noisy() {
    assert_rigs_sound(&[20_012, 40_004, 60_008], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn a_mode_that_the_first_probe_leaves_in_doubt_is_probed_again() {
    assert_rigs_sound(&[100_021], |seed| variations::draw(Variation::Damped, seed));
}

#[test]
fn a_second_probe_reaches_a_mode_far_below_the_suspension() {
    assert_rigs_sound(&[400_089, 401_161], |seed| {
        variations::draw(Variation::Slow, seed)
    });
}

#[test]
fn a_joint_that_slips_in_a_held_responses_loop_check_is_not_taken_for_a_crowd_of_modes() {
    for seed in [250_009, 250_025] {
        let verdict = judge(&uses::draw(Use::Held, seed));
        assert!(verdict.is_ok_and_right(), "{}", verdict.describe());
        assert_eq!(verdict.results.run.loop_check.unwrap().modes.len(), 1);
    }
}

#[test]
fn a_vague_pole_in_noisy_lines_is_no_mode() {
    assert_rigs_sound(&[270_027], |seed| linear::draw(Kind::Backbone, seed));
}

#[test]
fn lines_that_a_suspension_has_buried_in_noise_get_a_second_probe() {
    assert_rigs_sound(&[720_320], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn a_joint_that_slips_in_any_loop_check_is_one_mode() {
    let loose = [760_001, 760_024, 760_056].map(|seed| uses::draw(Use::Loose, seed));
    for spec in loose.into_iter().chain([uses::draw(Use::Phases, 280_014)]) {
        let verdict = judge(&spec);
        assert!(verdict.is_ok_and_right(), "{}", verdict.describe());
        assert_eq!(verdict.results.run.loop_check.unwrap().modes.len(), 1);
    }
}

#[test]
fn what_one_check_leaves_ringing_is_not_the_next_ones_noise() {
    let spec = structures::draw(Structure::Ringing, 280_008);
    let verdict = judge(&spec);
    assert!(verdict.is_ok_and_right(), "{}", verdict.describe());
    let check = verdict.results.run.loop_check.unwrap();
    for (sensor, found) in spec.responses.iter().zip(check.response_noise_rms) {
        assert!((found / sensor.noise_rms.unwrap() - 1.0).abs() < 0.1);
    }
}

#[test]
fn a_crowd_is_listed_rightly_even_if_no_single_pole_pays_or_the_lines_are_few() {
    for seed in [810_000, 810_018, 810_034, 811_022] {
        let spec = structures::draw(Structure::Crowded, seed);
        let link = spec.link(spec.open_device().unwrap()).unwrap();
        let found = LoopCheck::for_test(&link, &spec).unwrap().summary.modes;
        assert!(found.len() >= 4, "{seed}: {found:?}");
        for mode in found {
            let (omega, damping) = ClosedForm(&spec).nearest(mode.frequency_hz);
            assert_within(TAU * mode.frequency_hz, omega, 0.002);
            assert_within(mode.damping_ratio, damping, 0.1);
        }
    }
    assert_rigs_sound(&[280_034], |seed| {
        structures::draw(Structure::Crowded, seed)
    });
}

#[test]
fn a_mode_that_warms_or_slips_in_the_check_is_not_split() {
    assert_rigs_sound(&[390_008], |seed| uses::draw(Use::Fatigue, seed));
    assert_rigs_sound(&[390_038], |seed| uses::draw(Use::Loose, seed));
}
