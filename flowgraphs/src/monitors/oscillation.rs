//! The one watch on the harmonic loops: whether what does not repeat grows, or will not die down.

use super::{Monitor, runaway};
use crate::measurement::{Segment, rms};
use crate::state::{LoopState, Notice, Outbox, Stage};
use puresine_blocks::device::Fault;
use std::f64::consts::SQRT_2;

/// A figure is compared in three runs of segments. Each row has the runs' length, the factor from
/// run to run that counts as growth, and the size from which a figure that only lasts counts too.
/// Short runs catch a fast instability early, and long ones a slow one surely.
const DIVERGENCE: [(usize, f64, f64); 3] = [(1, 1.2, 3.0), (3, 1.1, 1.5), (10, 1.03, LARGE)];
const RIPPLE: [(usize, f64, f64); 1] = [(6, 1.1, 0.02)];
const LONGEST: usize = 30;
/// A residual that grows past this has diverged.
const DIVERGED: f64 = 1.0;
/// A structure that does not move periodically can leave a residual of 60 % by itself.
const LARGE: f64 = 0.8;
/// A ripple below this share of the fundamental is left alone.
const LEAST_RIPPLE: f64 = 5e-4;
/// A sweep leaves a ripple of up to this share by itself.
const SWEEP_RIPPLE: f64 = 0.01;
/// For this many segments after its ramp, a move may still be under way.
const MOVE_SEGMENTS: usize = 3;
/// Under response control the scale is at least this share of what the drive would give off resonance.
const LEAST_SCALE: f64 = 0.3;
/// The controllers feed a residual if their own would explain this share of it.
const DRIVEN: f64 = 0.3;
/// A level within this share is no cause of an oscillation.
const ON_LEVEL: f64 = 0.01;
/// What keeps this share from run to run is not dying down.
const LASTING: f64 = 0.97;
/// A ripple is the loop's only if the drive moves by this share of it.
const WANDERING: f64 = 0.01;
/// A ripple within this multiple of the noise is not told from it.
const DEVIATIONS: f64 = 3.0;
/// A residual is alarming if it grows by the first factor in a segment, above the second share of divergence.
const ALERT_GROWTH: f64 = 1.5;
const ALERT_SHARE: f64 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Oscillation {
    /// Still small, so that lower gains can end it.
    Ripple,
    Divergence,
}

/// One segment, in shares of the excitation's fundamental.
#[derive(Debug, Clone, Copy, Default)]
struct Reading {
    residual: f64,
    /// What lies between the harmonics, and what noise accounts for of that.
    ripple: f64,
    noise: f64,
    /// Whether the controllers feed the residual, and whether it would be larger without them.
    is_driven: bool,
    is_helped: bool,
    /// How far the drive moves from segment to segment, times the loop's gain.
    wander: f64,
    /// Whether the fundamental is so near its level that it adds nothing to the ripple.
    is_on_level: bool,
}

/// The last point's excitation, once the test is being brought down. What rings on then has not
/// grown just because the drive has gone.
fn ended_at(state: &LoopState) -> f64 {
    let point = (state.previous_point.as_ref()).filter(|_| state.stage == Stage::WindingDown);
    point.map_or(0.0, |point| {
        let amplitude = point.signals[1].harmonics[0].amplitude;
        state.setup.sensed_level(point.frequency_hz, amplitude)
    })
}

