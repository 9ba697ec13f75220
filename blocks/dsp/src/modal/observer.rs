//! A Kalman filter that follows the near modes and learns the model.

use super::covariance::Covariance;
use super::equation::{Equation, Errors, OVERLAP, ROUGHNESS};
use super::estimate::{Estimate, MOST_NEAR};
use super::measurement::Measurement;
use super::pairing;
use super::places::*;
use super::prediction::predict;
use super::rig::DRIVE;
use super::scale::{DETUNED, LEAST_SCALE, Scale};
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// What a loop check leaves open, as shares: of g, of a sensor's rest and the drive's, of K, of c, of c's slope,
/// and of K again for its change up to the goal's amplitude.
const GAIN_DOUBT: f64 = 0.2;
const REST_DOUBT: f64 = 0.03;
const DRIVE_REST_DOUBT: f64 = 0.01;
const STIFFNESS_DOUBT: f64 = 1e-3;
const CONSTANT_DOUBT: f64 = 0.05;
const SLOPE_DOUBT: f64 = 0.3;
const NONLINEARITY: f64 = 0.05;
/// An error of this share, and of so many standard deviations, is a fault or a slip.
const GROSS: (f64, f64) = (0.15, 5.0);
/// The share of its bandwidth that the filter keeps in a steady state, and the multiple of the
/// noise at which an error gives it all.
const LEAST_PACE: f64 = 0.1;
const ALARMING: f64 = 5.0;
/// No reading takes up more of an error. Within a window, the model is too rough for that.
const MOST_PACE: f64 = 0.25;
/// From so many radians on, K does not follow a correction to |x| at rest. In a move x may only be
/// trailing a real change, so that holds only for this share, and behind a lag of so many periods.
const WILD_TURN: f64 = 8.0;
const MISREAD: f64 = 0.5;
const LONG_LAG: f64 = 3.0;
/// Relative changes per reading below this are jitter, not travel.
const JITTER: f64 = 2e-3;
/// The relative variance that a doubling or so of the amplitude adds to the slope of K.
const SLOPE_CHANGE: f64 = 0.4;
/// The least and the most that the slope is taken to be for that, as shares of K over the goal.
const SLOPES: (f64, f64) = (0.02, 0.2);
/// The variance that a shift of K by the partner's distance adds to s. Elements at several places take turns.
const SHAPE_CHANGE: f64 = 0.1;
/// A mode's constants are taken to have this share of the most change that mixing can give them.
const LIKELY_MIXING: f64 = 0.5;
/// The safe rate is worked out again once the frequency has moved by this share.
const RETUNE: f64 = 0.01;
/// An offset holds over about this share of the frequency.
const OFFSET_REACH: f64 = 0.2;
/// From this prominence on, the rest's doubt is at most a hundredth of a mode's peak.
const CLEAR: f64 = 3.0;
/// What a single reading has shown holds to about a tenth, whose square this is.
const SINGLE_READING: f64 = 0.01;
/// No signal is cleaner than its 32-bit samples.
const ROUNDING: f64 = 1e-7;
/// A state with this variance, over its size squared, is left wholly to the next reading.
const UNKNOWN: f64 = 100.0;

#[derive(Debug, Clone)]
pub(super) struct Observer {
    pub estimate: Estimate,
    /// The same with independent modes, if the lead has a partner.
    decoupled: Option<Estimate>,
    /// The response that is read beside the drive.
    pub sensor: Option<usize>,
    /// Whether the state is being moved on purpose. At rest, only x, K, g and the offset are
    /// learned. The others would show only in the loop's answer to hum and noise, which misleads.
    is_moving: bool,
    /// Whether the others are learned: in a move, or while a pair strays.
    is_learning: bool,
    /// The share of its full pace at which it works. Below one, it trusts the readings less.
    pub confidence: f64,
    pub scale: Scale,
    /// By mode: how far the last reading has moved x from where the model had it.
    pub surprises: Vec<Complex64>,
    /// The share by which the lead's amplitude has lately been rising in a reading.
    rise: f64,
    covariance: Covariance,
    last: Measurement,
    /// The estimate's safe rate, and the angular frequency at which it was worked out.
    safe_rate: f64,
    safe_omega: f64,
    /// The drive's, and the sensor's.
    errors: [Errors; 2],
}

