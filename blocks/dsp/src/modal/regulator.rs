//! One turn of the law: learn from a reading, move the reference on, and set the drive. While the
//! readings make no sense, the drive is frozen instead.

use super::distortion;
use super::estimate::Estimate;
use super::fallback::{Fallback, Steady};
use super::feedback;
use super::governor::Order;
use super::in_flight::{InFlight, Played};
use super::measurement::Measurement;
use super::observer::Observer;
use super::output::Setting;
use super::reference::Reference;
use super::rig::DRIVE;
use super::scale::Scale;
use super::settings::Settings;
use super::swing::Swings;
use super::timing::Timing;
use super::trust::Trust;
use super::{ModalGoal, ModalStage, ModalStatus};
use crate::{Trend, magnitude};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The lags after an arrival in which the readings still show the move.
const SETTLING_LAGS: f64 = 2.0;
/// A move is taken back only if it has changed the frequency by less than this share.
const RETRACEABLE: f64 = 0.05;
/// A K that has moved by this factor is no longer that of the same mode.
const FARTHEST: f64 = 16.0;
/// A frequency that moves by more than this share in a latency passes modes, whose ringing is no fault of the law's.
const TRAVELLING: f64 = 0.01;
/// The budgets of load by which the drive may change in a lag, beyond what the modes take.
const SLEW: f64 = 4.0;
/// A change from reading to reading has a sideband at this multiple of Ω. Where a volt makes more than
/// this many times the load there, as below a table's suspension, the drive changes more slowly.
/// That keeps the sideband near half the budget.
const SIDEBAND: f64 = 3.0;
const MOST_SIDEBAND_GAIN: f64 = 3.0;
/// A lead at rest with less than this share of its reference is on another branch.
const FALLEN: f64 = 0.7;

#[derive(Debug, Clone)]
pub(super) struct Regulator {
    /// The model as it was given.
    first: Estimate,
    observer: Observer,
    reference: Reference,
    in_flight: InFlight,
    swings: Swings,
    /// The load that is fed forward, the correction to the drive, and the part of the drive that
    /// only makes up for the exciter's delay.
    load: f64,
    correction: Complex64,
    haste: Complex64,
    /// Whether it goes on without any response.
    is_blind: bool,
    is_lost: bool,
    trust: Trust,
    fallback: Fallback,
    /// That of the last reading, until it is taken.
    pub trend: Option<Trend>,
}

impl Regulator {
    pub fn new(
        mut estimate: Estimate,
        order: Order,
        first: Measurement,
        setting: Setting,
        settings: &Settings,
        timing: Timing,
    ) -> Self {
        let ranking = estimate.ranking(setting.omega);
        estimate.lead = match order.goal.lag() {
            Some(_) => settings.followed.unwrap_or(ranking[0]),
            None => estimate.leader(&ranking, setting.omega),
        };
        let omega = order
            .goal
            .frequency_hz()
            .map_or(setting.omega, |hz| TAU * hz);
        let scale = Scale::first(&estimate, order.goal, omega, settings);
        let sensor = estimate.rig.modes[estimate.lead].sensor;
        let mut observer = Observer::new(estimate.clone(), first.clone(), scale);
        observer.choose(&ranking, setting.omega, timing.seconds, sensor);
        let guesses = steady_responses(&estimate, &first);
        observer.restart(first, &guesses, false);
        let mut reference = Reference::new(&observer.estimate, setting.omega, order);
        reference.governor.destination = scale.amplitude;
        reference.governor.level = scale.load;
        let played = Played {
            time_s: timing.now_s,
            setting,
            load: 0.0,
        };
        let mut in_flight = InFlight::default();
        in_flight.add(played, timing.shown_s);
        Self {
            first: estimate.clone(),
            observer,
            reference,
            in_flight,
            swings: Swings::new(),
            load: 0.0,
            correction: Complex64::ZERO,
            haste: Complex64::ZERO,
            is_blind: false,
            is_lost: false,
            trust: Trust::default(),
            trend: None,
            fallback: Fallback::new(Steady {
                estimate,
                decoupled: None,
                played,
            }),
        }
    }

