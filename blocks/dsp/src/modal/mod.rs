//! Control of the fundamental, from a model of the rig that is learned as the test runs.

mod branch;
mod command;
mod correction;
mod covariance;
mod decoupling;
mod demodulator;
mod distortion;
mod doubts;
mod equation;
mod estimate;
mod fallback;
mod feedback;
mod flaws;
mod governor;
mod haste;
mod in_flight;
mod measurement;
mod mode;
mod model;
mod observer;
mod outlook;
mod output;
mod pair_gain;
mod pairing;
mod partner;
mod places;
mod plan;
mod prediction;
mod reference;
mod regulator;
mod rig;
mod scale;
mod settings;
mod speed;
mod steady_state;
mod sweep;
mod swing;
mod timing;
mod trust;

pub use command::{Demand, ModalCommand, ModalGoal, ModalSensors, ModalStage, ModalStatus};
pub use model::ModalModel;
pub use rig::{RigMode, RigModel};

use super::ramp::{Ramp, ramp_samples};
use super::{Adjustable, Phase, Trend, magnitude};
use crate::error::{Checked, ParameterError, not_negative, positive, require};
use demodulator::{Demodulator, READINGS, Reading};
use estimate::Estimate;
use governor::Order;
use measurement::Measurement;
use num_complex::Complex64;
use output::Output;
use regulator::Regulator;
use settings::Settings;
use std::f64::consts::TAU;
use std::sync::Arc;
use timing::Timing;

/// More readings than this in a lag would cost time, and tell nothing new.
const READINGS_PER_LAG: f64 = 32.0;
/// The damping of a mode that stands in for none. Any that lets it die down would do.
const UNSEEN_DAMPING: f64 = 0.1;

/// Sets the drive's fundamental and its frequency on any structure, with no gain to choose.
///
/// Near a resonance the excitation is the small difference of two large terms, and a loop that
/// holds it must wait for the structure's own decay. So this moves the modes to where a
/// [`RigModel`] says that the excitation is on level, and holds them there. A Kalman filter keeps
/// that model true to the measurements, so a first guess within a few percent is enough. Far from
/// every mode, the filter alone acts, as an integrator does.
///
/// It holds states that are unstable under a fixed drive, as long as their
/// [growth rate](ModalModel::growth_rate) is below about the inverse of the latency plus two
/// periods. Until it is engaged, it passes another controller's fundamental on.
#[derive(Debug, Clone)]
pub struct ModalControl {
    sample_rate_hz: f64,
    rig: Option<Arc<RigModel>>,
    /// By the rig's output.
    sensors: Vec<ModalSensors>,
    /// By channel.
    interference: Vec<f64>,
    settings: Settings,
    demodulator: Demodulator,
    samples: u64,
    state: State,
    /// The oscillator's own angular frequency, which the offset adds to.
    base_omega: f64,
    output: Output,
    /// The share of the output that is passed on from the input.
    passed: Ramp,
}

#[derive(Debug, Clone)]
enum State {
    Released,
    /// Until the next reading.
    Engaging(Box<Estimate>, Order),
    Engaged(Box<Regulator>),
}

impl ModalControl {
    /// The fewest samples per period that it can work with.
    pub const FEWEST_SAMPLES: f64 = READINGS as f64;

    /// A controller for one response, which [`ModalCommand::Engage`] gives a model of one mode.
    /// `latency_s` is the time from a drive sample to its effect.
    pub fn new(
        sample_rate_hz: f64,
        latency_s: f64,
        limit_v: f64,
        sensors: ModalSensors,
    ) -> Checked<Self> {
        sensors.check()?;
        let highest = TAU * positive("sample_rate_hz", sample_rate_hz)? / Self::FEWEST_SAMPLES;
        Ok(Self {
            sample_rate_hz,
            rig: None,
            sensors: vec![sensors; 2],
            interference: vec![0.0; 2],
            settings: Settings {
                latency_s: not_negative("latency_s", latency_s)?,
                limit_v: positive("limit_v", limit_v)?,
                budget: None,
                notch: f64::INFINITY,
                demand: None,
                omegas: (0.0, highest),
                followed: None,
            },
            demodulator: Demodulator::new(sample_rate_hz, 3),
            samples: 0,
            state: State::Released,
            base_omega: 0.0,
            output: Output::default(),
            passed: Ramp::at(1.0),
        })
    }

    /// A controller for a whole rig, which [`ModalCommand::Start`] engages.
    pub fn for_rig(
        sample_rate_hz: f64,
        latency_s: f64,
        limit_v: f64,
        mut rig: Arc<RigModel>,
    ) -> Checked<Self> {
        let outputs = rig.sensors.len();
        // The last mode leads where no other can. One that nothing shows, out of reach, changes nothing.
        let unseen = RigMode::new(
            sample_rate_hz,
            UNSEEN_DAMPING,
            vec![Complex64::ZERO; outputs],
        );
        Arc::make_mut(&mut rig).modes.push(unseen);
        Ok(Self {
            sensors: rig.sensors.clone(),
            interference: vec![0.0; outputs],
            demodulator: Demodulator::new(sample_rate_hz, outputs + 1),
            rig: Some(rig.clone()),
            ..Self::new(sample_rate_hz, latency_s, limit_v, rig.sensors[0])?
        })
    }

