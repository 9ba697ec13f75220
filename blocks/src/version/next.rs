//! FutureSDR 0.10.

use super::Wait;
use futuresdr::runtime::dev::prelude::*;

/// What a kernel's methods are told of their block.
pub type Meta<'a> = &'a BlockMeta;

/// Says what a block is to be woken by.
#[derive(Default)]
pub struct Waiter(pub Wait);

impl Waiter {
    /// From the end of this call of `work` on.
    pub fn wait(&mut self, _: &mut WorkIo, wait: impl FnOnce() -> Wait) {
        self.0 = wait();
    }
}

/// The items of a `Kernel` whose field `waiter` is a [`Waiter`].
#[doc(hidden)]
#[macro_export]
macro_rules! kernel_waits {
    () => {
        type BlockOn = $crate::version::Wait;

        fn block_on(&mut self) -> Option<std::pin::Pin<&mut Self::BlockOn>> {
            Some(std::pin::Pin::new(&mut self.waiter.0))
        }
    };
}

/// A tag's payload must be comparable. A command need not be, so no two are equal.
#[derive(Clone)]
struct Payload<C>(C);

impl<C> PartialEq for Payload<C> {
    fn eq(&self, _: &Self) -> bool {
        false
    }
}

/// A tag that carries `command`.
pub fn wrap<C: Clone + Send + Sync + 'static>(name: &str, command: C) -> Tag {
    Tag::NamedAny(name.into(), Box::new(Payload(command)))
}

/// The command in a tag, if it is of this type.
pub fn unwrap<C: Clone + Send + Sync + 'static>(tag: &Tag) -> Option<&C> {
    match tag {
        Tag::NamedAny(_, payload) => payload.downcast_ref().map(|Payload(command)| command),
        _ => None,
    }
}

/// Asks for a buffer of so many items.
pub fn size_buffer(output: &mut impl CpuBufferWriter, items: usize) {
    output.set_min_buffer_size_in_items(items);
}

/// Adds a block to a flowgraph.
#[doc(hidden)]
#[macro_export]
macro_rules! add_block {
    ($flowgraph:expr, $block:expr) => {
        $flowgraph.add($block)
    };
}
