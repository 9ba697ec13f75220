//! Control of the fundamental near one mode, from a model that is learned as the test runs.

mod command;
mod demodulator;
mod governor;
mod model;
mod observer;
mod regulator;
mod steady_state;

pub use command::{ModalCommand, ModalGoal, ModalSensors, ModalStage, ModalStatus};
pub use model::ModalModel;

use super::ramp::{Ramp, ramp_samples};
use super::{Adjustable, Phase, magnitude};
use crate::error::{Checked, ParameterError, not_negative, positive, require};
use demodulator::{Demodulator, READINGS, Reading};
use governor::Order;
use num_complex::Complex64;
use observer::Measurement;
use regulator::{Regulator, Setting, Settings};
use std::f64::consts::TAU;

/// Sets the drive's fundamental and its frequency near one mode, with no gain to choose.
///
/// Near a resonance the excitation is the small difference of two large terms, and a loop that
/// holds it must wait for the structure's own decay. So this holds the response instead, and
/// moves it to where a [`ModalModel`] says that the excitation is on level. A Kalman filter keeps
/// that model true to the measurements, so a first guess within a few percent is enough.
///
/// It holds states that are unstable under a fixed drive, as long as their
/// [growth rate](ModalModel::growth_rate) is below about the inverse of the latency plus two
/// periods. Until it is engaged, it passes another controller's fundamental on.
#[derive(Debug, Clone)]
pub struct ModalControl {
    sample_rate_hz: f64,
    sensors: ModalSensors,
    interference: [f64; 2],
    settings: Settings,
    demodulator: Demodulator,
    samples: u64,
    state: State,
    /// The oscillator's own angular frequency, which the offset adds to.
    base_omega: f64,
    /// The output runs straight to its next value, in `left` steps of `slope`.
    output: Setting,
    slope: Setting,
    left: u64,
    /// The share of the output that is passed on from the input.
    passed: Ramp,
}

#[derive(Debug, Clone)]
enum State {
    Released,
    /// Until the next reading.
    Engaging(ModalModel, Order),
    Engaged(Box<Regulator>),
}

impl ModalControl {
    /// The fewest samples per period that it can work with.
    pub const FEWEST_SAMPLES: f64 = 2.0 * READINGS as f64;

