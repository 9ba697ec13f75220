//! Plans the leading mode's way to a goal, so that the load stays within a budget and the response does not
//! overshoot.

use super::branch::{Branch, Position, Target};
use super::estimate::Estimate;
use super::haste::Haste;
use super::model::inertia;
use super::observer::Observer;
use super::speed::{FARTHEST_TUNING, Speed};
use super::steady_state::Backbone;
use super::{ModalGoal, ModalModel, ModalStage};
use crate::half_cosine;
use std::f64::consts::{PI, TAU};

/// The least and the most load that a move takes, as multiples of the goal's level.
const BUDGETS: (f64, f64) = (1.15, 5.0);
/// The same under response control, as a multiple of the load at the move's ends.
const FREE_BUDGET: f64 = 1.5;
/// At a resonance only what is beyond the damping's load moves the response, so there it takes more.
const HELD_BUDGET: f64 = 2.0;
/// A lag keeps this far from 0 and π, in radians, where the frequency would have no bound.
const LAG_MARGIN: f64 = 0.005;
/// The share of the amplitude within which it has arrived.
const ARRIVED: f64 = 0.01;
/// The same for the frequency.
const TUNED: f64 = 1e-4;
/// A mode has been brought down once that takes less than this share of the level.
const LAST_BRAKING: f64 = 0.2;
/// A state is not entered if its growth rate times the lag is above this.
const HOLDABLE: f64 = 1.3;
/// Nor is a fold visited once harmonics have left less than this share of the level in the budget.
const SPENT: f64 = 0.5;
/// The lags for which a barrier must stand before it is believed.
const PATIENCE: f64 = 4.0;
/// Keeps a mode at rest from a division by zero.
const LEAST_AMPLITUDE: f64 = 1e-30;
/// The model is carried on from at least this share of the destination, since it has no slope at rest.
const LEAST_KNOWN: f64 = 1e-3;
/// The speed changes over half a period and this share of the lag.
const SMOOTHING: f64 = 0.1;
/// An amplitude that has arrived rests within this multiple of that tolerance, so that noise does not wake it.
const RESTING: f64 = 4.0;
/// The model is trusted up to the goal over this.
const KNOWN_RANGE: f64 = 3.0;
/// In the first move, the filter looks ahead to this multiple of the amplitude, and at least to this share of the goal.
const FIRST_HORIZON: (f64, f64) = (3.3, 0.03);

/// A goal, in the model's terms.
#[derive(Debug, Clone, Copy)]
pub(super) struct Order {
    pub goal: ModalGoal,
    pub ramp_s: f64,
}

/// What the way must keep to.
#[derive(Clone, Copy)]
pub(super) struct Bounds<'a> {
    /// The most load that a move may take, if that is given, and the load for one unit of the excitation.
    pub load: Option<f64>,
    pub load_per_unit: f64,
    /// The most amplitude that the notches and the demand allow at an angular frequency.
    pub cap: &'a dyn Fn(f64) -> f64,
    /// The mode's own lag less the one that a goal means.
    pub lag_offset: f64,
    pub omegas: (f64, f64),
    /// From a change in the drive to its showing in a reading.
    pub lag_s: f64,
}

/// The reference: where the response is meant to be.
#[derive(Debug, Clone)]
pub(super) struct Governor {
    pub amplitude: f64,
    pub velocity: f64,
    pub omega: f64,
    pub stage: ModalStage,
    pub jumps: u32,
    /// The amplitude that it is heading for.
    pub destination: f64,
    /// For how long it has been at its goal.
    pub resting_s: f64,
    /// The most load that the present move may take.
    pub budget: f64,
    /// The load at the goal.
    pub level: f64,
    /// Whether it has been at a goal yet.
    has_started: bool,
    pub order: Order,
    step: Step,
    branch: Branch,
    /// For how long it has stood before a point that it cannot hold.
    barred_s: f64,
}

/// The move that is under way.
#[derive(Debug, Clone, Copy, Default)]
struct Step {
    elapsed_s: f64,
    from_amplitude: f64,
    from_omega: f64,
    from_lag: f64,
    from_level: f64,
    from_load: f64,
    /// The share of the ramp that is over.
    progress: f64,
    haste: Haste,
}

