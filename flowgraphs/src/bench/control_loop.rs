//! Lets segments pass, and hands them and all notices to the strategies and the monitors.

use super::mailbox::{Mailbox, Raw, Request};
use super::reporter::Reporter;
use crate::control::{Progress, Steering};
use crate::measurement::Segment;
use crate::monitors::Monitor;
use crate::state::{Adaptation, LoopState, Notice, Outbox, Stage};
use puresine_blocks::command_tag;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{HarmonicCommand, ModalCommand};

/// Only a sweep's points in which a response changes quickly have segments of fewer periods than this.
const SHORT_SEGMENT: f64 = 4.0;
/// A single period tells harmonics apart safely up to this share of the sample rate.
const SINGLE_PERIOD_REACH: f64 = 0.25;

/// What the monitors make of the alignment and the sensors.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Trust {
    Full,
    Doubt,
    Suspicion,
}

pub(crate) struct ControlLoop {
    pub(super) trust: Trust,
    pub(super) state: LoopState,
    pub(super) link: Link,
    pub(super) mailbox: Mailbox,
    pub(super) reporter: Reporter,
    strategies: Vec<Box<dyn Steering>>,
    monitors: Vec<Box<dyn Monitor>>,
    /// Whether the point has been disturbed since a fixed hold began, and whether the test is paused.
    pub(super) is_interrupted: bool,
    is_paused: bool,
    /// Whether the controllers are held while the alignment is in doubt.
    is_frozen: bool,
    /// Whether the procedure has been told of the remote's stop.
    is_stopping: bool,
    outbox: Outbox,
}

/// Segments of `length` periods, but for the last, that add up to `periods`.
pub(super) fn split(periods: f64, length: f64) -> impl Iterator<Item = f64> {
    let count = ((periods / length) as u64).max(1);
    (1..=count).map(move |i| {
        if i < count {
            length
        } else {
            periods - length * (count - 1) as f64
        }
    })
}

impl ControlLoop {
    pub fn new(
        mut state: LoopState,
        link: Link,
        reporter: Reporter,
        strategies: Vec<Box<dyn Steering>>,
        monitors: Vec<Box<dyn Monitor>>,
    ) -> Self {
        state.frame = link.frames();
        let (mailbox, outbox) = Default::default();
        Self {
            trust: Trust::Full,
            state,
            link,
            mailbox,
            reporter,
            strategies,
            monitors,
            is_interrupted: false,
            is_paused: false,
            is_frozen: false,
            is_stopping: false,
            outbox,
        }
    }

    pub fn start(&mut self) -> Result<(), Fault> {
        self.announce(Notice::Retune(self.state.waveform.tuned_hz()))
    }

