//! The rig as it has been learned.

use super::mode::{ModeState, VISIBLE_TURN};
use super::partner::Partner;
use super::rig::{DRIVE, GUESSED};
use super::{ModalModel, ModalSensors, RigMode, RigModel};
use crate::error::Checked;
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::{FRAC_PI_2, TAU};
use std::sync::Arc;

/// Below this share of the frequency, the window passes less than a tenth of a mode's ringing.
const LOWEST_NEAR: f64 = 0.17;
/// The factor by which a mode must outdo another to take its place.
const HYSTERESIS: f64 = 1.3;
/// Within this share of the window's reach, a mode goes before those beyond.
const TAKE_OVER: f64 = 0.7;
/// A mode whose peak is lower than this, over the background, is only followed.
const LEAST_PROMINENCE: f64 = 0.7;
/// A mode above this multiple of the frequency is a mere spring, which the rest may mostly cancel.
const HIGHEST_LEAD: f64 = 8.0;
/// A mode stands alone in a sensor if all else is below this share of its peak.
const ALONE: f64 = 0.04;
/// The rest's slope is taken over this share of the frequency to either side.
const SLOPE_SPAN: f64 = 0.02;

/// The loop's gain through what the model leaves out is kept to this, at so many offsets to either side.
const SAFE_GAIN: f64 = 0.2;
const LOOKS: i32 = 25;
/// A mode's loop may have this multiple of that gain, since it is of second order and falls off faster.
const UNSEEN_SAFETY: f64 = 2.0;

/// The drive obeys g·U = Σ c·x + S·F.
#[derive(Debug, Clone)]
pub(super) struct Estimate {
    pub rig: Arc<RigModel>,
    pub modes: Vec<ModeState>,
    /// By mode: its peak over the background, in the output that shows it best.
    pub prominences: Arc<[f64]>,
    /// By mode: its [mixing](RigModel::mixing).
    pub mixings: Arc<[f64]>,
    /// The share of their full pace at which the modes are learned and steered.
    pub boldness: f64,
    /// g, which the loop check has at one.
    pub gain: Complex64,
    /// By output, for the responses: what its rest has gained, as a share of its background, and a factor on the
    /// lead's constant.
    pub offsets: Vec<Complex64>,
    pub factors: Vec<Complex64>,
    /// The mode that the way to a goal is planned for.
    pub lead: usize,
    /// The modes whose motion is followed, the lead among them. The others follow the load at once.
    pub near: Vec<usize>,
    pub partner: Option<Partner>,
    /// By output: what [decoupling](super::decoupling) has added to the lead's constant and the partner's.
    pub mixed: Vec<[Complex64; 2]>,
}

impl Estimate {
    pub fn new(rig: Arc<RigModel>) -> Self {
        let is_on_base = rig.sensors[DRIVE].base_derivative.is_some();
        let state =
            |mode: &RigMode| ModeState::new(mode, rig.rest(DRIVE, mode.frequency_hz()), is_on_base);
        let prominence = |mode: &RigMode| {
            let outputs = [DRIVE].into_iter().chain(mode.sensor);
            let prominences = outputs.map(|output| rig.prominence(mode, output));
            prominences.fold(0.0, f64::max)
        };
        Self {
            prominences: rig.modes.iter().map(prominence).collect(),
            mixings: rig.modes.iter().map(|mode| rig.mixing(mode)).collect(),
            modes: rig.modes.iter().map(state).collect(),
            gain: Complex64::ONE,
            boldness: 1.0,
            offsets: vec![Complex64::ZERO; rig.sensors.len()],
            factors: vec![Complex64::ONE; rig.sensors.len()],
            lead: 0,
            near: Vec::new(),
            partner: None,
            mixed: vec![[Complex64::ZERO; 2]; rig.sensors.len()],
            rig,
        }
    }

    /// A rig that is nothing but one mode in one sensor.
    pub fn of_mode(model: &ModalModel, sensors: ModalSensors) -> Checked<Self> {
        let constant = model.modal_constant;
        let mode = RigMode {
            stiffness: model.stiffness,
            constants: vec![model.impedance * constant / model.gain, constant],
            sensor: Some(1),
            doubt: GUESSED,
        };
        let volts = model.gain.inv();
        let rests = vec![(model.frequency_hz(), vec![volts, model.residual])];
        let mut estimate = Self::new(RigModel::new(vec![sensors; 2], vec![mode], rests)?.into());
        let state = &mut estimate.modes[0];
        state.amplitude = model.amplitude / constant.norm();
        state.stiffening = model.stiffening * constant.norm_sqr();
        Ok(estimate)
    }

