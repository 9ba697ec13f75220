//! Holds a lag with the phase-locked loop, for a spec that gives gains for the fundamental.

use crate::measurement::Segment;
use crate::rig_model::Mode;
use crate::state::{Change, Law, LoopState, Outbox};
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
/// At least this share of the drive is taken to be in phase, so that the gain stays bounded.
const LEAST_IN_PHASE: f64 = 0.6;
/// The integrator's corner is at least this share of the crossover, so that a light mode locks in time.
const LEAST_CORNER: f64 = 0.4;
/// A frequency within this share of a bound is held by it.
const AT_BOUND: f64 = 1e-4;
/// The integrator's corner lies at this share of the plant's own, below where that turns the phase.
const CORNER_SHARE: f64 = 0.5;
/// An excitation that has dropped by more than this factor is lost in its noise.
const DEEPEST_DROP: f64 = 1000.0;

#[derive(Debug, Clone)]
pub(super) struct PhaseLock {
    mode: Mode,
    lag_deg: f64,
    /// The lag that the PLL sees, between the sensors, less the lag that is meant.
    offset: f64,
    adrift: usize,
}

fn sensed_lag(mode: &Mode, segment: &Segment) -> f64 {
    (segment.excitation().coefficients[1] / segment.channels()[mode.channel].coefficients[1]).arg()
}

/// The mode whose lag the present step asks for.
pub(super) fn resonance_of(state: &LoopState) -> Result<Mode, Fault> {
    if state.setup.spec.test.response.is_none() {
        return Err(Fault::new(
            FaultKind::Setup,
            "a step with a lag needs test.response",
        ));
    }
    let hz = state.setpoint.step.map_or(0.0, |step| step.frequency_hz);
    let (check, spec) = (&state.setup.check, &state.setup.spec);
    let none = || Fault::new(FaultKind::LostLock, check.why_no_resonance(spec, hz));
    check.resonance_near(hz).copied().ok_or_else(none)
}

impl PhaseLock {
    /// Closes the loop at the lag that the last segment shows.
    pub fn engage(mode: Mode, state: &LoopState, outbox: &mut Outbox) -> Option<Self> {
        let (segment, hz, band) = (
            state.last.as_ref()?,
            state.setpoint.step?.frequency_hz,
            state.setup.check.band,
        );
        let (lag, sensed) = (segment.lag(&mode), sensed_lag(&mode, segment));
        let lock = Self {
            mode,
            lag_deg: lag.to_degrees(),
            offset: sensed - lag,
            adrift: 0,
        };
        if let Some((kp, ki)) = lock.gains(state, segment) {
            outbox.send(PllCommand::Gains { kp, ki });
            let (hz, damping) = (mode.model.frequency_hz(), mode.model.damping_ratio());
            let found = format!("resonance at {hz:.4} Hz with a damping ratio of {damping:.4}");
            outbox.note(
                "phase-lock",
                format!("{found}; pll_kp = {kp:.4e} and pll_ki = {ki:.4e} at first"),
            );
        }
        outbox.send_all([
            PllCommand::Bounds {
                low_hz: band.low_hz - hz,
                high_hz: band.high_hz - hz,
            },
            PllCommand::Lag {
                radians: sensed,
                ramp_s: 0.0,
            },
            PllCommand::Engage(true),
        ]);
        Some(lock)
    }

