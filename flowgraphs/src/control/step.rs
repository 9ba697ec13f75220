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
}

impl Step {
    /// A smooth step to a frequency and a level.
    pub fn new(frequency_hz: f64, level: f64) -> Self {
        Self { frequency_hz, level, lag_deg: None, drive_factor: None }
    }
}
