use super::DriveLimits;
use super::flywheel::Flywheel;
use crate::dsp::Limiter;
use crate::dsp::internal::Ramp;

/// The end of the drive's path: it remembers what was played, so that it can carry the waveform
/// on and fade it out with no help from upstream. Only the constructor allocates.
#[derive(Debug)]
pub(super) struct Outlet {
    limit: f32,
    fade_samples: u64,
    flywheel: Flywheel,
    fade: Option<Ramp>,
}

impl Outlet {
    pub fn new(sample_rate_hz: f64, limits: DriveLimits) -> Self {
        Self {
            limit: Limiter::rounded_down(limits.peak_v()),
            fade_samples: ((limits.fade_s() * sample_rate_hz).ceil() as u64).max(2),
            flywheel: Flywheel::new(sample_rate_hz),
            fade: None,
        }
    }

    /// False for NaN, too.
    #[inline]
    pub fn admits(&self, sample: f32) -> bool {
        sample.abs() <= self.limit
    }

    /// Plays a sample that it admits.
    #[inline]
    pub fn pass(&mut self, sample: f32) -> f32 {
        self.flywheel.push(sample);
        sample
    }

    /// Plays those of `samples` that come before the first that it does not admit, and returns them.
    pub fn pass_admitted<'a>(&mut self, samples: &'a [f32]) -> &'a [f32] {
        // Without an early exit, the usual case is checked several samples at a time.
        let count = match samples
            .iter()
            .fold(true, |all, &sample| all & self.admits(sample))
        {
            true => samples.len(),
            false => samples
                .iter()
                .take_while(|&&sample| self.admits(sample))
                .count(),
        };
        self.flywheel.extend(&samples[..count]);
        &samples[..count]
    }

    /// Begins to carry on by itself a drive whose fundamental is `frequency_hz`.
    pub fn take_over(&mut self, frequency_hz: f64) {
        self.flywheel.engage(frequency_hz);
    }

    /// Plays `share` of `live`, and for the rest what it expects.
    pub fn blend(&mut self, live: f32, share: f32) -> f32 {
        let sample = live * share + self.flywheel.predict() * (1.0 - share);
        self.pass(sample.clamp(-self.limit, self.limit))
    }

    /// Plays the next sample of the final fade, and zeros after it.
    pub fn fade(&mut self, frequency_hz: f64) -> f32 {
        let mut envelope = self.fade.unwrap_or_else(|| {
            self.take_over(frequency_hz);
            let mut envelope = Ramp::at(1.0);
            envelope.start(
                0.0,
                if self.is_silent() {
                    0
                } else {
                    self.fade_samples
                },
            );
            envelope
        });
        let gain = envelope.advance() as f32;
        self.fade = Some(envelope);
        self.blend(0.0, 0.0) * gain
    }

    pub fn is_silent(&self) -> bool {
        self.flywheel.is_silent()
    }

    #[inline]
    pub fn is_fading(&self) -> bool {
        self.fade.is_some()
    }

    pub fn has_faded(&self) -> bool {
        self.fade.is_some_and(|envelope| !envelope.is_moving())
    }
}
