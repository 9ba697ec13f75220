//! The laboratory family: seeded rigs with light damping, joints, stops, real shakers and hum,
//! and a judge that reads the rig's noise-free signals.

pub mod family;
pub mod free_decay;
pub mod ideal_force;
mod judge;
mod structure;

#[allow(unused_imports, reason = "each test program uses a part")]
pub use family::{Kind, draw, holdable};
#[allow(unused_imports, reason = "each test program uses a part")]
pub use judge::{Trial, coefficient, half_range, judge, judge_with};
#[allow(unused_imports, reason = "each test program uses a part")]
pub use structure::{Structure, describing_function};
