//! How a mode's constant in the drive changes with the frequency.

use num_complex::Complex64;
use puresine_blocks::dsp::{RigMode, RigModel};
use std::f64::consts::TAU;

/// The volts for a unit of force on an armature that is held still, but for a real factor. The
/// model's rest also holds a part of what the armature's damping takes with each mode.
fn volts_per_force(rig: &RigModel, hz: f64) -> Complex64 {
    let held = |mode: &RigMode| {
        mode.constants[0] / (TAU * TAU * mode.frequency_hz() * (mode.frequency_hz() + hz))
    };
    rig.rest(0, hz) + rig.modes().iter().map(held).sum::<Complex64>()
}

/// The volts that a unit of `mode` takes at `hz`.
///
/// It moves the armature, whose dynamic stiffness is k − mΩ² + jbΩ. A loop check does not tell k
/// from m, so `spring` gives k, as a share of the whole and beyond the least that it can be.
pub(super) fn reaction_at(rig: &RigModel, mode: &RigMode, spring: f64, hz: f64) -> Complex64 {
    let ratio = hz / mode.frequency_hz();
    if rig.sensors()[0].base_derivative.is_some() {
        return mode.constants[0] * ratio * ratio;
    }
    let armature = mode.constants[0] / volts_per_force(rig, mode.frequency_hz());
    let stiffness = armature.re.max(0.0) + spring * armature.norm();
    let inertia = (stiffness - armature.re) * ratio * ratio;
    Complex64::new(stiffness - inertia, armature.im * ratio) * volts_per_force(rig, hz)
}
