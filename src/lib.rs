//! Keeps a shaker's force or base acceleration a pure sine while the structure goes nonlinear.
//!
//! This crate is the `puresine` command, and all that the command can do as a library. With
//! `default-features = false` it leaves out the terminal view and the argument parser.
//!
//! - [`Session`] runs a test from a [`Spec`], with any blocks, laws and monitors of your own.
//! - [`blocks`] holds the FutureSDR blocks, their algorithms and the devices.
//! - [`Recording`] reads a measured signal from a file, and analyzes it.
//! - [`results`], [`report`] and [`export`] load a result folder, and write it for people and programs.

mod analysis;
pub mod export;
mod figures;
mod import;
pub mod report;

pub use analysis::{Analysis, AnalysisOptions};
pub use anyhow::{Error, Result};
pub use import::{Decimal, ReadOptions, Recording};
pub use puresine_blocks::futuresdr;
pub use puresine_flowgraphs::*;
