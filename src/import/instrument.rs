//! What instruments write about their samples, above them or beside them.

use super::Decimal;
use super::number::{is_number, parse, proven_mark};

/// Settings stand beside no more rows than this.
const MOST_SETTINGS: usize = 64;
const RATE_KEYS: [&str; 5] = [
    "sample rate",
    "sampling rate",
    "sample_rate",
    "samplerate",
    "sampling frequency",
];
/// As Tektronix, Keysight and Rigol name the time from one sample to the next.
const STEP_KEYS: [&str; 4] = ["sample interval", "sampling interval", "xinc", "tinc"];

pub type Row = Vec<String>;

fn cell(row: &Row, index: usize) -> &str {
    row.get(index).map_or("", String::as_str)
}

fn number(cell: &str) -> Option<f64> {
    parse(
        cell,
        if cell.contains('.') {
            Decimal::Point
        } else {
            Decimal::Comma
        },
    )
}

/// Columns of keys and values that stand beside the first samples, as in Tektronix's files.
pub struct SideSettings {
    /// The first column of samples to their right.
    pub next_column: usize,
    pub rows: Vec<Row>,
}

impl SideSettings {
    /// Takes all such columns out of `rows`.
    pub fn take(rows: &mut [Row]) -> Vec<Self> {
        let late = &rows[MOST_SETTINGS.min(rows.len() * 3 / 4)..];
        let width = rows.iter().map(Vec::len).max().unwrap_or(0).min(256);
        let is_empty: Vec<bool> = (0..width)
            .map(|i| late.iter().all(|row| cell(row, i).is_empty()))
            .collect();
        // LabVIEW leaves its first column empty where it writes no times.
        let is_labview = rows
            .iter()
            .any(|row| cell(row, 0).contains("End_of_Header"));
        let (mut found, mut first) = (Vec::new(), 0);
        while let Some(next_column) = (first..width).find(|&i| !is_empty[i]) {
            let is_setting = |row: &&Row| {
                is_number(cell(row, next_column))
                    && (first..next_column)
                        .any(|i| !cell(row, i).is_empty() && !is_number(cell(row, i)))
            };
            if rows
                .iter()
                .filter(|row| is_number(cell(row, next_column + 1)))
                .filter(is_setting)
                .count()
                >= 2
                && !is_labview
            {
                let take = |row: &mut Row| {
                    row.iter_mut()
                        .take(next_column)
                        .skip(first)
                        .map(std::mem::take)
                        .skip_while(String::is_empty)
                        .collect()
                };
                found.push(Self {
                    next_column,
                    rows: rows.iter_mut().take(MOST_SETTINGS).map(take).collect(),
                });
            }
            first = next_column + 1;
        }
        found
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.rows
            .iter()
            .find(|row| cell(row, 0).eq_ignore_ascii_case(key))
            .map(|row| cell(row, 1))
            .filter(|value| !value.is_empty())
    }
}

/// In Rigol's files, the row of names and the place in it of `Increment`, whose value stands below.
pub fn increment(rows: &[Row]) -> Option<(usize, usize)> {
    let is_pair = |pair: &[String]| {
        pair[0].eq_ignore_ascii_case("start") && pair[1].eq_ignore_ascii_case("increment")
    };
    rows.iter()
        .enumerate()
        .find_map(|(index, row)| Some((index, row.windows(2).position(is_pair)? + 1)))
}

/// What LabVIEW's `X_Dimension` says, unless that is time.
pub fn abscissa(rows: &[Row]) -> Option<String> {
    let row = rows
        .iter()
        .find(|row| cell(row, 0).eq_ignore_ascii_case("x_dimension"))?;
    let dimensions = || {
        row[1..]
            .iter()
            .filter(|cell| !cell.is_empty())
            .map(|cell| cell.to_lowercase())
    };
    dimensions().find(|dimension| dimension.starts_with("freq"))
}

/// A warning if LabVIEW has rounded `Delta_X` to so few digits that the rate suffers. It writes six decimals.
pub fn rounded_step(rows: &[Row], column: usize) -> Option<String> {
    let row = rows
        .iter()
        .find(|row| cell(row, 0).eq_ignore_ascii_case("delta_x"))?;
    let (text, step) = (cell(row, column), number(cell(row, column))?);
    let mantissa = text
        .split(['e', 'E'])
        .next()?
        .trim_start_matches(['0', '.', ',', '+']);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let doubt = 0.5 * 10_f64.powi(step.log10().floor() as i32 + 1 - digits) / step;
    let is_whole = (step.recip() - step.recip().round()).abs() < 1e-6;
    (doubt > if is_whole { 1e-3 } else { 1e-4 }).then(|| {
        let percent = crate::figures::percent(doubt);
        format!("the step `{text}` has only {digits} digits, so every frequency may be {percent} off; give --rate")
    })
}

/// The sample rate that `rows` state for one column.
pub fn stated_rate_hz(rows: &[Row], column: usize) -> Option<f64> {
    let below = |(row, place): (usize, usize)| {
        rows[row + 1..]
            .iter()
            .find_map(|row| number(cell(row, place)))
    };
    increment(rows)
        .and_then(below)
        .map(f64::recip)
        .or_else(|| rows.iter().find_map(|row| rate_in(row, column)))
}

fn rate_in(row: &Row, column: usize) -> Option<f64> {
    let line = row.join(" ").to_lowercase();
    if line.starts_with("delta_x") {
        return number(cell(row, column)).map(f64::recip);
    }
    let after = |keys: &[&str]| keys.iter().find_map(|key| Some(line.split_once(key)?.1));
    let rest = after(&RATE_KEYS).or(after(&STEP_KEYS))?;
    let digits = rest
        .trim_start_matches(|c: char| !c.is_ascii_digit())
        .split(|c: char| !c.is_ascii_digit() && !".,e+-".contains(c))
        .next()?;
    // 1,000 and 1.000 could be either, and so could a number that the separator has cut.
    let is_plain = !digits.contains(['.', ',']) || proven_mark(digits).is_some();
    let is_whole = rest
        .split_whitespace()
        .filter(|word| word.starts_with(|c: char| c.is_ascii_digit()))
        .all(|word| word.starts_with(digits));
    let factor = |units: &[(&str, f64)]| {
        units
            .iter()
            .find(|unit| rest.contains(unit.0))
            .map_or(1.0, |unit| unit.1)
    };
    let value = number(digits).filter(|_| is_plain && is_whole)?;
    Some(match after(&RATE_KEYS) {
        Some(_) => {
            value
                * factor(&[
                    ("khz", 1e3),
                    ("ks/s", 1e3),
                    ("ksa/s", 1e3),
                    ("mhz", 1e6),
                    ("ms/s", 1e6),
                    ("msa/s", 1e6),
                    ("gs/s", 1e9),
                    ("gsa/s", 1e9),
                ])
        }
        None => factor(&[("ms", 1e3), ("us", 1e6), ("µs", 1e6), ("ns", 1e9)]) / value,
    })
}
