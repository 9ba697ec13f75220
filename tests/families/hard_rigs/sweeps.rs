//! Sweeps, with and without a plan.

use super::assert_rigs_sound;
use crate::demands::{self, Demand};
use crate::judge::judge;
use crate::linear::{self, Kind};
use crate::qualifications::{self, Qualification};
use crate::survey::MOST_PEAK;

#[test]
fn a_control_sensor_keeps_to_its_plan_behind_a_light_mode() {
    assert_rigs_sound(&[610_001], |seed| linear::draw(Kind::ControlSensors, seed));
    // Here an antiresonance is passed too fast for any smooth excitation.
    let verdict = judge(&linear::draw(Kind::ControlSensors, 260_011));
    assert_eq!(verdict.wrongly_ok(), 0);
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
fn a_modes_ringing_is_measured_rightly_in_points_of_a_few_periods() {
    assert_rigs_sound(&[60_025, 62_001], |seed| linear::draw(Kind::Sweep, seed));
}

#[test]
fn the_window_and_the_dashpot_leave_a_swept_modes_ringing_alone() {
    assert_rigs_sound(&[70_026, 71_027, 71_045, 71_063], |seed| {
        linear::draw(Kind::Sweep, seed)
    });
}

#[test]
fn a_mode_that_rings_a_fifth_of_the_frequency_away_is_measured_rightly() {
    assert_rigs_sound(&[100_008, 100_022], |seed| linear::draw(Kind::Sweep, seed));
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
fn a_control_sensor_whose_phase_turns_is_not_taken_for_off_level() {
    assert_rigs_sound(&[360_000, 360_182], |seed| {
        linear::draw(Kind::ControlSensors, seed)
    });
}

#[test]
fn the_harmonics_controllers_leave_a_planned_excitation_on_its_plan() {
    assert_rigs_sound(&[290_031, 360_010, 360_020], |seed| {
        linear::draw(Kind::ControlSensors, seed)
    });
}

#[test]
fn a_swept_response_is_held_through_its_antiresonance() {
    assert_rigs_sound(&[900_002, 900_004, 900_014], |seed| {
        demands::draw(Demand::HeldSweep, seed)
    });
}

#[test]
fn a_ringing_mode_does_not_stand_in_for_a_swept_response() {
    assert_rigs_sound(&[900_013, 900_016], |seed| {
        demands::draw(Demand::HeldSweep, seed)
    });
}

#[test]
fn the_far_modes_delay_counts_at_a_deep_antiresonance() {
    assert_rigs_sound(&[1, 900_075], |seed| demands::draw(Demand::HeldSweep, seed));
}

#[test]
fn a_slope_that_a_tiny_load_has_left_open_is_not_carried_into_an_antiresonance() {
    assert_rigs_sound(&[900_085, 900_105], |seed| {
        demands::draw(Demand::HeldSweep, seed)
    });
}

#[test]
fn a_load_does_not_grow_without_end_at_an_antiresonance_where_the_phase_falls() {
    assert_rigs_sound(&[370_037], |seed| demands::draw(Demand::HeldSweep, seed));
    // Here some points are marked.
    let verdict = judge(&demands::draw(Demand::HeldSweep, 370_043));
    assert!(verdict.results.run.outcome.fault.is_none());
    assert_eq!(verdict.wrongly_ok(), 0);
    for point in &verdict.results.points {
        assert!(point.signals[2].harmonics[0].amplitude < 2.0 * point.target_level);
    }
}

#[test]
fn the_harmonics_keep_up_with_a_hardening_mode_that_is_swept() {
    assert_rigs_sound(&[1, 3, 15], |seed| {
        qualifications::draw(Qualification::SweptTable, seed)
    });
    assert_rigs_sound(&[5, 13], |seed| {
        qualifications::draw(Qualification::SweptForce, seed)
    });
}

#[test]
fn gains_that_a_stop_has_lowered_come_back_behind_it() {
    let verdict = judge(&qualifications::draw(Qualification::SweptForce, 115));
    // The response has jumped off the stop at 73.2 Hz.
    let points = verdict.results.points.iter();
    let behind = Vec::from_iter(points.filter(|point| point.frequency_hz > 74.5));
    assert!(behind.len() > 20 && behind.iter().all(|point| point.status.is_ok()));
}

#[test]
fn a_sweep_without_a_sensor_keeps_the_reaction_of_a_mode_whose_joint_slips() {
    let verdict = judge(&qualifications::draw(Qualification::SweptTable, 133));
    assert!(verdict.results.run.outcome.fault.is_none() && verdict.peak <= MOST_PEAK);
    assert_eq!(verdict.wrongly_ok(), 0);
}

#[test]
fn a_held_response_that_starts_on_an_antiresonance_is_not_taken_for_a_lost_one() {
    let verdict = judge(&demands::draw(Demand::HeldSweep, 390_007));
    assert_eq!(verdict.results.run.outcome.fault, None);
}
