//! The lead and its [`Partner`] as two modes that do not act on each other, which is how the law steers them.
//!
//! Modes that share a spring keep their distance, and are turned into the pair's eigenmodes. But the
//! lead can pass a partner that is all but free of the spring, and the eigenmodes then trade their
//! shapes at once. So the part of such a partner that the spring drives is counted as the lead's.

use super::estimate::Estimate;
use super::mode::ModeState;
use super::partner::Partner;
use crate::magnitude;
use num_complex::Complex64;

/// Slopes are taken over this share of K.
const NUDGE: f64 = 1e-6;
/// A spring can draw the mode to itself, and so stiffen it faster than its slope says. That is
/// believed up to this factor.
const MOST_FOCUSING: f64 = 2.0;

/// The turn of the two shapes into each other that leaves no force between them.
struct Rotation {
    /// Of its angle.
    tangent: Complex64,
    at_drive: f64,
    /// Δ of the turned modes, the lead first.
    dynamics: [Complex64; 2],
}

impl Rotation {
    /// With `more` added to the spring.
    fn new(partner: Partner, estimate: &Estimate, omega: f64, more: f64) -> Self {
        let (checked, shape) = (&estimate.rig.modes, partner.at_element);
        let shared = shape * (estimate.spring() + more);
        let own = estimate.lead().dynamic(omega) + more;
        let other = estimate.modes[partner.mode].dynamic(omega) + shape * shared;
        // One spring cannot make two modes pass each other, so the root keeps the sign of their gap.
        let gap = checked[estimate.lead].stiffness - checked[partner.mode].stiffness;
        let half = (own - other) / 2.0;
        let root = gap * ((half * half + shared * shared) / (gap * gap)).sqrt();
        let tangent = shared / (half + root);
        Self {
            tangent,
            at_drive: partner.at_drive,
            dynamics: [own + tangent * shared, other - tangent * shared],
        }
    }

    /// Two modes' x or β, as those of the turned modes.
    fn motions(&self, [own, other]: [Complex64; 2]) -> [Complex64; 2] {
        let (tangent, ratio) = (self.tangent, self.at_drive);
        [own + tangent * ratio * other, other - tangent * own / ratio]
    }

    /// The reverse.
    fn unturned(&self, turned: [Complex64; 2]) -> [Complex64; 2] {
        let back = Self {
            tangent: -self.tangent,
            ..*self
        };
        back.motions(turned)
            .map(|motion| motion / (1.0 + self.tangent * self.tangent))
    }

    /// The same for their constants in an output.
    fn constants(&self, [own, other]: [Complex64; 2]) -> [Complex64; 2] {
        let (tangent, ratio) = (self.tangent, self.at_drive);
        [own + tangent * other / ratio, other - tangent * ratio * own]
            .map(|constant| constant / (1.0 + tangent * tangent))
    }

    /// What a unit of each turned mode adds to the stretch.
    fn levers(&self, partner: Partner) -> [Complex64; 2] {
        self.constants([Complex64::ONE, partner.lever().into()])
    }
}

/// The filter's estimate of a pair, at the angular frequency `omega`.
#[derive(Clone, Copy)]
pub(super) struct Decoupling<'a> {
    estimate: &'a Estimate,
    partner: Partner,
    omega: f64,
}

impl<'a> Decoupling<'a> {
    pub fn of(estimate: &'a Estimate, omega: f64) -> Option<Self> {
        let partner = estimate.partner?;
        Some(Self {
            estimate,
            partner,
            omega,
        })
    }

    /// The rig with two independent modes for the pair, under a steady `load`.
    pub fn model(&self, load: Complex64) -> Option<Estimate> {
        let mut model = self.estimate.clone();
        if self.partner.is_free() {
            self.condense(&mut model);
        } else {
            model.modes[model.lead] = self.calm_lead(load);
            turn(self.partner, &mut model, self.omega);
        }
        let lead = model.lead();
        (lead.stiffening + lead.reaction_slope + lead.response)
            .is_finite()
            .then_some(model)
    }

    /// A free partner's D with its share of the spring, and the steady x that the spring gives it for a unit of the lead's.
    fn drag(&self) -> (Complex64, Complex64) {
        let (estimate, partner) = (self.estimate, self.partner);
        let shared = partner.at_element * estimate.spring();
        let dynamic =
            estimate.modes[partner.mode].dynamic(self.omega) + partner.at_element * shared;
        (dynamic, -shared / (partner.at_drive * dynamic))
    }

