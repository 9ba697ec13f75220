//! The filter's step from one reading to the next: a mode's equation, under the measured load.

use super::covariance::Covariance;
use super::demodulator::window_variance;
use super::equation::OVERLAP;
use super::estimate::Estimate;
use super::measurement::Measurement;
use super::mode::{Interval, ModeState};
use super::partner::Partner;
use super::places::*;
use crate::magnitude;
use num_complex::Complex64;

/// Returns a near mode as it should be `now`, and carries the `covariance` along.
pub(super) fn predict(
    estimate: &Estimate,
    covariance: &mut Covariance,
    mode: usize,
    [last, now]: [&Measurement; 2],
    seconds: f64,
) -> ModeState {
    let (before, place) = (estimate.modes[mode], place_of(estimate, mode));
    let partner = estimate.partner.filter(|_| mode == estimate.lead);
    let beside = partner.map_or(Complex64::ZERO, |partner| {
        partner.stretch(estimate) - before.response
    });
    let cross = estimate.cross_load(mode);
    let (from, to) = (last.load + cross, now.load + cross);
    let interval = Interval {
        seconds,
        from_omega: last.omega,
        to_omega: now.omega,
    };
    let middle = before.halfway_beside(beside, before.response, (from + to) / 2.0, interval);
    let transition = middle.blurred_transition(interval, window_variance(now.omega));
    let response = transition.apply(before.response, from, to);
    let after = ModeState {
        response,
        ..before.at(magnitude(response + beside))
    };
    let forced = transition.apply(Complex64::ZERO, last.load, now.load);
    let pull = -(transition.from + transition.to) / before.coupling;
    let by_stiffness = pull * (before.response + response) / 2.0;
    let risen = |to: &ModeState| to.amplitude.powi(2) - before.amplitude.powi(2);
    let change = after.stiffness - before.stiffness;
    covariance.scale(place + RESPONSE, transition.decay);
    for (target, source, slope) in [
        (RESPONSE, STIFFNESS, by_stiffness),
        (RESPONSE, STIFFENING, by_stiffness * risen(&middle)),
        (RESPONSE, COUPLING, forced / before.coupling),
        (STIFFNESS, STIFFENING, risen(&after).into()),
        (REACTION, REACTION_SLOPE, change),
    ] {
        covariance.add(place + target, place + source, slope);
    }
    if let Some(partner) = estimate.partner {
        couple(estimate, covariance, mode, partner, pull);
    }
    let noise = (transition.from + transition.to) * now.load_noise;
    covariance.widen(place + RESPONSE, OVERLAP * noise.norm_sqr());
    after
}

/// Adds how a mode's x depends on the element that the pair shares. A unit of the element's force
/// moves it by `pull`.
fn couple(
    estimate: &Estimate,
    covariance: &mut Covariance,
    mode: usize,
    partner: Partner,
    pull: Complex64,
) {
    let (lead, other) = (
        place_of(estimate, estimate.lead),
        place_of(estimate, partner.mode),
    );
    let (shape, ratio, spring) = (partner.at_element, partner.at_drive, estimate.spring());
    // An error in the stretch meets all of the spring's slope in phase, and none in quadrature.
    let mean_slope = estimate.lead().stiffening * estimate.lead().amplitude.powi(2);
    let tangent = spring + mean_slope;
    let response = estimate.modes[partner.mode].response;
    let (stretch, beside) = (partner.stretch(estimate), partner.lever() * response);
    let (place, slopes) = match mode {
        _ if mode == estimate.lead => (
            lead,
            [
                (lead + RESPONSE, mean_slope),
                (other + RESPONSE, tangent * shape * ratio),
                (lead + STIFFNESS, beside),
                (SHAPE, spring * ratio * response),
            ],
        ),
        _ if mode == partner.mode => (
            other,
            [
                (other + RESPONSE, tangent * shape * shape),
                (lead + RESPONSE, tangent * shape / ratio),
                (lead + STIFFNESS, stretch * shape / ratio),
                (SHAPE, spring * (stretch + beside) / ratio),
            ],
        ),
        _ => return,
    };
    for (source, slope) in slopes {
        covariance.add(place + RESPONSE, source, pull * slope);
    }
}
