//! Lets two blocks wake each other, though no edge of the graph joins them.

use futuresdr::futures::task::AtomicWaker;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::{Context, Poll};

/// A signal that is kept until it has been waited for.
#[derive(Clone, Default)]
pub struct Nudge(Arc<(AtomicBool, AtomicWaker)>);

impl Nudge {
    /// Wakes the block that waits for it.
    pub fn send(&self) {
        let (pending, waker) = &*self.0;
        if !pending.swap(true, AcqRel) {
            waker.wake();
        }
    }
}

/// What a block waits for, beside its ports.
#[derive(Clone, Default)]
pub enum Wait {
    /// Nothing else wakes it.
    #[default]
    Ports,
    /// A signal.
    For(Nudge),
    /// Only that the other blocks have had their turn.
    Others,
    /// They have had it.
    Over,
}

impl Future for Wait {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        match &*self {
            Self::Ports => Poll::Pending,
            Self::For(nudge) => {
                let (pending, waker) = &*nudge.0;
                if !pending.load(Acquire) {
                    waker.register(context.waker());
                }
                match pending.swap(false, AcqRel) {
                    true => Poll::Ready(()),
                    false => Poll::Pending,
                }
            }
            Self::Others => {
                *self = Self::Over;
                context.waker().wake_by_ref();
                Poll::Pending
            }
            Self::Over => Poll::Ready(()),
        }
    }
}