impl Observer {
    pub fn new(estimate: Estimate, first: Measurement, scale: Scale) -> Self {
        let mut covariance = Covariance::new(0);
        covariance.extend(&[GAIN_DOUBT, REST_DOUBT, 0.0]);
        Self {
            surprises: vec![Complex64::ZERO; estimate.modes.len()],
            rise: 0.0,
            estimate,
            decoupled: None,
            sensor: None,
            is_moving: true,
            is_learning: true,
            confidence: 1.0,
            scale,
            covariance,
            last: first,
            safe_rate: 0.0,
            safe_omega: 0.0,
            errors: Default::default(),
        }
    }

    /// The rig as the law steers it, in modes that do not act on each other.
    pub fn model(&self) -> &Estimate {
        self.decoupled.as_ref().unwrap_or(&self.estimate)
    }

    fn decouple(&mut self) {
        let (estimate, omega, load) = (&self.estimate, self.last.omega, self.scale.mean_load);
        self.decoupled =
            (estimate.partner).and_then(|partner| partner.decouple(estimate, omega, load));
    }

    pub fn change_lead(&mut self, lead: usize) {
        if !pairing::swap(&mut self.estimate, &mut self.covariance, lead) {
            pairing::part(&mut self.estimate, &mut self.covariance);
            self.estimate.lead = lead;
            if self.estimate.near.contains(&lead) {
                // A mode that has come far shows how large its slope can be.
                let state = self.estimate.lead();
                let shown =
                    magnitude(self.estimate.spring()) + STIFFNESS_DOUBT * state.stiffness.re;
                let variance = (self.slope_doubt().min(shown / state.amplitude.powi(2))).powi(2);
                (self.covariance).widen(self.lead_place() + STIFFENING, variance);
            }
        }
        self.rise = 0.0;
        self.estimate.factors.fill(Complex64::ONE);
        self.decouple();
    }

    pub fn is_moving(&self) -> bool {
        self.is_moving
    }

    /// A pair that `strays` about its reference shows its element as a move does, and a wrong slope may be why
    /// it strays. A lone mode's slope is known from its move, and would take up a harmonic or a sensor's fault.
    pub fn set_moving(&mut self, is_moving: bool, strays: bool) {
        self.is_moving = is_moving;
        self.is_learning = is_moving || strays && self.estimate.partner.is_some();
        if self.is_learning {
            self.covariance.take_back();
        } else {
            let places = SHARED..self.covariance.size();
            let known = places.filter(|place| (place - SHARED) % PER_MODE > STIFFNESS);
            self.covariance.set_aside(known.chain([SHAPE]));
        }
    }

    fn lead_place(&self) -> usize {
        place_of(&self.estimate, self.estimate.lead)
    }

    /// The standard deviation of the lead's K.
    pub fn stiffness_deviation(&self) -> f64 {
        (self.covariance.variance(self.lead_place() + STIFFNESS)).sqrt()
    }

    fn likely_mixing(&self, mode: usize) -> f64 {
        LIKELY_MIXING * self.estimate.mixings[mode]
    }

    /// The angle by which a unit of ΔK is likely to turn the lead's shape into its partner's.
    fn closeness(&self) -> f64 {
        let estimate = &self.estimate;
        estimate.partner.map_or(0.0, |partner| {
            let gap = estimate.modes[partner.mode].stiffness - estimate.lead().stiffness;
            estimate.steering(partner.mode) / magnitude(gap)
        })
    }

    /// The share by which a load may move the lead faster or slower than the model has it: by the
    /// doubt in β, and by what β gains on the way.
    pub fn coupling_doubt(&self) -> f64 {
        let lead = self.estimate.lead();
        let deviation = (self.covariance.variance(self.lead_place() + COUPLING)).sqrt();
        let slope = lead.slope() / lead.stiffness.re;
        let mixing = self.likely_mixing(self.estimate.lead) + self.closeness() * lead.stiffness.re;
        (deviation / magnitude(lead.coupling)).hypot(mixing * slope)
    }

