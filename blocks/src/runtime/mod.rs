//! A FutureSDR runtime that suits a control loop.

#[cfg(not(futuresdr_next))]
mod scheduler;
#[cfg(not(futuresdr_next))]
mod stall;

#[cfg(not(futuresdr_next))]
pub use scheduler::LoopScheduler;
#[cfg(not(futuresdr_next))]
pub(crate) use stall::watch;

/// FutureSDR's own, on one thread. From version 0.10 on it catches a block's panic itself.
#[cfg(futuresdr_next)]
pub type LoopScheduler = futuresdr::runtime::scheduler::SmolScheduler;

use crate::device::{Fault, FaultKind};
use futuresdr::runtime::{Runtime, config};
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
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
    #[cfg(futuresdr_next)]
    let scheduler = LoopScheduler::with_config(1, false);
    #[cfg(not(futuresdr_next))]
    let scheduler = LoopScheduler::new();
    Runtime::with_scheduler(scheduler)
}
