//! Turns the signals that would end or freeze the process into a fade.

use puresine::blocks::device::{Fault, FaultKind};
use signal_hook::consts::signal::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

const STOPPING: &[(i32, &str)] = &[
    (SIGINT, "Ctrl-C (SIGINT)"),
    (SIGTERM, "SIGTERM"),
    #[cfg(unix)]
    (SIGHUP, "the closing of the terminal (SIGHUP)"),
    #[cfg(unix)]
    (SIGQUIT, "SIGQUIT"),
    #[cfg(unix)]
    (SIGTSTP, "Ctrl-Z (SIGTSTP)"),
    #[cfg(windows)]
    (SIGBREAK, "Ctrl-Break"),
];

pub fn interrupted(by: &str) -> Fault {
    Fault::new(FaultKind::Interrupted, format!("stopped by {by}"))
}

/// Calls `stop` from another thread at each such signal. None cuts the fade short.
pub fn on_stop(stop: impl Fn(Fault) + Send + 'static) -> std::io::Result<()> {
    let received = Arc::new(AtomicUsize::new(usize::MAX));
    for (index, &(signal, _)) in STOPPING.iter().enumerate() {
        signal_hook::flag::register_usize(signal, received.clone(), index)?;
    }
    // With a handler, a file that outgrows its limit is a failed write, like a full disk.
    #[cfg(unix)]
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    #[cfg(windows)]
    console_close::raise_sigterm()?;
    std::thread::spawn(move || {
        loop {
            match STOPPING.get(received.swap(usize::MAX, Ordering::Relaxed)) {
                Some((_, name)) => stop(interrupted(name)),
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    });
    Ok(())
}

/// Windows ends a process whose console is closed as soon as its handler returns, and after five
/// seconds at the latest. So the handler asks for the fade, and waits.
#[cfg(windows)]
#[allow(unsafe_code)]
mod console_close {
    const CTRL_CLOSE_EVENT: u32 = 2;

    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn SetConsoleCtrlHandler(handler: extern "system" fn(u32) -> i32, add: i32) -> i32;
    }

    extern "system" fn handle(event: u32) -> i32 {
        // The events above it are logging off and shutting down.
        if event >= CTRL_CLOSE_EVENT {
            let _ = signal_hook::low_level::raise(signal_hook::consts::SIGTERM);
            std::thread::sleep(std::time::Duration::from_secs(5));
        }
        i32::from(event >= CTRL_CLOSE_EVENT)
    }

    pub fn raise_sigterm() -> std::io::Result<()> {
        // SAFETY: the handler has the documented signature, and lives as long as the process.
        match unsafe { SetConsoleCtrlHandler(handle, 1) } {
            0 => Err(std::io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}
