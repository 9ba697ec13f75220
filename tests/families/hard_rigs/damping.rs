//! A backbone's damping.

use super::assert_rigs_sound;
use crate::judge::{Verdict, judge};
use crate::specimens::{self, Family};
use crate::uses::{self, Use};
use crate::variations::{self, Variation};

#[test]
fn every_close_mode_counts_in_a_backbones_damping() {
    assert_rigs_sound(&[640_004, 640_014], |seed| uses::draw(Use::Plate, seed));
}

#[test]
fn a_joint_that_begins_to_slip_leaves_the_modal_constant_alone() {
    assert_rigs_sound(&[40_014, 40_028], |seed| {
        specimens::draw(Family::Warming, seed)
    });
}

#[test]
fn a_sensors_rest_does_not_take_up_a_mode_that_it_hardly_shows() {
    assert_rigs_sound(&[142_040, 142_052, 142_084], |seed| {
        variations::draw(Variation::Nodal, seed)
    });
}

#[test]
fn modes_that_a_stuck_joint_has_made_complex_give_the_right_damping() {
    assert_rigs_sound(&[118, 514, 220_046, 400_008, 400_010], |seed| {
        variations::draw(Variation::Jointed, seed)
    });
}

#[test]
fn the_test_refines_a_close_modes_constant_that_noise_has_spoilt() {
    assert_rigs_sound(&[220_008], |seed| {
        variations::draw(Variation::Equipped, seed)
    });
}

#[test]
fn a_neighbour_that_is_hardly_driven_leaves_a_joints_damping_right() {
    assert_rigs_sound(&[18], |seed| variations::draw(Variation::Jointed, seed));
}

#[test]
fn modes_that_cancel_at_the_resonance_do_not_leave_the_lead_alone_in_its_sensor() {
    assert_rigs_sound(&[220_009], |seed| variations::draw(Variation::Nodal, seed));
}

#[test]
fn a_spring_away_from_the_sensor_is_not_taken_for_a_change_in_damping() {
    assert_rigs_sound(&[700_028, 700_046, 700_058], |seed| {
        uses::draw(Use::Apart, seed)
    });
}

#[test]
fn a_joint_that_one_sensor_cannot_place_draws_a_warning_and_a_second_sensor_places_it() {
    let warns = |verdict: &Verdict| {
        let mut events = verdict.results.run.events.iter();
        events.any(|event| event.message.contains("a further sensor"))
    };
    let spec = uses::draw(Use::Instrumented, 750_014);
    let verdict = judge(&spec);
    assert!(
        verdict.is_ok_and_right() && !warns(&verdict),
        "{}",
        verdict.describe()
    );
    let mut with_one = spec;
    with_one.responses.truncate(1);
    let verdict = judge(&with_one);
    assert!(warns(&verdict) && !verdict.is_ok_and_right());
}

#[test]
fn a_mode_that_has_passed_its_neighbour_gives_its_own_damping() {
    assert_rigs_sound(&[760_014, 760_018, 760_028], |seed| {
        variations::draw(Variation::Passing, seed)
    });
}

#[test]
fn a_swing_at_an_internal_resonance_is_no_change_in_the_modal_constant() {
    assert_rigs_sound(&[280_044], |seed| specimens::draw(Family::Warming, seed));
}
