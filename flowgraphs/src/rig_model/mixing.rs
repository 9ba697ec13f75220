//! A mode's own pole, where a nonlinearity mixes it with a close neighbour.
//!
//! A nonlinear element acts at one place, as a spring κ, and so on both modes:
//!
//! ```text
//! Δ₁·x₁ + e = F        Δ₂·x₂ + v·e = F        e = κ·(x₁ + u·x₂)        u = v·ρ
//! ```
//!
//! ρ is the square of the modes' ratio at the drive point. The response gives the element's force
//! e, and the drive tells how the two modes share it. Further modes take their shares as they would
//! of an element at the sensor.

use super::Mode;
use num_complex::Complex64;
use puresine_blocks::dsp::{RigMode, RigModel};
use std::f64::consts::TAU;

/// The share to which the drive obeys the loop check, and the radians to which that knows a constant.
const DRIVE_DOUBT: f64 = 0.03;
const PHASE_DOUBT: f64 = 0.02;
/// A stuck joint mixes modes of unlike damping into complex ones. ρ may then turn by this multiple of
/// the phase of the sensor's constant, and by more if the neighbour is hardly driven.
const COMPLEXITY: f64 = 3.0;
/// The doubt in the modes' ratio at the element, u/√ρ, before the drive is looked at. It has the long tails of
/// Cauchy's distribution, so the element stays near the sensor where the drive says little, and goes anywhere if it must.
const PLACE_DOUBT: f64 = 0.2;
/// That ratio and the armature's spring are each tried in so many steps, out to this far from the first guess.
const TRIALS: i32 = 100;
const FARTHEST: f64 = 3.0;
/// Below this ρ, the fit's error is most of a mode's constant in the drive.
const LEAST_RHO: f64 = 0.01;
/// The pole is followed in so many steps as the element is switched on.
const STEPS: u32 = 200;
/// Newton's method takes its slope over this share of the frequency.
const NUDGE: f64 = 1e-7;

/// A steady point, in the model's terms.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Steady {
    pub hz: f64,
    pub drive: Complex64,
    pub load: Complex64,
    pub displacement: Complex64,
}

/// Δ at the complex frequency `s`.
fn dynamic(mode: &RigMode, s: Complex64) -> Complex64 {
    s * (s + mode.stiffness.im / mode.stiffness.re.sqrt()) + mode.stiffness.re
}

/// The volts for a unit of force on an armature that is held still, but for a real factor. The
/// model's rest also holds a part of what the armature's damping takes with each mode.
fn volts_per_force(rig: &RigModel, hz: f64) -> Complex64 {
    let held = |mode: &RigMode| {
        mode.constants[0] / (TAU * TAU * mode.frequency_hz() * (mode.frequency_hz() + hz))
    };
    rig.rest(0, hz) + rig.modes().iter().map(held).sum::<Complex64>()
}

/// What a unit of `mode` takes of the drive at `hz`, over what it takes at its resonance.
///
/// It moves the armature, whose dynamic stiffness is k − mΩ² + jbΩ. A loop check does not tell k
/// from m, so `spring` gives k, as a share of the whole and beyond the least that it can be.
fn reaction_at(rig: &RigModel, mode: &RigMode, spring: f64, hz: f64) -> Complex64 {
    let ratio = hz / mode.frequency_hz();
    if rig.sensors()[0].base_derivative.is_some() {
        return (ratio * ratio).into();
    }
    let armature = mode.constants[0] / volts_per_force(rig, mode.frequency_hz());
    let stiffness = armature.re.max(0.0) + spring * armature.norm();
    let inertia = (stiffness - armature.re) * ratio * ratio;
    Complex64::new(stiffness - inertia, armature.im * ratio) * volts_per_force(rig, hz)
        / mode.constants[0]
}

/// The two modes, as one point shows them.
struct Pair<'a> {
    rig: &'a RigModel,
    own: &'a RigMode,
    other: &'a RigMode,
    sensor: usize,
    point: Steady,
    /// What the sensor and the drive have beyond the linear rig's.
    shown: Complex64,
    driven: Complex64,
}

/// A further mode's u and v, with the element at the sensor.
struct Bystander<'a> {
    mode: &'a RigMode,
    u: Complex64,
    v: Complex64,
}

/// One explanation of the point.
struct Mixture {
    /// The armature's.
    spring: f64,
    u: Complex64,
    v: Complex64,
    /// e.
    force: Complex64,
    /// How unlikely it is, in squared standard deviations.
    cost: f64,
}

