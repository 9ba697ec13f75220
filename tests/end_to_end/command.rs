use crate::support::*;
use puresine_blocks::dsp::Harmonics;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::Results;

pub fn short_spec() -> String {
    let text = edit(
        &example_text("virtual"),
        "# noise_rms = 0.001",
        "noise_rms = 0.001",
    );
    with_test(
        &text,
        "kind = 'stepped-sine'\nhold_periods = 200\nfrequencies_hz = [9, 9.5]",
    )
}

#[test]
fn two_runs_are_identical_and_the_points_come_from_the_recording() {
    let sandbox = Sandbox::with_spec(&short_spec());
    let (table, messages) = sandbox.run("run spec.toml --out out --record", 0);
    sandbox.run("run spec.toml --out again", 0);
    assert_eq!(
        sandbox.read("out/points.csv"),
        sandbox.read("again/points.csv")
    );
    assert!(
        table.lines().count() == 3
            && table.starts_with("frequency_hz")
            && messages.contains("Loop check")
            && !messages.contains('\u{1b}')
    );
    for (point, signal) in sandbox
        .results()
        .points
        .iter()
        .flat_map(|point| [(point, 0), (point, 1), (point, 2)])
    {
        let window =
            (point.start_s * 8000.0).round() as usize..(point.end_s * 8000.0).round() as usize;
        let fit = Harmonics::fit(
            &recorded(&sandbox.path("out"), signal)[window],
            8000.0,
            point.frequency_hz,
            7,
        )
        .unwrap();
        (1..=3).for_each(|h| {
            assert_below(
                (fit.amplitude(h) - point.signals[signal].harmonics[h - 1].amplitude).abs(),
                1e-9 * fit.amplitude(1),
            )
        });
        assert!(signal != 1 || (fit.residual() / point.residual - 1.0).abs() < 1e-3);
    }
    let spec = sandbox.results().run.spec;
    assert!(
        spec.control.kp.is_some()
            && spec.control.cutoff_rad_per_s.is_some()
            && spec.limits.fade_s.is_some()
            && spec.tolerances.level.is_some()
    );
    assert_eq!(
        run(spec).points,
        sandbox.results().points,
        "the spec in run.json repeats the run"
    );
}

#[test]
fn earlier_results_are_replaced_only_when_asked_and_bad_input_touches_nothing() {
    let sandbox = Sandbox::with_spec(&short_spec());
    sandbox.run("run spec.toml --out out --record", 0);
    sandbox.write("out/notes.txt", "mine");
    let points = sandbox.read("out/points.csv");
    assert!(
        sandbox
            .run("run spec.toml --out out", 2)
            .1
            .contains("--force")
    );
    sandbox.write("bad.toml", edit(&short_spec(), "drive_v", "drive_w"));
    assert!(
        sandbox
            .run("run bad.toml --out out --force", 2)
            .1
            .contains("bad.toml: line")
    );
    sandbox.run("run missing.toml --out new", 2);
    assert!(sandbox.read("out/points.csv") == points && !sandbox.path("new").exists());
    sandbox.run("run spec.toml --out out --force", 0);
    assert!(sandbox.read("out/notes.txt") == "mine" && !sandbox.path("out/recording.wav").exists());
}

#[test]
fn a_missed_tolerance_is_status_4_and_an_abort_3() {
    let sandbox = Sandbox::with_spec(&(short_spec() + "[tolerances]\nresidual = 1e-4\n"));
    assert!(
        sandbox
            .run("run spec.toml --out out", 4)
            .0
            .contains("impure")
    );
    sandbox.write(
        "spec.toml",
        edit(&short_spec(), "# abort_peak = 0.01", "abort_peak = 0.002"),
    );
    assert!(
        sandbox
            .run("run spec.toml --out out --force", 3)
            .1
            .contains("abort limit")
    );
    assert!(
        sandbox
            .read("out/report.html")
            .contains("class=\"bad\">Aborted")
    );
}

#[test]
fn check_stability_devices_and_init_answer() {
    let sandbox = Sandbox::with_spec(&edit(&short_spec(), "# polarity", "polarity"));
    let check = sandbox.json("check spec.toml");
    assert!(check["latency_s"] == 0.005 && check["polarity"] == -1);
    let stability = sandbox.json("stability spec.toml --out margins.html");
    assert!(
        stability["stable"] == true
            && stability["candidates"][1]["stable"] == false
            && sandbox.path("margins-plots/drive-point2.svg").exists()
    );
    assert!(sandbox.run("devices", 0).0.contains("virtual"));
    for kind in ["virtual", "audio", "soapy", "daqmx"] {
        sandbox.run(&format!("init {kind} --out {kind}.toml"), 0);
        assert!(Spec::parse(&sandbox.read(&format!("{kind}.toml"))).is_ok());
    }
    sandbox.run("init --out audio.toml", 2);
    assert!(
        sandbox
            .run("stability audio.toml", 2)
            .1
            .contains("virtual rig")
    );
}

