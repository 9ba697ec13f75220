//! The examples of 33f90c9.

mod base_excitation;
mod builder;
mod custom_block;
mod custom_procedure;
mod hand_wired;
mod isolated_branch;
mod stability;
mod tuning;
