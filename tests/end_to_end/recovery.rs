//! No finished point is lost, and no file of the user's.

use crate::support::*;
use puresine_flowgraphs::results::Results;
use std::process::{Child, Stdio};
use std::time::Duration;

/// Its rows share their level, and nothing in them says which lag each was meant for.
const LAGS: [f64; 9] = [50.0, 60.0, 70.0, 80.0, 90.0, 100.0, 110.0, 120.0, 130.0];

fn stepped_phase() -> Sandbox {
    let test = format!(
        "kind = 'stepped-phase'\nresponse = 'tip'\nstart_hz = 120\nlags_deg = {LAGS:?}\nhold_periods = 4000"
    );
    Sandbox::with_spec(&with_test(&rig_text("long-interval"), &test))
}

fn start(sandbox: &Sandbox, flags: &str) -> Child {
    let mut command = sandbox.command(&format!("run spec.toml --out out {flags}"));
    command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

/// Edits the rows as someone might in a spreadsheet, and returns whether that leaves a gap.
fn meddle(sandbox: &Sandbox, random: &mut fastrand::Rng) -> bool {
    let text = sandbox.read("out/points.csv");
    let mut lines: Vec<String> = text.lines().map(String::from).collect();
    let (row, edit) = (random.usize(1..lines.len()), random.u8(..5));
    match edit {
        0 => drop(lines.remove(row)),
        1 => lines.insert(row, lines[row].clone()),
        2 => random.shuffle(&mut lines[1..]),
        3 => lines
            .iter_mut()
            .for_each(|line| *line = line.replace(',', ";").replace('.', ",")),
        _ => {}
    }
    sandbox.write("out/points.csv", lines.join("\r\n") + "\r\n");
    edit == 0 && row < lines.len()
}

#[test]
fn a_run_that_is_killed_and_meddled_with_ends_with_each_point_once_or_names_the_gap() {
    let try_one = |seed: u64| {
        let (sandbox, random) = (stepped_phase(), &mut fastrand::Rng::with_seed(seed));
        let mut child = start(&sandbox, "");
        sandbox.wait_for_points(random.usize(2..5));
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        child.kill().unwrap();
        child.wait().unwrap();
        let before = sandbox.results().points;
        if before.len() == LAGS.len() {
            return false;
        }
        let whole = sandbox.read("out/points.csv");
        let has_gap = meddle(&sandbox, random);
        if has_gap {
            let edited = sandbox.read("out/points.csv");
            assert!(
                sandbox
                    .run("run spec.toml --out out --resume", 2)
                    .1
                    .contains("lacks point")
            );
            assert_eq!(sandbox.read("out/points.csv"), edited);
            sandbox.write("out/points.csv", whole);
        }
        sandbox.run("run spec.toml --out out --resume", 0);
        let points = sandbox.results().points;
        assert_eq!(
            points[..before.len() - 1],
            before[..before.len() - 1],
            "seed {seed}"
        );
        assert_eq!(points.len(), LAGS.len());
        for (point, lag_deg) in points.iter().zip(LAGS) {
            // The tip moves with the table too, which turns its phase by a degree or so.
            let found = point.frf("tip").unwrap().arg().to_degrees().abs();
            assert!(
                (found - lag_deg).abs() < 3.0,
                "seed {seed}: {found} for {lag_deg}"
            );
        }
        has_gap
    };
    assert!(side_by_side(0..20, try_one).contains(&true));
}

#[test]
fn without_its_ledger_a_gap_in_the_steps_is_refused_all_the_same() {
    let test = "kind = 'stepped-sine'\nfrequencies_hz = [50, 60, 70, 80]";
    let sandbox = Sandbox::with_spec(&with_test(&rig_text("long-interval"), test));
    sandbox.run("run spec.toml --out out", 0);
    sandbox.write(
        "out/run.json",
        edit(&sandbox.read("out/run.json"), "\"done\"", "\"aborted\""),
    );
    let table = sandbox.read("out/points.csv");
    sandbox.write(
        "out/points.csv",
        Vec::from_iter(table.lines().filter(|row| !row.starts_with("60"))).join("\n"),
    );
    assert!(
        sandbox
            .run("run spec.toml --out out --resume", 2)
            .1
            .contains("not the first that it plans")
    );
}

#[test]
#[cfg(unix)]
fn force_leaves_a_running_test_alone() {
    let mut text = rig_text("separator-in-name");
    text = with_test(
        &text,
        "kind = 'dwell'\nfrequency_hz = 50\nduration_s = 1e6\ninterval_s = 100",
    );
    let sandbox = Sandbox::with_spec(&text);
    let mut child = start(&sandbox, "");
    sandbox.wait_for_points(1);
    let (first, second) = (
        sandbox.results().points,
        sandbox.command("run spec.toml --out out --force").output(),
    );
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(expect(second.unwrap(), 2).1.contains("still writing"));
    assert!(sandbox.results().points.starts_with(&first));
}

#[test]
fn force_removes_our_plots_and_keeps_the_users() {
    let sandbox = Sandbox::with_spec(&rig_text("separator-in-name"));
    sandbox.run("run spec.toml --out out", 0);
    let count = || sandbox.path("out/plots").read_dir().unwrap().count();
    let of_three_responses = count();
    sandbox.write("out/plots/for-the-paper.svg", "<svg></svg>\n<!-- mine -->");
    let mut text = rig_text("long-interval");
    text = with_test(&text, "kind = 'stepped-sine'\nfrequencies_hz = [50, 60]");
    sandbox.write("spec.toml", text);
    sandbox.run("run spec.toml --out out --force", 0);
    assert!(
        sandbox.read("out/plots/for-the-paper.svg").contains("mine")
            && count() < of_three_responses
    );
}

#[test]
fn names_that_hold_a_separator_are_read_back() {
    for separator in [";", "|", ","] {
        let sandbox = Sandbox::with_spec(&rig_text("separator-in-name").replace(';', separator));
        sandbox.run("run spec.toml --out out", 0);
        let results = Results::load(sandbox.path("out")).unwrap();
        assert!(results.points.len() == 2 && results.points[0].signals[2].name.contains(separator));
    }
}
