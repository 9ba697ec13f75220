use super::ramp::{Polyline, Ramp, ramp_samples};
use super::{Adjustable, ControlLaw, Feedback, magnitude};
use crate::error::{Checked, finite, not_negative, positive};
use num_complex::Complex64;
use std::sync::Arc;

/// Sets the drive's fundamental so that a measured fundamental has the target amplitude.
///
/// By default it integrates the error in magnitude, as the paper does, and leaves the phase
/// alone. [`LevelCommand::PhasorGains`] makes it control both, which can hold a resonant
/// response. The drive's magnitude stays within the limit, and the integrator does not wind up.
#[derive(Debug, Clone)]
pub struct LevelPi {
    sample_rate_hz: f64,
    limit_v: f64,
    ceiling_v: f64,
    target: Ramp,
    held: bool,
    /// The drive is `volts·direction`, with `direction` on the unit circle.
    volts: f64,
    direction: Complex64,
    feed_forward: Ramp,
    path: Option<Polyline>,
    law: Law,
}

#[derive(Debug, Clone)]
enum Law {
    Magnitude {
        ki_dt: f64,
    },
    Phasor {
        kp: Complex64,
        ki_dt: Complex64,
        aim: Option<Complex64>,
        last_error: Complex64,
    },
}

/// Changes to a [`LevelPi`]. None but `Resume` steps the drive.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum LevelCommand {
    /// Moves the target along a half cosine.
    Target {
        /// The peak amplitude, in the measured signal's unit.
        level: f64,
        /// The time to get there.
        ramp_s: f64,
    },
    /// Moves the drive's magnitude along a half cosine, on top of what the controller does.
    Drive {
        /// The peak drive that results if the controller is held.
        volts: f64,
        /// The time to get there.
        ramp_s: f64,
    },
    /// Controls the magnitude, with this integral gain in V/(unit·s).
    Gain(f64),
    /// Controls the magnitude and keeps the measured phase where it is at present.
    PhasorGains {
        /// Proportional gain, in V/unit. Its angle undoes the plant's.
        kp: Complex64,
        /// Integral gain, in V/(unit·s).
        ki: Complex64,
    },
    /// Freezes or releases the controller.
    Hold(bool),
    /// Keeps the controller from raising the drive above this many volts.
    Ceiling(f64),
    /// Goes on from this drive at once. It is for taking the drive over from another controller,
    /// and the one command that steps the output.
    Resume(Complex64),
    /// Leads the drive in straight lines through these values, in place of the controller and
    /// within the ceiling. An empty path ends the one before.
    Path {
        /// The drive's fundamental after each step, in volts.
        drives: Arc<[Complex64]>,
        /// The time from one to the next.
        step_s: f64,
    },
}

impl LevelPi {
    /// A controller with integral gain `ki`, in V/(unit·s), that starts from zero drive.
    pub fn new(sample_rate_hz: f64, level: f64, ki: f64, limit_v: f64) -> Checked<Self> {
        Ok(Self {
            sample_rate_hz: positive("sample_rate_hz", sample_rate_hz)?,
            limit_v: positive("limit_v", limit_v)?,
            ceiling_v: limit_v,
            target: Ramp::at(not_negative("level", level)?),
            held: false,
            volts: 0.0,
            direction: Complex64::ONE,
            feed_forward: Ramp::at(0.0),
            path: None,
            law: Law::Magnitude {
                ki_dt: not_negative("ki", ki)? / sample_rate_hz,
            },
        })
    }

    /// Takes the estimate of the fundamental and returns the drive's, in volts.
    #[inline]
    pub fn step(&mut self, estimate: Complex64) -> Complex64 {
        let target = self.advance_ramps();
        let measured = magnitude(estimate);
        if self.path.is_some() {
            self.follow_path();
        } else if !self.held && measured.is_finite() {
            let highest = self.ceiling_v.max(self.volts);
            match &mut self.law {
                Law::Magnitude { ki_dt } => {
                    self.volts = (self.volts + *ki_dt * (target - measured)).clamp(0.0, highest);
                }
                Law::Phasor {
                    kp,
                    ki_dt,
                    aim,
                    last_error,
                } => {
                    let fresh = aim.is_none();
                    let error = *aim.get_or_insert_with(|| Complex64::cis(estimate.arg())) * target
                        - estimate;
                    // The velocity form of a PI: no state but the drive, so it cannot wind up.
                    let change = if fresh {
                        Complex64::ZERO
                    } else {
                        error - *last_error
                    };
                    let drive = self.direction * self.volts + *kp * change + *ki_dt * error;
                    *last_error = error;
                    let volts = magnitude(drive);
                    if volts > 0.0 {
                        self.direction = drive / volts;
                    }
                    self.volts = volts.min(highest);
                }
            }
        }
        self.direction * self.volts
    }

