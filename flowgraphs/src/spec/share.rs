//! Tolerances that are written as a number, in percent or in decibels.

use serde::de::{Deserialize, Deserializer, Error};

#[derive(serde::Deserialize)]
#[serde(
    untagged,
    expecting = "expected a share, or a text such as \"10 %\" or \"3 dB\""
)]
enum Written {
    Share(f64),
    Text(String),
}

pub(super) fn is_in_decibels(text: &str) -> bool {
    text.trim_end().to_lowercase().ends_with("db")
}

fn read<'de, D: Deserializer<'de>>(
    from: D,
    of_decibels: fn(f64) -> f64,
) -> Result<Option<f64>, D::Error> {
    let text = match Option::deserialize(from)? {
        None => return Ok(None),
        Some(Written::Share(share)) => return Ok(Some(share)),
        Some(Written::Text(text)) => text,
    };
    let plain = text
        .to_lowercase()
        .replace(char::is_whitespace, "")
        .replace('−', "-")
        .replace(',', ".");
    let plain = plain
        .trim_start_matches('±')
        .trim_start_matches("+/-")
        .trim_start_matches("+-");
    let number = |unit: &str| plain.strip_suffix(unit)?.parse::<f64>().ok();
    let share = number("%")
        .map(|percent| percent / 100.0)
        .or(number("db").map(of_decibels));
    let refusal = || {
        D::Error::custom(format!(
            "must be a share, or such as \"10 %\" or \"3 dB\", not `{text:.40}`"
        ))
    };
    share.map(Some).ok_or_else(refusal)
}

/// How far a value may lie above its goal: 3 dB is 0.41.
pub(super) fn departure<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
    read(from, |decibels| 10_f64.powf(decibels / 20.0) - 1.0)
}

/// A share of the fundamental: −40 dB is 0.01.
pub(super) fn ratio<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
    read(from, |decibels| 10_f64.powf(decibels / 20.0))
}
