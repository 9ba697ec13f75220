//! Regains the alignment of input and output after an xrun, with the drive still on, so that
//! the structure stays on its branch.

use super::{Bench, Segment};
use crate::LoopCheck;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::SeriesCommand;
use std::collections::VecDeque;

/// Xruns that follow each other with no time to control in between.
const MOST_IN_A_ROW: u32 = 30;
/// Both in one point.
const MOST_PROBES: u32 = 6;
const MOST_RESTARTS: u32 = 3;

pub(super) struct Alignment {
    /// The device's counts that have been dealt with.
    xruns: u64,
    late: u64,
    latency_frames: usize,
    /// The excitation over the drive in the last segments, the newest last.
    ratios: VecDeque<Complex64>,
    in_a_row: u32,
    probes: u32,
    restarts: u32,
}

fn ratio(segment: &Segment) -> Complex64 {
    segment.excitation().coefficients[1] / segment.drive().coefficients[1]
}

impl Alignment {
    pub fn new(check: &LoopCheck) -> Self {
        Self {
            xruns: check.xruns,
            late: 0,
            latency_frames: check.summary.latency_frames,
            ratios: VecDeque::new(),
            in_a_row: 0,
            probes: 0,
            restarts: 0,
        }
    }

    pub fn xruns(&self) -> u64 {
        self.xruns
    }

    pub fn start_point(&mut self) {
        (self.probes, self.restarts) = (0, 0);
    }

    pub fn remember(&mut self, segment: &Segment) {
        self.in_a_row = 0;
        self.ratios.push_back(ratio(segment));
        // The report of an xrun can come after its samples, so the newest is not trusted.
        self.ratios.drain(..self.ratios.len().saturating_sub(2));
    }
}

impl Bench {
    /// Deals with the xruns so far. Returns whether what was being measured is spoilt.
    pub(super) async fn realign(&mut self) -> Result<bool, Fault> {
        self.alignment.in_a_row += 1;
        if self.alignment.in_a_row > MOST_IN_A_ROW {
            return Err(Fault::new(FaultKind::Xruns, "the device reports xruns without a break"));
        }
        self.freeze(true);
        let before = self.alignment.ratios.front().copied();
        let intact = self.phase_is_still(before).await?;
        if intact {
            self.note("xrun", "the device reported an xrun, and the alignment held");
            self.alignment.restarts += 1;
        } else {
            self.interrupt();
            let (old, new) = (self.alignment.latency_frames, self.find_latency().await?);
            self.link.set_latency(new);
            self.alignment.latency_frames = new;
            self.alignment.ratios.clear();
            self.note(
                "xrun",
                format!(
                    "after an xrun the latency was measured again, as {new} frames against {old}; the point is repeated"
                ),
            );
            // The estimators must forget the old phase before the controllers act on them.
            self.pass(8.0 * self.segment_periods()).await?;
            self.supervisor.start_step();
        }
        self.freeze(false);
        Ok(!intact || self.alignment.restarts <= MOST_RESTARTS)
    }

    /// Waits until the xruns so far have been heard, and sees if they have turned the phase.
    async fn phase_is_still(&mut self, before: Option<Complex64>) -> Result<bool, Fault> {
        self.alignment.xruns = self.link.health().xruns;
        let periods = self.segment_periods();
        let hz = self.course.frequency_hz().unwrap_or(self.check.band.low_hz);
        self.pass(periods + self.seconds(self.alignment.latency_frames as u64) * hz).await?;
        let after = self.pass(periods).await?;
        // A shift that turns the top harmonic by a tenth of a radian does no harm.
        Ok(before.is_some_and(|before| (ratio(&after) / before).arg().abs() < 0.1 / self.spec.order() as f64))
    }

    /// Plays the loop check's probe on top of the drive, and correlates the answer with the check's.
    async fn find_latency(&mut self) -> Result<usize, Fault> {
        let (probe, rate) = (self.check.probe.clone(), self.check.summary.sample_rate_hz);
        while self.course.since_ramp.is_none() && self.frame < self.course.ramp_end {
            self.pass(self.segment_periods()).await?;
        }
        let headroom = 0.995 * self.link.limits().peak_v() - self.pass(self.segment_periods()).await?.drive_bound();
        let volts = self.check.summary.probe_v.min(0.8 * headroom).max(1e-9);
        self.play_probe(volts);
        while self.alignment.probes < MOST_PROBES {
            self.alignment.probes += 1;
            self.capture(probe.len() / 4 + self.alignment.latency_frames).await?;
            let (before, xruns) = (ratio(&self.pass(self.segment_periods()).await?), self.alignment.xruns);
            let (segment, raw) = self.capture(probe.len()).await?;
            let mut rest: Vec<f64> =
                raw.iter().map(|(sample, phase)| f64::from(*sample) - segment.excitation().at(phase)).collect();
            rest.rotate_right(segment.start as usize % probe.len());
            let known = self.check.responses[0].lines();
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
                return Ok(delay.samples.max(1));
            }
        }
        Err(Fault::new(FaultKind::Xruns, "xruns keep breaking the alignment of input and output"))
    }

    /// The probe's position follows the frame count, so a capture tells the whole latency.
    fn play_probe(&self, gain: f64) {
        let samples = self.check.probe.samples.clone();
        let (position, ramp_s) = ((self.frame % samples.len() as u64) as usize, self.seconds(samples.len() as u64 / 8));
        self.send(SeriesCommand::Probe { samples, position, gain, ramp_s });
    }

    pub(super) fn note_lateness(&mut self) {
        let late = self.link.health().late;
        if let times @ 1.. = late - std::mem::replace(&mut self.alignment.late, late) {
            self.note("late", format!("the drive was late {times} times; its last period was repeated meanwhile"));
        }
    }
}
