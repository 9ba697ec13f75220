//! The fundamental has one of two laws, which is chosen before the test.

use super::modal::ModelLaw;
use super::paper::PaperLaw;
use super::{Progress, Steering};
use crate::measurement::Segment;
use crate::state::{LoopState, Notice, Outbox};
use puresine_blocks::ModalLog;
use puresine_blocks::device::Fault;

pub(super) struct Fundamental {
    /// `None` where gains are given, and once a procedure has set the drive itself.
    model: Option<ModelLaw>,
    paper: PaperLaw,
}

impl Fundamental {
    pub fn new(modal_log: Option<ModalLog>) -> Self {
        Self {
            model: modal_log.map(ModelLaw::new),
            paper: PaperLaw::default(),
        }
    }

    fn law(&mut self) -> &mut dyn Steering {
        match &mut self.model {
            Some(model) => model,
            None => &mut self.paper,
        }
    }
}

impl Steering for Fundamental {
    fn observe(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        self.law().observe(segment, state, outbox)
    }

    fn follow(
        &mut self,
        segment: &Segment,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        self.law().follow(segment, state, outbox)
    }

    fn react(
        &mut self,
        notice: &Notice,
        state: &LoopState,
        outbox: &mut Outbox,
    ) -> Result<(), Fault> {
        // On another branch, or with a drive from elsewhere, the model no longer holds.
        let is_taken = match notice {
            Notice::HandOver => true,
            Notice::Step(step, _) => step.drive_factor.is_some() || state.is_manual,
            Notice::Sweep => state.is_manual || !state.is_modelled(),
            _ => false,
        };
        if self.model.take_if(|_| is_taken).is_some() && state.is_modelled() {
            self.paper.take_over(state, outbox);
        }
        self.law().react(notice, state, outbox)
    }

    fn advance(&mut self, state: &LoopState, outbox: &mut Outbox) -> Result<Progress, Fault> {
        self.law().advance(state, outbox)
    }
}
