use puresine_blocks::dsp::{Harmonics, Lms, Phase};
use std::f64::consts::TAU;

/// The fluctuation is taken as this many standard deviations.
const PEAK_FACTOR: f64 = 2.0;

/// The paper's rule for the estimator's cutoff, in rad/s: the highest, up to `highest`, at which
/// no harmonic's estimate fluctuates by more than half the `tolerance`, a share of the
/// fundamental. `None` if even a hundredth of the fundamental's frequency is too high.
///
/// `raw` is a steady excitation with each sample's phase, and `fit` its harmonics.
pub fn cutoff_for_noise(
    raw: &[(f32, Phase)],
    fit: &Harmonics,
    sample_rate_hz: f64,
    order: usize,
    tolerance: f64,
    highest: f64,
) -> Option<f64> {
    let lowest = (TAU * raw.first()?.1.frequency_hz / 100.0).min(highest);
    // The filter is linear, so without the harmonics that it models, it shows its fluctuation
    // alone and needs no time to converge.
    let mut modelled = fit.clone();
    modelled.coefficients.truncate(order + 1);
    let rest: Vec<f64> = raw
        .iter()
        .map(|(sample, phase)| f64::from(*sample) - modelled.at(phase))
        .collect();
    let is_quiet = |&cutoff: &f64| {
        let Ok(mut lms) = Lms::from_cutoff(sample_rate_hz, order, cutoff) else {
            return false;
        };
        let mut powers = vec![0.0; order + 1];
        for (&sample, (_, phase)) in rest.iter().zip(raw) {
            powers
                .iter_mut()
                .zip(lms.step(sample, phase))
                .for_each(|(power, estimate)| *power += estimate.norm_sqr());
        }
        // What the fundamental's estimate shows may be its controller at work.
        powers[order.min(2)..].iter().all(|power| {
            PEAK_FACTOR * (power / raw.len() as f64).sqrt() <= tolerance / 2.0 * fit.amplitude(1)
        })
    };
    let candidates = (0..).map(|i| highest * 10_f64.powf(-f64::from(i) / 10.0));
    candidates
        .take_while(|&cutoff| cutoff >= 0.999 * lowest)
        .find(is_quiet)
}
