//! Finds a sensor that has stopped answering, and keeps the level controller from chasing it.

use super::Monitor;
use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox, Stage};
use puresine_blocks::device::{Fault, FaultKind};

/// The level controller may raise the drive this far above the last that the sensor answered.
const TRUST: f64 = 1.35;
/// All in segments.
const LOST_AFTER: usize = 3;
const FAINT_AFTER: usize = 20;
/// For this long after a ramp, the structure may still change fast by itself.
const FRESH: usize = 6;
/// Below this share of its limit, the drive is off.
const OFF: f64 = 1e-7;
/// The least gain within this factor of the frequency is expected, since a dip may have moved.
const NEARBY: f64 = 1.25;
/// A sensor in the loop is quiet below this share of what it has just shown.
const LOST_SHARE: f64 = 0.1;
/// The same where it may rightly be near a node or a dip.
const LOST_SHARE_IN_DOUBT: f64 = 0.01;
/// No dip of a structure goes below this share.
const DEAD_SHARE: f64 = 0.003;
/// An amplitude within this many standard deviations of the noise is no answer.
const DEVIATIONS: f64 = 3.0;
/// One that was expected this far above the noise cannot have sunk into it by chance.
const SURE_DEVIATIONS: f64 = 12.0;
/// The ceiling rises only while the sensor shows this share of its last gain.
const ANSWERING: f64 = 0.6;
/// A ceiling that changes by less than this share is not worth a command.
const CEILING_STEP: f64 = 0.01;
/// It falls by at most this factor in a segment, so that a passing dip does not cap the drive.
const CEILING_FALL: f64 = 0.9;

#[derive(Debug, Clone, Default)]
pub(super) struct SensorMonitor {
    sensors: Vec<Sensor>,
    ceiling_v: f64,
}

#[derive(Debug, Clone, Default)]
struct Sensor {
    /// Its fundamental per volt in the last few healthy segments.
    gains: Vec<f64>,
    quiet: usize,
}

impl Monitor for SensorMonitor {
    fn react(&mut self, notice: &Notice, _: &LoopState, outbox: &mut Outbox) {
        if let Notice::Trusted(volts) = notice {
            self.ceiling_v = TRUST * volts;
            outbox.announce(Notice::Ceiling(self.ceiling_v));
        }
    }

