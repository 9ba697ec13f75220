//! Tests as standards write them, and what a report and an export say about them.

use crate::outputs::python;
use crate::support::laboratory::coefficient;
use crate::support::*;
use puresine::results::{Results, State, Status};
use puresine::{Session, Spec};
use std::f64::consts::TAU;

#[test]
fn the_shipboard_test_holds_each_band_for_its_time() {
    let spec = Spec::parse(&edit(
        &example_text("shipboard"),
        "hold_s = 300",
        "hold_s = 20",
    ))
    .unwrap();
    let (results, signals) = witness::run(
        Session::new(spec.clone()),
        &spec,
        std::slice::from_ref(&spec.excitation),
    );
    let points = ok_points(results);
    assert_eq!(points.len(), 30);
    for point in &points {
        let hz = point.frequency_hz;
        let inches = if hz <= 15.0 {
            0.03
        } else if hz <= 25.0 {
            0.02
        } else {
            0.01
        };
        let window = (1e3 * point.start_s) as usize..(1e3 * point.end_s) as usize;
        let stroke = coefficient(&signals[0][window], hz / 1e3).norm() / (TAU * hz).powi(2);
        assert_within(stroke, 0.0254 * inches, 0.002);
        assert_within(point.end_s - point.start_s, 10.0, 0.01);
    }
    assert_within(
        example("shipboard").extent().duration_s.unwrap(),
        9022.6,
        1e-5,
    );
}

#[test]
fn a_tolerance_in_decibels_is_a_factor_either_way() {
    let with =
        |keys: &str| Spec::parse(&edit(&example_text("shipboard"), "level = \"20 %\"", keys));
    let tolerances = with("level = '±3 dB'\ndistortion = '-40 DB'\nresidual = '2,5%'")
        .unwrap()
        .tolerances();
    let found = [
        tolerances.level,
        tolerances.level_below,
        tolerances.distortion,
        tolerances.residual,
    ];
    for (found, expected) in found.into_iter().zip([0.41254, 0.29205, 0.01, 0.025]) {
        assert_within(found, expected, 1e-4);
    }
    for bad in ["'3 mm'", "'-3 dB'", "'30 dB'", "'dB'", "[1]", "'200 %'"] {
        assert_eq!(
            with(&format!("level = {bad}")).unwrap_err().key,
            "tolerances.level",
            "{bad}"
        );
    }
    // The drive's limit keeps the level 3.5 dB short.
    let mut spec = quick_beam(&[0.8]);
    (spec.control.harmonics, spec.control.level_ki) = (Some(Vec::new()), Some(0.3));
    (spec.excitation.level, spec.test.hold_periods) = (Some(0.2), Some(60.0));
    spec.limits.drive_v = amplitude(&run(spec.clone()).points[0], "drive", 1) * 2.0 / 3.0;
    let status = |tolerance: &str| {
        let text = edit(
            &spec_text(&spec),
            "\"tolerances\" = {",
            &format!("tolerances = {{ level = '{tolerance}'"),
        );
        run(Spec::parse(&text).unwrap()).points[0].status
    };
    assert_eq!(
        ["3 dB", "41 %", "4 dB"].map(status),
        [Status::OffLevel, Status::Ok, Status::Ok]
    );
}

fn stepped_sweep(more: &str) -> String {
    let test = "kind = 'swept-sine'\nstart_hz = 30\nend_hz = 90\noctaves_per_minute = 3\nsweeps = 2\nbreakpoints = [
        { frequency_hz = 50, level = '0.5 g' }, { frequency_hz = 50, level = '2 g' },
        { frequency_hz = 70, level = '2 g' }, { frequency_hz = 70, level = '1 g' }]";
    edit(
        &with_test(&example_text("standard-sweep"), &format!("{test}\n{more}")),
        "[limits]",
        "[limits]\nabort_db = 3",
    )
}

#[test]
fn a_sweep_takes_steps_in_its_profile_and_never_passes_it() {
    let profile = |hz: f64| {
        9.80665
            * if hz <= 50.0 {
                0.5
            } else if hz <= 70.0 {
                2.0
            } else {
                1.0
            }
    };
    for more in ["", "interval_s = 0.5"] {
        let spec = Spec::parse(&stepped_sweep(more)).unwrap();
        let (results, signals) = witness::run(
            Session::new(spec.clone()),
            &spec,
            std::slice::from_ref(&spec.excitation),
        );
        let points = ok_points(results);
        assert!(points.len() > 100 && points.last().unwrap().frequency_hz < 31.0);
        for point in &points {
            let window = (8e3 * point.start_s) as usize..(8e3 * point.end_s) as usize;
            assert_within(peak(&signals[0][window]), profile(point.frequency_hz), 0.02);
        }
        assert_below(peak(&signals[0]), 1.05 * profile(60.0));
    }
    let three = edit(
        &stepped_sweep(""),
        "{ frequency_hz = 70, level = '2 g' }",
        "{ frequency_hz = 50, level = '1 g' }",
    );
    assert_eq!(
        Spec::parse(&three).unwrap_err().key,
        "test.breakpoints[2].frequency_hz"
    );
}

