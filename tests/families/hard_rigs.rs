//! Single rigs of the families, each of which stands for a kind of fault.

use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::specimens::{self, Family};
use crate::structures::{self, Structure};
use crate::survey::{MOST_PEAK, assert_sound, survey};
use crate::uses::{self, Use};
use crate::variations::{self, Variation};
use puresine_flowgraphs::Spec;

#[track_caller]
fn assert_rigs_sound(seeds: &[u64], draw: impl Fn(u64) -> Spec + Sync) {
    for &seed in seeds {
        assert_sound(&[survey("Rig", seed..seed + 1, &draw)], 1.0);
    }
}

#[test]
fn a_harmonic_that_lies_on_a_line_of_the_loop_check_keeps_its_gain() {
    assert_rigs_sound(&[260_007], |seed| {
        variations::draw(Variation::Downward, seed)
    });
}

#[test]
fn a_light_mode_at_half_the_frequency_is_left_to_ring_down() {
    assert_rigs_sound(&[260_034], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn a_lower_gain_is_given_the_time_to_show_before_it_is_lowered_again() {
    // In the jump, harmonic 6 leaves a light mode, and its drive takes the force past three times the level.
    let verdict = judge(&variations::draw(Variation::ThereAndBack, 260_033));
    assert!(verdict.is_ok_and_right(), "{}", verdict.describe());
}

#[test]
fn a_control_sensor_keeps_to_its_plan_behind_a_light_mode() {
    assert_rigs_sound(&[610_001], |seed| linear::draw(Kind::ControlSensors, seed));
    // Here an antiresonance is passed too fast for any smooth excitation.
    let verdict = judge(&linear::draw(Kind::ControlSensors, 260_011));
    assert_eq!(verdict.wrongly_ok(), 0);
}

#[test]
fn a_crowd_of_modes_is_fitted_whole_and_followed_whole() {
    assert_rigs_sound(&[620_018, 620_032, 620_054], |seed| {
        structures::draw(Structure::Crowded, seed)
    });
}

#[test]
fn a_tables_own_displacement_is_not_taken_for_a_faint_modes() {
    assert_rigs_sound(&[620_018], |seed| {
        structures::draw(Structure::Massive, seed)
    });
}

#[test]
fn what_an_idle_harmonic_has_learned_from_a_ringing_mode_is_not_carried_on() {
    assert_rigs_sound(&[620_000], |seed| {
        structures::draw(Structure::Ringing, seed)
    });
}

#[test]
fn a_light_modes_own_transient_is_taken_neither_for_a_drift_nor_for_rest() {
    assert_rigs_sound(&[620_034, 620_042], |seed| {
        structures::draw(Structure::Ringing, seed)
    });
}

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
fn a_slow_swing_that_no_goal_has_made_slows_the_law() {
    assert_rigs_sound(&[260_006], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn lines_that_a_suspension_has_buried_in_noise_get_a_second_probe() {
    assert_rigs_sound(&[600_038], |seed| variations::draw(Variation::Slow, seed));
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
fn a_mode_that_noise_rings_at_twice_the_frequency_is_not_waited_for() {
    assert_rigs_sound(&[640_032, 640_061], |seed| uses::draw(Use::Shuffled, seed));
}

#[test]
fn every_close_mode_counts_in_a_backbones_damping() {
    assert_rigs_sound(&[640_004, 640_014], |seed| uses::draw(Use::Plate, seed));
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
fn a_fold_that_is_out_of_reach_is_not_waited_for() {
    assert_rigs_sound(&[10_027], |seed| specimens::draw(Family::Survey, seed));
    assert_rigs_sound(&[10_026], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn a_faint_mode_is_not_taken_for_a_nonlinear_one() {
    assert_rigs_sound(&[10_010, 10_019, 10_032], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
}

#[test]
fn what_the_loop_check_leaves_ringing_is_no_lost_sensor() {
    assert_rigs_sound(&[10_029], |seed| linear::draw(Kind::OneMode, seed));
    assert_rigs_sound(&[10_022], |seed| linear::draw(Kind::HeldResponse, seed));
}

#[test]
fn a_mean_of_control_sensors_is_held_far_from_any_mode() {
    assert_rigs_sound(&[10_047], |seed| linear::draw(Kind::ControlSensors, seed));
}

#[test]
fn a_mode_far_above_does_not_lead_at_the_stingers_resonance() {
    let verdict = judge(&specimens::draw(Family::Survey, 20_011));
    assert!(verdict.peak <= MOST_PEAK && verdict.wrongly_ok() == 0);
}

#[test]
fn a_level_that_trails_a_drift_is_not_waited_for() {
    assert_rigs_sound(&[10_013, 10_043], |seed| {
        specimens::draw(Family::Warming, seed)
    });
    // This level trails by 0.2 %. In the last two steps a harmonic trails too, just at its limit.
    assert_rigs_sound(&[600_093], |seed| {
        let mut spec = specimens::draw(Family::Warming, seed);
        spec.test.frequencies_hz.as_mut().unwrap().truncate(8);
        spec.test.levels.as_mut().unwrap().truncate(8);
        spec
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
fn a_joint_that_begins_to_slip_leaves_the_modal_constant_alone() {
    assert_rigs_sound(&[40_014, 40_028], |seed| {
        specimens::draw(Family::Warming, seed)
    });
}

#[test]
fn the_law_feeds_no_far_mode_and_no_resonance_of_the_exciter() {
    assert_rigs_sound(&[20_016, 20_022], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
    assert_rigs_sound(&[20_016], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_transient_teaches_the_harmonic_loops_of_a_linear_rig_nothing() {
    assert_rigs_sound(&[20_031], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn the_ringing_of_other_modes_is_waited_out_or_excused_at_an_antiresonance() {
    assert_rigs_sound(&[20_018, 20_020], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
    assert_rigs_sound(&[40_004], |seed| linear::draw(Kind::Dwell, seed));
}

#[test]
fn a_mode_rings_on_behind_a_fast_sweep_as_behind_an_ideal_one() {
    assert_rigs_sound(&[40_013], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn control_sensors_keep_their_level_while_the_modes_trail_a_sweep() {
    assert_rigs_sound(&[40_009, 40_034], |seed| {
        linear::draw(Kind::ControlSensors, seed)
    });
}

#[test]
fn a_fast_sweep_gives_way_smoothly_to_a_notch_and_to_control_sensors() {
    assert_rigs_sound(&[60_016, 60_021, 60_029], |seed| {
        linear::draw(Kind::Notched, seed)
    });
    assert_rigs_sound(&[60_011, 60_020, 60_024, 60_089], |seed| {
        linear::draw(Kind::ControlSensors, seed)
    });
}

#[test]
fn a_plan_neither_locks_onto_a_ringing_mode_nor_cycles_at_an_antiresonance() {
    assert_rigs_sound(&[71_018, 71_027, 73_041, 73_093], |seed| {
        linear::draw(Kind::ControlSensors, seed)
    });
    assert_rigs_sound(&[73_065], |seed| linear::draw(Kind::Notched, seed));
}

#[test]
fn the_frequency_keeps_up_with_a_hardening_mode_that_comes_down() {
    assert_rigs_sound(&[50_035, 50_049], |seed| {
        specimens::draw(Family::Survey, seed)
    });
}

#[test]
fn six_low_modes_within_an_octave_are_all_in_the_model() {
    assert_rigs_sound(&[50_026], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn a_modes_ringing_is_measured_rightly_in_points_of_a_few_periods() {
    assert_rigs_sound(&[60_025, 62_001], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn a_faint_light_mode_between_the_loop_checks_lines_is_in_the_model() {
    assert_rigs_sound(&[62_030], |seed| linear::draw(Kind::Sweep, seed));
    assert_rigs_sound(&[60_029], |seed| linear::draw(Kind::Backbone, seed));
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
fn a_neighbours_ringing_is_not_taken_for_a_change_in_the_modal_constant() {
    assert_rigs_sound(&[60_011, 63_101, 63_108], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn the_damping_beside_a_close_mode_is_right_although_the_first_probe_is_noisy() {
    assert_rigs_sound(&[20_012, 40_004, 60_008], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn a_pole_far_above_the_test_does_not_slow_the_law() {
    assert_rigs_sound(&[70_009, 70_013, 70_041], |seed| {
        specimens::draw(Family::Survey, seed)
    });
}

#[test]
fn the_window_and_the_dashpot_leave_a_swept_modes_ringing_alone() {
    assert_rigs_sound(&[70_026, 71_027, 71_045, 71_063], |seed| {
        linear::draw(Kind::Sweep, seed)
    });
}

#[test]
fn a_low_mode_gets_its_time_to_ring_down_at_a_high_first_point() {
    assert_rigs_sound(&[70_035, 71_001], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
    assert_rigs_sound(&[71_013], |seed| linear::draw(Kind::ControlSensors, seed));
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
fn a_close_modes_ringing_is_not_taken_for_a_sensor_that_creeps() {
    for seed in [72_000, 72_011, 72_013] {
        let verdict = judge(&specimens::draw(Family::Close, seed));
        let mut events = verdict.results.run.events.iter();
        assert!(verdict.is_ok_and_right() && events.all(|event| event.kind != "probe"));
    }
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
fn what_a_long_ramp_leaves_ringing_is_waited_out() {
    assert_rigs_sound(&[90_047], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn a_mode_that_rings_a_fifth_of_the_frequency_away_is_measured_rightly() {
    assert_rigs_sound(&[100_008, 100_022], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn a_drifting_fundamental_is_not_taken_for_harmonics() {
    let results = judge(&linear::draw(Kind::ControlSensors, 100_044)).results;
    let mut events = results.run.events.iter();
    assert!(results.points.len() == 17 && events.all(|event| event.kind != "harmonics"));
}

#[test]
fn a_mode_that_the_first_probe_leaves_in_doubt_is_probed_again() {
    assert_rigs_sound(&[100_021], |seed| variations::draw(Variation::Damped, seed));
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
fn a_sensors_rest_does_not_take_up_a_mode_that_it_hardly_shows() {
    assert_rigs_sound(&[142_040, 142_052, 142_084], |seed| {
        variations::draw(Variation::Nodal, seed)
    });
}

#[test]
fn a_fold_is_given_up_where_a_harmonic_runs_into_the_stingers_resonance() {
    assert_rigs_sound(&[141_007], |seed| specimens::draw(Family::Survey, seed));
}

#[test]
fn a_twin_mode_is_calmed_no_faster_than_the_load_can_part_it_from_the_lead() {
    assert_rigs_sound(&[6, 49, 54, 71], |seed| {
        variations::draw(Variation::Twin, seed)
    });
}

#[test]
fn a_table_far_below_its_suspension_gets_no_spikes() {
    assert_rigs_sound(&[19, 32, 49, 56, 57], |seed| {
        variations::draw(Variation::Slow, seed)
    });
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
fn a_spring_that_mixes_two_modes_strongly_is_learned_as_one_element() {
    assert_rigs_sound(&[50_004, 300_140, 300_207, 300_209, 330_089], |seed| {
        specimens::draw(Family::Close, seed)
    });
}

#[test]
fn the_element_stays_in_the_model_when_its_other_mode_takes_the_lead() {
    assert_rigs_sound(&[301_381, 301_443], |seed| {
        specimens::draw(Family::Close, seed)
    });
    // This spring moves its mode by half the gap, and the last step is marked.
    let verdict = judge(&specimens::draw(Family::Close, 302_171));
    assert!(
        verdict.results.points.len() == 10
            && verdict.wrongly_ok() == 0
            && verdict.peak <= MOST_PEAK
    );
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
fn a_second_probe_reaches_a_mode_far_below_the_suspension() {
    assert_rigs_sound(&[400_089, 401_161], |seed| {
        variations::draw(Variation::Slow, seed)
    });
}

#[test]
fn a_law_that_has_slowed_down_also_parts_two_modes_more_slowly() {
    assert_rigs_sound(&[210_008], |seed| variations::draw(Variation::Slow, seed));
}

#[test]
fn one_harmonic_that_is_given_up_does_not_end_the_wait_for_the_others() {
    assert_rigs_sound(&[200_036], |seed| {
        variations::draw(Variation::Leaping, seed)
    });
}

#[test]
fn two_modes_whose_peaks_overlap_are_not_parted() {
    assert_rigs_sound(&[330_037], |seed| variations::draw(Variation::Across, seed));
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
fn a_mode_that_is_only_passed_is_not_taken_for_a_nonlinear_one() {
    assert_rigs_sound(&[1], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn modes_that_cancel_at_the_resonance_do_not_leave_the_lead_alone_in_its_sensor() {
    assert_rigs_sound(&[220_009], |seed| variations::draw(Variation::Nodal, seed));
}

#[test]
fn a_swept_harmonic_does_not_diverge_between_an_antiresonance_and_its_resonance() {
    assert_rigs_sound(&[230_042], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn a_sweeps_first_point_is_right_though_it_begins_a_long_latency_before_the_sweep() {
    assert_rigs_sound(&[240_001], |seed| {
        let mut spec = linear::draw(Kind::Sweep, seed);
        spec.device.latency_ms = Some(100.0);
        spec
    });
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
fn the_model_learns_nothing_from_tones_that_a_lower_mode_and_a_nonlinearity_make() {
    assert_rigs_sound(&[46], |seed| uses::draw(Use::Upper, seed));
    // This stop doubles the period, so most points are marked.
    let verdict = judge(&uses::draw(Use::Upper, 55));
    assert_eq!(verdict.results.points.len(), 10);
    assert!(verdict.wrongly_ok() == 0 && verdict.peak <= MOST_PEAK);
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
fn a_joint_that_slips_in_a_held_responses_loop_check_is_not_taken_for_a_crowd_of_modes() {
    for seed in [250_009, 250_025] {
        let verdict = judge(&uses::draw(Use::Held, seed));
        assert!(verdict.is_ok_and_right(), "{}", verdict.describe());
        assert_eq!(verdict.results.run.loop_check.unwrap().modes.len(), 1);
    }
}

#[test]
fn a_first_move_to_a_given_response_does_not_outrun_a_joint_that_begins_to_slip() {
    assert_rigs_sound(&[41], |seed| uses::draw(Use::Held, seed));
}
