//! MAT, TDMS, UFF and LabVIEW files as other programs write them.

use crate::outputs::python;
use crate::support::*;
use puresine::{Analysis, AnalysisOptions, ReadOptions, Recording};
use std::path::Path;

fn analyze(path: &Path, channel: Option<&str>) -> Result<Analysis, String> {
    let mut options = ReadOptions::default();
    options.channel = channel.map(String::from);
    let analysis = Recording::open(path, &options)
        .and_then(|record| record.analyze(&AnalysisOptions::default()));
    analysis.map_err(|error| format!("{error:#}"))
}

fn sample(name: &str, channel: Option<&str>) -> Result<Analysis, String> {
    analyze(&repository("tests/data/recordings").join(name), channel)
}

#[test]
fn each_sample_gives_its_tone_and_says_what_was_assumed() {
    for (name, channel, hz, size, warning) in [
        ("tdms-timestamp-then-two.tdms", Some("accel"), 53.0, 7.0, ""),
        ("tdms-time-channel-increment-1.tdms", None, 37.0, 2.0, ""),
        ("tdms-time-channel.tdms", None, 37.0, 2.0, ""),
        ("tdms-cut-short.tdms", None, 37.0, 2.0, "cut short"),
        ("tdms-unknown-length.tdms", None, 37.0, 2.0, "cut short"),
        ("tdms-with-text-channel.tdms", None, 37.0, 2.0, ""),
        ("tdms-linear-scale.tdms", None, 37.0, 2.0, ""),
        ("uff-ms.uff", None, 37.0, 2.0, ""),
        (
            "mat-dewesoft-divided.mat",
            None,
            37.0,
            2.0,
            "the header says 4000",
        ),
        ("mat-datenum.mat", None, 37.0, 2.0, "in days"),
        ("mat-int32-beside.mat", None, 37.0, 2.0, ""),
        ("mat-controldesk.mat", Some("accel"), 37.0, 6.0, ""),
        ("mat-testlab.mat", None, 37.0, 2.0, ""),
        ("mat-simulink-struct.mat", Some("force"), 37.0, 2.0, ""),
        ("mat-simulink-tout.mat", None, 37.0, 2.0, ""),
        ("mat-v4.mat", None, 37.0, 2.0, ""),
        (
            "lvm-rounded-step.lvm",
            None,
            37.0 * 15625.0 / 15600.0,
            2.0,
            "only 3 digits",
        ),
    ] {
        let found = sample(name, channel).unwrap();
        let errors =
            [found.frequency_hz / hz, found.amplitudes[0] / size].map(|share| (share - 1.0).abs());
        let said = found.warnings.join("\n");
        assert!(
            errors.iter().all(|&error| error < 1e-4),
            "{name}: {found:?}"
        );
        assert!(
            said.contains(warning) && said.is_empty() == warning.is_empty(),
            "{name}: {said}"
        );
    }
    assert!(
        sample("lvm-spectrum.lvm", None)
            .unwrap_err()
            .contains("not a time record")
    );
    let steps = sample("csv-level-steps.csv", None).unwrap();
    assert!(
        (steps.frequency_hz - 10.1).abs() < 0.01 && !steps.steady,
        "{steps:?}"
    );
}

#[test]
fn every_channel_of_seeded_layouts_reads_as_it_was_written() {
    let sandbox = Sandbox::new();
    python(&sandbox, "write_layouts.py");
    let rows: Vec<serde_json::Value> =
        serde_json::from_str(&sandbox.read("expected.json")).unwrap();
    assert!(rows.len() > 300);
    for row in rows {
        let found = analyze(
            &sandbox.path(row["file"].as_str().unwrap()),
            row["channel"].as_str(),
        );
        let found = found.unwrap_or_else(|error| panic!("{row}: {error}"));
        let error = |value: f64, key: &str| (value / row[key].as_f64().unwrap() - 1.0).abs();
        // The samples were rounded to whole numbers, so one that is misplaced shows in the residual.
        let is_equal = error(found.frequency_hz, "hz") < 1e-5
            && error(found.amplitudes[0], "size") < 2e-5
            && found.residual < 1e-4;
        assert!(
            is_equal && row["samples"] == found.samples,
            "{row}: {found:?}"
        );
    }
}

