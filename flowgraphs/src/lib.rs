//! Harmonized control loops, test procedures, specs and results.
//!
//! - [`Session`] runs a whole test from a [`Spec`], as the `puresine` command does.
//! - [`Procedure`] is the interface of a test; [`procedures`] holds those that ship.
//! - [`HarmonizedLoop`] wires the bare loop to any device, for a flowgraph of your own.
//! - [`results`] loads a result folder back.
//!
//! ```
//! use puresine_flowgraphs::{Session, Spec};
//!
//! let spec = Spec::parse(r#"
//!     excitation = { level = 1.0 }
//!     limits = { drive_v = 5.0 }
//!     test = { kind = "stepped-sine", frequencies_hz = [18, 19] }
//!     [device]
//!     kind = "virtual"
//!     sample_rate_hz = 4000
//!     [device.exciter]
//!     mass_kg = 0.05
//!     resistance_ohm = 2
//!     force_constant_n_per_a = 7
//!     frequency_hz = 40
//!     damping_ratio = 0.5
//!     [device.structure]
//!     frequencies_hz = [20]
//!     damping_ratios = [0.02]
//!     drive_point = "tip"
//!     shapes = { tip = [0.5] }
//!     nonlinearities = [{ kind = "cubic-spring", at = "tip", stiffness = 1e11 }]
//! "#)?;
//! let results = Session::new(spec).run()?;
//! assert!(results.points.len() == 2 && results.points.iter().all(|point| point.residual < 1e-3));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bench;
mod control;
mod gains;
mod graph;
mod loop_check;
mod measurement;
mod monitors;
pub mod procedures;
pub mod results;
mod rig_model;
mod session;
pub mod spec;
pub mod stability;
pub mod text;

pub use async_trait::async_trait;
pub use bench::{Bench, Procedure};
pub use control::Step;
pub use gains::Gains;
pub use graph::{HarmonizedLoop, LoopBlocks};
pub use loop_check::{Band, FrequencyResponse, LoopCheck, LoopSummary, ResponseLine};
pub use measurement::{Segment, Window};
pub use puresine_blocks as blocks;
pub use rig_model::{HumSummary, ModeSummary};
pub use session::{Remote, Session, SetupError, Telemetry, Update};
pub use spec::Spec;