    pub fn post<C: Clone + Send + Sync + 'static>(&self, command: C) {
        self.mailbox.lock().tags.push(command_tag(command));
    }

    pub fn note(&self, kind: &str, message: impl Into<String>) {
        self.reporter.note(&self.state, kind, message.into());
    }

    pub fn announce(&mut self, notice: Notice) -> Result<(), Fault> {
        self.outbox.announce(notice);
        self.deliver()
    }

    /// Passes on all that the outbox holds, and all that this gives rise to.
    fn deliver(&mut self) -> Result<(), Fault> {
        let mut outcome = Ok(());
        while let Some(notice) = self.outbox.notices.pop_front() {
            match notice {
                Notice::Hold(frozen) => self.is_frozen = frozen,
                Notice::Suspicion => self.trust = Trust::Suspicion,
                Notice::Doubt if self.trust == Trust::Full => self.trust = Trust::Doubt,
                // Lower gains would not mend a slip.
                Notice::Divergence(..) if self.trust == Trust::Doubt => {
                    self.trust = Trust::Suspicion;
                    continue;
                }
                Notice::Divergence(..) | Notice::Ripple(_) if self.trust == Trust::Suspicion => {
                    continue;
                }
                _ => {}
            }
            for strategy in &mut self.strategies {
                outcome = outcome.and(strategy.react(&notice, &self.state, &mut self.outbox));
                self.outbox.enter(&mut self.state);
            }
            self.monitors
                .iter_mut()
                .for_each(|monitor| monitor.react(&notice, &self.state, &mut self.outbox));
        }
        self.mailbox.lock().tags.append(&mut self.outbox.tags);
        self.outbox
            .events
            .drain(..)
            .for_each(|(kind, message)| self.reporter.note(&self.state, &kind, message));
        outcome
    }

    fn ask_strategy<T>(
        &mut self,
        index: usize,
        ask: impl FnOnce(&mut dyn Steering, &LoopState, &mut Outbox) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let answer = ask(&mut *self.strategies[index], &self.state, &mut self.outbox);
        self.outbox.enter(&mut self.state);
        self.deliver().and(answer)
    }

    fn ask_monitor(&mut self, index: usize, segment: &Segment) -> Result<(), Fault> {
        let verdict = self.monitors[index].watch(segment, &self.state, &mut self.outbox);
        self.deliver().and(verdict)
    }

    /// What the first strategy that has not arrived needs next.
    pub fn advance(&mut self) -> Result<Progress, Fault> {
        for index in 0..self.strategies.len() {
            match self.ask_strategy(index, |strategy, state, outbox| {
                strategy.advance(state, outbox)
            })? {
                Progress::Arrived => {}
                progress => return Ok(progress),
            }
        }
        Ok(Progress::Arrived)
    }

    pub fn observe(&mut self, segment: &Segment) -> Result<(), Fault> {
        (0..self.strategies.len()).try_for_each(|index| {
            self.ask_strategy(index, |strategy, state, outbox| {
                strategy.observe(segment, state, outbox)
            })
        })
    }

    pub fn supervise(&mut self, segment: &Segment) -> Result<(), Fault> {
        let count = if self.state.setpoint.step.is_some() {
            self.monitors.len()
        } else {
            0
        };
        let trust = self.trust;
        // A new suspicion explains whatever else the segment shows.
        (0..count).try_for_each(|index| {
            if self.trust == Trust::Suspicion && trust != self.trust {
                Ok(())
            } else {
                self.ask_monitor(index, segment)
            }
        })
    }

    pub fn follow(&mut self, segment: &Segment) -> Result<(), Fault> {
        self.state.setpoint.measured_hz =
            Some(segment.frequency_hz()).filter(|_| self.state.last.is_some());
        self.announce(Notice::Measured(segment.frequency_hz()))?;
        let Stage::Holding(segments) = &mut self.state.stage else {
            return Ok(());
        };
        *segments += 1;
        (0..self.strategies.len()).try_for_each(|index| {
            self.ask_strategy(index, |strategy, state, outbox| {
                strategy.follow(segment, state, outbox)
            })
        })
    }

    /// Stops a sweep, and makes a hold start again.
    pub fn interrupt(&mut self) -> Result<(), Fault> {
        (self.is_interrupted, self.state.setpoint.sweep) = (true, None);
        self.announce(Notice::Interrupted)
    }

    /// Returns whether what is being measured must be measured anew.
    pub fn obey_remote(&mut self) -> Result<bool, Fault> {
        let (paused, harmonizing) = (
            self.reporter.remote.is_paused(),
            self.reporter.remote.is_harmonizing(),
        );
        let switched =
            std::mem::replace(&mut self.state.is_harmonizing, harmonizing) != harmonizing;
        if switched {
            self.announce(Notice::RestartHarmonics)?;
            self.note(
                "harmonization",
                if harmonizing {
                    "switched on"
                } else {
                    "switched off"
                },
            );
        }
        if std::mem::replace(&mut self.is_paused, paused) != paused {
            self.note(
                "pause",
                if paused {
                    "paused, with the drive on"
                } else {
                    "resumed"
                },
            );
        }
        if switched || paused {
            self.interrupt()?;
        }
        Ok(switched || paused)
    }

    /// Makes way for a procedure's own commands for the fundamental, and sends them.
    pub fn hand_over(&mut self) -> Result<(), Fault> {
        let mut tags = std::mem::take(&mut self.mailbox.lock().deferred);
        if !tags.is_empty() {
            self.announce(Notice::HandOver)?;
            self.mailbox.lock().tags.append(&mut tags);
        }
        Ok(())
    }

    /// Lets time pass without acting on what is measured.
    pub async fn pass(&mut self, periods: f64) -> Result<Segment, Fault> {
        Ok(self.request(Request::Periods(periods.max(1.0))).await?.0)
    }

    /// The same for so many frames, with the raw excitation.
    pub(super) async fn capture(&mut self, frames: usize) -> Result<(Segment, Raw), Fault> {
        self.request(Request::Capture(frames.max(1))).await
    }

    async fn request(&mut self, request: Request) -> Result<(Segment, Raw), Fault> {
        self.hand_over()?;
        let (segment, raw) = self.mailbox.ask(request, self.state.fitted_order).await?;
        self.state.first_frame.get_or_insert(segment.start);
        self.state.frame = segment.start + segment.samples();
        self.state.periods += self.state.setup.seconds(segment.samples()) * segment.frequency_hz();
        self.link
            .take_warnings()
            .into_iter()
            .for_each(|warning| self.note("warning", warning));
        self.link.check()?;
        self.reporter.segment(&self.state, &self.link, &segment);
        self.heed_stop()?;
        Ok((segment, raw))
    }

    /// Hands the remote's stop to the procedure, once. Where no wind-down can follow, it fades.
    fn heed_stop(&mut self) -> Result<(), Fault> {
        let winds_down = self.state.is_modelled() && !self.is_frozen;
        let stop = self.reporter.remote.stopped(winds_down);
        let Some(stop) = stop.filter(|_| self.state.stage != Stage::WindingDown) else {
            return Ok(());
        };
        if std::mem::replace(&mut self.is_stopping, true) || !winds_down {
            self.link.trip(stop.clone());
        }
        Err(stop)
    }

    /// Whether a segment of `periods` belongs to one of a sweep's short points, and can be fitted period by period.
    fn may_ring(&self, periods: f64) -> bool {
        let state = &self.state;
        let top_hz = state.fitted_order as f64 * state.frequency_hz();
        state.sweep().is_some()
            && periods < SHORT_SEGMENT
            && top_hz * state.setup.seconds(1) < SINGLE_PERIOD_REACH
    }

    /// Lets `periods` pass: one at a time while a monitor is alert or a mode may ring. An urgent one is returned at once.
    pub async fn pass_watchfully(&mut self, periods: f64) -> Result<Segment, Fault> {
        let is_alert = (self.monitors.iter()).any(|monitor| monitor.is_alert(&self.state));
        if !is_alert && !self.may_ring(periods) {
            return self.pass(periods).await;
        }
        let mut pieces = Vec::new();
        for length in split(periods, 1.0) {
            let piece = self.pass(length).await?;
            let mut monitors = self.monitors.iter();
            if is_alert && monitors.any(|monitor| monitor.is_urgent(&piece, &self.state)) {
                return Ok(piece);
            }
            pieces.push(piece);
        }
        let whole = Segment::join(&pieces)?;
        Ok(Segment { pieces, ..whole })
    }

    /// Ends a procedure that has returned `outcome`. A fade at a fixed frequency would take a
    /// light or hardening mode far off its resonance, so the response is brought down first.
    pub async fn wind_down(&mut self, outcome: Result<(), Fault>) -> Result<(), Fault> {
        let kind = outcome.as_ref().err().map(|fault| fault.kind);
        let is_urgent = matches!(
            kind,
            Some(FaultKind::Mismatch | FaultKind::Xruns | FaultKind::PeakLimit)
        );
        if is_urgent || !self.state.is_modelled() || self.link.check().is_err() {
            return outcome;
        }
        // The law can do without the responses. Without the excitation it stays frozen, and says so.
        if kind == Some(FaultKind::SensorLost) {
            self.announce(Notice::Hold(false))?;
            self.post(ModalCommand::Blind);
        }
        // Without any control the harmonics may be larger still, so it ends only if it cannot
        // adapt, or they run away all the same.
        let diverges =
            self.state.adaptation == Adaptation::Fixed && kind == Some(FaultKind::Diverged);
        outcome.and(self.come_to_rest(diverges).await)
    }

    async fn come_to_rest(&mut self, mut diverges: bool) -> Result<(), Fault> {
        self.state.stage = Stage::WindingDown;
        self.announce(Notice::End)?;
        while let Progress::Pass(periods) = self.advance()? {
            if diverges && std::mem::take(&mut self.state.is_harmonizing) {
                self.post(HarmonicCommand::Enable(false));
            }
            let segment = self.pass(periods).await?;
            self.observe(&segment)?;
            for index in 0..self.monitors.len() {
                match self.ask_monitor(index, &segment) {
                    Ok(()) => {}
                    Err(fault) if fault.kind == FaultKind::Diverged => diverges = true,
                    Err(fault) => return Err(fault),
                }
            }
            self.state.last = Some(segment);
        }
        Ok(())
    }
}
