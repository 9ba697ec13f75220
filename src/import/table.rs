//! CSV, TSV and LabVIEW LVM, and the text files of oscilloscopes and vibrometers.

use super::columns::{Columns, HEAD_ROWS, Separator};
use super::instrument::{abscissa, rounded_step};
use super::number::{clock, is_number, parse, parse_since, proven_mark};
use super::store::Store;
use super::text::Lines;
use super::time_column::looks_like_time;
use super::timing::TimeVector;
use super::{Decimal, ReadOptions, Recording, Timing, choose};
use anyhow::{Result, anyhow, bail, ensure};
use std::fs::File;
use std::io::Seek;

/// The first rows are looked at together, up to this size.
const HEAD_BYTES: usize = 8 << 20;
/// From a time this large, the whole part is taken off before it becomes a float.
const LARGE_TIME: f64 = 1e8;

#[derive(Clone, Copy)]
struct Time {
    column: usize,
    unit_s: f64,
    origin: i64,
}

pub fn read(mut file: File, request: &ReadOptions) -> Result<Recording> {
    let (mut lines, mut head, mut bytes) = (Lines::new(&file), Vec::new(), 0);
    while let Some(line) = lines
        .next()?
        .filter(|_| head.len() < HEAD_ROWS && bytes < HEAD_BYTES)
    {
        bytes += line.len();
        head.push(line.to_owned());
    }
    ensure!(head.iter().any(|line| !line.trim().is_empty()), "is empty");
    let explain = |error| refuse_units_in_cells(&head).err().unwrap_or(error);
    let mut columns = Columns::find(&head, request.decimal).map_err(explain)?;
    if let Some(dimension) = abscissa(&columns.preamble) {
        bail!(
            "holds a spectrum or another function of {dimension}, not a time record; export the time signal"
        );
    }
    request
        .channel
        .iter()
        .for_each(|wanted| columns.prefer_row_with(wanted));
    let decimal = request.decimal.map_or_else(|| decimal_mark(&columns), Ok)?;
    let (mut times, first) = (columns.times(decimal), columns.numeric[0]);
    ensure!(
        !times.is_empty() || !columns.is_spectrum(decimal),
        "holds a spectrum over `{}`, not a time record; export the time signal",
        columns.names[first]
    );
    let is_guessed = times.is_empty()
        && columns.numeric.len() > 1
        && looks_like_time(&columns.values(first, decimal));
    times.extend(is_guessed.then_some((first, Ok(None))));
    let signals: Vec<usize> = columns
        .numeric
        .iter()
        .copied()
        .filter(|&i| times.iter().all(|time| time.0 != i))
        .collect();
    if signals.is_empty() {
        return Err(explain(anyhow!("has times and no samples")));
    }
    let column = choose(&columns.names, &signals, request.channel.as_deref())?;
    if !signals.contains(&column) {
        return Err(explain(anyhow!(
            "`{}` is not a column of samples",
            columns.names[column]
        )));
    }

    // Where each channel has a time column, it stands to the channel's left.
    let nearest = times.iter().rposition(|time| time.0 < column).unwrap_or(0);
    let mut timing = Timing {
        header_rate_hz: columns.stated_rate_hz(column),
        header_doubt: rounded_step(&columns.preamble, column),
        ..Timing::default()
    };
    let mut time = None;
    if let Some((column, seconds)) = times
        .into_iter()
        .nth(nearest)
        .filter(|_| request.rate_hz.is_none())
    {
        let (name, values) = (
            columns.names[column].clone(),
            columns.values(column, decimal),
        );
        let first = values.first().copied().unwrap_or(0.0);
        let origin = if first > LARGE_TIME { first as i64 } else { 0 };
        let unit_s = timing.unit_of(
            TimeVector {
                name,
                seconds,
                is_guessed,
            },
            &values,
        )?;
        time = unit_s.map(|unit_s| Time {
            column,
            unit_s,
            origin,
        });
    }
    if time.is_none() && request.rate_hz.or(timing.header_rate_hz).is_none() {
        refuse_units_in_cells(&head)?;
    }
    file.rewind()?;
    let (samples, times_s) = read_rows(Lines::new(&file), &columns, column, time, decimal)?;
    timing.times_s = time.map(|_| times_s);
    timing.into_record(columns.names[column].clone(), samples, request.rate_hz)
}

