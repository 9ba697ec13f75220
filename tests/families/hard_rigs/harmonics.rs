//! The harmonics' controllers.

use super::assert_rigs_sound;
use crate::demands::{self, Demand};
use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::specimens::{self, Family};
use crate::structures::{self, Structure};
use crate::uses::{self, Use};
use crate::variations::{self, Variation};

#[test]
fn a_harmonic_that_lies_on_a_line_of_the_loop_check_keeps_its_gain() {
    assert_rigs_sound(&[260_007], |seed| {
        variations::draw(Variation::Downward, seed)
    });
}

#[test]
fn a_lower_gain_is_given_the_time_to_show_before_it_is_lowered_again() {
    // In the jump, harmonic 6 leaves a light mode, and its drive takes the force past three times the level.
    let verdict = judge(&variations::draw(Variation::ThereAndBack, 260_033));
    assert!(verdict.is_ok_and_right(), "{}", verdict.describe());
}

#[test]
fn what_an_idle_harmonic_has_learned_from_a_ringing_mode_is_not_carried_on() {
    assert_rigs_sound(&[620_000], |seed| {
        structures::draw(Structure::Ringing, seed)
    });
}

#[test]
fn the_harmonics_do_not_feed_the_stingers_resonance_just_above_the_fundamental() {
    assert_rigs_sound(&[640_004], |seed| uses::draw(Use::Shuffled, seed));
}

#[test]
fn a_step_down_gets_the_harmonics_that_its_own_frequency_has_room_for() {
    assert_rigs_sound(&[640_053], |seed| uses::draw(Use::Shuffled, seed));
}

#[test]
fn hum_beside_a_harmonic_is_no_harmful_controller() {
    assert_rigs_sound(&[630_012], |seed| specimens::draw(Family::Warming, seed));
}

#[test]
fn dozens_of_harmonics_leave_the_stinger_at_rest_in_a_long_step() {
    assert_rigs_sound(&[115, 118], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn the_low_points_of_a_wide_test_get_the_usual_harmonics() {
    assert_rigs_sound(&[10_048], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_transient_teaches_the_harmonic_loops_of_a_linear_rig_nothing() {
    assert_rigs_sound(&[20_031], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn what_a_harmonic_has_learned_beside_a_mode_is_not_carried_far() {
    assert_rigs_sound(&[71_024], |seed| {
        let mut spec = linear::draw(Kind::WholeBand, seed);
        spec.device.latency_ms = Some(5.0);
        spec
    });
}

#[test]
fn the_drive_that_a_harmonic_takes_at_a_mode_is_left_there() {
    assert_rigs_sound(&[80_026], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_harmonic_that_is_slowly_coming_down_is_waited_for() {
    assert_rigs_sound(&[80_001], |seed| {
        variations::draw(Variation::Downward, seed)
    });
}

#[test]
fn a_drifting_fundamental_is_not_taken_for_harmonics() {
    let results = judge(&linear::draw(Kind::ControlSensors, 100_044)).results;
    let mut events = results.run.events.iter();
    assert!(results.points.len() == 17 && events.all(|event| event.kind != "harmonics"));
}

#[test]
fn the_harmonic_loops_keep_their_margin_where_the_tables_gain_rises_above_them() {
    assert_rigs_sound(&[200_024], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn the_harmonics_gains_keep_up_with_a_long_step() {
    assert_rigs_sound(&[320_056], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn one_harmonic_that_is_given_up_does_not_end_the_wait_for_the_others() {
    assert_rigs_sound(&[200_036], |seed| {
        variations::draw(Variation::Leaping, seed)
    });
}

#[test]
fn a_swept_harmonic_does_not_diverge_between_an_antiresonance_and_its_resonance() {
    assert_rigs_sound(&[230_042], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn a_mode_that_rings_on_after_a_held_response_is_no_divergence() {
    let verdict = judge(&demands::draw(Demand::HeldSweep, 900_014));
    let events = verdict.results.run.events;
    assert!(
        events.iter().all(|event| event.kind != "gains"),
        "{events:?}"
    );
}

#[test]
fn a_harmonic_that_one_point_has_given_up_is_driven_again_at_the_next() {
    assert_rigs_sound(&[390_008], |seed| {
        variations::draw(Variation::Leaping, seed)
    });
}
