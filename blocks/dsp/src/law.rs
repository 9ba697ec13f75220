use num_complex::Complex64;

/// What a [`ControlLaw`] is shown of one harmonic at one sample.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Feedback {
    /// 1 for the level, and from 2 for the harmonics.
    pub harmonic: usize,
    /// The target less the estimate, over the plant's gain: about the volts that the drive lacks.
    /// The level's is real.
    pub error_v: Complex64,
    /// The drive's coefficient at present. The level's is its magnitude.
    pub drive_v: Complex64,
    /// The time from one sample to the next.
    pub sample_s: f64,
}

impl Feedback {
    /// One sample's feedback, also for a unit test of a law.
    pub fn new(harmonic: usize, error_v: Complex64, drive_v: Complex64, sample_s: f64) -> Self {
        Self {
            harmonic,
            error_v,
            drive_v,
            sample_s,
        }
    }
}

/// A law in the place of a [`LevelPi`](super::LevelPi)'s or a [`HarmonicPi`](super::HarmonicPi)'s own.
///
/// It gives the drive's change, so it cannot wind up. The controller still ramps, holds and limits
/// the drive, and does not call the law while it is held or off.
///
/// ```
/// use puresine_dsp::{ControlLaw, Feedback};
/// // An integrator with a time constant of half a second.
/// let mut law = |now: &Feedback| now.error_v * now.sample_s / 0.5;
/// assert_eq!(law.change(&Feedback::new(3, 1.0.into(), 0.0.into(), 0.001)), 0.002.into());
/// ```
pub trait ControlLaw: Send {
    /// The volts to add to the drive's coefficient. Of the level's, the real part counts.
    fn change(&mut self, feedback: &Feedback) -> Complex64;
}

impl<F: FnMut(&Feedback) -> Complex64 + Send> ControlLaw for F {
    fn change(&mut self, feedback: &Feedback) -> Complex64 {
        self(feedback)
    }
}