/// Where a goal lies.
struct Aim {
    amplitude: f64,
    level: f64,
    /// The frequency to take on the way.
    omega: f64,
}

impl Governor {
    pub fn new(estimate: &Estimate, omega: f64, order: Order) -> Self {
        let mut governor = Self {
            amplitude: 0.0,
            velocity: 0.0,
            omega,
            stage: ModalStage::Moving,
            jumps: 0,
            destination: 0.0,
            resting_s: 0.0,
            budget: 0.0,
            has_started: false,
            level: 0.0,
            order,
            step: Step::default(),
            branch: Branch::default(),
            barred_s: 0.0,
        };
        governor.seat(estimate, estimate.lead().response.norm());
        governor.begin(estimate, order);
        governor
    }

    /// Goes on with a lead that has this amplitude.
    pub fn seat(&mut self, estimate: &Estimate, amplitude: f64) {
        self.amplitude = amplitude;
        self.velocity = 0.0;
        self.destination = amplitude;
        self.branch.seat(estimate.lead().dynamic(self.omega).re);
        self.step.from_amplitude = amplitude;
    }

    pub fn begin(&mut self, estimate: &Estimate, order: Order) {
        let dynamic = estimate.lead().at(self.amplitude).dynamic(self.omega);
        let from_lag = self.order.goal.lag().unwrap_or(dynamic.arg().abs());
        if !matches!(self.order.goal, ModalGoal::Level { .. }) {
            self.branch.seat(dynamic.re);
        }
        self.branch.begin_move();
        self.order = order;
        self.step = Step {
            from_amplitude: self.amplitude,
            from_omega: self.omega,
            from_lag,
            from_level: self.level,
            from_load: self.amplitude * dynamic.norm(),
            ..Step::default()
        };
        self.stage = ModalStage::Moving;
        self.resting_s = 0.0;
        self.barred_s = 0.0;
    }

    /// The amplitude at which the filter is to expect a nonlinearity. A level's first destination is that
    /// of the loop check's damping, and a joint can slip far below it. A response's is given.
    pub fn horizon(&self) -> f64 {
        if self.has_started || self.order.goal.is_response_given() {
            return self.destination;
        }
        (self.destination.min(FIRST_HORIZON.0 * self.amplitude))
            .max(FIRST_HORIZON.1 * self.destination)
    }

