//! WAV and RF64, with integer or float samples. hound reads neither RF64 nor 64-bit floats.

use super::ReadOptions;
use super::{MOST_SAMPLES, Recording, Timing, choose};
use anyhow::{Context, Result, bail, ensure};
use puresine_flowgraphs::results::Results;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::Path;

struct Format {
    channels: usize,
    sample_rate_hz: f64,
    sample_bytes: usize,
    float: bool,
}

fn integer(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

impl Format {
    fn parse(chunk: &[u8]) -> Result<Self> {
        ensure!(chunk.len() >= 16, "has a damaged format chunk");
        const EXTENSIBLE: u64 = 0xFFFE;
        let code = match integer(&chunk[..2]) {
            EXTENSIBLE => chunk.get(24..26).map_or(0, integer),
            code => code,
        };
        let channels = integer(&chunk[2..4]) as usize;
        let sample_bytes = (integer(&chunk[12..14]) as usize).checked_div(channels).context("has no channels")?;
        match (code, sample_bytes) {
            (1, 1..=4) | (3, 4 | 8) => {
                Ok(Self { channels, sample_rate_hz: integer(&chunk[4..8]) as f64, sample_bytes, float: code == 3 })
            }
            _ => bail!("is compressed (format {code}, {sample_bytes} bytes a sample); save it as PCM or float"),
        }
    }

    /// Integers are scaled so that full scale is 1.
    fn decode(&self, bytes: &[u8]) -> f64 {
        match (self.float, bytes.len()) {
            (true, 4) => f32::from_bits(integer(bytes) as u32).into(),
            (true, _) => f64::from_bits(integer(bytes)),
            (false, 1) => (f64::from(bytes[0]) - 128.0) / 128.0,
            (false, width) => (integer(bytes) << (64 - 8 * width)) as i64 as f64 / -(i64::MIN as f64),
        }
    }
}

pub fn read(file: File, path: &Path, request: &ReadOptions) -> Result<Recording> {
    let (length, mut file, mut format) = (file.metadata()?.len(), BufReader::new(file), None);
    let stated = loop {
        let mut header = [0; 8];
        file.read_exact(&mut header).context("ends before its samples")?;
        let (size, start) = (integer(&header[4..]), file.stream_position()?);
        match &header[..4] {
            b"data" => break size,
            b"fmt " => {
                let mut chunk = Vec::new();
                file.by_ref().take(size.min(64)).read_to_end(&mut chunk)?;
                format = Some(Format::parse(&chunk)?);
            }
            _ => {}
        }
        file.seek(SeekFrom::Start(start + size.next_multiple_of(2)))?;
    };
    let format = format.context("has no format chunk")?;
    let (there, frame_bytes) = (length.saturating_sub(file.stream_position()?), format.channels * format.sample_bytes);
    // RF64, and a recorder that was killed, leave the size open.
    let is_open = stated == 0 || stated == u64::from(u32::MAX);
    let frames = if is_open { there } else { stated.min(there) } / frame_bytes as u64;
    let rate = request.rate_hz.unwrap_or(format.sample_rate_hz);
    let frame_at = |seconds: f64| ((seconds * rate).round() as u64).min(frames);
    let (first, end) = (frame_at(request.from_s), request.to_s.map_or(frames, frame_at));
    ensure!(
        end - first <= MOST_SAMPLES as u64,
        "has more than {MOST_SAMPLES} samples a channel; choose a part with --from and --to"
    );

    let names = names(path, format.channels);
    let channel = choose(&names, &Vec::from_iter(0..format.channels), request.channel.as_deref())?;
    file.seek_relative((first * frame_bytes as u64) as i64)?;
    let (mut frame, mut samples) = (vec![0; frame_bytes], Vec::with_capacity((end - first) as usize));
    for _ in first..end {
        file.read_exact(&mut frame)?;
        samples.push(format.decode(&frame[channel * format.sample_bytes..][..format.sample_bytes]));
    }
    let clipped = !format.float
        && samples.windows(3).any(|run| run.iter().all(|sample| sample.abs() > 0.992 && *sample == run[0]));
    let timing = Timing { times_s: None, header_rate_hz: Some(format.sample_rate_hz) };
    let mut record = timing.into_record(names[channel].clone(), samples, request.rate_hz)?;
    record.notes.extend((!is_open && stated > there).then(|| "the file is shorter than its header says".into()));
    record.notes.extend(clipped.then(|| "it stays at full scale for several samples, so it may be clipped".into()));
    Ok(record)
}

/// A recording in a result folder has the run's names.
fn names(path: &Path, channels: usize) -> Vec<String> {
    let folder = path.parent().filter(|_| path.ends_with("recording.wav"));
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
