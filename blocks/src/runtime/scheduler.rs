use super::stall;
use futuresdr::futures::FutureExt;
use futuresdr::futures::future::BoxFuture;
use futuresdr::runtime::channel::{mpsc, oneshot};
use futuresdr::runtime::dev::{Block, MaybeSend};
use futuresdr::runtime::scheduler::{Scheduler, SmolScheduler, Task};
use futuresdr::runtime::{BlockId, FlowgraphMessage};
use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{Thread, ThreadId};

/// While blocks keep running, the link is looked at once in so many rounds.
const ROUNDS_PER_LOOK: u32 = 256;

type Main = mpsc::Sender<FlowgraphMessage>;
type Finished = (BlockId, Box<dyn Block>);

thread_local! {
    /// This thread, if it runs a loop.
    static RUNNING: Cell<Option<ThreadId>> = const { Cell::new(None) };
    /// Whether that loop has stalled, so that its blocks are to be given up.
    static STALLED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a flowgraph's blocks on one thread, in the order in which they were added.
///
/// A closed loop has only a few frames in flight, so there is nothing to run in parallel, and
/// the cost of waking a block is what counts. A block that panics fails its flowgraph instead
/// of ending the process. One that keeps the loop's samples trips the link, and is named.
#[derive(Clone, Debug)]
pub struct LoopScheduler(SmolScheduler);

impl LoopScheduler {
    pub(super) fn new() -> Self {
        Self(SmolScheduler::new(1, false))
    }
}

impl Scheduler for LoopScheduler {
    fn run_flowgraph(&self, blocks: Vec<Box<dyn Block>>, main: &Main) -> Vec<Task<Finished>> {
        let mut chain = Vec::new();
        let mut tasks = Vec::new();
        for block in blocks {
            let blocking = block.is_blocking();
            let run = run_block(block, main.clone());
            if blocking {
                tasks.push(self.spawn_blocking(run));
            } else {
                let (done, finished) = oneshot::channel();
                chain.push((run.boxed(), done));
                tasks.push(self.spawn(
                    finished.map(|block| block.expect("the loop thread returns every block")),
                ));
            }
        }
        let main = main.clone();
        std::thread::Builder::new()
            .name("puresine-loop".into())
            .spawn(move || poll_in_order(chain.into_iter().map(Running::new).collect(), &main))
            .expect("a thread for the loop");
        tasks
    }

    fn spawn<T: MaybeSend + 'static>(
        &self,
        future: impl Future<Output = T> + MaybeSend + 'static,
    ) -> Task<T> {
        self.0.spawn(future)
    }

    fn spawn_blocking<T: MaybeSend + 'static>(
        &self,
        future: impl Future<Output = T> + MaybeSend + 'static,
    ) -> Task<T> {
        self.0.spawn_blocking(future)
    }
}

/// Whether this thread is a loop's.
pub(super) fn runs_here() -> bool {
    RUNNING.get().is_some()
}

async fn run_block(mut block: Box<dyn Block>, main: Main) -> Finished {
    let block_id = block.id();
    let mut run = AssertUnwindSafe(block.run(main.clone())).catch_unwind();
    let has_panicked = std::future::poll_fn(move |context| match STALLED.get() {
        true => Poll::Ready(false),
        false => run.poll_unpin(context).map(|outcome| outcome.is_err()),
    })
    .await;
    if has_panicked {
        // The flowgraph is already gone if this fails.
        let _ = main.send(FlowgraphMessage::BlockError { block_id }).await;
    }
    (block_id, block)
}

struct Ready {
    flag: AtomicBool,
    thread: Thread,
}

impl Wake for Ready {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.flag.store(true, Ordering::Release);
        // Nearly every wake comes from a block on the same thread, which is awake.
        if RUNNING.get() != Some(self.thread.id()) {
            self.thread.unpark();
        }
    }
}

struct Running {
    future: BoxFuture<'static, Finished>,
    done: Option<oneshot::Sender<Finished>>,
    ready: Arc<Ready>,
    waker: Waker,
}

impl Running {
    fn new((future, done): (BoxFuture<'static, Finished>, oneshot::Sender<Finished>)) -> Self {
        let ready = Arc::new(Ready {
            flag: AtomicBool::new(true),
            thread: std::thread::current(),
        });
        Self {
            future,
            done: Some(done),
            waker: ready.clone().into(),
            ready,
        }
    }

    fn take_wake(&self) -> bool {
        let flag = &self.ready.flag;
        flag.load(Ordering::Relaxed) && flag.swap(false, Ordering::Acquire)
    }

    fn poll(&mut self) -> Option<Finished> {
        let context = &mut Context::from_waker(&self.waker);
        match self.future.poll_unpin(context) {
            Poll::Ready(block) => Some(block),
            Poll::Pending => None,
        }
    }

    fn hand_back(&mut self, block: Finished) {
        // Nobody waits for it once the runtime is gone.
        let _ = self.done.take().map(|done| done.send(block));
    }
}

fn poll_in_order(mut blocks: Vec<Running>, main: &Main) {
    RUNNING.set(Some(std::thread::current().id()));
    let mut rounds = 0_u32;
    while !blocks.is_empty() {
        let mut is_idle = true;
        blocks.retain_mut(|running| {
            if !running.take_wake() {
                return true;
            }
            is_idle = false;
            running
                .poll()
                .map(|block| running.hand_back(block))
                .is_none()
        });
        if is_idle {
            std::thread::park_timeout(stall::INTERVAL);
        }
        rounds = rounds.wrapping_add(1);
        if (is_idle || rounds.is_multiple_of(ROUNDS_PER_LOOK)) && stall::has_stalled() {
            give_up(std::mem::take(&mut blocks), main);
        }
    }
    stall::unwatch();
}

/// Stops the blocks where they are, so that their inputs show which of them has the samples.
fn give_up(mut blocks: Vec<Running>, main: &Main) {
    STALLED.set(true);
    let mut stopped: Vec<_> = blocks.iter_mut().map(Running::poll).collect();
    stall::trip(stopped.iter_mut().flatten().map(|block| &mut *block.1));
    for (running, block) in blocks.iter_mut().zip(stopped) {
        if let Some((block_id, block)) = block {
            let _ = main.try_send(FlowgraphMessage::BlockError { block_id });
            running.hand_back((block_id, block));
        }
    }
}
