//! WAV, RIFX and RF64, with integer or float samples. hound reads only the first, and no 64-bit floats.

use super::store::{MOST_SAMPLES, Store, read_at};
use super::{ReadOptions, Recording, Timing, choose};
use anyhow::{Context, Result, bail, ensure};
use puresine_flowgraphs::results::Results;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

/// No more chunks may stand before the samples.
const MOST_CHUNKS: usize = 10_000;
/// No more bytes are read at a time, however many channels there are.
const MOST_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Format {
    is_big_endian: bool,
    channels: usize,
    sample_rate_hz: f64,
    sample_bytes: usize,
    float: bool,
}

fn integer(bytes: &[u8], is_big_endian: bool) -> u64 {
    let push = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
    if is_big_endian {
        bytes.iter().fold(0, push)
    } else {
        bytes.iter().rev().fold(0, push)
    }
}

impl Format {
    fn parse(chunk: &[u8], is_big_endian: bool) -> Result<Self> {
        ensure!(chunk.len() >= 16, "has a damaged format chunk");
        const EXTENSIBLE: u64 = 0xFFFE;
        let field = |range: Range<usize>| {
            chunk
                .get(range)
                .map_or(0, |bytes| integer(bytes, is_big_endian))
        };
        // Big-endian writers disagree on which half of the extension's first word holds the code.
        let code = if field(0..2) == EXTENSIBLE {
            field(24..26) | field(26..28)
        } else {
            field(0..2)
        };
        let channels = field(2..4) as usize;
        let sample_bytes = (field(12..14) as usize)
            .checked_div(channels)
            .context("has no channels")?;
        match (code, sample_bytes) {
            (1, 1..=4) | (3, 4 | 8) => Ok(Self {
                is_big_endian,
                channels,
                sample_rate_hz: field(4..8) as f64,
                sample_bytes,
                float: code == 3,
            }),
            _ => bail!(
                "is compressed (format {code}, {sample_bytes} bytes per sample); save it as PCM or float"
            ),
        }
    }

    /// Integers are scaled so that full scale is 1.
    fn decode(&self, bytes: &[u8]) -> f64 {
        let bits = integer(bytes, self.is_big_endian);
        match (self.float, bytes.len()) {
            (true, 4) => f32::from_bits(bits as u32).into(),
            (true, _) => f64::from_bits(bits),
            (false, 1) => (bits as f64 - 128.0) / 128.0,
            (false, width) => (bits << (64 - 8 * width)) as i64 as f64 / -(i64::MIN as f64),
        }
    }
}

/// One channel of a run of frames in a file.
pub struct Frames {
    file: Mutex<File>,
    format: Format,
    channel: usize,
    offset: u64,
    count: usize,
}

impl Frames {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn read(&self, range: Range<usize>) -> Result<Vec<f64>> {
        let Format {
            channels,
            sample_bytes,
            ..
        } = self.format;
        let (mut samples, frame_bytes) = (Vec::with_capacity(range.len()), channels * sample_bytes);
        for first in range.clone().step_by(MOST_BYTES / frame_bytes) {
            let mut bytes =
                vec![0; (range.end - first).min(MOST_BYTES / frame_bytes) * frame_bytes];
            read_at(
                &self.file,
                self.offset + first as u64 * frame_bytes as u64,
                &mut bytes,
            )?;
            samples.extend(bytes.chunks_exact(frame_bytes).map(|frame| {
                self.format
                    .decode(&frame[self.channel * sample_bytes..][..sample_bytes])
            }));
        }
        Ok(samples)
    }
}

/// The format, where the samples begin, and their size where the file states it.
fn header(file: &Mutex<File>, length: u64) -> Result<(Format, u64, Option<u64>)> {
    let bytes = |offset: u64, count: u64| {
        let mut bytes = vec![0; count as usize];
        read_at(file, offset, &mut bytes)
            .ok()
            .map(|()| bytes)
            .context("ends before its samples")
    };
    let (is_big_endian, mut offset, mut format, mut long_size) =
        (bytes(0, 4)? == b"RIFX", 12, None, None);
    for _ in 0..MOST_CHUNKS {
        let (name, size, start) = (
            bytes(offset, 4)?,
            integer(&bytes(offset + 4, 4)?, is_big_endian),
            offset + 8,
        );
        match &name[..] {
            b"fmt " => {
                format = Some(Format::parse(
                    &bytes(start, size.min(64).min(length - start))?,
                    is_big_endian,
                )?)
            }
            b"ds64" => long_size = Some(integer(&bytes(start + 8, 8)?, false)),
            b"data" => {
                // RF64 has the size in ds64, and a recorder that was killed leaves it open.
                let stated = if size == 0 || size == u64::from(u32::MAX) {
                    long_size
                } else {
                    Some(size)
                };
                return Ok((
                    format.context("has no format chunk")?,
                    start,
                    stated.filter(|&size| size != 0 && size != u64::MAX),
                ));
            }
            _ => {}
        }
        offset = start + size.next_multiple_of(2);
    }
    bail!("has no samples in its first {MOST_CHUNKS} chunks")
}

pub fn read(file: File, path: &Path, request: &ReadOptions) -> Result<Recording> {
    let (length, file) = (file.metadata()?.len(), Mutex::new(file));
    let (format, start, stated) = header(&file, length)?;
    let (there, frame_bytes) = (
        length - start,
        (format.channels * format.sample_bytes) as u64,
    );
    let (frames, rate) = (
        stated.unwrap_or(there).min(there) / frame_bytes,
        request.rate_hz.unwrap_or(format.sample_rate_hz),
    );
    let frame_at = |seconds: f64| ((seconds * rate).round() as u64).min(frames);
    let (first, end) = (
        frame_at(request.from_s),
        request.to_s.map_or(frames, frame_at),
    );
    ensure!(
        end - first <= MOST_SAMPLES as u64,
        "has more than {MOST_SAMPLES} samples in each channel; choose a part with --from and --to"
    );
    let names = names(path, format.channels);
    let channel = choose(
        &names,
        &Vec::from_iter(0..format.channels),
        request.channel.as_deref(),
    )?;
    let samples = Store::Wav(Frames {
        file,
        format,
        channel,
        offset: start + first * frame_bytes,
        count: (end - first) as usize,
    });
    let (mut last, mut clipped) = ([0.0; 2], false);
    samples.scan(
        0..if format.float { 0 } else { samples.len() },
        |_, sample| {
            clipped |= sample.abs() > 0.992 && last == [sample; 2];
            last = [last[1], sample];
        },
    )?;
    let timing = Timing {
        header_rate_hz: Some(format.sample_rate_hz),
        ..Timing::default()
    };
    let mut record = timing.into_record(names[channel].clone(), samples, request.rate_hz)?;
    record
        .notes
        .extend((stated > Some(there)).then(|| "the file is shorter than its header says".into()));
    record.notes.extend(
        clipped.then(|| "it stays at full scale for several samples, so it may be clipped".into()),
    );
    Ok(record)
}

/// A recording in a result folder has the run's names.
fn names(path: &Path, channels: usize) -> Vec<String> {
    let folder = path.parent().filter(|_| {
        path.file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with("recording"))
    });
    let own = |results: Results| {
        ["drive"]
            .into_iter()
            .chain(results.run.spec.channels().map(|channel| channel.name()))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let plain = || match channels {
        2 => vec!["left".into(), "right".into()],
        _ => (1..=channels).map(|number| format!("ch{number}")).collect(),
    };
    folder
        .and_then(|folder| Results::load(folder).ok())
        .map(own)
        .filter(|names| names.len() == channels)
        .unwrap_or_else(plain)
}
