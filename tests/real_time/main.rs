//! The command on real servers and libraries, in real time: JACK, ALSA, SoapySDR and NI-DAQmx.

// By this name scripts/test runs them beside the other tests, since they mostly wait.
#[path = "."]
mod real_time {
    #[cfg(feature = "jack")]
    mod audio;
    #[cfg(feature = "jack")]
    mod calibration;
    #[cfg(target_os = "linux")]
    mod daqmx;
    #[cfg(feature = "soapy")]
    mod soapy;
}
#[cfg(feature = "jack")]
mod jack_server;
#[path = "../support/mod.rs"]
mod support;

/// These tests need the processor on time, so they take turns.
#[cfg(any(feature = "jack", feature = "soapy", target_os = "linux"))]
fn take_turn() -> std::sync::MutexGuard<'static, ()> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    TURN.lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

#[cfg(not(all(feature = "audio", feature = "soapy")))]
#[test]
fn a_build_without_a_device_names_its_feature() {
    for (kind, built) in [
        ("audio", cfg!(feature = "audio")),
        ("soapy", cfg!(feature = "soapy")),
    ] {
        let sandbox = support::Sandbox::with_spec(&support::example_text(kind));
        assert!(
            built
                || sandbox
                    .run("run spec.toml --out out", 2)
                    .1
                    .contains(&format!("--features {kind}"))
        );
    }
}
