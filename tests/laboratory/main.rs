//! The control, on rigs like those that laboratories have.

mod family;
mod harmonics;
mod hum;
mod learning;
mod named_rigs;
mod noise;
mod stopping;
#[path = "../support/mod.rs"]
mod support;
