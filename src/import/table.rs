//! CSV, TSV and LabVIEW LVM.

use super::columns::{Columns, Separator};
use super::number::{clock, is_number, parse, proven_mark};
use super::{Decimal, ReadOptions};
use super::{Recording, Timing, choose};
use anyhow::{Result, bail, ensure};

pub fn read(bytes: &[u8], request: &ReadOptions) -> Result<Recording> {
    let (text, _) = puresine_flowgraphs::text::decode(bytes);
    ensure!(!text.trim().is_empty(), "is empty");
    let mut columns = Columns::find(&text, request.decimal)?;
    request.channel.iter().for_each(|wanted| columns.prefer_row_with(wanted));
    let decimal = request.decimal.map_or_else(|| decimal_mark(&columns), Ok)?;
    let (mut times, mut notes) = (columns.times(), Vec::new());
    let first = columns.numeric[0];
    if times.is_empty() && columns.numeric.len() > 1 && looks_like_time(&columns, first, decimal) {
        times.push((first, Ok(1.0)));
        notes.extend(
            request.rate_hz.is_none().then(|| format!("`{}` is taken as the time, in seconds", columns.names[first])),
        );
    }
    let signals: Vec<usize> =
        columns.numeric.iter().copied().filter(|&i| times.iter().all(|time| time.0 != i)).collect();
    let column = choose(&columns.names, &signals, request.channel.as_deref())?;
    ensure!(signals.contains(&column), "`{}` is not a column of samples", columns.names[column]);
    // Where each channel has a time column, it stands to the channel's left.
    let nearest = times.iter().rposition(|time| time.0 < column).unwrap_or(0);
    let time = times.into_iter().nth(nearest).filter(|_| request.rate_hz.is_none());
    let time = time.map(|(index, seconds)| seconds.map(|seconds| (index, seconds))).transpose()?;
    let (samples, times_s) = read_rows(&text, &columns, column, time, decimal)?;
    let timing = Timing { times_s: time.map(|_| times_s), header_rate_hz: columns.stated_rate_hz(column) };
    let mut record = timing.into_record(columns.names[column].clone(), samples, request.rate_hz)?;
    record.notes.extend(notes);
    Ok(record)
}

fn decimal_mark(columns: &Columns) -> Result<Decimal> {
    let cells = || columns.sample.iter().flat_map(|row| columns.numeric.iter().filter_map(|&i| row.get(i)));
    let is_open =
        |cell: &&String| parse(cell, Decimal::Point).zip(parse(cell, Decimal::Comma)).is_some_and(|(a, b)| a != b);
    match (cells().find_map(|cell| proven_mark(cell)), cells().find(is_open)) {
        (Some(mark), _) => Ok(mark),
        (None, Some(cell)) if columns.separator != Separator::Byte(b',') || cell.contains(',') => {
            bail!(
                "has numbers such as {cell}, whose mark may be decimal or may group thousands; give --decimal point or comma"
            )
        }
        (None, _) => Ok(Decimal::Point),
    }
}

/// Rising, and not a count of samples.
fn looks_like_time(columns: &Columns, column: usize, decimal: Decimal) -> bool {
    let values: Vec<f64> = columns.sample.iter().filter_map(|row| parse(row.get(column)?, decimal)).collect();
    values.windows(2).all(|pair| pair[0] < pair[1]) && values.iter().any(|value| value.fract() != 0.0)
}

/// The samples and their times. Rows that lack a sample may only end the column, unless there
/// are times to place the later ones.
fn read_rows(
    text: &str,
    columns: &Columns,
    column: usize,
    time: Option<(usize, f64)>,
    decimal: Decimal,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let (mut samples, mut times, mut cells) = (Vec::new(), Vec::new(), Vec::new());
    let (name, mut flaw, mut in_header) = (&columns.names[column], None, false);
    let widest = columns
        .preamble
        .iter()
        .chain(&columns.sample[..1])
        .map(Vec::len)
        .max()
        .unwrap_or(0)
        .max(columns.numeric[columns.numeric.len() - 1] + 1);
    for (line, number) in text.lines().zip(1..).skip(columns.preamble.len()) {
        cells.clear();
        columns.separator.split(line, |cell| cells.push(cell));
        let cell = |index: usize| cells.get(index).copied().unwrap_or_default();
        // LabVIEW may repeat its header before each segment, and other programs their names.
        let was_in_header = in_header || cell(0) == "Channels";
        in_header = was_in_header && !cell(0).contains("End_of_Header");
        let repeats = || !is_number(cell(column)) && columns.preamble.iter().any(|row| row.iter().eq(&cells));
        if was_in_header
            || cells.iter().all(|cell| cell.is_empty())
            || cell(0).starts_with('#') && !cell(0).ends_with(['!', 'A'])
            || repeats()
        {
            continue;
        }
        let seconds = time.map_or(Some(0.0), |(index, unit)| {
            parse(cell(index), decimal).map(|value| value * unit).or_else(|| clock(cell(index)))
        });
        let is_total = !columns.numeric.contains(&0) && cell(0).to_lowercase().starts_with("total");
        match (parse(cell(column), decimal).filter(|_| !is_total), seconds) {
            _ if cells.iter().skip(widest).any(|cell| is_number(cell)) => {
                bail!("line {number} has more cells than the table has columns")
            }
            (Some(sample), Some(seconds)) => {
                if let Some(flaw) = flaw {
                    bail!("{flaw}");
                }
                samples.push(sample);
                times.extend(time.map(|_| seconds));
            }
            (None, _) if cell(column).is_empty() && time.is_some() => {}
            (None, _) if is_number(cell(column)) && !is_total => {
                bail!("line {number} has `{}` in `{name}`, with another decimal mark than the rest", cell(column))
            }
            (None, _) => drop(flaw.get_or_insert_with(|| {
                format!("line {number} has `{:.40}` in `{name}`, which is not a number", cell(column))
            })),
            (Some(_), None) => drop(flaw.get_or_insert_with(|| format!("line {number} has a sample but no time"))),
        }
    }
    Ok((samples, times))
}
