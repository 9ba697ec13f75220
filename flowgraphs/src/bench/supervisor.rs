//! Finds, in the raw samples, the faults that no single sample shows.

use super::{Bench, Segment};
use crate::graph::CONTROL_SHARE;
use crate::monitors::Runaway;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand};
use std::collections::VecDeque;
use std::f64::consts::SQRT_2;

/// The level controller may raise the drive this far above the last that the sensor answered.
const TRUST: f64 = 1.35;
/// All in segments.
const LOST_AFTER: usize = 3;
const FAINT_AFTER: usize = 20;
const SATURATED_AFTER: usize = 25;
const SUSTAINED: usize = 30;
/// For this long after a ramp, the structure may still change fast by itself.
const FRESH: usize = 6;
/// A structure that does not move periodically can leave a residual of 60 % by itself.
const LARGE: f64 = 0.8;

#[derive(Default)]
pub(super) struct Supervisor {
    sensors: Vec<Sensor>,
    ceiling_v: f64,
    saturated: usize,
    /// The latest segments of this step, the newest last.
    errors: VecDeque<Error>,
    least_residual: Option<f64>,
    overshoots: usize,
    overshooting: bool,
}

#[derive(Default, Clone)]
struct Sensor {
    /// Its fundamental a volt in the last few healthy segments.
    gains: VecDeque<f64>,
    quiet: usize,
}

/// All as shares of the excitation's fundamental.
#[derive(Clone, Copy)]
struct Error {
    residual: f64,
    between_harmonics: f64,
    /// What the drive holds besides its fundamental, times the loop's gain.
    effort: f64,
}

impl Supervisor {
    pub fn start_step(&mut self) {
        self.errors.clear();
        (self.least_residual, self.overshoots) = (None, 0);
    }

    /// A fast instability multiplies the residual from segment to segment. A slow one takes it
    /// well above where it has been. A limit cycle keeps it high between the harmonics, and the
    /// drive limit may hold a runaway still.
    fn has_diverged(&self) -> bool {
        let (Some(now), count) = (self.errors.back(), self.errors.len()) else { return false };
        let latest = |n: usize| self.errors.range(count.saturating_sub(n)..);
        let grows = |n: usize, factor: f64| {
            count > n && latest(n + 1).zip(latest(n)).all(|(a, b)| b.residual > factor * a.residual)
        };
        let driven = now.effort > 0.3 * now.residual;
        let fast = now.residual > 1.0 && grows(2, 1.2);
        let slow = now.residual > LARGE
            && self.least_residual.is_some_and(|least| now.residual > 3.0 * least)
            && grows(8, 1.0);
        let sum = |errors: &mut dyn Iterator<Item = &Error>| errors.map(|error| error.residual).sum::<f64>();
        let persists = |n: usize, above: f64| {
            count >= n
                && latest(n).all(|error| error.between_harmonics > above)
                && sum(&mut latest(n / 3)) > 0.9 * sum(&mut latest(n).take(n / 3))
        };
        let runaway = count >= 3 && latest(3).all(|error| error.residual > 3.0) && grows(2, 0.97);
        driven && (runaway || fast || slow || persists(6, 1.5) || persists(SUSTAINED, LARGE))
    }
}

impl Bench {
    pub(super) fn supervise(&mut self, segment: &Segment) -> Result<(), Fault> {
        if self.course.step.is_none() {
            return Ok(());
        }
        self.watch_sensors(segment)?;
        let runaway =
            if self.course.jumped { None } else { self.runaway.watch(&self.setup, segment, self.harmonizing) };
        self.watch_stability(segment, runaway == Some(Runaway::Harmonics))?;
        if let Some(Runaway::Beyond(fault)) = runaway {
            return Err(fault);
        }
        self.watch_headroom(segment)
    }

    pub(super) fn allow_drive(&mut self, volts: f64) {
        self.supervisor.ceiling_v = TRUST * volts;
        self.send(LevelCommand::Ceiling(self.supervisor.ceiling_v));
    }

    /// Whether the level controller is waiting for the ceiling, or stuck at the limit.
    pub(super) fn is_drive_capped(&self, segment: &Segment) -> bool {
        segment.drive().amplitude(1) > 0.9 * self.supervisor.ceiling_v.min(self.link.limits().peak_v())
    }