    /// Moves the reference on by `seconds`.
    pub fn advance(&mut self, observer: &Observer, bounds: &Bounds, seconds: f64) {
        let estimate = observer.model();
        let model = &estimate.model_of(estimate.lead, self.omega);
        let is_resting = self.order.goal == ModalGoal::Rest;
        let deviation = if self.stage == ModalStage::Moving {
            observer.stiffness_deviation()
        } else {
            0.0
        };
        let backbone = Backbone::new(
            *model,
            deviation,
            observer.slope_variance(),
            LEAST_KNOWN * self.destination + LEAST_AMPLITUDE,
        );
        self.step.elapsed_s += seconds;
        let progress = half_cosine(self.step.elapsed_s / self.order.ramp_s.max(seconds));
        self.amplitude = self.amplitude.max(LEAST_AMPLITUDE);
        let aim = self.aim(&backbone, bounds, progress, seconds);
        self.destination +=
            (aim.amplitude - self.destination) * (seconds / (2.0 * bounds.lag_s)).min(1.0);
        self.level = aim.level;
        self.budget = match self.order.goal {
            ModalGoal::Response { .. } | ModalGoal::Demanded { .. } => FREE_BUDGET * aim.level,
            ModalGoal::DemandedLag { .. } => HELD_BUDGET * aim.level.max(self.step.from_load),
            _ => (bounds.load.unwrap_or(0.0))
                .max(BUDGETS.0 * aim.level)
                .min(BUDGETS.1 * aim.level),
        };
        let mut speed = Speed {
            backbone: &backbone,
            model,
            amplitude: self.amplitude,
            omega: self.omega,
            level: aim.level,
            is_level_guessed: self.order.goal.is_response_given(),
            budget: self.budget,
            lag_s: bounds.lag_s,
        };
        speed.tune(aim.omega, self.order.goal.lag().is_some(), seconds);
        // A frequency that is given is kept to its last digit.
        if (speed.omega / aim.omega - 1.0).abs() < TUNED * TUNED {
            speed.omega = aim.omega;
        }
        self.omega = speed.omega;

        let rise = aim.amplitude - self.step.from_amplitude;
        let most = (bounds.cap)(self.omega).min(self.most_on_the_way(&backbone, aim.level));
        let on_the_way = (self.step.from_amplitude + rise * progress).min(most);
        let risen = progress - std::mem::replace(&mut self.step.progress, progress);
        let ramp = if on_the_way < most { rise * risen } else { 0.0 };
        let error = on_the_way - self.amplitude;
        let growth = estimate.growth_rate(estimate.lead, self.omega);
        let is_too_late = growth * bounds.lag_s > HOLDABLE;
        let is_spent = bounds.load.is_some_and(|load| load < SPENT * aim.level);
        if is_too_late || is_spent {
            self.branch.give_up_fold();
        }
        let is_leaving = self.branch.crossed && error < 0.0 && self.stage == ModalStage::Moving;
        let barrier = if self.is_out_of_bounds(&backbone, &aim, bounds) {
            Some(ModalStage::OutOfBounds)
        } else {
            (is_too_late && !is_resting && !is_leaving).then_some(ModalStage::TooLate)
        };
        self.barred_s = if barrier.is_some() {
            self.barred_s + seconds
        } else {
            0.0
        };
        self.step.haste.add(error, self.amplitude);
        let haste = self.step.haste.factor(observer);
        let wanted = speed.rate(haste) * error + ramp / seconds;
        let velocity = speed
            .restrain(wanted, self.known_amplitude(&aim))
            .min(if barrier.is_some() { 0.0 } else { f64::MAX });
        // A step in the load would ring the higher modes.
        self.velocity += (velocity - self.velocity)
            * (seconds / (PI / self.omega + SMOOTHING * bounds.lag_s)).min(1.0);
        self.amplitude = (self.amplitude + self.velocity * seconds).max(0.0);

        let is_within = |share: f64| error.abs() < share * aim.amplitude;
        let has_arrived = progress == 1.0
            && match is_resting {
                true => self.is_at_rest(model),
                false => {
                    is_within(ARRIVED)
                        && (self.omega / aim.omega - 1.0).abs() < TUNED
                        && !self.branch.awaits_fold()
                }
            };
        self.resting_s = if self.stage == ModalStage::Arrived && is_within(RESTING * ARRIVED) {
            self.resting_s + seconds
        } else {
            0.0
        };
        match barrier {
            Some(stage) if self.barred_s > PATIENCE * bounds.lag_s => self.stage = stage,
            None if has_arrived && self.stage == ModalStage::Moving => {
                self.stage = ModalStage::Arrived;
                self.jumps += u32::from(self.has_started && self.branch.has_jumped());
                self.has_started = !is_resting;
            }
            _ => {}
        }
    }

    /// Whether the drive may fade. A fade repeats the last period, so a load that is still braking
    /// would take the mode up again in the opposite phase.
    fn is_at_rest(&self, model: &ModalModel) -> bool {
        let braking = inertia(model.stiffness, self.omega) * self.velocity.abs();
        model.impedance.norm() * self.amplitude < self.level
            && braking < LAST_BRAKING * model.modal_constant.norm() * self.level
    }

    /// A level is meant for its own frequency, so on a long way the load goes evenly from the last
    /// to the next. Near the goal or the resonance that ends, since a hardening mode needs its amplitude first.
    fn most_on_the_way(&self, backbone: &Backbone, level: f64) -> f64 {
        let ModalGoal::Level { frequency_hz, .. } = self.order.goal else {
            return f64::INFINITY;
        };
        let left = |omega: f64| (TAU * frequency_hz / omega).ln().abs();
        let detuning = (backbone.stiffness(self.amplitude).re.sqrt() / self.omega).ln();
        if left(self.omega).min(detuning.abs()) < FARTHEST_TUNING || self.step.from_load == 0.0 {
            return f64::INFINITY;
        }
        let share = (left(self.omega) / left(self.step.from_omega)).min(1.0);
        let load = level * (self.step.from_load / level).powf(share);
        load * self.amplitude / backbone.load(self.amplitude, self.omega)
    }

