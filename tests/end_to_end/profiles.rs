//! Levels and limits as standards write them.

use crate::support::*;
use crate::sweeps::table;
use puresine::Spec;
use puresine::results::Results;
use puresine::spec::Quantity;
use std::f64::consts::TAU;

const G: f64 = 9.80665;

#[test]
fn the_standards_profile_is_held_with_the_tip_notched_and_is_reported_in_its_own_units() {
    let sandbox = Sandbox::with_spec(&edit(&example_text("standard-sweep"), "8000", "3000"));
    let check = sandbox.json("check spec.toml");
    let crossover_hz = (G / 0.35e-3).sqrt() / TAU;
    for (key, value) in [
        ("duration_s", 120.0 * 30_f64.log2()),
        ("greatest_displacement_m", 0.35e-3),
        ("greatest_velocity_m_per_s", G / (TAU * crossover_hz)),
        ("greatest_acceleration_m_per_s2", G),
    ] {
        assert_within(check[key].as_f64().unwrap(), value, 1e-9);
    }
    assert!(
        sandbox
            .run("check spec.toml", 0)
            .0
            .contains("0.3500 mm peak (0.7000 mm pk-pk)")
    );

    sandbox.run("run spec.toml --out out --export uff,mat", 0);
    let Results { points, run, .. } = sandbox.results();
    assert_eq!(run.spec.profile(), example("standard-sweep").profile());
    for point in &points {
        let (hz, tip) = (point.frequency_hz, amplitude(point, "tip", 1));
        let profile = G.min(0.35e-3 * (TAU * hz).powi(2));
        assert_within(point.target_level, profile, 1e-8);
        match point.limited_by.as_deref() {
            Some("tip") => {
                assert!(
                    (111.0..130.0).contains(&hz) && (tip / (10.0 * G) - 0.985).abs() < 0.025,
                    "{point:?}"
                )
            }
            _ => assert!(
                (amplitude(point, "table", 1) / profile - 1.0).abs() < 0.01 && tip < 10.1 * G,
                "{point:?}"
            ),
        }
    }
    assert!([1, 2].iter().all(|&sweep| {
        points
            .iter()
            .filter(|point| point.sweep == sweep && point.limited_by.is_some())
            .count()
            > 20
    }));
    let page = sandbox.read("out/report.html");
    for text in [
        "Level (g)",
        "Amplitude of tip (g)",
        "Transmissibility (g/g)",
        "sweep 2 down",
        "tolerance, ±1.0 %",
        "<td>2 down</td>",
    ] {
        assert!(page.contains(text), "{text}");
    }
    let plot = repository("examples/plot_results.py");
    for folder in [sandbox.path("out"), repository("tests/data/format-1")] {
        crate::outputs::python_with(&sandbox, &[&plot, &folder]);
        assert!(
            std::fs::read(sandbox.path("results.png"))
                .unwrap()
                .starts_with(b"\x89PNG")
        );
        std::fs::remove_file(sandbox.path("results.png")).unwrap();
    }
}

#[test]
fn crossovers_lie_where_the_levels_meet() {
    let points = "[{ frequency_hz = 5, level = '2 mm pk-pk' }, { level = '50 mm/s' }, { level = '50 mm/s' }, { frequency_hz = 99, level = '2 g rms' }]";
    let text = |points: &str| {
        with_test(
            &rig_text("standard-sweep"),
            &format!(
                "kind = 'swept-sine'\nstart_hz = 4\nend_hz = 200\nhz_per_s = 2\nbreakpoints = {points}"
            ),
        )
    };
    let (spec, top) = (Spec::parse(&text(points)).unwrap(), 2.0 * G * 2_f64.sqrt());
    for hz in [4.0, 7.0, 8.0, 9.0, 50.0, 88.0, 89.0, 200.0] {
        assert_within(
            spec.profile().at(hz),
            top.min(0.05 * TAU * hz).min(1e-3 * (TAU * hz).powi(2)),
            1e-12,
        );
    }
    assert_eq!(spec.extent().duration_s, Some(98.0));
    assert_within(
        spec.extent().greatest(Quantity::Velocity).unwrap().0,
        0.05,
        1e-12,
    );
}

