//! A Kalman filter that follows the near modes and learns the model.

use super::correction::{error, follow_amplitudes, keep_plausible, shift, trim_other_sensors};
use super::covariance::Covariance;
use super::decoupling::Decoupling;
use super::doubts::{Doubts, Drift, closeness, first_covariance, likely_mixing};
use super::equation::{Equation, Errors, OVERLAP};
use super::estimate::Estimate;
use super::measurement::Measurement;
use super::pairing;
use super::partner::Partner;
use super::places::*;
use super::prediction::predict;
use super::rig::DRIVE;
use super::scale::Scale;
use crate::magnitude;
use num_complex::Complex64;

/// So many of the foremost modes are followed, and all others within this multiple of the window's
/// reach, whose ringing would pass for the lead's. The cost grows with the square of their number, so that has a bound.
const FOREMOST: usize = 6;
const CROWD_REACH: f64 = 1.5;
const MOST_NEAR: usize = 16;
/// An error of this share, and of so many standard deviations, is a fault or a slip.
const GROSS: (f64, f64) = (0.15, 5.0);
/// No reading takes up more of an error. Within a window, the model is too rough for that.
const MOST_PACE: f64 = 0.25;
/// The safe rate is worked out again once the frequency has moved by this share.
const RETUNE: f64 = 0.01;
/// What a single reading has shown holds to about a tenth, whose square this is.
const SINGLE_READING: f64 = 0.01;
/// A state with this variance, over its size squared, is left wholly to the next reading.
const UNKNOWN: f64 = 100.0;
/// One restart mends a slip. If the next comes within so many lags, it is the model that is wrong.
const RELAPSE_LAGS: f64 = 4.0;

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
    /// Whether it has been at rest at the present goal.
    has_rested: bool,
    /// The share of its full pace at which it works. Below one, it trusts the readings less.
    pub confidence: f64,
    pub scale: Scale,
    /// By mode: how far the last reading has moved x from where the model had it.
    pub surprises: Vec<Complex64>,
    /// The share by which the lead's amplitude has lately been rising in a reading.
    rise: f64,
    /// The lags for which the model has explained the readings since the last restart.
    sound_lags: f64,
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
        Self {
            surprises: vec![Complex64::ZERO; estimate.modes.len()],
            rise: 0.0,
            sound_lags: f64::INFINITY,
            estimate,
            decoupled: None,
            sensor: None,
            is_moving: true,
            is_learning: true,
            has_rested: false,
            confidence: 1.0,
            scale,
            covariance: first_covariance(),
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

    /// The lead's partner, if the [model](Self::model) has the pair decoupled.
    pub fn partner(&self) -> Option<Partner> {
        self.estimate.partner.filter(|_| self.decoupled.is_some())
    }

    /// How the pair's modes in that model follow from the filter's at `omega`.
    pub fn decoupling(&self, omega: f64) -> Option<Decoupling<'_>> {
        self.partner().and(Decoupling::of(&self.estimate, omega))
    }

    fn decouple(&mut self) {
        let decoupling = Decoupling::of(&self.estimate, self.last.omega);
        self.decoupled = decoupling.and_then(|pair| pair.model(self.scale.mean_load));
    }

    pub fn change_lead(&mut self, lead: usize) {
        if !pairing::swap(&mut self.estimate, &mut self.covariance, lead) {
            pairing::part(&mut self.estimate, &mut self.covariance);
            self.doubts().change_lead(lead);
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
    /// Once it `has_arrived` and rested, its β is known too. An internal resonance that then sets it
    /// swinging would pass for a change in β.
    pub fn set_moving(&mut self, is_moving: bool, has_arrived: bool, strays: bool) {
        let (was_learning, is_paired) = (self.is_learning, self.estimate.partner.is_some());
        self.is_moving = is_moving;
        self.has_rested = has_arrived && (self.has_rested || !is_moving);
        self.is_learning = is_moving || strays && is_paired;
        if self.is_learning || was_learning {
            self.covariance.take_back();
        }
        if self.is_learning && self.has_rested && !is_paired {
            let place = self.lead_place() + COUPLING;
            self.covariance.set_aside([place].into_iter());
        } else if !self.is_learning {
            let places = SHARED..self.covariance.size();
            let known = places.filter(|place| (place - SHARED) % PER_MODE > STIFFNESS);
            self.covariance.set_aside(known.chain([SHAPE]));
        }
    }

    fn doubts(&mut self) -> Doubts<'_> {
        Doubts {
            estimate: &mut self.estimate,
            covariance: &mut self.covariance,
            scale: self.scale,
            sensor: self.sensor,
            is_moving: self.is_moving,
            is_learning: self.is_learning,
            confidence: self.confidence,
        }
    }

    fn lead_place(&self) -> usize {
        place_of(&self.estimate, self.estimate.lead)
    }

    /// The standard deviation of the lead's K.
    pub fn stiffness_deviation(&self) -> f64 {
        (self.covariance.variance(self.lead_place() + STIFFNESS)).sqrt()
    }

    /// The share by which a load may move the lead faster or slower than the model has it: by the
    /// doubt in β, and by what β gains on the way.
    pub fn coupling_doubt(&self) -> f64 {
        let lead = self.estimate.lead();
        let deviation = (self.covariance.variance(self.lead_place() + COUPLING)).sqrt();
        let slope = lead.slope() / lead.stiffness.re;
        let mixing = likely_mixing(&self.estimate, self.estimate.lead)
            + closeness(&self.estimate) * lead.stiffness.re;
        (deviation / magnitude(lead.coupling)).hypot(mixing * slope)
    }

    /// The variance of its slope over ln |x|.
    pub fn slope_variance(&self) -> f64 {
        let variance = self.covariance.variance(self.lead_place() + STIFFENING);
        variance * 4.0 * self.estimate.lead().amplitude.powi(4)
    }

    /// Follows the lead, and the modes whose transients show now or will at `omega`.
    pub fn choose(&mut self, ranking: &[usize], omega: f64, seconds: f64, sensor: Option<usize>) {
        let Estimate { lead, .. } = self.estimate;
        let is_visible = |mode: usize| {
            let mut omegas = [omega, self.last.omega].into_iter();
            omegas.any(|omega| self.estimate.is_visible(mode, omega, seconds))
        };
        let others = (ranking.iter().copied()).filter(|&mode| mode != lead && is_visible(mode));
        let matters = |&(rank, mode): &(usize, usize)| {
            rank < FOREMOST || self.estimate.modes[mode].dimness(omega) < CROWD_REACH
        };
        let ranked = [lead].into_iter().chain(others).enumerate().filter(matters);
        let wanted: Vec<usize> = ranked.map(|(_, mode)| mode).take(MOST_NEAR).collect();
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
            self.doubts().forget_offset(0.0);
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

    fn take_up(&mut self, mode: usize) {
        let state = &mut self.estimate.modes[mode];
        state.response = state.receptance(self.last.omega) * self.last.load;
        self.estimate.near.push(mode);
        let omega = self.last.omega;
        self.doubts().take_up(mode, omega);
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
        let drag = (self.decoupling(now.omega)).map(|pair| pair.recouple(&mut guesses));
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
        if let Some((Partner { mode, .. }, drag)) = self.partner().zip(drag) {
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
        self.hold_softening();
        self.covariance = known;
        if std::mem::take(&mut self.sound_lags) < RELAPSE_LAGS {
            self.doubts().reopen_stiffness();
        }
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

    /// A lead that has risen unseen keeps a K that was softening. A joint may have slipped through
    /// meanwhile, and K would then be carried far too low.
    fn hold_softening(&mut self) {
        let stretch = self.estimate.stretch(self.estimate.lead);
        let lead = &mut self.estimate.modes[self.estimate.lead];
        if lead.stiffening.re < 0.0 && stretch > lead.amplitude {
            lead.stiffening *= (lead.amplitude / stretch).powi(2);
            lead.amplitude = stretch;
        }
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
            self.carry(self.estimate.near[slot], now, seconds);
        }
        let is_gross = |equation: &Equation| {
            let (error, slopes) = self.error(equation.output, now, seconds);
            let variance = self.covariance.spread(&slopes) + equation.variance;
            let ringing = f64::from(self.is_moving)
                * self.scale.load
                * self.estimate.rig.background(equation.output, now.omega);
            // Ringing that the errors have already shown, such as a subharmonic, is no fault.
            let seen = self.errors[usize::from(equation.output != DRIVE)].ringing;
            magnitude(error) - seen.sqrt()
                > (GROSS.0 * equation.size + ringing / 2.0).max(GROSS.1 * variance.sqrt())
        };
        if equations.iter().any(is_gross) {
            return false;
        }
        self.sound_lags += pace;
        let drift = Drift {
            equations: &equations,
            errors: self.errors,
            omegas: [self.last.omega, now.omega],
            seconds,
            pace,
            safe_rate: self.safe_rate,
        };
        self.doubts().let_drift(&drift);
        for equation in &mut equations {
            let error = self.error(equation.output, now, seconds).0;
            let errors = &mut self.errors[usize::from(equation.output != DRIVE)];
            errors.add(error, pace);
            equation.variance += OVERLAP * errors.ringing;
        }

        self.surprises.fill(Complex64::ZERO);
        for equation in &equations {
            let (error, slopes) = self.error(equation.output, now, seconds);
            let least = self.covariance.spread(&slopes) * (1.0 / MOST_PACE - 1.0);
            self.correct(error, &slopes, equation.variance.max(least));
        }
        if self.estimate.shows_stretch() {
            let lag_s = seconds / pace;
            follow_amplitudes(&mut self.estimate, now.omega, lag_s, self.is_moving);
        }
        keep_plausible(&mut self.estimate);
        trim_other_sensors(
            &mut self.estimate,
            self.sensor,
            self.scale,
            [&self.last, now],
            seconds,
            pace,
        );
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

    /// Carries a near mode on to `now`, and adds the doubt that this brings.
    fn carry(&mut self, mode: usize, now: &Measurement, seconds: f64) {
        let (before, readings) = (self.estimate.modes[mode].amplitude, [&self.last, now]);
        self.estimate.modes[mode] = predict(
            &self.estimate,
            &mut self.covariance,
            mode,
            readings,
            seconds,
        );
        if mode == self.estimate.lead {
            let rise = self.rise;
            self.rise = self.doubts().climb(before, rise);
        }
    }

    fn error(&self, output: usize, now: &Measurement, seconds: f64) -> (Complex64, Vec<Complex64>) {
        error(&self.estimate, output, [&self.last, now], seconds)
    }

    fn correct(&mut self, error: Complex64, slopes: &[Complex64], variance: f64) {
        let changes = self.covariance.correct(slopes, variance, error);
        shift(&mut self.estimate, self.sensor, &changes);
        for &mode in &self.estimate.near {
            self.surprises[mode] += changes[place_of(&self.estimate, mode) + RESPONSE];
        }
    }
}