    /// [`step`](Self::step)s through a run of samples, each with `width` estimates, with the same result.
    #[doc(hidden)]
    pub fn run(&mut self, estimates: &[Complex64], width: usize, drives: &mut [Complex64]) {
        let fundamentals = estimates.chunks_exact(width).map(|estimates| estimates[1]);
        let samples = drives.iter_mut().zip(fundamentals);
        let is_steady = !(self.held
            || self.path.is_some()
            || self.target.is_moving()
            || self.feed_forward.is_moving());
        let (true, &Law::Magnitude { ki_dt }) = (is_steady, &self.law) else {
            return samples.for_each(|(drive, estimate)| *drive = self.step(estimate));
        };
        // Each sample waits for the one before, so the clamp is a branch that is seldom taken.
        let (mut volts, ceiling_v, direction, target) = (
            self.volts,
            self.ceiling_v,
            self.direction,
            self.target.value(),
        );
        for (drive, estimate) in samples {
            let measured = magnitude(estimate);
            let next = volts + ki_dt * (target - measured);
            if (0.0..=ceiling_v).contains(&next) {
                volts = next;
            } else if measured.is_finite() {
                volts = next.clamp(0.0, ceiling_v.max(volts));
            }
            *drive = direction * volts;
        }
        self.volts = volts;
    }

    /// The same as [`step`](Self::step) under another law. `volts_per_unit` is the inverse of the plant's gain.
    pub fn step_with(
        &mut self,
        (law, volts_per_unit): (&mut dyn ControlLaw, f64),
        estimate: Complex64,
    ) -> Complex64 {
        let error_v = (self.advance_ramps() - magnitude(estimate)) * volts_per_unit;
        if !self.held && error_v.is_finite() {
            let change = law.change(&Feedback::new(
                1,
                error_v.into(),
                self.volts.into(),
                1.0 / self.sample_rate_hz,
            ));
            self.volts = (self.volts + change.re).clamp(0.0, self.ceiling_v.max(self.volts));
        }
        self.direction * self.volts
    }

    #[inline(always)]
    fn follow_path(&mut self) {
        match self.path.as_mut().and_then(Polyline::next) {
            Some(drive) if magnitude(drive) > 0.0 => {
                (self.direction, self.volts) = (
                    drive / magnitude(drive),
                    magnitude(drive).min(self.ceiling_v.max(self.volts)),
                );
            }
            Some(_) => self.volts = 0.0,
            None => self.path = None,
        }
    }

    /// Returns the target.
    #[inline(always)]
    fn advance_ramps(&mut self) -> f64 {
        if self.feed_forward.is_moving() {
            self.volts = (self.volts + self.feed_forward.increment()).clamp(0.0, self.limit_v);
        }
        self.target.advance()
    }
}

impl Adjustable for LevelPi {
    type Command = LevelCommand;

    fn apply(&mut self, command: &LevelCommand) -> Checked {
        let rate = self.sample_rate_hz;
        match *command {
            LevelCommand::Target { level, ramp_s } => {
                self.target
                    .start(not_negative("level", level)?, ramp_samples(ramp_s, rate)?);
            }
            LevelCommand::Drive { volts, ramp_s } => {
                let goal = not_negative("volts", volts)?.min(self.limit_v);
                let samples = ramp_samples(ramp_s, rate)?.max(1);
                self.feed_forward = Ramp::at(self.volts);
                self.feed_forward.start(goal, samples);
            }
            LevelCommand::Gain(ki) => {
                self.law = Law::Magnitude {
                    ki_dt: not_negative("ki", ki)? / rate,
                }
            }
            LevelCommand::PhasorGains { kp, ki } => {
                finite("gains", kp.norm() + ki.norm())?;
                let (aim, last_error) = match self.law {
                    Law::Phasor {
                        aim, last_error, ..
                    } => (aim, last_error),
                    Law::Magnitude { .. } => (None, Complex64::ZERO),
                };
                self.law = Law::Phasor {
                    kp,
                    ki_dt: ki / rate,
                    aim,
                    last_error,
                };
            }
            LevelCommand::Hold(held) => {
                self.held = held;
                if let (true, Law::Phasor { aim, .. }) = (held, &mut self.law) {
                    *aim = None;
                }
            }
            LevelCommand::Resume(drive) => {
                self.volts = finite("volts", drive.norm())?.min(self.limit_v);
                (self.direction, self.feed_forward) = (Complex64::cis(drive.arg()), Ramp::at(0.0));
            }
            LevelCommand::Path { ref drives, step_s } => {
                finite("drives", drives.iter().map(|drive| drive.norm_sqr()).sum())?;
                self.path = Some(Polyline::new(
                    self.direction * self.volts,
                    drives.clone(),
                    ramp_samples(step_s, rate)?.max(1),
                ));
            }
            LevelCommand::Ceiling(volts) => {
                self.ceiling_v = not_negative("ceiling", volts)?.min(self.limit_v)
            }
        }
        Ok(())
    }
}
