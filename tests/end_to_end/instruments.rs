//! Recordings in the layouts that instruments and loggers write. Each holds 2.0 at 37 Hz with 5 % of
//! third harmonic, sampled at 1 kHz.

use crate::outputs::python;
use crate::support::*;
use puresine::{Analysis, AnalysisOptions, ReadOptions, Recording};
use std::f64::consts::TAU;
use std::io::Write;

fn sample(n: usize) -> f64 {
    let angle = TAU * 0.037 * n as f64;
    2.0 * angle.cos() + 0.1 * (3.0 * angle + 1.0).cos()
}

fn rows(head: &str, row: impl Fn(usize, f64, f64) -> String) -> String {
    head.to_owned()
        + &(0..400)
            .map(|n| row(n, (n as f64 - 200.0) / 1e3, sample(n)) + "\n")
            .collect::<String>()
}

fn analyze(bytes: impl AsRef<[u8]>, channel: Option<&str>) -> Result<Analysis, String> {
    let (sandbox, mut options) = (Sandbox::new(), ReadOptions::default());
    sandbox.write("file", bytes);
    options.channel = channel.map(String::from);
    Recording::open(sandbox.path("file"), &options)
        .and_then(|record| record.analyze(&AnalysisOptions::default()))
        .map_err(|error| format!("{error:#}"))
}

#[track_caller]
fn assert_tone(found: Result<Analysis, String>, case: &str) -> Analysis {
    let found = found.unwrap_or_else(|error| panic!("{error}\n{case:.300}"));
    let errors = [
        found.frequency_hz / 37.0,
        found.amplitudes[0] / 2.0,
        found.thd / 0.05,
    ]
    .map(|share| (share - 1.0).abs());
    assert!(
        errors.iter().all(|&error| error < 1e-4) && found.steady && found.samples >= 400,
        "{found:?}\n{case:.300}"
    );
    found
}