impl Reading {
    fn of(state: &LoopState, segment: &Segment, before: Option<&Segment>) -> Self {
        let (setup, waveform, level) = (&state.setup, &state.waveform, state.setpoint.level());
        let (excitation, drive, gain) = (
            segment.excitation(),
            segment.drive(),
            setup.check.summary.gain,
        );
        let fundamental = excitation.amplitude(1);
        // Where only responses are held the excitation may rightly be tiny, so scale by the drive's.
        let scale = fundamental.max(if setup.holds_excitation() {
            level
        } else {
            (LEAST_SCALE * gain * drive.amplitude(1)).max(ended_at(state))
        });
        // A fundamental that moves within a segment leaves a remainder too.
        let moved = before.map_or(0.0, |before| {
            (excitation.coefficients[1] - before.excitation().coefficients[1]).norm()
        });
        let less_move = |size: f64| (size * size - moved * moved / 4.0).max(0.0).sqrt() / scale;
        let ripple = less_move(SQRT_2 * excitation.remainder_rms);
        let residual = less_move(waveform.impurity(excitation).1 * fundamental);
        let powers = waveform
            .harmonics()
            .iter()
            .filter(|&&h| h <= segment.order())
            .map(|&h| waveform.uncontrolled(&setup.check, segment, h));
        let without = powers.fold(0.0, f64::hypot);
        Self {
            residual,
            ripple,
            noise: SQRT_2 * segment.noise_rms(&setup.check, 0) / scale,
            is_helped: without / scale > residual,
            is_driven: gain * drive.residual() * drive.amplitude(1) / scale > DRIVEN * residual,
            wander: gain * state.wander_v / scale,
            is_on_level: (setup.attained(segment, level) - 1.0).abs() <= ripple.max(ON_LEVEL),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct OscillationMonitor {
    /// The latest segments of this step, the newest last.
    residuals: Vec<f64>,
    between: Vec<f64>,
    /// The same since the fundamental has been on level.
    ripples: Vec<f64>,
    /// The time, in seconds, before which the harmonics' last change cannot show.
    shows_at_s: f64,
}

fn now_s(state: &LoopState) -> f64 {
    state.setup.seconds(state.frame)
}

/// The last three runs of `length` values, if there are so many.
fn runs(values: &[f64], length: usize) -> Option<[f64; 3]> {
    let last = &values[values.len().checked_sub(3 * length)?..];
    Some([0, 1, 2].map(|i| rms(&last[i * length..][..length])))
}

/// Whether `growing` grows past `alarm`, or `lasting` stays above a row's size.
fn persists(rows: &[(usize, f64, f64)], growing: &[f64], alarm: f64, lasting: &[f64]) -> bool {
    rows.iter().any(|&(length, growth, size)| {
        let grows = |[a, b, c]: [f64; 3]| b > growth * a && c > growth * b && c > alarm;
        let lasts = |[a, b, c]: [f64; 3]| c > LASTING * a.max(b) && a.min(b) > size;
        runs(growing, length).is_some_and(grows) || runs(lasting, length).is_some_and(lasts)
    })
}

impl OscillationMonitor {
    fn read(&mut self, now: Reading) -> Option<Oscillation> {
        if !now.is_on_level {
            self.ripples.clear();
        }
        // The drive limit may hold a runaway still, on the harmonics themselves.
        let between = if now.residual > DIVERGENCE[0].2 {
            now.residual
        } else {
            now.ripple
        };
        for (values, value) in [
            (&mut self.residuals, now.residual),
            (&mut self.between, between),
            (&mut self.ripples, now.ripple),
        ] {
            values.push(value);
            values.drain(..values.len().saturating_sub(LONGEST));
        }
        if now.is_driven && persists(&DIVERGENCE, &self.residuals, DIVERGED, &self.between) {
            return Some(Oscillation::Divergence);
        }
        // Harmonics above those fitted are in the ripple too, but they leave the drive still.
        let lasting = if now.wander > WANDERING * now.ripple && now.ripple > DEVIATIONS * now.noise
        {
            &self.ripples[..]
        } else {
            &[]
        };
        persists(
            &RIPPLE,
            &self.ripples,
            LEAST_RIPPLE.max(DEVIATIONS * now.noise),
            lasting,
        )
        .then_some(Oscillation::Ripple)
    }
}

impl Monitor for OscillationMonitor {
    fn watch(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        if state.is_manual || !state.controls_harmonics() {
            return Ok(());
        }
        let mut reading = Reading::of(state, segment, state.last.as_ref());
        reading.is_on_level &= state.since_ramp().is_some()
            && !(state.setpoint.is_sweeping() && reading.ripple < SWEEP_RIPPLE);
        // A stop that begins to hit makes the residual grow too, but only in a move.
        let is_moving = state
            .since_ramp()
            .is_none_or(|segments| segments < MOVE_SEGMENTS);
        reading.is_driven &= !(reading.is_helped && is_moving && !state.has_unverified_xrun);
        let runs_away = reading.is_driven
            && now_s(state) >= self.shows_at_s
            && runaway::blames_harmonics(segment, state);
        match self.read(reading) {
            None if !runs_away => {}
            Some(Oscillation::Ripple) if !runs_away => {
                *self = Self::default();
                outbox.announce(Notice::Ripple(segment.clone()));
            }
            _ => outbox.announce(Notice::Divergence(segment.clone(), reading.residual)),
        }
        Ok(())
    }

    fn react(&mut self, notice: &Notice, state: &LoopState, _: &mut Outbox) {
        if matches!(
            notice,
            Notice::Step(..) | Notice::Interrupted | Notice::HarmonicsChanged | Notice::Realigned
        ) {
            *self = Self::default();
        }
        if matches!(notice, Notice::HarmonicsChanged) {
            self.shows_at_s = now_s(state) + state.lag_s();
        }
    }

    /// The residual rises so fast that it may have diverged before another segment is over. The
    /// transient of a jump rises as fast, so this is no verdict.
    fn is_alert(&self, _: &LoopState) -> bool {
        matches!(self.residuals[..], [.., before, now] if now > ALERT_GROWTH * before && now > ALERT_SHARE * DIVERGED)
    }

    fn is_urgent(&self, period: &Segment, state: &LoopState) -> bool {
        self.is_alert(state) && Reading::of(state, period, None).residual > DIVERGED
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first verdict on a ripple that starts at `size` and changes by `factor` in each of 100
    /// segments, and its size by then. `driven` is the share of it that is in the drive.
    fn verdict(size: f64, factor: f64, driven: f64) -> Option<(Oscillation, f64)> {
        let mut monitor = OscillationMonitor::default();
        (0..100).map(|i| size * factor.powi(i)).find_map(|ripple| {
            let (is_driven, wander) = (driven > 0.3, driven * ripple);
            let reading = Reading {
                residual: ripple,
                ripple,
                noise: 1e-4,
                is_driven,
                is_helped: false,
                wander,
                is_on_level: true,
            };
            monitor.read(reading).map(|found| (found, ripple))
        })
    }

    #[test]
    fn a_fast_instability_is_caught_as_it_passes_the_fundamental() {
        for factor in [1.5, 2.0, 3.0] {
            let (found, size) = verdict(1e-2, factor, 1.0).unwrap();
            assert!(
                found == Oscillation::Divergence && size < factor,
                "{size} at {factor}"
            );
        }
    }

    #[test]
    fn a_growing_harmonic_is_a_divergence_only_if_the_drive_feeds_it() {
        use crate::testing::{holding, segment};
        for (is_fed, verdicts) in [(true, 1), (false, 0)] {
            let (state, mut monitor, mut outbox) = (
                holding(10.0, 1.0),
                OscillationMonitor::default(),
                Outbox::default(),
            );
            for size in [0.2, 0.4, 0.8, 1.6] {
                let drive = [
                    (1.0, 0.3),
                    (
                        3.0,
                        f64::from(is_fed) * size / state.setup.check.summary.gain,
                    ),
                ];
                monitor
                    .watch(
                        &segment(&state, 10.0, &[&drive, &[(1.0, 1.0), (3.0, size)]]),
                        &state,
                        &mut outbox,
                    )
                    .unwrap();
            }
            assert!(monitor.is_alert(&state));
            assert_eq!(
                outbox
                    .announced()
                    .filter(|notice| matches!(notice, Notice::Divergence(_, 1.59..1.61)))
                    .count(),
                verdicts
            );
        }
    }

    #[test]
    fn a_slow_one_or_a_limit_cycle_is_caught_while_it_is_small() {
        assert!(
            matches!(verdict(2e-4, 1.03, 1.0), Some((Oscillation::Ripple, size)) if size < 1e-3)
        );
        assert!(matches!(
            verdict(0.05, 1.0, 1.0),
            Some((Oscillation::Ripple, _))
        ));
    }

    #[test]
    fn a_transient_noise_and_steady_high_harmonics_are_no_oscillation() {
        assert_eq!(
            [
                verdict(2.0, 0.9, 1.0),
                verdict(1e-4, 1.0, 1.0),
                verdict(0.05, 1.0, 0.0)
            ],
            [None; 3]
        );
    }

    #[test]
    fn a_level_that_is_still_on_its_way_makes_no_ripple() {
        let mut monitor = OscillationMonitor::default();
        let reading = Reading {
            residual: 0.05,
            ripple: 0.05,
            wander: 0.05,
            is_driven: true,
            ..Reading::default()
        };
        assert!((0..100).all(|_| monitor.read(reading).is_none()));
    }
}
