//! The bytes of a MAT file of level 4 or 5, as MathWorks' "MAT-File Format" describes them.

use crate::import::binary::{Cursor, Endian, Scalar};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::ops::Range;
use std::rc::Rc;

/// What all variables may unpack to, how deep they may be nested, and how many there may be.
const MOST_UNPACKED: usize = 2 << 30;
const DEEPEST: usize = 32;
const MOST_ARRAYS: usize = 1_000_000;

/// The format's codes for types of data, and for classes of array.
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const UTF8: u32 = 16;
const CELL: u32 = 1;
const STRUCT: u32 = 2;
const OBJECT: u32 = 3;
const CHAR: u32 = 4;
const NUMERIC: Range<u32> = 6..16;
const COMPLEX_FLAG: u32 = 0x800;

pub enum Value {
    Numbers(Matrix),
    Text(String),
    /// Each element's fields.
    Structs(Vec<Vec<(Rc<str>, Value)>>),
    Cells(Vec<Value>),
    /// Complex, sparse, of more than two dimensions, or an object such as a table.
    Other,
}

/// Real numbers, column after column.
pub struct Matrix {
    pub rows: usize,
    pub columns: usize,
    bytes: Rc<Vec<u8>>,
    start: usize,
    scalar: Scalar,
    endian: Endian,
}

impl Matrix {
    pub fn at(&self, index: usize) -> f64 {
        let start = self.start + index * self.scalar.size();
        self.scalar.read(&self.bytes[start..], self.endian)
    }
}

/// The byte order of a level 5 file that begins with `head`.
pub fn level_5(head: &[u8]) -> Option<Endian> {
    match head.get(124..128)? {
        b"\x00\x01IM" => Some(Endian::Little),
        b"\x01\x00MI" => Some(Endian::Big),
        _ => None,
    }
}

/// The header of a level 4 variable.
pub struct Level4 {
    name: String,
    is_real_matrix: bool,
    sizes: [usize; 2],
    scalar: Scalar,
    endian: Endian,
    /// Where its values lie, from its start.
    values: Range<usize>,
}

/// Level 4 has no mark, so it is known by a first header that makes sense.
pub fn level_4(bytes: &[u8]) -> Option<Level4> {
    let read = |(endian, machine): (Endian, u32)| {
        let mut cursor = Cursor {
            rest: bytes,
            endian,
        };
        let [kind, rows, columns, imaginary, letters] =
            [(); 5].map(|()| cursor.u32().unwrap_or(u32::MAX));
        let (last, name) = cursor.take(letters as usize).ok()?.split_last()?;
        let scalars = [
            Scalar::Double,
            Scalar::Single,
            Scalar::Signed(4),
            Scalar::Signed(2),
            Scalar::Unsigned(2),
            Scalar::Unsigned(1),
        ];
        let scalar = *scalars.get(kind as usize / 10 % 10)?;
        let is_sound = kind / 100 == 10 * machine && kind % 10 <= 2 && imaginary <= 1;
        let is_named = *last == 0 && !name.is_empty() && name.iter().all(u8::is_ascii_graphic);
        let size = (rows as usize)
            .checked_mul(columns as usize)?
            .checked_mul(scalar.size() << imaginary.min(1))?;
        let start = 20 + letters as usize;
        (is_sound && is_named).then_some(Level4 {
            name: String::from_utf8_lossy(name).into(),
            is_real_matrix: kind.is_multiple_of(10) && imaginary == 0,
            sizes: [rows as usize, columns as usize],
            scalar,
            endian,
            values: start..start.checked_add(size)?,
        })
    };
    [(Endian::Little, 0), (Endian::Big, 1)]
        .into_iter()
        .find_map(read)
}

