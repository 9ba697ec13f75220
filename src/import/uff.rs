//! Time records in the Universal File Format: dataset 58, and 58b with binary values.

use super::binary::{Endian, Scalar};
use super::store::Store;
use super::text::Lines;
use super::time_column::seconds_in;
use super::{ReadOptions, Recording, Timing, choose};
use anyhow::{Context, Result, ensure};
use puresine_flowgraphs::text::decode;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

const LONGEST_LINE: u64 = 1 << 16;
const MOST_DATASETS: usize = 100_000;

type Reader = BufReader<File>;

struct Dataset {
    /// Records 1 to 11.
    header: Vec<String>,
    binary: Option<Binary>,
    /// Where its values begin.
    offset: u64,
}

#[derive(Clone, Copy)]
struct Binary {
    endian: Endian,
    /// Of each point's abscissa, if it has one, and of its value.
    widths: (usize, usize),
}

/// The next line, or `None` at the end.
fn line(reader: &mut Reader) -> Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    Ok((reader.take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0).then_some(line))
}

fn is_delimiter(line: &[u8]) -> bool {
    line.trim_ascii() == b"-1"
}

pub fn is_universal(bytes: &[u8]) -> bool {
    let (head, _) = decode(&bytes[..bytes.len().min(400)]);
    let mut lines = head.lines().filter(|line| !line.trim().is_empty());
    let is_dataset = |line: &str| {
        line.split_whitespace()
            .next()
            .is_some_and(|word| word.trim_end_matches(['b', 'B']).parse::<u16>().is_ok())
    };
    lines
        .next()
        .is_some_and(|line| line.starts_with(' ') && line.trim() == "-1")
        && lines.next().is_some_and(is_dataset)
}

/// A copy in UTF-8 with plain line ends.
fn recoded(file: File) -> Result<File> {
    let (mut lines, mut copy) = (
        Lines::new(file),
        BufWriter::new(tempfile::tempfile().context("needs a temporary folder")?),
    );
    while let Some(line) = lines.next()? {
        writeln!(copy, "{line}")?;
    }
    copy.rewind()?;
    Ok(copy.into_inner()?)
}

pub fn read(file: File, head: &[u8], request: &ReadOptions) -> Result<Recording> {
    // Only a text file can have been saved in another encoding or with other line ends.
    let is_foreign = head[..head.len().min(12)].contains(&0)
        || !head.contains(&b'\n')
        || head.starts_with(b"\xEF");
    let mut reader = BufReader::new(if is_foreign { recoded(file)? } else { file });
    let datasets = datasets(&mut reader)?;
    ensure!(!datasets.is_empty(), "holds no dataset 58");
    let mut names: Vec<String> = datasets
        .iter()
        .map(|dataset| dataset.header[0].trim().into())
        .collect();
    let entities: Vec<String> = datasets
        .iter()
        .map(|dataset| field(&dataset.header[5], 31, 10).into())
        .collect();
    if request
        .channel
        .as_ref()
        .is_some_and(|wanted| !names.contains(wanted) && entities.contains(wanted))
    {
        names = entities;
    }
    let index = choose(
        &names,
        &Vec::from_iter(0..names.len()),
        request.channel.as_deref(),
    )?;
    let (samples, timing) = datasets[index]
        .values(&mut reader, request.rate_hz.is_some())
        .with_context(|| format!("`{}`", names[index]))?;
    timing.into_record(names[index].clone(), samples, request.rate_hz)
}

fn datasets(reader: &mut Reader) -> Result<Vec<Dataset>> {
    let mut datasets = Vec::new();
    while let Some(first) = line(reader)? {
        if !is_delimiter(&first) {
            continue;
        }
        let kind = String::from_utf8_lossy(&line(reader)?.unwrap_or_default()).to_lowercase();
        let words: Vec<&str> = kind.split_whitespace().collect();
        let is_binary = words.first() == Some(&"58b");
        if is_binary || words.first() == Some(&"58") {
            let header = (0..11)
                .map(|_| Ok(decode(&line(reader)?.unwrap_or_default()).0.into_owned()))
                .collect::<Result<_>>()?;
            let mut dataset = Dataset {
                header,
                binary: None,
                offset: reader.stream_position()?,
            };
            if is_binary {
                ensure!(
                    words.get(2) == Some(&"2"),
                    "holds binary values that are not IEEE 754"
                );
                dataset.binary = Some(Binary {
                    endian: if words.get(1) == Some(&"2") {
                        Endian::Big
                    } else {
                        Endian::Little
                    },
                    widths: dataset.skip_binary(reader)?,
                });
            }
            datasets.push(dataset);
            ensure!(
                datasets.len() <= MOST_DATASETS,
                "has more than {MOST_DATASETS} records"
            );
        }
        let ends =
            |line: &[u8]| is_delimiter(line) || is_binary && line.trim_ascii().ends_with(b"-1");
        while line(reader)?.is_some_and(|line| !ends(&line)) {}
    }
    Ok(datasets)
}

