//! What a [`ModalControl`](super::ModalControl) is told, and what it tells.

use super::ModalModel;
use crate::InputResponse;
use crate::error::{Checked, not_negative, require};
use num_complex::Complex64;
use std::f64::consts::TAU;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

/// What the two sensors of a [`ModalControl`](super::ModalControl) measure.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct ModalSensors {
    /// How often the response is differentiated: 0 for a displacement or a strain, 1 for a
    /// velocity and 2 for an acceleration.
    pub response_derivative: i32,
    /// The same for the excitation, if it is a base's motion and not a force.
    pub base_derivative: Option<i32>,
    /// Whether the base's motion is taken off the response.
    pub relative_to_base: bool,
    /// The noise of the excitation and of the response, in their own units.
    pub noise_rms: [f64; 2],
    /// What their inputs do to them.
    pub inputs: [InputResponse; 2],
}

impl ModalSensors {
    /// The load and the displacement that the sensors' phasors at `omega`, in rad/s, stand for.
    pub fn convert(
        &self,
        omega: f64,
        excitation: Complex64,
        response: Complex64,
    ) -> (Complex64, Complex64) {
        let (load, response) = (
            excitation * self.load_per_unit(omega),
            self.inputs[1].undo(omega / TAU, response),
        );
        let base = if self.relative_to_base {
            -load / (omega * omega)
        } else {
            Complex64::ZERO
        };
        (
            load,
            response * Complex64::new(0.0, omega).powi(-self.response_derivative) - base,
        )
    }

    /// A base loads the structure through its acceleration.
    pub(super) fn load_per_unit(&self, omega: f64) -> Complex64 {
        let factor = Complex64::new(0.0, omega)
            .powi(self.base_derivative.map_or(0, |derivative| 2 - derivative));
        self.inputs[0].undo(omega / TAU, factor)
    }

    pub(super) fn check(&self) -> Checked {
        for derivative in [self.response_derivative, self.base_derivative.unwrap_or(0)] {
            require(
                "derivative",
                derivative.into(),
                (0..=2).contains(&derivative),
                "0, 1 or 2",
            )?;
        }
        for input in self.inputs {
            crate::error::finite("delay_s", input.delay_s)?;
            not_negative("coupling_hz", input.coupling_hz)?;
        }
        self.noise_rms
            .iter()
            .try_for_each(|&rms| not_negative("noise_rms", rms).map(drop))
    }
}

/// What a test allows of its channels together, such as a level with notches, or control sensors.
#[derive(Clone)]
pub struct Demand(Arc<AssertUnwindSafe<Box<DemandRule>>>);

type DemandRule = dyn Fn(f64, &[f64]) -> [f64; 2] + Send + Sync;

impl Demand {
    /// `rule` takes a frequency in Hz and the amplitudes of the load and of each response, as a
    /// displacement. It returns the shares that they have reached of the level, and of the tightest
    /// notch. Both must grow in proportion to the amplitudes.
    pub fn new(rule: impl Fn(f64, &[f64]) -> [f64; 2] + Send + Sync + 'static) -> Self {
        Self(Arc::new(AssertUnwindSafe(Box::new(rule))))
    }

    pub(super) fn shares(&self, omega: f64, amplitudes: &[f64]) -> [f64; 2] {
        (self.0.0)(omega / TAU, amplitudes)
    }
}

impl std::fmt::Debug for Demand {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Demand")
    }
}

impl PartialEq for Demand {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// A state to reach. Levels are peak values, in the excitation's unit.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum ModalGoal {
    /// A point of a stepped sine. The response stays on its branch until that ends.
    Level {
        /// The fundamental.
        frequency_hz: f64,
        /// The excitation.
        level: f64,
    },
    /// A point of a backbone, or of a test stepped in phase.
    Lag {
        /// The lag of the displacement behind the load: π/2 at resonance.
        radians: f64,
        /// The excitation.
        level: f64,
    },
    /// A point at which the first response is held.
    Response {
        /// The fundamental.
        frequency_hz: f64,
        /// The response's peak, as a displacement.
        displacement: f64,
    },
    /// A response so small that the drive can fade out without jolting the structure.
    Rest,
    /// A point at which the [`Demand`] is just met.
    Demanded {
        /// The fundamental.
        frequency_hz: f64,
    },
    /// A sweep from the present frequency, in which the [`Demand`] is just met.
    Sweep {
        /// The last frequency, at which it stays.
        end_hz: f64,
        /// The time to get there.
        duration_s: f64,
        /// Equal ratios in equal times, instead of equal differences.
        logarithmic: bool,
    },
    /// A lag at which the [`Demand`] is just met, so that a response is held under phase control.
    DemandedLag {
        /// The lag of the displacement behind the load: π/2 at resonance.
        radians: f64,
    },
    /// No load at all, so that the structure decays as if the exciter were not there. The frequency
    /// follows the leading mode's.
    Free,
}

