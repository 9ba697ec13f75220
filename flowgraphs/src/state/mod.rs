//! What the strategies and the monitors share: the loop's state, and the way to speak to the rest.

mod loop_state;
mod outbox;
mod setpoint;

pub use loop_state::{Adaptation, CONTROL_SHARE, Law, LoopState, START_PERIODS, Stage};
pub(crate) use outbox::Change;
pub use outbox::{Notice, Outbox};
pub use setpoint::{Setpoint, Step};