    /// `omega` is what is being played.
    pub fn begin(&mut self, order: Order, now_s: f64, omega: f64) {
        (self.reference).begin(self.observer.model(), order, now_s, omega);
        self.fallback.begin_move();
        self.swings.begin();
    }

    pub fn halt(&mut self) {
        self.reference.halt();
    }

    /// Goes on from the model alone, since the response cannot be trusted.
    pub fn go_blind(&mut self) {
        self.suspend();
        self.is_blind = true;
        self.trust.release();
        self.observer.sensor = None;
    }

    /// Freezes the drive until the readings make sense again. A sweep goes on from the model.
    fn suspend(&mut self) {
        let is_new = self.trust.suspend();
        if let Some(kept) = is_new.then(|| self.fallback.go_back()).flatten() {
            self.observer.restore(&kept.estimate);
            self.reference.governor.omega = kept.played.setting.omega;
        }
        self.load = self.fallback.steady.played.load;
        self.correction = Complex64::ZERO;
        self.haste = Complex64::ZERO;
        self.fallback.forget_after(1);
        self.reference.governor.resting_s = 0.0;
    }

    /// Starts again after the latency has changed. A first move has no earlier model to go back to,
    /// so what it has learned of the exciter and of β is dropped.
    pub fn realign(&mut self) {
        self.suspend();
        if self.fallback.origin().is_some() {
            return;
        }
        for estimate in self
            .fallback
            .estimates()
            .chain([&mut self.observer.estimate])
        {
            estimate.offsets.fill(Complex64::ZERO);
            for (state, first) in estimate.modes.iter_mut().zip(&self.first.modes) {
                let change = state.stiffness - first.stiffness;
                state.coupling = first.coupling;
                state.reaction = first.reaction + first.reaction_slope * change;
                state.reaction_slope = first.reaction_slope;
            }
        }
    }

    /// Freezes the drive until it is released, unless the state needs the loop to hold it.
    /// A short move that is under way goes back to where it began.
    pub fn hold(&mut self, held: bool) {
        let omega = self.reference.omega();
        let is_near = |origin: &Steady| {
            (origin.played.setting.omega / omega - 1.0).abs() < RETRACEABLE
                && origin.estimate.lead == self.observer.estimate.lead
                && self.reference.sweep.is_none()
                && self.is_within_reach(origin)
        };
        if held && self.fallback.earlier().is_none() && self.fallback.origin().is_some_and(is_near)
        {
            self.fallback.retrace();
            self.trust.renew();
        }
        let estimate = (self.fallback.earlier()).map_or(self.observer.model(), Steady::model);
        let growth = estimate.growth_rate(estimate.lead, omega);
        if self.trust.doubt(held, growth < 0.0) {
            self.suspend();
        }
    }

    pub fn status(&self) -> ModalStatus {
        let governor = &self.reference.governor;
        let stage = match self.is_lost {
            true => ModalStage::Lost,
            false => self.trust.fault().unwrap_or(governor.stage),
        };
        let estimate = match self.is_lost {
            true => &self.first,
            false => self.observer.model(),
        };
        let sensor = self.observer.sensor.filter(|_| !self.is_lost);
        ModalStatus {
            stage,
            model: estimate.seen_by(sensor.unwrap_or(DRIVE), governor.omega),
            frequency_hz: governor.omega / TAU,
            jumps: governor.jumps,
            mode: estimate.lead,
            sensor,
        }
    }