    /// The variance of its slope over ln |x|.
    pub fn slope_variance(&self) -> f64 {
        let variance = self.covariance.variance(self.lead_place() + STIFFENING);
        variance * 4.0 * self.estimate.lead().amplitude.powi(4)
    }

    /// Follows the lead, and the foremost of the modes whose transients show now or will at `omega`.
    pub fn choose(&mut self, ranking: &[usize], omega: f64, seconds: f64, sensor: Option<usize>) {
        let Estimate { lead, .. } = self.estimate;
        let is_visible = |mode: usize| {
            let mut omegas = [omega, self.last.omega].into_iter();
            omegas.any(|omega| self.estimate.is_visible(mode, omega, seconds))
        };
        let others = (ranking.iter().copied()).filter(|&mode| mode != lead && is_visible(mode));
        let wanted: Vec<usize> = [lead].into_iter().chain(others).take(MOST_NEAR).collect();
        for slot in (0..self.estimate.near.len()).rev() {
            if !wanted.contains(&self.estimate.near[slot]) {
                if self.estimate.is_partner(self.estimate.near[slot]) {
                    pairing::part(&mut self.estimate, &mut self.covariance);
                }
                self.estimate.near.remove(slot);
                self.covariance.remove(SHARED + PER_MODE * slot, PER_MODE);
            }
        }
        if std::mem::replace(&mut self.sensor, sensor) != sensor {
            self.forget_offset(0.0);
            self.errors[1] = Errors::default();
        }
        for mode in wanted {
            if !self.estimate.near.contains(&mode) {
                self.take_up(mode);
            }
        }
        pairing::pair(&mut self.estimate, &mut self.covariance, self.scale);
        self.decouple();
    }

    /// The deviation of a new lead's slope of K. No other mode's is learned, since two slopes can
    /// cancel each other in the readings and grow together.
    fn slope_doubt(&self) -> f64 {
        let amplitude = self.scale.nonlinear(&self.estimate, self.scale.amplitude);
        NONLINEARITY * self.estimate.lead().stiffness.re / amplitude.powi(2)
    }

    fn take_up(&mut self, mode: usize) {
        let (omega, state) = (self.last.omega, self.estimate.modes[mode]);
        let destination = self.scale.destination(&self.estimate, mode, omega);
        let rest = self.estimate.rig.background(DRIVE, omega);
        let response = state.receptance(omega) * self.last.load;
        let mixed = self.likely_mixing(mode) * magnitude(state.reaction) / state.stiffness.re;
        // Without a sensor, β and c show only as their product.
        let checked = &self.estimate.rig.modes[mode];
        self.covariance.extend(&[
            ROUGHNESS * destination + REST_DOUBT * magnitude(response),
            STIFFNESS_DOUBT * state.stiffness.re,
            f64::from(mode == self.estimate.lead) * self.slope_doubt(),
            checked.doubt * f64::from(checked.sensor.is_some()),
            CONSTANT_DOUBT * magnitude(state.reaction) + ROUGHNESS * state.stiffness.re * rest,
            REST_DOUBT * rest + SLOPE_DOUBT * magnitude(state.reaction_slope) + mixed,
        ]);
        self.estimate.modes[mode].response = response;
        self.estimate.near.push(mode);
    }

    /// Keeps only a share of what is known of the offset.
    fn forget_offset(&mut self, kept: f64) {
        self.covariance.scale(OFFSET, kept.into());
        let variance = (1.0 - kept * kept) * self.offset_doubt().powi(2);
        self.covariance.widen(OFFSET, variance);
    }

    /// A held lag cannot tell the offset from the lead's part. Near a node that part is small, so
    /// the offset may then only move by a share of it.
    fn offset_doubt(&self) -> f64 {
        let Estimate { rig, lead, .. } = &self.estimate;
        let sensor = self.sensor.filter(|_| self.scale.holds_lag);
        let prominence = sensor.map_or(CLEAR, |sensor| rig.prominence(&rig.modes[*lead], sensor));
        REST_DOUBT * (prominence / CLEAR).min(1.0)
    }

