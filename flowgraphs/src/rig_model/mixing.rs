//! The ways in which a nonlinear element beside a close mode can explain a steady point.
//!
//! The element acts at one place, as a spring κ, and so on both modes:
//!
//! ```text
//! Δ₁·x₁ + e = F        Δ₂·x₂ + v·e = F        e = κ·(x₁ + u·x₂)        u = v·ρ
//! ```
//!
//! ρ is the square of the modes' ratio at the drive point. The response gives the element's force
//! e. The drive and any further sensors tell how the two modes share it. Further modes take their
//! shares as they would of an element at the sensor.

use super::armature::reaction_at;
use num_complex::Complex64;
use puresine_blocks::dsp::{RigMode, RigModel};
use std::f64::consts::TAU;

/// The share to which an output obeys the loop check, and the radians to which that knows a constant.
const OUTPUT_DOUBT: f64 = 0.02;
const PHASE_DOUBT: f64 = 0.02;
/// A stuck joint mixes modes of unlike damping into complex ones. ρ may then turn by this multiple of
/// the phase of the sensor's constant, and by more if the neighbour is hardly driven.
const COMPLEXITY: f64 = 3.0;
/// Below this ρ, the fit's error is most of a mode's constant in the drive.
const LEAST_RHO: f64 = 0.01;
/// Newton's method takes so many steps, and its slope over this share of the frequency.
const STEPS: u32 = 8;
const NUDGE: f64 = 1e-7;

/// A steady point, in the model's terms.
#[derive(Debug, Clone)]
pub(crate) struct Steady {
    pub hz: f64,
    pub load: Complex64,
    /// The drive, then each response as a displacement. `None` for one that is no motion.
    pub outputs: Vec<Option<Complex64>>,
}

/// Δ at the complex frequency `s`.
fn dynamic(mode: &RigMode, s: Complex64) -> Complex64 {
    s * (s + mode.stiffness.im / mode.stiffness.re.sqrt()) + mode.stiffness.re
}

/// A mode that the element moves.
#[derive(Clone, Copy)]
struct Sharer<'a> {
    mode: &'a RigMode,
    rho: Complex64,
    u: Complex64,
}

impl Sharer<'_> {
    fn v(&self) -> Complex64 {
        self.u / self.rho
    }
}

/// What one output has beyond the linear rig's, and what the element's force does to it.
struct Witness {
    beyond: Complex64,
    /// What a unit of e takes from it by all modes but the neighbour, and by the neighbour for a unit of u.
    fixed: Complex64,
    per_share: Complex64,
    /// The variance that is always open, and what a unit of |e|² adds by the further modes' unknown shares.
    variance: f64,
    further_variance: f64,
}

impl Witness {
    fn per_force(&self, u: Complex64) -> Complex64 {
        self.fixed + self.per_share * u
    }
}

/// The two modes, as one point shows them.
pub(super) struct Pair<'a> {
    own: Sharer<'a>,
    /// These have their shares of an element at the sensor.
    other: Sharer<'a>,
    further: Vec<Sharer<'a>>,
    point: &'a Steady,
    /// The sensor's, and those of all other outputs.
    sensor: Witness,
    witnesses: Vec<Witness>,
    /// How unlikely the armature is, in squared standard deviations.
    cost: f64,
}

/// One explanation of the point.
#[derive(Debug, Clone, Copy)]
pub(super) struct Mixture {
    u: Complex64,
    /// e.
    force: Complex64,
    /// How unlikely the outputs make it, in squared standard deviations.
    pub cost: f64,
}

/// What an explanation makes of the mode.
pub(super) struct Mixed {
    /// −Dω + jω.
    pub pole: Complex64,
    /// What the element dissipates, over what the linear mode does.
    pub loss: f64,
}

