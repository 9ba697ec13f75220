//! LabVIEW's and DAQmx's TDMS files. They are walked through and never held, so any length will do.

mod scaling;
mod segments;

use super::binary::Endian;
use super::catalog::{Catalog, Entry, HEAD, StatedRate, rate_named, rate_of_step};
use super::store::Store;
use super::{ReadOptions, Recording};
use anyhow::{Result, anyhow, ensure};
use scaling::Scaling;
use segments::{Kind, Object, Property, Run, Walk};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

/// Values are read in pieces of about this many bytes.
const PIECE: u64 = 1 << 16;
const ADVICE: &str = "write it as CSV with Python's npTDMS: TdmsFile.read(name).as_dataframe(time_index=True).to_csv('out.csv', index_label='time')";

/// Turns runs into numbers. Timestamps count from the first, since a float cannot hold all their digits.
#[derive(Default)]
struct Decoder {
    first_second: Option<i64>,
    bytes: Vec<u8>,
}

impl Decoder {
    fn read(
        &mut self,
        mut file: &File,
        run: Run,
        mut each: impl FnMut(f64) -> Result<()>,
    ) -> Result<()> {
        let per_piece = (PIECE / run.stride).max(1);
        for first in (0..run.count).step_by(per_piece as usize) {
            let count = per_piece.min(run.count - first);
            self.bytes
                .resize(((count - 1) * run.stride + run.kind.size()) as usize, 0);
            file.seek(SeekFrom::Start(run.start + first * run.stride))?;
            file.read_exact(&mut self.bytes)?;
            for bytes in self.bytes.chunks(run.stride as usize) {
                each(match run.kind {
                    Kind::Number(scalar) => scalar.read(bytes, run.endian),
                    _ => {
                        let [first, second] =
                            [&bytes[..8], &bytes[8..16]].map(|half| run.endian.bits(half));
                        let (whole, fraction) = if run.endian == Endian::Big {
                            (first, second)
                        } else {
                            (second, first)
                        };
                        let seconds = (whole as i64)
                            .wrapping_sub(*self.first_second.get_or_insert(whole as i64));
                        seconds as f64 + fraction as f64 / 2_f64.powi(64)
                    }
                })?;
            }
        }
        Ok(())
    }
}

fn has_numbers(run: &Run) -> bool {
    matches!(run.kind, Kind::Number(_) | Kind::Timestamp)
}

/// The rate that a waveform's properties state.
fn waveform_rate(object: &Object) -> Option<Result<f64, String>> {
    let step = object.number("wf_increment")?;
    let is_spectrum = object
        .text("wf_xname")
        .is_some_and(|name| name.to_lowercase().starts_with("freq"));
    match object.text("wf_xunit_string").unwrap_or_default() {
        _ if is_spectrum => Some(rate_of_step(step, "Hz")),
        // LabVIEW writes this where no rate was set.
        "" | "s" if step == 1.0 => None,
        unit => Some(rate_of_step(step, unit)),
    }
}

/// The rates among an object's properties, by their names.
fn stated_rates(object: &Object) -> Vec<Result<f64, String>> {
    let sorted: BTreeMap<_, _> = object.properties.iter().collect();
    let named = sorted.into_iter().filter_map(|(name, value)| match value {
        Property::Number(number) => rate_named(name, *number).map(Ok),
        Property::Text(_) => None,
    });
    waveform_rate(object).into_iter().chain(named).collect()
}

pub fn read(file: File, request: &ReadOptions) -> Result<Recording> {
    let unreadable = |error| anyhow!("is a TDMS file that {error:#}; {ADVICE}");
    let mut channels: BTreeMap<usize, (Entry, Decoder)> = BTreeMap::new();
    let survey = |run: Run| {
        if has_numbers(&run) {
            let (entry, decoder) = channels.entry(run.object).or_default();
            entry.length += run.count as usize;
            entry.is_time = run.kind == Kind::Timestamp;
            let count = run.count.min((HEAD - entry.head.len()) as u64);
            decoder.read(&file, Run { count, ..run }, |value| {
                entry.head.push(value);
                Ok(())
            })?;
        }
        Ok(())
    };
    let walk = Walk::through(&file, survey).map_err(unreadable)?;
    channels.retain(|&object, _| walk.objects[object].path.len() == 2);
    ensure!(!channels.is_empty(), "is a TDMS file without real samples");

    let numbers: Vec<usize> = channels.keys().copied().collect();
    let describe = |(number, (entry, _)): (usize, (Entry, Decoder))| {
        let object = &walk.objects[number];
        let unit = if entry.is_time {
            Some("s")
        } else {
            object.text("unit_string")
        };
        let rate = stated_rates(object).into_iter().next();
        Entry {
            path: object.path.clone(),
            unit: unit.map(String::from),
            rate,
            ..entry
        }
    };
    let for_all_within = |object: &Object| {
        let path = [&object.path[..], &[String::new()]].concat();
        stated_rates(object).into_iter().map(move |hz| StatedRate {
            path: path.clone(),
            hz,
        })
    };
    let catalog = Catalog {
        entries: channels.into_iter().map(describe).collect(),
        rates: (walk.objects.iter().filter(|object| object.path.len() < 2))
            .flat_map(for_all_within)
            .collect(),
        is_cut_short: walk.is_cut_short,
    };
    let mut record = catalog.read(request, |index| load(&file, &walk, numbers[index]))?;
    if walk.is_cut_short {
        let note = "the file was cut short, as by a crash of the logger, so only the samples that are there are used";
        record.notes.push(note.into());
    }
    Ok(record)
}

fn load(file: &File, walk: &Walk, number: usize) -> Result<Store> {
    let path = &walk.objects[number].path;
    let owner = |depth: usize| {
        walk.objects
            .iter()
            .find(|object| object.path == path[..depth])
    };
    let scaling = Scaling::of([2, 1, 0].into_iter().filter_map(owner));
    let scaling = scaling.map_err(|error| anyhow!("`{}` {error}; {ADVICE}", path[1]))?;
    let (mut store, mut decoder) = (Store::default(), Decoder::default());
    Walk::through(file, |run| {
        match run.object == number && has_numbers(&run) {
            true => decoder.read(file, run, |raw| store.push(scaling.apply(raw))),
            false => Ok(()),
        }
    })?;
    Ok(store)
}
