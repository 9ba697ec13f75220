use crate::jack_server::{Studio, share_one_processor};
use crate::support::*;
use puresine_flowgraphs::Spec;
use std::f64::consts::TAU;
use std::process::Command;
use std::time::Duration;

fn card(test: &str) -> String {
    with_test(&example_text("soundcard"), test)
}

#[test]
fn jack_runs_the_sound_card_spec_at_short_and_long_round_trips() {
    share_one_processor();
    for (period, round_trip_s) in [(128, 0.005..0.014), (1024, 0.04..0.07)] {
        let studio = Studio::open(period, &example_text("soundcard"));
        studio.run("run spec.toml --out out", 0);
        let check = studio.sandbox.results().run.loop_check.unwrap();
        assert!(
            round_trip_s.contains(&check.latency_s) && check.polarity == -1,
            "{check:?}"
        );
        let points = ok_points(studio.sandbox.results());
        assert_eq!(points.len(), 3);
        points
            .iter()
            .for_each(|point| studio.assert_pure(point.frequency_hz, 3));
        assert_within(
            amplitude(&points[2], "tip", 1),
            reference("main-upper", 1.15 * FIRST_MODE_HZ)[0],
            2e-3,
        );
    }
}

#[test]
fn alsa_runs_the_same_loop_through_its_jack_plug_in() {
    share_one_processor();
    let spec = edit(
        &card("kind = 'stepped-sine'\nhold_periods = 600\nfrequencies_hz = [78.3]"),
        "\"jack\"",
        "'alsa'\nname = 'rig'\nbuffer_frames = 1024\nsample_format = 'i32'",
    );
    let studio = Studio::open(256, &spec);
    let ports = "playback_ports { 0 system:playback_1 1 system:playback_2 } capture_ports { 0 system:capture_1 1 system:capture_2 }";
    studio.sandbox.write(".asoundrc", format!("pcm.rig {{ type plug slave {{ pcm {{ type jack {ports} }} channels 2 }} hint {{ show on description Rig }} }}"));
    studio.run("run spec.toml --out out", 0);
    studio.assert_pure(78.3, 3);
    let device = studio.sandbox.results().run.device;
    assert_eq!(
        ["input_format", "output_buffer_frames"].map(|key| &device[key]),
        ["i32", "1024"]
    );
    assert!(device["real_time_priority"].starts_with("not available"));
}

#[test]
fn jack_runs_a_backbone() {
    share_one_processor();
    let studio = Studio::open(
        256,
        &card("kind = 'backbone'\nresponse = 'tip'\nstart_hz = 71\nlevels = [0.1, 0.2, 0.3]"),
    );
    studio.run("run spec.toml --out out", 0);
    let truth = harmonic_balance::solve(
        &example("rehearsal-rig"),
        &[(0.1, 90.0), (0.2, 90.0), (0.3, 90.0)],
    );
    for (point, (hz, expected)) in ok_points(studio.sandbox.results()).iter().zip(truth) {
        assert_within(point.frequency_hz, hz, 1e-3);
        assert_within(amplitude(point, "tip", 1), expected, 5e-3);
    }
}

#[test]
fn jack_runs_a_backbone_that_is_unstable_under_a_fixed_drive() {
    share_one_processor();
    let scaled = edit(
        &rig_text("heavy-shaker"),
        "name = \"f\"",
        "name = 'f'\nchannel = 1\nfull_scale = 60",
    );
    let scaled = edit(
        &scaled,
        "name = \"a\"",
        "name = 'a'\nchannel = 2\nfull_scale = 3000",
    );
    let scaled = edit(
        &scaled,
        "[limits]\ndrive_v = 50",
        "[drive]\nfull_scale_v = 20\n[limits]\ndrive_v = 20",
    );
    let is_virtual = |line: &&str| {
        ["noise_rms", "hum_peak", "at ="]
            .iter()
            .any(|key| line.starts_with(key))
    };
    let channels: Vec<_> = scaled[scaled.find("[excitation]").unwrap()..]
        .lines()
        .filter(|line| !is_virtual(line))
        .collect();
    let spec = format!(
        "device = {{ kind = 'audio', host = 'jack', sample_rate_hz = 48000 }}\n{}",
        channels.join("\n")
    );
    let period = std::env::var("JACK_PERIOD").map_or(256, |text| text.parse().unwrap());
    let studio = Studio::with_rig(
        period,
        &spec,
        Some(&edit(&scaled, "latency_ms = 12", "latency_ms = 0")),
    );
    studio.run("run spec.toml --out out", 0);
    let (results, model) = (studio.sandbox.results(), rig("heavy-shaker"));
    println!(
        "latency {:?} s, events {:?}",
        results.run.loop_check.as_ref().map(|check| check.latency_s),
        results.run.events
    );
    let (points, structure) = (ok_points(results), laboratory::Structure::of(&model));
    assert_eq!(points.len(), 8);
    for point in points {
        let metres = structure.resonant_amplitude(point.target_level);
        assert_within(
            TAU * point.frequency_hz,
            structure.stiffness(metres).re.sqrt(),
            1e-3,
        );
        assert_within(
            amplitude(&point, "a", 1),
            metres * (TAU * point.frequency_hz).powi(2),
            0.01,
        );
    }
}

