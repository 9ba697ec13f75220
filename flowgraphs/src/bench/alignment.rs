//! Regains the alignment of input and output after an xrun, with the drive still on, so that
//! the structure stays on its branch.
//!
//! An audio server on a busy machine reports many xruns that lose nothing. Once one has proved
//! harmless, the controllers keep running through the next, while the phase is watched.

use super::control_loop::{ControlLoop, Trust};
use super::probing::{CAUSES, Echo};
use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Stage};
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{ModalCommand, SeriesCommand};
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// Both in one point.
const MOST_PROBES: u32 = 6;
const MOST_RESTARTS: u32 = 3;
/// The segments within which an xrun shows in the phase.
const SUSPECT_SEGMENTS: u32 = 4;
/// For this many segments after a ramp the structure turns the phase by itself, by up to this angle.
const UNQUIET: (usize, f64) = (12, 0.4);
/// A shift that turns the top harmonic by this angle, in radians, does no harm.
const HARMLESS_TURN: f64 = 0.1;
/// The segments in which the estimators forget the old phase.
const FORGETTING_SEGMENTS: usize = 6;

#[derive(PartialEq)]
pub(super) enum Standing {
    Sound,
    /// It shows the present state, but no point is to be taken from it.
    Doubtful,
    /// Time has passed since.
    Stale,
}

#[derive(Default)]
pub(super) struct Alignment {
    /// The device's counts that have been dealt with.
    xruns: u64,
    late: u64,

    /// The excitation over the drive in the last four segments, the newest last.
    ratios: VecDeque<Complex64>,
    suspect_segments: u32,
    /// The excitation's gain over the loop check's, as a probe has last found it in order.
    accepted_gain: Option<f64>,
    /// In this point.
    pub probes: u32,
    harmless: u32,
}

fn ratio(segment: &Segment) -> Complex64 {
    segment.excitation().coefficients[1] / segment.drive().coefficients[1]
}

fn harmless_turn(state: &LoopState) -> f64 {
    HARMLESS_TURN
        / state
            .setup
            .harmonics
            .last()
            .copied()
            .unwrap_or(state.setup.spec.order()) as f64
}

/// An excitation that seems to run away while the sensors are under suspicion may not be real.
fn explain(verdict: Result<(), Fault>, control: &ControlLoop) -> Result<(), Fault> {
    verdict.map_err(|fault| match (control.trust, fault.kind) {
        (Trust::Suspicion, FaultKind::Runaway) => {
            let cause = format!(
                "{}, and the sensors do not fit the drive: the output may have slipped, {CAUSES}",
                fault.cause
            );
            Fault::new(FaultKind::Mismatch, cause)
        }
        _ => fault,
    })
}

/// The probe's position follows the frame count, so a capture tells the whole latency.
fn play_probe(control: &ControlLoop, gain: f64) {
    let LoopState { setup, frame, .. } = &control.state;
    let samples = setup.check.probe.samples.clone();
    let (position, ramp_s) = (
        (frame % samples.len() as u64) as usize,
        setup.seconds(samples.len() as u64 / 8),
    );
    control.post(SeriesCommand::Probe {
        samples,
        position,
        gain,
        ramp_s,
    });
}

impl Alignment {
    pub fn new(state: &LoopState) -> Self {
        Self {
            xruns: state.setup.check.xruns,
            ..Self::default()
        }
    }

    fn remember(&mut self, segment: &Segment) {
        self.ratios.push_back(ratio(segment));
        self.ratios.drain(..self.ratios.len().saturating_sub(4));
    }

    /// The report of an xrun can come after its samples, so the newest ratio is not used.
    fn earlier_ratio(&self) -> Option<Complex64> {
        self.ratios.iter().nth_back(1).copied()
    }

    /// Whether the phase has turned by more than `least`, and by far more than it was turning.
    fn has_turned(&self, segment: &Segment, least: f64) -> bool {
        let Some(earlier) = self.earlier_ratio() else {
            return false;
        };
        let trend = (earlier / self.ratios[0]).arg().abs();
        (ratio(segment) / earlier).arg().abs() > least * f64::from(1 << self.probes) + 3.0 * trend
    }

