//! Walks through the segments of a TDMS file, as NI's "TDMS File Format Internal Structure" describes them.

use crate::import::binary::{Cursor, Endian, Scalar};
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

const LEAD_IN: u64 = 28;
const MOST_METADATA: u64 = 64 << 20;
const MOST_OBJECTS: usize = 20_000;

/// The bits of a segment's table of contents.
const HAS_METADATA: u32 = 1 << 1;
const HAS_NEW_LIST: u32 = 1 << 2;
const HAS_DATA: u32 = 1 << 3;
const IS_INTERLEAVED: u32 = 1 << 5;
const IS_BIG_ENDIAN: u32 = 1 << 6;
/// What may stand for the length of an object's index.
const NO_DATA: u32 = u32::MAX;
const AS_BEFORE: u32 = 0;
const DAQMX_ANALOG: u32 = 0x1269;
const DAQMX_DIGITAL: [u32; 2] = [0x126A, 0x1369];
const STRING: u32 = 0x20;

/// What a channel or a property holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Number(Scalar),
    Timestamp,
    /// Of so many bytes each, such as complex numbers.
    Other(usize),
    /// Of so many bytes together.
    Texts(u64),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Property {
    Number(f64),
    Text(String),
}

#[derive(Debug, Clone)]
struct Index {
    kind: Kind,
    /// In each chunk.
    count: u64,
    daqmx: Option<DaqmxPlace>,
}

/// DAQmx writes frames of several buffers, one buffer after the other.
#[derive(Debug, Clone)]
struct DaqmxPlace {
    buffer: usize,
    offset: u64,
    widths: Vec<u64>,
}

#[derive(Debug, Default)]
pub struct Object {
    /// None for the file, then the group, then the channel.
    pub path: Vec<String>,
    pub properties: HashMap<String, Property>,
    index: Option<Index>,
}

/// Where some of a channel's values lie in the file.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub object: usize,
    pub kind: Kind,
    pub endian: Endian,
    pub start: u64,
    pub stride: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Walk {
    pub objects: Vec<Object>,
    /// Whether the file ends within a segment, as after a crash.
    pub is_cut_short: bool,
    numbers: HashMap<Vec<u8>, usize>,
    /// The objects in the order of their data, and whether each has any.
    list: Vec<(usize, bool)>,
}

fn kind(code: u32) -> Result<Kind> {
    Ok(match code {
        1..=4 => Kind::Number(Scalar::Signed(1 << (code - 1))),
        5..=8 => Kind::Number(Scalar::Unsigned(1 << (code - 5))),
        9 | 0x19 => Kind::Number(Scalar::Single),
        10 | 0x1A => Kind::Number(Scalar::Double),
        0x21 => Kind::Other(1),
        0x44 => Kind::Timestamp,
        0x08_000C => Kind::Other(8),
        0x10_000D => Kind::Other(16),
        _ => bail!("holds data of the type {code:#x}"),
    })
}

impl Kind {
    /// The bytes of one value; for texts, of all.
    pub fn size(self) -> u64 {
        match self {
            Self::Number(scalar) => scalar.size() as u64,
            Self::Timestamp => 16,
            Self::Other(size) => size as u64,
            Self::Texts(size) => size,
        }
    }
}

/// The names in a path such as `/'group'/'channel'`, in which a quote is doubled.
fn names(path: &str) -> Vec<String> {
    let inner = path
        .strip_prefix("/'")
        .and_then(|rest| rest.strip_suffix('\''));
    let mut names = Vec::from_iter(inner.map(|_| String::new()));
    let mut rest = inner.unwrap_or_default();
    while let (Some(letter), Some(name)) = (rest.chars().next(), names.last_mut()) {
        if let Some(after) = rest.strip_prefix("'/'") {
            names.push(String::new());
            rest = after;
        } else {
            name.push(letter);
            rest = rest
                .strip_prefix("''")
                .unwrap_or(&rest[letter.len_utf8()..]);
        }
    }
    names
}

fn string<'a>(cursor: &mut Cursor<'a>) -> Result<&'a [u8]> {
    let length = cursor.u32()? as usize;
    cursor.take(length)
}

