//! When the lead has a [`Partner`], and what that does to the filter's doubts.

use super::covariance::Covariance;
use super::estimate::Estimate;
use super::partner::Partner;
use super::places::*;
use super::rig::DRIVE;
use super::scale::Scale;
use crate::magnitude;
use num_complex::Complex64;

/// A change in K is a nonlinear element's from this share on, and from so many standard deviations.
/// Anything less may be the error of the fit, which acts on no other mode.
const LEAST_SPRING: (f64, f64) = (2e-3, 3.0);
/// From this share on, it is an element's however little the pair moves, as where a joint slips early.
const PLAIN_SPRING: f64 = 0.01;
/// The deviation of s at first. Modes are alike, so s is of the order of one.
const SHAPE_DOUBT: f64 = 0.7;
/// No partner moves the element by more than this multiple of the lead's motion.
const MOST_SHARE: f64 = 3.0;
/// The element may take back this share of the pair's loss.
const MOST_GAIN: f64 = 0.9;

/// Gives the lead a partner, once it has shown a nonlinearity. A pair that is only being passed
/// moves too little for that, and the lead's K takes up other errors.
pub(super) fn pair(estimate: &mut Estimate, covariance: &mut Covariance, scale: Scale) {
    let deviation = covariance
        .variance(place_of(estimate, estimate.lead) + STIFFNESS)
        .sqrt();
    let least = (LEAST_SPRING.0 * estimate.lead().stiffness.re).max(LEAST_SPRING.1 * deviation);
    if estimate.partner.is_some() || magnitude(estimate.spring()) < least {
        return;
    }
    // Between the two modes, the partner may stretch the element as much as the lead does.
    let moves_enough = |partner: &Partner| {
        let beside = partner.at_drive * magnitude(estimate.modes[partner.mode].response);
        estimate.lead().amplitude + beside >= scale.nonlinear(estimate, 0.0)
    };
    let is_plain = magnitude(estimate.spring()) > PLAIN_SPRING * estimate.lead().stiffness.re;
    estimate.partner = Partner::find(estimate).filter(|partner| is_plain || moves_enough(partner));
    if let Some(Partner { mode, .. }) = estimate.partner {
        covariance.take_back();
        covariance.widen_real(SHAPE, (SHAPE_DOUBT * estimate.steering(mode)).powi(2));
        doubt_again(estimate, covariance, [estimate.lead, mode]);
        // The element is all the partner's nonlinearity.
        covariance.scale(place_of(estimate, mode) + STIFFENING, Complex64::ZERO);
        estimate.modes[mode].stiffening = Complex64::ZERO;
    }
}

/// Until the two `modes` were paired, the element's force on the partner passed for other errors.
/// So all is doubted by as much as it has moved since the loop check.
fn doubt_again(estimate: &Estimate, covariance: &mut Covariance, modes: [usize; 2]) {
    covariance.widen(GAIN, (estimate.gain - 1.0).norm_sqr());
    for mode in modes {
        let (place, checked) = (place_of(estimate, mode), &estimate.rig.modes[mode]);
        let state = &estimate.modes[mode];
        for (part, moved) in [
            (STIFFNESS, state.stiffness - checked.stiffness),
            (STIFFENING, state.stiffening),
            (REACTION, state.reaction - checked.constants[DRIVE]),
        ] {
            covariance.widen(place + part, moved.norm_sqr());
        }
    }
}

/// Ends any partnership.
pub(super) fn part(estimate: &mut Estimate, covariance: &mut Covariance) {
    estimate.partner = None;
    covariance.take_back();
    covariance.scale(SHAPE, Complex64::ZERO);
}

/// Makes `mode` the lead, if it is the partner and can take the element along. Returns whether it has.
pub(super) fn swap(estimate: &mut Estimate, covariance: &mut Covariance, mode: usize) -> bool {
    let can_lead = |partner: &Partner| {
        partner.mode == mode && !partner.is_free() && estimate.rig.modes[mode].sensor.is_some()
    };
    let Some(partner) = estimate.partner.filter(can_lead) else {
        return false;
    };
    let (last, next) = (place_of(estimate, estimate.lead), place_of(estimate, mode));
    let (shape, lever) = (partner.at_element, partner.lever().powi(2));
    covariance.take_back();
    for (target, source, slope) in [
        (STIFFNESS, last + STIFFNESS, (shape * shape).into()),
        (STIFFNESS, SHAPE, 2.0 * shape * estimate.spring()),
        (
            STIFFENING,
            last + STIFFENING,
            (shape * shape * lever).into(),
        ),
        (
            STIFFENING,
            SHAPE,
            4.0 * shape * lever * estimate.lead().stiffening,
        ),
    ] {
        covariance.add(next + target, source, slope);
    }
    covariance.scale(last + STIFFNESS, Complex64::ZERO);
    covariance.scale(last + STIFFENING, Complex64::ZERO);
    covariance.scale(SHAPE, (-shape.powi(-2)).into());
    partner.take_lead(estimate);
    true
}

/// Adds `change` to s. That renames the stretch, and leaves the spring as it is.
pub(super) fn correct_shape(estimate: &mut Estimate, change: f64) {
    let before = estimate.stretch(estimate.lead);
    if let Some(partner) = &mut estimate.partner {
        partner.at_element = (partner.at_element + change).clamp(-MOST_SHARE, MOST_SHARE);
        let renamed = estimate.stretch(estimate.lead) - before;
        let lead = &mut estimate.modes[estimate.lead];
        lead.amplitude = (lead.amplitude + renamed).max(0.0);
    }
}

/// Keeps the element from feeding any motion of the pair, which a wrong s can make the filter believe.
pub(super) fn keep_damped(estimate: &mut Estimate) {
    if let Some(partner) = estimate.partner {
        let own = estimate.rig.modes[estimate.lead].stiffness.im;
        let other = estimate.modes[partner.mode].stiffness.im / partner.at_element.powi(2);
        // The element meets the two modes' losses in series.
        let least = own - MOST_GAIN / (1.0 / own + 1.0 / other);
        let loss = &mut estimate.modes[estimate.lead].stiffness.im;
        *loss = loss.max(least);
    }
}