    /// Moves that part of the partner into the lead, which is exact in a steady state.
    fn condense(&self, model: &mut Estimate) {
        let (estimate, partner) = (self.estimate, self.partner);
        let (own, other) = (estimate.lead(), &estimate.modes[partner.mode]);
        let (dynamic, drag) = self.drag();
        for output in 1..model.mixed.len() {
            model.mixed[output][0] = drag * estimate.constant(output, partner.mode);
        }
        let lead = &mut model.modes[estimate.lead];
        let pull = estimate.spring() * partner.lever() * drag;
        lead.set_dynamic(own.dynamic(self.omega) + pull, self.omega);
        lead.coupling += partner.at_drive.powi(2) * drag * other.coupling;
        lead.reaction += drag * other.reaction;
        // The partner gives way, so a unit of the lead stretches the element by this, and feels its square.
        let lever = 1.0 + partner.lever() * drag;
        let lever_slope = -(partner.at_element.powi(2) / dynamic).re;
        lead.stiffening *= lever * lever * stretching(own, magnitude(lever), lever_slope);
        let beside = magnitude(partner.stretch(estimate)) - magnitude(own.response);
        lead.amplitude = (own.amplitude - beside).max(0.0);
        let rest = &mut model.modes[partner.mode];
        rest.set_dynamic(dynamic, self.omega);
        rest.response -= drag * own.response;
    }

    /// The lead with the spring of a partner that is steady, since a drive that followed its ringing would feed it.
    fn calm_lead(&self, load: Complex64) -> ModeState {
        let (estimate, partner) = (self.estimate, self.partner);
        let rotation = self.rotation(0.0);
        let states = [*estimate.lead(), estimate.modes[partner.mode]];
        let response = rotation.motions(states.map(|state| state.response))[1];
        let coupling = rotation.motions(states.map(|state| state.coupling))[1];
        let ringing = response - coupling * load / rotation.dynamics[1];
        let stretch = partner.stretch(estimate);
        let calm = stretch - rotation.levers(partner)[1] * ringing;
        let amplitude = states[0].amplitude + magnitude(calm) - magnitude(stretch);
        states[0].at(amplitude.max(0.0))
    }

    /// Takes the pair's `responses` from the decoupled modes' back to the filter's. Returns what a
    /// unit of the lead's x adds to its own.
    pub fn recouple(&self, responses: &mut [Complex64]) -> Complex64 {
        let (estimate, partner) = (self.estimate, self.partner);
        if partner.is_free() {
            let (drag, own) = (self.drag().1, responses[estimate.lead]);
            responses[partner.mode] += drag * own;
            return drag;
        }
        let rotation = self.rotation(0.0);
        [responses[estimate.lead], responses[partner.mode]] =
            rotation.unturned([responses[estimate.lead], responses[partner.mode]]);
        rotation.tangent / partner.at_drive
    }

    /// The same for `responses` that are only meant, and so have a spring of their own.
    pub fn recouple_meant(&self, responses: &mut [Complex64]) {
        let (estimate, partner) = (self.estimate, self.partner);
        if partner.is_free() {
            self.recouple(responses);
            return;
        }
        let turned = [responses[estimate.lead], responses[partner.mode]];
        let [own, other] = self.rotation(0.0).unturned(turned);
        let lead = estimate.lead().at(magnitude(own + partner.lever() * other));
        let more = (lead.stiffness - estimate.lead().stiffness).re;
        [responses[estimate.lead], responses[partner.mode]] = self.rotation(more).unturned(turned);
    }

    fn rotation(&self, more: f64) -> Rotation {
        Rotation::new(self.partner, self.estimate, self.omega, more)
    }
}

