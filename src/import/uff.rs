//! Time records in the Universal File Format: dataset 58, and 58b with binary values.

use super::ReadOptions;
use super::{Recording, Timing, choose};
use anyhow::{Context, Result, ensure};
use puresine_flowgraphs::text::decode;

struct Dataset<'a> {
    /// Records 1 to 11.
    header: Vec<String>,
    /// For 58b, whether the bytes are big-endian.
    big_endian: Option<bool>,
    body: &'a [u8],
}

fn take_line<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let (line, after) = rest.split_at(rest.iter().position(|&byte| byte == b'\n').map_or(rest.len(), |end| end + 1));
    *rest = after;
    line
}

pub fn is_universal(bytes: &[u8]) -> bool {
    let (head, _) = decode(&bytes[..bytes.len().min(400)]);
    let mut lines = head.lines().filter(|line| !line.trim().is_empty());
    let is_dataset = |line: &str| {
        line.split_whitespace().next().is_some_and(|word| word.trim_end_matches(['b', 'B']).parse::<u16>().is_ok())
    };
    lines.next().is_some_and(|line| line.starts_with(' ') && line.trim() == "-1")
        && lines.next().is_some_and(is_dataset)
}

pub fn read(bytes: &[u8], request: &ReadOptions) -> Result<Recording> {
    // Only a text file can have been saved in another encoding or with other line ends.
    let head = &bytes[..bytes.len().min(400)];
    let recoded = (head[..head.len().min(12)].contains(&0) || !head.contains(&b'\n') || head.starts_with(b"\xEF"))
        .then(|| decode(bytes).0);
    let datasets = datasets(recoded.as_ref().map_or(bytes, |text| text.as_bytes()))?;
    ensure!(!datasets.is_empty(), "holds no dataset 58");
    let mut names: Vec<String> = datasets.iter().map(|dataset| dataset.header[0].trim().into()).collect();
    let entities: Vec<String> = datasets.iter().map(|dataset| field(&dataset.header[5], 31, 10).into()).collect();
    if request.channel.as_ref().is_some_and(|wanted| !names.contains(wanted) && entities.contains(wanted)) {
        names = entities;
    }
    let index = choose(&names, &Vec::from_iter(0..names.len()), request.channel.as_deref())?;
    let (samples, timing) = datasets[index].values().with_context(|| format!("`{}`", names[index]))?;
    timing.into_record(names[index].clone(), samples, request.rate_hz)
}

fn datasets(mut rest: &[u8]) -> Result<Vec<Dataset<'_>>> {
    let mut datasets = Vec::new();
    let is_delimiter = |line: &[u8]| line.trim_ascii() == b"-1";
    while !rest.is_empty() {
        if !is_delimiter(take_line(&mut rest)) {
            continue;
        }
        let kind = String::from_utf8_lossy(take_line(&mut rest)).to_lowercase();
        let words: Vec<&str> = kind.split_whitespace().collect();
        let binary = words.first() == Some(&"58b");
        let lines = if binary || words.first() == Some(&"58") { 11 } else { 0 };
        let header: Vec<String> = (0..lines).map(|_| decode(take_line(&mut rest)).0.into_owned()).collect();
        let start = rest;
        let length = if binary {
            ensure!(words.get(2) == Some(&"2"), "holds binary values that are not IEEE 754");
            // Some writers state a wrong byte count, so it is worked out from the header.
            let (count, width) = Dataset::size(&header)?;
            let length = count.saturating_mul(width).min(start.len());
            rest = &start[length..];
            while !rest.is_empty() && !take_line(&mut rest).trim_ascii().ends_with(b"-1") {}
            length
        } else {
            std::iter::from_fn(|| Some(take_line(&mut rest)).filter(|line| !line.is_empty() && !is_delimiter(line)))
                .map(<[u8]>::len)
                .sum()
        };
        if lines > 0 {
            datasets.push(Dataset {
                header,
                big_endian: binary.then(|| words.get(1) == Some(&"2")),
                body: &start[..length],
            });
        }
    }
    Ok(datasets)
}

fn field(line: &str, start: usize, width: usize) -> &str {
    line.get(start..line.len().min(start + width)).unwrap_or_default().trim()
}

fn real(text: &str) -> Result<f64> {
    text.trim()
        .replace(['D', 'd'], "E")
        .parse()
        .with_context(|| format!("has `{:.30}` where a number belongs", text.trim()))
}

impl Dataset<'_> {
    /// Record 7's fields: the type of value, their count, even spacing, start and increment.
    fn form(header: &[String], index: usize) -> Result<f64> {
        let (start, width) = [(0, 10), (10, 10), (20, 10), (30, 13), (43, 13)][index];
        real(field(&header[6], start, width))
    }

    /// The number of points, and the bytes of each in binary.
    fn size(header: &[String]) -> Result<(usize, usize)> {
        let value_bytes = match Self::form(header, 0)? {
            2.0 => 4,
            6.0 => 16,
            _ => 8,
        };
        Ok((
            Self::form(header, 1)? as usize,
            value_bytes + if Self::form(header, 2)? == 0.0 { value_bytes.min(8) } else { 0 },
        ))
    }

    fn values(&self) -> Result<(Vec<f64>, Timing)> {
        let form = |index| Self::form(&self.header, index);
        let (kind, count, uneven) = (form(0)?, form(1)? as usize, form(2)? == 0.0);
        let is_time = real(field(&self.header[5], 0, 5))? <= 1.0 && field(&self.header[7], 0, 10) != "18";
        ensure!(is_time && (kind == 2.0 || kind == 4.0), "is a spectrum or complex, not a time record");
        let mut values: Vec<f64> = match self.big_endian {
            Some(big_endian) => {
                self.body.chunks_exact(if kind == 2.0 { 4 } else { 8 }).map(|bytes| binary(bytes, big_endian)).collect()
            }
            None => String::from_utf8_lossy(self.body).lines().flat_map(numbers_in).map(real).collect::<Result<_>>()?,
        };
        let wanted = count.saturating_mul(1 + usize::from(uneven));
        ensure!(values.len() >= wanted, "has {} values, and its header says {wanted}", values.len());
        values.truncate(wanted);
        if !uneven {
            return Ok((values, Timing { times_s: None, header_rate_hz: Some(1.0 / form(4)?) }));
        }
        let (times, samples) = values.chunks(2).map(|pair| (pair[0], pair[1])).unzip();
        Ok((samples, Timing { times_s: Some(times), header_rate_hz: None }))
    }
}

/// Fixed-width fields can run together, and then a sign that follows a digit begins the next.
fn numbers_in(line: &str) -> impl Iterator<Item = &str> {
    line.split_whitespace().flat_map(|mut word| {
        std::iter::from_fn(move || {
            let joint =
                word.as_bytes().windows(2).position(|pair| pair[0].is_ascii_digit() && b"+-".contains(&pair[1]));
            let (number, rest) = word.split_at(joint.map_or(word.len(), |index| index + 1));
            word = rest;
            Some(number).filter(|number| !number.is_empty())
        })
    })
}

fn binary(bytes: &[u8], big_endian: bool) -> f64 {
    let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    let bits = if big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) };
    if bytes.len() == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) }
}
