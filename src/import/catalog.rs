//! Chooses a channel and its time axis among the named vectors of a MAT or a TDMS file.

use super::store::Store;
use super::time_column::{looks_like_time, seconds_in, unit_in_name};
use super::timing::TimeVector;
use super::{ReadOptions, Recording, Timing, choose};
use anyhow::{Result, ensure};

/// So many first values tell whether a vector rises.
pub const HEAD: usize = 2000;
/// The names of a single number that is the sample rate, and of one that is its inverse.
const RATES: [&str; 6] = [
    "fs",
    "rate",
    "samplerate",
    "samplingrate",
    "sampleratehz",
    "samplingfrequency",
];
const STEPS: [&str; 6] = [
    "dt",
    "ts",
    "tinterval",
    "sampleinterval",
    "sampletime",
    "increment",
];

/// A vector of numbers, which may be a signal or a time.
#[derive(Debug, Clone, Default)]
pub struct Entry {
    /// The groups or structs that hold it, from the outermost, and then its own name.
    pub path: Vec<String>,
    /// What the file calls it beside that.
    pub label: Option<String>,
    pub length: usize,
    /// Its first values.
    pub head: Vec<f64>,
    pub unit: Option<String>,
    /// Whether the format itself says that it is a time.
    pub is_time: bool,
    /// The entry that the format names as its time.
    pub timed_by: Option<usize>,
    /// The first column of its matrix, which may be a time without a name.
    pub first_column: Option<usize>,
    /// What the format states for this one.
    pub rate: Option<Result<f64, String>>,
}

/// A rate that holds for all within a group or a struct.
pub struct StatedRate {
    pub path: Vec<String>,
    /// Or why there is none, as for a spectrum.
    pub hz: Result<f64, String>,
}

#[derive(Default)]
pub struct Catalog {
    pub entries: Vec<Entry>,
    pub rates: Vec<StatedRate>,
    /// Whether the file ends early, so that vectors which belong together may differ in length.
    pub is_cut_short: bool,
}

/// The rate that a single number of this name stands for, if any.
pub fn rate_named(name: &str, value: f64) -> Option<f64> {
    let plain = name.to_lowercase().replace(['_', ' '], "");
    let is_rate = RATES.contains(&&*plain) || plain.ends_with("samplerate");
    let hz = is_rate
        .then_some(value)
        .or(STEPS.contains(&&*plain).then_some(value.recip()));
    hz.filter(|hz| hz.is_normal() && *hz > 0.0)
}

/// The rate for a `step` in `unit`, or why there is none.
pub fn rate_of_step(step: f64, unit: &str) -> Result<f64, String> {
    match seconds_in(unit) {
        _ if unit.to_lowercase().ends_with("hz") => {
            Err("holds a spectrum, not a time record; export the time signal".into())
        }
        Ok(seconds) => Ok(1.0 / (step * seconds.unwrap_or(1.0))),
        Err(error) => Err(error.to_string()),
    }
}