/// Names a cell such as `0.5 ms`, if most rows have one.
fn refuse_units_in_cells(lines: &[String]) -> Result<()> {
    let with_unit = |line: &'_ String| -> Option<String> {
        let mut cells = Vec::new();
        Separator::guess(line).split(line, |cell| cells.push(cell.to_owned()));
        cells.into_iter().find(|cell| {
            let number = cell.trim_end_matches(|c: char| c.is_alphabetic() || "/²°% ".contains(c));
            !is_number(cell) && number.len() < cell.len() && is_number(number)
        })
    };
    let mut found = lines
        .iter()
        .zip(1..)
        .filter_map(|(line, number)| Some((number, with_unit(line)?)));
    match found.next() {
        Some((number, cell)) if 2 * found.count() > lines.len() => bail!(
            "line {number} has `{cell:.40}`, a number with a unit; leave only numbers in the cells, and put the unit into the column's name, as in `time [ms]`"
        ),
        _ => Ok(()),
    }
}

fn decimal_mark(columns: &Columns) -> Result<Decimal> {
    let cells = || {
        columns
            .sample
            .iter()
            .flat_map(|row| columns.numeric.iter().filter_map(|&i| row.get(i)))
    };
    let is_open = |cell: &&String| {
        parse(cell, Decimal::Point)
            .zip(parse(cell, Decimal::Comma))
            .is_some_and(|(a, b)| a != b)
    };
    match (
        cells().find_map(|cell| proven_mark(cell)),
        cells().find(is_open),
    ) {
        (Some(mark), _) => Ok(mark),
        (None, Some(cell)) if columns.separator != Separator::Byte(b',') || cell.contains(',') => {
            bail!(
                "has numbers such as {cell}, whose mark may be decimal or may group thousands; give --decimal point or comma"
            )
        }
        (None, _) => Ok(Decimal::Point),
    }
}

/// The samples and their times. Rows that lack a sample may only end the column, unless there
/// are times to place the later ones.
fn read_rows(
    mut lines: Lines<&File>,
    columns: &Columns,
    column: usize,
    time: Option<Time>,
    decimal: Decimal,
) -> Result<(Store, Store)> {
    let (mut samples, mut times, mut number) = (Store::default(), Store::default(), 0);
    let (name, mut flaw, mut in_header) = (&columns.names[column], None, false);
    let widest = columns
        .preamble
        .iter()
        .chain(&columns.sample[..1])
        .map(Vec::len)
        .max()
        .unwrap_or(0)
        .max(columns.numeric[columns.numeric.len() - 1] + 1);
    while let Some(line) = lines.next()? {
        number += 1;
        if number <= columns.preamble.len() {
            continue;
        }
        let mut cells = Vec::with_capacity(widest);
        columns.separator.split(line, |cell| cells.push(cell));
        let cell = |index: usize| cells.get(index).copied().unwrap_or_default();
        // LabVIEW may repeat its header before each segment, and other programs their names.
        let was_in_header = in_header || cell(0) == "Channels";
        in_header = was_in_header && !cell(0).contains("End_of_Header");
        let repeats =
            || !is_number(cell(column)) && columns.preamble.iter().any(|row| row.iter().eq(&cells));
        if was_in_header
            || cells.iter().all(|cell| cell.is_empty())
            || cell(0).starts_with('#') && !cell(0).ends_with(['!', 'A'])
            || repeats()
        {
            continue;
        }
        let seconds = time.map_or(
            Some(0.0),
            |Time {
                 column,
                 unit_s,
                 origin,
             }| {
                parse_since(cell(column), decimal, origin)
                    .map(|value| value * unit_s)
                    .or_else(|| clock(cell(column)))
            },
        );
        let is_total = !columns.numeric.contains(&0) && cell(0).to_lowercase().starts_with("total");
        match (parse(cell(column), decimal).filter(|_| !is_total), seconds) {
            _ if cells.iter().skip(widest).any(|cell| is_number(cell)) => {
                bail!("line {number} has more cells than the table has columns")
            }
            (Some(sample), Some(seconds)) => {
                if let Some(flaw) = flaw {
                    bail!("{flaw}");
                }
                samples.push(sample)?;
                time.iter().try_for_each(|_| times.push(seconds))?;
            }
            (None, _) if cell(column).is_empty() && time.is_some() => {}
            (None, _) if is_number(cell(column)) && !is_total => {
                bail!(
                    "line {number} has `{}` in `{name}`, with another decimal mark than the rest",
                    cell(column)
                )
            }
            (None, _) => {
                flaw.get_or_insert_with(|| {
                    format!(
                        "line {number} has `{:.40}` in `{name}`, which is not a number",
                        cell(column)
                    )
                });
            }
            (Some(_), None) => {
                let place = time.map_or(0, |time| time.column);
                flaw.get_or_insert_with(|| match cell(place) {
                    "" => format!("line {number} has a sample but no time"),
                    text => format!(
                        "line {number} has `{text:.40}` in `{}`, which is not a time",
                        columns.names[place]
                    ),
                });
            }
        }
    }
    Ok((samples, times))
}
