//! The control, on rigs like those that laboratories have.

mod damping;
mod family;
mod harmonics;
mod held_response;
mod hum;
mod learning;
mod named_rigs;
mod noise;
mod prediction;
mod ring_down;
mod stopping;
mod superharmonic;
#[path = "../support/mod.rs"]
mod support;
