//! The block that leads and watches a test.

use super::mailbox::Mailbox;
use super::{Bench, Meter, Procedure};
use futuresdr::futures::future::BoxFuture;
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::version::{Meta, Wait, Waiter};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

/// Runs a [`Procedure`], the strategies and the monitors on the segments of its [`Meter`], and trips
/// the link on a fault. Make the pair with [`SupervisedLoop::blocks`](crate::SupervisedLoop::blocks).
///
/// The meter waits for it after each segment, so its commands take effect at exact samples. When
/// the procedure returns, the drive fades and the flowgraph ends.
///
/// # Message Outputs
/// `points`: each [`Point`](crate::results::Point) that the procedure reports, in `Pmt::Any`.
///
/// # Usage
/// See `examples/supervised_by_hand.rs` in the `puresine` package.
#[derive(Block)]
#[message_outputs(points)]
pub struct Supervisor {
    procedure: Option<BoxFuture<'static, std::result::Result<(), Fault>>>,
    has_started: bool,
    mailbox: Mailbox,
    link: Link,
    finished: Arc<AtomicBool>,
    waiter: Waiter,
}

impl Supervisor {
    pub(crate) fn with_meter(
        mut procedure: Box<dyn Procedure>,
        mut bench: Bench,
        cancels_hum: bool,
    ) -> (Meter, Self) {
        let (mailbox, link) = (bench.control.mailbox.clone(), bench.control.link.clone());
        let meter = Meter::led_by(mailbox.clone(), bench.state(), cancels_hum);
        let run = async move {
            bench.control.start()?;
            let outcome = procedure.run(&mut bench).await;
            bench.control.wind_down(outcome).await
        };
        let supervisor = Self {
            procedure: Some(Box::pin(run)),
            has_started: false,
            mailbox,
            link,
            finished: Arc::default(),
            waiter: Default::default(),
        };
        (meter, supervisor)
    }

    /// Set once the procedure has returned without a fault.
    pub(crate) fn finished(&self) -> Arc<AtomicBool> {
        self.finished.clone()
    }

    /// Runs the procedure to its next request, or to its end.
    fn resume(&mut self) {
        let Some(procedure) = &mut self.procedure else {
            return;
        };
        let context = &mut Context::from_waker(Waker::noop());
        match procedure.as_mut().poll(context) {
            Poll::Pending if self.mailbox.lock().request.is_some() => {
                return self.mailbox.ordered.send();
            }
            Poll::Pending => self.link.trip(Fault::new(
                FaultKind::Flowgraph,
                "the procedure awaited something other than the bench",
            )),
            Poll::Ready(Ok(())) => {
                self.finished.store(true, Ordering::Release);
                self.link.stop();
            }
            Poll::Ready(Err(fault)) => self.link.trip(fault),
        }
        self.procedure = None;
        self.mailbox.close();
    }
}

#[doc(hidden)]
impl Kernel for Supervisor {
    puresine_blocks::kernel_waits!();

    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        _: Meta<'_>,
    ) -> Result<()> {
        let is_answered = self.mailbox.lock().answer.is_some();
        if !std::mem::replace(&mut self.has_started, true) || is_answered {
            self.resume();
        }
        let points = std::mem::take(&mut self.mailbox.lock().points);
        for point in points {
            // A listener that has ended is no reason to end the test.
            let _ = messages.post("points", Pmt::Any(Box::new(point))).await;
        }
        io.finished = self.mailbox.lock().is_closed;
        self.waiter
            .wait(io, || Wait::For(self.mailbox.answered.clone()));
        Ok(())
    }

    /// However it ends, nothing is driven without it.
    async fn deinit(&mut self, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        self.link.stop();
        self.procedure = None;
        self.mailbox.close();
        Ok(())
    }
}
