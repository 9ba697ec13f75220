//! The library and the command, end to end, on the virtual rig.

mod additions;
mod analyze;
mod bench;
mod by_hand;
mod command;
mod faults;
mod instruments;
mod latency;
mod limits;
mod manual;
mod mid_step;
mod notching;
mod outputs;
mod paper;
mod procedures;
mod profiles;
mod random_rigs;
mod recordings;
mod recovery;
mod resume;
#[cfg(unix)]
mod signals;
mod smearing;
mod specs;
mod spy;
mod stability;
mod standards;
#[path = "../support/mod.rs"]
mod support;
mod sweeps;
#[cfg(unix)]
mod terminal;
mod tracked;
mod tuning;
mod unreported;
