//! Holds the level in a sweep by feeding the drive forward from a model, which the measurements trim.

mod persistence;
mod reference;
mod tracker;

use super::Strategy;
use crate::measurement::Segment;
use crate::rig_model::Mode;
use crate::state::{Law, LoopState, Notice, Outbox};
use num_complex::Complex64;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::LevelCommand;
use reference::Reference;
use std::f64::consts::TAU;
use tracker::{Instant, MOVED, Tracker};

/// The drive is planned for this many segments, so that it outlasts a look at an xrun, in so many steps each.
const HORIZON: usize = 6;
const STEPS: usize = 3;
/// The share of its distance from other modes, and of its size, within which a mode and its noise must lie.
const CLEARANCE: f64 = 0.15;

/// The fundamentals over about a segment.
#[derive(Debug, Clone)]
struct Reading {
    /// Its middle, with the excitation as its sensor measures it.
    at: Instant,
    drive: Complex64,
    /// Each channel, as its sensor measures it and as it is reported.
    sensed: Vec<Complex64>,
    channels: Vec<Complex64>,
    /// The excitation's standard deviation.
    noise: f64,
}

impl Reading {
    /// The mean of consecutive segments that end now.
    fn of(segments: &[Segment], state: &LoopState) -> Self {
        let (setup, samples) = (
            &state.setup,
            segments.iter().map(Segment::samples).sum::<u64>(),
        );
        let mean = |value: &dyn Fn(&Segment) -> Complex64| {
            segments
                .iter()
                .map(|segment| value(segment) * segment.samples() as f64)
                .sum::<Complex64>()
                / samples as f64
        };
        let (seconds, hz) = (
            setup.seconds(samples),
            mean(&|segment| segment.frequency_hz().into()).re,
        );
        let white = 2.0 * setup.check.noise_rms(0) / (samples as f64).sqrt();
        Self {
            at: Instant {
                time_s: setup.seconds(state.frame) - seconds / 2.0,
                hz,
                load: mean(&|segment| segment.excitation().coefficients[1]),
            },
            drive: mean(&|segment| segment.drive().coefficients[1]),
            channels: (0..segments[0].channels().len())
                .map(|channel| mean(&|segment| setup.reported(segment, channel, 1)))
                .collect(),
            sensed: (0..segments[0].channels().len())
                .map(|channel| mean(&|segment| segment.channels()[channel].coefficients[1]))
                .collect(),
            noise: white.hypot(
                setup
                    .check
                    .hum_leak(0, segments[0].hum_doubt(), hz, seconds),
            ),
        }
    }
}

/// Where a steady response shows the root that the loop check had at `checked`. `None` where the mode
/// does not stand clear of the others and of the noise.
fn measured_root(checked: Complex64, now: &Reading, state: &LoopState) -> Option<Complex64> {
    let (check, omega) = (&state.setup.check, TAU * now.at.hz);
    let is_same =
        |mode: &&Mode| (TAU * mode.model.frequency_hz() - checked.im).abs() < -2.0 * checked.re;
    let Mode {
        channel,
        sensors,
        model,
        ..
    } = check.modes.iter().find(is_same)?;
    let root_for = |sensed: Complex64| {
        let (load, displacement) = sensors.convert(omega, now.at.load, sensed);
        Complex64::I
            * (omega * omega + model.modal_constant * load / (displacement - model.residual * load))
                .sqrt()
    };
    // The residual holds near the resonance only, so further off even the loop check's response gives another root.
    let unmoved = root_for(now.at.load * state.setup.sensed_transfer(*channel, now.at.hz));
    let root = root_for(now.sensed[*channel]);
    if (root - unmoved).norm() < MOVED * (Complex64::new(0.0, omega) - unmoved).norm() {
        return Some(checked);
    }
    let others = check
        .drive_model
        .iter()
        .flat_map(|model| &model.poles)
        .filter(|pole| pole.root != checked);
    let room = others
        .map(|pole| (pole.root.im - omega).abs())
        .fold(omega, f64::min);
    let is_clear = (root.im - omega).abs() < CLEARANCE * room
        && check.noise_rms(*channel) < CLEARANCE * now.sensed[*channel].norm();
    is_clear.then_some(root)
}

