//! A level 5 MAT file with one variable per column of `points.csv`.

use puresine_flowgraphs::results::{Coefficient, Point, Results};
use std::collections::HashSet;

/// The format's codes for types of data, and for classes of array.
const INT8: u32 = 1;
const INT32: u32 = 5;
const UINT32: u32 = 6;
const DOUBLE: u32 = 9;
const MATRIX: u32 = 14;
const UTF16: u32 = 17;
const CELL_CLASS: u32 = 1;
const CHAR_CLASS: u32 = 4;
const DOUBLE_CLASS: u32 = 6;

pub fn variables(results: &Results) -> Vec<u8> {
    let points = &results.points;
    let mut file = format!(
        "{:116}",
        format!(
            "MATLAB 5.0 MAT-file, written by puresine {}",
            env!("CARGO_PKG_VERSION")
        )
    )
    .into_bytes();
    file.extend(b"\0\0\0\0\0\0\0\0\x00\x01IM");
    let mut column = |name: &str, value: &dyn Fn(&Point) -> Option<f64>| {
        if let Some(values) = points.iter().map(value).collect::<Option<Vec<f64>>>() {
            let bytes: Vec<u8> = values
                .iter()
                .flat_map(|value| value.to_le_bytes())
                .collect();
            file.extend(array(
                name,
                DOUBLE_CLASS,
                (values.len(), 1),
                element(DOUBLE, &bytes),
            ));
        }
    };
    column("frequency_hz", &|point| Some(point.frequency_hz));
    column("start_s", &|point| Some(point.start_s));
    column("end_s", &|point| Some(point.end_s));
    column("periods", &|point| Some(point.periods));
    column("distortion", &|point| Some(point.distortion));
    column("residual", &|point| Some(point.residual));
    column("target_level", &|point| Some(point.target_level));
    column("jump", &|point| Some(point.jump.into()));
    column("natural_frequency_hz", &|point| point.natural_frequency_hz);
    column("damping_ratio", &|point| point.damping_ratio);
    column("sweep", &|point| Some(point.sweep as f64));
    column("cycles", &|point| point.cycles);
    column("stable", &|point| point.stable.map(f64::from));
    column("modal_amplitude", &|point| point.modal_amplitude);
    column("other_modes_share", &|point| point.other_modes_share);
    let signals = points.first().map_or(&[][..], |point| &point.signals);
    let prefixes = identifiers(signals.iter().map(|signal| signal.name.as_str()));
    for (index, (signal, prefix)) in signals.iter().zip(&prefixes).enumerate() {
        if index > 1 {
            column(&format!("{prefix}_frf_amp"), &|point| {
                Some(
                    point.coefficient(&signal.name, 1)?.amplitude
                        / point.signals[1].harmonics[0].amplitude,
                )
            });
            column(&format!("{prefix}_frf_deg"), &|point| {
                Some(point.coefficient(&signal.name, 1)?.phase_deg)
            });
        }
        for h in 1..=signal.harmonics.len() {
            let of = |point: &Point| -> Coefficient { point.signals[index].harmonics[h - 1] };
            column(&format!("{prefix}_h{h}_amp"), &|point| {
                Some(of(point).amplitude)
            });
            column(&format!("{prefix}_h{h}_deg"), &|point| {
                Some(of(point).phase_deg)
            });
            column(&format!("{prefix}_h{h}_unc"), &|point| {
                Some(of(point).uncertainty)
            });
        }
    }
    let added = identifiers(results.run.columns.iter().map(String::as_str));
    for (index, name) in added.iter().enumerate() {
        column(&format!("user_{name}"), &|point| {
            point.columns.get(index).map(|column| column.1)
        });
    }
    file.extend(cells(
        "status",
        points
            .iter()
            .map(|point| point.status.to_string())
            .collect(),
    ));
    let listed = |point: &Point| {
        point
            .harmonics
            .iter()
            .map(usize::to_string)
            .collect::<Vec<_>>()
            .join(" ")
    };
    file.extend(cells("harmonics", points.iter().map(listed).collect()));
    file.extend(cells(
        "limited_by",
        points
            .iter()
            .map(|point| point.limited_by.clone().unwrap_or_default())
            .collect(),
    ));
    if points.iter().any(|point| point.damping_method.is_some()) {
        let words = |word: fn(&Point) -> Option<String>| {
            points
                .iter()
                .map(|point| word(point).unwrap_or_default())
                .collect()
        };
        file.extend(cells(
            "damping_method",
            words(|point| Some(point.damping_method?.to_string())),
        ));
        file.extend(cells(
            "modal_doubt",
            words(|point| Some(point.modal_doubt?.to_string())),
        ));
    }
    file.extend(cells(
        "signal_names",
        signals.iter().map(|signal| signal.name.clone()).collect(),
    ));
    file.extend(cells("signal_prefixes", prefixes));
    file.extend(text("run_json", &results.run.to_json()));
    file
}

/// Distinct MATLAB identifiers, short enough to take a suffix.
fn identifiers<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut taken = HashSet::new();
    let identifier = |name: &str| {
        let legal: String = name
            .chars()
            .take(45)
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
            .collect();
        let base = if legal.starts_with(|c: char| c.is_ascii_alphabetic()) {
            legal
        } else {
            format!("x{legal}")
        };
        [base.clone()]
            .into_iter()
            .chain((2..).map(|n| format!("{base}_{n}")))
            .find(|candidate| taken.insert(candidate.clone()))
    };
    names.filter_map(identifier).collect()
}

fn element(kind: u32, data: &[u8]) -> Vec<u8> {
    let mut bytes = [
        &kind.to_le_bytes(),
        &(data.len() as u32).to_le_bytes(),
        data,
    ]
    .concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}

fn array(name: &str, class: u32, (rows, columns): (usize, usize), contents: Vec<u8>) -> Vec<u8> {
    let pair = |first: u32, second: u32| [first.to_le_bytes(), second.to_le_bytes()].concat();
    let parts = [
        element(UINT32, &pair(class, 0)),
        element(INT32, &pair(rows as u32, columns as u32)),
        element(INT8, name.as_bytes()),
        contents,
    ];
    element(MATRIX, &parts.concat())
}

fn text(name: &str, value: &str) -> Vec<u8> {
    // Readers disagree on the length of a character that takes two UTF-16 units.
    let bytes: Vec<u8> = value
        .chars()
        .flat_map(|c| u16::try_from(c).unwrap_or(0xFFFD).to_le_bytes())
        .collect();
    array(
        name,
        CHAR_CLASS,
        (1, bytes.len() / 2),
        element(UTF16, &bytes),
    )
}

fn cells(name: &str, values: Vec<String>) -> Vec<u8> {
    array(
        name,
        CELL_CLASS,
        (values.len(), 1),
        values.iter().flat_map(|value| text("", value)).collect(),
    )
}