#[cfg(target_os = "linux")]
#[test]
fn the_control_port_is_closed_unless_it_is_asked_for() {
    let sandbox = Sandbox::with_spec(&edit(
        &short_spec(),
        "[9, 9.5]",
        &format!("{:?}", [9; 5000]),
    ));
    for (flag, opens) in [("", false), ("--control-port 127.0.0.1:0", true)] {
        let _ = std::fs::remove_dir_all(sandbox.path("out"));
        let mut command = sandbox.command(&format!("run spec.toml --out out {flag}"));
        let process = Process(
            command
                .stdout(std::process::Stdio::null())
                .stderr(std::process::Stdio::null())
                .spawn()
                .unwrap(),
        );
        sandbox.wait_for_points(2);
        let files = std::fs::read_dir(format!("/proc/{}/fd", process.0.id()))
            .unwrap()
            .filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        let inodes: Vec<String> = files
            .filter_map(|file| {
                Some(
                    file.to_str()?
                        .strip_prefix("socket:[")?
                        .trim_end_matches(']')
                        .into(),
                )
            })
            .collect();
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        assert_eq!(
            table.lines().any(|line| inodes
                .iter()
                .any(|inode| line.split_whitespace().nth(9) == Some(inode))),
            opens
        );
    }
}

#[test]
fn results_of_format_2_load_whole() {
    let Results { run, points, .. } = Results::load(repository("tests/data/format-2")).unwrap();
    let check = run.loop_check.unwrap();
    assert_eq!(
        (
            run.format_version,
            points.len(),
            check.modes.len(),
            check.hum.len()
        ),
        (2, 2, 1, 1)
    );
    assert!(points[1].harmonics.contains(&15) && run.spec.control.add_harmonics == Some(true));
    assert_within(run.learned.unwrap().modal_constant, 0.3 * 5.0, 0.05);
}

#[test]
fn results_of_format_1_load_and_those_of_a_later_format_are_refused() {
    let results = Results::load(repository("tests/data/format-1")).unwrap();
    assert_eq!((results.run.format_version, results.points.len()), (1, 2));
    assert_eq!(results.points[0].harmonics, results.run.spec.harmonics());
    assert_within(
        amplitude(&results.points[0], "x3", 1),
        reference("main-upper", FIRST_MODE_HZ)[0],
        2e-4,
    );
    let sandbox = Sandbox::new();
    let file =
        |name: &str| std::fs::read_to_string(repository("tests/data/format-1").join(name)).unwrap();
    sandbox.write("run.json", file("run.json"));
    sandbox.write(
        "points.csv",
        format!(
            "\u{feff}My test\r\n\r\n{}",
            file("points.csv")
                .replace(',', ";")
                .replace('.', ",")
                .replace('\n', "\r\n")
        ),
    );
    assert_eq!(
        Results::load(sandbox.path("")).unwrap(),
        results,
        "as a spreadsheet saves it"
    );
    sandbox.write(
        "run.json",
        edit(
            &file("run.json"),
            "\"format_version\": 1",
            "\"format_version\": 99",
        ),
    );
    assert!(
        Results::load(sandbox.path(""))
            .unwrap_err()
            .to_string()
            .contains("upgrade")
    );
}

#[test]
fn a_foreign_config_file_and_a_missing_temporary_folder_do_not_matter() {
    let sandbox = Sandbox::with_spec(&with_test(
        &example_text("settling"),
        "kind = 'stepped-sine'\nfrequencies_hz = [9]",
    ));
    for config in [
        "log_level = 'verbose'\nbuffer_size = '4k'\n[queue_size]\nmost = 3",
        "stack_size = 1\nqueue_size = 0",
        "not TOML",
    ] {
        sandbox.write("config.toml", config);
        expect(
            sandbox
                .command("run spec.toml --out out --force")
                .env("TMPDIR", sandbox.path("gone"))
                .output()
                .unwrap(),
            0,
        );
    }
    std::fs::remove_file(sandbox.path("config.toml")).unwrap();
    let (_, message) = expect(
        sandbox
            .command("run spec.toml --out new")
            .env("FUTURESDR_QUEUE_SIZE", "many")
            .output()
            .unwrap(),
        2,
    );
    assert!(message.contains("FUTURESDR_ variables") && !sandbox.path("new").exists());
}
