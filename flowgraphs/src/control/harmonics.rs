//! Keeps the harmonic controllers tuned, takes up further harmonics, and answers an oscillation.

use super::Strategy;
use super::harmonic_choice::HarmonicChoice;
use super::harmonic_gains::HarmonicLoops;
use crate::gains::Gains;
use crate::measurement::Segment;
use crate::spec::Compensation;
use crate::state::{Adaptation, CONTROL_SHARE, Law, LoopState, Notice, Outbox};
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicCommand, LmsCommand};

/// The share of the level within which the fundamental may be taken to be at rest.
const AT_REST: f64 = 0.3;

/// The share of the estimator's highest cutoff that is used.
const STABLE_SHARE: f64 = 0.8;

#[derive(Default)]
pub(super) struct Harmonics {
    loops: HarmonicLoops,
    choice: HarmonicChoice,
}

impl Harmonics {
    fn send(&self, harmonics: &[usize], state: &LoopState, outbox: &mut Outbox) {
        outbox.send_all(self.loops.commands(&state.setup, &state.gains, harmonics));
    }

    fn retune(&mut self, state: &LoopState) {
        let (setup, gains) = (&state.setup, &state.gains);
        self.loops.retune(setup, gains, setup.tuned_hz);
        let is_free = state.adaptation == Adaptation::Individual
            && gains.compensation == Compensation::Measured;
        if is_free && (state.setpoint.is_sweeping() || state.suits_a_model()) {
            self.loops.keep_margins(setup, gains, setup.tuned_hz);
        }
    }

    /// Keeps the fit and the harmonics that were taken up below half the sample rate at `hz`.
    fn keep_sampled(&mut self, hz: f64, state: &mut LoopState, outbox: &mut Outbox) {
        // A phase-locked loop can cross the whole band within a segment.
        let highest_hz = if matches!(state.law, Law::PhaseLock(..)) {
            state.setup.check.band.high_hz
        } else {
            hz
        };
        state.fitted_order = self.choice.order(&state.setup, highest_hz);
        let top = state
            .setup
            .reach_at(highest_hz)
            .max(state.setup.spec.order());
        if state.setup.harmonics.iter().any(|&h| h > top) {
            state.setup.harmonics.retain(|&h| h <= top);
            choose(hz, state, outbox);
        }
    }

    /// Returns the harmonics whose gains were lowered: `None` where the gains are fixed, or
    /// lowering them has not helped.
    fn back_off(
        &mut self,
        reason: &str,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Option<Vec<usize>> {
        let remedy =
            self.loops
                .back_off(state.adaptation, &state.setup, &mut state.gains, segment)?;
        outbox.note("gains", format!("{reason}, so {}", remedy.message));
        self.send(&remedy.harmonics, state, outbox);
        Some(remedy.harmonics)
    }

    fn stop_divergence(
        &mut self,
        segment: &Segment,
        residual: f64,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let lowered = (!state.has_unverified_xrun)
            .then(|| self.back_off("the loop began to diverge", segment, state, outbox));
        let mut lowered = lowered
            .flatten()
            .ok_or_else(|| divergence(segment, residual))?;
        // A drive that cancels much more than it leaves is kept.
        let error = |h: usize| state.setup.harmonic_error(segment.excitation(), h).norm();
        lowered.retain(|&h| {
            h > segment.order() || state.setup.uncontrolled(segment, h) < 2.0 * error(h)
        });
        restart(&lowered, state, outbox);
        Ok(())
    }
}

pub(super) fn divergence(segment: &Segment, residual: f64) -> Fault {
    let (hz, percent) = (segment.frequency_hz(), 100.0 * residual);
    let cause = format!(
        "the harmonic controllers diverge or cycle at {hz:.4} Hz: the residual is {percent:.0} %"
    );
    Fault::new(FaultKind::Diverged, cause)
}

fn choose(hz: f64, state: &mut LoopState, outbox: &mut Outbox) {
    let harmonics = &mut state.setup.harmonics;
    harmonics.sort_unstable();
    outbox.send(LmsCommand::Order(harmonics.last().copied().unwrap_or(1)));
    outbox.send(HarmonicCommand::Harmonics(harmonics.clone()));
    outbox.announce(Notice::Retune(hz));
}

/// A test may span decades, so the gains that were chosen for its lowest frequency move with it.
fn schedule(hz: f64, state: &mut LoopState, outbox: &mut Outbox) {
    if state.are_gains_scheduled
        && state.adaptation == Adaptation::Individual
        && hz >= state.setup.check.band.low_hz
    {
        let (setup, is_modelled) = (&state.setup, state.suits_a_model());
        let choose = |hz| {
            Gains::choose_beside(
                &setup.check,
                &Default::default(),
                setup.spec.order(),
                hz,
                is_modelled,
            )
        };
        // The estimator would diverge at a cutoff of the rate over its highest order.
        let most = STABLE_SHARE * setup.check.summary.sample_rate_hz / (setup.reach + 1) as f64;
        let mut chosen = choose(hz);
        if chosen.cutoff_rad_per_s > most {
            chosen = choose(hz * most / chosen.cutoff_rad_per_s);
        }
        if chosen.cutoff_rad_per_s > most / STABLE_SHARE {
            return;
        }
        let gains = &mut state.gains;
        (gains.cutoff_rad_per_s, gains.kp, gains.ki) =
            (chosen.cutoff_rad_per_s, chosen.kp, chosen.ki);
        outbox.send(LmsCommand::Cutoff(chosen.cutoff_rad_per_s));
    }
}

/// Fades the drive of `harmonics` to zero, from where control starts again if it is on.
fn restart(harmonics: &[usize], state: &LoopState, outbox: &mut Outbox) {
    outbox.announce(Notice::HarmonicsChanged);
    outbox.send(HarmonicCommand::Enable(state.is_harmonizing));
    outbox.send_all(harmonics.iter().map(|&harmonic| HarmonicCommand::Drive {
        harmonic,
        volts: 0.0.into(),
    }));
}

impl Strategy for Harmonics {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        _: &mut Outbox,
    ) -> Result<(), Fault> {
        state
            .last
            .iter()
            .for_each(|last| self.loops.track(last, segment));
        state.wander_v = self.loops.wander();
        Ok(())
    }