    fn watch_sensors(&mut self, segment: &Segment) -> Result<(), Fault> {
        let (volts, hz) = (segment.drive().amplitude(1), segment.frequency_hz());
        // A segment in which the drive itself is changing fast says little about a gain.
        if volts < 1e-7 * self.link.limits().peak_v() || self.last.is_none() {
            return Ok(());
        }
        let is_fresh = self.course.since_ramp.is_none_or(|segments| segments < FRESH);
        self.supervisor.sensors.resize(segment.channels().len(), Sensor::default());
        let modal = self.modal.mode().map(|mode| mode.channel);
        for (channel, harmonics) in segment.channels().iter().enumerate() {
            // The modal controller knows what its own two sensors should show.
            if modal.is_some_and(|response| channel == 0 || channel == response) {
                self.supervisor.sensors[channel] = Sensor::default();
                continue;
            }
            let (sensor, in_loop) = (&mut self.supervisor.sensors[channel], channel == self.setup.controlled());
            if sensor.gains.is_empty() {
                let lines = self.setup.check.responses[channel].between(0.8 * hz, 1.25 * hz);
                sensor
                    .gains
                    .push_back(lines.iter().map(|line| line.1.norm()).fold(f64::MAX, f64::min) * f64::from(in_loop));
            }
            let (amplitude, expected) = (harmonics.amplitude(1), sensor.gains[0] * volts);
            let noise = 2.0 * self.setup.check.noise_rms(channel) / (segment.fit.samples() as f64).sqrt();
            let floor = match (is_fresh, in_loop) {
                (false, true) => 0.1,
                (true, false) => 0.0,
                _ => 0.01,
            };
            if amplitude < floor * expected || (floor > 0.0 && amplitude < 3.0 * noise && expected > 12.0 * noise) {
                sensor.quiet += 1;
                // A force can dip this far by itself for a while. The ceiling holds meanwhile.
                let is_faint = amplitude > (0.003 * expected).max(3.0 * noise);
                if sensor.quiet >= if is_faint { FAINT_AFTER } else { LOST_AFTER } {
                    let name = self.setup.spec.channel(channel).name();
                    return Err(Fault::new(
                        FaultKind::SensorLost,
                        format!("`{name}` stopped answering the drive at {hz:.4} Hz"),
                    ));
                }
                continue;
            }
            let answers = amplitude > 0.6 * sensor.gains[sensor.gains.len() - 1] * volts && amplitude > 3.0 * noise;
            sensor.quiet = 0;
            // While the drive collapses, what the sensor shows is the structure ringing on.
            if 2.0 * TRUST * volts > self.supervisor.ceiling_v || self.course.manual {
                sensor.gains.push_back(amplitude / volts);
                sensor.gains.drain(..sensor.gains.len().saturating_sub(3));
            }
            let ramping_up = self.course.since_ramp.is_none() && TRUST * volts < self.supervisor.ceiling_v;
            if in_loop && answers && !ramping_up && (TRUST * volts / self.supervisor.ceiling_v - 1.0).abs() > 0.01 {
                self.allow_drive(volts.max(0.9 * self.supervisor.ceiling_v / TRUST));
            }
        }
        Ok(())
    }

    fn watch_stability(&mut self, segment: &Segment, runs_away: bool) -> Result<(), Fault> {
        let (excitation, drive, level) = (segment.excitation(), segment.drive(), self.course.level());
        let fundamental = excitation.amplitude(1);
        // Under response control the excitation may rightly be tiny, so scale by the drive's.
        let scale = fundamental.max(if self.setup.controlled() == 0 {
            level
        } else {
            0.3 * self.setup.check.summary.gain * drive.amplitude(1)
        });
        let error = Error {
            residual: self.setup.impurity(excitation).1 * fundamental / scale,
            between_harmonics: SQRT_2 * excitation.remainder_rms / scale,
            effort: self.setup.check.summary.gain * drive.residual() * drive.amplitude(1) / scale,
        };
        let overshooting = self.setup.level_of(segment) > 2.0 * level;
        let supervisor = &mut self.supervisor;
        supervisor.overshoots += usize::from(overshooting && !supervisor.overshooting);
        supervisor.overshooting = overshooting;
        supervisor.least_residual = Some(supervisor.least_residual.unwrap_or(f64::MAX).min(error.residual));
        supervisor.errors.push_back(error);
        supervisor.errors.drain(..supervisor.errors.len().saturating_sub(SUSTAINED));
        let hz = segment.frequency_hz();
        if supervisor.overshoots > 8 && !self.course.manual {
            return Err(Fault::new(FaultKind::Diverged, format!("the level controller oscillates at {hz:.4} Hz")));
        }
        let closed = self.harmonizing && !self.course.manual && !self.setup.spec.harmonics().is_empty();
        if !(closed && (runs_away || self.supervisor.has_diverged())) {
            return Ok(());
        }
        if !self.alignment.is_unverified() && self.back_off("the loop began to diverge", None) {
            self.restart_harmonics();
            return Ok(());
        }
        let percent = 100.0 * error.residual;
        Err(Fault::new(
            FaultKind::Diverged,
            format!("the harmonic controllers diverge or cycle at {hz:.4} Hz: the residual is {percent:.0} %"),
        ))
    }

    /// Fades the harmonics' drive to zero, from where control starts again if it is on.
    pub(crate) fn restart_harmonics(&mut self) {
        self.supervisor.start_step();
        self.send(HarmonicCommand::Enable(self.harmonizing));
        for harmonic in self.setup.spec.harmonics() {
            self.send(HarmonicCommand::Drive { harmonic, volts: 0.0.into() });
        }
    }

    fn watch_headroom(&mut self, segment: &Segment) -> Result<(), Fault> {
        let limit = self.link.limits().peak_v();
        let (level, target) = (self.setup.level_of(segment), self.course.level());
        let falls_short = level < target * (1.0 - self.setup.tolerances.level);
        let is_distorted = !self.setup.spec.harmonics().is_empty()
            && self.setup.impurity(segment.excitation()).0 > self.setup.tolerances.distortion;
        let stuck = segment.drive_bound() > 0.99 * CONTROL_SHARE * limit && (falls_short || is_distorted);
        self.supervisor.saturated = if stuck { self.supervisor.saturated + 1 } else { 0 };
        if self.supervisor.saturated < SATURATED_AFTER {
            return Ok(());
        }
        let lack = match falls_short {
            true => format!("the level is only {level:.4e} of {target}"),
            false => "there is none left to cancel the harmonics".into(),
        };
        let hz = segment.frequency_hz();
        Err(Fault::new(
            FaultKind::DriveLimit,
            format!("at {hz:.4} Hz the drive is at its limit of {limit} V, and {lack}"),
        ))
    }
}