#[derive(Default)]
pub(super) struct FeedForward {
    /// From the first sweep on.
    parts: Option<(Tracker, Reference)>,
    /// The segments since the last reading, and the frame at which they end.
    pending: Vec<Segment>,
    frame: u64,
    last: Option<Reading>,
}

impl FeedForward {
    /// Starts from the last segment.
    fn engage(&mut self, state: &mut LoopState, outbox: &mut Outbox) {
        let setup = &state.setup;
        let is_free = setup.spec.control.adapt_level == Some(true)
            && setup.controlled() == 0
            && !state.is_manual;
        let (Some(model), Some(last), true) =
            (&setup.check.drive_model, state.last.clone(), is_free)
        else {
            return;
        };
        let (tracker, reference) = self
            .parts
            .get_or_insert_with(|| (Tracker::new(model.clone()), Reference::default()));
        tracker.begin_sweep(
            state
                .sweep()
                .is_some_and(|(sweep, _)| sweep.end_hz > sweep.start_hz),
        );
        let reading = Reading::of(&[last], state);
        tracker.restart(&reading, |checked| measured_root(checked, &reading, state));
        *reference = Reference::new(&reading, state);
        (self.last, self.pending, self.frame, state.law) =
            (Some(reading), Vec::new(), state.frame, Law::FeedForward);
        outbox.announce(Notice::Hold(false));
        self.plan(state, outbox);
    }

    /// Sends the drive from the next sample on, which will be heard a latency from now.
    fn plan(&self, state: &LoopState, outbox: &mut Outbox) {
        let Some((tracker, reference)) = &self.parts else {
            return;
        };
        let (setup, mut ahead) = (&state.setup, tracker.forecast());
        let step_s = setup.seconds(
            (state.segment_periods() / STEPS as f64 / state.frequency_hz() / setup.seconds(1))
                as u64,
        );
        let (now_s, latency_s) = (setup.seconds(state.frame), setup.check.summary.latency_s);
        let mut drive_at = |offset_s: f64| {
            let hz = state
                .sweep()
                .map_or(state.frequency_hz(), |(sweep, heard_s)| {
                    sweep.hz_at(heard_s + offset_s)
                });
            let load = reference.load_at(hz, ahead.at(), state);
            ahead.advance(Instant {
                time_s: now_s + offset_s,
                hz,
                load,
            })
        };
        let on_the_way = (latency_s / step_s) as usize;
        (0..=on_the_way)
            .rev()
            .for_each(|steps| _ = drive_at(latency_s - steps as f64 * step_s));
        let drives: Vec<_> = (1..=HORIZON * STEPS)
            .map(|steps| drive_at(latency_s + steps as f64 * step_s))
            .collect();
        if drives.iter().all(|drive| drive.norm_sqr().is_finite()) {
            outbox.send(LevelCommand::Path {
                drives: drives.into(),
                step_s,
            });
        }
    }
}

impl Strategy for FeedForward {
    fn follow(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let Some((tracker, reference)) = self
            .parts
            .as_mut()
            .filter(|_| state.law == Law::FeedForward && !state.is_manual)
        else {
            return Ok(());
        };
        if std::mem::replace(&mut self.frame, state.frame) + segment.samples() != state.frame {
            self.pending.clear();
        }
        self.pending.push(segment.clone());
        let seconds = state
            .setup
            .seconds(self.pending.iter().map(Segment::samples).sum());
        if seconds * segment.frequency_hz() >= 0.7 * state.segment_periods() {
            let reading = Reading::of(&std::mem::take(&mut self.pending), state);
            tracker.update(
                &reading,
                reference.load_at(reading.at.hz, tracker.meant(), state),
            );
            if let Some(last) = self.last.replace(reading.clone()) {
                reference.update(&last, &reading, state);
            }
            self.plan(state, outbox);
        }
        Ok(())
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        match notice {
            Notice::Sweep => self.engage(state, outbox),
            Notice::Step(..) | Notice::HandOver | Notice::Interrupted | Notice::Suspicion
                if state.law == Law::FeedForward =>
            {
                outbox.send(LevelCommand::Path {
                    drives: [].into(),
                    step_s: 0.0,
                });
                if matches!(notice, Notice::Step(..) | Notice::HandOver) {
                    state.law = Law::Level;
                    outbox.announce(Notice::Hold(false));
                }
            }
            _ => {}
        }
        Ok(())
    }
}
