//! Reports and exports.

use crate::command::short_spec;
use crate::support::*;
use std::process::Command;

/// Runs a script of `tests/python` with the interpreter that `scripts/test` sets up.
pub fn python(sandbox: &Sandbox, script: &str) {
    python_with(sandbox, &[&repository("tests/python").join(script)]);
}

pub fn python_with(sandbox: &Sandbox, arguments: &[&std::path::Path]) {
    let interpreter = std::env::var("PURESINE_PYTHON").unwrap_or("python3".into());
    let output = Command::new(interpreter)
        .args(arguments)
        .current_dir(sandbox.path(""))
        .output();
    expect(
        output.expect("Python, with its packages: run scripts/test"),
        0,
    );
}

fn with_hostile_names() -> Sandbox {
    let response =
        |name: &str| format!("[[responses]]\nname = '{name}'\nquantity = 'velocity'\nat = 'x2'\n");
    let sandbox = Sandbox::with_spec(
        &(short_spec()
            + &["<b>tip</b>", "=1+1", "Träger, \"oben\""]
                .map(response)
                .concat()),
    );
    sandbox.run("run spec.toml --out out --export uff,mat", 0);
    sandbox
}

#[test]
fn pyuff_and_scipy_read_the_values_of_points_csv() {
    python(&with_hostile_names(), "check_exports.py");
}

#[test]
fn names_stay_text() {
    let sandbox = with_hostile_names();
    let (page, plot) = (
        sandbox.read("out/report.html"),
        sandbox.read("out/plots/response2-amplitude.svg"),
    );
    assert!(
        [&page, &plot]
            .iter()
            .all(|text| text.contains("&lt;b&gt;tip&lt;/b&gt;") && !text.contains("<b>"))
    );
    let mut table = csv::Reader::from_path(sandbox.path("out/points.csv")).unwrap();
    let header = table.headers().unwrap();
    assert!(
        header.iter().any(|cell| cell == "'=1+1_h1_amp")
            && !header.iter().any(|cell| cell.starts_with('='))
    );
    assert_eq!(sandbox.results().points[0].signals[4].name, "=1+1");
}

#[test]
fn a_report_is_offline_starts_with_the_outcome_and_overlays_runs() {
    let sandbox = Sandbox::with_spec(&short_spec());
    sandbox.run("run spec.toml --out with", 0);
    sandbox.write(
        "spec.toml",
        edit(
            &short_spec(),
            "# harmonics = [2, 3, 4, 5, 6, 7]",
            "harmonics = []",
        ),
    );
    sandbox.run("run spec.toml --out without", 0);
    let page = sandbox.read("with/report.html");
    assert!(page.find("Done: 2 of 2") < page.find("<svg") && page.matches("<svg").count() == 11);
    assert!(!page.contains("src=") && !page.contains("href=") && !page.contains("<script"));
    assert!(
        [
            "Frequency (Hz)",
            "Amplitude of x3 (mm)",
            "tolerance",
            "phase projection",
            "control.kp",
            "Events"
        ]
        .iter()
        .all(|text| page.contains(text))
    );
    sandbox.run("report with without", 0);
    assert!(
        sandbox
            .read("comparison-plots/excitation-harmonics.svg")
            .contains("without, h3")
    );
    sandbox.run("report with without", 2);
    sandbox.write(
        "spec.toml",
        edit(
            &example_text("backbone"),
            "0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.3",
            "0.2",
        ),
    );
    sandbox.run("run spec.toml --out out", 0);
    assert!(
        sandbox
            .read("out/plots/backbone-damping.svg")
            .contains("Damping ratio (%)")
            && sandbox.results().points[0].damping_ratio.is_some()
    );
}

#[test]
fn a_folder_of_format_1_is_reported_and_exported() {
    let sandbox = Sandbox::new();
    ["run.json", "points.csv"].iter().for_each(|name| {
        sandbox.write(
            name,
            std::fs::read(repository("tests/data/format-1").join(name)).unwrap(),
        )
    });
    sandbox.run("report . --export uff,mat", 0);
    assert!(
        sandbox.read("report.html").contains("FRF (mm/N)")
            && sandbox.read("spectra.uff").contains("x3_frf")
            && sandbox.path("results.mat").exists()
    );
}

#[test]
fn a_report_draws_a_backbones_prediction_over_a_stepped_run() {
    let levels = "0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.3";
    let sandbox = Sandbox::with_spec(&edit(
        &example_text("backbone"),
        levels,
        "0.05, 0.2, 0.5, 0.3, 0.1",
    ));
    sandbox.run("run spec.toml --out backbone", 0);
    let plot = sandbox.read("backbone/plots/backbone-frequency.svg");
    assert!(["rising", "falling"].iter().all(|name| plot.contains(name)));
    let rig = edit(
        &example_text("backbone"),
        "quantity = \"force\"",
        "quantity = 'force'\nlevel = 0.4",
    );
    sandbox.write(
        "spec.toml",
        with_test(&rig, "kind = 'stepped-sine'\nfrequencies_hz = [8.8, 9.2]"),
    );
    sandbox.run("run spec.toml --out steps", 0);
    sandbox.run("report steps backbone", 0);
    let plot = sandbox.read("comparison-plots/prediction.svg");
    assert!(
        ["predicted at 0.400 N", "unstable", "steps"]
            .iter()
            .all(|name| plot.contains(name)),
        "{plot:.2000}"
    );

    let table = sandbox.run("predict backbone --level 400mN", 0).0;
    assert!(table.starts_with("frequency_hz,x3_h1_amp,x3_h1_deg,stable,branch,extrapolated\n"));
    for (arguments, said) in [
        ("backbone --level 9", "within the backbone's"),
        ("steps --level 0.4", "needs a backbone"),
        ("backbone --level 1g", "must be in N"),
    ] {
        assert!(
            sandbox
                .run(&format!("predict {arguments}"), 2)
                .1
                .contains(said),
            "{said}"
        );
    }
}
