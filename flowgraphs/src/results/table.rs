//! The columns of `points.csv`.

use super::{Coefficient, Point, Run, Signal};
use crate::spec::TestKind;
use std::collections::HashMap;

const COLUMNS: [&str; 9] = [
    "frequency_hz",
    "status",
    "start_s",
    "end_s",
    "periods",
    "distortion",
    "residual",
    "target_level",
    "jump",
];
const BACKBONE_COLUMNS: [&str; 2] = ["natural_frequency_hz", "damping_ratio"];
/// These come after the coefficients, and format 1 does not have them.
const HARMONICS: &str = "harmonics";
const SWEEP: &str = "sweep";
const LIMITED_BY: &str = "limited_by";
const CYCLES: &str = "cycles";
/// These come after the FRFs, from format 3 on.
const STABLE: &str = "stable";
const MODAL_COLUMNS: [&str; 4] = [
    "modal_amplitude",
    "other_modes_share",
    "damping_method",
    "modal_doubt",
];

pub(crate) struct Layout {
    columns: Vec<String>,
    names: Vec<String>,
    order: usize,
    backbone: bool,
    dwell: bool,
    stable: bool,
    modal: bool,
    harmonics: Vec<usize>,
}

/// A spreadsheet takes a cell that starts with one of these for a formula, unless it is quoted so.
fn as_text(name: &str) -> String {
    let quote = if name.starts_with(['=', '+', '-', '@', '\'']) {
        "'"
    } else {
        ""
    };
    format!("{quote}{name}")
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// One of a fixed list of words, in any letter case.
fn word<T: serde::de::DeserializeOwned>(name: &str, cell: &str) -> Result<T, String> {
    serde_json::from_value(cell.to_lowercase().into())
        .map_err(|error| format!("has in `{name}` an {error}"))
}

pub(super) fn column(name: &str, harmonic: usize, suffix: &str) -> String {
    format!("{}_h{harmonic}_{suffix}", as_text(name))
}

pub(super) fn line(cells: impl IntoIterator<Item = String>) -> String {
    // Quoting also what other locales take for a separator keeps a name in one cell there, too.
    let quoted = |cell: String| {
        if cell.contains([',', '"', ';']) {
            format!("\"{}\"", cell.replace('"', "\"\""))
        } else {
            cell
        }
    };
    cells.into_iter().map(quoted).collect::<Vec<_>>().join(",") + "\n"
}

impl Layout {
    pub fn of(Run { spec, columns, .. }: &Run) -> Self {
        let names = ["drive"]
            .into_iter()
            .chain(spec.channels().map(|channel| channel.name()))
            .map(String::from)
            .collect();
        Self {
            columns: columns.clone(),
            names,
            order: spec.report_harmonics(),
            backbone: spec.identifies_a_mode(),
            stable: spec.tells_stability()
                && !columns.iter().any(|name| name.eq_ignore_ascii_case(STABLE)),
            modal: spec.has_modal_sensors(),
            dwell: matches!(spec.test.kind, TestKind::Dwell | TestKind::TrackedDwell),
            harmonics: spec.harmonics(),
        }
    }

    pub fn header(&self) -> String {
        line(self.headings())
    }

    /// The first added column whose name is taken, whatever the letter case, or cannot be printed.
    pub fn bad_column(&self) -> Option<&String> {
        let headings: Vec<String> = self
            .headings()
            .iter()
            .map(|heading| heading.to_lowercase())
            .collect();
        let is_taken = |name: &str| {
            headings
                .iter()
                .filter(|&heading| *heading == as_text(name).to_lowercase())
                .count()
                > 1
        };
        self.columns.iter().find(|name| {
            name.is_empty()
                || name.trim() != *name
                || name.contains(char::is_control)
                || is_taken(name)
        })
    }

    fn headings(&self) -> Vec<String> {
        let fixed = COLUMNS
            .iter()
            .chain(BACKBONE_COLUMNS.iter().filter(|_| self.backbone))
            .map(|name| name.to_string());
        let harmonics = self.names.iter().flat_map(|name| {
            (1..=self.order)
                .flat_map(move |h| ["amp", "deg", "unc"].map(|suffix| column(name, h, suffix)))
        });
        let later = [HARMONICS, SWEEP, LIMITED_BY]
            .into_iter()
            .chain(self.dwell.then_some(CYCLES))
            .map(String::from);
        let frfs = self.names[2..].iter().flat_map(|name| {
            ["amp", "deg"].map(|suffix| format!("{}_frf_{suffix}", as_text(name)))
        });
        fixed
            .chain(harmonics)
            .chain(later)
            .chain(frfs)
            .chain(self.stable.then(|| STABLE.into()))
            .chain(
                MODAL_COLUMNS
                    .map(String::from)
                    .into_iter()
                    .filter(|_| self.modal),
            )
            .chain(self.columns.iter().map(|name| as_text(name)))
            .collect()
    }

    /// Numbers have the digits that it takes to read them back exactly.
    pub fn row(&self, point: &Point) -> String {
        let number = |value: f64| format!("{value:?}");
        let mut cells = vec![number(point.frequency_hz), point.status.to_string()];
        cells.extend(
            [
                point.start_s,
                point.end_s,
                point.periods,
                point.distortion,
                point.residual,
                point.target_level,
            ]
            .map(number),
        );
        cells.push(u8::from(point.jump).to_string());
        if self.backbone {
            cells.extend(
                [point.natural_frequency_hz, point.damping_ratio]
                    .map(|value| value.map(number).unwrap_or_default()),
            );
        }
        let coefficients = point.signals.iter().flat_map(|signal| &signal.harmonics);
        cells.extend(
            coefficients.flat_map(|value| {
                [value.amplitude, value.phase_deg, value.uncertainty].map(number)
            }),
        );
        cells.push(
            point
                .harmonics
                .iter()
                .map(usize::to_string)
                .collect::<Vec<_>>()
                .join(" "),
        );
        cells.extend([
            point.sweep.to_string(),
            point.limited_by.as_deref().map(as_text).unwrap_or_default(),
        ]);
        cells.extend(
            self.dwell
                .then(|| point.cycles.map(number).unwrap_or_default()),
        );
        let frf = |signal: &Signal| {
            [
                signal.harmonics[0].amplitude / point.signals[1].harmonics[0].amplitude,
                signal.harmonics[0].phase_deg,
            ]
        };
        cells.extend(point.signals.iter().skip(2).flat_map(frf).map(number));
        cells.extend(self.stable.then(|| text(point.stable.map(u8::from))));
        if self.modal {
            cells.extend(
                [point.modal_amplitude, point.other_modes_share]
                    .map(|value| text(value.map(number))),
            );
            cells.extend([text(point.damping_method), text(point.modal_doubt)]);
        }
        cells.extend(point.columns.iter().map(|column| number(column.1)));
        line(cells)
    }

    /// Also reads the file as a spreadsheet saves it: with other separators and decimal commas.
    pub fn parse(&self, text: &str) -> Result<Vec<Point>, String> {
        let start = text
            .to_ascii_lowercase()
            .find(COLUMNS[0])
            .ok_or("has no column `frequency_hz`")?;
        let start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let (skipped, text) = (text[..start].lines().count() as u64, &text[start..]);
        let reader = |delimiter: u8| {
            let mut builder = csv::ReaderBuilder::new();
            builder
                .delimiter(delimiter)
                .flexible(true)
                .trim(csv::Trim::All);
            builder.from_reader(text.as_bytes())
        };
        // Names may hold any separator, so the one counts that sets most of the fixed columns apart.
        let known = |&delimiter: &u8| {
            let headers = reader(delimiter).headers().cloned().unwrap_or_default();
            headers
                .iter()
                .filter(|name| COLUMNS.contains(&&*name.to_lowercase()))
                .count()
        };
        let delimiter = [b'|', b'\t', b';', b',']
            .into_iter()
            .max_by_key(known)
            .unwrap_or(b',');
        let mut reader = reader(delimiter);
        let key = |name: &str| name.trim_start_matches('\'').to_lowercase();
        let headers = reader.headers().map_err(|error| error.to_string())?;
        let positions: HashMap<String, usize> = headers
            .iter()
            .enumerate()
            .map(|(i, name)| (key(name), i))
            .collect();
        let mut points = Vec::new();
        for record in reader.records() {
            let record = record.map_err(|error| error.to_string())?;
            if record.iter().all(str::is_empty) {
                continue;
            }
            let line = skipped + record.position().map_or(0, csv::Position::line);
            let cell = |name: &str| {
                positions
                    .get(&key(name))
                    .and_then(|&i| record.get(i))
                    .ok_or(format!("has no column `{name}`"))
            };
            points.push(
                self.point(cell, delimiter != b',')
                    .map_err(|problem| format!("line {line} {problem}"))?,
            );
        }
        Ok(points)
    }

    fn point<'a>(
        &self,
        cell: impl Fn(&str) -> Result<&'a str, String>,
        decimal_commas: bool,
    ) -> Result<Point, String> {
        let number = |name: &str| {
            let text = cell(name)?;
            let parsed = if decimal_commas {
                text.replace(',', ".").parse()
            } else {
                text.parse()
            };
            parsed.map_err(|_| format!("has `{text}` for a number in `{name}`"))
        };
        let coefficient = |name: &str, h: usize| {
            let [amplitude, phase_deg, uncertainty] =
                ["amp", "deg", "unc"].map(|suffix| number(&column(name, h, suffix)));
            Ok(Coefficient {
                amplitude: amplitude?,
                phase_deg: phase_deg?,
                uncertainty: uncertainty?,
            })
        };
        let signal = |name: &String| {
            Ok(Signal {
                name: name.clone(),
                harmonics: (1..=self.order)
                    .map(|h| coefficient(name, h))
                    .collect::<Result<_, String>>()?,
            })
        };
        // A program's own column may have the name of one that came later.
        let is_users = |name: &str| {
            self.columns
                .iter()
                .any(|own| own.eq_ignore_ascii_case(name))
        };
        let filled = |name: &str| {
            cell(name)
                .ok()
                .filter(|text| !text.is_empty() && !is_users(name))
        };
        let optional = |name: &str| filled(name).map(|_| number(name)).transpose();
        let [amplitude, share, method, doubt] = MODAL_COLUMNS;
        let harmonics = cell(HARMONICS).map_or(Ok(self.harmonics.clone()), |text| {
            let list = text
                .split_whitespace()
                .map(str::parse)
                .collect::<Result<_, _>>();
            list.map_err(|_| format!("has `{text}` for a list of whole numbers in `{HARMONICS}`"))
        })?;
        let limiter = |text: &str| {
            self.names.iter().find(|name| {
                [name, &&as_text(name)]
                    .iter()
                    .any(|name| name.to_lowercase() == text.to_lowercase())
            })
        };
        let limited_by = cell(LIMITED_BY)
            .ok()
            .filter(|text| !text.is_empty())
            .map(|text| {
                limiter(text)
                    .cloned()
                    .ok_or(format!("has `{text}` for a channel in `{LIMITED_BY}`"))
            });
        Ok(Point {
            harmonics,
            sweep: optional(SWEEP)?.map_or(1, |sweep: f64| (sweep as usize).max(1)),
            limited_by: limited_by.transpose()?,
            cycles: optional(CYCLES)?,
            stable: optional(STABLE)?.map(|flag: f64| flag != 0.0),
            modal_amplitude: optional(amplitude)?,
            other_modes_share: optional(share)?,
            damping_method: filled(method).map(|text| word(method, text)).transpose()?,
            modal_doubt: filled(doubt).map(|text| word(doubt, text)).transpose()?,
            columns: self
                .columns
                .iter()
                .map(|name| Ok((name.clone(), number(name)?)))
                .collect::<Result<_, String>>()?,
            frequency_hz: number("frequency_hz")?,
            status: word("status", cell("status")?)?,
            start_s: number("start_s")?,
            end_s: number("end_s")?,
            periods: number("periods")?,
            distortion: number("distortion")?,
            residual: number("residual")?,
            target_level: number("target_level")?,
            jump: number("jump")? != 0.0,
            natural_frequency_hz: optional(BACKBONE_COLUMNS[0])?,
            damping_ratio: optional(BACKBONE_COLUMNS[1])?,
            signals: self
                .names
                .iter()
                .map(signal)
                .collect::<Result<_, String>>()?,
        })
    }
}
