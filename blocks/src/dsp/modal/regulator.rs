//! The control law: a drive that is fed forward, and corrected by the response one latency ahead.

use super::demodulator::READINGS;
use super::governor::{Bounds, Governor, Order};
use super::model::inertia;
use super::observer::{Measurement, Observer};
use super::{ModalGoal, ModalModel, ModalStage, ModalStatus};
use num_complex::Complex64;
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// A sensor that shows less than this share of what it should has stopped answering.
const FAINT: f64 = 0.2;
/// The rate at which an error in the response is to die down, times the loop's lag, and the factor
/// by which a state's own growth is outrun.
const DECAY: f64 = 0.8;
const MARGIN: f64 = 1.3;
/// The lags after an arrival in which the readings still show the move.
const SETTLING_LAGS: f64 = 2.0;
/// The lags from one kept state to the next: more than it takes to hear of an xrun.
const KEPT_LAGS: f64 = 4.0;
/// A K that has moved by this factor is no longer that of the same mode.
const FARTHEST: f64 = 16.0;
/// After a disturbance, the readings that it takes to flush the window.
const FLUSH: usize = 2 * READINGS + 2;

/// The drive's fundamental and its angular frequency.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Setting {
    pub drive: Complex64,
    pub omega: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    pub latency_s: f64,
    pub limit_v: f64,
    /// The most excitation that a move may take.
    pub budget: f64,
    pub notch: f64,
    pub omegas: (f64, f64),
}

/// What was played at one time, and the load that it was meant to make.
#[derive(Debug, Clone, Copy)]
struct Played {
    time_s: f64,
    setting: Setting,
    load: f64,
}

/// What would hold the response where it was at one time. A move's own drive would take it on.
#[derive(Debug, Clone, Copy)]
struct Steady {
    model: ModalModel,
    setting: Setting,
    load: f64,
    time_s: f64,
}

#[derive(Debug, Clone)]
pub(super) struct Regulator {
    /// The model as it was given.
    first: ModalModel,
    observer: Observer,
    governor: Governor,
    /// The phase at which the response is held, on the unit circle.
    direction: Complex64,
    /// What the readings have not shown yet.
    played: VecDeque<Played>,
    /// The load that is fed forward, and the correction to the drive.
    load: f64,
    correction: Complex64,
    /// The readings for which the drive has been frozen, if it is.
    suspended: Option<usize>,
    /// The readings on end in which the excitation was faint, and whether the response is.
    faint_loads: usize,
    faint_response: bool,
    is_lost: bool,
    is_held: bool,
    /// The state to freeze in, and up to two earlier ones at the present goal, the older first.
    steady: Steady,
    kept: Vec<Steady>,
    /// The state in which the present move began.
    origin: Option<Steady>,
}

impl Regulator {
    pub fn new(
        model: ModalModel,
        order: Order,
        first: Measurement,
        load_per_unit: f64,
        now_s: f64,
        setting: Setting,
    ) -> Self {
        let amplitude = |level: f64, dynamic: Complex64| {
            level * load_per_unit * (model.modal_constant / dynamic).norm()
        };
        let scale = match order.goal {
            ModalGoal::Level {
                frequency_hz,
                level,
            } => amplitude(level, model.stiffness - (TAU * frequency_hz).powi(2)),
            ModalGoal::Lag { radians, level } => {
                amplitude(level * radians.sin(), model.stiffness.im.into())
            }
            ModalGoal::Response { displacement, .. } => displacement,
            ModalGoal::Rest => first.response.norm(),
        };
        let observer = Observer::new(model, first, scale);
        let mut governor = Governor::new(&observer, setting.omega, order);
        governor.destination = scale;
        Self {
            direction: Complex64::cis(observer.response.arg()),
            first: model,
            observer,
            governor,
            played: VecDeque::from([Played {
                time_s: now_s,
                setting,
                load: 0.0,
            }]),
            load: 0.0,
            correction: Complex64::ZERO,
            suspended: None,
            faint_loads: 0,
            faint_response: false,
            is_lost: false,
            is_held: false,
            steady: Steady {
                model,
                setting,
                load: 0.0,
                time_s: now_s,
            },
            origin: None,
            kept: Vec::with_capacity(2),
        }
    }

    pub fn begin(&mut self, order: Order) {
        self.governor.begin(&self.observer, order);
        self.origin = Some(self.steady);
        self.kept.clear();
    }

