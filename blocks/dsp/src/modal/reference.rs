//! The load that is meant, and the motion of every mode under it.

use super::estimate::Estimate;
use super::governor::{Bounds, Governor, Order};
use super::mode::Interval;
use super::observer::Observer;
use super::outlook::Outlook;
use super::plan::Plan;
use super::rig::DRIVE;
use super::scale::Scale;
use super::settings::Settings;
use super::sweep::Sweep;
use super::timing::Timing;
use super::{ModalGoal, ModalStage};
use crate::{half_cosine, magnitude};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The rate, times the lag, at which a step lets the other modes' transients die down.
const CALMING: f64 = 0.5;
/// It is at most this share of the rate at which a mode beats with the lead. One load moves twin
/// modes alike, so parting them any faster would take a large one.
const TWIN_CALMING: f64 = 0.5;
/// A sweep's drive may change as fast as a move's with this multiple of its load.
const SWEEP_BUDGET: f64 = 2.0;
/// The rate, per period, at which the frequency follows a mode that decays freely.
const FOLLOWING: f64 = 2.0;
/// The lags over which the load is averaged. A pair's spring is taken under that load, and sets the
/// next one, so a quicker mean could keep both swinging.
const MEAN_LAGS: f64 = 10.0;

#[derive(Debug, Clone)]
pub(super) struct Reference {
    pub governor: Governor,
    pub load: Complex64,
    mean_load: Complex64,
    /// Each mode's x.
    pub responses: Vec<Complex64>,
    /// On the unit circle: the lead's phase in a step.
    direction: Complex64,
    /// What the lead has beyond the governor's amplitude, and is left to ring down.
    transient: Complex64,
    pub sweep: Option<Sweep>,
    plan: Option<Plan>,
    /// The load from which a free decay began.
    released: Complex64,
}

impl Reference {
    pub fn new(estimate: &Estimate, omega: f64, order: Order) -> Self {
        let mut reference = Self {
            governor: Governor::new(estimate, omega, order),
            load: Complex64::ZERO,
            mean_load: Complex64::ZERO,
            responses: Vec::new(),
            direction: Complex64::ONE,
            transient: Complex64::ZERO,
            sweep: None,
            plan: None,
            released: Complex64::ZERO,
        };
        reference.take_over(estimate);
        reference
    }

    pub fn omega(&self) -> f64 {
        self.governor.omega
    }

    pub fn scale(&self) -> Scale {
        Scale {
            load: self.governor.level,
            mean_load: self.mean_load,
            amplitude: self.governor.horizon(),
            goal_amplitude: self.governor.destination,
            holds_lag: self.governor.order.goal.lag().is_some(),
            is_sweeping: matches!(self.governor.order.goal, ModalGoal::Sweep { .. }),
            is_response_given: self.governor.order.goal.is_response_given(),
        }
    }

    /// Goes on from where the modes are.
    pub fn take_over(&mut self, estimate: &Estimate) {
        self.responses = estimate.modes.iter().map(|mode| mode.response).collect();
        self.governor.amplitude = self.part_transient(estimate);
        self.load = self.forced(estimate) / estimate.lead().receptance(self.omega());
        self.governor.velocity = 0.0;
        self.plan = None;
    }

    /// Goes on with the estimate's lead, which has changed.
    pub fn change_lead(&mut self, estimate: &Estimate) {
        let amplitude = self.part_transient(estimate);
        self.governor.seat(estimate, amplitude);
    }

    /// Returns the amplitude that the governor is to go on from. A mode that rings far from Ω would
    /// take a large load to be held as it is, so what the level cannot hold is taken for a transient.
    fn part_transient(&mut self, estimate: &Estimate) -> f64 {
        let response = self.responses[estimate.lead];
        let lead = estimate.lead().at(magnitude(response));
        let held = self.governor.level * magnitude(lead.receptance(self.omega()));
        // A sweep keeps every mode's ringing, and a first move has no level yet.
        let amplitude = match self.sweep.is_none() && held > 0.0 {
            true => magnitude(response).min(held),
            false => magnitude(response),
        };
        self.direction = Complex64::cis(response.arg());
        self.transient = response - amplitude * self.direction;
        amplitude
    }

    /// The lead's x without its transient.
    fn forced(&self, estimate: &Estimate) -> Complex64 {
        self.responses[estimate.lead] - f64::from(self.sweep.is_none()) * self.transient
    }

