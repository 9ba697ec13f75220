//! Works out a table's separator, its rows of names and units, and its time column.

use super::Decimal;
use super::instrument::{Row, SideSettings, increment, stated_rate_hz};
use super::number::{is_number, parse};
use super::time_column::{seconds_in, unit_in_name};
use anyhow::{Context, Result, ensure};

/// How many rows may come before the numbers, and are looked at to tell the layout.
pub const HEAD_ROWS: usize = 2000;
const MOST_COLUMNS: usize = 20_000;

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
    settings: Vec<SideSettings>,
}

impl Separator {
    /// Calls `each` with a line's cells, without their quotes and padding.
    pub fn split<'a>(self, line: &'a str, mut each: impl FnMut(&'a str)) {
        let mut quoted = false;
        let is_separator = |c: char| {
            quoted ^= c == '"';
            !quoted
                && if let Self::Byte(byte) = self {
                    c == char::from(byte)
                } else {
                    c.is_whitespace()
                }
        };
        let cells = line
            .split(is_separator)
            .filter(|cell| self != Self::Spaces || !cell.is_empty());
        cells.for_each(|cell| each(cell.trim().trim_matches('"').trim()));
    }

    /// The likeliest for one line alone.
    pub fn guess(line: &str) -> Self {
        let found = b";\t|,".iter().find(|byte| line.as_bytes().contains(byte));
        Self::Byte(found.copied().unwrap_or(b','))
    }

    fn cells(self, line: &str) -> Vec<String> {
        let mut cells = Vec::new();
        // NumPy and Octave write their names behind a comment sign.
        let line = if self == Self::Spaces {
            line.trim_start_matches(['#', '%'])
        } else {
            line
        };
        self.split(line, |cell| {
            cells.extend((cells.len() <= MOST_COLUMNS).then(|| cell.replace("\"\"", "\"")))
        });
        cells
    }

    /// A comma comes late, since it may be the decimal mark of a table separated otherwise.
    fn find(lines: &[&str]) -> Self {
        let late: Vec<_> = lines
            .iter()
            .rev()
            .filter(|line| !line.trim().is_empty())
            .take(lines.len().div_ceil(2))
            .collect();
        let splits = |separator: Self, holds: &dyn Fn(Vec<String>) -> bool| {
            2 * late
                .iter()
                .filter(|line| holds(separator.cells(line)))
                .count()
                > late.len()
        };
        let all_numbers = |cells: Vec<String>| {
            cells.len() > 1
                && cells
                    .iter()
                    .all(|cell| is_number(cell) && !cell.ends_with(','))
        };
        let byte = |byte: u8| {
            Some(Self::Byte(byte)).filter(|&separator| splits(separator, &|cells| cells.len() > 1))
        };
        let spaces = splits(Self::Spaces, &all_numbers).then_some(Self::Spaces);
        byte(b';')
            .or(byte(b'\t'))
            .or(byte(b'|'))
            .or(spaces)
            .or(byte(b','))
            .unwrap_or(Self::Byte(b'\t'))
    }
}

