//! Holds the level with the integrator, where there is no mode to work from or a gain is given.

use super::Step;
use crate::Gains;
use crate::measurement::{Segment, Setup, rms};
use num_complex::Complex64;
use puresine_blocks::dsp::LevelCommand;

/// Each rule compares runs of this many segments.
const RUN: usize = 6;
/// How far the gain may move from the safe one, either way.
const RANGE: f64 = 32.0;
/// An error of this share is a wide overshoot.
const OVERSHOOT: f64 = 0.05;

/// Chooses the [`LevelPi`](puresine_blocks::dsp::LevelPi)'s drive and gains.
#[derive(Debug, Clone)]
pub(crate) struct LevelLoop {
    /// The factor on the safe gain.
    boost: f64,
    errors: Vec<f64>,
    /// The height of each overshoot in this step, the last perhaps still under way.
    overshoots: Vec<f64>,
    overshooting: bool,
    /// Whether the gain may still be raised in this step.
    eager: bool,
    /// Whether the excitation's phase is controlled along with its level.
    phasor: bool,
    /// The step before, and its drive, to carry the trend forward.
    earlier: Option<(Step, f64)>,
}

/// What a segment has changed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Adapted {
    Nothing,
    Gain,
    /// The excitation's phase is controlled from now on.
    Law,
}

impl Default for LevelLoop {
    fn default() -> Self {
        let (errors, overshoots) = Default::default();
        Self { boost: 1.0, errors, overshoots, overshooting: false, eager: true, phasor: false, earlier: None }
    }
}

fn adapts(setup: &Setup) -> bool {
    setup.spec.control.adapt_level == Some(true)
}

/// The level controller sees the sensor's signal, and the level may be in other units.
fn sensor_units(setup: &Setup, hz: f64, measured: Complex64, excitation: Complex64) -> f64 {
    let ratio = measured.norm() / setup.convert(setup.controlled(), hz, measured, excitation).norm();
    if ratio.is_normal() { ratio } else { 1.0 }
}

impl LevelLoop {
    /// The target of a first step, and a drive that cannot overshoot it.
    pub fn start(setup: &Setup, Step { frequency_hz: hz, level, .. }: Step) -> (LevelCommand, f64) {
        let response = &setup.check.responses[setup.controlled()];
        let level = level * sensor_units(setup, hz, response.at(hz), setup.check.responses[0].at(hz));
        (LevelCommand::Target { level, ramp_s: 0.0 }, level / response.peak(0.85 * hz, 1.15 * hz))
    }

    /// The target for `level`, in the state that `segment` shows.
    pub fn aim(setup: &Setup, segment: &Segment, level: f64, ramp_s: f64) -> LevelCommand {
        let [measured, excitation] = [setup.controlled(), 0].map(|channel| segment.channels()[channel].coefficients[1]);
        LevelCommand::Target {
            level: level * sensor_units(setup, segment.frequency_hz(), measured, excitation),
            ramp_s,
        }
    }

    pub fn start_step(&mut self) {
        self.errors.clear();
        (self.overshoots, self.overshooting, self.eager) = (Vec::new(), false, true);
        // The next point may need less, and too much is the worse mistake.
        self.boost = (self.boost / 1.5).max(self.boost.min(1.0));
    }

    /// The factor by which the drive per unit of level has been changing from step to step.
    /// `from` took `volts`, and `is_sound` says whether its point was ok and on the same branch.
    pub fn trend(&mut self, setup: &Setup, (from, volts): (Step, f64), is_sound: bool, to: Step) -> f64 {
        let earlier = self.earlier.replace((from, volts));
        let Some((before, volts_before)) = earlier.filter(|_| is_sound && adapts(setup) && setup.controlled() == 0)
        else {
            return 1.0;
        };
        let reach = (to.frequency_hz - from.frequency_hz) / (from.frequency_hz - before.frequency_hz);
        let change = (volts / from.level) / (volts_before / before.level);
        if (0.0..=2.0).contains(&reach) { change.powf(reach).clamp(0.7, 1.3) } else { 1.0 }
    }

    /// Takes back any rise of the gain for the rest of the step, and returns whether there was one.
    pub fn relent(&mut self) -> bool {
        let boost = self.boost;
        (self.boost, self.eager) = (boost.min(1.0), false);
        boost > 1.0
    }

