//! Reads one channel of a recording.

mod columns;
mod number;
mod table;
mod timing;
mod uff;
mod wav;

use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use timing::Timing;

/// A WAV file is read in pieces, so only the second limit applies to it.
const MOST_BYTES: u64 = 2 << 30;
const MOST_SAMPLES: usize = 100_000_000;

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

/// One channel of a recording, ready for [analysis](Self::analyze).
pub struct Recording {
    pub(crate) channel: String,
    pub(crate) samples: Vec<f64>,
    /// Where the samples are uneven, their usual rate.
    pub(crate) sample_rate_hz: f64,
    /// From the first sample, where they are uneven.
    times_s: Option<Vec<f64>>,
    /// What was assumed in reading it.
    pub(crate) notes: Vec<String>,
}

impl Recording {
    /// Reads WAV, CSV, TSV, LabVIEW LVM, or UFF 58 or 58b. The format is told from the content.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        read(path.as_ref(), options).with_context(|| path.as_ref().display().to_string())
    }

    /// Samples that a program has at hand.
    pub fn evenly_spaced(samples: Vec<f64>, sample_rate_hz: f64) -> Self {
        Self { channel: String::new(), samples, sample_rate_hz, times_s: None, notes: Vec::new() }
    }

    pub(crate) fn time_s(&self, index: usize) -> f64 {
        self.times_s.as_ref().map_or(index as f64 / self.sample_rate_hz, |times| times[index] - times[0])
    }

    pub(crate) fn duration_s(&self) -> f64 {
        self.time_s(self.samples.len() - 1) + 1.0 / self.sample_rate_hz
    }

    fn crop(&mut self, from_s: f64, to_s: f64) {
        let before = |limit: f64| (0..self.samples.len()).take_while(|&i| self.time_s(i) < limit).count();
        let (start, end) = (before(from_s), before(to_s));
        for values in [Some(&mut self.samples), self.times_s.as_mut()].into_iter().flatten() {
            values.truncate(end);
            values.drain(..start);
        }
    }
}

fn read(path: &Path, request: &ReadOptions) -> Result<Recording> {
    let to_s = request.to_s.unwrap_or(f64::INFINITY);
    ensure!(request.from_s >= 0.0 && request.from_s < to_s, "--from must be from 0 and before --to");
    ensure!(request.rate_hz.is_none_or(|rate| rate.is_normal() && rate > 0.0), "--rate must be finite and positive");
    let mut file = File::open(path).context("cannot be read")?;
    let mut bytes = Vec::new();
    file.by_ref().take(12).read_to_end(&mut bytes).context("cannot be read")?;
    let record = if bytes.ends_with(b"WAVE") {
        wav::read(file, path, request)?
    } else {
        let too_large = "is larger than 2 GiB; cut it, or convert it to WAV";
        ensure!(file.metadata()?.len() <= MOST_BYTES, too_large);
        ensure!(file.take(MOST_BYTES).read_to_end(&mut bytes)? < MOST_BYTES as usize, too_large);
        ensure!(!bytes.starts_with(b"PK\x03\x04"), "is a workbook or an archive; save the sheet as CSV");
        let mut record =
            if uff::is_universal(&bytes) { uff::read(&bytes, request)? } else { table::read(&bytes, request)? };
        record.crop(request.from_s, to_s);
        record
    };
    if let Some(index) = record.samples.iter().position(|sample| !sample.is_finite() || sample.abs() > 1e30) {
        bail!("sample {} of `{}` is {}", index + 1, record.channel, record.samples[index]);
    }
    Ok(record)
}

/// Finds the channel among `names`: by its name, then whatever its letter case or unit, then by
/// its number from 1. `candidates` are the positions that hold signals.
fn choose(names: &[String], candidates: &[usize], wanted: Option<&str>) -> Result<usize> {
    let listing =
        || candidates.iter().take(40).map(|&i| format!("{} ({})", names[i], i + 1)).collect::<Vec<_>>().join(", ");
    let Some(wanted) = wanted else {
        ensure!(candidates.len() == 1, "has several channels; choose one with --channel: {}", listing());
        return Ok(candidates[0]);
    };
    let loose =
        |name: &str| name.to_lowercase().split(|c: char| c.is_whitespace() || "_-".contains(c)).collect::<String>();
    let bare = |name: &str| loose(name.split(['[', '(', '/']).next().unwrap_or(name));
    let rules: [&dyn Fn(&str) -> bool; 3] =
        [&|name| name == wanted, &|name| loose(name) == loose(wanted), &|name| bare(name) == loose(wanted)];
    for rule in rules {
        match (0..names.len()).filter(|&i| rule(&names[i])).collect::<Vec<_>>()[..] {
            [] => {}
            [index] => return Ok(index),
            _ => bail!("has several channels called `{wanted}`; give the number instead: {}", listing()),
        }
    }
    let number = wanted.parse::<usize>().ok().filter(|number| (1..=names.len()).contains(number));
    number.map(|number| number - 1).with_context(|| format!("has no channel `{wanted}`; it has: {}", listing()))
}