    /// Takes a measurement and what is being played, and returns what to play at the next one.
    pub fn update(
        &mut self,
        now: Measurement,
        setting: Setting,
        settings: &Settings,
        timing: Timing,
    ) -> Setting {
        let mut played = Played {
            time_s: timing.now_s,
            setting,
            load: self.load,
        };
        played.setting.drive -= self.haste;
        self.in_flight.add(played, timing.shown_s);
        if self.is_lost {
            return setting;
        }
        let is_sound = self.observe(now, timing);
        if !is_sound && self.reference.sweep.is_none() {
            return self.toward(self.fallback.steady.played.setting, setting, timing);
        }
        self.choose_modes(settings, timing);
        if is_sound && self.has_fallen_off() {
            self.reference.take_over(self.observer.model());
        }
        let before = self.reference.clone();
        if is_sound {
            (self.reference).accept(&self.observer, timing.now_s - timing.shown_s);
        }
        self.reference.advance(&self.observer, settings, timing);
        self.observer.scale = self.reference.scale();

        let (estimate, omega) = (self.observer.model(), self.reference.omega());
        let forward = self.reference.drive(estimate) / estimate.gain;
        let rate = (self.reference.load - before.load) / timing.seconds;
        let haste = estimate.delay(DRIVE, omega) * rate / estimate.gain;
        played.time_s += timing.seconds;
        played.setting = Setting {
            drive: forward + self.correction,
            omega,
        };
        let correction = match is_sound {
            true => feedback::correction(
                &self.in_flight,
                &self.observer,
                &self.reference,
                played,
                timing,
            ),
            false => Complex64::ZERO,
        };
        let drive = forward + haste + correction;
        let shift = estimate.lead().stiffness.re / self.first.modes[estimate.lead].stiffness.re;
        if !((drive + omega).is_finite() && (1.0 / FARTHEST..FARTHEST).contains(&shift)) {
            self.reference = before;
            self.is_lost = true;
            return setting;
        }
        self.load = magnitude(self.reference.load);
        self.correction = correction;
        self.haste = haste;
        if self.reference.is_travelling() {
            let way = [&before, &self.reference].map(|meant| meant.responses[estimate.lead]);
            self.trend = distortion::trend(estimate, way, drive, timing);
        }
        let governor = &mut self.reference.governor;
        if forward.norm() > settings.limit_v && governor.amplitude > before.governor.amplitude {
            governor.amplitude = before.governor.amplitude;
            governor.velocity = 0.0;
        }
        self.keep_steady(timing);
        self.toward(Setting { drive, omega }, setting, timing)
    }

    /// Whether the lead rests far from its reference. A jolt can throw it onto another branch, where
    /// the same drive holds it for good. There is one only if K differs there by more than the damping.
    fn has_fallen_off(&self) -> bool {
        let lead = self.observer.model().lead();
        let meant = lead.at(self.reference.governor.amplitude);
        !self.observer.is_moving()
            && self.reference.sweep.is_none()
            && magnitude(lead.response) < FALLEN * meant.amplitude
            && (meant.stiffness.re - lead.stiffness.re).abs() > lead.stiffness.im
    }

    /// A lag keeps its mode. Any other goal is led by the foremost at the present frequency.
    fn choose_modes(&mut self, settings: &Settings, timing: Timing) {
        let (estimate, omega) = (&self.observer.estimate, self.reference.omega());
        let ranking = estimate.ranking(omega);
        let lead = match self.reference.governor.order.goal {
            ModalGoal::Lag { .. } | ModalGoal::DemandedLag { .. } => {
                (settings.followed.filter(|&mode| mode < ranking.len())).unwrap_or(estimate.lead)
            }
            ModalGoal::Rest | ModalGoal::Free => estimate.lead,
            _ => estimate.leader(&ranking, omega),
        };
        if estimate.lead != lead {
            self.observer.change_lead(lead);
            self.swings = Swings::new();
            self.reference.change_lead(self.observer.model());
        }
        let sensor = self.first.rig.modes[lead].sensor.filter(|_| !self.is_blind);
        (self.observer).choose(&ranking, omega, timing.seconds, sensor);
    }

    fn keep_steady(&mut self, timing: Timing) {
        let estimate = self.observer.model();
        let (load, drive) = self.reference.steady(estimate);
        let steady = &mut self.fallback.steady;
        steady.estimate.clone_from(&self.observer.estimate);
        steady.decoupled = estimate.partner.map(|_| estimate.clone());
        steady.played = Played {
            time_s: timing.now_s,
            setting: Setting {
                drive: drive / estimate.gain,
                omega: self.reference.omega(),
            },
            load: magnitude(load),
        };
        if (self.fallback.earlier()).is_some_and(|kept| !self.is_within_reach(kept)) {
            self.fallback.forget_after(0);
        }
        if !self.observer.is_moving() {
            self.fallback.keep(timing);
        }
    }

