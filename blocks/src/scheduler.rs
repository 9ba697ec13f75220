use crate::device::{Fault, FaultKind};
use futuresdr::futures::FutureExt;
use futuresdr::futures::future::BoxFuture;
use futuresdr::runtime::channel::{mpsc, oneshot};
use futuresdr::runtime::dev::{Block, MaybeSend};
use futuresdr::runtime::scheduler::{Scheduler, SmolScheduler, Task};
use futuresdr::runtime::{BlockId, FlowgraphMessage, Runtime, config};
use std::cell::Cell;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};
use std::thread::{Thread, ThreadId};
use tracing_subscriber::EnvFilter;

/// A FutureSDR runtime fit for a control loop: [`LoopScheduler`], no control port, and
/// warnings logged to standard error.
pub fn runtime() -> Runtime<LoopScheduler> {
    build(None)
}

/// As [`runtime`], with FutureSDR's control port listening on `address`.
///
/// The port has no authentication, and any web page open on this machine can post to it.
pub fn runtime_with_control_port(address: SocketAddr) -> Runtime<LoopScheduler> {
    build(Some(address))
}

/// Tries what FutureSDR needs of its surroundings, where it would panic only once a flowgraph is
/// wired: its settings, which it also reads from a `config.toml` in the working directory, and a
/// folder for its buffers. Sizes that are too small for a loop go back to their defaults.
pub fn check_environment() -> Result<(), Fault> {
    let refusal = |cause: String| Fault::new(FaultKind::Setup, cause);
    let unreadable = |_| {
        refusal("FutureSDR cannot read its settings; look at any config.toml here, and at FUTURESDR_ variables".into())
    };
    let settings = std::panic::catch_unwind(config::config).map_err(unreadable)?;
    for (name, size, least) in [
        ("queue_size", settings.queue_size, 8192),
        ("buffer_size", settings.buffer_size, 32_768),
        ("stack_size", settings.stack_size, 1 << 24),
    ] {
        config::set(name, size.max(least) as u64);
    }
    let folder = std::env::temp_dir();
    let file = folder.join(format!(
        "puresine-{}-{:?}",
        std::process::id(),
        std::thread::current().id()
    ));
    std::fs::File::create_new(&file)
        .and_then(|_| std::fs::remove_file(&file))
        .map_err(|error| {
            refusal(format!(
                "FutureSDR keeps its buffers in {}, which cannot be written: {error}; set TMPDIR",
                folder.display()
            ))
        })
}

fn build(control_port: Option<SocketAddr>) -> Runtime<LoopScheduler> {
    // FutureSDR's settings are global, and read while the runtime is made.
    static SETTINGS: Mutex<()> = Mutex::new(());
    let _settings = SETTINGS.lock().unwrap_or_else(PoisonError::into_inner);
    let filter =
        EnvFilter::try_from_env("FUTURESDR_LOG").unwrap_or_else(|_| EnvFilter::new("warn"));
    // Fails only where the program has a logger of its own, which then stays.
    let _ = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(false)
        .with_writer(std::io::stderr)
        .try_init();
    config::set("ctrlport_enable", control_port.is_some());
    if let Some(address) = control_port {
        config::set("ctrlport_bind", address.to_string());
    }
    Runtime::with_scheduler(LoopScheduler(SmolScheduler::new(1, false)))
}

/// Runs a flowgraph's blocks on one thread, in the order in which they were added.
///
/// A closed loop has only a few frames in flight, so there is nothing to run in parallel, and
/// the cost of waking a block is what counts. A block that panics fails its flowgraph instead
/// of ending the process.
#[derive(Clone, Debug)]
pub struct LoopScheduler(SmolScheduler);

impl Scheduler for LoopScheduler {
    fn run_flowgraph(
        &self,
        blocks: Vec<Box<dyn Block>>,
        main: &mpsc::Sender<FlowgraphMessage>,
    ) -> Vec<Task<(BlockId, Box<dyn Block>)>> {
        let mut chain = Vec::new();
        let mut tasks = Vec::new();
        for block in blocks {
            let blocking = block.is_blocking();
            let run = run_block(block, main.clone());
            if blocking {
                tasks.push(self.spawn_blocking(run));
            } else {
                let (done, finished) = oneshot::channel();
                chain.push(run.map(|block| drop(done.send(block))).boxed());
                tasks.push(self.spawn(
                    finished.map(|block| block.expect("the loop thread returns every block")),
                ));
            }
        }
        std::thread::Builder::new()
            .name("puresine-loop".into())
            .spawn(|| poll_in_order(chain))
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

async fn run_block(
    mut block: Box<dyn Block>,
    main: mpsc::Sender<FlowgraphMessage>,
) -> (BlockId, Box<dyn Block>) {
    let block_id = block.id();
    if AssertUnwindSafe(block.run(main.clone()))
        .catch_unwind()
        .await
        .is_err()
    {
        // The flowgraph is already gone if this fails.
        let _ = main.send(FlowgraphMessage::BlockError { block_id }).await;
    }
    (block_id, block)
}

thread_local! { static RUNNING: Cell<Option<ThreadId>> = const { Cell::new(None) }; }

struct Ready {
    flag: AtomicBool,
    thread: Thread,
}

impl Wake for Ready {
    fn wake(self: Arc<Self>) {
        self.flag.store(true, Ordering::Release);
        // Nearly every wake comes from a block on the same thread, which is awake.
        if RUNNING.get() != Some(self.thread.id()) {
            self.thread.unpark();
        }
    }
}

fn poll_in_order(blocks: Vec<BoxFuture<'static, ()>>) {
    RUNNING.set(Some(std::thread::current().id()));
    let with_waker = |block| {
        let ready = Arc::new(Ready {
            flag: AtomicBool::new(true),
            thread: std::thread::current(),
        });
        (block, Waker::from(ready.clone()), ready)
    };
    let mut blocks: Vec<(BoxFuture<()>, _, _)> = blocks.into_iter().map(with_waker).collect();
    while !blocks.is_empty() {
        let mut idle = true;
        blocks.retain_mut(|(block, waker, ready)| {
            if !ready.flag.swap(false, Ordering::Acquire) {
                return true;
            }
            idle = false;
            block
                .poll_unpin(&mut Context::from_waker(waker))
                .is_pending()
        });
        if idle {
            std::thread::park();
        }
    }
}