/// The file's variables, in order.
pub fn variables(bytes: Vec<u8>) -> Result<Vec<(String, Value)>> {
    let bytes = Rc::new(bytes);
    let Some(endian) = level_5(&bytes) else {
        return level_4_variables(&bytes);
    };
    let mut reader = Reader {
        endian,
        unpacked: 0,
        arrays: 0,
    };
    let (mut variables, mut rest) = (Vec::new(), 128..bytes.len());
    while !rest.is_empty() {
        let (kind, body) = reader.element(&bytes, &mut rest)?;
        if kind == COMPRESSED {
            let most = MOST_UNPACKED - reader.unpacked;
            let unpacked =
                miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(&bytes[body], most);
            let unpacked =
                Rc::new(unpacked.map_err(|_| anyhow!("cannot be unpacked within 2 GiB"))?);
            reader.unpacked += unpacked.len();
            variables.push(reader.array(&unpacked, &mut (0..unpacked.len()), 0)?);
        } else {
            ensure!(kind == MATRIX, "holds data that is no variable");
            variables.push(reader.contents(&bytes, body, 0)?);
        }
    }
    Ok(variables)
}

fn level_4_variables(bytes: &Rc<Vec<u8>>) -> Result<Vec<(String, Value)>> {
    let (mut variables, mut start) = (Vec::new(), 0);
    while start < bytes.len() {
        let header = level_4(&bytes[start..]).context("has a variable with a bad header")?;
        ensure!(header.values.end <= bytes.len() - start, "ends too early");
        ensure!(
            variables.len() < MOST_ARRAYS,
            "has more than {MOST_ARRAYS} variables"
        );
        let matrix = Matrix {
            rows: header.sizes[0],
            columns: header.sizes[1],
            bytes: bytes.clone(),
            start: start + header.values.start,
            scalar: header.scalar,
            endian: header.endian,
        };
        variables.extend(
            header
                .is_real_matrix
                .then_some((header.name, Value::Numbers(matrix))),
        );
        start += header.values.end;
    }
    Ok(variables)
}

fn scalar(kind: u32) -> Result<Scalar> {
    Ok(match kind {
        1 => Scalar::Signed(1),
        2 | UTF8 => Scalar::Unsigned(1),
        3 => Scalar::Signed(2),
        4 | 17 => Scalar::Unsigned(2),
        5 => Scalar::Signed(4),
        6 | 18 => Scalar::Unsigned(4),
        7 => Scalar::Single,
        9 => Scalar::Double,
        12 => Scalar::Signed(8),
        13 => Scalar::Unsigned(8),
        _ => bail!("has data of the unknown type {kind}"),
    })
}

struct Reader {
    endian: Endian,
    unpacked: usize,
    arrays: usize,
}

type Bytes = Rc<Vec<u8>>;

impl Reader {
    /// Takes an element off the front of `rest`, and returns its type and where its data lies.
    fn element(&self, bytes: &[u8], rest: &mut Range<usize>) -> Result<(u32, Range<usize>)> {
        let mut cursor = Cursor {
            rest: &bytes[rest.clone()],
            endian: self.endian,
        };
        let first = cursor.u32()?;
        // Up to four bytes share eight with their tag.
        let (kind, offset, length) = match first >> 16 {
            0 => (first, 8, cursor.u32()? as usize),
            length => (first & 0xFFFF, 4, length as usize),
        };
        cursor.take(length)?;
        let body = rest.start + offset..rest.start + offset + length;
        let padded = if kind == COMPRESSED {
            offset + length
        } else {
            (offset + length).next_multiple_of(8)
        };
        rest.start = rest.end.min(rest.start + padded);
        Ok((kind, body))
    }

    fn numbers(&self, bytes: &[u8], rest: &mut Range<usize>) -> Result<Vec<f64>> {
        let (kind, body) = self.element(bytes, rest)?;
        let scalar = scalar(kind)?;
        ensure!(body.len() <= 1 << 10, "has an array with a bad header");
        let chunks = bytes[body].chunks_exact(scalar.size());
        Ok(chunks
            .map(|chunk| scalar.read(chunk, self.endian))
            .collect())
    }

    fn array(
        &mut self,
        bytes: &Bytes,
        rest: &mut Range<usize>,
        depth: usize,
    ) -> Result<(String, Value)> {
        let (kind, body) = self.element(bytes, rest)?;
        ensure!(kind == MATRIX, "holds data that is no variable");
        self.contents(bytes, body, depth)
    }