    /// `omega` is what is being played.
    pub fn begin(&mut self, estimate: &Estimate, order: Order, now_s: f64, omega: f64) {
        let was_sweeping = self.sweep.take().is_some();
        if let ModalGoal::Sweep {
            end_hz,
            duration_s,
            logarithmic,
        } = order.goal
        {
            self.sweep = Some(Sweep {
                start_s: now_s,
                duration_s,
                from_omega: omega,
                to_omega: TAU * end_hz,
                is_logarithmic: logarithmic,
            });
            self.plan.take_if(|_| !was_sweeping);
        } else if order.goal == ModalGoal::Free {
            // As in a sweep the load comes first, but the frequency is the mode's own.
            self.sweep = Some(Sweep {
                start_s: now_s,
                duration_s: order.ramp_s,
                from_omega: omega,
                to_omega: 0.0,
                is_logarithmic: false,
            });
            self.released = self.load;
        } else if was_sweeping {
            self.change_lead(estimate);
        }
        self.governor.begin(estimate, order);
    }

    pub fn halt(&mut self) {
        let is_free = self.governor.order.goal == ModalGoal::Free;
        if let Some(sweep) = self.sweep.as_mut().filter(|_| !is_free) {
            sweep.from_omega = self.governor.omega;
            sweep.to_omega = self.governor.omega;
        }
    }

    /// Whether a sweep's load is planned for the sake of the responses.
    pub fn has_plan(&self) -> bool {
        self.plan.is_some()
    }

    /// Whether it is in a sweep that has not been halted.
    pub fn is_travelling(&self) -> bool {
        (self.sweep).is_some_and(|sweep| sweep.from_omega != sweep.to_omega)
    }

    /// The most by which a near mode is meant to be off its steady state, as a share of its motion.
    pub fn ringing(&self, estimate: &Estimate) -> f64 {
        let share = |&mode: &usize| {
            let steady = estimate.modes[mode].receptance(self.omega()) * self.load;
            magnitude(steady / self.responses[mode] - 1.0)
        };
        estimate.near.iter().map(share).fold(0.0, f64::max)
    }

    /// Moves on to the next reading.
    pub fn advance(&mut self, observer: &Observer, settings: &Settings, timing: Timing) {
        let (estimate, from_omega, from_load) = (observer.model(), self.omega(), self.load);
        match self.sweep {
            Some(sweep) if self.governor.order.goal == ModalGoal::Free => {
                let elapsed_s = timing.now_s + timing.seconds - sweep.start_s;
                self.decay(elapsed_s / sweep.duration_s, estimate, settings, timing);
            }
            Some(sweep) => self.sweep_on(sweep, estimate, settings, timing),
            None => self.govern(observer, settings, timing),
        }
        self.mean_load += (self.load - self.mean_load) * timing.pace() / MEAN_LAGS;
        let interval = Interval {
            seconds: timing.seconds,
            from_omega,
            to_omega: self.omega(),
        };
        for (mode, response) in self.responses.iter_mut().enumerate() {
            let state = &estimate.modes[mode];
            let steady = state.receptance(interval.to_omega) * self.load;
            if !estimate.near.contains(&mode) {
                *response = steady;
            } else if self.sweep.is_some() || mode != estimate.lead {
                let middle = state.halfway(*response, self.load, interval);
                *response = (middle.transition(interval)).apply(*response, from_load, self.load);
                if self.sweep.is_none() {
                    let gap = magnitude(state.stiffness - estimate.lead().stiffness);
                    let beat = gap / (2.0 * interval.to_omega);
                    let rate = (CALMING / timing.lag_s).min(TWIN_CALMING * beat);
                    *response +=
                        rate * timing.seconds * estimate.steering(mode) * (steady - *response);
                }
            } else {
                let amplitude = self.governor.amplitude;
                let decay = state.at(amplitude).transition(interval).decay;
                self.transient *= decay * (1.0 - CALMING * timing.pace());
                *response = amplitude * self.direction + self.transient;
            }
        }
    }

    /// In a sweep, and for a mode that is not steered, the load comes first. So the motion that is
    /// meant gives way to what the readings of `delay_s` ago have shown of the model's errors.
    pub fn accept(&mut self, observer: &Observer, delay_s: f64) {
        for &mode in &observer.model().near {
            let steering = f64::from(self.sweep.is_none()) * observer.model().steering(mode);
            let interval = Interval {
                seconds: delay_s,
                from_omega: self.omega(),
                to_omega: self.omega(),
            };
            let left = observer.model().modes[mode].transition(interval).decay;
            self.responses[mode] += (1.0 - steering) * left * observer.surprises[mode];
        }
    }

