use super::store::Store;
use anyhow::{Result, bail};
use std::ops::Range;

/// One channel of a recording, ready for [analysis](Self::analyze). A long one stays on the disk.
pub struct Recording {
    pub(crate) channel: String,
    /// Where the samples are uneven, their usual rate.
    pub(crate) sample_rate_hz: f64,
    /// What was assumed in reading it.
    pub(crate) notes: Vec<String>,
    pub(super) samples: Store,
    /// Where the samples are uneven, their times.
    pub(super) times_s: Option<Store>,
    /// The part of both that counts.
    pub(super) part: Range<usize>,
}

impl Recording {
    /// Samples that a program has at hand.
    pub fn evenly_spaced(samples: Vec<f64>, sample_rate_hz: f64) -> Self {
        Self::new(String::new(), Store::Memory(samples), sample_rate_hz)
    }

    pub(super) fn new(channel: String, samples: Store, sample_rate_hz: f64) -> Self {
        Self {
            channel,
            sample_rate_hz,
            notes: Vec::new(),
            part: 0..samples.len(),
            samples,
            times_s: None,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.part.len()
    }

    /// A few samples, and their times from the first of all.
    pub(crate) fn read(&self, range: Range<usize>) -> Result<(Vec<f64>, Vec<f64>)> {
        let stored = self.part.start + range.start..self.part.start + range.end;
        let times = match &self.times_s {
            Some(times) => {
                let first = times.at(self.part.start)?;
                times
                    .read(stored.clone())?
                    .iter()
                    .map(|time| time - first)
                    .collect()
            }
            None => range
                .clone()
                .map(|index| index as f64 / self.sample_rate_hz)
                .collect(),
        };
        let samples = self.samples.read(stored)?;
        if let Some((sample, index)) = samples
            .iter()
            .zip(range)
            .find(|(sample, _)| !sample.is_finite() || sample.abs() > 1e30)
        {
            bail!("sample {} of `{}` is {sample}", index + 1, self.channel);
        }
        Ok((samples, times))
    }

    pub(crate) fn time_s(&self, index: usize) -> Result<f64> {
        let uneven =
            |times: &Store| Ok(times.at(self.part.start + index)? - times.at(self.part.start)?);
        self.times_s
            .as_ref()
            .map_or(Ok(index as f64 / self.sample_rate_hz), uneven)
    }

    pub(super) fn crop(&mut self, from_s: f64, to_s: f64) -> Result<()> {
        let before = |limit_s: f64| {
            let (mut low, mut high) = (0, self.len());
            while low < high {
                let middle = (low + high) / 2;
                (low, high) = if self.time_s(middle)? < limit_s {
                    (middle + 1, high)
                } else {
                    (low, middle)
                };
            }
            anyhow::Ok(low)
        };
        self.part = before(from_s)?..before(to_s)?;
        Ok(())
    }
}
