//! The examples of f77161c.

mod analyze_file;
mod base_excitation;
mod builder;
mod custom_block;
mod custom_law;
mod custom_procedure;
mod hand_wired;
mod isolated_branch;
mod stability;
mod supervised_block;
mod tuning;
