use super::Tuning;
use crate::spec::SpecError;
use toml_edit::{Array, DocumentMut, Item, TableLike, Value};

impl Tuning {
    /// A spec's text with `[control]` filled in. Comments and layout stay. Gains of single
    /// harmonics go, since they would override the tuned ones.
    pub fn write_into(&self, spec: &str) -> Result<String, SpecError> {
        let mut document: DocumentMut = spec
            .parse()
            .map_err(|error| SpecError::new("", format!("{error}")))?;
        let key = spelling(document.as_table(), "control");
        let control = document
            .entry(&key)
            .or_insert_with(toml_edit::table)
            .as_table_like_mut();
        let control = control.ok_or_else(|| SpecError::new("control", "must be a table"))?;
        let listed = control
            .get(&spelling(control, "harmonics"))
            .and_then(Item::as_array)
            .is_some_and(|list| !list.is_empty());
        if !listed {
            set(
                control,
                "harmonics",
                self.harmonics
                    .iter()
                    .map(|&h| h as i64)
                    .collect::<Array>()
                    .into(),
            );
        }
        for (key, value) in [
            ("cutoff_rad_per_s", self.cutoff_rad_per_s),
            ("kp", self.kp),
            ("ki", self.ki),
        ] {
            set(
                control,
                key,
                format!("{value:.4e}").parse().unwrap_or(value).into(),
            );
        }
        control.remove(&spelling(control, "gains"));
        Ok(document.to_string())
    }
}

/// `key` in the letter case in which the table has it.
fn spelling(table: &dyn TableLike, key: &str) -> String {
    table
        .iter()
        .map(|(name, _)| name)
        .find(|name| name.eq_ignore_ascii_case(key))
        .unwrap_or(key)
        .into()
}

fn set(table: &mut dyn TableLike, key: &str, mut value: Value) {
    match table
        .get_mut(&spelling(table, key))
        .and_then(Item::as_value_mut)
    {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => drop(table.insert(key, value.into())),
    }
}