#[test]
fn what_does_not_fit_is_refused_by_key_and_line() {
    let text = example_text("standard-sweep");
    for (from, to, key, said) in [
        (
            "\"10 g\"",
            "\"10 N\"",
            "responses[0].notch_level",
            "does not fit the acceleration",
        ),
        (
            "\"15 g\"",
            "\"15 gram\"",
            "responses[0].abort_peak",
            "`gram`",
        ),
        (
            "{ level = \"1 g\" }",
            "{ level = \"5 lbf\" }",
            "test.breakpoints[1].level",
            "lbf",
        ),
        (
            "{ level = \"1 g\" }",
            "{ level = \"0.01 g\" }",
            "test.breakpoints[1].frequency_hz",
            "above 10 Hz",
        ),
        (
            "{ level = \"1 g\" }",
            "{ frequency_hz = 0, level = \"1 g\" }",
            "test.breakpoints[1].frequency_hz",
            "above 10 Hz",
        ),
        (
            "{ frequency_hz = 300, level",
            "{ level",
            "test.breakpoints[2]",
            "needs a frequency_hz",
        ),
        (
            "\"25 mm pk-pk\"",
            "\"0.6 mm pk-pk\"",
            "limits.displacement_m",
            "0.3000 mm, and the test takes 0.3500 mm",
        ),
        (
            "\"25 mm pk-pk\"",
            "\"3 g\"",
            "limits.displacement_m",
            "does not fit",
        ),
        (
            "acceleration_m_per_s2 = \"50 g\"",
            "velocity_m_per_s = 0.05",
            "limits.velocity_m_per_s",
            "at 26.64 Hz",
        ),
        (
            "acceleration_m_per_s2 = \"50 g\"",
            "force_n = 100",
            "limits.force_n",
            "cannot be checked",
        ),
        (
            "octaves_per_minute = 1",
            "octaves_per_minute = 1e-9",
            "test.octaves_per_minute",
            "1e7 s",
        ),
        ("sweeps = 2", "hz_per_s = 2", "test.hz_per_s", "only one"),
        (
            "sweeps = 2",
            "spacing = 'linear'",
            "test.spacing",
            "octaves_per_minute",
        ),
        ("sweeps = 2", "sweeps = 0", "test.sweeps", "from 1"),
        (
            "sweeps = 2",
            "control_sensors = ['table', 'top']",
            "test.control_sensors[1]",
            "must name",
        ),
    ] {
        let error = Spec::parse(&edit(&text, from, to)).unwrap_err();
        let line = text[..text.find(from).unwrap()].matches('\n').count() + 1;
        assert!(
            error.key == key && error.line == Some(line) && error.problem.contains(said),
            "{to}: {error}"
        );
    }
}

#[test]
fn a_level_and_a_limit_in_another_motion_are_converted_at_each_frequency() {
    let steps = "kind = 'stepped-sine'\nfrequencies_hz = [20, 40, 110]\nlevels = ['0.1 mm', '10 mm/s rms', '0.02 mm']";
    let expected = [
        1e-4 * (TAU * 20.0).powi(2),
        0.01 * 2_f64.sqrt() * TAU * 40.0,
        2e-5 * (TAU * 110.0).powi(2),
    ];
    ok_points(run(table(steps)))
        .iter()
        .zip(expected)
        .for_each(|(point, level)| assert_within(amplitude(point, "table", 1), level, 3e-4));

    // At 110 Hz the tip moves 0.16 mm.
    for (limit, points) in [("0.15 mm", 2), ("0.2 mm", 3)] {
        let text = edit(
            &rig_text("standard-sweep"),
            "at = \"tip\"",
            &format!("at = 'tip'\nabort_peak = '{limit}'\nwarn_peak = '0.14 mm'"),
        );
        let results = run(Spec::parse(&with_test(
            &text,
            &steps
                .replace("110]", "110, 150]")
                .replace("2 mm']", "2 mm', '1 g']"),
        ))
        .unwrap());
        assert!(
            results.points.len().min(3) == points
                && results
                    .run
                    .events
                    .iter()
                    .any(|event| event.message.contains("warning limit")),
            "{:?}",
            results.run
        );
    }

    let test = "kind = 'backbone'\nresponse = 'tip'\nstart_hz = 112\nlevels = ['1 um', '2 um']";
    let points = ok_points(run(table(test)));
    assert_eq!(points.len(), 2);
    for (point, asked) in points.into_iter().zip([1.0, 2.0]) {
        let micrometres = 1e6 * amplitude(&point, "table", 1) / (TAU * point.frequency_hz).powi(2);
        assert_within(micrometres, asked, 3e-4);
    }
}