impl<'a> Pair<'a> {
    /// `own` stands in for the rig's mode of that stiffness. `spring` is the [armature's](reaction_at).
    pub fn new(
        rig: &'a RigModel,
        [own, other]: [&'a RigMode; 2],
        sensor: usize,
        spring: f64,
        point: &'a Steady,
    ) -> Option<Self> {
        let sharer = |mode: &'a RigMode| Sharer {
            mode,
            rho: mode.constants[0] / reaction_at(rig, own, spring, mode.frequency_hz()),
            u: mode.constants[sensor] / own.constants[sensor],
        };
        let others = || (rig.modes().iter()).filter(|mode| mode.stiffness != own.stiffness);
        let further = others().filter(|&mode| mode != other).map(sharer);
        let further = Vec::from_iter(further.filter(|sharer| sharer.rho.norm() > LEAST_RHO));
        let (first, second) = (sharer(own), sharer(other));

        let s = Complex64::new(0.0, TAU * point.hz);
        let reaction = reaction_at(rig, own, spring, point.hz);
        let response = point.outputs[sensor]? / own.constants[sensor];
        let witness = |output: usize| {
            let value = point.outputs[output]?;
            let constant = |sharer: &Sharer| match output {
                0 => reaction * sharer.rho,
                _ => sharer.mode.constants[output],
            };
            let per_share =
                |sharer: &Sharer| constant(sharer) / (sharer.rho * dynamic(sharer.mode, s));
            // A further mode's shape at the element is open by about the own mode's. The sensor's e takes up a part of that.
            let unknown = |sharer: &Sharer| {
                let unlike = constant(sharer) - constant(&first) * sharer.u;
                (unlike / dynamic(sharer.mode, s)).norm_sqr() / sharer.rho.norm()
            };
            let modal = (others().chain([own])).map(|mode| mode.transfer(output, point.hz));
            let linear = rig.rest(output, point.hz) + modal.sum::<Complex64>();
            let sensors = rig.sensors()[output];
            let noise = sensors.convert(s.im, Complex64::ZERO, sensors.noise_rms[1].into());
            // A sensor on the mode's node is no more exact for showing nothing.
            let size = response.norm() * constant(&first).norm().hypot(constant(&second).norm());
            Some(Witness {
                beyond: value - linear * point.load,
                fixed: (further.iter().chain([&first]))
                    .map(|sharer| per_share(sharer) * sharer.u)
                    .sum(),
                per_share: per_share(&second),
                variance: match output {
                    0 => (OUTPUT_DOUBT * value).norm_sqr(),
                    _ => (OUTPUT_DOUBT * size).powi(2) + noise.1.norm_sqr(),
                },
                further_variance: further.iter().map(unknown).sum(),
            })
        };
        let outputs = (0..point.outputs.len()).filter(|&output| output != sensor);

        // Any phase in ρ speaks against the armature, unless the sensor shows that the modes are complex.
        let turn = (own.constants[sensor].im / own.constants[sensor].re).abs();
        let phase_doubt = PHASE_DOUBT + COMPLEXITY * turn / second.rho.norm().sqrt().min(1.0);
        Some(Self {
            sensor: witness(sensor)?,
            witnesses: outputs.filter_map(witness).collect(),
            cost: spring.powi(2) + (second.rho.arg() / phase_doubt).powi(2),
            own: first,
            other: second,
            further,
            point,
        })
    }

    /// The explanation in which the modes' ratio at the element exceeds that at the sensor by `offset`.
    pub fn mixture(&self, offset: f64) -> Mixture {
        let u = self.other.u + offset * self.other.rho.norm().sqrt();
        let force = -self.sensor.beyond / self.sensor.per_force(u);
        let misfit = |witness: &Witness| {
            (witness.beyond + force * witness.per_force(u)).norm_sqr()
                / (witness.variance + witness.further_variance * force.norm_sqr())
        };
        let cost = self.cost + self.witnesses.iter().map(misfit).sum::<f64>();
        Mixture { u, force, cost }
    }

    /// The pole that the point rests on, with the element as the spring that it is there. It is
    /// sought from the point's frequency and a `guess` of its damping ratio, since the mode may have passed the other.
    pub fn mixed(&self, Mixture { u, force, .. }: Mixture, guess: f64) -> Mixed {
        let (own, other) = (self.own.mode, Sharer { u, ..self.other });
        let s = Complex64::new(0.0, TAU * self.point.hz);
        let part = |sharer: &Sharer| {
            sharer.u * (self.point.load - sharer.v() * force) / dynamic(sharer.mode, s)
        };
        let sharers = self.further.iter().chain([&self.own, &other]);
        let stretch: Complex64 = sharers.map(part).sum();
        // The element's place gives way by this much through the further modes, which softens it.
        let yielding = |s| {
            let part = |sharer: &Sharer| sharer.u * sharer.v() / dynamic(sharer.mode, s);
            self.further.iter().map(part).sum::<Complex64>()
        };
        let determinant = |s| {
            let spring = force / (stretch + force * yielding(s));
            let neighbour = dynamic(other.mode, s);
            dynamic(own, s) * (neighbour + spring * u * other.v()) + spring * neighbour
        };
        let mut pole = s.im * Complex64::new(-guess, 1.0);
        for _ in 0..STEPS {
            let nudge = NUDGE * pole.im;
            pole -= determinant(pole) * nudge / (determinant(pole + nudge) - determinant(pole));
        }
        let loss = (force * stretch.conj()).im / (own.stiffness.im * part(&self.own).norm_sqr());
        Mixed { pole, loss }
    }
}