#[test]
fn a_notch_may_change_from_band_to_band() {
    let bands = "notch_level = [{ frequency_hz = 120, level = '8 g' }, { frequency_hz = 120, level = '0.01 mm' }, { level = '4 g' }]";
    let rig = edit(
        &example_text("standard-sweep"),
        "notch_level = \"10 g\"",
        bands,
    );
    let rig = edit(&rig, "name = \"table\"", "name = 'table'\nlevel = '1 g'");
    let steps = "kind = 'stepped-sine'\nfrequencies_hz = [90, 117, 119, 122, 135]";
    let points = ok_points(run(Spec::parse(&with_test(&rig, steps)).unwrap()));
    let stroke = |hz: f64| 1e-5 * (TAU * hz).powi(2);
    for (point, notch) in points[1..]
        .iter()
        .zip([78.4532, 78.4532, stroke(122.0), stroke(135.0)])
    {
        assert_within(amplitude(point, "tip", 1), notch, 0.005);
    }
    assert_eq!(points[0].limited_by, None);
    let error = Spec::parse(&with_test(&edit(&rig, "'8 g'", "'8 N'"), steps)).unwrap_err();
    assert!(
        error
            .to_string()
            .contains("responses[0].notch_level[0].level")
            && error.line.is_some(),
        "{error}"
    );
}

#[test]
fn the_report_has_the_date_and_says_what_was_tested() {
    let about = "[about]\ntitle = '</title><script>x'\noperator = 'Ångström & Söhne'\nnotes = \"one\\ntwo\"\n";
    let sandbox = Sandbox::with_spec(&(crate::command::short_spec() + about));
    sandbox.run("run spec.toml --out out", 0);
    let (page, run) = (sandbox.read("out/report.html"), sandbox.results().run);
    let started = run.started.unwrap();
    let seconds = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    assert!(
        (started[..4].parse::<f64>().unwrap() + 0.5 - (1970.0 + seconds / 31_556_952.0)).abs()
            < 0.51,
        "{started}"
    );
    assert!(page.contains(&started.replacen('T', " ", 1)) && page.contains("Ångström &amp; Söhne"));
    assert!(page.contains("<h1>&lt;/title&gt;&lt;script&gt;x</h1>") && !page.contains("<script"));
    assert_eq!(run.spec.about.notes.as_deref(), Some("one\ntwo"));
}

#[test]
fn the_export_can_be_put_on_a_geometry() {
    let sandbox = Sandbox::with_spec(&edit(
        &example_text("standard-sweep"),
        "node = 101\ndirection = \"+Z\"",
        "node = 101\ndirection = 'y-'",
    ));
    sandbox.run("run spec.toml --out sweep --export uff", 0);
    sandbox.write(
        "spec.toml",
        edit(
            &example_text("mode-shapes"),
            "0.993, 1.934, 2.857, 3.877, 5.028, 12.11",
            "1",
        ),
    );
    sandbox.run("run spec.toml --out backbone --export uff,mat", 0);
    python(&sandbox, "check_geometry.py");
    let bad = Spec::parse(&edit(&example_text("standard-sweep"), "\"+Z\"", "'up'"));
    assert_eq!(bad.unwrap_err().key, "excitation.direction");
}

#[test]
fn a_character_that_only_looks_right_is_named() {
    for (typed, said) in [
        ("drive_v\u{a0}= 10.0", "no-break"),
        ("drive_v = “10 V”", "curly quote"),
    ] {
        let error =
            Spec::parse(&edit(&example_text("backbone"), "drive_v = 10.0", typed)).unwrap_err();
        assert!(
            error.problem.contains(said) && error.line.is_some(),
            "{error}"
        );
    }
}

#[test]
fn an_aborted_folder_of_format_2_resumes_and_one_of_format_3_loads_whole() {
    let sandbox = Sandbox::new();
    for name in ["run.json", "points.csv", "spec.toml"] {
        sandbox.write(
            name,
            std::fs::read(repository("tests/data/format-2-aborted").join(name)).unwrap(),
        );
    }
    let before = Results::load(sandbox.path("")).unwrap();
    assert_eq!(
        (before.run.format_version, before.run.outcome.state),
        (2, State::Aborted)
    );
    sandbox.run("run spec.toml --out . --resume", 0);
    let after = Results::load(sandbox.path("")).unwrap();
    assert!(
        after.points.len() == 9
            && after.points.starts_with(&before.points)
            && before.points.len() > 1
    );
    sandbox.run("predict . --level 0.5 --out curve.csv", 0);

    let Results { run, points, .. } = Results::load(repository("tests/data/format-3")).unwrap();
    assert!(
        run.format_version == 3
            && run.started.is_some()
            && run.loop_check.unwrap().shapes.len() == 4
    );
    assert!(
        points
            .iter()
            .all(|point| point.modal_amplitude.is_some() && point.stable == Some(true))
    );
}
