//! When a point is over.

use super::assert_rigs_sound;
use crate::linear::{self, Kind};
use crate::qualifications::{self, Qualification};
use crate::specimens::{self, Family};
use crate::structures::{self, Structure};
use crate::uses::{self, Use};

#[test]
fn a_light_modes_own_transient_is_taken_neither_for_a_drift_nor_for_rest() {
    assert_rigs_sound(&[620_034, 620_042], |seed| {
        structures::draw(Structure::Ringing, seed)
    });
}

#[test]
fn a_mode_that_noise_rings_at_twice_the_frequency_is_not_waited_for() {
    assert_rigs_sound(&[640_032, 640_061], |seed| uses::draw(Use::Shuffled, seed));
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
fn the_ringing_of_other_modes_is_waited_out_or_excused_at_an_antiresonance() {
    assert_rigs_sound(&[20_018, 20_020], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
    assert_rigs_sound(&[40_004], |seed| linear::draw(Kind::Dwell, seed));
}

#[test]
fn a_low_mode_gets_its_time_to_ring_down_at_a_high_first_point() {
    assert_rigs_sound(&[70_035, 71_001], |seed| {
        linear::draw(Kind::WholeBand, seed)
    });
    assert_rigs_sound(&[71_013], |seed| linear::draw(Kind::ControlSensors, seed));
}

#[test]
fn what_a_long_ramp_leaves_ringing_is_waited_out() {
    assert_rigs_sound(&[90_047], |seed| linear::draw(Kind::WholeBand, seed));
}

#[test]
fn a_dwells_points_are_long_enough_to_tell_the_harmonics_from_noise_and_hum() {
    assert_rigs_sound(&[390_027], |seed| linear::draw(Kind::ControlSensors, seed));
    assert_rigs_sound(&[4, 134], |seed| {
        qualifications::draw(Qualification::Dwelling, seed)
    });
}
