//! The laboratory family: seeded rigs with light damping, joints, stops, real shakers and hum,
//! and a judge that reads the rig's noise-free signals.

mod family;
mod ideal_force;
mod judge;
mod structure;

#[allow(unused_imports, reason = "each test program uses a part")]
pub use family::{Kind, draw, holdable};
#[allow(unused_imports, reason = "each test program uses a part")]
pub use judge::{Trial, coefficient, judge};
pub use structure::Structure;
