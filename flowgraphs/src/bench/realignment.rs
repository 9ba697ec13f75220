//! Regains the alignment of input and output after an xrun, with the drive still on, so that
//! the structure stays on its branch.
//!
//! An audio server on a busy machine reports many xruns that lose nothing. Once one has proved
//! harmless, the controllers keep running through the next, while the phase is watched.

use super::{Bench, Segment};
use crate::LoopCheck;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{ModalCommand, SeriesCommand};
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// Both in one point.
const MOST_PROBES: u32 = 6;
const MOST_RESTARTS: u32 = 3;
/// The segments within which an xrun shows in the phase.
const SUSPECT_SEGMENTS: u32 = 4;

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
    pub latency_frames: usize,
    /// The excitation over the drive in the last four segments, the newest last.
    ratios: VecDeque<Complex64>,
    /// Whether the last xrun that was looked into was harmless.
    pub trusted: bool,
    /// Whether an xrun has been passed over on trust in this point.
    unverified: bool,
    suspect_segments: u32,
    probes: u32,
    harmless: u32,
}

fn ratio(segment: &Segment) -> Complex64 {
    segment.excitation().coefficients[1] / segment.drive().coefficients[1]
}

impl Alignment {
    pub fn new(check: &LoopCheck) -> Self {
        Self { xruns: check.xruns, latency_frames: check.summary.latency_frames, ..Self::default() }
    }

    pub fn is_unverified(&self) -> bool {
        self.unverified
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
        let Some(earlier) = self.earlier_ratio() else { return false };
        let trend = (earlier / self.ratios[0]).arg().abs();
        (ratio(segment) / earlier).arg().abs() > least * f64::from(1 << self.probes) + 3.0 * trend
    }
}

impl Bench {
    /// Deals with any xrun, and says what it means for `segment`.
    pub(super) async fn keep_alignment(&mut self, segment: &Segment) -> Result<Standing, Fault> {
        let xruns = self.link.health().xruns;
        let reported = std::mem::replace(&mut self.alignment.xruns, xruns) != xruns;
        if reported && !self.alignment.trusted {
            self.freeze(true);
            if self.phase_is_still(self.alignment.earlier_ratio()).await? {
                self.freeze(false);
                self.alignment.trusted = true;
                self.count_harmless_xrun();
            } else {
                self.realign().await?;
            }
            return Ok(Standing::Stale);
        }
        if reported {
            (self.alignment.suspect_segments, self.alignment.unverified) = (SUSPECT_SEGMENTS, true);
        }
        // In and after a ramp the structure turns the phase by itself.
        let is_quiet = self.course.since_ramp.is_some_and(|segments| segments > 12);
        let least = if is_quiet { self.harmless_turn() } else { 0.4 };
        if self.alignment.suspect_segments > 0 && self.alignment.has_turned(segment, least) {
            return self.realign().await.map(|()| Standing::Stale);
        }
        self.alignment.suspect_segments = self.alignment.suspect_segments.saturating_sub(1);
        self.alignment.remember(segment);
        Ok(if reported && self.count_harmless_xrun() { Standing::Doubtful } else { Standing::Sound })
    }

    /// Returns whether the window is to start again for it.
    fn count_harmless_xrun(&mut self) -> bool {
        self.alignment.harmless += 1;
        let restarts = self.alignment.harmless <= MOST_RESTARTS;
        if restarts {
            self.note("xrun", "the device reported an xrun, and the alignment held");
        }
        restarts
    }

    /// A shift that turns the top harmonic by a tenth of a radian does no harm.
    fn harmless_turn(&self) -> f64 {
        0.1 / self.setup.harmonics.last().copied().unwrap_or(self.setup.spec.order()) as f64
    }

    /// Holds the controllers, and measures the latency again.
    pub(super) async fn realign(&mut self) -> Result<(), Fault> {
        self.freeze(true);
        self.interrupt();
        loop {
            let (old, (new, measured)) = (self.alignment.latency_frames, self.find_latency().await?);
            self.link.set_latency(new);
            if new != old {
                self.adopt_latency(new);
            }
            self.post(ModalCommand::Latency(self.setup.seconds(new as u64)));
            self.note(
                "xrun",
                format!(
                    "after an xrun the latency was measured again, as {new} frames against {old}; the point is repeated"
                ),
            );
            let Alignment { xruns, late, probes, harmless, .. } = self.alignment;
            self.alignment = Alignment {
                xruns,
                late,
                probes,
                harmless,
                latency_frames: new,
                trusted: new == old,
                ..Alignment::default()
            };
            // The estimators must forget the old phase before the controllers act on them.
            let mut hz = 0.0;
            for _ in 0..6 {
                let segment = self.pass(self.segment_periods()).await?;
                hz = segment.frequency_hz();
                self.alignment.remember(&segment);
            }
            // Another xrun may have come since the probe was heard.
            let expected = measured * Complex64::cis(TAU * hz * (new as f64 - old as f64) * self.setup.seconds(1));
            if self.link.health().xruns == xruns || self.phase_is_still(Some(expected)).await? {
                break;
            }
        }
        self.oscillation.restart();
        self.runaway.start_step(0.0);
        self.freeze(false);
        Ok(())
    }

