use super::{Law, LoopState, Stage, Step};
use crate::gains::Gains;
use crate::measurement::{Segment, Waveform};
use puresine_blocks::command_tag;
use puresine_blocks::futuresdr::runtime::dev::Tag;
use puresine_blocks::version::unwrap;
use std::collections::VecDeque;

/// What the bench, a strategy or a monitor tells all strategies and monitors.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Notice {
    /// A move to this step begins, with a ramp of so many periods.
    Step(Step, f64),
    /// A sweep begins.
    Sweep,
    /// The procedure is about to command the fundamental's blocks itself.
    HandOver,
    /// An xrun, a pause or a switch has disturbed the point.
    Interrupted,
    /// Every controller is to freeze, or to do again what it did before.
    Hold(bool),
    /// A segment has had this fundamental, in Hz.
    Measured(f64),
    /// The gains are to fit this fundamental, in Hz.
    Retune(f64),
    /// The fundamental's gains now fit this frequency, in Hz.
    Tuned(f64),
    /// A drive of so many volts is meant, whatever the sensors show.
    Trusted(f64),
    /// The level controller may go up to so many volts.
    Ceiling(f64),
    /// This segment shows a small oscillation that grows or lasts.
    Ripple(Segment),
    /// The same, where the level controller is not the cause.
    HarmonicRipple(Segment),
    /// The harmonic controllers diverge in this segment, and leave this residual.
    Divergence(Segment, f64),
    /// The harmonics' drive is to fade to zero, from where control starts again if it is on.
    RestartHarmonics,
    /// The harmonics' gains or drives have changed, so their past says nothing.
    HarmonicsChanged,
    /// The latency has changed. Before, the loop's lag was so many seconds.
    Latency(f64),
    /// The sensors have stopped agreeing with the drive. The bench holds the controllers, shows the
    /// monitors one more segment, and then measures the latency and the sensors' gains with a probe.
    Suspicion,
    /// The same is to happen only if the point then diverges or misses its tolerances.
    Doubt,
    /// The alignment of input and output has been measured again.
    Realigned,
    /// The test is over, and the response is to be brought down.
    End,
}

/// What a strategy has done, for the bench to enter in the [`LoopState`] once the call has returned.
pub(crate) enum Change {
    Step(Step),
    Law(Law),
    Stage(Stage),
    Overtime(f64),
    CrossedFold,
    Gains(Gains),
    Waveform(Waveform),
    FittedOrder(usize),
    Wander(f64),
    HeldHarmonics(Vec<usize>),
    /// From a strategy of the deprecated kind, which has written to a copy.
    Whole(Box<LoopState>),
}

/// Takes the commands, notices and events of a strategy or a monitor.
#[derive(Default)]
pub struct Outbox {
    pub(crate) tags: Vec<Tag>,
    pub(crate) notices: VecDeque<Notice>,
    pub(crate) events: Vec<(String, String)>,
    changes: Vec<Change>,
}

impl Outbox {
    /// Sends a command to the blocks that know its type. It takes effect at the next sample.
    pub fn send<C: Clone + Send + Sync + 'static>(&mut self, command: C) {
        self.tags.push(command_tag(command));
    }

    /// Sends each of `commands`.
    pub fn send_all<C: Clone + Send + Sync + 'static>(
        &mut self,
        commands: impl IntoIterator<Item = C>,
    ) {
        self.tags.extend(commands.into_iter().map(command_tag));
    }

    /// Tells every strategy and monitor, as soon as the present call has returned.
    pub fn announce(&mut self, notice: Notice) {
        self.notices.push_back(notice);
    }

    pub(crate) fn report(&mut self, change: Change) {
        self.changes.push(change);
    }

    /// Enters all that has been reported in `state`.
    pub(crate) fn enter(&mut self, state: &mut LoopState) {
        self.changes
            .drain(..)
            .for_each(|change| state.apply(change));
    }

    /// Adds an event to `run.json`.
    pub fn note(&mut self, kind: &str, message: impl Into<String>) {
        self.events.push((kind.into(), message.into()));
    }

    /// The commands of one type that it holds, for a unit test.
    pub fn sent<C: Clone + Send + Sync + 'static>(&self) -> Vec<C> {
        self.tags.iter().filter_map(unwrap).cloned().collect()
    }

    /// The notices that it holds, for a unit test.
    pub fn announced(&self) -> impl Iterator<Item = &Notice> {
        self.notices.iter()
    }
}