    /// Whether the level has overshot widely, and then as widely again.
    fn swings(&mut self, error: f64) -> bool {
        if error > OVERSHOOT && !self.overshooting {
            self.overshoots.drain(..self.overshoots.len().saturating_sub(1));
            self.overshoots.push(error);
        }
        self.overshooting = error > OVERSHOOT || (self.overshooting && error > -0.01);
        if let (true, Some(height)) = (self.overshooting, self.overshoots.last_mut()) {
            *height = height.max(error);
        }
        matches!(self.overshoots[..], [first, second] if second > 0.95 * first)
    }

    /// Raises the gain while the error creeps, unless the drive is capped, and lowers it while
    /// the error rings.
    pub fn adapt(&mut self, setup: &Setup, segment: &Segment, level: f64, is_capped: bool, is_locked: bool) -> Adapted {
        if !adapts(setup) {
            return Adapted::Nothing;
        }
        let (channel, error) = (setup.controlled(), setup.level_of(segment) / level - 1.0);
        let measured = segment.channels()[channel].amplitude(1);
        // Where the structure is on a fold under a constant voltage, the level swings widely at
        // any gain. Controlling the phase as well makes the exciter more like a force source.
        if self.swings(error) && channel == 0 && !is_locked && !self.phasor {
            *self = Self { phasor: true, earlier: self.earlier, ..Self::default() };
            return Adapted::Law;
        }
        let Self { boost, errors, eager, .. } = self;
        errors.push(error);
        errors.drain(..errors.len().saturating_sub(2 * RUN));
        let recent = &errors[errors.len().saturating_sub(RUN)..];
        let floor = (setup.tolerances.settling / 2.0).max(3.0 * segment.uncertainty(channel + 1) / measured);
        if recent.len() < RUN || rms(recent) < floor {
            return Adapted::Nothing;
        }
        let crossings = |errors: &[f64]| errors.windows(2).filter(|pair| pair[0] * pair[1] < 0.0).count();
        let keeps = |share: f64| errors.len() == 2 * RUN && rms(recent) > share * rms(&errors[..RUN]);
        let creeps = crossings(recent) == 0 && rms(&recent[RUN / 2..]) > 0.4 * rms(&recent[..RUN / 2]) && !is_capped;
        let rings = crossings(errors) >= 2 && keeps(0.8);
        // More gain is safe only as far as the excitation has dropped below what a volt gives.
        let dropout = setup.check.summary.gain * segment.drive().amplitude(1) / measured;
        *boost = match (rings, creeps) {
            (true, _) => (*boost / 2.0).max(1.0 / RANGE),
            (_, true) => (*boost * 1.5).min(if *eager { (2.0 * dropout).clamp(2.0, RANGE) } else { 1.0 }),
            _ => return Adapted::Nothing,
        };
        errors.clear();
        Adapted::Gain
    }

    /// The gains at `hz`, by the `latest` segment or else the loop check.
    pub fn gains(&self, setup: &Setup, gains: &Gains, hz: f64, latest: Option<&Segment>) -> Option<LevelCommand> {
        let (check, lag_s) = (&setup.check, gains.lag_s(&setup.check));
        if !adapts(setup) {
            return Some(LevelCommand::Gain(gains.level_ki));
        }
        if setup.controlled() > 0 {
            // A response rings. Feeding its phasor back against the mode's mobility adds damping,
            // and the integrator works through the inverse of the plant so damped.
            let (channel, damping) = (setup.controlled(), 0.4 / lag_s);
            let kp = check.resonance_near(hz).map_or(Complex64::ZERO, |mode| damping / mode.mobility());
            let measured =
                |segment: &Segment| segment.drive().coefficients[1] / segment.channels()[channel].coefficients[1];
            let plant = latest.map_or(check.responses[channel].at(hz).inv(), measured);
            let ki = 0.2 * damping * self.boost.min(2.0) * (plant + kp);
            return ki.is_finite().then_some(LevelCommand::PhasorGains { kp, ki });
        }
        if !self.phasor {
            return Some(LevelCommand::Gain(self.boost * gains.safe_level_ki(check, hz)));
        }
        let barred = 2.5_f64.min(0.6 / (gains.cutoff_rad_per_s * check.summary.latency_s));
        let unit = Complex64::from(f64::from(check.summary.polarity) / check.summary.gain);
        Some(LevelCommand::PhasorGains {
            kp: barred * unit,
            ki: 0.045 * self.boost.min(1.0) * (1.0 + barred) / lag_s * unit,
        })
    }
}
