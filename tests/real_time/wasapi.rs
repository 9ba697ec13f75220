//! The Windows executable under Wine, whose WASAPI plays through ALSA into the JACK server.

use crate::jack_server::{SERVER, Studio};
use crate::support::*;
use std::process::Command;

const ALSA: &str = "pcm.!default { type plug slave { channels 2 rate 48000 pcm { type jack
    playback_ports { 0 system:playback_1 1 system:playback_2 }
    capture_ports { 0 system:capture_1 1 system:capture_2 } } } }";

#[test]
#[ignore = "needs the Windows executable: scripts/check-windows"]
fn the_windows_executable_closes_the_loop() {
    let spec = edit(&example_text("soundcard"), "\"jack\"", "'wasapi'");
    // Wine has about 100 ms of latency, with which the example's highest point may not settle.
    let spec = edit(&spec, "78.3, 81.9", "75.0, 78.3");
    let studio = Studio::open(256, &spec);
    studio.sandbox.write("alsa.conf", ALSA);
    let mut wine = Command::new("wine");
    wine.arg(std::env::var("WINDOWS_PURESINE").expect("run scripts/check-windows"))
        .args(["run", "spec.toml", "--out", "out"])
        .current_dir(studio.sandbox.path(""))
        .env("ALSA_CONFIG_PATH", studio.sandbox.path("alsa.conf"))
        .env("JACK_DEFAULT_SERVER", SERVER)
        .env("JACK_NO_START_SERVER", "1");
    expect(wine.output().unwrap(), 0);

    let results = studio.sandbox.results();
    assert_eq!(
        results.run.device["real_time_priority"],
        "not reported by this host"
    );
    let points = ok_points(results);
    assert_eq!(points.len(), 3);
    for point in &points {
        studio.assert_pure(point.frequency_hz, 3);
    }
}