#[test]
fn no_damage_to_a_binary_file_makes_its_reader_panic() {
    let sandbox = Sandbox::new();
    python(&sandbox, "write_layouts.py");
    let is_binary = |path: &std::path::PathBuf| {
        path.extension()
            .is_some_and(|end| end == "mat" || end == "tdms")
    };
    let mut files = Vec::from_iter(
        std::fs::read_dir(sandbox.path(""))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .filter(is_binary),
    );
    files.sort();
    let mut refused = 0;
    let rounds = setting("ROUNDS", 20_000);
    for seed in 0..rounds {
        let dice = &mut fastrand::Rng::with_seed(seed);
        let mut bytes = std::fs::read(&files[dice.usize(..files.len())]).unwrap();
        for _ in 0..dice.usize(1..4) {
            // Most of a file's structure lies near its start.
            let reach = [300, 1000, usize::MAX][dice.usize(..3)].min(bytes.len());
            let place = dice.usize(..reach);
            match dice.u8(..8) {
                0 => bytes.truncate(place + 1),
                1..4 => bytes[place] = dice.u8(..),
                4 => bytes[place] ^= 1 << dice.u8(..8),
                _ => bytes[place..]
                    .iter_mut()
                    .take(1 << dice.u8(..4))
                    .for_each(|byte| *byte = [0, 0xFF][seed as usize % 2]),
            }
        }
        sandbox.write("damaged", bytes);
        let mut options = ReadOptions::default();
        options.channel = Some(["force", "accel", "1"][dice.usize(..3)].into());
        refused += u64::from(Recording::open(sandbox.path("damaged"), &options).is_err());
    }
    assert!(
        (rounds / 10..rounds * 9 / 10).contains(&refused),
        "{refused}"
    );
}

#[test]
fn a_bad_cell_is_quoted() {
    let sandbox = Sandbox::new();
    let table = |row: &dyn Fn(f64, f64) -> String| {
        let rows = (0..200).map(|n| row(f64::from(n) / 1e3, (0.3 * f64::from(n)).sin()) + "\n");
        sandbox.write(
            "table",
            "time,force\n".to_owned() + &rows.collect::<String>(),
        );
        analyze(&sandbox.path("table"), None).unwrap_err()
    };
    assert!(table(&|t, x| format!("{t} s,{x}")).contains("line 2 has `0 s`, a number with a unit"));
    assert!(table(&|t, x| format!("{t},{x:.3} N")).contains("`0.000 N`, a number with a unit"));
    assert!(table(&|t, x| format!("{t}s,{x:.3}N")).contains("a number with a unit"));
    let said = table(&|t, x| {
        if t == 0.1 {
            format!("0.1o,{x}")
        } else {
            format!("{t},{x}")
        }
    });
    assert!(said.contains("line 102 has `0.1o` in `time`"), "{said}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_tdms_file_of_25_minutes_is_analyzed_in_little_memory() {
    use std::io::Write;
    let text = |text: &str| [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    // One channel of 16 bits, with ten seconds at 25.6 kHz in each segment.
    let index = words(&[20, 2, 1, 256_000, 0, 1]);
    let metadata = [
        words(&[1]),
        text("/'g'/'x'"),
        index,
        text("wf_increment"),
        words(&[10]),
        (1.0 / 25.6e3_f64).to_le_bytes().into(),
    ]
    .concat();
    let angle = |n: u32| std::f64::consts::TAU * 37.1 * f64::from(n) / 25.6e3;
    let data = Vec::from_iter(
        (0..256_000).flat_map(|n| ((1e4 * angle(n).cos()).round() as i16).to_le_bytes()),
    );
    let sizes = [metadata.len() + data.len(), 0, metadata.len(), 0].map(|size| size as u32);
    let segment = [
        b"TDSm".into(),
        words(&[14, 4713]),
        words(&sizes),
        metadata,
        data,
    ]
    .concat();
    let sandbox = Sandbox::new();
    let mut file = std::fs::File::create(sandbox.path("long.tdms")).unwrap();
    (0..150).for_each(|_| file.write_all(&segment).unwrap());
    let mut command = std::process::Command::new("sh");
    command.args([
        "-c",
        "ulimit -v 150000 && exec \"$0\" analyze long.tdms --json",
        env!("CARGO_BIN_EXE_puresine"),
    ]);
    let output = expect(command.current_dir(sandbox.path("")).output().unwrap(), 0).0;
    let found: serde_json::Value = serde_json::from_str(&output).unwrap();
    assert_eq!(found["samples"], 38_400_000);
    assert_within(found["frequency_hz"].as_f64().unwrap(), 37.1, 1e-9);
    assert_within(found["amplitudes"][0].as_f64().unwrap(), 1e4, 1e-6);
}