    /// Freezes the drive until the readings make sense again.
    pub fn suspend(&mut self) {
        // The last readings may have misled the filter before they were seen to be wrong.
        if let (None, Some(&kept)) = (self.suspended.replace(0), self.kept.first()) {
            (self.steady, self.observer.model, self.governor.omega) =
                (kept, kept.model, kept.setting.omega);
        }
        (self.load, self.correction) = (self.steady.load, Complex64::ZERO);
        self.kept.truncate(1);
        self.governor.resting_s = 0.0;
    }

    /// Starts again after the latency has changed. A first move has no earlier model to go back to,
    /// so what it has learned of the exciter and of A is dropped.
    pub fn realign(&mut self) {
        self.suspend();
        let (first, kept) = (self.first, self.kept.iter_mut().map(|kept| &mut kept.model));
        for model in [&mut self.observer.model, &mut self.steady.model]
            .into_iter()
            .chain(kept)
            .filter(|_| self.origin.is_none())
        {
            (model.modal_constant, model.impedance, model.impedance_slope) = (
                first.modal_constant,
                first.impedance_at(model.stiffness),
                first.impedance_slope,
            );
        }
    }

    /// Freezes the drive until it is released, unless the state needs the loop to hold it.
    /// A move that is under way goes back to where it began.
    pub fn hold(&mut self, held: bool) {
        if held && self.kept.is_empty() {
            self.kept.extend(self.origin);
            self.suspended = self
                .suspended
                .filter(|_| self.origin.is_none() || self.is_held);
        }
        let model = self
            .kept
            .first()
            .map_or(self.observer.model, |kept| kept.model);
        let was_held = std::mem::replace(
            &mut self.is_held,
            held && model.growth_rate(self.governor.omega / TAU) < 0.0,
        );
        if self.is_held && !was_held {
            self.suspend();
        }
    }

    pub fn status(&self) -> ModalStatus {
        let stage = match self.suspended {
            _ if self.is_lost => ModalStage::Lost,
            Some(FLUSH..) if self.faint_response => ModalStage::NoResponse,
            Some(FLUSH..) => ModalStage::NoExcitation,
            _ => self.governor.stage,
        };
        ModalStatus {
            stage,
            model: if self.is_lost {
                self.first
            } else {
                self.observer.model
            },
            frequency_hz: self.governor.omega / TAU,
            jumps: self.governor.jumps,
        }
    }

    /// Takes a measurement and what is being played, and returns what to play at the next one.
    pub fn update(
        &mut self,
        now: Measurement,
        load_per_unit: f64,
        now_s: f64,
        setting: Setting,
        settings: &Settings,
    ) -> Setting {
        let period_s = TAU / now.omega;
        // Readings come at whole samples, but their windows lie evenly in phase.
        let (seconds, lag_s) = (
            period_s / READINGS as f64,
            settings.latency_s + 2.0 * period_s,
        );
        let shown_s = now_s - settings.latency_s - period_s;
        self.played.push_back(Played {
            time_s: now_s,
            setting,
            load: self.load,
        });
        while self
            .played
            .get(1)
            .is_some_and(|next| next.time_s <= shown_s)
        {
            self.played.pop_front();
        }
        if self.is_lost {
            return setting;
        }
        if !self.observe(now, seconds, lag_s) {
            return self.toward(self.steady.setting, setting, seconds, lag_s);
        }
        let load = settings.budget * load_per_unit;
        let before = self.governor.clone();
        self.governor.advance(
            &self.observer,
            &Bounds {
                load,
                load_per_unit,
                notch: settings.notch,
                omegas: settings.omegas,
                lag_s,
            },
            seconds,
        );

        let (
            model,
            Governor {
                amplitude,
                velocity,
                omega,
                ..
            },
        ) = (&self.observer.model, &self.governor);
        let (stiffness, reference) = (model.stiffness_near(*amplitude), self.direction * amplitude);
        let inertia = Complex64::new(0.0, inertia(stiffness, *omega));
        let growth = velocity + amplitude * (omega / before.omega - 1.0) / (2.0 * seconds);
        let load = ((stiffness - omega * omega) * reference + inertia * growth * self.direction)
            / model.modal_constant;
        let forward = (load + model.impedance_at(stiffness) * reference) / model.gain;

        let next = Setting {
            drive: forward + self.correction,
            omega: *omega,
        };
        let error = self.predict(
            shown_s,
            Played {
                time_s: now_s + seconds,
                setting: next,
                load: 0.0,
            },
        ) - reference;
        // The correction moves both poles of the coupled mode to the left. It adds only what they
        // lack, since a gain on the response also reaches the other modes.
        let rate = (DECAY / lag_s + MARGIN * model.growth_rate(omega / TAU)).max(0.0);
        let correction =
            -rate.min(1.0 / seconds) * error * inertia / (model.modal_constant * model.gain);
        let shift = model.stiffness.re / self.first.stiffness.re;
        if !((forward + correction + omega).is_finite()
            && (1.0 / FARTHEST..FARTHEST).contains(&shift))
        {
            (self.governor, self.is_lost) = (before, true);
            return setting;
        }
        (self.load, self.correction) = (load.norm(), correction);
        if forward.norm() > settings.limit_v && self.governor.amplitude > before.amplitude {
            (self.governor.amplitude, self.governor.velocity) = (before.amplitude, 0.0);
        }
        let (model, omega) = (self.observer.model, self.governor.omega);
        let load = (stiffness - omega * omega) * reference / model.modal_constant;
        let drive = (load + model.impedance_at(stiffness) * reference) / model.gain;
        self.steady = Steady {
            model,
            setting: Setting { drive, omega },
            load: load.norm(),
            time_s: now_s,
        };
        if !self.observer.is_moving
            && self
                .kept
                .last()
                .is_none_or(|kept| now_s - kept.time_s > KEPT_LAGS * lag_s)
        {
            self.kept.drain(..self.kept.len().saturating_sub(1));
            self.kept.push(self.steady);
        }
        self.toward(
            Setting {
                drive: forward + correction,
                omega,
            },
            setting,
            seconds,
            lag_s,
        )
    }

