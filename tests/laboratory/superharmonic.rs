use crate::prediction::duffing;
use crate::support::*;
use puresine_flowgraphs::Spec;

fn check(spec: Spec) {
    let steps = Vec::from_iter(spec.levels().into_iter().map(|level| (level, 90.0)));
    let truth = harmonic_balance::solve_harmonic(&spec, 3.0, &steps);
    let points = ok_points(run(spec.clone()));
    assert_eq!(points.len(), steps.len());
    for (point, (hz, third)) in points.iter().zip(truth) {
        let found = point.displacement(&spec, 1, 3).norm();
        println!(
            "{:.1e} in frequency, {:.1e} in amplitude",
            point.frequency_hz / hz - 1.0,
            found / third - 1.0
        );
        assert_within(point.frequency_hz, hz, 0.002);
        assert_within(found, third, 0.02);
    }
}

#[test]
fn the_beams_third_harmonic_resonates_where_a_harmonic_balance_has_it() {
    check(example("superharmonic"));
}

#[test]
fn so_does_a_duffing_oscillators_past_its_fold_and_back_with_noise_and_an_accelerometer() {
    let mut spec = duffing(
        1.0,
        "kind = 'backbone', harmonic = 3, start_hz = 6.5, levels = [20, 30, 36, 25]",
    );
    spec.responses[0].quantity = Some(puresine_flowgraphs::spec::Quantity::Acceleration);
    (spec.excitation.noise_rms, spec.responses[0].noise_rms) = (Some(0.005), Some(0.002));
    check(spec);
}
