//! MAT files up to version 7: real vectors and the columns of real matrices, also within the
//! structs that ControlDesk, Simulink and Testlab write.

mod format;

use super::catalog::{Catalog, Entry, HEAD, StatedRate, rate_named, rate_of_step};
use super::store::Store;
use super::{ReadOptions, Recording};
use anyhow::{Result, anyhow, ensure};
use format::{Matrix, Value};
use std::fs::File;
use std::io::Read;
use std::rc::Rc;

/// A MAT file is read whole.
const MOST_BYTES: u64 = 512 << 20;
const MOST_COLUMNS: usize = 256;
const MOST_VECTORS: usize = 20_000;
/// A shorter vector is a list of settings.
const SHORTEST: usize = 5;
const ADVICE: &str = "in MATLAB, put the samples and the rate into plain variables, and write them with save(name, 'x', 'fs', '-v7')";
/// The fields that hold a struct's samples, and those that name them.
const SAMPLE_FIELDS: [&str; 3] = ["data", "values", "y"];
const NAME_FIELDS: [&str; 4] = ["name", "label", "blockname", "signalname"];

type Fields = [(Rc<str>, Value)];

pub fn is_mat(head: &[u8]) -> bool {
    head.starts_with(b"MATLAB")
        || format::level_5(head).is_some()
        || format::level_4(head).is_some()
}

pub fn read(mut file: File, request: &ReadOptions) -> Result<Recording> {
    ensure!(
        file.metadata()?.len() <= MOST_BYTES,
        "is a MAT file of over 512 MiB; write the channel with audiowrite as WAV"
    );
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let variables = format::variables(bytes);
    let variables = variables.map_err(|error| anyhow!("is a MAT file that {error}; {ADVICE}"))?;
    let mut found = Found::default();
    // MATLAB keeps the insides of its objects in a variable without a name.
    for (name, value) in variables.iter().filter(|variable| !variable.0.is_empty()) {
        found.add(vec![name.clone()], value, &Description::default());
    }
    ensure!(
        found.vectors.len() < MOST_VECTORS,
        "holds {MOST_VECTORS} vectors or more; {ADVICE}"
    );
    ensure!(
        !found.vectors.is_empty(),
        "holds no real vector or matrix outside an object, such as a table or a timeseries; {ADVICE}"
    );
    found.catalog.read(request, |index| {
        Store::collect(found.vectors[index].values())
    })
}

fn field<'a>(fields: &'a Fields, name: &str) -> Option<&'a Value> {
    let found = fields
        .iter()
        .find(|field| field.0.eq_ignore_ascii_case(name));
    found.map(|field| &field.1)
}

/// The value at the end of a path through single structs.
fn nested<'a>(fields: &'a Fields, path: &[&str]) -> Option<&'a Value> {
    match (field(fields, path.first()?)?, &path[1..]) {
        (value, []) => Some(value),
        (Value::Structs(elements), rest) => nested(elements.first()?, rest),
        _ => None,
    }
}

impl Value {
    fn number(&self) -> Option<f64> {
        match self {
            Self::Numbers(matrix) if matrix.rows * matrix.columns == 1 => Some(matrix.at(0)),
            _ => None,
        }
    }

    /// A text, or those of a cell array, without empty ones.
    fn texts(&self) -> Vec<String> {
        match self {
            Self::Text(text) if !text.trim().is_empty() => vec![text.trim().into()],
            Self::Cells(cells) => cells.iter().flat_map(Self::texts).collect(),
            _ => Vec::new(),
        }
    }
}

/// What the struct about a matrix says of it.
#[derive(Clone, Default)]
struct Description {
    /// One for all its columns, or one for each.
    labels: Vec<String>,
    unit: Option<String>,
    is_time: bool,
    timed_by: Option<usize>,
}

#[derive(Clone, Copy)]
struct Vector<'a> {
    matrix: &'a Matrix,
    first: usize,
    stride: usize,
    length: usize,
}

impl Vector<'_> {
    fn values(self) -> impl Iterator<Item = f64> {
        (0..self.length).map(move |i| self.matrix.at(self.first + i * self.stride))
    }
}

#[derive(Default)]
struct Found<'a> {
    catalog: Catalog,
    /// One for each of the catalog's entries.
    vectors: Vec<Vector<'a>>,
}

/// The path of element `index` of an array of so many.
fn numbered(path: &[String], index: usize, count: usize) -> Vec<String> {
    let mut path = path.to_vec();
    if let Some(last) = path.last_mut().filter(|_| count > 1) {
        *last = format!("{last}_{}", index + 1);
    }
    path
}

fn within(path: &[String], name: &str) -> Vec<String> {
    [path, &[name.into()]].concat()
}