/// Turns the pair's modes into those that have no force between them.
fn turn(partner: Partner, estimate: &mut Estimate, omega: f64) {
    let pair = [estimate.lead, partner.mode];
    let states @ [own, other] = pair.map(|mode| estimate.modes[mode]);
    let nudge = NUDGE * own.stiffness.re;
    let [now, next] = [0.0, nudge].map(|more| Rotation::new(partner, estimate, omega, more));
    for output in 1..estimate.mixed.len() {
        let before = pair.map(|mode| estimate.constant(output, mode));
        let after = now.constants(before);
        estimate.mixed[output] = [after[0] - before[0], after[1] - before[1]];
    }
    let responses = now.motions(states.map(|state| state.response));
    let couplings = now.motions(states.map(|state| state.coupling));
    let reactions = now.constants(states.map(|state| state.reaction));
    for (i, mode) in pair.into_iter().enumerate() {
        let state = &mut estimate.modes[mode];
        state.set_dynamic(now.dynamics[i], omega);
        state.response = responses[i];
        state.amplitude = magnitude(responses[i]);
        state.coupling = couplings[i];
        state.reaction = reactions[i];
    }

    // The lead's slopes follow from what a slightly stiffer spring would do.
    let lead = &mut estimate.modes[estimate.lead];
    let shift = next.dynamics[0] - now.dynamics[0];
    let reaction = own.reaction + own.reaction_slope * nudge;
    lead.reaction_slope = (next.constants([reaction, other.reaction])[0] - lead.reaction) / shift;
    let [lever, next_lever] = [&now, &next].map(|turn| magnitude(turn.levers(partner)[0]));
    lead.stiffening *= shift / nudge * stretching(&own, lever, (next_lever / lever).ln() / nudge);
}