    /// The samples in a frame: the drive, the excitation and each response.
    pub fn signals(&self) -> usize {
        self.sensors.len() + 1
    }

    /// [`step_frame`](Self::step_frame) for one response.
    #[inline]
    pub fn step(
        &mut self,
        frame: [f64; 3],
        phase: &Phase,
        fundamental: Complex64,
    ) -> (Complex64, f64) {
        self.step_frame(&frame, phase, fundamental)
    }

    /// Takes one frame: the drive that caused it, the excitation and the responses, with its phase.
    /// Returns the drive's fundamental, in volts, and an offset in Hz for an [`Nco`](super::Nco).
    /// While it is not engaged, those are `fundamental` and zero.
    #[inline]
    pub fn step_frame(
        &mut self,
        frame: &[f64],
        phase: &Phase,
        fundamental: Complex64,
    ) -> (Complex64, f64) {
        self.samples += 1;
        if let Some(reading) = self.demodulator.step(frame, phase) {
            self.act_on(&reading, phase.frequency_hz);
        }
        let own = self.output.advance(self.settings.limit_v);
        if matches!(self.state, State::Engaged(_)) {
            return (own, (self.output.straight.omega - self.base_omega) / TAU);
        }
        let drive = own + (fundamental - own) * self.passed.advance();
        if !self.passed.is_moving() {
            self.output.straight.drive = fundamental;
        }
        (drive, 0.0)
    }

    /// What it is doing, and the model as it stands. `None` while it is not engaged.
    pub fn status(&self) -> Option<ModalStatus> {
        if let State::Engaged(regulator) = &self.state {
            Some(regulator.status())
        } else {
            None
        }
    }

    /// The trend that the last step has found, if any. In a sweep through a nonlinear mode there is
    /// one a few times in a period, for the [harmonics' controllers](super::HarmonicPi::follow).
    #[inline]
    pub fn take_trend(&mut self) -> Option<Trend> {
        self.regulator()?.trend.take()
    }

    fn now_s(&self) -> f64 {
        self.samples as f64 / self.sample_rate_hz
    }

    /// `hz` is the newest frame's frequency, which a sweep has taken beyond the reading's.
    fn timing(&mut self, reading: &Reading, hz: f64) -> Timing {
        // Readings come at whole samples, but their windows lie evenly in phase.
        let sector_s = TAU / (reading.omega * READINGS as f64);
        let window_s = (2 * READINGS + reading.sectors - 1) as f64 * sector_s;
        let lag_s = self.settings.latency_s + window_s;
        self.demodulator.stride = ((lag_s / sector_s / READINGS_PER_LAG) as usize).max(1);
        Timing {
            now_s: self.now_s(),
            shown_s: self.now_s() - self.settings.latency_s - window_s / 2.0,
            elapsed_s: reading.sectors as f64 * sector_s,
            seconds: self.demodulator.stride as f64 / (hz * READINGS as f64),
            lag_s,
        }
    }

    fn act_on(&mut self, reading: &Reading, hz: f64) {
        let timing = self.timing(reading, hz);
        let now = Measurement::new(
            reading,
            &self.sensors,
            &self.interference,
            self.sample_rate_hz,
        );
        match &mut self.state {
            State::Released => {}
            State::Engaging(estimate, order) => {
                let estimate = Estimate::clone(estimate);
                self.output.straight.omega = self.base_omega;
                let setting = self.output.straight;
                let regulator =
                    Regulator::new(estimate, *order, now, setting, &self.settings, timing);
                self.state = State::Engaged(Box::new(regulator));
            }
            State::Engaged(regulator) => {
                let mut next = regulator.update(now, self.output.straight, &self.settings, timing);
                next.drive *= (self.settings.limit_v / magnitude(next.drive)).min(1.0);
                let samples = (self.sample_rate_hz * timing.seconds).ceil().max(1.0);
                self.output.head_for(next, samples);
            }
        }
    }

    fn check_frequency(&self, hz: f64) -> Checked<f64> {
        let is_sampled = hz > 0.0 && hz * Self::FEWEST_SAMPLES <= self.sample_rate_hz;
        let wanted = "positive and at most a quarter of the sample rate";
        require("frequency_hz", hz, is_sampled, wanted)
    }

    fn order(&self, goal: ModalGoal, ramp_s: f64) -> Checked<Order> {
        if let Some(hz) = goal.frequency_hz() {
            self.check_frequency(hz)?;
        }
        if let Some(radians) = goal.lag() {
            let is_lag = radians > 0.0 && radians < TAU / 2.0;
            require("lag", radians, is_lag, "between 0 and π")?;
        }
        match goal {
            ModalGoal::Level { level, .. } => positive("level", level)?,
            ModalGoal::Response { displacement, .. } if self.sensors.len() > 1 => {
                positive("level", displacement)?
            }
            ModalGoal::Lag { level, .. } => positive("level", level)?,
            ModalGoal::Sweep { duration_s, .. } if self.settings.demand.is_some() => {
                not_negative("duration_s", duration_s)?
            }
            ModalGoal::Demanded { .. } | ModalGoal::DemandedLag { .. }
                if self.settings.demand.is_some() =>
            {
                0.0
            }
            ModalGoal::Rest | ModalGoal::Free => 0.0,
            _ => return Err(ParameterError::new("goal", "needs a demand or a response")),
        };
        Ok(Order {
            goal,
            ramp_s: not_negative("ramp_s", ramp_s)?,
        })
    }

