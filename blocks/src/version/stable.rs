//! FutureSDR 0.0.40.

use super::Wait;
use futuresdr::runtime::dev::prelude::*;

/// What a kernel's methods are told of their block.
pub type Meta<'a> = &'a mut BlockMeta;

/// Says what a block is to be woken by.
#[derive(Default)]
pub struct Waiter;

impl Waiter {
    /// From the end of this call of `work` on.
    pub fn wait(&mut self, io: &mut WorkIo, wait: impl FnOnce() -> Wait) {
        // One that is still there has not been fulfilled, and is for the same thing.
        if io.block_on.is_none() {
            io.block_on(wait());
        }
    }
}

/// The items of a `Kernel` whose field `waiter` is a [`Waiter`].
#[doc(hidden)]
#[macro_export]
macro_rules! kernel_waits {
    () => {};
}

/// A tag that carries `command`.
pub fn wrap<C: Clone + Send + Sync + 'static>(name: &str, command: C) -> Tag {
    Tag::NamedAny(name.into(), Box::new(command))
}

/// The command in a tag, if it is of this type.
pub fn unwrap<C: Clone + Send + Sync + 'static>(tag: &Tag) -> Option<&C> {
    match tag {
        Tag::NamedAny(_, payload) => payload.downcast_ref(),
        _ => None,
    }
}

/// Asks for a buffer of so many items.
pub fn size_buffer(output: &mut impl CpuBufferWriter, items: usize) {
    // The mocker's buffers, which have no size yet, would log a warning.
    if output.max_items() > 0 {
        output.set_min_buffer_size_in_items(items);
    }
}

/// Adds a block to a flowgraph.
#[doc(hidden)]
#[macro_export]
macro_rules! add_block {
    ($flowgraph:expr, $block:expr) => {
        Ok::<_, $crate::futuresdr::runtime::Error>($flowgraph.add($block))
    };
}