fn index(cursor: &mut Cursor, header: u32) -> Result<Index> {
    let (code, _dimension, count) = (cursor.u32()?, cursor.u32()?, cursor.u64()?);
    let is_digital = DAQMX_DIGITAL.contains(&header);
    if header != DAQMX_ANALOG && !is_digital {
        let kind = if code == STRING {
            Kind::Texts(cursor.u64()?)
        } else {
            kind(code)?
        };
        return Ok(Index {
            kind,
            count,
            daqmx: None,
        });
    }
    let scalers = cursor.u32()? as usize;
    let mut first = Cursor {
        rest: cursor.take(scalers.saturating_mul(if is_digital { 17 } else { 20 }))?,
        endian: cursor.endian,
    };
    let (raw, buffer, offset) = (first.u32()?, first.u32()? as usize, first.u32()?.into());
    let widths = (0..cursor.u32()?).map(|_| cursor.u32().map(u64::from));
    let widths: Vec<u64> = widths.collect::<Result<_>>()?;
    let kind = match raw {
        _ if is_digital || scalers > 1 => Kind::Other(0),
        0..8 if raw % 2 == 0 => Kind::Number(Scalar::Unsigned(1 << (raw / 2))),
        0..8 => Kind::Number(Scalar::Signed(1 << (raw / 2))),
        8 => Kind::Number(Scalar::Single),
        9 => Kind::Number(Scalar::Double),
        _ => Kind::Other(0),
    };
    let fits = widths
        .get(buffer)
        .is_some_and(|&width| is_digital || offset + kind.size() <= width);
    ensure!(fits, "has DAQmx data that lies outside its buffer");
    Ok(Index {
        kind,
        count,
        daqmx: Some(DaqmxPlace {
            buffer,
            offset,
            widths,
        }),
    })
}

impl Walk {
    /// Reads the whole file's metadata, and shows `visit` where each run of values lies.
    pub fn through(file: &File, mut visit: impl FnMut(Run) -> Result<()>) -> Result<Self> {
        let (mut walk, length) = (Self::default(), file.metadata()?.len());
        let mut reader = BufReader::with_capacity(1 << 10, file);
        let mut start = 0;
        while start < length {
            let mut lead_in = [0; LEAD_IN as usize];
            reader.seek(SeekFrom::Start(start))?;
            if reader.read_exact(&mut lead_in).is_err() || !lead_in.starts_with(b"TDSm") {
                walk.is_cut_short = true;
                break;
            }
            let contents = Endian::Little.bits(&lead_in[4..8]) as u32;
            let endian = if contents & IS_BIG_ENDIAN == 0 {
                Endian::Little
            } else {
                Endian::Big
            };
            let (size, metadata) = (endian.bits(&lead_in[12..20]), endian.bits(&lead_in[20..]));
            let left = length - start - LEAD_IN;
            walk.is_cut_short = size > left;
            if metadata > size.min(left) {
                ensure!(
                    walk.is_cut_short,
                    "has a segment that is shorter than its metadata"
                );
                break;
            }
            if contents & HAS_METADATA != 0 {
                ensure!(
                    metadata <= MOST_METADATA,
                    "has over 64 MiB of metadata in a segment"
                );
                let mut bytes = vec![0; metadata as usize];
                reader.read_exact(&mut bytes)?;
                walk.read_metadata(
                    Cursor {
                        rest: &bytes,
                        endian,
                    },
                    contents & HAS_NEW_LIST != 0,
                )?;
            }
            let data = start + LEAD_IN + metadata;
            start += LEAD_IN + size.min(left);
            if contents & HAS_DATA != 0 {
                let chunk = walk.chunk(endian, contents & IS_INTERLEAVED != 0)?;
                chunk.visit(data..start, walk.is_cut_short, &mut visit)?;
            }
        }
        Ok(walk)
    }

    fn read_metadata(&mut self, mut cursor: Cursor, has_new_list: bool) -> Result<()> {
        if has_new_list {
            self.list.clear();
        }
        for _ in 0..cursor.u32()? {
            let path = string(&mut cursor)?;
            let number = *self
                .numbers
                .entry(path.into())
                .or_insert(self.objects.len());
            if number == self.objects.len() {
                ensure!(
                    number < MOST_OBJECTS,
                    "has more than {MOST_OBJECTS} channels"
                );
                let path = names(&String::from_utf8_lossy(path));
                self.objects.push(Object {
                    path,
                    ..Object::default()
                });
            }
            let (object, header) = (&mut self.objects[number], cursor.u32()?);
            if ![NO_DATA, AS_BEFORE].contains(&header) {
                object.index = Some(index(&mut cursor, header)?);
            }
            match self.list.iter_mut().find(|listed| listed.0 == number) {
                Some(listed) => listed.1 = header != NO_DATA,
                None => self.list.push((number, header != NO_DATA)),
            }
            for _ in 0..cursor.u32()? {
                let name = String::from_utf8_lossy(string(&mut cursor)?).into_owned();
                let value = match cursor.u32()? {
                    STRING => Some(Property::Text(
                        String::from_utf8_lossy(string(&mut cursor)?).into(),
                    )),
                    code => match (kind(code)?, cursor.take(kind(code)?.size() as usize)?) {
                        (Kind::Number(scalar), bytes) => {
                            Some(Property::Number(scalar.read(bytes, cursor.endian)))
                        }
                        _ => None,
                    },
                };
                object.properties.extend(value.map(|value| (name, value)));
            }
        }
        Ok(())
    }

