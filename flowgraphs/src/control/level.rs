//! Holds the level with the integrator, where a gain is given or the drive is set by hand.

use super::modal::RETUNE;
use super::notch::Notch;
use crate::measurement::{Segment, Setup, rms};
use crate::state::{LoopState, Notice, Outbox, Step};
use num_complex::Complex64;
use puresine_blocks::dsp::LevelCommand;

/// Each rule compares runs of this many segments.
const RUN: usize = 6;
/// How far the gain may move from the safe one, either way.
const RANGE: f64 = 32.0;
/// An error of this share is a wide overshoot.
const OVERSHOOT: f64 = 0.05;
/// From this share of its ceiling or its limit on, the drive is capped.
const CAPPED: f64 = 0.9;
/// The first drive allows for the largest gain between these multiples of the frequency, since a peak may have moved.
const NEARBY_LOW: f64 = 0.85;
const NEARBY_HIGH: f64 = 1.15;
/// A frequency this share away from its step's has been swept there.
const SWEPT: f64 = 1e-3;
/// A drive that must come down does so this many times as fast as the frequency moves.
const LEADING: f64 = 4.0;
/// The gain rises by this factor while the error creeps. A step takes one such rise back.
const BOOST_STEP: f64 = 1.5;
/// The drive's trend is carried on only between these factors, since a peak may end it.
const LEAST_TREND: f64 = 0.7;
const MOST_TREND: f64 = 1.3;
/// An overshoot is over once the level is this share too low, so that noise does not count it twice.
const UNDERSHOOT: f64 = 0.01;
/// An overshoot above this share of the last one is not dying down.
const UNDAMPED: f64 = 0.95;
/// An error within this many standard deviations is noise, and no reason to adapt.
const DEVIATIONS: f64 = 3.0;
/// An error creeps if it keeps this share over half a run.
const CREEPING: f64 = 0.4;
/// An error that changes its sign rings if it keeps this share over a run.
const RINGING: f64 = 0.8;
/// The decay rate that feedback gives a controlled response, times the lag. More would ring behind that lag.
const ADDED_DAMPING: f64 = 0.4;
/// The integrator runs at this share of that rate, which keeps the two apart.
const INTEGRAL_SHARE: f64 = 0.2;
/// The dimensionless gain on the excitation's phasor where there is no latency.
const MOST_PHASOR_KP: f64 = 2.5;
/// That gain times the cutoff and the latency stays at this, which keeps its phase margin.
const PHASOR_KP_BY_LATENCY: f64 = 0.6;
/// The phasor's integrator has this rate times the lag, slow enough to cross a fold.
const PHASOR_RATE: f64 = 0.045;

/// Chooses the [`LevelPi`](puresine_blocks::dsp::LevelPi)'s drive and gains.
#[derive(Debug, Clone)]
pub(super) struct LevelLoop {
    /// Whether the controller waits for the end of a ramp.
    pub is_held_for_ramp: bool,
    /// The frequency that the gains are made for, and the most volts that are trusted.
    tuned_hz: f64,
    ceiling_v: f64,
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
    /// The step before, to carry the trend forward.
    earlier: Option<Driven>,
    notch: Notch,
}

/// A move from one step to the next.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ramp {
    pub from: Step,
    pub to: Step,
    /// The frequency at its end, which under a phase lock is not the step's.
    pub hz: f64,
    pub ramp_s: f64,
}

/// A step, and the drive that it took.
#[derive(Debug, Clone, Copy)]
struct Driven {
    step: Step,
    volts: f64,
}

/// What a segment has changed.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Adapted {
    Nothing,
    Gain,
    /// The excitation's phase is controlled from now on.
    Law,
}

impl Default for LevelLoop {
    fn default() -> Self {
        let (errors, overshoots) = Default::default();
        Self {
            is_held_for_ramp: false,
            tuned_hz: 0.0,
            ceiling_v: 0.0,
            boost: 1.0,
            errors,
            overshoots,
            overshooting: false,
            eager: true,
            phasor: false,
            earlier: None,
            notch: Notch::default(),
        }
    }
}

fn adapts(setup: &Setup) -> bool {
    setup.spec.control.adapt_level == Some(true)
}

/// The level controller sees the sensor's signal, and the level may be in other units.
fn sensor_units(measured: f64, level: f64) -> f64 {
    Some(measured / level)
        .filter(|ratio| ratio.is_normal())
        .unwrap_or(1.0)
}

fn feed_forward(volts: f64, ramp_s: f64, outbox: &mut Outbox) {
    outbox.send(LevelCommand::Drive { volts, ramp_s });
    outbox.announce(Notice::Trusted(volts));
}