    /// Whatever has become of the model, a drive that changes slowly cannot jolt the structure.
    fn toward(&self, goal: Setting, setting: Setting, seconds: f64, lag_s: f64) -> Setting {
        let coupling =
            (self.first.modal_constant * self.first.impedance).norm() / (2.0 * setting.omega);
        let most = self.governor.budget / self.first.gain.norm()
            * (2.0 * coupling + 4.0 / lag_s)
            * seconds;
        let change = goal.drive - setting.drive;
        Setting {
            drive: setting.drive + change * (most / change.norm()).min(1.0),
            omega: goal.omega,
        }
    }

    /// Updates the model, and returns whether the measurement can be acted on.
    fn observe(&mut self, now: Measurement, seconds: f64, lag_s: f64) -> bool {
        let expected = self.played[0].load;
        let is_faint = now.load.norm() < FAINT * expected && expected > 20.0 * now.noise[0];
        self.faint_loads = if is_faint { self.faint_loads + 1 } else { 0 };
        self.observer.is_moving = self.governor.resting_s < SETTLING_LAGS * lag_s;
        let Some(readings) = &mut self.suspended else {
            let is_sound = self.faint_loads < 2 * READINGS
                && self
                    .observer
                    .update(now, seconds, self.governor.destination, 1.0 / lag_s);
            if !is_sound {
                self.suspend();
            }
            return is_sound;
        };
        *readings = if self.is_held { 0 } else { *readings + 1 };
        self.faint_response = now.response.norm() < FAINT * self.observer.response.norm();
        if *readings >= FLUSH - 1 && !is_faint && !self.faint_response {
            self.observer.restart(now);
            (self.governor.amplitude, self.governor.velocity) =
                (self.observer.response.norm(), 0.0);
            (self.direction, self.suspended) = (Complex64::cis(self.observer.response.arg()), None);
        }
        false
    }

    /// Carries the response from `shown_s` through all that has been played since, up to `next`.
    fn predict(&self, shown_s: f64, next: Played) -> Complex64 {
        let (mut response, mut from) = (self.observer.response, self.played[0]);
        for &to in self.played.iter().skip(1).chain([&next]) {
            let start_s = from.time_s.max(shown_s);
            let start = (start_s - from.time_s) / (to.time_s - from.time_s);
            let (Setting { drive, omega }, middle) = (from.setting, (1.0 + start) / 2.0);
            let tuned = to.setting.omega - omega;
            response = self.observer.model.advance(
                response,
                drive + (to.setting.drive - drive) * middle,
                omega + tuned * middle,
                to.time_s - start_s,
            );
            response *= 1.0 - (1.0 - start) * tuned / (2.0 * omega);
            from = to;
        }
        response
    }
}
