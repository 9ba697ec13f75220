//! From a file to a checked [`Spec`], with the line of any mistake.

use super::{Spec, SpecError, share, unit};
use crate::keyed;
use serde_json::{Number, Value};
use std::io::Read;
use std::path::Path;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_BYTES: u64 = 4 << 20;
/// Keys whose values come from a fixed list of words.
const WORD_KEYS: [&str; 8] = [
    "kind",
    "mode",
    "quantity",
    "report_as",
    "method",
    "compensation",
    "spacing",
    "combine",
];

impl Spec {
    /// Reads and checks a spec file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, SpecError> {
        Self::parse(&Self::read_text(path)?)
    }

    /// A spec file's text, decoded as [`text::decode`](crate::text::decode) does.
    pub fn read_text(path: impl AsRef<Path>) -> Result<String, SpecError> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| SpecError::new("", format!("cannot be read: {error}")))? as u64
            > MAX_BYTES
        {
            return Err(SpecError::new("", "is larger than a spec may be, 4 MiB"));
        }
        let (text, guessed) = crate::text::decode(&bytes);
        if guessed
            && let Ok(table) = DeTable::parse(&text)
            && let Some(offset) = first_outside_ascii(&DeValue::Table(table.into_inner()))
        {
            let problem = "a name has letters outside ASCII, and the file does not say its code page; save it as UTF-8";
            return Err(SpecError {
                line: Some(line_at(&text, offset)),
                ..SpecError::new("", problem)
            });
        }
        Ok(text.into_owned())
    }

    /// Parses and checks a spec. Keys and fixed words may be in any letter case.
    pub fn parse(text: &str) -> Result<Self, SpecError> {
        let mut table = DeTable::parse(text).map_err(|error| {
            let mut error = SpecError {
                line: error.span().map(|span| line_at(text, span.start)),
                ..SpecError::new("", error.message().trim())
            };
            if let Some(line) = error.line.and_then(|line| text.lines().nth(line - 1)) {
                let shown: String = line
                    .trim()
                    .chars()
                    .take(60)
                    .filter(|c| !c.is_control())
                    .collect();
                let problem = lookalike(line).unwrap_or(error.problem);
                error.problem = format!("{problem}, in `{shown}`");
            }
            error
        })?;
        normalize(table.get_mut(), text)?;
        let located = |error: SpecError| SpecError {
            line: nearest(table.get_ref(), &error.key)
                .map(|(value, _)| line_at(text, value.span().start)),
            ..error
        };
        let value = plain("", &DeValue::Table(table.get_ref().clone())).map_err(located)?;
        let mut spec: Self = keyed::read(value)
            .map_err(|error| SpecError::new(error.key, error.problem.replace("field", "key")))
            .map_err(located)?;
        (spec.read_units(table.get_ref()))
            .and_then(|()| spec.validate())
            .map_err(located)?;
        Ok(spec)
    }

    /// Notes the units that amplitudes were written in, and works out the crossovers from them.
    fn read_units(&mut self, table: &DeTable) -> Result<(), SpecError> {
        let given = |key: &str| {
            nearest(table, key)
                .filter(|found| found.1)
                .map(|found| found.0.get_ref())
        };
        for key in self.amplitude_keys().into_iter().map(|key| key.key) {
            let written = given(&key)
                .and_then(DeValue::as_str)
                .and_then(|text| unit::amplitude(text).ok());
            self.written_in
                .extend(written.map(|(_, unit)| (key, unit.symbol.into())));
        }
        self.check_units()?;
        for key in ["tolerances.level", "tolerances.notch"] {
            if given(key)
                .and_then(DeValue::as_str)
                .is_some_and(share::is_in_decibels)
            {
                self.written_in.insert(key.into(), "dB".into());
            }
        }
        self.place_crossovers(|key| given(key).is_none())
    }
}

