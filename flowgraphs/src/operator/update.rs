use crate::results::{Event, LoopSummary, ModeSummary, Point};
use crate::spec::Spec;

/// News from a running session.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Update {
    /// The loop check is over. The spec now has every default and chosen gain.
    Checked(Box<Spec>, LoopSummary),
    /// A point is done, and on disk.
    Point(Point),
    /// Something happened.
    Event(Event),
    /// What the control has learned of its mode by the point that comes next.
    Learned(ModeSummary),
}
