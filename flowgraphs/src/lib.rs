//! Harmonized control loops, test procedures, specs and results.
//!
//! - [`Session`] runs a whole test from a [`Spec`], as the `puresine` command does.
//! - [`Procedure`] is the interface of a test; [`procedures`] holds those that ship.
//! - [`SupervisedLoop`] makes a session's blocks, [`Meter`] and [`Supervisor`] among them, for a
//!   flowgraph of your own. [`HarmonizedLoop`] wires a loop that takes its orders as messages.
//! - [`parts`] is for strategies and monitors of your own, and [`testing`] for their unit tests.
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
pub mod calibration;
mod control;
mod fourier;
mod gains;
mod graph;
mod keyed;
mod loop_check;
mod measurement;
mod monitors;
mod operator;
pub mod results;
mod rig_model;
mod session;
#[path = "procedures/mod.rs"]
mod shipped;
pub mod spec;
pub mod stability;
mod state;
pub mod testing;
pub mod text;

pub use async_trait::async_trait;
pub use bench::{Bench, Meter, Procedure, Supervisor};
pub use gains::Gains;
pub use graph::{Chain, HarmonizedLoop, LoopBlocks, SupervisedLoop};
pub use loop_check::{Band, FrequencyResponse, LoopCheck};
pub use measurement::{Segment, Window};
pub use operator::{Remote, Telemetry, Update};
pub use puresine_blocks as blocks;
pub use results::{HumSummary, LoopSummary, ModeSummary, ResponseLine, ShapeSummary};
pub use session::{Session, SetupError};
pub use spec::Spec;
pub use state::Step;

/// The test procedures that ship.
pub mod procedures {
    pub use crate::session::tune;
    pub use crate::shipped::*;
}

/// What a strategy or a monitor of your own is made of.
pub mod parts {
    #[allow(deprecated, reason = "a released name stays")]
    pub use crate::control::Strategy;
    pub use crate::control::{Progress, Steering};
    pub use crate::loop_check::DriveModel;
    pub use crate::measurement::{Setup, Waveform, mean, rms, scatter, size, track};
    pub use crate::monitors::Monitor;
    pub use crate::rig_model::{Mode, Pole};
    pub use crate::state::{
        Adaptation, CONTROL_SHARE, Law, LoopState, Notice, Outbox, START_PERIODS, Setpoint, Stage,
    };
}
