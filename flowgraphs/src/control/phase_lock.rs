//! Sets up and watches the phase-locked loop.

use super::judging::differentiate;
use super::{Bench, Segment};
use crate::loop_check::Resonance;
use crate::results::Point;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::PllCommand;
use std::f64::consts::{PI, TAU};

/// In segments.
const LOST_AFTER: usize = 60;

pub(super) struct Lock {
    channel: usize,
    /// The mode in the response's displacement over the excitation, at low level.
    mode: Resonance,
    /// Its pole with the exciter attached, in rad/s.
    coupled_pole: Option<Complex64>,
    lag_deg: f64,
    /// The lag that the PLL sees, between the sensors, less the lag that is meant.
    offset: f64,
    adrift: usize,
}

impl Bench {
    fn to_displacement(&self, channel: usize, hz: f64) -> Complex64 {
        let derivative = |channel: usize| self.channel_spec(channel).reported_quantity().derivative();
        // A base's motion loads the structure through its acceleration.
        differentiate(hz, derivative(0).map_or(0, |base| base - 2) - derivative(channel).unwrap_or(0))
    }

    /// The lag of the modal displacement behind the excitation, from −90° to 270°, in radians.
    fn lag(&self, lock: &Lock, segment: &Segment) -> f64 {
        let ratio = self.reported(segment, lock.channel, 1) / segment.excitation().coefficients[1];
        let modal = ratio * self.to_displacement(lock.channel, segment.frequency_hz()) * lock.mode.residue.re.signum();
        PI / 2.0 - (modal * Complex64::I).arg()
    }

    fn sensed_lag(lock: &Lock, segment: &Segment) -> f64 {
        (segment.excitation().coefficients[1] / segment.channels()[lock.channel].coefficients[1]).arg()
    }

    /// The locked channel, and its lag less the target.
    pub(super) fn lag_error_deg(&self, segment: &Segment) -> Option<(usize, f64)> {
        self.lock.as_ref().map(|lock| (lock.channel, self.lag(lock, segment).to_degrees() - lock.lag_deg))
    }

    /// Moves the lag to `lag_deg`, first closing the loop if it is open.
    pub(super) async fn lock_to(&mut self, lag_deg: f64, periods: f64) -> Result<(), Fault> {
        let lock = match self.lock.take() {
            Some(lock) => lock,
            None => self.engage().await?,
        };
        let (hz, change) =
            (self.course.frequency_hz().unwrap_or(self.check.band.low_hz), (lag_deg - lock.lag_deg).abs());
        // No faster than the loop can follow: about 5° in each of its lags.
        let periods = periods.max(change / 5.0 * self.gains.lag_s(&self.check) * hz);
        self.send(PllCommand::Lag { radians: lag_deg.to_radians() + lock.offset, ramp_s: periods / hz });
        self.lock = Some(Lock { lag_deg, ..lock });
        if change > 0.0 { self.ride_ramp(periods, hz, false).await } else { Ok(()) }
    }

    async fn engage(&mut self) -> Result<Lock, Fault> {
        let channel = self.spec.position(self.spec.test.response.as_deref());
        let channel = channel.ok_or_else(|| Fault::new(FaultKind::Setup, "a step with a lag needs test.response"))?;
        let hz = self.course.step.map_or(0.0, |step| step.frequency_hz);
        let receptance = self.receptance(channel).map(|_, hz, value| value * self.to_displacement(channel, hz));
        let none =
            || Fault::new(FaultKind::LostLock, format!("the loop check found no resonance within a third of {hz} Hz"));
        let mode = receptance.resonance(0.75 * hz, 1.33 * hz).ok_or_else(none)?;
        let natural_hz = mode.pole.re / TAU;
        let coupled_pole =
            self.check.responses[channel].resonance(0.6 * natural_hz, 1.6 * natural_hz).map(|mode| mode.pole);
        self.wait(8.0 * self.segment_periods()).await?;
        let segment = self.watch(self.segment_periods()).await?;
        let mut lock = Lock { channel, mode, coupled_pole, lag_deg: 0.0, offset: 0.0, adrift: 0 };
        let (lag, sensed) = (self.lag(&lock, &segment), Self::sensed_lag(&lock, &segment));
        (lock.lag_deg, lock.offset) = (lag.to_degrees(), sensed - lag);
        let (kp, ki) = self.send_pll_gains(&lock, &segment);
        let found =
            format!("resonance at {natural_hz:.4} Hz with a damping ratio of {:.4}", mode.pole.im / mode.pole.re);
        self.note("phase-lock", format!("{found}; pll_kp = {kp:.4e} and pll_ki = {ki:.4e} at first"));
        self.send(PllCommand::Bounds { low_hz: self.check.band.low_hz - hz, high_hz: self.check.band.high_hz - hz });
        self.send(PllCommand::Lag { radians: sensed, ramp_s: 0.0 });
        self.send(PllCommand::Engage(true));
        Ok(lock)
    }

