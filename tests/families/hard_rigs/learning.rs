//! What the filter learns, and the pace of the law.

use super::assert_rigs_sound;
use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::specimens::{self, Family};
use crate::structures::{self, Structure};
use crate::survey::MOST_PEAK;
use crate::uses::{self, Use};
use crate::variations::{self, Variation};

#[test]
fn a_light_mode_at_half_the_frequency_is_left_to_ring_down() {
    assert_rigs_sound(&[260_034], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn a_tables_own_displacement_is_not_taken_for_a_faint_modes() {
    assert_rigs_sound(&[620_018], |seed| {
        structures::draw(Structure::Massive, seed)
    });
}

#[test]
fn a_slow_swing_that_no_goal_has_made_slows_the_law() {
    assert_rigs_sound(&[260_006], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn a_faint_mode_is_not_taken_for_a_nonlinear_one() {
    assert_rigs_sound(&[10_010, 10_019, 10_032], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
}

#[test]
fn a_mode_far_above_does_not_lead_at_the_stingers_resonance() {
    let verdict = judge(&specimens::draw(Family::Survey, 20_011));
    assert!(verdict.peak <= MOST_PEAK && verdict.wrongly_ok() == 0);
}

#[test]
fn the_law_feeds_no_far_mode_and_no_resonance_of_the_exciter() {
    assert_rigs_sound(&[20_016, 20_022], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
    assert_rigs_sound(&[20_016], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_law_that_keeps_the_load_swinging_slows_down() {
    assert_rigs_sound(&[60_017], |seed| linear::draw(Kind::SteppedPhase, seed));
}

#[test]
fn a_far_mode_neither_keeps_the_lead_nor_loses_its_damping() {
    assert_rigs_sound(&[60_004, 60_025], |seed| {
        specimens::draw(Family::Survey, seed)
    });
}

#[test]
fn a_pole_far_above_the_test_does_not_slow_the_law() {
    assert_rigs_sound(&[70_009, 70_013, 70_041], |seed| {
        specimens::draw(Family::Survey, seed)
    });
}

#[test]
fn a_mode_too_far_below_for_any_reading_to_show_is_not_steered() {
    assert_rigs_sound(&[200_028], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn a_correction_does_not_feed_what_low_modes_make_with_the_suspension() {
    assert_rigs_sound(&[220_016, 400_096], |seed| {
        variations::draw(Variation::Slow, seed)
    });
}

#[test]
fn a_law_that_has_slowed_down_also_parts_two_modes_more_slowly() {
    assert_rigs_sound(&[210_008], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn a_mode_that_is_only_passed_is_not_taken_for_a_nonlinear_one() {
    assert_rigs_sound(&[1], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn the_model_learns_nothing_from_tones_that_a_lower_mode_and_a_nonlinearity_make() {
    assert_rigs_sound(&[46], |seed| uses::draw(Use::Upper, seed));
    // This stop doubles the period, so most points are marked.
    let verdict = judge(&uses::draw(Use::Upper, 55));
    assert_eq!(verdict.results.points.len(), 10);
    assert!(verdict.wrongly_ok() == 0 && verdict.peak <= MOST_PEAK);
}

#[test]
fn a_mode_below_the_loop_checks_band_may_change_the_leads_shape() {
    assert_rigs_sound(&[250_031], |seed| uses::draw(Use::Upper, seed));
}

#[test]
fn a_joint_that_slips_through_in_the_first_move_is_not_softened_without_end() {
    assert_rigs_sound(&[760_036, 760_038], |seed| uses::draw(Use::Loose, seed));
}

#[test]
fn a_filter_that_must_restart_again_and_again_learns_the_stiffness_anew() {
    assert_rigs_sound(&[769_075], |seed| uses::draw(Use::Loose, seed));
}

#[test]
fn a_correction_to_a_hardening_modes_amplitude_does_not_feed_on_itself() {
    assert_rigs_sound(&[290_018, 290_094], |seed| uses::draw(Use::Blind, seed));
}

#[test]
fn without_a_sensor_the_gain_and_the_stiffness_do_not_wander_off_together() {
    assert_rigs_sound(&[290_016], |seed| uses::draw(Use::Blind, seed));
}

#[test]
fn a_prediction_that_runs_away_beside_the_stingers_resonance_steers_nothing() {
    assert_rigs_sound(&[370_025], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_held_response_steps_from_one_light_resonance_to_another() {
    // The load there is so small that its sensor's noise marks some points.
    let verdict = judge(&structures::draw(Structure::Ringing, 370_039));
    assert_eq!(verdict.results.points.len(), 15);
    assert!(verdict.wrongly_ok() == 0 && verdict.peak <= MOST_PEAK);
}