impl<'a> Found<'a> {
    fn add(&mut self, path: Vec<String>, value: &'a Value, description: &Description) {
        match value {
            Value::Numbers(matrix) => {
                let rate = value
                    .number()
                    .and_then(|number| rate_named(&path[path.len() - 1], number));
                self.add_matrix(&path, matrix, description);
                self.catalog
                    .rates
                    .extend(rate.map(|hz| StatedRate { path, hz: Ok(hz) }));
            }
            Value::Structs(elements) => {
                for (index, fields) in elements.iter().enumerate() {
                    self.add_struct(&numbered(&path, index, elements.len()), fields, description);
                }
            }
            Value::Cells(cells) => {
                for (index, cell) in cells.iter().enumerate() {
                    self.add(
                        numbered(&path, index, cells.len()),
                        cell,
                        &Description::default(),
                    );
                }
            }
            Value::Text(_) | Value::Other => {}
        }
    }

    fn add_struct(&mut self, path: &[String], fields: &'a Fields, outer: &Description) {
        if self.add_testlab(path, fields) || self.add_controldesk(path, fields) {
            return;
        }
        let texts = |name: &str| {
            field(fields, name)
                .map(Value::texts)
                .filter(|texts| !texts.is_empty())
        };
        let own = Description {
            labels: NAME_FIELDS.into_iter().find_map(texts).unwrap_or_default(),
            unit: texts("unit").and_then(|mut units| units.pop()),
            ..outer.clone()
        };
        for (name, value) in fields {
            let description = match SAMPLE_FIELDS.contains(&&*name.to_lowercase()) {
                true => &own,
                false => &Description::default(),
            };
            self.add(within(path, name), value, description);
        }
    }

    /// Testlab has `x_values` with an increment, `y_values`, and a `function_record` with the names.
    fn add_testlab(&mut self, path: &[String], fields: &'a Fields) -> bool {
        let step = nested(fields, &["x_values", "increment"]).and_then(Value::number);
        let (Some(step), Some(values)) = (step, nested(fields, &["y_values", "values"])) else {
            return false;
        };
        let texts = |path: &[&str]| nested(fields, path).map(Value::texts).unwrap_or_default();
        let unit = texts(&["x_values", "quantity", "label"])
            .pop()
            .unwrap_or_default();
        let description = Description {
            labels: texts(&["function_record", "name"]),
            ..Description::default()
        };
        let first = self.vectors.len();
        self.add(path.into(), values, &description);
        for entry in &mut self.catalog.entries[first..] {
            entry.rate = Some(rate_of_step(step, &unit));
        }
        true
    }

    /// ControlDesk has the times of its rasters in `X`, and in `Y` the signals, each with the `XIndex` of its own.
    fn add_controldesk(&mut self, path: &[String], fields: &'a Fields) -> bool {
        let (Some(Value::Structs(rasters)), Some(Value::Structs(signals))) =
            (field(fields, "X"), field(fields, "Y"))
        else {
            return false;
        };
        let mut times = Vec::new();
        for (index, raster) in rasters.iter().enumerate() {
            let first = self.vectors.len();
            let description = Description {
                is_time: true,
                ..Description::default()
            };
            self.add_struct(
                &numbered(&within(path, "X"), index, rasters.len()),
                raster,
                &description,
            );
            times.push(Some(first).filter(|&first| first < self.vectors.len()));
        }
        let raster_name = |fields: &Fields| {
            field(fields, "Raster")
                .map(Value::texts)
                .filter(|name| !name.is_empty())
        };
        for (index, signal) in signals.iter().enumerate() {
            let by_index = field(signal, "XIndex")
                .and_then(Value::number)
                .and_then(|number| (number as usize).checked_sub(1));
            let by_name = || {
                rasters.iter().position(|raster| {
                    raster_name(raster).is_some_and(|name| Some(name) == raster_name(signal))
                })
            };
            let timed_by = by_index
                .or_else(by_name)
                .and_then(|raster| *times.get(raster)?);
            let description = Description {
                timed_by,
                ..Description::default()
            };
            self.add_struct(
                &numbered(&within(path, "Y"), index, signals.len()),
                signal,
                &description,
            );
        }
        true
    }

    /// Time runs along the longer side.
    fn add_matrix(&mut self, path: &[String], matrix: &'a Matrix, description: &Description) {
        let (count, length) = (
            matrix.rows.min(matrix.columns),
            matrix.rows.max(matrix.columns),
        );
        if length < SHORTEST || count > MOST_COLUMNS || self.vectors.len() >= MOST_VECTORS {
            return;
        }
        let first_column = Some(self.vectors.len()).filter(|_| count > 1);
        for index in 0..count {
            let (first, stride) = match matrix.rows >= matrix.columns {
                true => (index * matrix.rows, 1),
                false => (index, matrix.rows),
            };
            let vector = Vector {
                matrix,
                first,
                stride,
                length,
            };
            let label = match &description.labels[..] {
                labels if labels.len() == count => Some(labels[index].clone()),
                [label] => Some(format!("{label}_{}", index + 1)),
                _ => None,
            };
            self.vectors.push(vector);
            self.catalog.entries.push(Entry {
                path: numbered(path, index, count),
                label,
                length,
                head: vector.values().take(HEAD).collect(),
                unit: description.unit.clone(),
                is_time: description.is_time,
                timed_by: description.timed_by,
                first_column,
                rate: None,
            });
        }
    }
}
