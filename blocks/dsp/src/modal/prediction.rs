//! The filter's step from one reading to the next: a mode's equation, under the measured load.

use super::covariance::{Covariance, Slope};
use super::demodulator::window_variance;
use super::doubts::SURE_SLOPE;
use super::equation::OVERLAP;
use super::estimate::Estimate;
use super::measurement::Measurement;
use super::mode::{Interval, ModeState};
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
    if !estimate.shows_stretch() && (mode == estimate.lead || estimate.is_partner(mode)) {
        couple(estimate, covariance, mode, pull);
    }
    let noise = (transition.from + transition.to) * now.load_noise;
    covariance.widen(place + RESPONSE, OVERLAP * noise.norm_sqr());
    after
}

/// The lead's slope of K, as far as it stands out of its doubt. A wild one would mislead the filter about all else.
fn believed_stiffening(estimate: &Estimate, covariance: &Covariance) -> Complex64 {
    let stiffening = estimate.lead().stiffening;
    let variance = covariance.variance(place_of(estimate, estimate.lead) + STIFFENING);
    let total = stiffening.norm_sqr() + SURE_SLOPE.powi(2) * variance;
    stiffening * (stiffening.norm_sqr() / total.max(f64::MIN_POSITIVE))
}

/// Adds how the x of the lead or its partner depends on the lead's element. A unit of the element's force moves it by `pull`.
/// A stretch that a sensor shows does not need this, and an internal resonance would mislead it.
fn couple(estimate: &Estimate, covariance: &mut Covariance, mode: usize, pull: Complex64) {
    let (place, lead) = (place_of(estimate, mode), place_of(estimate, estimate.lead));
    let own = estimate.lead().response;
    let stretch = (estimate.partner).map_or(own, |partner| partner.stretch(estimate));
    // An error in phase with the stretch meets all of the slope of K, and one in quadrature none.
    let bend = believed_stiffening(estimate, covariance) * stretch;
    let tangent = |spring: Complex64| Slope {
        direct: spring + bend * stretch.conj(),
        mirrored: bend * stretch,
    };
    let mut add = |source, slope: Slope| covariance.add(place + RESPONSE, source, slope * pull);
    if mode == estimate.lead {
        // Its K holds the spring already.
        add(lead + RESPONSE, tangent(Complex64::ZERO));
    }
    let Some(partner) = estimate.partner else {
        return;
    };
    let (other, spring) = (place_of(estimate, partner.mode), estimate.spring());
    let (shape, ratio) = (partner.at_element, partner.at_drive);
    let response = estimate.modes[partner.mode].response;
    let shared = |share: f64| tangent(spring) * Complex64::from(share);
    if mode == estimate.lead {
        add(other + RESPONSE, shared(shape * ratio));
        add(lead + STIFFNESS, (stretch - own).into());
        add(SHAPE, (spring * ratio * response).into());
    } else {
        add(other + RESPONSE, shared(shape * shape));
        add(lead + RESPONSE, shared(shape / ratio));
        add(lead + STIFFNESS, (stretch * shape / ratio).into());
        add(SHAPE, (spring * (2.0 * stretch - own) / ratio).into());
    }
}
