//! Noise sets the window, and the uncertainties are true.

use crate::support::laboratory::judge;
use crate::support::*;
use puresine_blocks::dsp::Harmonics;
use puresine_flowgraphs::Spec;

/// The crossover's harmonics lie beyond the fit, and must not count as noise.
fn noisy(seed: u64, share: f64) -> Spec {
    let mut spec = rig("crossover");
    (spec.device.seed, spec.device.sample_rate_hz) = (Some(seed), 8000.0);
    (spec.excitation.noise_rms, spec.responses[0].noise_rms) = (Some(2.0 * share), Some(0.1));
    spec
}

#[test]
fn about_two_errors_in_three_lie_within_one_uncertainty() {
    let mut scores = Vec::new();
    for (seed, share) in (0..30).zip([3e-4, 1e-3, 3e-3].into_iter().cycle()) {
        let trial = judge(&noisy(seed, share));
        for point in &trial.results.points {
            let window =
                (point.start_s * 8e3).round() as usize..(point.end_s * 8e3).round() as usize;
            let truth = Harmonics::fit(&trial.force[window], 8e3, point.frequency_hz, 7)
                .unwrap()
                .amplitude(1);
            let found = point.coefficient("f", 1).unwrap();
            scores.push((found.amplitude - truth).abs() / found.uncertainty);
        }
    }
    let within = |limit: f64| {
        scores.iter().filter(|&&score| score < limit).count() as f64 / scores.len() as f64
    };
    println!("{} {} of {}", within(1.0), within(2.0), scores.len());
    assert!(scores.len() == 180 && (0.6..0.78).contains(&within(1.0)) && within(2.0) > 0.92);
}

#[test]
fn a_window_grows_with_the_noise_until_the_harmonics_are_certain() {
    let windows = [0.002, 0.01, 0.02].map(|share| {
        let trial = judge(&noisy(1, share));
        assert!(
            trial.all(|point| point.ok && point.is_right()),
            "{}",
            trial.describe()
        );
        let point = &trial.results.points[2];
        assert_below(
            4.0 * point.coefficient("f", 3).unwrap().uncertainty,
            1.3 * 0.001 * 2.0,
        );
        (point.end_s - point.start_s) * point.frequency_hz
    });
    assert!(windows[0] < 40.0, "{windows:?}");
    // A window grows by three segments at a time.
    assert_within(windows[2] / windows[1], 4.0, 0.15);
}
