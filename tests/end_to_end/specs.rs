use crate::support::*;
use puresine_flowgraphs::Spec;

#[test]
fn a_mistake_is_refused_by_key_and_line() {
    let mistakes = [
        ("kp = 0.884956", "kq = 0.88", "control.kq", "unknown key"),
        ("kp = 0.884956", "kp = 'high'", "control.kp", "invalid type"),
        ("kp = 0.884956", "kp = nan", "control.kp", "finite"),
        ("kp = 0.884956", "kp = 0,88", "", "kp = 0,88"),
        ("level = 2.0", "level = -2", "excitation.level", "positive"),
        (
            "drive_v = 10.0",
            "drive_v = inf",
            "limits.drive_v",
            "finite",
        ),
        (
            "mass_kg = 0.057",
            "mass_kg = 0",
            "device.exciter.mass_kg",
            "positive",
        ),
        ("latency_ms = 1.0", "host = 'jack'", "device.host", "no use"),
        (
            "kind = \"virtual\"",
            "kind = 'real'",
            "device.kind",
            "`soapy`",
        ),
        (
            "[2, 3, 4, 5, 6, 7]",
            "[2, 3, 3]",
            "control.harmonics[2]",
            "twice",
        ),
        (
            "[2, 3, 4, 5, 6, 7]",
            "[2, 65]",
            "control.harmonics[1]",
            "from 2 to 64",
        ),
        (
            "cutoff_rad_per_s = 5.592",
            "cutoff_rad_per_s = 1000",
            "control.cutoff_rad_per_s",
            "diverges",
        ),
        (
            "name = \"x3\"",
            "name = 'Force'",
            "responses[0].name",
            "already",
        ),
        (
            "name = \"x3\"",
            "name = 'drive'",
            "responses[0].name",
            "already",
        ),
        (
            "at = \"x3\"",
            "at = 'x9'",
            "responses[0].at",
            "x1, x2, x3, x4",
        ),
        (
            "[0.01, 0.01]",
            "[0.01]",
            "device.structure.damping_ratios",
            "2 items",
        ),
        (
            "[8.899944, 31.700482]",
            "[]",
            "device.structure.frequencies_hz",
            "empty",
        ),
        ("9.166943", "0", "test.frequencies_hz[13]", "from 0.1"),
        (
            "hold_periods = 600",
            "hold_periods = 1e9",
            "test.hold_periods",
            "to 10000000",
        ),
    ];
    let text = example_text("beam");
    for (from, to, key, said) in mistakes {
        let error = Spec::parse(&edit(&text, from, to)).unwrap_err();
        let line = text[..text.find(from).unwrap()].matches('\n').count() + 1;
        assert!(
            error.key == key && error.line == Some(line) && error.problem.contains(said),
            "{to}: {error}"
        );
    }
}

#[test]
fn what_only_several_keys_show_is_refused_too() {
    let card = example_text("soundcard");
    let stepped = |keys: &str| with_test(&card, &format!("kind = 'stepped-sine'\n{keys}"));
    for (text, key) in [
        (stepped("frequencies_hz = [4000]"), "control.harmonics[4]"),
        (stepped("frequencies_hz = []"), "test.frequencies_hz"),
        (
            stepped("frequencies_hz = [70, 71]\nlevels = [1, 2, 3]"),
            "test.levels",
        ),
        (
            stepped(&format!("frequencies_hz = {:?}", vec![70; 100_001])),
            "test.frequencies_hz",
        ),
        (stepped(""), "test.frequencies_hz"),
        (
            edit(&card, "drive_v = 4.0", "drive_v = 6.0"),
            "limits.drive_v",
        ),
        (
            edit(&card, "channel = 2", "channel = 1"),
            "responses[0].channel",
        ),
        (
            edit(&card, "full_scale = 0.02", ""),
            "responses[0].full_scale",
        ),
        (
            with_test(
                &card,
                "kind = 'backbone'\nresponse = 'top'\nstart_hz = 70\nlevels = [1]",
            ),
            "test.response",
        ),
    ] {
        let error = Spec::parse(&text).unwrap_err();
        assert!(error.key == key && error.line.is_some(), "{key}: {error}");
    }
}

#[test]
fn specs_load_however_they_were_saved() {
    let (text, sandbox) = (example_text("beam"), Sandbox::new());
    let windows = text.replace('\n', "\r\n");
    let utf16 = |bom: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{bom}{windows}")
            .encode_utf16()
            .flat_map(bytes)
            .collect::<Vec<u8>>()
    };
    let latin = |text: &str| {
        text.chars()
            .map(|c| u8::try_from(c).unwrap_or(b'?'))
            .collect::<Vec<u8>>()
    };
    let retyped = edit(
        &edit(&text, "level = 2.0", "Level = 2"),
        "\"stepped-sine\"",
        "\"Stepped Sine\"",
    )
    .replace("[control]", "[CONTROL]");
    let saves = [
        format!("\u{feff}{windows}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        latin(&windows),
        retyped.into(),
    ];
    for bytes in saves {
        sandbox.write("spec.toml", bytes);
        assert_eq!(Spec::load(sandbox.path("spec.toml")), Ok(example("beam")));
    }
    sandbox.write(
        "spec.toml",
        latin(&edit(&text, "name = \"x3\"", "name = \"Träger\"")),
    );
    assert!(
        Spec::load(sandbox.path("spec.toml"))
            .unwrap_err()
            .problem
            .contains("code page")
    );
    sandbox.write("spec.toml", vec![b'#'; 5 << 20]);
    assert!(
        Spec::load(sandbox.path("spec.toml"))
            .unwrap_err()
            .problem
            .contains("4 MiB")
    );
}

#[test]
fn every_example_spec_is_valid() {
    let files: Vec<_> = std::fs::read_dir(repository("examples/specs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(files.len() > 10);
    files.iter().for_each(|file| {
        drop(Spec::load(file).unwrap_or_else(|error| panic!("{file:?}: {error}")))
    });
}