    pub fn lead(&self) -> &ModeState {
        &self.modes[self.lead]
    }

    /// ΔK: what the lead's K has gained since the loop check.
    pub fn spring(&self) -> Complex64 {
        self.lead().stiffness - self.rig.modes[self.lead].stiffness
    }

    pub fn is_partner(&self, mode: usize) -> bool {
        self.partner.is_some_and(|partner| partner.mode == mode)
    }

    /// The amplitude of a mode's nonlinear element.
    pub fn stretch(&self, mode: usize) -> f64 {
        magnitude(match self.partner {
            Some(partner) if mode == self.lead => partner.stretch(self),
            _ => self.modes[mode].response,
        })
    }

    /// Whether a sensor shows the stretch of the lead's element, as it does that of a lone mode.
    pub fn shows_stretch(&self) -> bool {
        self.partner.is_none() && self.rig.modes[self.lead].sensor.is_some()
    }

    /// What the lead's element adds to a mode's load.
    pub fn cross_load(&self, mode: usize) -> Complex64 {
        (self.partner).map_or(Complex64::ZERO, |partner| {
            partner.present(self).load(self, mode)
        })
    }

    /// What a unit of a mode adds to an output.
    pub fn constant(&self, output: usize, mode: usize) -> Complex64 {
        let checked = self.rig.modes[mode].constants[output];
        match output {
            DRIVE => self.modes[mode].reaction,
            _ if mode == self.lead => checked * self.factors[output] + self.mixed[output][0],
            _ if self.is_partner(mode) => checked + self.mixed[output][1],
            _ => checked,
        }
    }

    /// An output for a steady unit of the load, without the modes `apart`.
    pub fn rest(&self, output: usize, omega: f64, apart: &[usize]) -> Complex64 {
        let others = (0..self.modes.len()).filter(|mode| !apart.contains(mode));
        let modal =
            others.map(|mode| self.constant(output, mode) * self.modes[mode].receptance(omega));
        let offset = match output {
            DRIVE => Complex64::ZERO,
            _ => self.offsets[output] * self.rig.background(output, omega),
        };
        self.rig.rest(output, omega / TAU) + offset + modal.sum::<Complex64>()
    }

    /// S, in which the far modes are included.
    pub fn drive_rest(&self, omega: f64) -> Complex64 {
        self.rest(DRIVE, omega, &self.near)
    }

    /// S with the near modes that lie too far off to be steered. Low ones can all but cancel it, and a
    /// correction that left them out would feed the motion that they make with the exciter.
    pub fn rest_beside_lead(&self, omega: f64) -> Complex64 {
        let part = |&mode: &usize| {
            let state = &self.modes[mode];
            let unsteered = 1.0 - 1.0 / (1.0 + state.dimness(omega).powi(4));
            unsteered * state.reaction * state.receptance(omega)
        };
        let others = self.near.iter().filter(|&&mode| mode != self.lead);
        self.drive_rest(omega) + others.map(part).sum::<Complex64>()
    }

    /// What the load's rate of change adds to an output. A shaker's suspension takes time too, and
    /// so does a table's own displacement, which is all but the whole of what a sensor on a stiff specimen shows.
    pub fn delay(&self, output: usize, omega: f64) -> Complex64 {
        // On a stinger, a sensor's rest is small, and its slope is mostly the fit's error.
        let has_rest = output == DRIVE || self.rig.sensors[DRIVE].base_derivative.is_some();
        // The far modes take little time, but at a sensor's antiresonance little else is left.
        let is_far = |mode: &usize| output != DRIVE && !self.near.contains(mode);
        // It is the slope of the rest in the motion that the sensor measures.
        let derivative = self.rig.derivative(output);
        let rest = |share: f64| {
            let hz = omega * (1.0 + share) / TAU;
            let far = (0..self.modes.len()).filter(is_far);
            let far: Complex64 = far
                .map(|mode| self.rig.modes[mode].transfer(output, hz))
                .sum();
            (f64::from(has_rest) * self.rig.rest(output, hz) + far) * (1.0 + share).powi(derivative)
        };
        -Complex64::I * (rest(SLOPE_SPAN) - rest(-SLOPE_SPAN)) / (2.0 * SLOPE_SPAN * omega)
    }