    /// Whether the drive can go back to an `earlier` state within the budget. The response cannot
    /// jump with it, so the exciter's reaction to the difference turns into load.
    fn is_within_reach(&self, earlier: &Steady) -> bool {
        let (estimate, governor) = (&self.observer.estimate, &self.reference.governor);
        let way = (earlier.model().modes[estimate.lead].amplitude - governor.amplitude).abs();
        let reaction = magnitude(self.first.modes[estimate.lead].reaction) * way;
        reaction <= governor.budget * magnitude(estimate.drive_rest(governor.omega))
    }

    /// Whatever has become of the model, a drive that changes slowly cannot jolt the structure.
    fn toward(&self, goal: Setting, setting: Setting, timing: Timing) -> Setting {
        let rig = &self.first.rig;
        let lead = &rig.modes[self.observer.estimate.lead];
        let rest = |multiple: f64| rig.background(DRIVE, multiple * setting.omega);
        let rest = rest(1.0).min(MOST_SIDEBAND_GAIN * rest(SIDEBAND));
        // The load moves x at up to F/2Ω, and twice that is allowed for.
        let per_load =
            magnitude(lead.constants[DRIVE]) / setting.omega + SLEW * rest / timing.lag_s;
        let most = self.reference.governor.budget * per_load * timing.seconds;
        let change = goal.drive - setting.drive;
        let drive = setting.drive + change * (most / magnitude(change)).min(1.0);
        let ceiling_v = self.trust.ceiling_v().max(magnitude(setting.drive));
        Setting {
            drive: drive * (ceiling_v / magnitude(drive)).min(1.0),
            omega: goal.omega,
        }
    }

    /// The share of its full pace that the law can bear.
    fn confidence(&mut self, now: &Measurement, timing: Timing) -> f64 {
        let (estimate, scale) = (self.observer.model(), self.observer.scale);
        let is_tuned = (self.reference.omega() / now.omega - 1.0).abs() < TRAVELLING;
        if is_tuned && self.reference.sweep.is_none() && !self.trust.is_suspended() {
            (self.swings).add(now, self.reference.load, scale.load, timing.pace());
        }
        self.swings.pace(
            estimate.growth_rate(estimate.lead, now.omega) * timing.lag_s,
            estimate.lead().swing_rate(now.omega) * timing.lag_s,
        )
    }

    /// Updates the model, and returns whether the measurement can be acted on.
    fn observe(&mut self, now: Measurement, timing: Timing) -> bool {
        let expected_load = self.in_flight.expected_load();
        let hears_load = self.trust.hears_load(&now, expected_load);
        let confidence = self.confidence(&now, timing);
        let (observer, governor) = (&mut self.observer, &self.reference.governor);
        let ratio = magnitude(observer.model().lead().response) / governor.amplitude;
        observer.set_moving(
            governor.resting_s < SETTLING_LAGS * timing.lag_s,
            governor.stage == ModalStage::Arrived && self.reference.sweep.is_none(),
            self.swings.strays(ratio, timing.pace()),
        );
        if !self.trust.is_suspended() {
            let is_sound =
                hears_load && observer.update(&now, timing.elapsed_s, timing.pace(), confidence);
            if !is_sound {
                self.suspend();
            }
            return is_sound;
        }
        let frozen_v = magnitude(self.fallback.steady.played.setting.drive);
        if self.trust.resumes(&now, observer, expected_load, frozen_v) {
            if self.reference.is_travelling() {
                observer.restart(now, &self.reference.responses, !self.is_blind);
            } else {
                let guesses = steady_responses(observer.model(), &now);
                observer.restart(now, &guesses, !self.is_blind);
                self.reference.take_over(observer.model());
            }
        }
        false
    }
}

fn steady_responses(estimate: &Estimate, now: &Measurement) -> Vec<Complex64> {
    let receptances = estimate.modes.iter().map(|mode| mode.receptance(now.omega));
    receptances
        .map(|receptance| receptance * now.load)
        .collect()
}
