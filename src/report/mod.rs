//! Offline HTML reports, whose plots are also SVG files.

mod chart;
mod page;
mod run_charts;
mod runs;
mod stability;
mod tuning;

pub use runs::runs;
pub use stability::{CAVEAT as STABILITY_CAVEAT, stability, table as stability_table, verdict as stability_verdict};
pub use tuning::tuning;
