//! Finds a sensor that has stopped answering, and keeps the level controller from chasing it.

use crate::measurement::{Segment, Setup};
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::LevelCommand;

/// The level controller may raise the drive this far above the last that the sensor answered.
const TRUST: f64 = 1.35;
/// All in segments.
const LOST_AFTER: usize = 3;
const FAINT_AFTER: usize = 20;
/// For this long after a ramp, the structure may still change fast by itself.
const FRESH: usize = 6;

#[derive(Debug, Clone, Default)]
pub(crate) struct SensorMonitor {
    sensors: Vec<Sensor>,
    ceiling_v: f64,
}

#[derive(Debug, Clone, Default)]
struct Sensor {
    /// Its fundamental per volt in the last few healthy segments.
    gains: Vec<f64>,
    quiet: usize,
}

/// What the drive is doing.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Driving {
    /// Segments since the last ramp ended; `None` during one.
    pub since_ramp: Option<usize>,
    /// Whether the procedure sets it.
    pub is_manual: bool,
    /// The response of a modal controller, which knows what that and the excitation should show.
    pub modal_channel: Option<usize>,
}

impl SensorMonitor {
    /// Trusts a drive of `volts`.
    pub fn allow(&mut self, volts: f64) -> LevelCommand {
        self.ceiling_v = TRUST * volts;
        LevelCommand::Ceiling(self.ceiling_v)
    }

    pub fn ceiling_v(&self) -> f64 {
        self.ceiling_v
    }

    /// Returns the level controller's new ceiling, if it has one.
    pub fn watch(&mut self, setup: &Setup, segment: &Segment, driving: Driving) -> Result<Option<LevelCommand>, Fault> {
        let (volts, hz, mut command) = (segment.drive().amplitude(1), segment.frequency_hz(), None);
        let is_fresh = driving.since_ramp.is_none_or(|segments| segments < FRESH);
        self.sensors.resize(segment.channels().len(), Sensor::default());
        for (channel, harmonics) in segment.channels().iter().enumerate() {
            let (sensor, in_loop) = (&mut self.sensors[channel], channel == setup.controlled());
            if driving.modal_channel.is_some_and(|response| channel == 0 || channel == response) {
                *sensor = Sensor::default();
                continue;
            }
            if sensor.gains.is_empty() {
                let lines = setup.check.responses[channel].between(0.8 * hz, 1.25 * hz);
                sensor.gains.push(lines.iter().map(|line| line.1.norm()).fold(f64::MAX, f64::min) * f64::from(in_loop));
            }
            let (amplitude, expected) = (harmonics.amplitude(1), sensor.gains[0] * volts);
            let noise = 2.0 * segment.noise_rms(&setup.check, channel) / (segment.fit.samples() as f64).sqrt();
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
                    let name = setup.spec.channel(channel).name();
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
            if 2.0 * TRUST * volts > self.ceiling_v || driving.is_manual {
                sensor.gains.push(amplitude / volts);
                sensor.gains.drain(..sensor.gains.len().saturating_sub(3));
            }
            let ramping_up = driving.since_ramp.is_none() && TRUST * volts < self.ceiling_v;
            if in_loop && answers && !ramping_up && (TRUST * volts / self.ceiling_v - 1.0).abs() > 0.01 {
                command = Some(self.allow(volts.max(0.9 * self.ceiling_v / TRUST)));
            }
        }
        Ok(command)
    }
}