    /// Goes back to what had been learned before.
    pub fn restore(&mut self, earlier: &Estimate) {
        let Estimate { lead, partner, .. } = self.estimate;
        let same = earlier.partner.filter(|_| earlier.lead == lead);
        self.estimate = Estimate {
            lead,
            partner: partner.map(|partner| same.unwrap_or(partner)),
            near: std::mem::take(&mut self.estimate.near),
            ..earlier.clone()
        };
        self.decouple();
    }

    /// Starts from `now` again, with each x of the [model](Self::model) as a first guess. If `may_have_slipped`, the
    /// phase or the gain of the whole loop may have changed.
    pub fn restart(&mut self, now: Measurement, guesses: &[Complex64], may_have_slipped: bool) {
        let mut guesses = guesses.to_vec();
        let partner = self.estimate.partner.filter(|_| self.decoupled.is_some());
        let drag = partner.map(|partner| {
            (
                partner.mode,
                partner.recouple(&self.estimate, now.omega, &mut guesses),
            )
        });
        // One equation can tell either x or g.
        let tells_response = self.sensor.is_some() || !may_have_slipped;
        let only_open = Covariance::new(self.covariance.size());
        let known = std::mem::replace(&mut self.covariance, only_open);
        for (slot, &mode) in self.estimate.near.iter().enumerate() {
            let state = &mut self.estimate.modes[mode];
            state.response = guesses[mode];
            let is_open = tells_response && mode == self.estimate.lead;
            let doubt = f64::from(is_open) * (state.amplitude + self.scale.amplitude);
            (self.covariance).widen(SHARED + PER_MODE * slot + RESPONSE, UNKNOWN * doubt * doubt);
        }
        if let Some((mode, drag)) = drag {
            let (place, lead) = (place_of(&self.estimate, mode), self.lead_place());
            self.covariance.add(place + RESPONSE, lead + RESPONSE, drag);
        }
        let is_driven = magnitude(now.outputs[DRIVE]) > 0.0;
        (self.covariance).widen(GAIN, UNKNOWN * f64::from(may_have_slipped && is_driven));
        self.last = now.clone();
        for equation in self.equations(&now) {
            let (error, slopes) = self.error(equation.output, &now, 1.0);
            self.correct(error, &slopes, equation.variance);
        }
        self.covariance = known;
        (self.covariance).widen(GAIN, SINGLE_READING * self.estimate.gain.norm_sqr());
        for (slot, &mode) in self.estimate.near.iter().enumerate() {
            let moved =
                self.estimate.modes[self.estimate.lead].response - guesses[self.estimate.lead];
            let variance = SINGLE_READING * self.estimate.modes[mode].response.norm_sqr()
                + f64::from(mode != self.estimate.lead) * moved.norm_sqr();
            (self.covariance).widen(SHARED + PER_MODE * slot + RESPONSE, variance);
        }
        self.decouple();
    }

