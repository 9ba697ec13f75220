use crate::outputs::python;
use crate::support::*;
use puresine_blocks::testing::Signal;
use serde_json::Value;
use std::f64::consts::TAU;

const RATE: f64 = 2000.0;

/// Its third harmonic is stronger than its fundamental.
fn tone() -> Vec<f32> {
    Signal::new(RATE, 31.7)
        .harmonic(0, 0.05, 0.0)
        .harmonic(1, 0.2, 20.0)
        .harmonic(2, 0.05, 0.0)
        .harmonic(3, 0.5, 70.0)
        .noise(1e-4, 1)
        .samples(3000)
}

#[track_caller]
fn assert_tone(found: &Value, share: f64) {
    assert_within(found["frequency_hz"].as_f64().unwrap(), 31.7, 3e-5);
    [0.2, 0.05, 0.5]
        .iter()
        .enumerate()
        .for_each(|(i, &amplitude)| {
            assert_within(found["amplitudes"][i].as_f64().unwrap(), amplitude, share)
        });
    assert_within(
        found["thd"].as_f64().unwrap(),
        0.05_f64.hypot(0.5) / 0.2,
        share,
    );
    assert_eq!(found["steady"], true);
}

fn table(head: &str, row: impl Fn(f64, f32) -> String) -> String {
    head.to_owned()
        + &tone()
            .into_iter()
            .zip(0..)
            .map(|(sample, n)| row(f64::from(n) / RATE, sample) + "\n")
            .collect::<String>()
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let clean = table("time,other,force\n", |t, x| format!("{t},1,{x}"));
    let german = clean.replace(',', ";").replace('.', ",");
    let labview = "LabVIEW Measurement,\nSeparator,Comma\n***End_of_Header***,\n,\nChannels,3,,\nDelta_X,1.0,0.0006,0.0006\n***End_of_Header***,,,\n,time,force,long\n";
    let saves: Vec<Vec<u8>> = vec![
        clean.clone().into(),
        format!("\u{feff}{}", german.replace('\n', "\r\n")).into(),
        format!("\u{feff}{}", german.replace(';', "\t"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        format!(
            "Prüfstand 3;;\n;;\n{}\nEnde;;\n",
            edit(&german, "force\n", "force\ns;°C;N\n")
        )
        .chars()
        .map(|c| c as u8)
        .collect(),
        table("\"Time [ms]\",\"FORCE (N)\"\n", |t, x| {
            format!(
                "\"{}\",\"{}\"",
                (1e3 * t).to_string().replace('.', ","),
                x.to_string().replace('.', ",")
            )
        })
        .into(),
        table(
            "time,force\nmilliseconds,kilonewton\nSpalte A,Spalte B\n",
            |t, x| format!("{},{x}", 1e3 * t),
        )
        .into(),
        table("# t   force\n", |t, x| format!("  {t:.3}   {x:e}")).into(),
        table("Sample rate: 2 kHz\nforce\n", |_, x| {
            x.to_string().replace('.', ",")
        })
        .into(),
        (table(labview, |t, x| format!(",{t},{x},1")) + ",,,1\n,,,1\n").into(),
        clean
            .lines()
            .enumerate()
            .filter(|(n, _)| !(900..1013).contains(n))
            .map(|(_, line)| format!("{line}\n"))
            .collect::<String>()
            .into(),
    ];
    let sandbox = Sandbox::new();
    for bytes in saves {
        sandbox.write("saved.csv", bytes);
        assert_tone(&sandbox.json("analyze saved.csv --channel force"), 1e-3);
    }
}

#[test]
fn what_is_ambiguous_or_broken_is_named() {
    let clean = table("time,force\n", |t, x| format!("{t},{x}"));
    let sandbox = Sandbox::new();
    for (text, said) in [
        (table("force\n", |_, x| x.to_string()), "--rate"),
        (
            table("time;force\n", |t, x| {
                format!("{};{:.3}", (2e3 * t).round(), 5.0 + x)
            }),
            "--decimal",
        ),
        (edit(&clean, "\n0.5,", "\n0.5,NaN\n0.5001,"), "line 1002"),
        (edit(&clean, "\n0.5,", "\n0.1,"), "time goes from"),
        (edit(&clean, "time", "time (fortnights)"), "fortnights"),
        (edit(&clean, "\n0,", "\nn/a,"), "line 2"),
        (edit(&clean, "force", "Kraft"), "it has: Kraft"),
        (table("time,force\n", |t, _| format!("{t},1.5")), "no tone"),
        (String::new(), "empty"),
    ] {
        sandbox.write("bad.csv", text);
        let message = sandbox.run("analyze bad.csv --channel force", 2).1;
        assert!(message.contains(said), "{said}: {message}");
    }
}

#[test]
fn wav_files_of_every_format_are_read() {
    let sandbox = Sandbox::new();
    for (bits, channels) in [(8, 1), (16, 2), (24, 6), (32, 3), (0, 12)] {
        let sample_format = if bits == 0 {
            hound::SampleFormat::Float
        } else {
            hound::SampleFormat::Int
        };
        let spec = hound::WavSpec {
            channels,
            sample_rate: 2000,
            bits_per_sample: if bits == 0 { 32 } else { bits },
            sample_format,
        };
        let mut writer = hound::WavWriter::create(sandbox.path("tone.wav"), spec).unwrap();
        for x in tone().into_iter().flat_map(|x| {
            (1..=channels).map(move |channel| if channel == channels { x } else { 0.0 })
        }) {
            if bits == 0 {
                writer.write_sample(x)
            } else {
                writer.write_sample((f64::from(x) * 2_f64.powi(i32::from(bits) - 1)).round() as i32)
            }
            .unwrap();
        }
        writer.finalize().unwrap();
        assert_tone(
            &sandbox.json(&format!("analyze tone.wav --channel {channels}")),
            if bits == 8 { 5e-3 } else { 1e-3 },
        );
    }
}

#[test]
fn files_from_pyuff_and_scipy_are_read() {
    let sandbox = Sandbox::new();
    python(&sandbox, "write_recordings.py");
    for file in [
        "text.uff --channel force",
        "binary.uff --channel force",
        "uneven.uff --channel force",
        "double.wav",
    ] {
        assert_tone(&sandbox.json(&format!("analyze {file}")), 1e-3);
    }
}

#[test]
fn a_record_that_is_not_one_steady_tone_says_so() {
    let sandbox = Sandbox::new();
    let signals: [fn(f64) -> f64; 4] = [
        |t| (TAU * (30.0 + 2.0 * t) * t).sin(),
        |t| (-t).exp() * (TAU * 30.0 * t).sin(),
        |t| (TAU * 30.0 * t).sin() + 0.5 * (TAU * 171.3 * t).sin(),
        |t| (TAU * if t < 0.7 { 30.0 } else { 40.0 } * t).sin(),
    ];
    for signal in signals {
        sandbox.write(
            "unsteady.csv",
            table("t,x\n", |t, _| format!("{t},{}", signal(t))),
        );
        let (found, message) = sandbox.run("analyze unsteady.csv --json", 0);
        assert!(
            found.contains("\"steady\": false") && message.contains("not one steady tone"),
            "{found}"
        );
    }
}

#[test]
fn the_cutoff_follows_from_the_noise_as_the_closed_form_says() {
    let (sandbox, noise) = (Sandbox::new(), 0.003);
    let samples = Signal::new(RATE, 20.0)
        .harmonic(1, 1.0, 0.0)
        .noise(noise, 3)
        .samples(40_000);
    sandbox.write(
        "noisy.csv",
        samples.iter().map(|x| format!("{x}\n")).collect::<String>(),
    );
    // An estimate's variance is 2·σ²·ωLP/fs, and twice its deviation must be half the tolerance.
    let expected = RATE / 2.0 * (0.001 / 4.0 / noise).powi(2);
    assert_within(
        sandbox.json("analyze noisy.csv --rate 2000")["cutoff_rad_per_s"]
            .as_f64()
            .unwrap(),
        0.8 * expected,
        0.25,
    );
}

#[test]
fn a_runs_recording_is_analyzed_by_its_names() {
    let sandbox = Sandbox::with_spec(&crate::command::short_spec());
    sandbox.run("run spec.toml --out out --record", 0);
    let point = &sandbox.results().points[1];
    let found = sandbox.json(&format!(
        "analyze out/recording.wav --channel x3 --from {} --to {}",
        point.start_s, point.end_s
    ));
    assert_within(
        found["amplitudes"][2].as_f64().unwrap(),
        amplitude(point, "x3", 3),
        2e-6,
    );
}