impl LevelLoop {
    /// Ramps up to a drive that cannot overshoot the level of a first step.
    pub fn start(
        &mut self,
        Step {
            frequency_hz: hz,
            level,
            ..
        }: Step,
        ramp_s: f64,
        state: &LoopState,
        outbox: &mut Outbox,
    ) {
        let setup = &state.setup;
        let response = &setup.check.responses[setup.controlled()];
        let per_volt = |channel: usize| {
            setup
                .convert(
                    channel,
                    hz,
                    setup.check.responses[channel].at(hz),
                    setup.check.responses[0].at(hz),
                )
                .norm()
        };
        let level = self.notch.begin(setup, hz, level, None)
            * sensor_units(response.at(hz).norm(), setup.spec.combined_level(per_volt));
        outbox.send(LevelCommand::Target { level, ramp_s: 0.0 });
        self.retune(hz, state, outbox);
        feed_forward(
            level / response.peak(NEARBY_LOW * hz, NEARBY_HIGH * hz),
            ramp_s,
            outbox,
        );
    }

    /// Ramps on from a step as the `last` segment shows it. Returns whether the level changes.
    pub fn move_on(
        &mut self,
        ramp: Ramp,
        last: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> bool {
        let Ramp {
            from,
            to,
            hz,
            ramp_s,
        } = ramp;
        let (setup, volts) = (&state.setup, last.drive().amplitude(1));
        let is_sound = state
            .previous_point
            .as_ref()
            .is_some_and(|point| point.status.is_ok() && !point.jump);
        let trend = self.trend(setup, Driven { step: from, volts }, is_sound, to);
        let (from_level, to_level) = (
            self.notch.level(from.level_at(hz)),
            self.notch.begin(setup, hz, to.level_at(hz), Some(last)),
        );
        outbox.send(self.aim(setup, last, to.level_at(hz), ramp_s));
        self.retune(hz, state, outbox);
        // After a sweep, the level is no longer that of the step that it began from.
        let has_swept =
            from.lag_deg.is_none() && (last.frequency_hz() / from.frequency_hz - 1.0).abs() > SWEPT;
        let level_ratio = to_level
            / if has_swept {
                setup.level_of(last)
            } else {
                from_level
            };
        let factor = to.drive_factor.unwrap_or(level_ratio * trend);
        match Notch::most_volts(setup, last.frequency_hz(), hz)
            .filter(|&most| most < factor * volts && to.drive_factor.is_none())
        {
            _ if state.is_manual => {}
            // The drive must be down before the frequency is there.
            Some(most) => feed_forward(most, ramp_s / LEADING, outbox),
            None if factor != 1.0 => feed_forward(factor * volts, ramp_s, outbox),
            None => {}
        }
        level_ratio != 1.0
    }

    /// Makes the gains fit the loop's response at the fundamental `hz`.
    pub fn retune(&mut self, hz: f64, state: &LoopState, outbox: &mut Outbox) {
        self.tuned_hz = hz;
        outbox.send_all(self.gains(state, hz, None));
        outbox.announce(Notice::Tuned(hz));
    }

    /// Keeps the target and the gain up with a frequency or a level that moves by itself.
    pub fn follow(&mut self, segment: &Segment, state: &LoopState, outbox: &mut Outbox) {
        let (setup, hz, level) = (&state.setup, segment.frequency_hz(), state.setpoint.level());
        if std::mem::take(&mut self.is_held_for_ramp) {
            outbox.announce(Notice::Hold(false));
        }
        if (hz / self.tuned_hz - 1.0).abs() > RETUNE {
            self.retune(hz, state, outbox);
        }
        self.notch
            .follow(setup, segment, level, state.integrates_level());
        let controlled = setup.spec.channel(setup.controlled());
        if state.setpoint.is_sweeping()
            || controlled.report_as.is_some()
            || controlled.relative_to_base.is_some()
            || controlled.coupling_hz.is_some()
            || setup.spec.has_notches()
            || setup.spec.test.control_sensors.is_some()
            || state
                .setpoint
                .step
                .is_some_and(|step| step.level_slope != 0)
        {
            outbox.send(self.aim(setup, segment, level, setup.seconds(segment.samples())));
        }
        if !state.integrates_level() {
            return;
        }
        let is_capped =
            segment.drive().amplitude(1) > CAPPED * self.ceiling_v.min(setup.spec.limits.drive_v);
        let adapted = self.adapt(setup, segment, level, is_capped, state.locked().is_some());
        if adapted == Adapted::Law {
            outbox.note(
                "gains",
                "the level would not settle, so the excitation's phase is now controlled too",
            );
        }
        if adapted != Adapted::Nothing || setup.controlled() > 0 {
            outbox.send_all(self.gains(state, hz, Some(segment)));
        }
    }

    pub fn react(&mut self, notice: &Notice, state: &LoopState, outbox: &mut Outbox) {
        match *notice {
            Notice::Interrupted => self.start_step(),
            Notice::Retune(hz) => self.retune(hz, state, outbox),
            Notice::Hold(frozen) => outbox.send(LevelCommand::Hold(
                frozen || self.is_held_for_ramp || !state.integrates_level(),
            )),
            Notice::Ceiling(volts) => {
                self.ceiling_v = volts;
                outbox.send(LevelCommand::Ceiling(volts));
            }
            Notice::Ripple(ref segment) => match self.relent() {
                true => outbox.send_all(self.gains(state, segment.frequency_hz(), Some(segment))),
                false => outbox.announce(Notice::HarmonicRipple(segment.clone())),
            },
            _ => {}
        }
    }

    /// The target for `level`, in the state that `segment` shows.
    pub fn aim(&self, setup: &Setup, segment: &Segment, level: f64, ramp_s: f64) -> LevelCommand {
        let measured = segment.channels()[setup.controlled()].amplitude(1);
        LevelCommand::Target {
            level: self.notch.level(level) * sensor_units(measured, setup.level_of(segment)),
            ramp_s,
        }
    }

    pub fn start_step(&mut self) {
        self.errors.clear();
        (self.overshoots, self.overshooting, self.eager) = (Vec::new(), false, true);
        // The next point may need less, and too much is the worse mistake.
        self.boost = (self.boost / BOOST_STEP).max(self.boost.min(1.0));
    }

    /// The factor by which the drive per unit of level has been changing from step to step.
    /// `is_sound` says whether the `last` point was ok and on the same branch.
    fn trend(&mut self, setup: &Setup, last: Driven, is_sound: bool, to: Step) -> f64 {
        let earlier = self.earlier.replace(last);
        let Some(earlier) = earlier.filter(|_| {
            is_sound && adapts(setup) && setup.controlled() == 0 && !setup.spec.has_notches()
        }) else {
            return 1.0;
        };
        let (before, from) = (earlier.step, last.step);
        let reach =
            (to.frequency_hz - from.frequency_hz) / (from.frequency_hz - before.frequency_hz);
        let change = (last.volts / from.level) / (earlier.volts / before.level);
        if (0.0..=2.0).contains(&reach) {
            change.powf(reach).clamp(LEAST_TREND, MOST_TREND)
        } else {
            1.0
        }
    }

    /// Takes back any rise of the gain for the rest of the step, and returns whether there was one.
    fn relent(&mut self) -> bool {
        let boost = self.boost;
        (self.boost, self.eager) = (boost.min(1.0), false);
        boost > 1.0
    }

    /// Whether the level has overshot widely, and then as widely again.
    fn swings(&mut self, error: f64) -> bool {
        if error > OVERSHOOT && !self.overshooting {
            self.overshoots
                .drain(..self.overshoots.len().saturating_sub(1));
            self.overshoots.push(error);
        }
        self.overshooting = error > OVERSHOOT || (self.overshooting && error > -UNDERSHOOT);
        if let (true, Some(height)) = (self.overshooting, self.overshoots.last_mut()) {
            *height = height.max(error);
        }
        matches!(self.overshoots[..], [first, second] if second > UNDAMPED * first)
    }

    /// Raises the gain while the error creeps, unless the drive is capped, and lowers it while
    /// the error rings.
    fn adapt(
        &mut self,
        setup: &Setup,
        segment: &Segment,
        level: f64,
        is_capped: bool,
        is_locked: bool,
    ) -> Adapted {
        if !adapts(setup) {
            return Adapted::Nothing;
        }
        let (channel, error) = (setup.controlled(), setup.attained(segment, level) - 1.0);
        let measured = segment.channels()[channel].amplitude(1);
        // Where the structure is on a fold under a constant voltage, the level swings widely at
        // any gain. Controlling the phase as well makes the exciter more like a force source.
        if self.swings(error) && channel == 0 && !is_locked && !self.phasor {
            self.start_step();
            (self.phasor, self.boost) = (true, 1.0);
            return Adapted::Law;
        }
        let Self {
            boost,
            errors,
            eager,
            ..
        } = self;
        errors.push(error);
        errors.drain(..errors.len().saturating_sub(2 * RUN));
        let recent = &errors[errors.len().saturating_sub(RUN)..];
        let floor = (setup.tolerances.settling / 2.0)
            .max(DEVIATIONS * segment.uncertainty(channel + 1) / measured);
        if recent.len() < RUN || rms(recent) < floor {
            return Adapted::Nothing;
        }
        let crossings = |errors: &[f64]| {
            errors
                .windows(2)
                .filter(|pair| pair[0] * pair[1] < 0.0)
                .count()
        };
        let keeps =
            |share: f64| errors.len() == 2 * RUN && rms(recent) > share * rms(&errors[..RUN]);
        let creeps = crossings(recent) == 0
            && rms(&recent[RUN / 2..]) > CREEPING * rms(&recent[..RUN / 2])
            && !is_capped;
        let rings = crossings(errors) >= 2 && keeps(RINGING);
        // More gain is safe only as far as the excitation has dropped below what a volt gives.
        let dropout = setup.check.summary.gain * segment.drive().amplitude(1) / measured;
        *boost = match (rings, creeps) {
            (true, _) => (*boost / 2.0).max(1.0 / RANGE),
            (_, true) => (*boost * BOOST_STEP).min(if *eager {
                (2.0 * dropout).clamp(2.0, RANGE)
            } else {
                1.0
            }),
            _ => return Adapted::Nothing,
        };
        errors.clear();
        Adapted::Gain
    }

    /// The gains at `hz`, by the `latest` segment or else the loop check.
    fn gains(&self, state: &LoopState, hz: f64, latest: Option<&Segment>) -> Option<LevelCommand> {
        let LoopState { setup, gains, .. } = state;
        let (check, lag_s) = (&setup.check, state.lag_s());
        if !adapts(setup) {
            return Some(LevelCommand::Gain(gains.level_ki));
        }
        if setup.controlled() > 0 {
            // A response rings. Feeding its phasor back against the mode's mobility adds damping,
            // and the integrator works through the inverse of the plant so damped.
            let (channel, damping) = (setup.controlled(), ADDED_DAMPING / lag_s);
            let kp = check
                .resonance_near(hz)
                .map_or(Complex64::ZERO, |mode| damping / mode.mobility());
            let measured = |segment: &Segment| {
                segment.drive().coefficients[1] / segment.channels()[channel].coefficients[1]
            };
            let plant = latest.map_or(check.responses[channel].at(hz).inv(), measured);
            let ki = INTEGRAL_SHARE * damping * self.boost.min(2.0) * (plant + kp);
            return ki
                .is_finite()
                .then_some(LevelCommand::PhasorGains { kp, ki });
        }
        if !self.phasor {
            return Some(LevelCommand::Gain(
                self.boost * gains.safe_level_ki_behind(check, hz, state.latency_s()),
            ));
        }
        let barred =
            MOST_PHASOR_KP.min(PHASOR_KP_BY_LATENCY / (gains.cutoff_rad_per_s * state.latency_s()));
        let unit = Complex64::from(f64::from(check.summary.polarity) / check.summary.gain);
        Some(LevelCommand::PhasorGains {
            kp: barred * unit,
            ki: PHASOR_RATE * self.boost.min(1.0) * (1.0 + barred) / lag_s * unit,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    /// The last gain that these errors in the level lead to, over the safe one.
    fn boost_after(errors: impl Iterator<Item = f64>) -> f64 {
        let (state, mut level, mut outbox) = (
            testing::holding(10.0, 1.0),
            LevelLoop::default(),
            Outbox::default(),
        );
        level.react(&Notice::Ceiling(5.0), &state, &mut outbox);
        errors.for_each(|error| {
            level.follow(
                &testing::steady(&state, 10.0, 1.0 + error),
                &state,
                &mut outbox,
            )
        });
        let gain = |command| {
            if let LevelCommand::Gain(ki) = command {
                Some(ki)
            } else {
                None
            }
        };
        outbox
            .sent()
            .into_iter()
            .filter_map(gain)
            .next_back()
            .unwrap()
            / state.gains.safe_level_ki(&state.setup.check, 10.0)
    }

    #[test]
    fn the_gain_rises_while_the_error_creeps_and_falls_while_it_rings() {
        let boosts = [
            boost_after((0..6).map(|i| -0.04 * 0.95_f64.powi(i))),
            boost_after((0..12).map(|i| 0.02 * f64::from(i).cos())),
            boost_after((0..12).map(|i| -0.04 * 0.3_f64.powi(i))),
        ];
        assert!(
            boosts
                .iter()
                .zip([1.5, 0.5, 1.0])
                .all(|(boost, meant)| (boost - meant).abs() < 1e-9),
            "{boosts:?}"
        );
    }
}
