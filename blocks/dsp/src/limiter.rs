use super::Adjustable;
use super::ramp::{Ramp, ramp_samples};
use crate::error::{Checked, positive};

/// Passes a drive on, with a ramp at either end, never above its limit and never NaN.
///
/// It does not clip and carry on. A sample that is over the limit or not finite trips it: the
/// output then fades from the last good sample to zero, and stays there.
#[derive(Debug, Clone)]
pub struct Limiter {
    limit: f32,
    ramp: u64,
    envelope: Ramp,
    stopping: bool,
    last: f32,
    trip: Option<Trip>,
}

/// Why a [`Limiter`] tripped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Trip {
    /// A sample was above the limit.
    #[error("the drive asked for was over its limit")]
    OverLimit,
    /// A sample was NaN or infinite.
    #[error("the drive asked for was not a finite number")]
    NotFinite,
}

/// Changes to a [`Limiter`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum LimiterCommand {
    /// Fades out for good.
    Stop,
    /// Lowers the limit, in volts. It cannot be raised while running.
    Limit(f64),
}

impl Limiter {
    /// A limiter whose ramps, at the start and the end, each last `ramp_s`.
    pub fn new(sample_rate_hz: f64, limit_v: f64, ramp_s: f64) -> Checked<Self> {
        let rate = positive("sample_rate_hz", sample_rate_hz)?;
        let ramp = ramp_samples(positive("ramp_s", ramp_s)?, rate)?.max(2);
        let mut envelope = Ramp::at(0.0);
        envelope.start(1.0, ramp);
        let limit = Self::rounded_down(positive("limit_v", limit_v)?);
        Ok(Self {
            limit,
            ramp,
            envelope,
            stopping: false,
            last: 0.0,
            trip: None,
        })
    }

    /// The largest `f32` that is not above `limit`.
    #[doc(hidden)]
    pub fn rounded_down(limit: f64) -> f32 {
        let nearest = limit as f32;
        if f64::from(nearest) > limit {
            nearest.next_down()
        } else {
            nearest
        }
    }

    /// One sample of the drive.
    #[inline]
    pub fn step(&mut self, sample: f32) -> f32 {
        if self.trip.is_none() {
            if sample.abs() <= self.limit {
                self.last = sample;
            } else {
                self.trip = Some(if sample.is_finite() {
                    Trip::OverLimit
                } else {
                    Trip::NotFinite
                });
                self.stop();
            }
        }
        self.coast()
    }

    /// Whether [`step`](Self::step) would pass all of `samples` on as they are. If so, they count as stepped.
    #[doc(hidden)]
    pub fn passes(&mut self, samples: &[f32]) -> bool {
        let is_within = samples
            .iter()
            .fold(true, |all, sample| all & (sample.abs() <= self.limit));
        let passes = is_within && !self.stopping && !self.envelope.is_moving();
        self.last = samples
            .last()
            .copied()
            .filter(|_| passes)
            .unwrap_or(self.last);
        passes
    }

    /// One sample of the fade where there is no more input.
    #[inline]
    #[doc(hidden)]
    pub fn coast(&mut self) -> f32 {
        self.last * self.envelope.advance() as f32
    }

    #[doc(hidden)]
    pub fn stop(&mut self) {
        if !std::mem::replace(&mut self.stopping, true) {
            self.envelope.start(0.0, self.ramp);
        }
    }

    /// What tripped it, if anything has.
    pub fn trip(&self) -> Option<Trip> {
        self.trip
    }

    /// Whether the final fade is over.
    pub fn has_stopped(&self) -> bool {
        self.stopping && !self.envelope.is_moving()
    }
}

impl Adjustable for Limiter {
    type Command = LimiterCommand;

    fn apply(&mut self, command: &LimiterCommand) -> Checked {
        match *command {
            LimiterCommand::Stop => self.stop(),
            LimiterCommand::Limit(volts) => {
                let lower = volts > 0.0 && Self::rounded_down(volts) <= self.limit;
                crate::error::require(
                    "limit_v",
                    volts,
                    lower,
                    "positive and not above the present limit",
                )?;
                self.limit = Self::rounded_down(volts);
            }
        }
        Ok(())
    }
}