/// What is wrong with a line that does not parse, where a character in it only looks like another.
fn lookalike(line: &str) -> Option<String> {
    let is_odd = |letter: char| {
        !letter.is_ascii() && letter.is_whitespace() || "\u{200b}\u{feff}“”„‘’".contains(letter)
    };
    let (column, letter) = line.chars().enumerate().find(|found| is_odd(found.1))?;
    let (found, wanted) = match letter {
        '“' | '”' | '„' | '‘' | '’' => ("a curly quote", "a straight one"),
        _ => ("a no-break or other special space", "a plain one"),
    };
    Some(format!(
        "has {found} (U+{:04X}) in column {}; replace it with {wanted}",
        u32::from(letter),
        column + 1
    ))
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
        + 1
}

/// Puts keys and fixed words in lower case. The names of points are the user's, and stay.
fn normalize(table: &mut DeTable, text: &str) -> Result<(), SpecError> {
    for (key, mut value) in std::mem::take(table) {
        let mut name = key.get_ref().to_lowercase();
        if name == "notch_level" && value.get_ref().is_array() {
            name = "notch_breakpoints".into();
        }
        match value.get_mut() {
            DeValue::String(word) if WORD_KEYS.contains(&name.as_str()) => {
                *word = word.trim().to_lowercase().replace(['_', ' '], "-").into()
            }
            DeValue::Table(inner) if name != "shapes" => normalize(inner, text)?,
            DeValue::Array(items) => {
                for item in items.iter_mut() {
                    if let DeValue::Table(inner) = item.get_mut() {
                        normalize(inner, text)?;
                    }
                }
            }
            _ => {}
        }
        if table
            .insert(Spanned::new(key.span(), name.clone().into()), value)
            .is_some()
        {
            return Err(SpecError {
                line: Some(line_at(text, key.span().start)),
                ..SpecError::new(name, "is given twice")
            });
        }
    }
    Ok(())
}

/// The `value` of `key` as JSON has it. No key takes a date, or a number that is not finite.
fn plain(key: &str, value: &DeValue) -> Result<Value, SpecError> {
    let refuse = |problem: String| SpecError::new(key.trim_start_matches('.'), problem);
    Ok(match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Boolean(is_on) => (*is_on).into(),
        DeValue::Integer(whole) => i128::from_str_radix(whole.as_str(), whole.radix())
            .ok()
            .and_then(Number::from_i128)
            .ok_or_else(|| refuse(format!("is too large a whole number, {whole}")))?
            .into(),
        DeValue::Float(number) => (number.as_str().parse().ok())
            .and_then(Number::from_f64)
            .ok_or_else(|| refuse(format!("must be finite, not {number}")))?
            .into(),
        DeValue::Datetime(date) => {
            return Err(refuse(format!(
                "is a date; as a text, it is written \"{date}\""
            )));
        }
        DeValue::Array(items) => (items.iter().enumerate())
            .map(|(index, item)| plain(&format!("{key}[{index}]"), item.get_ref()))
            .collect::<Result<_, _>>()?,
        DeValue::Table(table) => (table.iter())
            .map(|(name, item)| {
                Ok((
                    name.to_string(),
                    plain(&format!("{key}.{name}"), item.get_ref())?,
                ))
            })
            .collect::<Result<_, _>>()?,
    })
}

fn first_outside_ascii(value: &DeValue) -> Option<usize> {
    let within = |value: &Spanned<DeValue>| match value.get_ref() {
        DeValue::String(text) => (!text.is_ascii()).then_some(value.span().start),
        other => first_outside_ascii(other),
    };
    match value {
        DeValue::Table(table) => table.values().find_map(within),
        DeValue::Array(items) => items.iter().find_map(within),
        _ => None,
    }
}

/// The value of `key`, or else the innermost table or list that should hold it, and whether it is the key's own.
fn nearest<'a>(table: &'a DeTable<'a>, key: &str) -> Option<(&'a Spanned<DeValue<'a>>, bool)> {
    let mut parts = key.split(['.', '[', ']']).filter(|part| !part.is_empty());
    let mut value = table.get(parts.next()?)?;
    for part in parts {
        let inner = value
            .get_ref()
            .get(part)
            .or_else(|| value.get_ref().get(part.parse::<usize>().ok()?));
        let Some(inner) = inner else {
            return Some((value, false));
        };
        value = inner;
    }
    Some((value, true))
}
