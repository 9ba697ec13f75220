//! The control on any structure: seeded families of ordinary tests, judged from outside.

mod closed_form;
mod demands;
mod hard_rigs;
mod judge;
mod linear;
mod named;
mod qualifications;
mod specimens;
mod structures;
#[path = "../support/mod.rs"]
mod support;
mod survey;
mod uses;
mod variations;