/// The slope of the `element`'s squared stretch over a decoupled lead's squared amplitude. A unit of that
/// stretches it by `lever`, whose logarithm has `lever_slope` over the spring.
fn stretching(element: &ModeState, lever: f64, lever_slope: f64) -> f64 {
    let slope = 2.0 * element.stiffening.re * element.amplitude.powi(2);
    lever * lever / (1.0 - slope * lever_slope).max(1.0 / MOST_FOCUSING)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ModalSensors, RigMode, RigModel};
    use std::f64::consts::TAU;

    /// Two modes, by their shapes at the drive point, a sensor and a spring.
    struct Pair {
        hz: [f64; 2],
        drive: [f64; 2],
        sensor: [f64; 2],
        element: [f64; 2],
        spring: f64,
    }

    /// So light that it hardly matters whether a shifted mode keeps its loss or its dashpot.
    const DAMPING: f64 = 2e-5;

    impl Pair {
        fn draw(seed: u64) -> Self {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut signed = |low: f64, high: f64| {
                (low + (high - low) * rng.f64()) * if rng.bool() { 1.0 } else { -1.0 }
            };
            Self {
                hz: [50.0, 50.0 * (1.0 + signed(0.03, 0.2))],
                drive: [1.0, signed(0.4, 1.2)],
                sensor: [1.0, signed(0.4, 1.2)],
                element: [1.0, signed(0.4, 1.2)],
                spring: signed(0.005, 0.05) * (TAU * 50.0).powi(2),
            }
        }

        fn mode(&self, i: usize) -> RigMode {
            let constants = [self.drive[i].powi(2), self.drive[i] * self.sensor[i]];
            let mut mode = RigMode::new(self.hz[i], DAMPING, constants.map(Into::into).into());
            mode.sensor = Some(1);
            mode
        }

        fn estimate(&self) -> Estimate {
            let rests = vec![(50.0, vec![Complex64::from(1e-15); 2])];
            let modes = vec![self.mode(0), self.mode(1)];
            let rig = RigModel::new(vec![ModalSensors::default(); 2], modes, rests).unwrap();
            let mut estimate = Estimate::new(rig.into());
            estimate.near = vec![0, 1];
            estimate.modes[0].stiffness += self.spring;
            estimate.partner = Partner::find(&estimate).map(|partner| Partner {
                at_element: self.element[1] * self.drive[1].signum(),
                ..partner
            });
            estimate
        }

        /// From the drive point to `place`, by Sherman and Morrison's formula for an added spring.
        fn receptance(&self, place: [f64; 2], hz: f64) -> Complex64 {
            let between = |a: [f64; 2], b: [f64; 2]| {
                let ratio = |i: usize| hz / self.hz[i];
                let dynamic = |i| Complex64::new(1.0 - ratio(i).powi(2), 2.0 * DAMPING * ratio(i));
                let parts = (0..2).map(|i| a[i] * b[i] / (TAU * self.hz[i]).powi(2) / dynamic(i));
                parts.sum::<Complex64>()
            };
            let Self {
                drive,
                element,
                spring,
                ..
            } = *self;
            between(place, drive)
                - between(place, element) * between(element, drive)
                    / (1.0 / spring + between(element, element))
        }

        /// The largest error in an output of the decoupled modes, over both resonances. At an antiresonance
        /// it is a share of a unit mass's receptance.
        fn error_of(&self, estimate: &Estimate) -> f64 {
            let error = |hz: f64| {
                let decoupling = Decoupling::of(estimate, TAU * hz).unwrap();
                let model = decoupling.model(Complex64::ZERO).unwrap();
                let errors = [self.drive, self.sensor].into_iter().enumerate();
                errors
                    .map(|(i, place)| {
                        let truth = self.receptance(place, hz);
                        (model.rest(i, TAU * hz, &[]) - truth).norm()
                            / truth.norm().max((TAU * hz).powi(-2))
                    })
                    .fold(0.0, f64::max)
            };
            (400..600)
                .map(|i| error(f64::from(i) / 10.0))
                .fold(0.0, f64::max)
        }
    }

    #[test]
    fn the_decoupled_modes_answer_as_the_pair_with_its_spring_does_whichever_leads() {
        for seed in 0..50 {
            let pair = Pair::draw(seed);
            let mut estimate = pair.estimate();
            assert!(pair.error_of(&estimate) < 1e-2, "{seed}");
            estimate.partner.unwrap().take_lead(&mut estimate);
            assert!(
                estimate.lead == 1 && pair.error_of(&estimate) < 1e-2,
                "{seed}"
            );
        }
    }

    #[test]
    fn a_steady_lead_beside_a_free_partner_answers_as_the_pair_does_also_while_it_passes() {
        for seed in 0..50 {
            let mut pair = Pair::draw(seed);
            pair.element[1] /= 10.0;
            pair.spring += (0.05 * (TAU * pair.hz[0]).powi(2)).copysign(pair.spring);
            pair.hz[1] = (pair.hz[0].powi(2) + pair.spring / (TAU * TAU)).sqrt();
            // At the partner's very resonance, so light a pair would take all of the lead's K.
            let own_share = pair.element[1].powi(2) * pair.spring / (TAU * TAU);
            let passed_hz = (pair.hz[1].powi(2) + own_share).sqrt();
            for hz in [0.97, 0.999, 1.002].map(|share| share * passed_hz) {
                let mut estimate = pair.estimate();
                // So near a light resonance, it matters that the lead keeps its dashpot.
                let lead = &mut estimate.modes[0];
                lead.stiffness.im *= lead.natural_omega() / (TAU * pair.hz[0]);
                let decoupling = Decoupling::of(&estimate, TAU * hz).unwrap();
                let model = decoupling.model(Complex64::ONE).unwrap();
                let truth = pair.receptance(pair.sensor, hz);
                let error = (model.rest(1, TAU * hz, &[]) / truth - 1.0).norm();
                assert!(error < 1e-2, "{seed}: {error}");
            }
        }
    }

    #[test]
    fn recoupling_undoes_decoupling() {
        for seed in 0..50 {
            let mut estimate = Pair::draw(seed).estimate();
            let responses = [Complex64::new(0.3, -1.0), Complex64::new(0.2, 0.1)];
            [estimate.modes[0].response, estimate.modes[1].response] = responses;
            let decoupling = Decoupling::of(&estimate, TAU * 51.0).unwrap();
            let model = decoupling.model(Complex64::ZERO).unwrap();
            let mut found = [0, 1].map(|i| model.modes[i].response);
            decoupling.recouple(&mut found);
            assert!(
                (0..2).all(|i| (found[i] - responses[i]).norm() < 1e-12),
                "{seed}"
            );
        }
    }

    #[test]
    fn the_decoupled_lead_has_the_pole_that_its_own_has_become() {
        for seed in 0..50 {
            let pair = Pair::draw(seed);
            let estimate = pair.estimate();
            let model = Decoupling::of(&estimate, TAU * 50.0)
                .unwrap()
                .model(Complex64::ZERO);
            let [own, other] = [0, 1].map(|i| model.as_ref().unwrap().modes[i].stiffness.re);
            // A pole of the undamped pair makes its receptance at the spring that of a negative spring.
            let part = |i: usize| pair.element[i].powi(2) / ((TAU * pair.hz[i]).powi(2) - own);
            assert!(
                (pair.spring * (part(0) + part(1)) + 1.0).abs() < 1e-2,
                "{seed}"
            );
            assert_eq!(own < other, pair.hz[0] < pair.hz[1]);
        }
    }
}
