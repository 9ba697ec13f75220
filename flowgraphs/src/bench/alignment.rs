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
/// The segments whose phase is remembered: enough for a trend before the two newest.
const REMEMBERED: usize = 4;
/// A turn counts from this multiple of the one that the structure was making by itself.
const ABOVE_TREND: f64 = 3.0;
/// The probe takes this share of the room below this share of the limit, so that the guard cannot trip.
const HEADROOM_SHARE: f64 = 0.8;
const PROBE_CEILING: f64 = 0.995;
/// Its answer is divided by its volts, so it is never quite zero.
const LEAST_PROBE_V: f64 = 1e-9;
/// The probe is ramped over this fraction of its period, and given twice that to be heard in full.
const RAMPS_PER_PROBE: usize = 8;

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
    let highest = state.waveform.harmonics().last().copied();
    HARMLESS_TURN / highest.unwrap_or(state.setup.spec.order()) as f64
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
        setup.seconds((samples.len() / RAMPS_PER_PROBE) as u64),
    );
    control.post(SeriesCommand::Probe {
        samples,
        position,
        gain,
        ramp_s,
    });
}

/// Waits for any move to end, starts the probe within the drive's headroom, and returns its volts.
async fn start_probe(control: &mut ControlLoop) -> Result<f64, Fault> {
    while matches!(control.state.stage, Stage::Moving(end) if control.state.frame < end) {
        control.pass(control.state.segment_periods()).await?;
    }
    control.post(ModalCommand::Hold(true));
    let held = control.pass(control.state.segment_periods()).await?;
    let headroom = PROBE_CEILING * control.link.limits().peak_v() - held.drive_bound();
    let checked_v = control.state.setup.check.summary.probe_v;
    let volts = checked_v.min(HEADROOM_SHARE * headroom).max(LEAST_PROBE_V);
    play_probe(control, volts);
    Ok(volts)
}

fn adopt_latency(control: &mut ControlLoop, frames: usize) -> Result<(), Fault> {
    let lag_before_s = control.state.lag_s();
    control.link.set_latency(frames);
    if std::mem::replace(&mut control.state.latency_frames, frames) != frames {
        // Programs for 0.1.0 read it from the loop check.
        let latency_s = control.state.latency_s();
        let summary = &mut control.state.setup.check.summary;
        (summary.latency_frames, summary.latency_s) = (frames, latency_s);
        control.announce(Notice::Latency(lag_before_s))?;
    }
    control.post(ModalCommand::Latency(control.state.latency_s()));
    Ok(())
}

fn note_probe(control: &ControlLoop, old: usize, new: usize) {
    let found = format!(
        "the latency was measured again, as {new} frames against {old}; the point is repeated"
    );
    let in_order = "a probe has shown the latency and the sensors' gains to be as they were";
    match control.trust {
        Trust::Full => control.note("xrun", format!("after an xrun {found}")),
        _ if new != old => control.note(
            "slip",
            format!("the output slipped unreported, and {found}"),
        ),
        _ => control.note("probe", in_order),
    }
}

/// Why no probe has shown the latency.
fn defeat(control: &ControlLoop) -> Fault {
    if control.link.health().xruns == control.state.setup.check.xruns {
        let cause = format!(
            "in one point, {MOST_PROBES} probes have not shown why the sensors do not fit the drive"
        );
        return Fault::new(FaultKind::Mismatch, cause);
    }
    let cause = "xruns keep breaking the alignment of input and output";
    Fault::new(FaultKind::Xruns, cause)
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
        self.ratios
            .drain(..self.ratios.len().saturating_sub(REMEMBERED));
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
        (ratio(segment) / earlier).arg().abs()
            > least * f64::from(1 << self.probes) + ABOVE_TREND * trend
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
            .pass(1.0 + control.state.latency_s() * control.state.frequency_hz())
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
        let before = control.state.latency_frames;
        self.regain(control).await?;
        Ok(control.state.latency_frames != before)
    }

    /// Holds the controllers, and measures the latency again.
    pub async fn regain(&mut self, control: &mut ControlLoop) -> Result<(), Fault> {
        if control.trust != Trust::Suspicion {
            control.announce(Notice::Hold(true))?;
        }
        control.interrupt()?;
        loop {
            let old = control.state.latency_frames;
            let (new, measured) = self.find_latency(control).await?;
            adopt_latency(control, new)?;
            note_probe(control, old, new);
            control.trust = Trust::Full;
            control.state.trusts_xruns = new == old;
            control.state.has_unverified_xrun = false;
            let hz = self.forget_old_phase(control).await?;
            // Another xrun may have come since the probe was heard.
            let turn = TAU * hz * (new as f64 - old as f64) * control.state.setup.seconds(1);
            let expected = measured * Complex64::cis(turn);
            if self.is_unbroken(control, expected).await? {
                break;
            }
        }
        control.announce(Notice::Realigned)?;
        control.announce(Notice::Hold(false))
    }

    /// Lets the estimators settle on the new latency, and returns the fundamental.
    async fn forget_old_phase(&mut self, control: &mut ControlLoop) -> Result<f64, Fault> {
        self.ratios.clear();
        self.suspect_segments = 0;
        let mut hz = 0.0;
        for _ in 0..FORGETTING_SEGMENTS {
            let segment = control.pass(control.state.segment_periods()).await?;
            hz = segment.frequency_hz();
            self.remember(&segment);
        }
        Ok(hz)
    }

    /// Whether no xrun has turned the excitation over the drive from the `expected` ratio.
    async fn is_unbroken(
        &mut self,
        control: &mut ControlLoop,
        expected: Complex64,
    ) -> Result<bool, Fault> {
        Ok(control.link.health().xruns == self.xruns
            || self.phase_is_still(control, Some(expected)).await?)
    }

    /// Waits until the xruns so far have been heard, and sees if they have turned the phase.
    async fn phase_is_still(
        &mut self,
        control: &mut ControlLoop,
        before: Option<Complex64>,
    ) -> Result<bool, Fault> {
        self.xruns = control.link.health().xruns;
        let (periods, latency_s) = (control.state.segment_periods(), control.state.latency_s());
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
        let probe = control.state.setup.check.probe.clone();
        let old = control.state.latency_frames;
        let volts = start_probe(control).await?;
        let (is_suspicion, mut has_missed) = (control.trust != Trust::Full, false);
        while self.probes < MOST_PROBES {
            self.probes += 1;
            control
                .capture(2 * probe.len() / RAMPS_PER_PROBE + old)
                .await?;
            let before = ratio(&control.pass(control.state.segment_periods()).await?);
            let (segment, raw) = control.capture(probe.len()).await?;
            let echo = Echo::new(&segment, &raw, volts, &control.state);
            let unbroken = self.is_unbroken(control, before).await?;
            match echo.latency(&control.state).filter(|_| unbroken) {
                Some(latency) => {
                    if is_suspicion {
                        echo.advanced(latency, &control.state).check_gains(
                            self.accepted_gain.get_or_insert(1.0),
                            latency != old,
                            &control.state,
                        )?;
                    }
                    play_probe(control, 0.0);
                    control
                        .capture(probe.len() / RAMPS_PER_PROBE + latency)
                        .await?;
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
        Err(defeat(control))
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