    fn follow(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let is_at_rest =
            (state.setup.attained(segment, state.setpoint.level()) - 1.0).abs() < AT_REST;
        if state.is_manual || !state.is_harmonizing || state.setpoint.is_sweeping() || !is_at_rest {
            return Ok(());
        }
        if let Some(before) = state
            .last
            .as_ref()
            .filter(|_| state.adaptation != Adaptation::Fixed)
        {
            let changed = self.loops.learn(
                state.adaptation,
                &state.setup,
                &state.gains,
                segment,
                before,
            );
            self.send(&changed, state, outbox);
        }
        if let Some(remedy) = self.loops.hold_harmful(&state.setup, segment) {
            outbox.note(
                "gains",
                format!(
                    "control made the excitation worse than none would, so {}",
                    remedy.message
                ),
            );
            self.send(&remedy.harmonics, state, outbox);
            restart(&remedy.harmonics, state, outbox);
            state.has_held_harmonics = true;
        }
        let headroom_v = CONTROL_SHARE * state.setup.spec.limits.drive_v - segment.drive_bound();
        let mut added = self.choice.review(&state.setup, segment, headroom_v / 2.0);
        if !added.is_empty() {
            added.sort_unstable();
            outbox.note(
                "harmonics",
                format!("harmonics {added:?} are now controlled too"),
            );
            state.setup.harmonics.extend(added);
            choose(segment.frequency_hz(), state, outbox);
        }
        Ok(())
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        // The frequency of a low step leaves room for more harmonics than the whole band would.
        let top_hz = match *notice {
            Notice::Step(step, _)
                if step.lag_deg.is_none() && state.setup.spec.sweep().is_none() =>
            {
                Some(
                    step.frequency_hz
                        .max(state.setpoint.measured_hz.unwrap_or(0.0)),
                )
            }
            Notice::Step(..) | Notice::Sweep | Notice::HandOver => {
                Some(state.setup.check.band.high_hz)
            }
            _ => None,
        };
        if let Some(hz) = top_hz.filter(|_| !state.setup.spec.is_phase_locked()) {
            state.setup.top_hz = hz;
            self.keep_sampled(state.frequency_hz(), state, outbox);
        }
        match *notice {
            Notice::Step(..) | Notice::Interrupted => {
                self.choice.start_step();
                self.loops.start_step(
                    state
                        .previous_point
                        .as_ref()
                        .is_some_and(|point| !point.status.is_ok()),
                );
            }
            Notice::Sweep => {
                self.loops.forget();
                self.retune(state);
            }
            Notice::End => self.loops.forget(),
            Notice::Tuned(hz) => {
                state.setup.tuned_hz = hz;
                schedule(hz, state, outbox);
                self.retune(state);
                let targets = state
                    .setup
                    .spec
                    .control
                    .targets
                    .iter()
                    .map(|target| target.harmonic);
                outbox.send_all(targets.map(|harmonic| HarmonicCommand::Target {
                    harmonic,
                    ratio: state.setup.sensed_ratio(harmonic),
                }));
            }
            Notice::Latency(lag_before_s) => {
                if state.adaptation != Adaptation::Fixed {
                    let factor = (lag_before_s / state.lag_s()).min(1.0);
                    (state.gains.kp, state.gains.ki) =
                        (factor * state.gains.kp, factor * state.gains.ki);
                }
                if state.adaptation == Adaptation::Individual {
                    let (chosen, gains) = (
                        Gains::choose(
                            &state.setup.check,
                            &Default::default(),
                            state.setup.spec.order(),
                        ),
                        &mut state.gains,
                    );
                    (gains.cutoff_rad_per_s, gains.kp, gains.ki) = (
                        gains.cutoff_rad_per_s.min(chosen.cutoff_rad_per_s),
                        gains.kp.min(chosen.kp),
                        gains.ki.min(chosen.ki),
                    );
                    outbox.send(LmsCommand::Cutoff(gains.cutoff_rad_per_s));
                    outbox.announce(Notice::Retune(state.setup.tuned_hz));
                }
                self.loops.pardon();
            }
            Notice::Measured(hz) => self.keep_sampled(hz, state, outbox),
            Notice::Hold(frozen) => outbox.send(HarmonicCommand::Hold(frozen || state.is_manual)),
            Notice::HarmonicRipple(ref segment) => {
                self.back_off(
                    "there is an oscillation between the harmonics",
                    segment,
                    state,
                    outbox,
                );
            }
            Notice::Divergence(ref segment, residual) => {
                self.stop_divergence(segment, residual, state, outbox)?
            }
            Notice::RestartHarmonics => restart(&state.setup.harmonics, state, outbox),
            _ => {}
        }
        if matches!(
            notice,
            Notice::Step(..)
                | Notice::Interrupted
                | Notice::Sweep
                | Notice::Tuned(_)
                | Notice::Latency(_)
        ) {
            self.send(&state.setup.harmonics, state, outbox);
        }
        state.has_held_harmonics = self.loops.holds_any(&state.setup);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    #[test]
    fn a_divergence_lowers_gains_that_may_adapt_until_none_is_left() {
        for (adaptation, survived) in [
            (Adaptation::Fixed, 0),
            (Adaptation::Shared, 5),
            (Adaptation::Individual, 6),
        ] {
            let (mut state, mut harmonics, mut outbox) = (
                testing::holding(10.0, 1.0),
                Harmonics::default(),
                Outbox::default(),
            );
            let (notice, kp) = (
                Notice::Divergence(testing::steady(&state, 10.0, 1.0), 1.5),
                state.gains.kp,
            );
            state.adaptation = adaptation;
            assert_eq!(
                (0..10).position(|_| harmonics.react(&notice, &mut state, &mut outbox).is_err()),
                Some(survived)
            );
            assert_eq!(
                kp / state.gains.kp,
                if adaptation == Adaptation::Shared {
                    32.0
                } else {
                    1.0
                }
            );
            assert_eq!(
                state.has_held_harmonics,
                adaptation == Adaptation::Individual
            );
        }
    }

    #[test]
    fn a_steady_harmonic_beyond_the_fit_widens_it_and_is_then_taken_up() {
        let (mut state, mut harmonics, mut outbox) = (
            testing::holding(10.0, 1.0),
            Harmonics::default(),
            Outbox::default(),
        );
        for _ in 0..6 {
            let segment = testing::segment(
                &state,
                10.0,
                &[&[(1.0, 0.1)], &[(1.0, 1.0), (11.0, 0.02), (13.0, 1e-4)]],
            );
            harmonics.follow(&segment, &mut state, &mut outbox).unwrap();
            harmonics
                .react(&Notice::Measured(10.0), &mut state, &mut outbox)
                .unwrap();
        }
        assert!(
            outbox
                .sent()
                .contains(&HarmonicCommand::Harmonics(vec![2, 3, 4, 5, 6, 7, 11]))
        );
    }
}