impl ModalGoal {
    /// Whether its load is only what the model expects a response to take.
    pub(super) fn is_response_given(&self) -> bool {
        matches!(
            self,
            Self::Response { .. } | Self::Demanded { .. } | Self::DemandedLag { .. }
        )
    }

    /// The lag that it holds, if any.
    pub(super) fn lag(&self) -> Option<f64> {
        match *self {
            Self::Lag { radians, .. } | Self::DemandedLag { radians } => Some(radians),
            _ => None,
        }
    }

    /// The frequency that it ends at, if it names one.
    pub(super) fn frequency_hz(&self) -> Option<f64> {
        match *self {
            Self::Level { frequency_hz, .. }
            | Self::Response { frequency_hz, .. }
            | Self::Demanded { frequency_hz } => Some(frequency_hz),
            Self::Sweep { end_hz, .. } => Some(end_hz),
            Self::Lag { .. } | Self::DemandedLag { .. } | Self::Rest | Self::Free => None,
        }
    }
}

/// Changes to a [`ModalControl`](super::ModalControl). None steps the drive.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum ModalCommand {
    /// Takes the fundamental over with a model of one mode in the first response, and heads for a
    /// first goal.
    Engage {
        /// The first guess.
        model: ModalModel,
        /// The oscillator's own frequency.
        oscillator_hz: f64,
        /// Where to go.
        goal: ModalGoal,
        /// The least time to get there.
        ramp_s: f64,
    },
    /// Heads for another goal.
    Move {
        /// Where to go.
        goal: ModalGoal,
        /// The least time to get there.
        ramp_s: f64,
    },
    /// Hands the fundamental back. The offset ends at once, so set the oscillator at the same sample.
    Release {
        /// The time over which the drive blends into the input.
        ramp_s: f64,
    },
    /// The most excitation that a move may take. At first, and at least, that is 15 % over the
    /// goal's level. A lightly damped mode moves faster with more. With less than half of
    /// the level, a response is not taken up to a fold that the goal lies beyond.
    Budget(f64),
    /// The frequencies within which a lag is sought.
    Bounds {
        /// The lowest.
        low_hz: f64,
        /// The highest.
        high_hz: f64,
    },
    /// The peak amplitudes of any other tone, such as hum, that lies within an octave of the
    /// fundamental in the excitation and in the response. They are treated as noise.
    Interference([f64; 2]),
    /// Freezes the drive at what holds the present response, or lets control go on. A state that is
    /// unstable under a fixed drive stays under control.
    Hold(bool),
    /// Sets the latency, in seconds, after it has been measured again.
    Latency(f64),
    /// The displacement that the first response is not to pass, whatever the goal. The excitation
    /// gives way.
    Notch(f64),
    /// Takes the fundamental over with the [`RigModel`](super::RigModel) that the controller was
    /// made for, and heads for a first goal.
    Start {
        /// The oscillator's own frequency.
        oscillator_hz: f64,
        /// Where to go.
        goal: ModalGoal,
        /// The least time to get there.
        ramp_s: f64,
    },
    /// What no goal may pass. The excitation gives way.
    Demand(Demand),
    /// The mode whose lag a goal means, by its place in the model. At first it is the foremost.
    Follow(usize),
    /// Says that the oscillator's own frequency has been set to this, in Hz, at the same sample.
    /// The offset makes up for that. A small offset loses no digits on its way.
    Oscillator(f64),
    /// Ends a sweep at the frequency that it has reached.
    Halt,
    /// Goes on from the model and the excitation alone, since a response sensor has been lost.
    Blind,
    /// [`Interference`](Self::Interference) in one channel.
    Tone {
        /// The excitation is 0, and the responses count from 1.
        channel: usize,
        /// The peak amplitude.
        amplitude: f64,
    },
}

/// What a [`ModalControl`](super::ModalControl) is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ModalStage {
    /// It is on its way to the goal.
    Moving,
    /// It has come within 1 % of the goal, and holds it.
    Arrived,
    /// It goes no further, since the response would run away faster than the loop can answer.
    TooLate,
    /// It goes no further, since the lag lies outside the bounds on the frequency.
    OutOfBounds,
    /// The drive is frozen, since the excitation has stopped answering.
    NoExcitation,
    /// The drive is frozen, since the response has stopped answering.
    NoResponse,
    /// The drive is frozen for good, since the model no longer fits the measurements.
    Lost,
}

/// The state of a [`ModalControl`](super::ModalControl).
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ModalStatus {
    /// What it is doing.
    pub stage: ModalStage,
    /// What it has learned of the leading mode, as [`sensor`](Self::sensor) sees that.
    pub model: ModalModel,
    /// The fundamental.
    pub frequency_hz: f64,
    /// How often a branch has ended, so that it had to go to another.
    pub jumps: u32,
    /// The leading mode, by its place in the model.
    pub mode: usize,
    /// The response that it reads beside the drive, counted from 1.
    pub sensor: Option<usize>,
}
