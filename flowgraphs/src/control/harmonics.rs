//! Keeps the harmonic controllers tuned, takes up further harmonics, and answers an oscillation.

use super::Steering;
use super::harmonic_choice::HarmonicChoice;
use super::harmonic_gains::HarmonicLoops;
use crate::gains::{Conditions, Gains, RESONANCE_SHIFT};
use crate::measurement::{Segment, Waveform};
use crate::spec::Compensation;
use crate::state::{Adaptation, CONTROL_SHARE, Change, Law, LoopState, Notice, Outbox, Step};
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicCommand, LmsCommand};

/// The share of the level within which the fundamental may be taken to be at rest.
const AT_REST: f64 = 0.3;

/// The share of the estimator's highest cutoff that is used.
const STABLE_SHARE: f64 = 0.8;

/// A drive is kept in a divergence if the harmonic would be this many times larger without it.
const HELPFUL: f64 = 2.0;

pub(super) struct Harmonics {
    loops: HarmonicLoops,
    choice: HarmonicChoice,
}

pub(super) fn divergence(segment: &Segment, residual: f64) -> Fault {
    let (hz, percent) = (segment.frequency_hz(), 100.0 * residual);
    let cause = format!(
        "the harmonic controllers diverge or cycle at {hz:.4} Hz: the residual is {percent:.0} %"
    );
    Fault::new(FaultKind::Diverged, cause)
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

/// The gains that a spec without any would get.
fn chosen_gains(state: &LoopState, hz: f64, is_modelled: bool) -> Gains {
    let conditions = Conditions {
        order: state.setup.spec.order(),
        hz,
        latency_s: state.latency_s(),
        is_modelled,
    };
    Gains::choose_for(&state.setup.check, &Default::default(), conditions)
}

/// The highest fundamental of the move that a notice begins. A low step leaves room for more
/// harmonics than the whole band would.
fn top_hz(notice: &Notice, state: &LoopState) -> Option<f64> {
    let spec = &state.setup.spec;
    match *notice {
        _ if spec.is_phase_locked() => None,
        Notice::Step(step, _) if step.lag_deg.is_none() && spec.sweep().is_none() => {
            Some((step.frequency_hz).max(state.setpoint.measured_hz.unwrap_or(0.0)))
        }
        // Once a step down has arrived, the frequency that it came from is left behind.
        Notice::Measured(hz) if state.since_ramp().is_some() && spec.sweep().is_none() => {
            let step = state.setpoint.step.filter(|step| step.lag_deg.is_none())?;
            (!state.setpoint.is_sweeping()).then_some(step.frequency_hz.max(hz))
        }
        Notice::Step(..) | Notice::Sweep | Notice::HandOver => Some(state.setup.check.band.high_hz),
        _ => None,
    }
}

/// The harmonics whose drive would do harm on the way to `hz`. At a mode the excitation hardly
/// answers, so a small harmonic takes a drive there that would make a large one anywhere else.
fn stale_drives(hz: f64, state: &LoopState) -> Vec<usize> {
    // Under response control the excitation may rightly be tiny, and is no measure of harm.
    let Some(last) = state
        .last
        .as_ref()
        .filter(|_| state.setup.controlled() == 0)
    else {
        return Vec::new();
    };
    let check = &state.setup.check;
    let (low_hz, high_hz) = (hz.min(last.frequency_hz()), hz.max(last.frequency_hz()));
    let is_stale = |&h: &usize| {
        let gain = check.responses[0].peak(h as f64 * low_hz, h as f64 * high_hz);
        let cancelled = state.waveform.uncontrolled(check, last, h);
        gain * last.drive().amplitude(h) > last.excitation().amplitude(1) + HELPFUL * cancelled
    };
    let harmonics = state.waveform.harmonics().iter().copied();
    harmonics
        .filter(|&h| h <= last.order())
        .filter(is_stale)
        .collect()
}

/// The harmonics that had nothing to cancel. What their loops have learned may be a mode's ringing,
/// and no error has put it to the test.
fn idle_harmonics(state: &LoopState) -> Vec<usize> {
    let Some(last) = &state.last else {
        return Vec::new();
    };
    let least = state.setup.tolerances.distortion * last.excitation().amplitude(1);
    let is_idle = |&h: &usize| {
        h <= last.order() && state.waveform.uncontrolled(&state.setup.check, last, h) < least
    };
    let harmonics = state.waveform.harmonics().iter().copied();
    harmonics.filter(is_idle).collect()
}

impl Harmonics {
    pub fn new(state: &LoopState) -> Self {
        Self {
            loops: HarmonicLoops::new(state),
            choice: HarmonicChoice::new(&state.setup),
        }
    }

    /// Goes on from the state, since a procedure may have set other gains.
    fn read(&mut self, state: &LoopState) {
        self.loops.gains = state.gains;
        if self.loops.waveform != state.waveform {
            self.loops.waveform = state.waveform.clone();
        }
    }

    fn report(&self, state: &LoopState, outbox: &mut Outbox) {
        outbox.report(Change::Gains(self.loops.gains));
        outbox.report(Change::HeldHarmonics(self.loops.held()));
        if self.loops.waveform != state.waveform {
            outbox.report(Change::Waveform(self.loops.waveform.clone()));
        }
    }

    fn send(&self, harmonics: &[usize], state: &LoopState, outbox: &mut Outbox) {
        outbox.send_all(self.loops.commands(&state.setup, harmonics));
    }

    fn retune(&mut self, state: &LoopState) {
        self.loops.retune(&state.setup);
        let is_free = state.adaptation == Adaptation::Individual
            && self.loops.gains.compensation == Compensation::Measured;
        if is_free && (state.setpoint.is_sweeping() || state.suits_a_model()) {
            self.loops.keep_margins(state);
        }
    }

    /// Makes the gains and the targets fit the fundamental `hz`.
    fn tune(&mut self, hz: f64, state: &LoopState, outbox: &mut Outbox) {
        let harmonics = self.loops.waveform.harmonics().to_vec();
        self.loops.waveform = Waveform::new(&state.setup, harmonics, hz);
        if state.setpoint.is_sweeping() {
            self.loops.relent();
        }
        self.schedule(hz, state, outbox);
        self.retune(state);
        for target in &state.setup.spec.control.targets {
            outbox.send(HarmonicCommand::Target {
                harmonic: target.harmonic,
                ratio: self.loops.waveform.ratio(target.harmonic),
            });
        }
    }

    /// A test may span decades, so the gains that were chosen for its lowest frequency move with it.
    fn schedule(&mut self, hz: f64, state: &LoopState, outbox: &mut Outbox) {
        let setup = &state.setup;
        let is_free = state.are_gains_scheduled && state.adaptation == Adaptation::Individual;
        if !is_free || hz < setup.check.band.low_hz {
            return;
        }
        // The estimator would diverge at a cutoff of the rate over its highest order.
        let most = STABLE_SHARE * setup.check.summary.sample_rate_hz / (setup.reach + 1) as f64;
        let mut chosen = chosen_gains(state, hz, state.suits_a_model());
        if chosen.cutoff_rad_per_s > most {
            let lower_hz = hz * most / chosen.cutoff_rad_per_s;
            chosen = chosen_gains(state, lower_hz, state.suits_a_model());
        }
        if chosen.cutoff_rad_per_s <= most / STABLE_SHARE {
            let gains = &mut self.loops.gains;
            gains.cutoff_rad_per_s = chosen.cutoff_rad_per_s;
            gains.kp = chosen.kp;
            gains.ki = chosen.ki;
            outbox.send(LmsCommand::Cutoff(chosen.cutoff_rad_per_s));
        }
    }

    /// Gives up what suits only the modes beside the present harmonics, before a step to `hz`.
    fn leave_for(&mut self, hz: f64, state: &LoopState, outbox: &mut Outbox) {
        let stale = stale_drives(hz, state);
        let is_stale =
            state.adaptation == Adaptation::Individual && !state.is_manual && !stale.is_empty();
        if is_stale {
            restart(&stale, state, outbox);
        }
        if is_stale || (hz / state.frequency_hz()).ln().abs() > RESONANCE_SHIFT {
            self.loops.forget();
        }
        for h in idle_harmonics(state) {
            self.loops.forget_one(h);
        }
    }

    /// Lowers the gains that may adapt, if the latency has grown.
    fn adopt_latency(&mut self, lag_before_s: f64, state: &LoopState, outbox: &mut Outbox) {
        let gains = &mut self.loops.gains;
        if state.adaptation != Adaptation::Fixed {
            let factor = (lag_before_s / state.lag_s()).min(1.0);
            gains.kp *= factor;
            gains.ki *= factor;
        }
        if state.adaptation == Adaptation::Individual {
            let chosen = chosen_gains(state, state.setup.check.band.low_hz, false);
            gains.cutoff_rad_per_s = gains.cutoff_rad_per_s.min(chosen.cutoff_rad_per_s);
            gains.kp = gains.kp.min(chosen.kp);
            gains.ki = gains.ki.min(chosen.ki);
            outbox.send(LmsCommand::Cutoff(gains.cutoff_rad_per_s));
            outbox.announce(Notice::Retune(self.loops.waveform.tuned_hz()));
        }
        self.loops.pardon();
    }

    /// Controls these harmonics from now on, at the fundamental `hz`.
    fn choose(&mut self, harmonics: Vec<usize>, hz: f64, state: &LoopState, outbox: &mut Outbox) {
        let waveform = &mut self.loops.waveform;
        *waveform = Waveform::new(&state.setup, harmonics, waveform.tuned_hz());
        let highest = waveform.harmonics().last().copied();
        outbox.send(LmsCommand::Order(highest.unwrap_or(1)));
        outbox.send(HarmonicCommand::Harmonics(waveform.harmonics().to_vec()));
        outbox.announce(Notice::Retune(hz));
    }

    /// Keeps the fit and the harmonics that were taken up below half the sample rate at `hz`.
    fn keep_sampled(&mut self, hz: f64, state: &LoopState, outbox: &mut Outbox) {
        let setup = &state.setup;
        // A phase-locked loop can cross the whole band within a segment.
        let highest_hz = match state.law {
            Law::PhaseLock(..) => setup.check.band.high_hz,
            _ => hz,
        };
        outbox.report(Change::FittedOrder(self.choice.order(setup, highest_hz)));
        let top = self.choice.reach(setup, highest_hz).max(setup.spec.order());
        let harmonics = self.loops.waveform.harmonics();
        if harmonics.iter().any(|&h| h > top) {
            let sampled = harmonics.iter().copied().filter(|&h| h <= top).collect();
            self.choose(sampled, hz, state, outbox);
        }
    }

    fn take_up(&mut self, segment: &Segment, state: &LoopState, outbox: &mut Outbox) {
        let headroom_v = CONTROL_SHARE * state.setup.spec.limits.drive_v - segment.drive_bound();
        let mut added = self.choice.review(state, segment, headroom_v / 2.0);
        if !added.is_empty() {
            added.sort_unstable();
            let message = format!("harmonics {added:?} are now controlled too");
            outbox.note("harmonics", message);
            added.extend(self.loops.waveform.harmonics());
            self.choose(added, segment.frequency_hz(), state, outbox);
        }
    }

    fn hold_harmful(&mut self, segment: &Segment, state: &LoopState, outbox: &mut Outbox) {
        if let Some(remedy) = self.loops.hold_harmful(&state.setup, segment) {
            let reason = "control made the excitation worse than none would";
            outbox.note("gains", format!("{reason}, so {}", remedy.message));
            self.send(&remedy.harmonics, state, outbox);
            restart(&remedy.harmonics, state, outbox);
        }
    }

    /// Returns the harmonics whose gains were lowered: `None` where the gains are fixed, or
    /// lowering them has not helped.
    fn back_off(
        &mut self,
        reason: &str,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Option<Vec<usize>> {
        let remedy = self.loops.back_off(state.adaptation, segment)?;
        outbox.note("gains", format!("{reason}, so {}", remedy.message));
        self.send(&remedy.harmonics, state, outbox);
        Some(remedy.harmonics)
    }

    fn stop_divergence(
        &mut self,
        segment: &Segment,
        residual: f64,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let lowered = (!state.has_unverified_xrun)
            .then(|| self.back_off("the loop began to diverge", segment, state, outbox));
        let mut lowered = lowered
            .flatten()
            .ok_or_else(|| divergence(segment, residual))?;
        let LoopState {
            setup, waveform, ..
        } = state;
        let error = |h: usize| waveform.error(segment.excitation(), h).norm();
        let without = |h: usize| waveform.uncontrolled(&setup.check, segment, h);
        lowered.retain(|&h| h > segment.order() || without(h) < HELPFUL * error(h));
        restart(&lowered, state, outbox);
        Ok(())
    }
}

impl Steering for Harmonics {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        if let Some(last) = &state.last {
            self.loops.track(last, segment);
        }
        outbox.report(Change::Wander(self.loops.wander()));
        Ok(())
    }

    fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        let is_at_rest =
            (state.setup.attained(segment, state.setpoint.level()) - 1.0).abs() < AT_REST;
        if state.is_manual || !state.is_harmonizing || state.setpoint.is_sweeping() || !is_at_rest {
            return Ok(());
        }
        self.read(state);
        if let (Some(before), false) = (&state.last, state.adaptation == Adaptation::Fixed) {
            let changed = self.loops.learn(state, segment, before);
            self.send(&changed, state, outbox);
        }
        self.hold_harmful(segment, state, outbox);
        self.take_up(segment, state, outbox);
        self.report(state, outbox);
        Ok(())
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        self.read(state);
        if let Some(hz) = top_hz(notice, state) {
            self.choice.top_hz = hz;
            self.keep_sampled(state.frequency_hz(), state, outbox);
        }
        if let Notice::Step(step @ Step { lag_deg: None, .. }, _) = notice {
            self.leave_for(step.frequency_hz, state, outbox);
        }
        match *notice {
            Notice::Step(..) | Notice::Interrupted => {
                let previous = state.previous_point.as_ref();
                self.choice.start_step();
                (self.loops).start_step(previous.is_some_and(|point| !point.status.is_ok()));
            }
            Notice::Sweep => {
                self.loops.forget();
                self.retune(state);
            }
            Notice::End => self.loops.forget(),
            Notice::Tuned(hz) => self.tune(hz, state, outbox),
            Notice::Latency(lag_before_s) => self.adopt_latency(lag_before_s, state, outbox),
            Notice::Measured(hz) => self.keep_sampled(hz, state, outbox),
            Notice::Hold(frozen) => outbox.send(HarmonicCommand::Hold(frozen || state.is_manual)),
            Notice::HarmonicRipple(ref segment) => {
                let reason = "there is an oscillation between the harmonics";
                self.back_off(reason, segment, state, outbox);
            }
            Notice::Divergence(ref segment, residual) => {
                self.stop_divergence(segment, residual, state, outbox)?
            }
            Notice::RestartHarmonics => restart(state.waveform.harmonics(), state, outbox),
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
            self.send(self.loops.waveform.harmonics(), state, outbox);
        }
        self.report(state, outbox);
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
            let mut state = testing::holding(10.0, 1.0);
            let (mut harmonics, mut outbox) = (Harmonics::new(&state), Outbox::default());
            let (notice, kp) = (
                Notice::Divergence(testing::steady(&state, 10.0, 1.0), 1.5),
                state.gains.kp,
            );
            state.adaptation = adaptation;
            assert_eq!(
                (0..10).position(|_| {
                    let outcome = harmonics.react(&notice, &state, &mut outbox);
                    outbox.enter(&mut state);
                    outcome.is_err()
                }),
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
        let mut state = testing::holding(10.0, 1.0);
        let (mut harmonics, mut outbox) = (Harmonics::new(&state), Outbox::default());
        for _ in 0..6 {
            let segment = testing::segment(
                &state,
                10.0,
                &[&[(1.0, 0.1)], &[(1.0, 1.0), (11.0, 0.02), (13.0, 1e-4)]],
            );
            harmonics.follow(&segment, &state, &mut outbox).unwrap();
            outbox.enter(&mut state);
            harmonics
                .react(&Notice::Measured(10.0), &state, &mut outbox)
                .unwrap();
            outbox.enter(&mut state);
        }
        assert!(
            outbox
                .sent()
                .contains(&HarmonicCommand::Harmonics(vec![2, 3, 4, 5, 6, 7, 11]))
        );
    }
}
