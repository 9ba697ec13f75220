//! The algorithms of puresine, free of any framework. Each gives the same output however its input
//! is cut. `puresine-blocks` has a FutureSDR block for each, and names this crate `dsp`.

#[allow(missing_docs, reason = "only its error is public")]
mod error;
mod fit;
mod harmonic_pi;
mod hum;
mod input_response;
mod law;
mod level;
mod limiter;
mod lms;
mod modal;
mod nco;
mod phase;
mod pll;
#[allow(missing_docs, reason = "only its half cosine is public")]
mod ramp;
mod series;
mod simd;
pub mod testing;
mod trend;

pub use error::ParameterError;
pub use fit::{HarmonicFit, Harmonics};
pub use harmonic_pi::{HarmonicCommand, HarmonicPi};
pub use hum::{HumFilter, HumLine};
pub use input_response::InputResponse;
pub use law::{ControlLaw, Feedback};
pub use level::{LevelCommand, LevelPi};
pub use limiter::{Limiter, LimiterCommand, Trip};
pub use lms::{Lms, LmsCommand};
pub use modal::{
    Demand, ModalCommand, ModalControl, ModalGoal, ModalModel, ModalSensors, ModalStage,
    ModalStatus, RigMode, RigModel,
};
pub use nco::{Nco, NcoCommand};
pub use phase::Phase;
pub use pll::{Pll, PllCommand};
pub use ramp::half_cosine;
pub use series::{Series, SeriesCommand};
pub use trend::Trend;

/// What the blocks and devices share with the algorithms. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::{Checked, ParameterError, finite, not_negative, positive, require};
    pub use crate::ramp::Ramp;
    pub use crate::simd::vectorized;
}

use error::{Checked, require};

/// The highest harmonic that any algorithm here handles.
pub const MAX_ORDER: usize = 64;

/// An algorithm whose parameters can change while it runs.
pub trait Adjustable {
    /// A change of parameters.
    type Command: Clone + Send + Sync + 'static;

    /// Applies the change from the next sample on. A refused command changes nothing.
    fn apply(&mut self, command: &Self::Command) -> Result<(), ParameterError>;
}

fn check_order(order: usize) -> Checked {
    let wanted = format!("from 1 to {MAX_ORDER}");
    require(
        "order",
        order as f64,
        (1..=MAX_ORDER).contains(&order),
        &wanted,
    )
    .map(drop)
}

/// `|value|` without `hypot`'s overflow protection, which costs several times as much.
#[inline]
fn magnitude(value: num_complex::Complex64) -> f64 {
    value.norm_sqr().sqrt()
}