    fn engage(&mut self, estimate: Estimate, oscillator_hz: f64, order: Order) -> Checked {
        let is_point = !matches!(
            order.goal,
            ModalGoal::Rest | ModalGoal::Free | ModalGoal::Sweep { .. }
        );
        if !is_point || matches!(self.state, State::Engaged(_)) {
            let problem = "must be a point, and the controller must be released";
            return Err(ParameterError::new("goal", problem));
        }
        self.base_omega = TAU * self.check_frequency(oscillator_hz)?;
        self.settings.followed = self
            .settings
            .followed
            .filter(|&mode| mode < estimate.modes.len());
        self.state = State::Engaging(Box::new(estimate), order);
        Ok(())
    }

    fn regulator(&mut self) -> Option<&mut Regulator> {
        match &mut self.state {
            State::Engaged(regulator) => Some(regulator),
            _ => None,
        }
    }

    fn set_tone(&mut self, channel: usize, amplitude: f64) -> Checked {
        let unknown = || ParameterError::new("channel", "must be one of the controller's");
        *self.interference.get_mut(channel).ok_or_else(unknown)? =
            not_negative("interference", amplitude)?;
        Ok(())
    }
}

impl Adjustable for ModalControl {
    type Command = ModalCommand;

    fn apply(&mut self, command: &ModalCommand) -> Checked {
        let lacks = |name, what: &str| ParameterError::new(name, format!("needs {what}"));
        match *command {
            ModalCommand::Engage {
                model,
                oscillator_hz,
                goal,
                ramp_s,
            } => {
                model.check()?;
                let sensors = self.sensors.get(1).ok_or(lacks("model", "a response"))?;
                let estimate = Estimate::of_mode(&model, *sensors)?;
                self.engage(estimate, oscillator_hz, self.order(goal, ramp_s)?)?;
            }
            ModalCommand::Start {
                oscillator_hz,
                goal,
                ramp_s,
            } => {
                let rig = self.rig.clone().ok_or(lacks("start", "a rig's model"))?;
                self.engage(Estimate::new(rig), oscillator_hz, self.order(goal, ramp_s)?)?;
            }
            ModalCommand::Move { goal, ramp_s } => {
                let order = self.order(goal, ramp_s)?;
                let (now_s, omega) = (self.now_s(), self.output.straight.omega);
                let regulator = self
                    .regulator()
                    .ok_or(lacks("goal", "a controller that is engaged"))?;
                regulator.begin(order, now_s, omega);
            }
            ModalCommand::Release { ramp_s } => {
                let samples = ramp_samples(ramp_s, self.sample_rate_hz)?;
                self.state = State::Released;
                self.output.stop();
                self.passed = Ramp::at(0.0);
                self.passed.start(1.0, samples.max(1));
            }
            ModalCommand::Notch(displacement) => {
                self.settings.notch = positive("notch", displacement)?
            }
            ModalCommand::Budget(level) => {
                self.settings.budget = Some(not_negative("budget", level)?)
            }
            ModalCommand::Bounds { low_hz, high_hz } => {
                require(
                    "low_hz",
                    low_hz,
                    (0.0..=high_hz).contains(&low_hz),
                    "from zero to high_hz",
                )?;
                self.settings.omegas = (TAU * low_hz, TAU * self.check_frequency(high_hz)?);
            }
            ModalCommand::Interference([excitation, response]) => {
                not_negative("interference", excitation)?;
                self.set_tone(1, response)?;
                self.set_tone(0, excitation)?;
            }
            ModalCommand::Tone { channel, amplitude } => self.set_tone(channel, amplitude)?,
            ModalCommand::Demand(ref demand) => self.settings.demand = Some(demand.clone()),
            ModalCommand::Follow(mode) => {
                let is_known = mode < self.rig.as_ref().map_or(1, |rig| rig.modes.len());
                require("mode", mode as f64, is_known, "one of the model's")?;
                self.settings.followed = Some(mode);
            }
            ModalCommand::Oscillator(hz) => self.base_omega = TAU * self.check_frequency(hz)?,
            ModalCommand::Halt => self.regulator().into_iter().for_each(Regulator::halt),
            ModalCommand::Blind => self.regulator().into_iter().for_each(Regulator::go_blind),
            ModalCommand::Hold(held) => self.regulator().into_iter().for_each(|law| law.hold(held)),
            ModalCommand::Latency(seconds) => {
                let has_changed = not_negative("latency_s", seconds)? != self.settings.latency_s;
                self.settings.latency_s = seconds;
                if let (Some(regulator), true) = (self.regulator(), has_changed) {
                    regulator.realign();
                }
            }
        }
        Ok(())
    }
}
