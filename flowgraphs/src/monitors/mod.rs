//! The watches: each takes segments, and gives a verdict.

mod headroom;
mod oscillation;
mod runaway;
mod sensors;

pub(crate) use headroom::HeadroomMonitor;
pub(crate) use oscillation::{DIVERGED, Oscillation, OscillationMonitor, Reading};
pub(crate) use runaway::{Runaway, RunawayMonitor};
pub(crate) use sensors::{Driving, SensorMonitor};
