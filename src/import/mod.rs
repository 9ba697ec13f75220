//! Reads one channel of a recording.

mod binary;
mod catalog;
mod columns;
mod foreign;
mod instrument;
mod mat;
mod number;
mod recording;
mod store;
mod table;
mod tdms;
mod text;
mod time_column;
mod timing;
mod uff;
mod wav;

pub use recording::Recording;
pub(crate) use store::chunks;

use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use timing::Timing;

/// For the formats that must be read from end to end.
const MOST_BYTES: u64 = 2 << 30;

/// A table's decimal mark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[allow(missing_docs, reason = "the names say it")]
pub enum Decimal {
    Point,
    Comma,
}

/// What to read of a file. Messages name each field by its flag in `puresine analyze`.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The channel's name, or its number from 1. It is not needed where there is only one.
    pub channel: Option<String>,
    /// The sample rate, where the file has none or a wrong one.
    pub rate_hz: Option<f64>,
    /// Samples before this time, counted from the first, are skipped.
    pub from_s: f64,
    /// Samples from this time on are skipped.
    pub to_s: Option<f64>,
    /// The decimal mark, where a table's numbers do not show it.
    pub decimal: Option<Decimal>,
}

impl Recording {
    /// Reads WAV, CSV, TSV, LabVIEW LVM or TDMS, UFF 58 or 58b, or MAT. The format is told from the content.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        read(path.as_ref(), options).with_context(|| path.as_ref().display().to_string())
    }
}

/// A pipe is copied, so that it can be read twice.
fn open(path: &Path) -> std::io::Result<File> {
    let mut file = File::open(path)?;
    if !file.metadata()?.is_file() {
        let mut copy = tempfile::tempfile()?;
        std::io::copy(&mut file.take(MOST_BYTES + 1), &mut copy)?;
        file = copy;
    }
    file.rewind().map(|()| file)
}

fn read(path: &Path, request: &ReadOptions) -> Result<Recording> {
    let to_s = request.to_s.unwrap_or(f64::INFINITY);
    ensure!(
        request.from_s >= 0.0 && request.from_s < to_s,
        "--from must be from 0 and before --to"
    );
    ensure!(
        request
            .rate_hz
            .is_none_or(|rate| rate.is_normal() && rate > 0.0),
        "--rate must be finite and positive"
    );
    let (mut file, mut head) = (open(path).context("cannot be read")?, Vec::new());
    file.by_ref()
        .take(400)
        .read_to_end(&mut head)
        .and_then(|_| file.rewind())
        .context("cannot be read")?;
    if head.get(8..12) == Some(b"WAVE") {
        return wav::read(file, path, request);
    }
    foreign::refuse(&head)?;
    ensure!(
        file.metadata()?.len() <= MOST_BYTES || head.starts_with(b"TDSm"),
        "is larger than 2 GiB; cut it, or convert it to WAV"
    );
    let mut record = match () {
        () if head.starts_with(b"TDSm") => tdms::read(file, request),
        () if mat::is_mat(&head) => mat::read(file, request),
        () if uff::is_universal(&head) => uff::read(file, &head, request),
        () => foreign::refuse_binary(&head).and_then(|()| table::read(file, request)),
    }?;
    record.crop(request.from_s, to_s)?;
    Ok(record)
}

/// Finds the channel among `names`: by its name, then whatever its letter case or unit, then by
/// its number from 1. `candidates` are the positions that hold signals.
fn choose(names: &[String], candidates: &[usize], wanted: Option<&str>) -> Result<usize> {
    let listing = || {
        candidates
            .iter()
            .take(40)
            .map(|&i| format!("{} ({})", names[i], i + 1))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let Some(wanted) = wanted else {
        ensure!(
            candidates.len() == 1,
            "has several channels; choose one with --channel: {}",
            listing()
        );
        return Ok(candidates[0]);
    };
    let loose = |name: &str| {
        name.to_lowercase()
            .split(|c: char| c.is_whitespace() || "_-".contains(c))
            .collect::<String>()
    };
    let bare = |name: &str| loose(name.split(['[', '(', '/']).next().unwrap_or(name));
    let rules: [&dyn Fn(&str) -> bool; 3] = [
        &|name| name == wanted,
        &|name| loose(name) == loose(wanted),
        &|name| bare(name) == loose(wanted),
    ];
    for rule in rules {
        match (0..names.len())
            .filter(|&i| rule(&names[i]))
            .collect::<Vec<_>>()[..]
        {
            [] => {}
            [index] => return Ok(index),
            _ => bail!(
                "has several channels called `{wanted}`; give the number instead: {}",
                listing()
            ),
        }
    }
    let number = wanted
        .parse::<usize>()
        .ok()
        .filter(|number| (1..=names.len()).contains(number));
    number
        .map(|number| number - 1)
        .with_context(|| format!("has no channel `{wanted}`; it has: {}", listing()))
}
