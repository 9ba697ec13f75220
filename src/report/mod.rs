//! Offline HTML reports, whose plots are also SVG files.

mod axis;
mod chart;
mod curves;
mod modal;
mod page;
mod resonances;
mod run_charts;
mod runs;
mod stability;
mod tuning;

pub use crate::figures::{percent, significant};
pub use page::Page;
pub use resonances::lines as resonance_lines;
pub use runs::{run, runs};
pub use stability::{CAVEAT as STABILITY_CAVEAT, stability, text as stability_text};
pub use tuning::tuning;
