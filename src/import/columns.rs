//! Works out a table's separator, its rows of names and units, and its time column.

use super::Decimal;
use super::number::{is_number, parse};
use anyhow::{Context, Result, ensure};

/// How many rows may come before the numbers, and are looked at to tell the layout.
const HEAD_ROWS: usize = 2000;
const MOST_COLUMNS: usize = 20_000;
const TIME_NAMES: [&str; 13] = [
    "time",
    "t",
    "timestamp",
    "xvalue",
    "seconds",
    "secs",
    "elapsed",
    "elapsedtime",
    "zeit",
    "temps",
    "tiempo",
    "tempo",
    "tijd",
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Separator {
    Byte(u8),
    Spaces,
}

pub struct Columns {
    pub separator: Separator,
    /// The lines before the first row of numbers.
    pub preamble: Vec<Vec<String>>,
    /// The first rows of numbers.
    pub sample: Vec<Vec<String>>,
    pub names: Vec<String>,

    pub numeric: Vec<usize>,
}

impl Separator {
    /// Calls `each` with a line's cells, without their quotes and padding.
    pub fn split<'a>(self, line: &'a str, mut each: impl FnMut(&'a str)) {
        let mut quoted = false;
        let is_separator = |c: char| {
            quoted ^= c == '"';
            !quoted && if let Self::Byte(byte) = self { c == char::from(byte) } else { c.is_whitespace() }
        };
        let cells = line.split(is_separator).filter(|cell| self != Self::Spaces || !cell.is_empty());
        cells.for_each(|cell| each(cell.trim().trim_matches('"').trim()));
    }

    fn cells(self, line: &str) -> Vec<String> {
        let mut cells = Vec::new();
        // NumPy and Octave write their names behind a comment sign.
        let line = if self == Self::Spaces { line.trim_start_matches(['#', '%']) } else { line };
        self.split(line, |cell| cells.extend((cells.len() <= MOST_COLUMNS).then(|| cell.replace("\"\"", "\""))));
        cells
    }

    /// A comma comes late, since it may be the decimal mark of a table separated otherwise.
    fn find(lines: &[&str]) -> Self {
        let late: Vec<_> =
            lines.iter().rev().filter(|line| !line.trim().is_empty()).take(lines.len().div_ceil(2)).collect();
        let splits = |separator: Self, holds: &dyn Fn(Vec<String>) -> bool| {
            2 * late.iter().filter(|line| holds(separator.cells(line))).count() > late.len()
        };
        let all_numbers =
            |cells: Vec<String>| cells.len() > 1 && cells.iter().all(|cell| is_number(cell) && !cell.ends_with(','));
        let byte = |byte: u8| Some(Self::Byte(byte)).filter(|&separator| splits(separator, &|cells| cells.len() > 1));
        let spaces = splits(Self::Spaces, &all_numbers).then_some(Self::Spaces);
        byte(b';').or(byte(b'\t')).or(byte(b'|')).or(spaces).or(byte(b',')).unwrap_or(Self::Byte(b'\t'))
    }
}

impl Columns {
    pub fn find(text: &str, decimal: Option<Decimal>) -> Result<Self> {
        let lines: Vec<&str> = text.lines().take(HEAD_ROWS).collect();
        let columns = Self::with(Separator::find(&lines), &lines)?;
        // One column with decimal commas looks like two of whole numbers, under a single name.
        let is_pair = |row: &Vec<String>| {
            row.len() <= 2
                && row.iter().all(|cell| !cell.contains('.'))
                && row.get(1).is_none_or(|cell| !cell.starts_with('-'))
        };
        if columns.separator == Separator::Byte(b',')
            && columns.sample.iter().all(is_pair)
            && decimal != Some(Decimal::Point)
        {
            let header = columns.preamble.iter().rfind(|row| row.iter().any(|cell| !cell.is_empty()));
            ensure!(
                header.is_some() || decimal.is_some(),
                "may hold two columns, or one with decimal commas; give --decimal point or comma"
            );
            if header.is_none_or(|row| row.len() == 1) {
                return Self::with(Separator::Byte(b'\t'), &lines);
            }
        }
        Ok(columns)
    }

    fn with(separator: Separator, lines: &[&str]) -> Result<Self> {
        let mut rows: Vec<Vec<String>> = lines.iter().map(|line| separator.cells(line)).collect();
        let width = rows.iter().map(Vec::len).max().unwrap_or(0);
        ensure!(
            width <= MOST_COLUMNS,
            "has more than {MOST_COLUMNS} columns; each channel must be a column, not a row"
        );
        let has_number = |row: &[String], i: usize| row.get(i).is_some_and(|cell| is_number(cell));
        let has_text = |row: &[String], i: usize| row.get(i).is_some_and(|cell| !cell.is_empty() && !is_number(cell));
        // A column that ends early still has more numbers than words.
        let count = |test: &dyn Fn(&[String], usize) -> bool, i: usize| rows.iter().filter(|row| test(row, i)).count();
        let numeric: Vec<usize> = (0..width).filter(|&i| count(&has_number, i) > count(&has_text, i).max(3)).collect();
        let labels_rows = 2 * count(&has_text, 0) > rows.len();
        let is_data = |row: &Vec<String>| {
            let numbers = numeric.iter().filter(|&&i| has_number(row, i)).count();
            2 * numbers > numeric.len()
                && !numeric.iter().any(|&i| has_text(row, i))
                && (labels_rows || !has_text(row, 0))
        };
        let labview_header =
            rows.iter().enumerate().filter(|(_, row)| row.first().is_some_and(|cell| cell.contains("End_of_Header")));
        let earliest = labview_header.take(2).last().map_or(0, |(index, _)| index + 1);
        let is_labview_data =
            |row: &Vec<String>| earliest > 0 && numeric.iter().any(|&i| has_number(row, i)) && !has_text(row, 0);
        let start = rows[earliest..].iter().position(|row| is_data(row) || is_labview_data(row));
        let mut start =
            earliest + start.context("is not a WAV, UFF or LVM file, nor a table with columns of numbers")?;
        // Under a row of names, a row with numbers is a damaged row of data, and must be refused as one.
        let numbers_in = |row: &[String]| numeric.iter().filter(|&&i| has_number(row, i)).count();
        if let [.., names, row] = &rows[earliest..start]
            && numbers_in(row) > 0
            && row.len() == names.len()
            && numeric.iter().all(|&i| has_text(names, i))
            && !row.iter().any(|cell| time_unit_in_name(cell).is_some())
            && names.iter().any(|cell| time_unit_in_name(cell).is_some())
        {
            start -= 1;
        }
        let sample = rows.split_off(start);

        // Of the rows just above the numbers that fill their columns, the first has the names.
        let fills = |row: &&Vec<String>| {
            2 * numeric.iter().filter(|&&i| row.get(i).is_some_and(|cell| !cell.is_empty())).count() > numeric.len()
        };
        let filled =
            rows[earliest..].iter().rev().filter(|row| row.iter().any(|cell| !cell.is_empty())).take_while(fills);
        let mut heads: Vec<&Vec<String>> = filled.take(2).collect();
        let is_unit = |cell: &String| {
            cell.chars().count() <= 6
                || cell.starts_with(['[', '('])
                || cell.contains('/')
                || cell.to_lowercase().ends_with('s')
        };
        if heads.len() == 2
            && (!heads[0].iter().all(is_unit)
                || heads[0]
                    .iter()
                    .any(|cell| cell.len() > 1 && time_unit_in_name(cell).is_some() && !cell.starts_with("sec")))
        {
            heads.pop();
        }
        let cell = |row: Option<&&Vec<String>>, i: usize| {
            row.and_then(|row| row.get(i)).map_or("", |cell| cell.trim_start_matches(['#', '%', ' '])).to_owned()
        };
        let names = (0..width)
            .map(|i| Some(cell(heads.last(), i)).filter(|name| !name.is_empty()).unwrap_or(format!("column {}", i + 1)))
            .collect();

        Ok(Self { separator, names, preamble: rows, sample, numeric })
    }

    /// Takes the names from whichever row above the numbers has `wanted`.
    pub fn prefer_row_with(&mut self, wanted: &str) {
        let has = |row: &[String]| row.iter().any(|cell| cell.eq_ignore_ascii_case(wanted));
        let last = self.numeric.last().copied().unwrap_or(0);
        if let Some(row) =
            self.preamble.iter().rfind(|row| row.len() > last && has(row) && !has(&self.names) && !is_number(wanted))
        {
            self.names.iter_mut().zip(row).for_each(|(name, cell)| name.clone_from(cell));
        }
    }

    /// The columns that are named as times, each with the seconds in its unit.
    pub fn times(&self) -> Vec<(usize, Result<f64>)> {
        let named = |&i: &usize| Some((i, time_unit_in_name(&self.names[i])?));
        let scaled = |(i, unit): (usize, String)| {
            // Failing a unit in the name, look in the rows under it.
            let cells = self
                .preamble
                .iter()
                .rev()
                .filter_map(|row| row.get(i))
                .take_while(|cell| !cell.ends_with(&self.names[i]));
            let below: Vec<_> = cells.filter(|cell| !cell.is_empty()).map(|cell| seconds_in(cell)).collect();
            let from_rows = below.into_iter().reduce(Result::or).unwrap_or(Ok(1.0));
            (i, if unit.is_empty() { from_rows } else { seconds_in(&unit) })
        };
        self.numeric.iter().filter_map(named).map(scaled).collect()
    }

    /// The sample rate that a line above the table states, for one column.
    pub fn stated_rate_hz(&self, column: usize) -> Option<f64> {
        let number = |cell: &str| parse(cell, if cell.contains('.') { Decimal::Point } else { Decimal::Comma });
        self.preamble.iter().find_map(|row| {
            let line = row.join(" ").to_lowercase();
            if line.starts_with("delta_x") {
                return number(row.get(column)?).map(f64::recip);
            }
            let (_, rest) = ["sample rate", "sampling rate", "sample_rate", "samplerate", "sampling frequency"]
                .iter()
                .find_map(|key| line.split_once(key))?;
            let digits = rest
                .trim_start_matches(|c: char| !c.is_ascii_digit())
                .split(|c: char| !c.is_ascii_digit() && !".,e+".contains(c))
                .next()?;
            // 1,000 and 1.000 could be either, and so could a number that the separator has cut.
            let is_plain = !digits.contains(['.', ',']) || super::number::proven_mark(digits).is_some();
            let is_whole =
                rest.split_whitespace().filter(|word| word.starts_with(|c: char| c.is_ascii_digit())).count() <= 1;
            let factor = [("khz", 1e3), ("ks/s", 1e3), ("mhz", 1e6), ("ms/s", 1e6)]
                .iter()
                .find(|unit| rest.contains(unit.0))
                .map_or(1.0, |unit| unit.1);
            number(digits).filter(|_| is_plain && is_whole).map(|rate| rate * factor)
        })
    }
}

/// For a name such as `Time [ms]` or `t_s`, its unit, which may be empty.
fn time_unit_in_name(name: &str) -> Option<String> {
    let name = name.to_lowercase().replace("x_value", "xvalue").replace("elapsed time", "time");
    let mut words = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty() && *word != "in");
    TIME_NAMES.contains(&words.next()?).then(|| words.next_back().unwrap_or_default().to_owned())
}

fn seconds_in(unit: &str) -> Result<f64> {
    Ok(match unit.to_lowercase().trim_matches(['[', ']', '(', ')', ' ']) {
        "" | "-" | "s" | "sec" | "secs" | "second" | "seconds" | "stamp" => 1.0,
        "ms" | "msec" | "millis" | "milliseconds" => 1e-3,
        "us" | "µs" | "μs" | "usec" | "microseconds" => 1e-6,
        "ns" => 1e-9,
        "min" | "minutes" => 60.0,
        other => {
            anyhow::bail!("its time column has the unit `{other}`, which is not s, ms, us, ns or min; give --rate")
        }
    })
}
