//! `calibrate`, through JACK, against a client that stands in for the wires.

use crate::jack_server::{SERVER, Studio};
use crate::support::*;
use jack::{AudioIn, AudioOut, Client, ClientOptions, Control};
use std::f32::consts::PI;

#[test]
fn calibrate_finds_a_tenth_of_a_frame_the_ranges_and_a_corner() {
    let text = edit(
        &example_text("soundcard"),
        "full_scale = 10.0",
        "sensitivity = '22.5 mV/N'\nfull_scale_v = 1",
    );
    // A calibration takes no gap, so it gets the large buffer that a busy machine needs.
    let mut studio = Studio::open(4096, &text);
    studio.rig.signal("TERM");
    studio.rig.exit_status();
    let wires = wires();
    let mut command = Process(
        studio
            .command("calibrate spec.toml --json")
            .stdout(std::fs::File::create(studio.sandbox.path("found")).unwrap())
            .spawn()
            .unwrap(),
    );
    wait_until(|| {
        patch(wires.as_client());
        command.0.try_wait().unwrap().is_some()
    });
    drop(wires);
    assert_eq!(command.exit_status(), Some(0));

    let found: serde_json::Value = serde_json::from_str(&studio.sandbox.read("found")).unwrap();
    let figures = |key: &str| [0, 1].map(|input| found[input][key].as_f64().unwrap());
    assert_eq!(figures("delay_s")[0], 0.0);
    assert_within(figures("delay_s")[1] * 48_000.0, 0.1, 0.02);
    assert_within(figures("full_scale_v")[0], 10.0, 1e-3);
    assert_within(figures("full_scale_v")[1], 2.5, 1e-3);
    assert_within(figures("coupling_hz")[0], 3.0, 0.01);
    assert_eq!(figures("coupling_hz")[1], 0.0);
}

/// Input 1 gets half of the output through a high-pass of 3 Hz, and input 2 twice the output, a
/// tenth of a frame late.
fn wires() -> jack::AsyncClient<(), impl jack::ProcessHandler> {
    // SAFETY: the other tests wait for their turn, so no thread reads the environment meanwhile.
    #[allow(unsafe_code)]
    unsafe {
        std::env::set_var("JACK_DEFAULT_SERVER", SERVER)
    };
    let client = Client::new("wires", ClientOptions::NO_START_SERVER)
        .unwrap()
        .0;
    let drive = client.register_port("drive", AudioIn::default()).unwrap();
    let [mut first, mut second] =
        ["1", "2"].map(|name| client.register_port(name, AudioOut::default()).unwrap());
    let (corner, mut last, mut passed) = (PI * 3.0 / 48_000.0, 0.0, 0.0);
    let process = jack::contrib::ClosureProcessHandler::new(move |_, scope| {
        for ((&sample, first), second) in drive
            .as_slice(scope)
            .iter()
            .zip(first.as_mut_slice(scope))
            .zip(second.as_mut_slice(scope))
        {
            passed = (sample - last + (1.0 - corner) * passed) / (1.0 + corner);
            (*first, *second, last) = (0.5 * passed, 2.0 * (0.9 * sample + 0.1 * last), sample);
        }
        Control::Continue
    });
    client.activate_async((), process).unwrap()
}

fn patch(client: &Client) {
    let playback = client.port_by_name("system:playback_1").unwrap();
    playback
        .get_connections()
        .iter()
        .for_each(|source| _ = client.connect_ports_by_name(source, "wires:drive"));
    for number in 1..=2 {
        let sinks = client
            .port_by_name(&format!("system:capture_{number}"))
            .unwrap()
            .get_connections();
        sinks
            .iter()
            .for_each(|sink| _ = client.connect_ports_by_name(&format!("wires:{number}"), sink));
    }
}