    fn watch(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let (setup, volts, hz) = (
            &state.setup,
            segment.drive().amplitude(1),
            segment.frequency_hz(),
        );
        // A segment in which the drive itself is changing fast says little about a gain.
        if volts < OFF * setup.spec.limits.drive_v
            || state.last.is_none()
            || state.stage == Stage::WindingDown
        {
            return Ok(());
        }
        let is_fresh = state.since_ramp().is_none_or(|segments| segments < FRESH);
        self.sensors
            .resize(segment.channels().len(), Sensor::default());
        for (channel, harmonics) in segment.channels().iter().enumerate() {
            let (sensor, in_loop) = (&mut self.sensors[channel], channel == setup.controlled());
            // A modal controller knows what its own two sensors should show.
            if state.is_modelled()
                && (channel == 0
                    || state
                        .modal_mode()
                        .is_some_and(|mode| channel == mode.channel))
            {
                *sensor = Sensor::default();
                continue;
            }
            if sensor.gains.is_empty() {
                let lines =
                    setup.check.responses[channel].between(NEARBY.recip() * hz, NEARBY * hz);
                let least = (lines.iter().map(|line| line.1.norm())).fold(f64::MAX, f64::min);
                // An antiresonance can lie between the lines. Only the model's law does not chase a lost sensor.
                let dip = match state.is_modelled() {
                    true => setup.cancellation(channel, hz),
                    false => 1.0,
                };
                sensor.gains.push(least / dip * f64::from(in_loop));
            }
            let (amplitude, expected) = (harmonics.amplitude(1), sensor.gains[0] * volts);
            let noise =
                2.0 * segment.noise_rms(&setup.check, channel) / (segment.samples() as f64).sqrt();
            let floor = match (is_fresh, in_loop) {
                (false, true) => LOST_SHARE,
                (true, false) => 0.0,
                _ => LOST_SHARE_IN_DOUBT,
            };
            if amplitude < floor * expected
                || (floor > 0.0
                    && amplitude < DEVIATIONS * noise
                    && expected > SURE_DEVIATIONS * noise)
            {
                sensor.quiet += 1;
                // A force can dip this far by itself for a while. The ceiling holds meanwhile.
                let is_faint = amplitude > (DEAD_SHARE * expected).max(DEVIATIONS * noise);
                if sensor.quiet >= if is_faint { FAINT_AFTER } else { LOST_AFTER } {
                    let name = setup.spec.channel(channel).name();
                    return Err(Fault::new(
                        FaultKind::SensorLost,
                        format!("`{name}` stopped answering the drive at {hz:.4} Hz"),
                    ));
                }
                continue;
            }
            let answers = amplitude > ANSWERING * sensor.gains[sensor.gains.len() - 1] * volts
                && amplitude > DEVIATIONS * noise;
            sensor.quiet = 0;
            // While the drive collapses, what the sensor shows is the structure ringing on.
            if 2.0 * TRUST * volts > self.ceiling_v || state.is_manual {
                sensor.gains.push(amplitude / volts);
                sensor.gains.drain(..sensor.gains.len().saturating_sub(3));
            }
            let ramping_up = state.since_ramp().is_none() && TRUST * volts < self.ceiling_v;
            if in_loop
                && answers
                && !ramping_up
                && (TRUST * volts / self.ceiling_v - 1.0).abs() > CEILING_STEP
            {
                self.ceiling_v = TRUST * volts.max(CEILING_FALL * self.ceiling_v / TRUST);
                outbox.announce(Notice::Ceiling(self.ceiling_v));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{first_fault, holding, segment};

    /// Ten healthy segments at one volt, then thirty with the excitation and the response at these shares.
    fn verdict(shares: [f64; 2]) -> Option<(usize, FaultKind)> {
        let state = holding(10.0, 1.0);
        let at = |[excitation, response]: [f64; 2]| {
            segment(
                &state,
                10.0,
                &[
                    &[(1.0, 1.0)],
                    &[(1.0, 3.0 * excitation)],
                    &[(1.0, response)],
                ],
            )
        };
        first_fault(
            &mut SensorMonitor::default(),
            &state,
            [vec![at([1.0; 2]); 10], vec![at(shares); 30]].concat(),
        )
    }

    #[test]
    fn a_dead_sensor_is_named_at_once_a_faint_one_later_and_a_dip_never() {
        let lost_at = |segment| Some((segment, FaultKind::SensorLost));
        assert_eq!(
            [verdict([0.0, 1.0]), verdict([1.0, 0.002])],
            [lost_at(12); 2]
        );
        assert_eq!(
            [verdict([0.09, 1.0]), verdict([1.0, 0.009])],
            [lost_at(29); 2]
        );
        assert_eq!(verdict([0.11, 0.011]), None);
    }

    #[test]
    fn the_ceiling_rises_only_with_a_drive_that_the_sensor_answers() {
        for (excitation, ceiling) in [(3.6, 1.62), (1.5, 1.35)] {
            let (state, mut monitor, mut outbox) = (
                holding(10.0, 1.0),
                SensorMonitor::default(),
                Outbox::default(),
            );
            for (volts, excitation) in [(1.0, 3.0), (1.2, excitation)] {
                monitor
                    .watch(
                        &segment(&state, 10.0, &[&[(1.0, volts)], &[(1.0, excitation)]]),
                        &state,
                        &mut outbox,
                    )
                    .unwrap();
            }
            assert!(
                matches!(outbox.announced().last(), Some(Notice::Ceiling(volts)) if (volts - ceiling).abs() < 1e-6)
            );
        }
    }

    #[test]
    fn short_dips_do_not_add_up_and_a_trusted_drive_sets_the_ceiling() {
        let (state, mut monitor, mut outbox) = (
            holding(10.0, 1.0),
            SensorMonitor::default(),
            Outbox::default(),
        );
        let dips = [3.0, 3.0, 0.0, 0.0].map(|force| {
            segment(
                &state,
                10.0,
                &[&[(1.0, 1.0)], &[(1.0, force)], &[(1.0, 1.0)]],
            )
        });
        assert_eq!(
            first_fault(&mut monitor, &state, vec![dips; 5].concat()),
            None
        );
        monitor.react(&Notice::Trusted(2.0), &state, &mut outbox);
        assert!(matches!(
            outbox.announced().last(),
            Some(Notice::Ceiling(2.7))
        ));
    }
}