    /// From frequency to lag the plant is an integrator. The exciter raises its gain by the
    /// factor by which the excitation has dropped, and bends it at the coupled mode's distance.
    fn send_pll_gains(&self, lock: &Lock, segment: &Segment) -> (f64, f64) {
        let (mode, control) = (lock.mode, &self.spec.control);
        let corner = lock.coupled_pole.map_or(0.0, |pole| (pole - mode.pole.re).norm());
        // Only the part of the drive that is in phase with the excitation turns it.
        let drop = self.check.summary.gain * segment.drive().coefficients[1] / segment.excitation().coefficients[1];
        let drop = drop.re.abs().max(0.6 * drop.norm());
        let crossover = 0.55 / self.gains.lag_s(&self.check);
        let kp = control.pll_kp.unwrap_or(crossover / drop.clamp(1.0, 1000.0));
        let ki = control.pll_ki.unwrap_or(kp * (0.5 * corner).max(0.4 * crossover));
        if kp.is_finite() {
            self.send(PllCommand::Gains { kp, ki });
        }
        (kp, ki)
    }

    pub(super) fn unlock(&mut self, ramp_s: f64) {
        if self.lock.take().is_some() {
            self.send(PllCommand::Release { ramp_s });
        }
    }

    pub(super) fn keep_lock(&mut self, segment: &Segment) -> Result<(), Fault> {
        let Some(mut lock) = self.lock.take() else { return Ok(()) };
        let (lag, hz, band) = (self.lag(&lock, segment), segment.frequency_hz(), self.check.band);
        if self.channel_spec(lock.channel).relative_to_base == Some(true) {
            lock.offset += (Self::sensed_lag(&lock, segment) - lag - lock.offset + PI).rem_euclid(TAU) - PI;
            self.send(PllCommand::Lag {
                radians: lock.lag_deg.to_radians() + lock.offset,
                ramp_s: self.seconds(segment.fit.samples()),
            });
        }
        self.send_pll_gains(&lock, segment);
        let at_bound = hz < band.low_hz * 1.0001 || hz > band.high_hz * 0.9999;
        let astray = at_bound || (lag.to_degrees() - lock.lag_deg).abs() > 45.0;
        lock.adrift = if astray { lock.adrift + 1 } else { lock.adrift.saturating_sub(1) };
        if lock.adrift > LOST_AFTER {
            let cause = format!(
                "the phase lock is lost: the lag is {:.0}° instead of {}° at {hz:.4} Hz",
                lag.to_degrees(),
                lock.lag_deg
            );
            return Err(Fault::new(FaultKind::LostLock, cause));
        }
        self.lock = Some(lock);
        Ok(())
    }

    /// The damping ratio at a point of phase resonance, where the excitation's power balances the
    /// damping's. It takes the mode's shape to be that of the loop check.
    pub(crate) fn damping_ratio(&self, point: &Point) -> Option<f64> {
        let lock = self.lock.as_ref()?;
        let fundamental = |signal: usize| point.signals[signal].harmonics[0].amplitude;
        let receptance = fundamental(lock.channel + 1) / fundamental(1)
            * self.to_displacement(lock.channel, point.frequency_hz).norm();
        Some(lock.mode.residue.norm() / (2.0 * (TAU * point.frequency_hz).powi(2) * receptance))
    }
}