    /// Takes in a measurement, `seconds` after the last. `pace` is the share of an error in the
    /// model that one reading is to take up. Returns false, and learns nothing, if the model cannot
    /// explain the measurement at all.
    pub fn update(&mut self, now: &Measurement, seconds: f64, pace: f64, confidence: f64) -> bool {
        self.confidence = confidence;
        if (now.omega / self.safe_omega - 1.0).abs() > RETUNE {
            self.safe_rate = self.estimate.safe_rate(now.omega);
            self.safe_omega = now.omega;
        }
        self.estimate.boldness = confidence
            * match self.sensor {
                Some(_) => 1.0,
                None => (self.estimate).boldness_unseen(now.omega, pace / seconds, self.safe_rate),
            };
        let mut equations = self.equations(now);
        for slot in 0..self.estimate.near.len() {
            self.carry(slot, now, seconds);
        }
        let is_gross = |equation: &Equation| {
            let (error, slopes) = self.error(equation.output, now, seconds);
            let variance = self.covariance.spread(&slopes).1 + equation.variance;
            let ringing = f64::from(self.is_moving)
                * self.scale.load
                * self.estimate.rig.background(equation.output, now.omega);
            magnitude(error)
                > (GROSS.0 * equation.size + ringing / 2.0).max(GROSS.1 * variance.sqrt())
        };
        if equations.iter().any(is_gross) {
            return false;
        }
        self.let_drift(now, &equations, seconds, pace);
        for equation in &mut equations {
            let error = self.error(equation.output, now, seconds).0;
            let errors = &mut self.errors[usize::from(equation.output != DRIVE)];
            errors.add(error, pace);
            equation.variance += OVERLAP * errors.ringing;
        }

        self.surprises.fill(Complex64::ZERO);
        for equation in &equations {
            let (error, slopes) = self.error(equation.output, now, seconds);
            let least = self.covariance.spread(&slopes).1 * (1.0 / MOST_PACE - 1.0);
            self.correct(error, &slopes, equation.variance.max(least));
        }
        self.keep_shape_real();
        for &mode in &self.estimate.near {
            let (checked, mixing) = (&self.estimate.rig.modes[mode], self.estimate.mixings[mode]);
            let stretch = self.estimate.stretch(mode);
            let state = &mut self.estimate.modes[mode];
            // A correction to |x| carries K along its slope, which the filter's gain does not know of.
            // Where that turns x by many radians in a lag, the correction would feed on itself.
            let turn = state.swing_rate(now.omega) * seconds / pace;
            let misread = 1.0 - 1.0 / (1.0 + (turn / WILD_TURN).powi(4));
            let is_late = seconds / pace * now.omega / TAU > LONG_LAG;
            let share = match self.is_moving {
                true => misread * MISREAD * f64::from(is_late),
                false => misread,
            };
            state.amplitude += share * (stretch - state.amplitude);
            state.keep_plausible(checked, mixing);
        }
        self.trim_other_sensors(now, seconds, pace);
        self.last = now.clone();
        true
    }

    /// The sensor's, if there is one, and the drive's.
    fn equations(&self, now: &Measurement) -> Vec<Equation> {
        let outputs = self.sensor.into_iter().chain([DRIVE]);
        let equation = |output| {
            let mut equation = Equation::new(
                output,
                [&self.last, now],
                &self.estimate,
                self.scale,
                self.is_moving,
            );
            equation.variance /= self.confidence.powi(2);
            equation
        };
        outputs.map(equation).collect()
    }

    /// Lets the states drift by as much as takes up the share `pace` of an error per reading.
    /// At rest that is cut back while the errors are within the noise, so that it is averaged.
    fn let_drift(&mut self, now: &Measurement, equations: &[Equation], seconds: f64, pace: f64) {
        let (first, drive) = (&equations[0], &equations[equations.len() - 1]);
        // The sensor's errors reach the drive's equation through x, as far as both are made of that.
        let lead = self.estimate.lead;
        let relay =
            f64::from(self.sensor.is_some()) * first.share * drive.share * drive.size / first.size;
        let alertness = |error: Complex64, noise: f64, size: f64| {
            let noise = noise.hypot(ROUNDING * size) * (OVERLAP * pace / 2.0).sqrt();
            let excess = (magnitude(error) / noise - 1.0) / (ALARMING - 1.0);
            excess.clamp(if self.is_moving { 1.0 } else { LEAST_PACE }, 1.0)
        };
        let noise = drive.noise.hypot(relay * first.noise);
        let drive_pace = pace * alertness(self.errors[0].mean, noise, drive.size);
        let pace = drive_pace.max(pace * alertness(self.errors[1].mean, first.noise, first.size));
        let drive_pace = drive_pace.min(self.safe_rate * seconds) * self.confidence;
        let pace = pace * self.estimate.boldness;

        // Each drift is a share of its state, or of what that stands beside.
        let drive_drift =
            (drive.variance + relay * relay * first.variance) * (drive_pace / drive.size).powi(2);
        let own = |equation: &Equation| equation.variance * (pace / equation.size).powi(2);
        let drift = own(drive) + (own(first) - own(drive)) * first.share.powi(2);
        (self.covariance).widen(GAIN, drive_drift * self.estimate.gain.norm_sqr());
        let travel = (now.omega / self.last.omega).ln().abs();
        let kept = (-travel * f64::from(self.is_moving) / OFFSET_REACH).exp();
        let safe = drive.variance * (self.safe_rate * seconds / drive.size).powi(2);
        let travelled = (1.0 - kept * kept) * DRIVE_REST_DOUBT.powi(2);
        (self.covariance).widen(GAIN, travelled.min(safe) * self.estimate.gain.norm_sqr());
        self.estimate.offsets.iter_mut().for_each(|x| *x *= kept);
        self.forget_offset(kept);
        self.let_wander(OFFSET, own(first), self.offset_doubt());
        for slot in 0..self.estimate.near.len() {
            let (mode, place) = (self.estimate.near[slot], SHARED + PER_MODE * slot);
            let state = self.estimate.modes[mode];
            let least = LEAST_SCALE * self.scale.destination(&self.estimate, mode, now.omega);
            let amplitude = magnitude(state.response).max(least);
            // x and K make a loop of second order, and this ratio damps it well.
            (self.covariance).widen(place + RESPONSE, drift * amplitude.powi(2) / 2.0);
            let detuning = magnitude(state.dynamic(now.omega)).min(DETUNED * state.stiffness.re);
            let reach = (pace * state.inertia(now.omega).im / seconds).hypot(detuning);
            let most = STIFFNESS_DOUBT * state.stiffness.re + NONLINEARITY * detuning;
            let most = match mode == lead {
                true => f64::INFINITY,
                false => most * f64::from(state.dimness(now.omega) < 1.0),
            };
            self.let_wander(place + STIFFNESS, drift * reach * reach, most);
            if self.is_moving {
                let reaction = magnitude(state.reaction);
                let most = 2.0 * CONSTANT_DOUBT * reaction;
                self.let_wander(place + REACTION, drive_drift * reaction * reaction, most);
            }
        }
    }

