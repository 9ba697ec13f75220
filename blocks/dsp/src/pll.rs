use super::Adjustable;
use super::ramp::{Ramp, ramp_samples};
use crate::error::{Checked, finite, not_negative, positive, require};
use num_complex::Complex64;
use std::f64::consts::{FRAC_PI_4, PI, TAU};

/// A phase-locked loop: moves the frequency until the response lags the excitation by a chosen angle.
///
/// The lag must grow with frequency, as it does through a resonance. The output is an offset
/// for an [`Nco`](super::Nco). It stays within the bounds, and the integrator stops at them.
#[derive(Debug, Clone)]
pub struct Pll {
    sample_rate_hz: f64,
    kp_hz: f64,
    ki_hz_dt: f64,
    lag: Ramp,
    bounds_hz: (f64, f64),
    engaged: bool,
    offset_hz: Ramp,
    last_error: Option<f64>,
    /// Rises while the error is large or a bound is met, and falls otherwise.
    adrift: u64,
    patience: u64,
    lost: bool,
}

/// Changes to a [`Pll`]. None steps the frequency.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum PllCommand {
    /// Moves the target along a half cosine.
    Lag {
        /// The excitation's phase less the response's.
        radians: f64,
        /// The time to get there.
        ramp_s: f64,
    },
    /// Sets the gains, from an error in radians to an angular frequency.
    Gains {
        /// Proportional gain, in 1/s.
        kp: f64,
        /// Integral gain, in 1/s².
        ki: f64,
    },
    /// Bounds the offset.
    Bounds {
        /// The lowest offset, zero or less.
        low_hz: f64,
        /// The highest offset, zero or more.
        high_hz: f64,
    },
    /// Closes the loop, or opens it and keeps the offset.
    Engage(bool),
    /// Opens the loop and takes the offset to zero along a half cosine.
    Release {
        /// The time to get there.
        ramp_s: f64,
    },
}

impl Pll {
    /// An open loop, with a target of 90°, gains in 1/s and 1/s², and offsets up to ±`range_hz`.
    pub fn new(sample_rate_hz: f64, kp: f64, ki: f64, range_hz: f64) -> Checked<Self> {
        let mut pll = Self {
            sample_rate_hz: positive("sample_rate_hz", sample_rate_hz)?,
            kp_hz: 0.0,
            ki_hz_dt: 0.0,
            lag: Ramp::at(PI / 2.0),
            bounds_hz: (-range_hz, not_negative("range_hz", range_hz)?),
            engaged: false,
            offset_hz: Ramp::at(0.0),
            last_error: None,
            adrift: 0,
            patience: 0,
            lost: false,
        };
        pll.apply(&PllCommand::Gains { kp, ki })?;
        Ok(pll)
    }

    /// Takes the two fundamentals and returns the frequency offset, in Hz.
    #[inline]
    pub fn step(&mut self, excitation: Complex64, response: Complex64) -> f64 {
        let target = self.lag.advance();
        let cross = excitation * response.conj();
        if !self.engaged {
            return self.offset_hz.advance();
        }
        let mut astray = true;
        if cross.is_finite() && cross != Complex64::ZERO {
            let error = (target - cross.arg() + PI).rem_euclid(TAU) - PI;
            // The velocity form of a PI: no state but the offset, so it cannot wind up.
            let change = error - self.last_error.replace(error).unwrap_or(error);
            let change = if change.abs() > PI { 0.0 } else { change };
            let wanted = self.offset_hz.value() + self.kp_hz * change + self.ki_hz_dt * error;
            let offset = wanted.clamp(self.bounds_hz.0, self.bounds_hz.1);
            self.offset_hz = Ramp::at(offset);
            astray = offset != wanted || error.abs() > FRAC_PI_4;
        }
        self.adrift = if astray {
            (self.adrift + 1).min(self.patience)
        } else {
            self.adrift.saturating_sub(1)
        };
        self.lost = self.adrift == self.patience || (self.lost && self.adrift > 0);
        self.offset_hz.value()
    }

    /// Whether the error has been above 45°, or the offset at a bound, for longer than 50/kp.
    pub fn has_lost_lock(&self) -> bool {
        self.engaged && self.lost
    }
}

impl Adjustable for Pll {
    type Command = PllCommand;

    fn apply(&mut self, command: &PllCommand) -> Checked {
        let rate = self.sample_rate_hz;
        match *command {
            PllCommand::Lag { radians, ramp_s } => {
                self.lag
                    .start(finite("lag", radians)?, ramp_samples(ramp_s, rate)?);
                if ramp_s == 0.0 {
                    self.last_error = None;
                }
            }
            PllCommand::Gains { kp, ki } => {
                (self.kp_hz, self.ki_hz_dt) = (
                    positive("kp", kp)? / TAU,
                    not_negative("ki", ki)? / TAU / rate,
                );
                self.patience = (50.0 / kp * rate).ceil() as u64;
            }
            PllCommand::Bounds { low_hz, high_hz } => {
                require("low_hz", low_hz, low_hz <= 0.0, "zero or less")?;
                self.bounds_hz = (low_hz, not_negative("high_hz", high_hz)?);
            }
            PllCommand::Engage(engaged) => (self.engaged, self.last_error) = (engaged, None),
            PllCommand::Release { ramp_s } => {
                self.offset_hz.start(0.0, ramp_samples(ramp_s, rate)?);
                self.engaged = false;
            }
        }
        Ok(())
    }
}
