use super::DriveLimits;
use super::bridge::Shared;
use super::outlet::Outlet;
use crate::dsp::internal::Ramp;
use rtrb::Consumer;
use std::sync::Arc;
use std::sync::atomic::Ordering::*;

/// Devices fill their buffers in a burst at the start, and some click.
const RUN_IN_S: f64 = 0.25;
/// How long a late drive is carried on before it is given up.
const COAST_S: f64 = 0.5;
/// How long the input must lag before its frames count as lost, and not just late.
const REVIEW_S: f64 = 0.2;

/// The time that the flowgraph has to answer, beyond an input and an output buffer.
pub(super) const MARGIN_S: f64 = 0.002;

/// The output callback's end of a [`Bridge`](super::Bridge).
///
/// Each drive sample has its time. If it is not there by then, the last period is repeated, and
/// the sample is dropped when it comes, so alignment holds. After half a second of that the
/// drive fades out for good.
pub struct Playout {
    shared: Arc<Shared>,
    drive: Consumer<f32>,
    outlet: Outlet,
    sample_rate_hz: f64,
    cushion: i64,
    run_in: u64,
    /// The index of the drive sample that is due, once input has begun.
    due: Option<i64>,
    /// Samples to drop because their time has passed; if negative, samples to wait.
    owed: i64,
    coasted: u64,
    captured_at_coast: u64,
    live_share: Ramp,
    reviewed: usize,
    captured_before: i64,
    best_lead: i64,
}

impl Playout {
    pub(super) fn new(
        shared: Arc<Shared>,
        drive: Consumer<f32>,
        sample_rate_hz: f64,
        limits: DriveLimits,
        cushion: usize,
    ) -> Self {
        Self {
            shared,
            drive,
            outlet: Outlet::new(sample_rate_hz, limits),
            sample_rate_hz,
            cushion: cushion as i64,
            run_in: (RUN_IN_S * sample_rate_hz) as u64,
            due: None,
            owed: 0,
            coasted: 0,
            captured_at_coast: 0,
            live_share: Ramp::at(1.0),
            reviewed: 0,
            captured_before: 0,
            best_lead: i64::MIN,
        }
    }

    /// The next `count` drive samples, in volts. Take them all.
    pub fn pull(&mut self, count: usize) -> impl Iterator<Item = f32> {
        self.keep_time(count);
        (0..count).map(|_| if self.due.is_some() { self.next() } else { 0.0 })
    }

    /// Whether `count` samples can be played without repeating any.
    pub fn is_ready(&self, count: usize) -> bool {
        self.due.is_some() && self.drive.slots() as i64 >= self.owed + count as i64
    }

    fn keep_time(&mut self, count: usize) {
        self.run_in = self.run_in.saturating_sub(count as u64);
        self.shared.rolling.store(self.run_in == 0, Release);
        let captured = self.shared.captured.load(Acquire) as i64;
        if captured == 0 {
            return;
        }
        let mut due = self.due.unwrap_or_else(|| {
            self.owed = captured - self.cushion;
            self.owed
        });
        // A server's period can grow, and the cushion must hold an input and an output buffer.
        if 2 * count as i64 > self.cushion {
            let wait = 2 * count as i64 + (MARGIN_S * self.sample_rate_hz) as i64 - self.cushion;
            (self.cushion, self.owed, due) = (self.cushion + wait, self.owed - wait, due - wait);
            self.shared.xruns.fetch_add(1, Relaxed);
        }
        self.best_lead = self.best_lead.max(captured - due);
        self.reviewed += count;
        if self.reviewed as f64 >= REVIEW_S * self.sample_rate_hz {
            // Lost input has eaten the cushion. Waiting restores it, at the price of the alignment.
            // Input that has stopped is another matter: what is queued then is the final fade.
            let is_arriving = std::mem::replace(&mut self.captured_before, captured) != captured
                && self.drive.slots() <= self.cushion as usize;
            if is_arriving
                && self.best_lead < (self.cushion + count as i64) / 2
                && self.best_lead < self.cushion
            {
                let wait = self.cushion - self.best_lead;
                due -= wait;
                self.owed -= wait;
                // It was the input that was missing, and the flowgraph has yet to be late.
                self.coasted = self.coasted.min(1);
                self.shared.xruns.fetch_add(1, Relaxed);
            }
            (self.reviewed, self.best_lead) = (0, i64::MIN);
        }
        self.due = Some(due + count as i64);
    }

    fn next(&mut self) -> f32 {
        while self.owed > 0 && self.drive.pop().is_ok() {
            self.owed -= 1;
        }
        let live = if self.owed == 0 {
            self.drive.pop().ok()
        } else {
            None
        };
        self.owed += i64::from(live.is_none());
        match live.filter(|&sample| self.outlet.admits(sample)) {
            _ if self.outlet.is_fading() => self.outlet.fade(0.0),
            Some(sample) => self.play(sample),
            None => self.coast(),
        }
    }

    fn play(&mut self, sample: f32) -> f32 {
        if std::mem::take(&mut self.coasted) > 0 {
            // Cross over in about a period, in case the phase has moved meanwhile.
            let seconds = (1.0 / self.frequency_hz()).clamp(0.005, 0.1);
            self.live_share = Ramp::at(0.0);
            self.live_share
                .start(1.0, (seconds * self.sample_rate_hz) as u64);
        }
        match self.live_share.is_moving() {
            true => self.outlet.blend(sample, self.live_share.advance() as f32),
            false => self.outlet.pass(sample),
        }
    }

    fn coast(&mut self) -> f32 {
        if self.coasted == 0 {
            self.outlet.take_over(self.frequency_hz());
            self.shared
                .late
                .fetch_add(u64::from(!self.outlet.is_silent()), Relaxed);
        }
        self.coasted += u64::from(self.owed > 0 || self.coasted == 0);
        let limit = (COAST_S * self.sample_rate_hz) as u64;
        if self.coasted == limit / 2 {
            self.captured_at_coast = self.shared.captured.load(Acquire);
        }
        if self.coasted < limit || self.outlet.is_silent() {
            return self.outlet.blend(0.0, 0.0);
        }
        let input_stopped = self.shared.captured.load(Acquire) == self.captured_at_coast;
        let cause = if input_stopped {
            &self.shared.input_stopped
        } else {
            &self.shared.starved
        };
        cause.store(true, Release);
        self.outlet.fade(self.frequency_hz())
    }

    fn frequency_hz(&self) -> f64 {
        f64::from_bits(self.shared.frequency_bits.load(Relaxed))
    }
}
