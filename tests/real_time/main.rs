//! The command on real servers and libraries, in real time: JACK, ALSA, SoapySDR and NI-DAQmx.

// By this name scripts/test runs them beside the other tests, since they mostly wait.
#[path = "."]
mod real_time {
    #[cfg(feature = "jack")]
    mod audio;
    #[cfg(feature = "jack")]
    mod calibration;
    #[cfg(not(target_os = "macos"))]
    mod daqmx;
    #[cfg(feature = "soapy")]
    mod soapy;
    #[cfg(feature = "jack")]
    mod wasapi;
}
#[cfg(feature = "jack")]
mod jack_server;
#[path = "../support/mod.rs"]
mod support;

/// These tests need the processor on time, so they take turns.
#[cfg(any(feature = "jack", feature = "soapy", not(target_os = "macos")))]
fn take_turn() -> std::sync::MutexGuard<'static, ()> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    TURN.lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