impl Columns {
    pub fn find(head: &[String], decimal: Option<Decimal>) -> Result<Self> {
        let lines: Vec<&str> = head.iter().map(String::as_str).collect();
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
            let header = columns
                .preamble
                .iter()
                .rfind(|row| row.iter().any(|cell| !cell.is_empty()));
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
        let settings = SideSettings::take(&mut rows);
        let has_number = |row: &[String], i: usize| row.get(i).is_some_and(|cell| is_number(cell));
        let has_text = |row: &[String], i: usize| {
            row.get(i)
                .is_some_and(|cell| !cell.is_empty() && !is_number(cell))
        };
        // A column that ends early still has more numbers than words.
        let count = |test: &dyn Fn(&[String], usize) -> bool, i: usize| {
            rows.iter().filter(|row| test(row, i)).count()
        };
        let mut numeric: Vec<usize> = (0..width)
            .filter(|&i| count(&has_number, i) > count(&has_text, i).max(3))
            .collect();
        let labels_rows = 2 * count(&has_text, 0) > rows.len();
        let is_data = |row: &Vec<String>| {
            let numbers = numeric.iter().filter(|&&i| has_number(row, i)).count();
            2 * numbers > numeric.len()
                && !numeric.iter().any(|&i| has_text(row, i))
                && (labels_rows || !has_text(row, 0))
        };
        let labview_header = rows.iter().enumerate().filter(|(_, row)| {
            row.first()
                .is_some_and(|cell| cell.contains("End_of_Header"))
        });
        let earliest = labview_header
            .take(2)
            .last()
            .map_or(0, |(index, _)| index + 1);
        let is_labview_data = |row: &Vec<String>| {
            earliest > 0 && numeric.iter().any(|&i| has_number(row, i)) && !has_text(row, 0)
        };
        let start = rows[earliest..]
            .iter()
            .position(|row| is_data(row) || is_labview_data(row));
        let mut start = earliest
            + start.context(
                "is not a table with columns of numbers, nor a WAV, TDMS, MAT or UFF file",
            )?;
        // Under a row of names, a row with numbers is a damaged row of data, and must be refused as one.
        let numbers_in = |row: &[String]| numeric.iter().filter(|&&i| has_number(row, i)).count();
        if let [.., names, row] = &rows[earliest..start]
            && numbers_in(row) > 0
            && row.len() == names.len()
            && numeric.iter().all(|&i| has_text(names, i))
            && !row.iter().any(|cell| unit_in_name(cell).is_some())
            && names.iter().any(|cell| unit_in_name(cell).is_some())
        {
            start -= 1;
        }
        // An oscilloscope may begin with times that have no samples.
        let is_blank = |row: &Row| {
            has_number(row, 0) && row.len() > 1 && row[1..].iter().all(String::is_empty)
        };
        start -= rows[earliest..start]
            .iter()
            .rev()
            .take_while(|row| is_blank(row))
            .count();
        let sample = rows.split_off(start);

        // Of the rows just above the numbers that fill their columns, the first has the names.
        let fills = |row: &&Vec<String>| {
            2 * numeric
                .iter()
                .filter(|&&i| row.get(i).is_some_and(|cell| !cell.is_empty()))
                .count()
                > numeric.len()
        };
        let is_unit = |cell: &String| {
            cell.chars().count() <= 6
                || cell.starts_with(['[', '('])
                || cell.contains('/')
                || cell.to_lowercase().ends_with('s')
        };
        let above: Vec<_> = rows[earliest..]
            .iter()
            .rev()
            .filter(|row| row.iter().any(|cell| !cell.is_empty()))
            .take(2)
            .collect();
        let mut heads: Vec<&Vec<String>> = match above[..] {
            // A row of units may leave some of its cells empty.
            [units, names]
                if fills(&names) && units.len() == names.len() && units.iter().all(is_unit) =>
            {
                above
            }
            _ => above.into_iter().take_while(fills).collect(),
        };
        if heads.len() == 2
            && (!heads[0].iter().all(is_unit)
                || heads[0].iter().any(|cell| {
                    cell.len() > 1
                        && unit_in_name(cell).is_some()
                        && !cell.to_lowercase().starts_with("sec")
                }))
        {
            heads.pop();
        }
        // Rigol's first column counts the samples.
        if let Some((names, _)) = increment(&rows).filter(|_| numeric.len() > 1) {
            heads = vec![&rows[names]];
            numeric.remove(0);
        }
        let cell = |row: Option<&&Vec<String>>, i: usize| {
            row.and_then(|row| row.get(i))
                .map_or("", |cell| cell.trim_start_matches(['#', '%', ' ']))
                .to_owned()
        };
        let mut names: Vec<String> = (0..width)
            .map(|i| {
                Some(cell(heads.last(), i))
                    .filter(|name| !name.is_empty())
                    .unwrap_or(format!("column {}", i + 1))
            })
            .collect();

        for settings in settings.iter().filter(|_| heads.is_empty()) {
            let unit = settings.value("Horizontal Units").unwrap_or("s");
            let given = [
                Some(format!("time [{unit}]")),
                settings.value("Source").map(String::from),
            ];
            names[settings.next_column..]
                .iter_mut()
                .zip(given)
                .for_each(|(name, given)| *name = given.unwrap_or(name.clone()));
        }
        Ok(Self {
            separator,
            names,
            preamble: rows,
            sample,
            numeric,
            settings,
        })
    }

