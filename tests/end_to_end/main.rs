//! The library and the command, end to end, on the virtual rig.

mod additions;
mod analyze;
mod bench;
mod command;
mod faults;
mod latency;
mod manual;
mod outputs;
mod paper;
mod procedures;
mod random_rigs;
#[cfg(unix)]
mod signals;
mod specs;
mod spy;
#[path = "../support/mod.rs"]
mod support;
#[cfg(unix)]
mod terminal;
mod tuning;
mod unreported;