#[test]
fn jack_lists_what_it_offers_when_a_rate_or_channel_is_wrong() {
    let studio = Studio::open(256, "");
    assert!(studio.run("devices", 0).0.contains("host = \"jack\""));
    for (from, to) in [("48000", "44100"), ("channel = 2", "channel = 3")] {
        studio
            .sandbox
            .write("spec.toml", edit(&example_text("soundcard"), from, to));
        assert!(
            studio
                .run("run spec.toml --out out", 2)
                .1
                .contains("offers 2 channels; 48000 Hz")
        );
    }
    assert!(!studio.sandbox.path("out").exists());
}

const DWELL: &str = "kind = 'dwell'\nfrequency_hz = 71.2\nduration_s = 100\ninterval_s = 1";

#[test]
fn jack_fades_out_on_a_signal() {
    share_one_processor();
    let studio = Studio::open(512, &card(DWELL));
    let mut process = studio.start("");
    studio.sandbox.wait_for_points(2);
    let before = studio.log().len();
    process.signal("INT");
    assert_eq!(process.exit_status(), Some(3));
    wait_until(|| studio.log().last().unwrap().drive_peak_v == 0.0);
    studio.log()[before..]
        .iter()
        .for_each(|line| assert_below(line.drive_step_v, 1.3 * TAU * 71.2 / 48_000.0));
}

#[test]
fn jack_recovers_from_a_real_xrun_and_aborts_when_the_server_goes() {
    share_one_processor();
    let studio = Studio::open(512, &card(DWELL));
    let mut process = studio.start("--record");
    studio.sandbox.wait_for_points(1);
    studio.server.signal("STOP");
    std::thread::sleep(Duration::from_millis(100));
    studio.server.signal("CONT");
    wait_until(|| studio.sandbox.read("run.err").contains("xrun at"));
    studio
        .sandbox
        .wait_for_points(studio.sandbox.results().points.len() + 2);
    studio.server.signal("TERM");
    assert_eq!(process.exit_status(), Some(3));
    let results = studio.sandbox.results();
    assert_eq!(
        results.run.outcome.fault.as_deref(),
        Some("device-lost"),
        "{}",
        results.run.outcome.message
    );
    assert!(
        results.points.iter().all(|point| point.status.is_ok())
            && results.run.events.iter().any(|event| event.kind == "xrun")
    );
    assert!(
        recorded(&studio.sandbox.path("out"), 0).len() as f64
            >= 48_000.0 * results.points.last().unwrap().end_s
    );
}

#[test]
#[ignore = "takes ten minutes: scripts/test --soak"]
fn jack_runs_for_ten_minutes_beside_a_busy_processor_in_flat_memory() {
    let frequencies = [71.2, 74.76, 78.32, 74.76].repeat(19);
    let text = card(&format!(
        "kind = 'stepped-sine'\nramp_periods = 20\nhold_periods = 600\nfrequencies_hz = {frequencies:?}"
    ));
    let studio = Studio::open(512, &text);
    let spin = |_| {
        Process(
            Command::new("sh")
                .args(["-c", "while :; do :; done"])
                .spawn()
                .unwrap(),
        )
    };
    let _load: Vec<_> = (0..std::thread::available_parallelism().unwrap().get())
        .map(spin)
        .collect();
    let mut process = studio.start("--record");
    let kilobytes = |point: usize| {
        studio.sandbox.wait_for_points(point);
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix("VmRSS:")?
                    .trim()
                    .strip_suffix(" kB")?
                    .parse::<f64>()
                    .ok()
            })
            .unwrap()
    };
    let memory: Vec<f64> = (5..frequencies.len()).step_by(5).map(kilobytes).collect();
    assert_eq!(
        process.exit_status(),
        Some(0),
        "{}",
        studio.sandbox.read("run.err")
    );
    let results = studio.sandbox.results();
    println!(
        "resident kB: {memory:?}\nevents: {:?}",
        results
            .run
            .events
            .iter()
            .map(|event| &event.kind)
            .collect::<Vec<_>>()
    );
    assert_within(memory[memory.len() - 1], memory[0], 0.1);
    let points = ok_points(results);
    assert!(
        points.len()
            == Spec::parse(&text)
                .unwrap()
                .test
                .frequencies_hz
                .unwrap()
                .len()
            && points[points.len() - 1].end_s > 600.0
    );
    for point in &points {
        assert_below(point.residual, 1e-3);
        assert_within(
            amplitude(point, "tip", 1),
            reference("main-upper", point.frequency_hz / 8.0)[0],
            1e-3,
        );
    }
}
