//! All that differs for a block between the two versions of FutureSDR. It may change in any release.

#[cfg_attr(futuresdr_next, path = "next.rs")]
#[cfg_attr(not(futuresdr_next), path = "stable.rs")]
mod chosen;
mod nudge;
mod prebuilt;

pub use chosen::*;
pub use nudge::{Nudge, Wait};
pub use prebuilt::Prebuilt;
