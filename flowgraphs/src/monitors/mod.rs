//! The watches: each takes segments, and gives a verdict.

mod runaway;

pub(crate) use runaway::{Runaway, RunawayMonitor};