    /// Deals with any xrun, and says what it means for `segment`.
    pub async fn keep(
        &mut self,
        control: &mut ControlLoop,
        segment: &Segment,
    ) -> Result<Standing, Fault> {
        let xruns = control.link.health().xruns;
        let reported = std::mem::replace(&mut self.xruns, xruns) != xruns;
        if reported && !control.state.trusts_xruns {
            control.announce(Notice::Hold(true))?;
            if self.phase_is_still(control, self.earlier_ratio()).await? {
                control.announce(Notice::Hold(false))?;
                control.state.trusts_xruns = true;
                self.count_harmless_xrun(control);
            } else {
                self.regain(control).await?;
            }
            return Ok(Standing::Stale);
        }
        if reported {
            (self.suspect_segments, control.state.has_unverified_xrun) = (SUSPECT_SEGMENTS, true);
        }
        let is_quiet = control
            .state
            .since_ramp()
            .is_some_and(|segments| segments > UNQUIET.0);
        let least = if is_quiet {
            harmless_turn(&control.state)
        } else {
            UNQUIET.1
        };
        if self.suspect_segments > 0 && self.has_turned(segment, least) {
            return self.regain(control).await.map(|()| Standing::Stale);
        }
        self.suspect_segments = self.suspect_segments.saturating_sub(1);
        self.remember(segment);
        Ok(if reported && self.count_harmless_xrun(control) {
            Standing::Doubtful
        } else {
            Standing::Sound
        })
    }

    /// Returns whether the window is to start again for it.
    fn count_harmless_xrun(&mut self, control: &ControlLoop) -> bool {
        self.harmless += 1;
        let restarts = self.harmless <= MOST_RESTARTS;
        if restarts {
            control.note(
                "xrun",
                "the device reported an xrun, and the alignment held",
            );
        }
        restarts
    }

    /// Takes the monitors' `verdict` on a segment, and returns whether time has passed to look into it.
    pub async fn look_into(
        &mut self,
        control: &mut ControlLoop,
        verdict: Result<(), Fault>,
    ) -> Result<bool, Fault> {
        let is_divergence = |verdict: &Result<(), Fault>| {
            verdict
                .as_ref()
                .is_err_and(|fault| fault.kind == FaultKind::Diverged)
        };
        // A shift that went unseen in a ramp makes the loop diverge.
        if is_divergence(&verdict)
            && (control.state.has_unverified_xrun || control.trust != Trust::Full)
        {
            control.announce(Notice::Hold(true))?;
            control.announce(Notice::RestartHarmonics)?;
            return self.regain(control).await.map(|()| true);
        }
        explain(verdict, control)?;
        if control.trust != Trust::Suspicion {
            return Ok(false);
        }
        control.announce(Notice::Hold(true))?;
        // A move must not go on, even if it is the first.
        control.post(ModalCommand::Hold(true));
        control
            .pass(1.0 + control.state.setup.check.summary.latency_s * control.state.frequency_hz())
            .await?;
        let held = control.pass(control.state.segment_periods()).await?;
        let verdict = control.supervise(&held);
        if !is_divergence(&verdict) {
            explain(verdict, control)?;
        }
        control.announce(Notice::RestartHarmonics)?;
        self.regain(control).await.map(|()| true)
    }

    /// Measures the latency again, and returns whether it has changed.
    pub async fn has_slipped(&mut self, control: &mut ControlLoop) -> Result<bool, Fault> {
        let before = control.state.setup.check.summary.latency_frames;
        self.regain(control).await?;
        Ok(control.state.setup.check.summary.latency_frames != before)
    }

    /// Holds the controllers, and measures the latency again.
    pub async fn regain(&mut self, control: &mut ControlLoop) -> Result<(), Fault> {
        if control.trust != Trust::Suspicion {
            control.announce(Notice::Hold(true))?;
        }
        control.interrupt()?;
        loop {
            let (old, (new, measured)) = (
                control.state.setup.check.summary.latency_frames,
                self.find_latency(control).await?,
            );
            let (lag_before_s, latency_s) = (
                control.state.lag_s(),
                control.state.setup.seconds(new as u64),
            );
            control.link.set_latency(new);
            if new != old {
                let summary = &mut control.state.setup.check.summary;
                (summary.latency_s, summary.latency_frames) = (latency_s, new);
                control.announce(Notice::Latency(lag_before_s))?;
            }
            control.post(ModalCommand::Latency(latency_s));
            let found = format!("as {new} frames against {old}");
            match std::mem::replace(&mut control.trust, Trust::Full) {
Trust::Full => control.note("xrun", format!("after an xrun the latency was measured again, {found}; the point is repeated")),
_ if new != old => control.note("slip", format!("the output slipped unreported, and the latency was measured again, {found}; the point is repeated")),
_ => control.note("probe", "a probe has shown the latency and the sensors' gains to be as they were"),
}
            (self.ratios, self.suspect_segments) = Default::default();
            (
                control.state.trusts_xruns,
                control.state.has_unverified_xrun,
            ) = (new == old, false);
            let mut hz = 0.0;
            for _ in 0..FORGETTING_SEGMENTS {
                let segment = control.pass(control.state.segment_periods()).await?;
                hz = segment.frequency_hz();
                self.remember(&segment);
            }
            // Another xrun may have come since the probe was heard.
            let expected = measured
                * Complex64::cis(
                    TAU * hz * (new as f64 - old as f64) * control.state.setup.seconds(1),
                );
            if control.link.health().xruns == self.xruns
                || self.phase_is_still(control, Some(expected)).await?
            {
                break;
            }
        }
        control.announce(Notice::Realigned)?;
        control.announce(Notice::Hold(false))
    }