fn field(line: &str, start: usize, width: usize) -> &str {
    line.get(start..line.len().min(start + width))
        .unwrap_or_default()
        .trim()
}

fn real(text: &str) -> Result<f64> {
    text.trim()
        .replace(['D', 'd'], "E")
        .parse()
        .with_context(|| format!("has `{:.30}` where a number belongs", text.trim()))
}

impl Dataset {
    /// Record 7's fields: the type of value, their count, even spacing, start and increment.
    fn form(&self, index: usize) -> Result<f64> {
        let (start, width) = [(0, 10), (10, 10), (20, 10), (30, 13), (43, 13)][index];
        real(field(&self.header[6], start, width))
    }

    /// Moves past the binary values, and returns their widths. By the standard an abscissa has four
    /// bytes, but some writers give it eight beside doubles, and some state a wrong byte count. So the
    /// width is the one after which the dataset ends.
    fn skip_binary(&self, reader: &mut Reader) -> Result<(usize, usize)> {
        let value = match self.form(0)? {
            2.0 => 4,
            6.0 => 16,
            _ => 8,
        };
        let (count, abscissas) = (
            self.form(1)?.min(1e12) as u64,
            if self.form(2)? == 0.0 { [4, 8] } else { [0, 0] },
        );
        let end =
            |abscissa: usize| SeekFrom::Start(self.offset + count * (abscissa + value) as u64);
        let mut ends_after = |abscissa: &usize| {
            let mut next = Vec::new();
            let read = reader
                .seek(end(*abscissa))
                .and_then(|_| reader.take(12).read_to_end(&mut next));
            read.is_ok()
                && next.trim_ascii_start().starts_with(b"-1")
                && next[0].is_ascii_whitespace()
        };
        let abscissa = abscissas.into_iter().find(&mut ends_after);
        ensure!(
            abscissa.is_some() || abscissas[0] == 0,
            "`{}` does not end where its header says",
            self.header[0].trim()
        );
        reader.seek(end(abscissa.unwrap_or(0)))?;
        Ok((abscissa.unwrap_or(0), value))
    }

    fn values(&self, reader: &mut Reader, has_rate: bool) -> Result<(Store, Timing)> {
        let (kind, count, uneven) = (self.form(0)?, self.form(1)? as usize, self.form(2)? == 0.0);
        let is_time =
            real(field(&self.header[5], 0, 5))? <= 1.0 && field(&self.header[7], 0, 10) != "18";
        ensure!(
            is_time && (kind == 2.0 || kind == 4.0),
            "is a spectrum or complex, not a time record"
        );
        let (mut times, mut samples) = (Store::default(), Store::default());
        reader.seek(SeekFrom::Start(self.offset))?;
        while samples.len() < count {
            let values: Vec<f64> = match self.binary {
                Some(Binary {
                    endian,
                    widths: (abscissa, value),
                }) => {
                    let bytes = &mut [0; 16][..abscissa + value];
                    let Ok(()) = reader.read_exact(bytes) else {
                        break;
                    };
                    [&bytes[..abscissa], &bytes[abscissa..]]
                        .iter()
                        .filter(|part| !part.is_empty())
                        .map(|part| match part.len() {
                            4 => Scalar::Single.read(part, endian),
                            _ => Scalar::Double.read(part, endian),
                        })
                        .collect()
                }
                None => {
                    let Some(line) = line(reader)?.filter(|line| !is_delimiter(line)) else {
                        break;
                    };
                    numbers_in(&String::from_utf8_lossy(&line))
                        .map(real)
                        .collect::<Result<_>>()?
                }
            };
            for value in values {
                match samples.len() {
                    length if length == count => {}
                    length if uneven && times.len() == length => times.push(value)?,
                    _ => samples.push(value)?,
                }
            }
        }
        ensure!(
            samples.len() == count,
            "has {} values, and its header says {count}",
            samples.len()
        );
        let mut timing = Timing::default();
        let unit = field(&self.header[7], 47, 20)
            .trim_start_matches("Time")
            .trim();
        let unit_s = match unit.eq_ignore_ascii_case("none") {
            true => Ok(None),
            false => seconds_in(unit),
        };
        match unit_s.map(|seconds| seconds.unwrap_or(1.0)) {
            Ok(unit_s) if uneven => {
                timing.times_s = Some(times.mapped(count, |time| time * unit_s)?)
            }
            Ok(unit_s) => timing.state_rate(1.0 / (self.form(4)? * unit_s)),
            Err(error) => ensure!(has_rate, error),
        }
        Ok((samples, timing))
    }
}

/// Fixed-width fields can run together, and then a sign that follows a digit begins the next.
fn numbers_in(line: &str) -> impl Iterator<Item = &str> {
    line.split_whitespace().flat_map(|mut word| {
        std::iter::from_fn(move || {
            let joint = word
                .as_bytes()
                .windows(2)
                .position(|pair| pair[0].is_ascii_digit() && b"+-".contains(&pair[1]));
            let (number, rest) = word.split_at(joint.map_or(word.len(), |index| index + 1));
            word = rest;
            Some(number).filter(|number| !number.is_empty())
        })
    })
}