fn words(path: &[String]) -> Vec<String> {
    let split = path
        .iter()
        .flat_map(|name| name.split(|c: char| !c.is_alphanumeric()));
    split
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

/// The levels of groups or structs that hold both.
fn shared_depth(a: &[String], b: &[String]) -> usize {
    let [a, b] = [a, b].map(|path| &path[..path.len().saturating_sub(1)]);
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl Entry {
    fn own_name(&self) -> &str {
        self.path.last().map_or("", String::as_str)
    }

    /// A temperature may be called `T` too, but it does not keep rising.
    fn holds_times(&self) -> bool {
        let names = || {
            self.label
                .iter()
                .map(String::as_str)
                .chain([self.own_name()])
        };
        let says_time = |name: &str| {
            unit_in_name(name).is_some() || words(&[name.into()]).iter().any(|word| word == "time")
        };
        let rises = self.head.is_sorted() && self.head.first() < self.head.last();
        self.is_time || rises && names().any(says_time)
    }

    /// The seconds in its unit. The end of a name may be a unit, or only tell it from others.
    fn seconds(&self) -> Result<Option<f64>> {
        let name = self.label.as_deref().unwrap_or(self.own_name());
        match self.unit.as_deref().filter(|unit| !unit.is_empty()) {
            Some(unit) => seconds_in(unit),
            None => match seconds_in(&unit_in_name(name).unwrap_or_default()) {
                Err(_) if !name.contains(['[', '(']) => Ok(None),
                seconds => seconds,
            },
        }
    }
}

impl Catalog {
    /// Each entry's label or own name if no other has that, and else its whole path.
    fn names(&self) -> Vec<String> {
        let short = |entry: &Entry| entry.label.clone().unwrap_or(entry.own_name().into());
        let mut counts = std::collections::HashMap::new();
        for entry in &self.entries {
            *counts.entry(short(entry)).or_insert(0) += 1;
        }
        let name = |entry: &Entry| match counts[&short(entry)] {
            1 => short(entry),
            _ => entry.path.join("."),
        };
        self.entries.iter().map(name).collect()
    }

    /// The nearest rates that are stated for an entry, and the depth from which they hold.
    fn rates_for(&self, entry: &Entry) -> (usize, Vec<Result<f64, String>>) {
        if let Some(rate) = &entry.rate {
            return (entry.path.len() - 1, vec![rate.clone()]);
        }
        let holds =
            |rate: &&StatedRate| shared_depth(&rate.path, &entry.path) == rate.path.len() - 1;
        let depth = self
            .rates
            .iter()
            .filter(holds)
            .map(|rate| rate.path.len())
            .max();
        let nearest = self
            .rates
            .iter()
            .filter(holds)
            .filter(|rate| Some(rate.path.len()) == depth);
        (
            depth.map_or(0, |depth| depth - 1),
            nearest.map(|rate| rate.hz.clone()).collect(),
        )
    }

    /// Of the `times` that fit, the nearest in the file's tree, then by name, then the last before it.
    fn time_for(&self, index: usize, times: &[usize], least_depth: usize) -> Option<usize> {
        let signal = &self.entries[index];
        let own_words = words(&signal.path);
        let nearness = |&time: &usize| {
            let path = &self.entries[time].path;
            let (shared, other): (Vec<_>, Vec<_>) = words(path)
                .into_iter()
                .partition(|word| own_words.contains(word));
            let depth = shared_depth(path, &signal.path);
            (
                depth,
                shared.len(),
                usize::MAX - other.len(),
                time < index,
                usize::MAX - time.abs_diff(index),
            )
        };
        let fits = |time: &usize| {
            (self.is_cut_short || self.entries[*time].length == signal.length)
                && nearness(time).0 >= least_depth
        };
        signal
            .timed_by
            .or(times.iter().copied().filter(fits).max_by_key(nearness))
    }

    /// `load` gives the values of an entry.
    pub fn read(
        &self,
        request: &ReadOptions,
        mut load: impl FnMut(usize) -> Result<Store>,
    ) -> Result<Recording> {
        let (entries, names) = (&self.entries, self.names());
        let (mut times, mut signals): (Vec<usize>, Vec<usize>) =
            (0..entries.len()).partition(|&i| entries[i].holds_times());
        let is_unnamed_time = |i: usize| {
            let next = entries.get(i + 1).and_then(|next| next.first_column);
            next == Some(i) && looks_like_time(&entries[i].head)
        };
        if times.is_empty() && self.rates.is_empty() {
            (times, signals) = signals.into_iter().partition(|&i| is_unnamed_time(i));
        }
        ensure!(!signals.is_empty(), "has times and no samples");
        let wanted = request.channel.as_deref();
        let by_path = entries
            .iter()
            .position(|entry| Some(&*entry.path.join(".")) == wanted);
        let index = by_path.map_or_else(|| choose(&names, &signals, wanted), Ok)?;

        let (depth, rates) = self.rates_for(&entries[index]);
        let time = self
            .time_for(index, &times, depth)
            .filter(|_| request.rate_hz.is_none());
        let mut timing = Timing::default();
        for rate in rates {
            match rate {
                Ok(hz) => timing.state_rate(hz),
                Err(cause) => ensure!(
                    time.is_some() || request.rate_hz.is_some(),
                    "`{}` {cause}",
                    names[index]
                ),
            }
        }
        let mut samples = load(index)?;
        if let Some(time) = time {
            let vector = TimeVector {
                name: names[time].clone(),
                seconds: entries[time].seconds(),
                is_guessed: !entries[time].holds_times(),
            };
            let mut values = load(time)?;
            let length = values.len().min(samples.len());
            ensure!(
                self.is_cut_short || values.len() == samples.len(),
                "`{}` and its time `{}` differ in length",
                names[index],
                names[time]
            );
            samples.truncate(length)?;
            values.truncate(length)?;
            timing.take_vector(vector, &values)?;
        }
        timing.into_record(names[index].clone(), samples, request.rate_hz)
    }
}
