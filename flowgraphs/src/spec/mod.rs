//! A test's description, as users write it in TOML. Each field is the key of the same name.
//!
//! `docs/spec.md` in the `puresine` package gives each key's meaning and default.

mod defaults;
mod extent;
mod geometry;
mod levels;
mod open;
mod parse;
mod profile;
mod rig;
mod share;
mod sweep;
mod types;
mod unit;
mod validate;
mod written;

pub(crate) use defaults::DEFAULT_ORDER;
pub use defaults::Tolerances;
pub use extent::Extent;
pub use levels::Amplitude;
pub use profile::Profile;
pub use sweep::Sweep;
pub use types::*;
pub use unit::Unit;

/// What is wrong with a spec, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct SpecError {
    /// The key, such as `control.kp` or `responses[0].name`; empty where there is none.
    pub key: String,
    /// The key's line, or that of the table that lacks it, counted from 1.
    pub line: Option<usize>,
    /// What is wrong.
    pub problem: String,
}

impl SpecError {
    /// A mistake in `key`, on no line yet.
    pub fn new(key: impl Into<String>, problem: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            line: None,
            problem: problem.into(),
        }
    }
}

impl std::fmt::Display for SpecError {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(line) = self.line {
            write!(out, "line {line}: ")?;
        }
        if !self.key.is_empty() {
            write!(
                out,
                "{}: ",
                self.key.replace("notch_breakpoints", "notch_level")
            )?;
        }
        out.write_str(&self.problem)
    }
}
