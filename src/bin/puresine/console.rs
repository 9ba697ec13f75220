//! Printing that does not panic when a pipe or terminal has closed.

pub use puresine::report::{percent, significant};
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