    /// Waits until the xruns so far have been heard, and sees if they have turned the phase.
    async fn phase_is_still(&mut self, before: Option<Complex64>) -> Result<bool, Fault> {
        self.alignment.xruns = self.link.health().xruns;
        let periods = self.segment_periods();
        let hz = self.course.frequency_hz().unwrap_or(self.setup.check.band.low_hz);
        self.pass(periods + self.setup.seconds(self.alignment.latency_frames as u64) * hz).await?;
        let after = self.pass(periods).await?;
        Ok(before.is_some_and(|before| (ratio(&after) / before).arg().abs() < self.harmless_turn()))
    }

    /// Plays the loop check's probe on top of the drive, and correlates the answer with the check's.
    /// Returns the latency, and the excitation over the drive at that time.
    async fn find_latency(&mut self) -> Result<(usize, Complex64), Fault> {
        let (probe, rate) = (self.setup.check.probe.clone(), self.setup.check.summary.sample_rate_hz);
        while self.course.since_ramp.is_none() && self.frame < self.course.ramp_end {
            self.pass(self.segment_periods()).await?;
        }
        self.post(ModalCommand::Hold(true));
        let headroom = 0.995 * self.link.limits().peak_v() - self.pass(self.segment_periods()).await?.drive_bound();
        let volts = self.setup.check.summary.probe_v.min(0.8 * headroom).max(1e-9);
        self.play_probe(volts);
        while self.alignment.probes < MOST_PROBES {
            self.alignment.probes += 1;
            self.capture(probe.len() / 4 + self.alignment.latency_frames).await?;
            let (before, xruns) = (ratio(&self.pass(self.segment_periods()).await?), self.alignment.xruns);
            let (segment, raw) = self.capture(probe.len()).await?;
            let mut rest: Vec<f64> =
                raw.iter().map(|(sample, phase)| f64::from(*sample) - segment.excitation().at(phase)).collect();
            rest.rotate_right(segment.start as usize % probe.len());
            let known = self.setup.check.responses[0].lines();
            let lines: Vec<_> = probe
                .transfer(rest.into_iter(), volts)
                .iter()
                .zip(known)
                .map(|(new, old)| new * old.1.conj())
                .collect();
            let delay = probe.delay(&lines, true);
            let unbroken = self.link.health().xruns == xruns || self.phase_is_still(Some(before)).await?;
            if unbroken && delay.is_real() && !delay.inverted && delay.samples as f64 <= Link::MAX_LATENCY_S * rate {
                self.play_probe(0.0);
                self.capture(probe.len() / 8 + delay.samples).await?;
                return Ok((delay.samples.max(1), ratio(&segment)));
            }
        }
        Err(Fault::new(FaultKind::Xruns, "xruns keep breaking the alignment of input and output"))
    }

    /// The probe's position follows the frame count, so a capture tells the whole latency.
    fn play_probe(&self, gain: f64) {
        let samples = self.setup.check.probe.samples.clone();
        let (position, ramp_s) =
            ((self.frame % samples.len() as u64) as usize, self.setup.seconds(samples.len() as u64 / 8));
        self.post(SeriesCommand::Probe { samples, position, gain, ramp_s });
    }

    /// Sums up the point's disturbances, and starts the next one's counts.
    pub(super) fn close_point(&mut self) {
        if let times @ 1.. = self.alignment.harmless.saturating_sub(MOST_RESTARTS) {
            self.note("xrun", format!("the device reported {times} more xruns in this point, which lost nothing"));
        }
        (self.alignment.probes, self.alignment.harmless, self.alignment.unverified) = (0, 0, false);
        let late = self.link.health().late;
        if let times @ 1.. = late - std::mem::replace(&mut self.alignment.late, late) {
            self.note("late", format!("the drive was late {times} times; its last period was repeated meanwhile"));
        }
    }
}
