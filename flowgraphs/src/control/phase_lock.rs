//! Holds a lag with the phase-locked loop, for a spec that gives gains for the fundamental.

use crate::Gains;
use crate::measurement::{Segment, Setup};
use crate::rig_model::Mode;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::PllCommand;
use std::f64::consts::{PI, TAU};

/// The lock is lost once the lag has been this many degrees off for this many segments.
const ASTRAY_DEG: f64 = 45.0;
const LOST_AFTER: usize = 60;
/// The loop's crossover, times its lag.
const CROSSOVER: f64 = 0.55;
/// The degrees that the loop can follow in each of its lags.
const DEGREES_PER_LAG: f64 = 5.0;

#[derive(Debug, Clone)]
pub(crate) struct PhaseLock {
    pub mode: Mode,
    pub lag_deg: f64,
    /// The lag that the PLL sees, between the sensors, less the lag that is meant.
    offset: f64,
    adrift: usize,
}

fn sensed_lag(mode: &Mode, segment: &Segment) -> f64 {
    (segment.excitation().coefficients[1] / segment.channels()[mode.channel].coefficients[1]).arg()
}

impl PhaseLock {
    /// Closes the loop at the lag that `segment` shows, with the oscillator at `hz`.
    pub fn engage(setup: &Setup, mode: Mode, segment: &Segment, hz: f64) -> (Self, [PllCommand; 3]) {
        let (lag, sensed, band) = (segment.lag(&mode), sensed_lag(&mode, segment), setup.check.band);
        let commands = [
            PllCommand::Bounds { low_hz: band.low_hz - hz, high_hz: band.high_hz - hz },
            PllCommand::Lag { radians: sensed, ramp_s: 0.0 },
            PllCommand::Engage(true),
        ];
        (Self { mode, lag_deg: lag.to_degrees(), offset: sensed - lag, adrift: 0 }, commands)
    }

    /// The command that moves the lag in `ramp_s` or as fast as the loop can follow, and that time.
    pub fn move_to(&mut self, lag_deg: f64, ramp_s: f64, loop_lag_s: f64) -> (PllCommand, f64) {
        let change = (lag_deg - std::mem::replace(&mut self.lag_deg, lag_deg)).abs();
        let ramp_s = ramp_s.max(change / DEGREES_PER_LAG * loop_lag_s);
        (self.aim(ramp_s), if change > 0.0 { ramp_s } else { 0.0 })
    }

    fn aim(&self, ramp_s: f64) -> PllCommand {
        PllCommand::Lag { radians: self.lag_deg.to_radians() + self.offset, ramp_s }
    }

    /// From frequency to lag the plant is an integrator. The exciter raises its gain by the
    /// factor by which the excitation has dropped, and bends it at the coupled mode's distance.
    pub fn gains(&self, setup: &Setup, gains: &Gains, segment: &Segment) -> Option<(f64, f64)> {
        let corner = (self.mode.coupled_pole() - TAU * self.mode.model.frequency_hz()).norm();
        // Only the part of the drive that is in phase with the excitation turns it.
        let drop = setup.check.summary.gain * segment.drive().coefficients[1] / segment.excitation().coefficients[1];
        let drop = drop.re.abs().max(0.6 * drop.norm());
        let crossover = CROSSOVER / gains.lag_s(&setup.check);
        let kp = setup.spec.control.pll_kp.unwrap_or(crossover / drop.clamp(1.0, 1000.0));
        let ki = setup.spec.control.pll_ki.unwrap_or(kp * (0.5 * corner).max(0.4 * crossover));
        kp.is_finite().then_some((kp, ki))
    }

    /// Keeps the gains and the target up with the test, and watches the lock.
    pub fn follow(&mut self, setup: &Setup, gains: &Gains, segment: &Segment) -> Result<Vec<PllCommand>, Fault> {
        let (lag, hz, band) = (segment.lag(&self.mode), segment.frequency_hz(), setup.check.band);
        let mut commands = Vec::new();
        if self.mode.sensors.relative_to_base {
            self.offset += (sensed_lag(&self.mode, segment) - lag - self.offset + PI).rem_euclid(TAU) - PI;
            commands.push(self.aim(setup.seconds(segment.fit.samples())));
        }
        commands.extend(self.gains(setup, gains, segment).map(|(kp, ki)| PllCommand::Gains { kp, ki }));
        let at_bound = hz < band.low_hz * 1.0001 || hz > band.high_hz * 0.9999;
        let astray = at_bound || (lag.to_degrees() - self.lag_deg).abs() > ASTRAY_DEG;
        self.adrift = if astray { self.adrift + 1 } else { self.adrift.saturating_sub(1) };
        if self.adrift <= LOST_AFTER {
            return Ok(commands);
        }
        let (found, meant) = (lag.to_degrees(), self.lag_deg);
        let cause = format!("the phase lock is lost: the lag is {found:.0}° instead of {meant}° at {hz:.4} Hz");
        Err(Fault::new(FaultKind::LostLock, cause))
    }
}