    /// The layout that the present segment repeats.
    fn chunk(&self, endian: Endian, is_interleaved: bool) -> Result<Chunk> {
        let mut indices = Vec::new();
        for &(object, _) in self.list.iter().filter(|listed| listed.1) {
            let index = self.objects[object]
                .index
                .as_ref()
                .context("has a channel without an index")?;
            indices.extend((index.count > 0).then_some((object, index)));
        }
        let too_large = "has a chunk that is larger than any file";
        let frame = indices.iter().fold(0, |frame: u64, (_, index)| {
            frame.saturating_add(index.kind.size())
        });
        // A buffer has as many frames as its channels have values.
        let buffer_size = |place: &DaqmxPlace, buffer: usize| {
            let users = indices
                .iter()
                .filter(|(_, index)| index.daqmx.as_ref().is_some_and(|own| own.buffer == buffer));
            place.widths[buffer]
                .saturating_mul(users.map(|(_, index)| index.count).max().unwrap_or(0))
        };
        let (mut chunk, mut next) = (Chunk::default(), 0);
        for &(
            object,
            &Index {
                kind,
                count,
                ref daqmx,
            },
        ) in &indices
        {
            let is_text = matches!(kind, Kind::Texts(_));
            let size = if is_text {
                kind.size()
            } else {
                kind.size().saturating_mul(count)
            };
            let (start, stride, end) = match daqmx {
                Some(place) => {
                    let before = |buffers: usize| {
                        (0..buffers)
                            .fold(0, |sum: u64, i| sum.saturating_add(buffer_size(place, i)))
                    };
                    (
                        before(place.buffer).saturating_add(place.offset),
                        place.widths[place.buffer],
                        before(place.widths.len()),
                    )
                }
                None if is_interleaved && indices.len() > 1 => {
                    ensure!(
                        !is_text && count == indices[0].1.count,
                        "interleaves channels that differ in length"
                    );
                    (next, frame, frame.saturating_mul(count))
                }
                None => (chunk.size, kind.size(), chunk.size.saturating_add(size)),
            };
            ensure!(end < 1 << 60 && start <= end, too_large);
            next = next.saturating_add(kind.size());
            chunk.size = chunk.size.max(end);
            chunk.is_contiguous = stride == kind.size();
            chunk.runs.extend((!is_text).then_some(Run {
                object,
                kind,
                endian,
                start,
                stride,
                count,
            }));
        }
        Ok(chunk)
    }
}

#[derive(Default)]
struct Chunk {
    size: u64,
    is_contiguous: bool,
    /// From the chunk's start.
    runs: Vec<Run>,
}

impl Chunk {
    fn visit(
        &self,
        data: std::ops::Range<u64>,
        is_cut_short: bool,
        visit: &mut impl FnMut(Run) -> Result<()>,
    ) -> Result<()> {
        if self.size == 0 {
            return Ok(());
        }
        for start in data.clone().step_by(self.size as usize) {
            let left = (data.end - start).min(self.size);
            // Where a writer has ended a segment early, each channel has the same share of a chunk.
            let is_shrunk = left < self.size && !is_cut_short && self.is_contiguous;
            let shrunk =
                |value: u64| (u128::from(value) * u128::from(left) / u128::from(self.size)) as u64;
            for mut run in self.runs.iter().copied().filter(|run| run.kind.size() > 0) {
                if is_shrunk {
                    let is_whole =
                        (u128::from(run.count) * u128::from(left)).is_multiple_of(self.size.into());
                    ensure!(
                        is_whole,
                        "has a segment whose data does not fit its channels"
                    );
                    (run.start, run.count) = (shrunk(run.start), shrunk(run.count));
                }
                let room = left.checked_sub(run.start + run.kind.size());
                run.count = run.count.min(room.map_or(0, |room| room / run.stride + 1));
                run.start += start;
                if run.count > 0 {
                    visit(run)?;
                }
            }
        }
        Ok(())
    }
}