    /// The fastest rate, in 1/s, at which g may be learned. Beside Ω, a shaker's suspension or a mode
    /// that is not followed can answer the drive far more strongly than S and its slope say.
    pub fn safe_rate(&self, omega: f64) -> f64 {
        let (rest, delay) = (self.drive_rest(omega), self.delay(DRIVE, omega));
        let rate = |step: i32| {
            let share = f64::from(step) / f64::from(LOOKS);
            let expected = rest + Complex64::I * delay * share * omega;
            let mismatch = magnitude(expected / self.drive_rest(omega * (1.0 + share)) - 1.0);
            // The Hann window passes about this much.
            let passed = (FRAC_PI_2 * share).cos().powi(2);
            SAFE_GAIN * share.abs() * omega / (mismatch * passed)
        };
        (1 - LOOKS..LOOKS).map(rate).fold(f64::INFINITY, f64::min)
    }

    /// The share of `rate` at which a lead that only the drive shows may be learned and steered.
    /// Each multiplies an error in the drive's equation by its rate over the exciter's hold on the
    /// mode, and the product must stay safe beside Ω as g does.
    pub fn boldness_unseen(&self, omega: f64, rate: f64, safe_rate: f64) -> f64 {
        let lead = self.lead();
        match magnitude(lead.reaction / (self.drive_rest(omega) * lead.inertia(omega))) {
            0.0 => 1.0,
            hold => ((UNSEEN_SAFETY * safe_rate * hold).sqrt() / rate).min(1.0),
        }
    }

    /// A near mode and the exciter on it, in the mode's own units.
    pub fn model_of(&self, mode: usize, omega: f64) -> ModalModel {
        let mut model = self.view(mode, Complex64::ONE, self.drive_rest(omega));
        // A model of one mode takes the damping as it is at the present frequency.
        model.stiffness.im = self.modes[mode].dynamic(omega).im;
        model
    }

    /// The drive's rest at a mode's own frequency, at which its transient rings, over that at `omega`.
    pub fn rest_ratio(&self, mode: usize, omega: f64) -> Complex64 {
        let rest = |omega: f64| self.rig.rest(DRIVE, omega / TAU);
        rest(self.modes[mode].natural_omega()) / rest(omega)
    }

    /// The rate, in 1/s, at which a near mode would leave its state under a fixed drive.
    pub fn growth_rate(&self, mode: usize, omega: f64) -> f64 {
        let (mut model, ratio) = (self.model_of(mode, omega), self.rest_ratio(mode, omega));
        model.impedance /= ratio;
        model.impedance_slope /= ratio;
        // The rig was stable in the loop check, so an exciter that feeds a mode is an error of the fit.
        let mut coupled = model.modal_constant * model.impedance;
        coupled.im = coupled.im.max(0.0);
        model.impedance = coupled / model.modal_constant;
        model.growth_rate(omega / TAU)
    }

    /// The lead as an output shows it, with all other modes steady.
    pub fn seen_by(&self, output: usize, omega: f64) -> ModalModel {
        let apart = [self.lead];
        let rest = self.rest(DRIVE, omega, &apart);
        if output == DRIVE {
            return self.view(self.lead, Complex64::ONE, rest);
        }
        // By the loop check, so that the meaning of a lag stays the same throughout a test.
        let checked = &self.rig.modes[self.lead];
        let size = |mode: &RigMode| magnitude(mode.transfer(output, checked.frequency_hz()));
        // By their sizes, since modes that cancel at the resonance do not in a transient.
        let others = (self.rig.modes.iter()).filter(|&mode| mode != checked);
        let others = others.map(size).sum::<f64>()
            + magnitude(self.rig.rest(output, checked.frequency_hz()));
        ModalModel {
            residual: self.rest(output, omega, &apart),
            stands_alone: others < ALONE * size(checked),
            ..self.view(self.lead, self.constant(output, self.lead), rest)
        }
    }

    /// A mode in units of `unit`·x, on an exciter that takes `rest` for a unit of the load.
    fn view(&self, mode: usize, unit: Complex64, rest: Complex64) -> ModalModel {
        let state = &self.modes[mode];
        ModalModel {
            stiffness: state.stiffness,
            modal_constant: state.coupling * unit,
            residual: Complex64::ZERO,
            gain: self.gain / rest,
            impedance: state.reaction / (rest * unit),
            amplitude: state.amplitude * magnitude(unit),
            stiffening: state.stiffening / unit.norm_sqr(),
            impedance_slope: state.reaction_slope / (rest * unit),
            stands_alone: true,
        }
    }