    /// The amplitude up to which the model is trusted. A first move has far to go, so it may hurry
    /// as far as the budget has room for a surprise.
    fn known_amplitude(&self, aim: &Aim) -> f64 {
        let room =
            f64::from(!self.has_started) * (self.budget / aim.level - 1.0) / (BUDGETS.1 - 1.0);
        #[expect(clippy::manual_clamp, reason = "max drops the NaN of a level of zero")]
        let share = room.max(1.0 / KNOWN_RANGE).min(1.0);
        aim.amplitude * share
    }

    fn is_out_of_bounds(&self, backbone: &Backbone, aim: &Aim, bounds: &Bounds) -> bool {
        let (low, high) = bounds.omegas;
        let rise = backbone.stiffness(aim.amplitude).re - backbone.stiffness(self.amplitude).re;
        let at_end = (aim.omega * aim.omega + rise).sqrt();
        self.order.goal.lag().is_some()
            && (aim.omega.min(at_end) > high || aim.omega.max(at_end) < low)
    }

    fn aim(&mut self, backbone: &Backbone, bounds: &Bounds, progress: f64, seconds: f64) -> Aim {
        let Step {
            from_omega,
            from_lag,
            from_load,
            ..
        } = self.step;
        let ramped = |hz: f64| from_omega + (TAU * hz - from_omega) * progress;
        let notch = bounds.cap;
        // The sine of the goal's lag, and the frequency for the lag that has been reached on the way.
        let at_lag = |radians: f64| {
            let within = |lag: f64| lag.clamp(LAG_MARGIN, PI - LAG_MARGIN);
            let lag = within(radians + bounds.lag_offset);
            let on_the_way = within(lag + (from_lag - radians) * (1.0 - progress));
            let stiffness = backbone.stiffness(self.amplitude);
            let square = stiffness.re - stiffness.im / on_the_way.tan();
            (lag.sin(), square.max(0.0).sqrt())
        };
        match self.order.goal {
            ModalGoal::Level {
                frequency_hz,
                level,
            } => {
                let level = level * bounds.load_per_unit;
                let (omega, notch) = (TAU * frequency_hz, notch(TAU * frequency_hz));
                let (target, lags) = (Target { level, omega }, seconds / bounds.lag_s);
                let now = Position {
                    amplitude: self.amplitude,
                    omega: self.omega,
                    is_moving: self.stage == ModalStage::Moving,
                };
                let amplitude = match self.branch.is_notched(backbone, target, notch) {
                    true => notch,
                    false => self.branch.follow(backbone, target, now, lags).min(notch),
                };
                Aim {
                    amplitude,
                    level,
                    omega: ramped(frequency_hz),
                }
            }
            ModalGoal::Lag { radians, level } => {
                let level = level * bounds.load_per_unit;
                let (sine, omega) = at_lag(radians);
                let amplitude = backbone
                    .amplitude_at_lag(level, sine)
                    .min(notch(self.omega));
                Aim {
                    amplitude,
                    level,
                    omega,
                }
            }
            ModalGoal::DemandedLag { radians } => {
                let (sine, omega) = at_lag(radians);
                let amplitude = notch(self.omega);
                let resonance = backbone.stiffness(amplitude).re.max(0.0).sqrt();
                let level = backbone.load(amplitude, resonance) / sine;
                Aim {
                    amplitude,
                    level,
                    omega,
                }
            }
            ModalGoal::Response { frequency_hz, .. } | ModalGoal::Demanded { frequency_hz } => {
                let amplitude = notch(TAU * frequency_hz);
                let omega = ramped(frequency_hz);
                Aim {
                    amplitude,
                    level: backbone
                        .load(amplitude, TAU * frequency_hz)
                        .max(from_load)
                        .max(backbone.load(self.amplitude.min(amplitude), omega)),
                    omega,
                }
            }
            ModalGoal::Rest | ModalGoal::Free | ModalGoal::Sweep { .. } => Aim {
                amplitude: 0.0,
                level: self.step.from_level,
                omega: self.omega,
            },
        }
    }
}
