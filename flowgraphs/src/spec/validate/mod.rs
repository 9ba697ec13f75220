//! Everything that can be refused before a device opens.

mod channels;
mod control;
mod device;
mod levels;
mod modal;
mod test;

use super::{Spec, SpecError};
use serde::Serialize;
use std::ops::RangeInclusive;

pub(super) const MAX_BREAKPOINTS: usize = 1000;

const MAX_TEXT: usize = 100_000;

type Checked = Result<(), SpecError>;

impl Spec {
    /// Checks all that needs no device. [`parse`](Self::parse) has done so; a spec that a
    /// program has changed is checked again when it is run.
    pub fn validate(&self) -> Result<(), SpecError> {
        self.validate_stored()?;
        test::check_points(self)
    }

    /// The same without the limits that an earlier release did not keep, so that its results open.
    pub(crate) fn validate_stored(&self) -> Checked {
        device::check(self)?;
        channels::check(self)?;
        test::check(self)?;
        levels::check(self)?;
        control::check(self)?;
        modal::check(self)?;
        positive("limits.drive_v", self.limits.drive_v)?;
        within("limits.fade_s", self.limits.fade_s, 0.01..=60.0)?;
        within("limits.abort_db", self.limits.abort_db, 0.1..=60.0)?;
        let full_scale = self.drive.full_scale_v.unwrap_or(f64::MAX);
        ensure("limits.drive_v", self.limits.drive_v <= full_scale, || {
            format!("must not be above drive.full_scale_v, {full_scale}")
        })?;
        let given = &self.tolerances;
        for (key, value) in [
            ("level", given.level),
            ("distortion", given.distortion),
            ("residual", given.residual),
            ("steadiness", given.steadiness),
            ("settling", given.settling),
            ("notch", given.notch),
        ] {
            let key = format!("tolerances.{key}");
            if self.written_in.contains_key(&key) {
                within(
                    &key,
                    value.map(|share| 20.0 * (1.0 + share).log10()),
                    1e-6..=20.0,
                )?;
            } else {
                within(&key, value, 1e-9..=1.0)?;
            }
        }
        within(
            "tolerances.noise_allowance",
            given.noise_allowance,
            0.0..=100.0,
        )?;
        within("tolerances.phase_deg", given.phase_deg, 1e-6..=45.0)?;
        for (key, text) in self.about.entries() {
            ensure(&format!("about.{key}"), text.len() <= MAX_TEXT, || {
                format!("must have at most {MAX_TEXT} bytes")
            })?;
        }
        self.check_rig()
    }
}

fn ensure(key: &str, holds: bool, problem: impl FnOnce() -> String) -> Checked {
    if holds {
        Ok(())
    } else {
        Err(SpecError::new(key, problem()))
    }
}

fn number(key: &str, value: Option<f64>, holds: impl Fn(f64) -> bool, wanted: &str) -> Checked {
    // Samples are 32-bit floats, so nothing larger is of any use.
    value.map_or(Ok(()), |value| {
        ensure(key, value.abs() < 1e30 && holds(value), || {
            format!("must be {wanted}, not {value:?}")
        })
    })
}

fn finite(key: &str, value: impl Into<Option<f64>>) -> Checked {
    number(key, value.into(), |_| true, "finite")
}

fn positive(key: &str, value: impl Into<Option<f64>>) -> Checked {
    number(
        key,
        value.into(),
        |value| value > 1e-30,
        "finite and positive",
    )
}

fn not_negative(key: &str, value: impl Into<Option<f64>>) -> Checked {
    number(
        key,
        value.into(),
        |value| value >= 0.0,
        "finite and not negative",
    )
}

fn within(key: &str, value: impl Into<Option<f64>>, range: RangeInclusive<f64>) -> Checked {
    number(
        key,
        value.into(),
        |value| range.contains(&value),
        &format!("from {} to {}", range.start(), range.end()),
    )
}

/// Checks a list's length, and each item under its own key.
fn list<T>(
    key: &str,
    items: Option<&Vec<T>>,
    lengths: RangeInclusive<usize>,
    mut each: impl FnMut(&str, &T) -> Checked,
) -> Checked {
    let Some(items) = items else { return Ok(()) };
    ensure(key, lengths.contains(&items.len()), || {
        match (items.len(), lengths.start(), lengths.end()) {
            (0, ..) => "must not be empty".into(),
            (length, low, high) if low == high => format!("must have {low} items, not {length}"),
            (length, low, high) => format!("must have from {low} to {high} items, not {length}"),
        }
    })?;
    items
        .iter()
        .enumerate()
        .try_for_each(|(i, item)| each(&format!("{key}[{i}]"), item))
}

/// Refuses a key of `table` that has no use `there`, and the lack of one that is needed.
fn keys(
    table: &str,
    values: &impl Serialize,
    needed: &[&str],
    optional: &[&str],
    there: &str,
) -> Checked {
    let values =
        toml::Table::try_from(values).map_err(|error| SpecError::new(table, error.to_string()))?;
    for key in values.keys().map(String::as_str) {
        ensure(
            &format!("{table}.{key}"),
            needed.contains(&key) || optional.contains(&key),
            || format!("has no use {there}"),
        )?;
    }
    needed.iter().try_for_each(|&key| {
        ensure(&format!("{table}.{key}"), values.contains_key(key), || {
            format!("is needed {there}")
        })
    })
}

/// `with kind = "…"`, for messages.
fn with_kind(kind: impl Serialize) -> String {
    format!("with kind = {}", serde_json::json!(kind))
}
