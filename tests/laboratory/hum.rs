use crate::named_rigs::right_and_gentle;
use crate::support::laboratory::{coefficient, judge};
use crate::support::*;
use puresine_flowgraphs::results::Status;

#[test]
fn hum_of_one_percent_costs_little_time_and_never_reaches_the_shaker() {
    for seed in 0..4 {
        let mut spec = rig("hum");
        spec.device.seed = Some(seed);
        let humming = right_and_gentle(&spec);
        (spec.excitation.hum_peak, spec.responses[0].hum_peak) = (None, None);
        assert_below(
            humming.mean_periods(),
            1.5 * right_and_gentle(&spec).mean_periods(),
        );

        let hum = &humming.results.run.loop_check.as_ref().unwrap().hum[0];
        assert!(hum.channel == "f" && hum.harmonics == [1, 3, 5]);
        assert_within(hum.mains_hz, 50.0, 5e-4);
        hum.amplitudes
            .iter()
            .zip([0.02, 0.008, 0.004])
            .for_each(|(&found, peak)| assert_within(found, peak, 0.01));
        // At 75 Hz the second harmonic lies on the mains' third.
        for point in &ok_points(humming.results)[1..] {
            let window =
                &humming.force[(point.start_s * 16e3) as usize..(point.end_s * 16e3) as usize];
            assert_below(coefficient(window, 150.0 / 16e3).norm(), 0.1 * 0.008);
        }
    }
}

#[test]
fn a_point_that_cannot_be_told_from_the_hum_is_marked_with_the_reason() {
    let mut spec = rig("hum");
    (spec.test.frequencies_hz, spec.test.max_periods) = (Some(vec![50.0]), Some(600.0));
    let results = judge(&spec).results;
    assert_eq!(results.points[0].status, Status::Hum);
    assert!(
        results
            .run
            .events
            .iter()
            .any(|event| event.kind == "hum" && event.message.contains("mains"))
    );
}
