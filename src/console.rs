//! Printing that does not panic when a pipe or terminal has closed.

use std::fmt::Display;
use std::io::Write;

/// Writes a line to standard output, and returns whether that worked.
pub fn result(line: impl Display) -> bool {
    writeln!(std::io::stdout(), "{line}").is_ok()
}

/// Writes a line to standard error, and returns whether that worked.
pub fn message(line: impl Display) -> bool {
    writeln!(std::io::stderr(), "{line}").is_ok()
}

pub fn json(value: &impl serde::Serialize) {
    result(format_args!("{:#}", serde_json::json!(value)));
}

/// A share as a percentage with three digits.
pub fn percent(share: f64) -> String {
    format!("{} %", significant(100.0 * share, 3))
}

/// A number with `digits` significant digits, and an exponent only where it saves space.
pub fn significant(value: f64, digits: i32) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-4..1e6 => format!("{value:.*}", (digits - 1 - size.log10().floor() as i32).max(0) as usize),
        _ => format!("{value:.*e}", digits as usize - 1),
    }
}