    fn contents(
        &mut self,
        bytes: &Bytes,
        mut rest: Range<usize>,
        depth: usize,
    ) -> Result<(String, Value)> {
        self.arrays += 1;
        ensure!(
            self.arrays <= MOST_ARRAYS && depth <= DEEPEST,
            "has too many arrays, or nests them too deeply"
        );
        let rest = &mut rest;
        let flags = match rest.start == rest.end {
            true => 0,
            false => self.numbers(bytes, rest)?.first().copied().unwrap_or(0.0) as u32,
        };
        let class = flags & 0xFF;
        if !([CELL, STRUCT, OBJECT, CHAR].contains(&class) || NUMERIC.contains(&class)) {
            return Ok((String::new(), Value::Other));
        }
        let sizes: Vec<usize> = self
            .numbers(bytes, rest)?
            .iter()
            .map(|&size| size as usize)
            .collect();
        let count = sizes
            .iter()
            .fold(1, |count: usize, &size| count.saturating_mul(size));
        let name = String::from_utf8_lossy(&bytes[self.element(bytes, rest)?.1]).into_owned();
        let value = match class {
            CELL => {
                let cells = (0..count).map(|_| Ok(self.array(bytes, rest, depth + 1)?.1));
                Value::Cells(cells.collect::<Result<_>>()?)
            }
            STRUCT | OBJECT => {
                if class == OBJECT {
                    self.element(bytes, rest)?;
                }
                self.structs(bytes, rest, count, depth)?
            }
            CHAR if count > 0 => self.text(bytes, rest)?,
            _ if count == 0 || flags & COMPLEX_FLAG != 0 => Value::Other,
            _ => self.matrix(bytes, rest, &sizes, count)?,
        };
        Ok((name, value))
    }

    fn structs(
        &mut self,
        bytes: &Bytes,
        rest: &mut Range<usize>,
        count: usize,
        depth: usize,
    ) -> Result<Value> {
        let width = self.numbers(bytes, rest)?.first().copied().unwrap_or(0.0) as usize;
        let padded = bytes[self.element(bytes, rest)?.1].chunks(width.max(1));
        let name = |padded: &[u8]| {
            Rc::from(String::from_utf8_lossy(
                padded.split(|&byte| byte == 0).next().unwrap_or_default(),
            ))
        };
        let names: Vec<Rc<str>> = padded.take(MOST_ARRAYS).map(name).collect();
        let mut fields = || {
            let field = |name: &Rc<str>| Ok((name.clone(), self.array(bytes, rest, depth + 1)?.1));
            names.iter().map(field).collect::<Result<Vec<_>>>()
        };
        let count = if names.is_empty() { 0 } else { count };
        Ok(Value::Structs(
            (0..count).map(|_| fields()).collect::<Result<_>>()?,
        ))
    }

    /// Texts serve as names and units only, so their start will do.
    fn text(&self, bytes: &[u8], rest: &mut Range<usize>) -> Result<Value> {
        let (kind, body) = self.element(bytes, rest)?;
        let (scalar, start) = (
            scalar(kind)?,
            &bytes[body.start..body.end.min(body.start + 1024)],
        );
        let letter = |chunk: &[u8]| char::from_u32(scalar.read(chunk, self.endian) as u32);
        Ok(Value::Text(match kind {
            UTF8 => String::from_utf8_lossy(start).into(),
            _ => start
                .chunks_exact(scalar.size())
                .filter_map(letter)
                .collect(),
        }))
    }

    /// Simulink logs a signal as 1 × 1 × N, so sizes of one do not count.
    fn matrix(
        &self,
        bytes: &Bytes,
        rest: &mut Range<usize>,
        sizes: &[usize],
        count: usize,
    ) -> Result<Value> {
        let (kind, body) = self.element(bytes, rest)?;
        let scalar = scalar(kind)?;
        ensure!(
            body.len() / scalar.size() == count,
            "has an array that lacks values"
        );
        let (rows, columns) = match sizes
            .iter()
            .copied()
            .filter(|&size| size > 1)
            .collect::<Vec<_>>()[..]
        {
            [] | [_] => (count, 1),
            [rows, columns] => (rows, columns),
            _ => return Ok(Value::Other),
        };
        let (bytes, start, endian) = (bytes.clone(), body.start, self.endian);
        Ok(Value::Numbers(Matrix {
            rows,
            columns,
            bytes,
            start,
            scalar,
            endian,
        }))
    }
}