/// The text as it is, and as spreadsheets and Windows save it again.
fn saves(text: &str) -> Vec<Vec<u8>> {
    let german = text.replace(',', ";").replace('.', ",");
    vec![
        text.into(),
        text.replace('\n', "\r").into(),
        format!("\u{feff}{}", german.replace('\n', "\r\n")).into(),
        format!("\u{feff}{}", german.replace(';', "\t"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        text.replace(',', "\t").to_uppercase().into(),
    ]
}

#[test]
fn oscilloscopes_and_vibrometers_are_read_however_they_were_saved() {
    let settings = [
        "Record Length,4.0e+02,",
        "Sample Interval,1.0e-03,",
        "Trigger Point,2.0e+02,",
        ",,",
        "Source,CH1,",
        "Horizontal Units,s,",
        "Probe Atten,1.0,",
    ];
    let beside = |n: usize| settings.get(n).copied().unwrap_or(",,");
    let quoted = [
        "\"Record Length\",400,\"Points\"",
        "\"Sample Interval\",0.001,s",
        "\"Trigger Point\",200,\"Samples\"",
    ];
    let tektronix = "Model,MSO44\nWaveform Type,ANALOG\nHorizontal Units,s\nSample Interval,1.0e-03\nRecord Length,400\n,\nLabel,,\nTIME,CH1,CH2\n";
    let layouts = [
        (
            rows("", |n, t, x| format!("{},{t:.9},{x:.5},", beside(n))),
            None,
        ),
        (
            rows("", |n, t, x| {
                format!(
                    "{},{t:.9},0.5,,{},{t:.9},{x:.5},",
                    beside(n),
                    beside(n).replace("CH1", "CH2")
                )
            }),
            Some("ch2"),
        ),
        (
            rows("", |n, t, x| {
                format!("{},{t:e},{x:e}", quoted.get(n).unwrap_or(&"\"\",,"))
            }),
            None,
        ),
        (
            rows(tektronix, |_, t, x| format!("{t:e},0.1,{x:e}")),
            Some("CH2"),
        ),
        (
            rows(tektronix, |_, t, x| format!("{:.2e},0.1,{x:e}", t + 4.0)),
            Some("CH2"),
        ),
        (
            rows(
                "X,CH1,Start,Increment,\nSequence,Volt,-2.0e-01,1.0e-03,\n",
                |n, _, x| format!("{n},{x:e},"),
            ),
            None,
        ),
        (
            rows(
                "X,CH1,CH2,Start,Increment\nSequence,VOLT,VOLT,-2.0e-01,1.0e-03\n",
                |n, _, x| format!("{},0.1,{x:e}", n + 22),
            ),
            Some("CH2"),
        ),
        (
            rows(
                "X(CH1),CH1,X(CH2),CH2\nSecond,Volt,Second,Volt\n",
                |_, t, x| format!("{t:e},0.1,{t:e},{x:e}"),
            ),
            Some("CH2"),
        ),
        (
            rows("CH1V,t0 =-2.0e-01, tInc = 1.0e-03,\n", |_, _, x| {
                format!("{x:e},,")
            }),
            None,
        ),
        (
            rows(
                "x-axis,1,2\nsecond,Volt,Volt\n-202.000E-03,,\n-201.000E-03,,\n",
                |_, t, x| format!("{:+.3}E-03,+0.0E+00,{x:+.6e}", 1e3 * t),
            ),
            Some("2"),
        ),
        (
            rows("x-axis,1\nms,Volt\n", |_, t, x| {
                format!("{:.0},{x:.6}", 1e3 * t)
            }),
            None,
        ),
        (
            rows(
                "Revision:,0\nPoints:,400\nXInc:,1.0E-03\nXOrg:,-2.0E-01\nXUnits:,second\nYUnits:,Volt\nData:,\n",
                |_, _, x| format!(",{x:.6}"),
            ),
            None,
        ),
        (
            rows(
                "Source File Name:,scan\nSignal:,Time - Vib Velocity - Samples\n\nTime,Time Signal\n[ ms ],[ m/s ]\n",
                |n, _, x| format!("{n},{x:e}"),
            ),
            None,
        ),
    ];
    for (text, channel) in layouts {
        saves(&text).iter().enumerate().for_each(|(i, bytes)| {
            drop(assert_tone(
                analyze(bytes, channel),
                &format!("save {i} of {text}"),
            ))
        });
    }
    let spectrum = rows(
        "Signal:\tFFT - Vib Velocity - Magnitude\n\nFrequency\tMagnitude\n[ Hz ]\t[ m/s ]\n",
        |n, _, x| format!("{}\t{x}", n as f64 / 4.0),
    );
    assert!(analyze(spectrum, None).unwrap_err().contains("spectrum"));
}

#[test]
fn unix_time_is_read_in_its_unit_and_other_whole_numbers_are_named() {
    for name in ["timestamp", "Unix Time", "t", "counter"] {
        for (digits, unit) in [
            (0, "seconds"),
            (3, "milliseconds"),
            (6, "microseconds"),
            (9, "nanoseconds"),
        ] {
            let time = |n: usize| {
                if digits == 0 {
                    format!("1766000000.{n:03}")
                } else {
                    format!("1766000000{n:03}{}", "0".repeat(digits - 3))
                }
            };
            for bytes in saves(&rows(&format!("{name},force\n"), |n, _, x| {
                format!("{},{x:.5}", time(n))
            })) {
                assert!(
                    assert_tone(analyze(bytes, None), name).warnings[0]
                        .ends_with(&format!("Unix time in {unit}"))
                );
            }
        }
    }
    let partly = rows("time,force\nms,\n", |n, _, x| format!("{n},{x}"));
    assert_tone(analyze(&partly, Some("force")), &partly);
    // At 10 MHz a float of Unix nanoseconds is coarser than the step.
    let fast = analyze(
        rows("epoch_ns,x\n", |n, _, x| {
            format!("{},{x}", 1_766_000_000_123_456_789 + 100 * n as u64)
        }),
        None,
    );
    assert_within(fast.unwrap().frequency_hz, 370_000.0, 1e-8);
    for (name, first, step) in [
        ("time", 0, 1),
        ("timestamp", 86_400_000, 1),
        ("time", 1_766_000_000, 1000),
        ("time [s]", 1_766_000_000_000_u64, 1),
    ] {
        let message = analyze(
            rows(&format!("{name},x\n"), |n, _, x| {
                format!("{},{x}", first + step * n as u64)
            }),
            None,
        )
        .unwrap_err();
        assert!(message.contains("`time_ms`"), "{message}");
    }
}

#[test]
fn one_weak_line_at_a_fraction_of_the_tone_is_another_tone() {
    let sum = |lines: &[(f64, f64)]| {
        let value = |t: f64| {
            lines
                .iter()
                .map(|(hz, size)| size * (TAU * hz * t + hz).cos())
                .sum::<f64>()
        };
        analyze(
            rows("time,force\n", |_, t, _| format!("{t},{}", value(t))),
            None,
        )
        .unwrap()
    };
    let hum = [(100.0, 1.0), (50.0, 0.06), (150.0, 0.024), (250.0, 0.012)];
    for lines in [&hum[..2], &hum, &[(150.0, 1.0), (50.0, 0.4), (300.0, 0.2)]] {
        let found = sum(lines);
        assert_within(found.frequency_hz, lines[0].0, 4e-5);
        assert_within(found.amplitudes[0], 1.0, 2e-5);
        assert_within(found.other_tones_hz[0], 50.0, 2e-5);
        assert!(
            found
                .warnings
                .iter()
                .any(|warning| warning.contains("another tone of") && warning.contains("50.0")),
            "{found:?}"
        );
    }
    let doubled = sum(&[(100.0, 1.0), (50.0, 0.1), (150.0, 0.08)]);
    assert!((doubled.frequency_hz - 50.0).abs() < 1e-4 && doubled.other_tones_hz.is_empty());
}

/// The head of a WAV file of one channel, up to its `size` bytes of samples.
fn wav_head(kind: &[u8; 4], float: bool, rate: u32, size: u32) -> Vec<u8> {
    let field = |value: u32, width: usize| {
        if kind == b"RIFX" {
            value.to_be_bytes()[4 - width..].to_vec()
        } else {
            value.to_le_bytes()[..width].to_vec()
        }
    };
    let (width, stated) = (if float { 4 } else { 2 }, |size: u32| {
        field(if kind == b"RF64" { u32::MAX } else { size }, 4)
    });
    let sizes = [
        &b"ds64"[..],
        &field(28, 4),
        &[0; 8],
        &u64::from(size).to_le_bytes(),
        &[0; 12],
    ]
    .concat();
    let format = [
        (16, 4),
        (if float { 3 } else { 1 }, 2),
        (1, 2),
        (rate, 4),
        (rate * width, 4),
        (width, 2),
        (8 * width, 2),
    ]
    .map(|(value, width)| field(value, width));
    [
        &kind[..],
        &stated(size + 36),
        b"WAVE",
        if kind == b"RF64" { &sizes } else { &[] },
        b"fmt ",
        &format.concat(),
        b"data",
        &stated(size),
    ]
    .concat()
}

#[test]
fn rf64_ends_where_ds64_says_and_big_endian_wav_is_read() {
    for kind in [b"RF64", b"RIFX", b"RIFF"] {
        let samples = (0..400).flat_map(|n| {
            if kind == b"RIFX" {
                (sample(n) as f32).to_be_bytes()
            } else {
                (sample(n) as f32).to_le_bytes()
            }
        });
        let file = [
            wav_head(kind, true, 1000, 1600),
            samples.collect(),
            b"LIST\x40\0\0\0".into(),
            vec![b'A'; 64],
        ]
        .concat();
        assert_eq!(assert_tone(analyze(file, None), "WAV").samples, 400);
    }
}

#[test]
fn binary_uff_with_uneven_doubles_has_either_width_of_abscissa() {
    for wide in [false, true] {
        let dataset = |name: &str, scale: f64| {
            let point = |n: usize| {
                [
                    if wide {
                        (n as f64 / 1e3).to_le_bytes().to_vec()
                    } else {
                        (n as f32 / 1e3).to_le_bytes().to_vec()
                    },
                    (scale * sample(n)).to_le_bytes().to_vec(),
                ]
            };
            let values = (0..400).flat_map(point).collect::<Vec<_>>().concat();
            let head = format!(
                "    -1\n    58b     1     2          11{:12}\n{name}\n\n\n\n\n    1\n{:10}{:10}{:10}\n{:10}\n\n\n\n",
                values.len(),
                4,
                400,
                0,
                17
            );
            [head.as_bytes(), &values, b"    -1\n"].concat()
        };
        let file = [
            dataset("first", 1.0),
            dataset("second", 1.0),
            dataset("third", 7.0),
        ]
        .concat();
        ["first", "second"]
            .iter()
            .for_each(|name| drop(assert_tone(analyze(&file, Some(name)), name)));
    }
}

#[test]
fn mat_and_tdms_are_read_or_say_how_to_convert_them() {
    let sandbox = Sandbox::new();
    python(&sandbox, "write_laboratory_files.py");
    let file = |name: &str| std::fs::read(sandbox.path(name)).unwrap();
    for (name, channel) in [
        ("rate.mat", None),
        ("struct.mat", None),
        ("time.mat", Some("force")),
        ("matrix.mat", Some("data_2")),
        ("log.tdms", Some("force")),
        ("log.tdms", Some("single")),
    ] {
        assert_tone(analyze(file(name), channel), name);
    }
    for (bytes, channel, said) in [
        (file("rate.mat")[..900].to_vec(), None, "MATLAB"),
        (file("log.tdms"), Some("raw"), "need scaling"),
        (b"MATLAB 7.3 MAT-file".to_vec(), None, "'-v7'"),
        (b"\xD0\xCF\x11\xE0 and so on".to_vec(), None, "Polytec"),
        ((0..=255).collect(), None, "is binary"),
    ] {
        let message = analyze(bytes, channel).unwrap_err();
        assert!(message.contains(said), "{message}");
    }
}

#[test]
fn a_table_that_is_too_long_for_the_memory_reads_the_same() {
    let mut text = b"time,force\r\n".to_vec();
    (0..1_100_000)
        .filter(|n| !(5000..5100).contains(n))
        .for_each(|n| write!(text, "{}.{:03},{:.4}\r\n", n / 1000, n % 1000, sample(n)).unwrap());
    assert_eq!(assert_tone(analyze(text, None), "long").samples, 1_099_900);
}

#[cfg(target_os = "linux")]
#[test]
fn a_wav_of_25_minutes_is_analyzed_in_little_memory() {
    let sandbox = Sandbox::new();
    let mut file = std::fs::File::create(sandbox.path("long.wav")).unwrap();
    file.write_all(&wav_head(b"RIFF", false, 48_000, 144_000_000))
        .unwrap();
    let angle = |n: u32| TAU * 37.1 * f64::from(n) / 48e3;
    let ten_seconds: Vec<u8> = (0..480_000)
        .flat_map(|n| {
            ((16384.0 * angle(n).cos() + 819.2 * (3.0 * angle(n)).sin()).round() as i16)
                .to_le_bytes()
        })
        .collect();
    (0..150).for_each(|_| file.write_all(&ten_seconds).unwrap());
    // The limit is on the address space, which is more than what is resident.
    let mut command = std::process::Command::new("sh");
    command.args([
        "-c",
        "ulimit -v 150000 && exec \"$0\" analyze long.wav --json",
        env!("CARGO_BIN_EXE_puresine"),
    ]);
    let found: serde_json::Value =
        serde_json::from_str(&expect(command.current_dir(sandbox.path("")).output().unwrap(), 0).0)
            .unwrap();
    assert!(found["samples"] == 72_000_000 && found["steady"] == true);
    assert_within(found["frequency_hz"].as_f64().unwrap(), 37.1, 1e-9);
    assert_within(found["amplitudes"][0].as_f64().unwrap(), 0.5, 2e-7);
    assert_within(found["thd"].as_f64().unwrap(), 0.05, 1e-6);
}