    /// The lead goes where the governor takes it, and the load is what that takes.
    fn govern(&mut self, observer: &Observer, settings: &Settings, timing: Timing) {
        let (estimate, from_omega) = (observer.model(), self.omega());
        let mut present = estimate.clone();
        present.modes[estimate.lead] = estimate.lead().at(self.governor.amplitude);
        let goal = self.governor.order.goal;
        let cap = |omega: f64| {
            settings.allowed_load(&present, omega, goal)
                * magnitude(present.lead().receptance(omega))
        };
        let load_per_unit = estimate.rig.sensors[DRIVE].load_per_unit(from_omega).norm();
        let seen = observer.sensor.map(|i| estimate.seen_by(i, from_omega));
        let bounds = Bounds {
            load: settings.budget.map(|level| level * load_per_unit),
            load_per_unit,
            cap: &cap,
            lag_offset: seen.map_or(0.0, |model| model.lag_offset(from_omega)),
            omegas: settings.omegas,
            lag_s: timing.lag_s,
        };
        self.governor.advance(observer, &bounds, timing.seconds);
        let Governor {
            amplitude,
            velocity,
            omega,
            ..
        } = self.governor;
        let lead = estimate.lead().at(amplitude);
        let chirp = Complex64::new(0.0, (omega - from_omega) / timing.seconds);
        let along = (lead.dynamic(omega) + chirp) * amplitude + lead.inertia(omega) * velocity;
        self.load = along * self.direction / lead.coupling;
    }

    /// The load goes to zero as `progress` goes to one, and the frequency keeps up with the lead.
    fn decay(&mut self, progress: f64, estimate: &Estimate, settings: &Settings, timing: Timing) {
        let amplitude = magnitude(self.responses[estimate.lead]);
        let lead = estimate.lead().at(amplitude);
        let governor = &mut self.governor;
        let share = (FOLLOWING * timing.seconds * governor.omega / TAU).min(1.0);
        let omega = governor.omega + share * (lead.natural_omega() - governor.omega);
        governor.omega = omega.clamp(settings.omegas.0, settings.omegas.1);
        governor.stage = ModalStage::Arrived;
        governor.amplitude = amplitude;
        governor.destination = amplitude;
        governor.level = amplitude * lead.stiffness.im / magnitude(lead.coupling);
        governor.budget = SWEEP_BUDGET * magnitude(self.released).max(governor.level);
        self.load = self.released * (1.0 - half_cosine(progress));
    }

    /// The load is what the demand allows.
    fn sweep_on(&mut self, sweep: Sweep, estimate: &Estimate, settings: &Settings, timing: Timing) {
        let omega = sweep.omega_at(timing.now_s + timing.seconds);
        let steady = settings.allowed_load(estimate, omega, self.governor.order.goal);
        let outlook = Outlook {
            estimate,
            settings,
            sweep,
            responses: &self.responses,
            timing,
        };
        if outlook.has_bounds() {
            let plan = (self.plan)
                .get_or_insert_with(|| Plan::new(self.load, self.governor.omega, &outlook));
            self.load = plan.advance(omega, &outlook);
        } else {
            self.plan = None;
            self.load = Complex64::from_polar(steady, self.load.arg());
        }
        let governor = &mut self.governor;
        governor.omega = omega;
        governor.stage = ModalStage::Arrived;
        governor.amplitude = magnitude(self.responses[estimate.lead]);
        governor.destination = governor.amplitude;
        governor.level = magnitude(self.load).max(steady);
        governor.budget = SWEEP_BUDGET * governor.level;
    }

    /// g·U for this load and motion, less what the load's rate of change adds.
    pub fn drive(&self, estimate: &Estimate) -> Complex64 {
        let modal = estimate.near.iter().map(|&mode| {
            let state = estimate.modes[mode].at(magnitude(self.responses[mode]));
            let [per_response, per_load] = state.shown(0, self.omega());
            state.reaction * (per_response * self.responses[mode] + per_load * self.load)
        });
        estimate.drive_rest(self.omega()) * self.load + modal.sum::<Complex64>()
    }

    /// The load that would keep the lead where it is, and g·U for that.
    pub fn steady(&self, estimate: &Estimate) -> (Complex64, Complex64) {
        let response = self.forced(estimate);
        let lead = estimate.lead().at(magnitude(response));
        let load = response / lead.receptance(self.omega());
        let rest = estimate.rest(DRIVE, self.omega(), &[estimate.lead]);
        (load, rest * load + lead.reaction * response)
    }
}
