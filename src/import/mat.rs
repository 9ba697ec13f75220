//! MATLAB's and Octave's MAT files up to version 7: real vectors, and the columns of real matrices.

use super::store::Store;
use super::time_column::{self, TimeUnit};
use super::{ReadOptions, Recording, Timing, choose, unless_panic};
use anyhow::{Result, anyhow, ensure};
use matfile::{Array, MatFile, NumericData};
use std::fs::File;

/// A MAT file is read whole.
const MOST_BYTES: u64 = 512 << 20;
const MOST_COLUMNS: usize = 256;
const ADVICE: &str = "in MATLAB, put the samples and the rate into plain variables, and write them with save(name, 'x', 'fs', '-v7')";
/// The names of a single number that is the sample rate, and of one that is its inverse.
const RATES: [&str; 6] = [
    "fs",
    "rate",
    "samplerate",
    "samplingrate",
    "sampleratehz",
    "samplingfrequency",
];
const STEPS: [&str; 4] = ["dt", "ts", "tinterval", "sampleinterval"];

/// Every `stride`th value of a real array from `first` on.
fn values(
    array: &Array,
    first: usize,
    stride: usize,
) -> Option<Box<dyn Iterator<Item = f64> + '_>> {
    macro_rules! as_floats {
        ($($kind:ident)*) => { match array.data() {
            $(NumericData::$kind { real, imag: None } => Some(Box::new(real.iter().skip(first).step_by(stride).map(|&value| value as f64))),)*
            _ => None,
        } };
    }
    #[allow(clippy::unnecessary_cast, reason = "one of the kinds is f64 already")]
    {
        as_floats!(Double Single Int8 UInt8 Int16 UInt16 Int32 UInt32 Int64 UInt64)
    }
}

pub fn read(file: File, request: &ReadOptions) -> Result<Recording> {
    ensure!(
        file.metadata()?.len() <= MOST_BYTES,
        "is a MAT file of over 512 MiB; write the channel with audiowrite as WAV"
    );
    let file = unless_panic(|| {
        MatFile::parse(file).map_err(|_| anyhow!("is a MAT file that cannot be read; {ADVICE}"))
    })?;
    let (mut names, mut columns, mut timing) = (Vec::new(), Vec::new(), Timing::default());
    for array in file
        .arrays()
        .iter()
        .filter(|array| values(array, 0, 1).is_some())
    {
        let (&[rows, across], plain) = (
            &array.size()[..],
            array.name().to_lowercase().replace('_', ""),
        ) else {
            continue;
        };
        if let (1, Some(value)) = (
            rows * across,
            values(array, 0, 1).and_then(|mut values| values.next()),
        ) {
            let stated = RATES
                .contains(&&*plain)
                .then_some(value)
                .or(STEPS.contains(&&*plain).then_some(value.recip()));
            timing.header_rate_hz = timing.header_rate_hz.or(stated);
        }
        // Time runs along the longer side.
        let (count, length) = (rows.min(across), rows.max(across));
        for i in (0..count).filter(|_| length > 4 && count <= MOST_COLUMNS) {
            names.push(if count == 1 {
                array.name().into()
            } else {
                format!("{}_{}", array.name(), i + 1)
            });
            columns.push((
                array,
                if rows >= across {
                    (i * rows, 1)
                } else {
                    (i, rows)
                },
                length,
            ));
        }
    }
    let column = |i: usize| {
        Store::collect(
            values(columns[i].0, columns[i].1.0, columns[i].1.1)
                .into_iter()
                .flatten()
                .take(columns[i].2),
        )
    };
    let (times, signals): (Vec<usize>, Vec<usize>) =
        (0..names.len()).partition(|&i| time_column::unit_in_name(&names[i]).is_some());
    ensure!(
        !signals.is_empty(),
        "holds no real vector or matrix outside a struct, a cell or a table; {ADVICE}"
    );
    let index = choose(&names, &signals, request.channel.as_deref())?;
    let mut notes = Vec::new();
    if let Some(&time) = times
        .iter()
        .find(|&&time| columns[time].2 == columns[index].2 && request.rate_hz.is_none())
    {
        let (times, stated) = (
            column(time)?,
            time_column::unit_in_name(&names[time]).unwrap_or_default(),
        );
        let unit = TimeUnit::of(
            &names[time],
            time_column::seconds_in(&stated)?,
            &times.read(0..times.len().min(2000))?,
        )?;
        let first = times.at(0)?;
        let mut seconds = Store::default();
        super::chunks(0..times.len()).try_for_each(|chunk| {
            times
                .read(chunk)?
                .iter()
                .try_for_each(|time| seconds.push((time - first) * unit.seconds))
        })?;
        (timing.times_s, notes) = (Some(seconds), Vec::from_iter(unit.note));
    }
    let mut record = timing.into_record(names[index].clone(), column(index)?, request.rate_hz)?;
    record.notes.extend(notes);
    Ok(record)
}
