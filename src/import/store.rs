//! Where a recording's values are kept, so that memory does not grow with their number.

use super::wav::Frames;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

/// No more values are held in memory, and no more are read at a time.
const IN_MEMORY: usize = 1 << 20;
pub const CHUNK: usize = 1 << 14;
pub const MOST_SAMPLES: usize = 100_000_000;

pub enum Store {
    Memory(Vec<f64>),
    /// A temporary file of so many values, then those that are not yet in it.
    Spooled(Mutex<File>, usize, Vec<f64>),
    Wav(Frames),
}

impl Default for Store {
    fn default() -> Self {
        Self::Memory(Vec::new())
    }
}

pub fn read_at(file: &Mutex<File>, offset: u64, bytes: &mut [u8]) -> Result<()> {
    let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
    file.seek(SeekFrom::Start(offset))
        .and_then(|_| file.read_exact(bytes))
        .context("cannot be read")
}

impl Store {
    pub fn len(&self) -> usize {
        match self {
            Self::Memory(values) => values.len(),
            Self::Spooled(_, count, rest) => count + rest.len(),
            Self::Wav(frames) => frames.len(),
        }
    }

    pub fn push(&mut self, value: f64) -> Result<()> {
        let no_room = "is too long for the memory, and the temporary folder cannot hold it";
        match self {
            Self::Memory(values) if values.len() < IN_MEMORY => values.push(value),
            Self::Memory(values) => {
                *self = Self::Spooled(
                    tempfile::tempfile().context(no_room)?.into(),
                    0,
                    std::mem::take(values),
                );
                self.push(value)?;
            }
            Self::Spooled(file, count, rest) => {
                rest.push(value);
                if rest.len() >= CHUNK {
                    *count += rest.len();
                    ensure!(
                        *count <= MOST_SAMPLES,
                        "has more than {MOST_SAMPLES} samples in a channel"
                    );
                    let bytes: Vec<u8> = rest.drain(..).flat_map(f64::to_ne_bytes).collect();
                    file.get_mut()
                        .unwrap_or_else(PoisonError::into_inner)
                        .write_all(&bytes)
                        .context(no_room)?;
                }
            }
            Self::Wav(_) => unreachable!("a WAV file is read where it lies"),
        }
        Ok(())
    }

    pub fn collect(values: impl IntoIterator<Item = f64>) -> Result<Self> {
        let mut store = Self::default();
        values
            .into_iter()
            .try_for_each(|value| store.push(value))
            .map(|()| store)
    }

    /// Keeps the first `length` values.
    pub fn truncate(&mut self, length: usize) -> Result<()> {
        if length < self.len() {
            *self = self.mapped(length, |value| value)?;
        }
        Ok(())
    }

    /// A copy of the first `length` values, each changed by `change`.
    pub fn mapped(&self, length: usize, change: impl Fn(f64) -> f64) -> Result<Self> {
        let mut copy = Self::default();
        for chunk in chunks(0..length) {
            (self.read(chunk)?.into_iter()).try_for_each(|value| copy.push(change(value)))?;
        }
        Ok(copy)
    }

    pub fn read(&self, range: Range<usize>) -> Result<Vec<f64>> {
        match self {
            Self::Memory(values) => Ok(values[range].into()),
            Self::Spooled(file, count, rest) => {
                let mut bytes = vec![0; 8 * (range.end.min(*count) - range.start.min(*count))];
                read_at(file, 8 * range.start as u64, &mut bytes)?;
                let rest =
                    &rest[range.start.saturating_sub(*count)..range.end.saturating_sub(*count)];
                Ok(bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&bytes| f64::from_ne_bytes(bytes))
                    .chain(rest.iter().copied())
                    .collect())
            }
            Self::Wav(frames) => frames.read(range),
        }
    }

    pub fn at(&self, index: usize) -> Result<f64> {
        Ok(self.read(index..index + 1)?[0])
    }

    /// Calls `each` with every index and value in `range`.
    pub fn scan(&self, range: Range<usize>, mut each: impl FnMut(usize, f64)) -> Result<()> {
        chunks(range).try_for_each(|chunk| {
            self.read(chunk.clone()).map(|values| {
                chunk
                    .zip(values)
                    .for_each(|(index, value)| each(index, value))
            })
        })
    }
}

pub fn chunks(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    range
        .clone()
        .step_by(CHUNK)
        .map(move |start| start..range.end.min(start + CHUNK))
}
