//! The way from one point to the next.

use super::assert_rigs_sound;
use crate::demands::{self, Demand};
use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::specimens::{self, Family};
use crate::survey::MOST_PEAK;
use crate::uses::{self, Use};
use crate::variations::{self, Variation};

#[test]
fn a_fold_that_is_out_of_reach_is_not_waited_for() {
    assert_rigs_sound(&[10_027], |seed| specimens::draw(Family::Survey, seed));
    assert_rigs_sound(&[10_026], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn a_mean_of_control_sensors_is_held_far_from_any_mode() {
    assert_rigs_sound(&[10_047], |seed| linear::draw(Kind::ControlSensors, seed));
}

#[test]
fn the_frequency_keeps_up_with_a_hardening_mode_that_comes_down() {
    assert_rigs_sound(&[50_035, 50_049], |seed| {
        specimens::draw(Family::Survey, seed)
    });
}

#[test]
fn a_first_move_to_the_top_level_meets_a_joint_or_a_stop_within_the_budget() {
    assert_rigs_sound(&[600, 624, 687, 100_034], |seed| {
        variations::draw(Variation::Downward, seed)
    });
}

#[test]
fn a_first_move_to_a_given_response_learns_no_slope_from_other_modes_ringing() {
    assert_rigs_sound(&[140_045], |seed| linear::draw(Kind::HeldResponse, seed));
}

#[test]
fn a_fold_is_given_up_where_a_harmonic_runs_into_the_stingers_resonance() {
    assert_rigs_sound(&[141_007], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_table_far_below_its_suspension_gets_no_spikes() {
    assert_rigs_sound(&[19, 32, 49, 56, 57], |seed| {
        variations::draw(Variation::Slow, seed)
    });
}

#[test]
fn a_branch_that_ends_at_a_stops_gap_is_left() {
    for seed in [600_017, 600_048, 600_056] {
        let verdict = judge(&variations::draw(Variation::ThereAndBack, seed));
        assert!(verdict.is_ok_and_right() && verdict.peak <= MOST_PEAK);
        let jumps = verdict.results.points.iter().filter(|point| point.jump);
        assert_eq!(jumps.count(), 2, "down at the fold, and up at the gap");
    }
}

#[test]
fn a_mode_that_rings_when_it_takes_the_lead_is_not_held_by_force() {
    for seed in [600_066, 600_098] {
        let verdict = judge(&linear::draw(Kind::WholeBand, seed));
        // A move may take twice the level.
        assert!(
            verdict.is_ok_and_right() && verdict.peak < 2.3,
            "{}",
            verdict.peak
        );
    }
}

#[test]
fn a_correction_adds_no_second_budget_while_the_mode_is_braked() {
    assert_rigs_sound(&[600_067], |seed| linear::draw(Kind::TrackedDwell, seed));
}

#[test]
fn a_first_move_to_a_given_response_does_not_outrun_a_joint_that_begins_to_slip() {
    assert_rigs_sound(&[41, 280_002, 280_041], |seed| uses::draw(Use::Held, seed));
}

#[test]
fn the_excitation_may_rise_at_an_antiresonance_of_control_sensors_that_it_is_not_among() {
    assert_rigs_sound(&[370_021, 370_042], |seed| {
        demands::draw(Demand::Averaged, seed)
    });
}

#[test]
fn a_point_on_the_very_peak_of_an_overhanging_response_keeps_its_branch() {
    assert_rigs_sound(&[370_022], |seed| variations::draw(Variation::Across, seed));
}