    /// The modes by how far they stand out of the background of any output, the foremost first.
    pub fn ranking(&self, omega: f64) -> Vec<usize> {
        let outputs = 0..self.offsets.len();
        let backgrounds: Vec<f64> = (outputs.clone())
            .map(|output| self.rig.background(output, omega))
            .collect();
        let weight = |mode: usize| {
            let constants = &self.rig.modes[mode].constants;
            let shares = (outputs.clone()).map(|i| magnitude(constants[i]) / backgrounds[i]);
            let bonus = if mode == self.lead { HYSTERESIS } else { 1.0 };
            bonus * shares.fold(0.0, f64::max) * magnitude(self.modes[mode].receptance(omega))
        };
        let mut weights: Vec<_> = (0..self.modes.len()).map(|i| (i, weight(i))).collect();
        weights.sort_by(|a, b| b.1.total_cmp(&a.1));
        weights.into_iter().map(|weight| weight.0).collect()
    }

    /// The first in a `ranking` that can lead. The load follows the lead's K, so that must show well.
    pub fn leader(&self, ranking: &[usize], omega: f64) -> usize {
        let can_lead = |&mode: &usize| {
            self.prominences[mode] > LEAST_PROMINENCE
                && self.modes[mode].natural_omega() < HIGHEST_LEAD * omega
                && !self.is_being_passed(mode)
        };
        // A change of the lead jolts the load unless the new one is steady, so it is made well before the resonance.
        let is_in_reach = |&mode: &usize| {
            let leeway = if mode == self.lead { HYSTERESIS } else { 1.0 };
            self.modes[mode].dimness(omega) < TAKE_OVER * leeway
        };
        let mut leaders = ranking.iter().copied().filter(can_lead);
        let leader = leaders.clone().find(is_in_reach).or(leaders.next());
        leader.unwrap_or(self.modes.len() - 1)
    }

    /// Whether `mode` is a free partner that lies nearer than the element has moved the lead. Only
    /// the lead's K is learned with its slope, so the lead must then stay what it is.
    fn is_being_passed(&self, mode: usize) -> bool {
        let gap = self.modes[mode].stiffness - self.lead().stiffness;
        (self.partner).is_some_and(|partner| partner.mode == mode && partner.is_free())
            && magnitude(gap) < magnitude(self.spring())
    }

    /// The background over a mode's peak. The lead never counts as faint.
    pub fn faintness(&self, mode: usize) -> f64 {
        f64::from(mode != self.lead) / self.prominences[mode].max(f64::EPSILON)
    }

    /// The share in which a mode's motion is steered. One that hardly stands out is only followed.
    pub fn steering(&self, mode: usize) -> f64 {
        1.0 / (1.0 + self.faintness(mode).powi(4))
    }

    /// Whether readings that are `seconds` apart show a mode's transient at `omega`.
    pub fn is_visible(&self, mode: usize, omega: f64, seconds: f64) -> bool {
        let leeway = match self.near.contains(&mode) {
            true => 1.0,
            false => 1.0 / HYSTERESIS.sqrt(),
        };
        let natural = self.modes[mode].natural_omega();
        (natural - omega).abs() * seconds < leeway * VISIBLE_TURN
            && leeway * natural > LOWEST_NEAR * omega
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_linear_mode_is_stable_whatever_sign_the_fit_gives_its_reaction() {
        for sign in [1.0, -1.0] {
            let mode = RigMode::new(50.0, 0.01, vec![Complex64::new(0.0, sign * 2e4)]);
            let rests = vec![(50.0, vec![Complex64::ONE])];
            let rig = RigModel::new(vec![ModalSensors::default()], vec![mode], rests).unwrap();
            let mut estimate = Estimate::new(rig.into());
            estimate.near.push(0);
            let (omega, reaction) = (TAU * 50.0, f64::max(sign, 0.0) * 2e4);
            let decay = 0.01 * omega + reaction / (2.0 * omega);
            assert!((estimate.growth_rate(0, omega) / decay + 1.0).abs() < 1e-9);
        }
    }
}
