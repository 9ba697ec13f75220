use crate::support::*;
use puresine_flowgraphs::procedures::tune;
use puresine_flowgraphs::{Session, Spec};

#[test]
fn on_the_beam_it_finds_the_onsets_and_keeps_the_spec_as_it_was() {
    let text = example_text("beam").replace('\n', "\r\n");
    let sandbox = Sandbox::with_spec(&text);
    let found = sandbox.json("tune spec.toml --out tuned.toml");
    assert_within(found["kp_onset"].as_f64().unwrap(), 4.4, 0.02);
    assert_within(found["ki_onset"].as_f64().unwrap(), 3.3, 0.02);
    let tuned = sandbox.read("tuned.toml");
    assert_within(
        Spec::parse(&tuned).unwrap().control.kp.unwrap(),
        found["kp_onset"].as_f64().unwrap() / 2.0 / 3.39,
        0.01,
    );
    let changed: Vec<_> = tuned
        .split('\n')
        .zip(text.split('\n'))
        .filter(|(new, old)| new != old)
        .map(|lines| lines.0)
        .collect();
    assert!(
        changed.len() == 2 && changed[0].ends_with(" # V/N\r") && changed[1].starts_with("ki = "),
        "{changed:?}"
    );
    assert!(
        sandbox.read("tuned.html").matches("<svg").count() == 3
            && sandbox.path("tuned-plots/kp.svg").exists()
    );
    sandbox.run("tune spec.toml --out tuned.toml", 2);
}

#[test]
fn with_noise_and_latency_its_gains_hold_over_the_range_and_the_drive_stays_calm() {
    let beam = edit(
        &example_text("settling"),
        "sample_rate_hz = 8000\nlatency_ms = 1.0",
        "sample_rate_hz = 2000\nlatency_ms = 0.0",
    );
    let fast = edit(&example_text("rehearsal-rig"), "48000", "12000");
    let cases = [
        (&beam, 5, 2e-4),
        (&beam, 20, 5e-3),
        (&beam, 80, 1e-3),
        (&fast, 5, 5e-3),
        (&fast, 40, 2e-4),
        (&fast, 80, 2e-3),
    ];
    for (text, latency_ms, noise) in cases {
        let text = edit(
            &edit(
                text,
                "latency_ms = 0.0",
                &format!("latency_ms = {latency_ms}"),
            ),
            "level = 2.0",
            &format!("noise_rms = {noise}\nlevel = 2.0"),
        );
        let sandbox = Sandbox::new();
        let (verification, tuning) = tune(
            Session::new(Spec::parse(&text).unwrap())
                .folder(sandbox.path("out"))
                .record(true),
        )
        .unwrap();
        let tuned = tuning
            .expect(&verification.run.outcome.message)
            .write_into(&text)
            .unwrap();
        let points = ok_points(run(Spec::parse(&tuned).unwrap()));
        points.iter().for_each(|point| {
            assert_below(point.residual, 1e-3_f64.max(2.0 * noise / 2_f64.sqrt()))
        });
        let needed = points
            .iter()
            .map(|point| {
                point.signals[0]
                    .harmonics
                    .iter()
                    .map(|harmonic| harmonic.amplitude)
                    .sum()
            })
            .fold(0.0, f64::max);
        assert_below(peak(&recorded(&sandbox.path("out"), 0)), 1.3 * needed);
    }
}