    /// A controller that is not engaged. `latency_s` is the time from a drive sample to its effect.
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
            sensors,
            interference: [0.0; 2],
            settings: Settings {
                latency_s: not_negative("latency_s", latency_s)?,
                limit_v: positive("limit_v", limit_v)?,
                budget: 0.0,
                notch: f64::INFINITY,
                omegas: (0.0, highest),
            },
            demodulator: Demodulator::new(sample_rate_hz),
            samples: 0,
            state: State::Released,
            base_omega: 0.0,
            output: Setting::default(),
            slope: Setting::default(),
            left: 0,
            passed: Ramp::at(1.0),
        })
    }

    /// Takes one frame: the drive that caused it, the excitation and the response, with its phase.
    /// Returns the drive's fundamental, in volts, and an offset in Hz for an [`Nco`](super::Nco).
    /// While it is not engaged, those are `fundamental` and zero.
    #[inline]
    pub fn step(
        &mut self,
        frame: [f64; 3],
        phase: &Phase,
        fundamental: Complex64,
    ) -> (Complex64, f64) {
        self.samples += 1;
        if let Some(reading) = self.demodulator.step(frame, phase) {
            self.act_on(&reading);
        }
        if self.left > 0 {
            self.left -= 1;
            self.output = Setting {
                drive: self.output.drive + self.slope.drive,
                omega: self.output.omega + self.slope.omega,
            };
        }
        if matches!(self.state, State::Engaged(_)) {
            return (
                self.output.drive,
                (self.output.omega - self.base_omega) / TAU,
            );
        }
        let drive = self.output.drive + (fundamental - self.output.drive) * self.passed.advance();
        if !self.passed.is_moving() {
            self.output.drive = fundamental;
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

    fn act_on(&mut self, reading: &Reading) {
        let (now_s, measurement) = (
            self.samples as f64 / self.sample_rate_hz,
            self.measure(reading),
        );
        let load_per_unit = self.sensors.load_per_unit(reading.omega).norm();
        if let State::Engaging(model, order) = self.state {
            self.output.omega = self.base_omega;
            let regulator =
                Regulator::new(model, order, measurement, load_per_unit, now_s, self.output);
            self.state = State::Engaged(Box::new(regulator));
        } else if let State::Engaged(regulator) = &mut self.state {
            let mut next = regulator.update(
                measurement,
                load_per_unit,
                now_s,
                self.output,
                &self.settings,
            );
            next.drive *= (self.settings.limit_v / magnitude(next.drive)).min(1.0);
            self.left =
                (self.sample_rate_hz * TAU / (reading.omega * READINGS as f64)).ceil() as u64;
            let share = 1.0 / self.left as f64;
            self.slope = Setting {
                drive: (next.drive - self.output.drive) * share,
                omega: (next.omega - self.output.omega) * share,
            };
        }
    }

    fn measure(
        &self,
        &Reading {
            phasors: [drive, excitation, response],
            omega,
        }: &Reading,
    ) -> Measurement {
        let (load, displacement) = self.sensors.convert(omega, excitation, response);
        // A Hann window of two periods has the noise bandwidth of 4/3 of a period.
        let share = 2.0 / (4.0 / 3.0 * self.sample_rate_hz * TAU / omega).sqrt();
        let [of_excitation, of_response] = [0, 1].map(|i| {
            Complex64::from((share * self.sensors.noise_rms[i]).hypot(self.interference[i]))
        });
        let (load_noise, through_base) =
            self.sensors.convert(omega, of_excitation, Complex64::ZERO);
        let response_noise = self
            .sensors
            .convert(omega, Complex64::ZERO, of_response)
            .1
            .norm()
            .hypot(through_base.norm());
        let derivative = self.sensors.response_derivative;
        Measurement {
            drive,
            load,
            response: displacement,
            omega,
            noise: [load_noise.norm(), response_noise],
            derivative,
        }
    }

    fn check_frequency(&self, hz: f64) -> Checked<f64> {
        let is_sampled = hz > 0.0 && hz * Self::FEWEST_SAMPLES <= self.sample_rate_hz;
        require(
            "frequency_hz",
            hz,
            is_sampled,
            "positive and at most an eighth of the sample rate",
        )
    }

    fn order(&self, goal: ModalGoal, ramp_s: f64) -> Checked<Order> {
        match goal {
            ModalGoal::Level {
                frequency_hz,
                level: size,
            }
            | ModalGoal::Response {
                frequency_hz,
                displacement: size,
            } => {
                self.check_frequency(frequency_hz)?;
                positive("level", size)?;
            }
            ModalGoal::Lag { radians, level } => {
                require(
                    "lag",
                    radians,
                    radians > 0.0 && radians < TAU / 2.0,
                    "between 0 and π",
                )?;
                positive("level", level)?;
            }
            ModalGoal::Rest => {}
        }
        Ok(Order {
            goal,
            ramp_s: not_negative("ramp_s", ramp_s)?,
        })
    }
}

impl Adjustable for ModalControl {
    type Command = ModalCommand;

    fn apply(&mut self, command: &ModalCommand) -> Checked {
        match *command {
            ModalCommand::Engage {
                model,
                oscillator_hz,
                goal,
                ramp_s,
            } => {
                model.check()?;
                if goal == ModalGoal::Rest || matches!(self.state, State::Engaged(_)) {
                    return Err(ParameterError::new(
                        "goal",
                        "must not be rest, and the controller must be released",
                    ));
                }
                let order = self.order(goal, ramp_s)?;
                self.base_omega = TAU * self.check_frequency(oscillator_hz)?;
                self.state = State::Engaging(model, order);
            }
            ModalCommand::Move { goal, ramp_s } => {
                match (self.order(goal, ramp_s)?, &mut self.state) {
                    (order, State::Engaged(regulator)) => regulator.begin(order),
                    _ => {
                        return Err(ParameterError::new(
                            "goal",
                            "needs a controller that is engaged",
                        ));
                    }
                }
            }
            ModalCommand::Release { ramp_s } => {
                let samples = ramp_samples(ramp_s, self.sample_rate_hz)?;
                (self.state, self.left, self.passed) = (State::Released, 0, Ramp::at(0.0));
                self.passed.start(1.0, samples.max(1));
            }
            ModalCommand::Notch(displacement) => {
                self.settings.notch = positive("notch", displacement)?
            }
            ModalCommand::Budget(level) => self.settings.budget = not_negative("budget", level)?,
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
                self.interference = [
                    not_negative("interference", excitation)?,
                    not_negative("interference", response)?,
                ];
            }
            ModalCommand::Hold(held) => {
                if let State::Engaged(regulator) = &mut self.state {
                    regulator.hold(held);
                }
            }
            ModalCommand::Latency(seconds) => {
                let has_changed = not_negative("latency_s", seconds)? != self.settings.latency_s;
                self.settings.latency_s = seconds;
                if let (State::Engaged(regulator), true) = (&mut self.state, has_changed) {
                    regulator.realign();
                }
            }
        }
        Ok(())
    }
}