    /// A steady tone shows only sums of the states, and the differences must not wander off.
    fn let_wander(&mut self, place: usize, variance: f64, most_deviation: f64) {
        if self.covariance.variance(place) < most_deviation * most_deviation {
            self.covariance.widen(place, variance);
        }
    }

    /// Carries a near mode on to `now`, and adds the doubt that this brings.
    fn carry(&mut self, slot: usize, now: &Measurement, seconds: f64) {
        let mode = self.estimate.near[slot];
        let (before, readings) = (self.estimate.modes[mode], [&self.last, now]);
        let after = predict(
            &self.estimate,
            &mut self.covariance,
            mode,
            readings,
            seconds,
        );
        self.estimate.modes[mode] = after;
        if mode == self.estimate.lead {
            self.doubt_the_way(before.amplitude);
        }
    }

    /// The model is as uncertain as the lead has been carried far, since it had the amplitude
    /// `before`. Jitter and swings carry it nowhere.
    fn doubt_the_way(&mut self, before: f64) {
        let (estimate, lead, place) = (&self.estimate, self.estimate.lead(), self.lead_place());
        let least = LEAST_SCALE * self.scale.amplitude;
        let scale = self.scale.nonlinear(estimate, before.max(least));
        let risen = (lead.amplitude.powi(2) - before.powi(2)) / (2.0 * scale * scale);
        self.rise += (risen - self.rise) / (2.0 * OVERLAP);
        let rise = f64::from(self.is_learning) * self.rise.abs();
        let climbed = rise * rise / (rise + JITTER);
        let unit = lead.stiffness.re / (scale * scale);
        let slope = magnitude(lead.stiffening).min(SLOPES.1 * unit) + SLOPES.0 * unit;
        (self.covariance).widen(place + STIFFENING, SLOPE_CHANGE * climbed * slope * slope);
        let shift = 2.0 * rise * magnitude(estimate.spring());
        (self.covariance).widen(SHAPE, SHAPE_CHANGE * shift * self.closeness());
        if self.sensor.is_some() {
            // β's deviation grows in step with K's shift, and so its variance with both.
            let shifted = climbed * 2.0 * magnitude(lead.stiffening) / unit;
            let shift = magnitude(lead.shift(&estimate.rig.modes[estimate.lead]));
            let variance = self.likely_mixing(estimate.lead).powi(2) * shift * shifted;
            (self.covariance).widen(place + COUPLING, variance * self.confidence.powi(2));
        }
    }

