use crate::spec::Sweep;
use std::sync::Arc;

/// An operating point to move to.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// The fundamental; with a lag, only where the search for it starts.
    pub frequency_hz: f64,
    /// The peak amplitude of the controlled channel.
    pub level: f64,
    /// The lag of `test.response`'s displacement behind the excitation; 90° at resonance.
    pub lag_deg: Option<f64>,
    /// Makes the step abrupt, and multiplies the drive by this, to reach another branch.
    pub drive_factor: Option<f64>,
    /// With a lag, the level goes with this power of the frequency as that moves.
    pub level_slope: i32,
    /// Takes the excitation to zero and holds it there, so that the mode whose lag was held decays.
    pub is_free: bool,
}

impl Step {
    /// A smooth step to a frequency and a level.
    pub fn new(frequency_hz: f64, level: f64) -> Self {
        Self {
            frequency_hz,
            level,
            lag_deg: None,
            drive_factor: None,
            level_slope: 0,
            is_free: false,
        }
    }

    /// The level once the frequency has moved to `hz`.
    pub fn level_at(&self, hz: f64) -> f64 {
        self.level * (hz / self.frequency_hz).powi(self.level_slope)
    }
}

/// Where the loop has been told to go.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Setpoint {
    /// The step that is being taken or held. In a sweep, the one that it began from.
    pub step: Option<Step>,
    /// In a sweep, the level at each frequency.
    pub profile: Option<Arc<dyn Fn(f64) -> f64 + Send + Sync>>,
    /// The sweep that is under way, and the frame at which it was commanded.
    pub sweep: Option<(Sweep, u64)>,
    /// The fundamental of the last segment.
    pub measured_hz: Option<f64>,
    /// The highest level of the spec and of all steps so far.
    pub highest_level: f64,
    /// Whether the step throws the structure to another branch.
    pub is_jump: bool,
}

impl Setpoint {
    /// The present fundamental, once there is a step.
    pub fn frequency_hz(&self) -> Option<f64> {
        self.measured_hz.or(self.step.map(|step| step.frequency_hz))
    }

    /// The level that is wanted now.
    pub fn level(&self) -> f64 {
        self.level_at(self.frequency_hz().unwrap_or(0.0))
    }

    /// The level that is wanted at `hz`.
    pub fn level_at(&self, hz: f64) -> f64 {
        self.profile
            .as_ref()
            .map_or(self.step.map_or(0.0, |step| step.level_at(hz)), |profile| {
                profile(hz)
            })
    }

    /// Whether the excitation is held at zero.
    pub fn is_free(&self) -> bool {
        self.step.is_some_and(|step| step.is_free)
    }

    /// Whether a sweep has begun since the last step.
    pub fn is_sweeping(&self) -> bool {
        self.profile.is_some()
    }
}
