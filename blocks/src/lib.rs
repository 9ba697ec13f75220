//! FutureSDR blocks that keep a shaker's force or base acceleration a pure sine.
//!
//! The method is that of Hippold et al., "An iteration-free approach to excitation
//! harmonization": an LMS filter estimates the excitation's Fourier coefficients, and one PI
//! controller per harmonic cancels each through the drive voltage.
//!
//! - [`dsp`] holds the algorithms, as plain structs.
//! - The blocks, at the crate's root, are thin shells around them.
//! - [`device`] closes the loop through a virtual rig, a sound card or an SDR.
//! - [`testing`] makes synthetic signals for unit tests.
//!
//! Amplitudes are peak values. A signal with coefficients `X[h]` is `Re Σ X[h]·exp(j·h·τ)`,
//! where τ is the oscillator's [`Phase`](dsp::Phase). A *coefficient stream* carries
//! `X[0]` to `X[H]` for each sample, as `H + 1` consecutive [`Complex64`] items.

mod blocks;
pub mod device;
mod runtime;
#[doc(hidden)]
pub mod version;

pub use blocks::*;
pub use dsp::{ParameterError, testing};
pub use futuresdr;
pub use num_complex::Complex64;
pub use puresine_dsp as dsp;
pub use runtime::{LoopScheduler, check_environment, runtime, runtime_with_control_port};