    /// What is measured of an output less what is expected, and how the latter depends on the state.
    fn error(&self, output: usize, now: &Measurement, seconds: f64) -> (Complex64, Vec<Complex64>) {
        let (estimate, omega) = (&self.estimate, now.omega);
        let mut slopes = vec![Complex64::ZERO; self.covariance.size()];
        let mut error = -estimate.rest(output, omega, &estimate.near) * now.load;
        let mut derivative = 0;
        if output == DRIVE {
            let rate = (now.load - self.last.load) / seconds;
            error += estimate.gain * now.outputs[DRIVE] - estimate.drive_delay(omega) * rate;
            slopes[GAIN] = -now.outputs[DRIVE];
        } else {
            derivative = estimate.rig.sensors[output].response_derivative;
            error += now.outputs[output];
            slopes[OFFSET] = estimate.rig.background(output, omega) * now.load;
        }
        for (&mode, slopes) in (estimate.near.iter()).zip(slopes[SHARED..].chunks_mut(PER_MODE)) {
            let (state, constant) = (&estimate.modes[mode], estimate.constant(output, mode));
            let [per_response, per_load] = state.shown(derivative, omega);
            let load = now.load + estimate.cross_load(mode);
            let shown = per_response * state.response + per_load * load;
            let anticipated = constant * state.anticipation(derivative, omega);
            error -= constant * shown;
            slopes[RESPONSE] = constant * per_response;
            slopes[STIFFNESS] = anticipated * state.response;
            slopes[COUPLING] = -anticipated * now.load;
            slopes[REACTION] = shown * f64::from(output == DRIVE);
        }
        (error, slopes)
    }

    fn correct(&mut self, error: Complex64, slopes: &[Complex64], variance: f64) {
        let gains = self.covariance.correct(slopes, variance);
        self.shift(&gains, error);
    }

    /// Shapes are real, and a complex s would let a joint feed the pair. The other states take over
    /// what its imaginary part has explained, or the next reading would only bring that back.
    fn keep_shape_real(&mut self) {
        if let (Some(partner), Some(gains)) = (self.estimate.partner, self.covariance.along(SHAPE))
        {
            self.shift(&gains, Complex64::new(0.0, -partner.at_element.im));
        }
    }

    /// Moves each state by its gain times `error`.
    fn shift(&mut self, gains: &[Complex64], error: Complex64) {
        let estimate = &mut self.estimate;
        estimate.gain += gains[GAIN] * error;
        if let Some(sensor) = self.sensor {
            estimate.offsets[sensor] += gains[OFFSET] * error;
        }
        pairing::correct_shape(estimate, gains[SHAPE] * error);
        for (&mode, gains) in estimate.near.iter().zip(gains[SHARED..].chunks(PER_MODE)) {
            let state = &mut estimate.modes[mode];
            state.response += gains[RESPONSE] * error;
            state.stiffness += gains[STIFFNESS] * error;
            state.stiffening += gains[STIFFENING] * error;
            state.coupling += gains[COUPLING] * error;
            state.reaction += gains[REACTION] * error;
            state.reaction_slope += gains[REACTION_SLOPE] * error;
            self.surprises[mode] += gains[RESPONSE] * error;
        }
    }

    /// The other responses steer nothing but a notch, so they need no filter. Each one's error is
    /// shared between the lead's part and the background, by their sizes.
    fn trim_other_sensors(&mut self, now: &Measurement, seconds: f64, pace: f64) {
        let sensor = self.sensor;
        for output in (1..self.estimate.offsets.len()).filter(|&output| Some(output) != sensor) {
            let error = self.error(output, now, seconds).0;
            let estimate = &mut self.estimate;
            let constant = estimate.rig.modes[estimate.lead].constants[output];
            let modal = constant * estimate.lead().response;
            let background = estimate.rig.background(output, now.omega);
            let least = now.noises[output].hypot(LEAST_SCALE * background * self.scale.load);
            let power = modal.norm_sqr() + (background * now.load).norm_sqr() + least * least;
            // Half the pace keeps a notch from swinging with the filter.
            let step = pace / 2.0 * error / power;
            if step.is_finite() {
                estimate.factors[output] += step * modal.conj();
                estimate.offsets[output] += step * (background * now.load).conj();
            }
        }
    }
}
