//! What the person who runs a test is shown, and can ask for.

mod remote;
mod update;

pub use remote::{Remote, Telemetry};
pub use update::Update;
