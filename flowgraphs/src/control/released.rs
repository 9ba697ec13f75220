//! The strategy of 0.1.0, which may write to the loop's state.
#![allow(deprecated, reason = "this is its shell")]

use super::{Progress, Steering};
use crate::measurement::Segment;
use crate::state::{Change, LoopState, Notice, Outbox};
use puresine_blocks::device::Fault;

/// A [`Steering`] that may write to the loop's state.
#[deprecated(
    since = "0.1.1",
    note = "implement `Steering`, which only reads the state"
)]
#[allow(unused_variables, reason = "the names document the methods")]
pub trait Strategy: Send + Sync {
    /// See [`Steering::observe`].
    fn observe(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// See [`Steering::follow`].
    fn follow(
        &mut self,
        segment: &Segment,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// See [`Steering::react`].
    fn react(
        &mut self,
        notice: &Notice,
        state: &mut LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        Ok(())
    }

    /// See [`Steering::advance`].
    fn advance(&mut self, state: &mut LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        Ok(Progress::Arrived)
    }
}

pub(crate) struct Released<S>(pub S);

/// Lets `call` write to a copy of the state, which then takes its place.
fn on_copy<T>(
    state: &LoopState,
    outbox: &mut Outbox,
    call: impl FnOnce(&mut LoopState, &mut Outbox) -> T,
) -> T {
    let mut copy = Box::new(state.clone());
    let answer = call(&mut copy, outbox);
    copy.waveform = copy.setup.shown_waveform();
    outbox.report(Change::Whole(copy));
    answer
}

impl<S: Strategy> Steering for Released<S> {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        on_copy(state, outbox, |state, outbox| {
            self.0.observe(segment, state, outbox)
        })
    }

    fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        on_copy(state, outbox, |state, outbox| {
            self.0.follow(segment, state, outbox)
        })
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        on_copy(state, outbox, |state, outbox| {
            self.0.react(notice, state, outbox)
        })
    }

    fn advance(&mut self, state: &LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        on_copy(state, outbox, |state, outbox| self.0.advance(state, outbox))
    }
}
