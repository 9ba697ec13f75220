//! Modes that lie close together.

use super::assert_rigs_sound;
use crate::judge::judge;
use crate::specimens::{self, Family};
use crate::uses::{self, Use};
use crate::variations::{self, Variation};

#[test]
fn a_ringing_twin_is_no_swap_and_a_doubtful_slope_is_not_kept() {
    assert_rigs_sound(&[610_015, 610_020], |seed| {
        variations::draw(Variation::Twin, seed)
    });
}

#[test]
fn a_pair_that_a_spring_makes_unstable_under_a_heavy_armature_is_held() {
    assert_rigs_sound(&[250_008, 260_035], |seed| {
        variations::draw(Variation::Across, seed)
    });
}

#[test]
fn a_backbone_goes_on_while_its_mode_mixes_with_a_close_one() {
    assert_rigs_sound(&[40_000, 40_002, 40_034], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn two_modes_that_swing_about_the_drive_point_are_damped() {
    assert_rigs_sound(&[20_056], |seed| specimens::draw(Family::Close, seed));
}

#[test]
fn a_neighbour_that_keeps_ringing_is_not_taken_for_an_undamped_one() {
    assert_rigs_sound(&[90_043], |seed| specimens::draw(Family::Close, seed));
}

#[test]
fn a_neighbours_ringing_is_not_taken_for_a_change_in_the_modal_constant() {
    assert_rigs_sound(&[60_011, 63_101, 63_108], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn a_close_modes_ringing_is_not_taken_for_a_sensor_that_creeps() {
    for seed in [72_000, 72_011, 72_013] {
        let verdict = judge(&specimens::draw(Family::Close, seed));
        let mut events = verdict.results.run.events.iter();
        assert!(verdict.is_ok_and_right() && events.all(|event| event.kind != "probe"));
    }
}

#[test]
fn a_twin_mode_is_calmed_no_faster_than_the_load_can_part_it_from_the_lead() {
    assert_rigs_sound(&[6, 49, 54, 71], |seed| {
        variations::draw(Variation::Twin, seed)
    });
}

#[test]
fn a_spring_that_mixes_two_modes_strongly_is_learned_as_one_element() {
    assert_rigs_sound(&[50_004, 300_140, 300_207, 300_209, 330_089], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn the_element_stays_in_the_model_when_its_other_mode_takes_the_lead() {
    assert_rigs_sound(&[301_381, 301_443, 302_171], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn the_elements_shape_stays_real_so_that_a_joint_cannot_feed_the_pair() {
    assert_rigs_sound(&[133], |seed| variations::draw(Variation::Jointed, seed));
    assert_rigs_sound(&[210_006], |seed| specimens::draw(Family::Close, seed));
}

#[test]
fn a_swing_about_the_goal_teaches_the_slope_that_was_wrong() {
    assert_rigs_sound(&[20], |seed| {
        let mut spec = specimens::draw(Family::Close, seed);
        spec.device.structure.as_mut().unwrap().nonlinearities[0].stiffness *= 2.5;
        spec
    });
}

#[test]
fn two_modes_whose_peaks_overlap_are_not_parted() {
    assert_rigs_sound(&[330_037], |seed| variations::draw(Variation::Across, seed));
}

#[test]
fn twin_modes_are_not_given_slopes_that_cancel() {
    assert_rigs_sound(&[7, 230_017, 600_056], |seed| {
        variations::draw(Variation::Twin, seed)
    });
}

#[test]
fn a_twin_leaves_a_modes_constants_alone() {
    assert_rigs_sound(&[230_041], |seed| variations::draw(Variation::Twin, seed));
}

#[test]
fn damping_the_lead_does_not_feed_a_weakly_driven_partner_below_it() {
    assert_rigs_sound(&[600_138, 710_058], |seed| {
        specimens::draw(Family::Close, seed)
    });
    assert_rigs_sound(&[600_017], |seed| variations::draw(Variation::Across, seed));
}

#[test]
fn a_joint_that_both_modes_of_a_pair_make_slip_is_shared_from_the_first_move_on() {
    assert_rigs_sound(&[610_005, 740_039], |seed| {
        variations::draw(Variation::Jointed, seed)
    });
}

#[test]
fn a_mode_passes_a_neighbour_that_its_element_hardly_acts_on() {
    assert_rigs_sound(&[760_006, 760_023, 760_125, 760_149], |seed| {
        variations::draw(Variation::Passing, seed)
    });
}

#[test]
fn a_neighbour_that_is_being_passed_does_not_take_the_lead() {
    assert_rigs_sound(&[760_005], |seed| {
        variations::draw(Variation::Passing, seed)
    });
}

#[test]
fn what_was_learned_before_a_pair_was_known_is_doubted_again() {
    assert_rigs_sound(&[280_038, 290_009], |seed| uses::draw(Use::Plate, seed));
}

#[test]
fn a_joint_that_slips_early_is_shared_before_it_has_misled_the_filter() {
    assert_rigs_sound(&[350_037], |seed| {
        variations::draw(Variation::Jointed, seed)
    });
}

#[test]
fn a_free_partner_that_gives_way_flattens_the_leads_backbone() {
    assert_rigs_sound(&[370_012], |seed| variations::draw(Variation::Across, seed));
}