    /// Takes the names from whichever row above the numbers has `wanted`.
    pub fn prefer_row_with(&mut self, wanted: &str) {
        let has = |row: &[String]| row.iter().any(|cell| cell.eq_ignore_ascii_case(wanted));
        let last = self.numeric.last().copied().unwrap_or(0);
        if let Some(row) = self
            .preamble
            .iter()
            .rfind(|row| row.len() > last && has(row) && !has(&self.names) && !is_number(wanted))
        {
            self.names
                .iter_mut()
                .zip(row)
                .for_each(|(name, cell)| name.clone_from(cell));
        }
    }

    /// A column's numbers in the first rows.
    pub fn values(&self, column: usize, decimal: Decimal) -> Vec<f64> {
        self.sample
            .iter()
            .filter_map(|row| parse(row.get(column)?, decimal))
            .collect()
    }

    /// What stands under a column's name, the lowest first.
    fn under_name(&self, column: usize) -> impl Iterator<Item = &String> {
        let cells = self
            .preamble
            .iter()
            .rev()
            .filter_map(move |row| row.get(column));
        cells
            .take_while(move |cell| !cell.ends_with(&self.names[column]))
            .filter(|cell| !cell.is_empty() && !is_number(cell))
    }

    /// The columns that hold times by their names or their units, each with any unit in seconds.
    pub fn times(&self, decimal: Decimal) -> Vec<(usize, Result<Option<f64>>)> {
        let mut times = Vec::new();
        for &i in &self.numeric {
            let below = self
                .under_name(i)
                .map(|cell| seconds_in(cell))
                .reduce(Result::or)
                .unwrap_or(Ok(None));
            let rises = self.values(i, decimal).is_sorted();
            match unit_in_name(&self.names[i]) {
                // Polytec calls its samples `Time Signal`.
                Some(_) if !rises && !times.is_empty() => {}
                Some(unit) => times.push((
                    i,
                    if unit.is_empty() {
                        below
                    } else {
                        seconds_in(&unit)
                    },
                )),
                None if rises && matches!(below, Ok(Some(_))) => times.push((i, below)),
                None => {}
            }
        }
        times
    }

    /// Whether the first column holds frequencies.
    pub fn is_spectrum(&self, decimal: Decimal) -> bool {
        let (first, is_hertz) = (self.numeric[0], |text: &String| {
            text.to_lowercase()
                .trim_end_matches([']', ')', ' '])
                .ends_with("hz")
        });
        let is_named = self.names[first].to_lowercase().starts_with("freq")
            || self
                .under_name(first)
                .chain([&self.names[first]])
                .any(is_hertz);
        is_named && self.values(first, decimal).is_sorted_by(|a, b| a < b)
    }

    /// The sample rate that the file states for one column.
    pub fn stated_rate_hz(&self, column: usize) -> Option<f64> {
        let beside = self
            .settings
            .iter()
            .rfind(|settings| settings.next_column <= column);
        beside
            .and_then(|settings| stated_rate_hz(&settings.rows, column))
            .or_else(|| stated_rate_hz(&[&self.preamble[..], &self.sample[..1]].concat(), column))
    }
}