    /// Waits until the xruns so far have been heard, and sees if they have turned the phase.
    async fn phase_is_still(
        &mut self,
        control: &mut ControlLoop,
        before: Option<Complex64>,
    ) -> Result<bool, Fault> {
        self.xruns = control.link.health().xruns;
        let (periods, latency_s) = (
            control.state.segment_periods(),
            control.state.setup.check.summary.latency_s,
        );
        control
            .pass(periods + latency_s * control.state.frequency_hz())
            .await?;
        let after = control.pass(periods).await?;
        Ok(before.is_some_and(|before| {
            (ratio(&after) / before).arg().abs() < harmless_turn(&control.state)
        }))
    }

    /// Plays the loop check's probe on top of the drive, and correlates the answer with the check's.
    /// Returns the latency, and the excitation over the drive at that time.
    async fn find_latency(
        &mut self,
        control: &mut ControlLoop,
    ) -> Result<(usize, Complex64), Fault> {
        let (probe, summary) = (
            control.state.setup.check.probe.clone(),
            control.state.setup.check.summary.clone(),
        );
        while matches!(control.state.stage, Stage::Moving(end) if control.state.frame < end) {
            control.pass(control.state.segment_periods()).await?;
        }
        control.post(ModalCommand::Hold(true));
        let headroom = 0.995 * control.link.limits().peak_v()
            - control
                .pass(control.state.segment_periods())
                .await?
                .drive_bound();
        let volts = summary.probe_v.min(0.8 * headroom).max(1e-9);
        play_probe(control, volts);
        let (is_suspicion, mut has_missed) = (control.trust != Trust::Full, false);
        while self.probes < MOST_PROBES {
            self.probes += 1;
            control
                .capture(probe.len() / 4 + summary.latency_frames)
                .await?;
            let before = ratio(&control.pass(control.state.segment_periods()).await?);
            let (segment, raw) = control.capture(probe.len()).await?;
            let echo = Echo::new(&segment, &raw, volts, &control.state);
            let unbroken = control.link.health().xruns == self.xruns
                || self.phase_is_still(control, Some(before)).await?;
            match echo.latency(&control.state).filter(|_| unbroken) {
                Some(latency) => {
                    if is_suspicion {
                        echo.check_gains(
                            self.accepted_gain.get_or_insert(1.0),
                            latency != summary.latency_frames,
                            &control.state,
                        )?;
                    }
                    play_probe(control, 0.0);
                    control.capture(probe.len() / 8 + latency).await?;
                    return Ok((latency, ratio(&segment)));
                }
                None if is_suspicion && unbroken && std::mem::replace(&mut has_missed, true) => {
                    let cause = format!(
                        "the excitation no longer answers the drive as it did in the loop check: {CAUSES}"
                    );
                    return Err(Fault::new(FaultKind::Mismatch, cause));
                }
                None => {}
            }
        }
        if control.link.health().xruns == control.state.setup.check.xruns {
            let cause = format!(
                "in one point, {MOST_PROBES} probes have not shown why the sensors do not fit the drive"
            );
            return Err(Fault::new(FaultKind::Mismatch, cause));
        }
        Err(Fault::new(
            FaultKind::Xruns,
            "xruns keep breaking the alignment of input and output",
        ))
    }

    /// Sums up the point's disturbances, and starts the next one's counts.
    pub fn close_point(&mut self, control: &mut ControlLoop) {
        if let times @ 1.. = self.harmless.saturating_sub(MOST_RESTARTS) {
            control.note(
                "xrun",
                format!("the device reported {times} more xruns in this point, which lost nothing"),
            );
        }
        (
            self.probes,
            self.harmless,
            control.state.has_unverified_xrun,
            control.trust,
        ) = (0, 0, false, Trust::Full);
        let late = control.link.health().late;
        if let times @ 1.. = late - std::mem::replace(&mut self.late, late) {
            control.note(
                "late",
                format!("the drive was late {times} times; its last period was repeated meanwhile"),
            );
        }
    }
}
