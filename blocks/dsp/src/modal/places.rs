//! Where each quantity lies in the filter's state.

use super::estimate::Estimate;

/// The places of g, of the sensor's offset, and of the partner's s.
pub(super) const GAIN: usize = 0;
pub(super) const OFFSET: usize = 1;
pub(super) const SHAPE: usize = 2;
pub(super) const SHARED: usize = 3;
/// Then, for each near mode, those of x, K, its slope, β, c and its slope.
pub(super) const RESPONSE: usize = 0;
pub(super) const STIFFNESS: usize = 1;
pub(super) const STIFFENING: usize = 2;
pub(super) const COUPLING: usize = 3;
pub(super) const REACTION: usize = 4;
pub(super) const REACTION_SLOPE: usize = 5;
pub(super) const PER_MODE: usize = 6;

/// Where a near mode's places begin.
pub(super) fn place_of(estimate: &Estimate, mode: usize) -> usize {
    let slot = estimate.near.iter().position(|&near| near == mode);
    SHARED + PER_MODE * slot.unwrap_or(0)
}