    /// Moves the lag in `periods`, or as fast as the loop can follow. Returns that time in seconds.
    pub fn move_to(
        &mut self,
        lag_deg: f64,
        periods: f64,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> f64 {
        let change = (lag_deg - std::mem::replace(&mut self.lag_deg, lag_deg)).abs();
        let ramp_s = (periods / state.frequency_hz()).max(change / DEGREES_PER_LAG * state.lag_s());
        outbox.send(self.aim(ramp_s));
        outbox.report(Change::Law(Law::PhaseLock(self.mode, lag_deg)));
        if change > 0.0 { ramp_s } else { 0.0 }
    }

    fn aim(&self, ramp_s: f64) -> PllCommand {
        PllCommand::Lag {
            radians: self.lag_deg.to_radians() + self.offset,
            ramp_s,
        }
    }

    /// From frequency to lag the plant is an integrator. The exciter raises its gain by the
    /// factor by which the excitation has dropped, and bends it at the coupled mode's distance.
    fn gains(&self, state: &LoopState, segment: &Segment) -> Option<(f64, f64)> {
        let setup = &state.setup;
        let corner = (self.mode.coupled_pole() - TAU * self.mode.model.frequency_hz()).norm();
        // Only the part of the drive that is in phase with the excitation turns it.
        let drop = setup.check.summary.gain * segment.drive().coefficients[1]
            / segment.excitation().coefficients[1];
        let drop = drop.re.abs().max(LEAST_IN_PHASE * drop.norm());
        let crossover = CROSSOVER / state.lag_s();
        let kp = setup
            .spec
            .control
            .pll_kp
            .unwrap_or(crossover / drop.clamp(1.0, DEEPEST_DROP));
        let ki = setup
            .spec
            .control
            .pll_ki
            .unwrap_or(kp * (CORNER_SHARE * corner).max(LEAST_CORNER * crossover));
        kp.is_finite().then_some((kp, ki))
    }

    /// Keeps the gains and the target up with the test, and watches the lock.
    pub fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let setup = &state.setup;
        let (lag, hz, band) = (
            segment.lag(&self.mode),
            segment.frequency_hz(),
            setup.check.band,
        );

        let is_crowded = self.mode.model.lagging(1.0.into(), 0.0.into()) != 0.0.into();
        if is_crowded
            || self.mode.sensors.relative_to_base
            || self.mode.sensors.inputs != <[_; 2]>::default()
        {
            self.offset +=
                (sensed_lag(&self.mode, segment) - lag - self.offset + PI).rem_euclid(TAU) - PI;
            outbox.send(self.aim(setup.seconds(segment.samples())));
        }
        outbox.send_all(
            self.gains(state, segment)
                .map(|(kp, ki)| PllCommand::Gains { kp, ki }),
        );
        let at_bound = hz < band.low_hz * (1.0 + AT_BOUND) || hz > band.high_hz * (1.0 - AT_BOUND);
        let astray = at_bound || (lag.to_degrees() - self.lag_deg).abs() > ASTRAY_DEG;
        self.adrift = if astray {
            self.adrift + 1
        } else {
            self.adrift.saturating_sub(1)
        };
        if self.adrift <= LOST_AFTER {
            return Ok(());
        }
        let (found, meant) = (lag.to_degrees(), self.lag_deg);
        let cause = format!(
            "the phase lock is lost: the lag is {found:.0}° instead of {meant}° at {hz:.4} Hz"
        );
        Err(Fault::new(FaultKind::LostLock, cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    #[test]
    fn the_lock_is_lost_only_after_the_lag_has_long_been_far_off() {
        // The made-up response is in phase with the excitation, and an accelerometer's lag is then 180°.
        for (lag_deg, lost_after) in [(150.0, None), (120.0, Some(LOST_AFTER))] {
            let (state, mut outbox) = (testing::holding(20.0, 1.0), Outbox::default());
            let mut lock =
                PhaseLock::engage(state.setup.check.modes[0], &state, &mut outbox).unwrap();
            let ramp_s = lock.move_to(lag_deg, 1.0, &state, &mut outbox);
            assert!((ramp_s / state.lag_s() - (180.0 - lag_deg) / DEGREES_PER_LAG).abs() < 1e-3);
            let segment = testing::steady(&state, 20.0, 1.0);
            assert_eq!(
                (0..100).position(|_| lock.follow(&segment, &state, &mut outbox).is_err()),
                lost_after
            );
        }
    }
}
