//! Adds the shipped blocks to a flowgraph by code that is built in this crate.

use crate::blocks::*;
use futuresdr::runtime::dev::prelude::Kernel;
use futuresdr::runtime::{BlockRef, Error, Flowgraph};

/// A block's loop is generic, so it is built in the crate that adds the block, and it is quick only
/// where that crate has one code unit. With this, a larger crate can be built in many at once.
pub trait Prebuilt: Kernel + Sized {
    /// Does what `Flowgraph::add` does.
    fn add_to(self, flowgraph: &mut Flowgraph) -> Result<BlockRef<Self>, Error>;
}

macro_rules! prebuilt {
    ($($block:ty),*) => {$(
        impl Prebuilt for $block {
            #[inline(never)]
            fn add_to(self, flowgraph: &mut Flowgraph) -> Result<BlockRef<Self>, Error> {
                crate::add_block!(flowgraph, self)
            }
        }
    )*};
}

prebuilt!(
    DeviceSink,
    DeviceSource,
    Estimator,
    Guard,
    HarmonicController,
    HumCanceller,
    LevelController,
    ModalController,
    Oscillator,
    PhaseLockedLoop,
    Summer,
    Synthesizer
);