impl Pair<'_> {
    /// ρ of a mode, with an armature of this `spring`.
    fn rho(&self, mode: &RigMode, spring: f64) -> Complex64 {
        let reaction = reaction_at(self.rig, self.own, spring, mode.frequency_hz());
        mode.constants[0] / (self.own.constants[0] * reaction)
    }

    /// The other modes that the element moves. The drive has room to tell only one mode's share.
    fn bystanders(&self, spring: f64) -> Vec<Bystander<'_>> {
        let pair = [self.own.stiffness, self.other.stiffness];
        let further = (self.rig.modes().iter()).filter(|mode| !pair.contains(&mode.stiffness));
        let placed = further.filter_map(|mode| {
            let u = mode.constants[self.sensor] / self.own.constants[self.sensor];
            let rho = self.rho(mode, spring);
            (rho.norm() > LEAST_RHO).then(|| Bystander {
                mode,
                u,
                v: u / rho,
            })
        });
        placed.collect()
    }

    /// The likeliest place of the element, with an armature of this `spring`.
    fn mixture(&self, spring: f64) -> Option<Mixture> {
        let Self {
            rig,
            own,
            other,
            sensor,
            point,
            shown,
            driven,
        } = *self;
        let rho = self.rho(other, spring);
        // Any phase in ρ speaks against the armature, unless the sensor shows that the modes are complex.
        let turn = (own.constants[sensor].im / own.constants[sensor].re).abs();
        let phase_doubt = PHASE_DOUBT + COMPLEXITY * turn / rho.norm().sqrt().min(1.0);
        let unlikeliness = spring.powi(2) + (rho.arg() / phase_doubt).powi(2);
        let s = Complex64::new(0.0, TAU * point.hz);
        let reaction = own.constants[0] * reaction_at(rig, own, spring, point.hz);
        // What a unit of e takes from the sensor and from the drive point, by all modes but the neighbour.
        let mut at_drive = dynamic(own, s).inv();
        let mut at_sensor = own.constants[sensor] * at_drive;
        for Bystander { mode, u, v } in self.bystanders(spring) {
            at_drive += u / dynamic(mode, s);
            at_sensor += mode.constants[sensor] * v / dynamic(mode, s);
        }
        let receptance = dynamic(other, s).inv();
        // The first guess puts the element at the sensor.
        let guess = other.constants[sensor] / own.constants[sensor];
        let trial = |i: i32| {
            let offset = FARTHEST * f64::from(i) / f64::from(TRIALS);
            let u = guess + offset * rho.norm().sqrt();
            let v = u / rho;
            let force = -shown / (at_sensor + other.constants[sensor] * receptance * v);
            let missed = driven + force * reaction * (at_drive + u * receptance);
            let misfit = (missed / (DRIVE_DOUBT * point.drive)).norm_sqr();
            let cost = unlikeliness + misfit + 2.0 * (offset / PLACE_DOUBT).powi(2).ln_1p();
            Mixture {
                spring,
                u,
                v,
                force,
                cost,
            }
        };
        likeliest((-TRIALS..=TRIALS).map(trial))
    }

    /// The pole that the mode's own becomes, with the element as the spring that it is at this point.
    fn pole(&self, mixture: Mixture) -> Complex64 {
        let Mixture { u, v, force, .. } = mixture;
        let Self {
            own, other, point, ..
        } = *self;
        let s = Complex64::new(0.0, TAU * point.hz);
        let bystanders = self.bystanders(mixture.spring);
        let stretch =
            |mode, u: Complex64, v: Complex64| u * (point.load - v * force) / dynamic(mode, s);
        let motion = stretch(own, Complex64::ONE, Complex64::ONE)
            + stretch(other, u, v)
            + (bystanders.iter().map(|by| stretch(by.mode, by.u, by.v))).sum::<Complex64>();
        // The element's place gives way by this much through those modes, which softens it.
        let yielding = |s| {
            (bystanders
                .iter()
                .map(|by| by.u * by.v / dynamic(by.mode, s)))
            .sum::<Complex64>()
        };
        let mut pole = TAU * own.frequency_hz() * Complex64::new(-own.damping_ratio(), 1.0);
        for step in 1..=STEPS {
            let spring = force / motion * f64::from(step) / f64::from(STEPS);
            let determinant = |s| {
                let spring = spring / (1.0 + spring * yielding(s));
                dynamic(own, s) * (dynamic(other, s) + spring * u * v) + spring * dynamic(other, s)
            };
            let nudge = NUDGE * pole.im;
            pole -= determinant(pole) * nudge / (determinant(pole + nudge) - determinant(pole));
        }
        pole
    }
}

fn likeliest(mixtures: impl Iterator<Item = Mixture>) -> Option<Mixture> {
    let finite = mixtures.filter(|mixture| mixture.cost.is_finite());
    finite.min_by(|a, b| a.cost.total_cmp(&b.cost))
}

/// The mode with the constant that the test has `learned`, as far as that differs by the loop check's
/// doubt and not by mixing.
fn refined(checked: &RigMode, other: &RigMode, learned: &Mode) -> RigMode {
    let shift = learned.model.stiffness - checked.stiffness;
    let mixing = 2.0 * shift.norm() / (other.stiffness - checked.stiffness).norm();
    let trust = 1.0 / (1.0 + (mixing / checked.doubt).powi(2));
    let mut mode = checked.clone();
    let constant = &mut mode.constants[learned.channel];
    *constant += trust * (learned.model.modal_constant - *constant);
    mode
}

/// −Dω + jω of `mode` at a point. `None` if it has no close neighbour.
pub(crate) fn own_pole(rig: &RigModel, mode: &Mode, point: Steady) -> Option<Complex64> {
    let checked = rig.modes().get(mode.index)?;
    let (other, sensor) = (&rig.modes()[rig.close_neighbour(checked)?], mode.channel);
    let own = &refined(checked, other, mode);
    let refinement = own.transfer(sensor, point.hz) - checked.transfer(sensor, point.hz);
    let pair = Pair {
        rig,
        own,
        other,
        sensor,
        point,
        shown: point.displacement - (rig.transfer(sensor, point.hz) + refinement) * point.load,
        driven: point.drive - rig.transfer(0, point.hz) * point.load,
    };
    let springs = (0..=TRIALS).map(|i| FARTHEST * f64::from(i) / f64::from(TRIALS));
    let mixture = likeliest(springs.filter_map(|spring| pair.mixture(spring)))?;
    Some(pair.pole(mixture)).filter(|pole| pole.is_finite() && pole.re < 0.0)
}
