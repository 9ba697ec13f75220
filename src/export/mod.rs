//! The results in other programs' formats.

mod mat;
mod uff;

use crate::arguments::Format;
use anyhow::{Context, Result};
use puresine_flowgraphs::results::Results;
use std::path::Path;

pub fn write(results: &Results, folder: &Path, formats: &[Format]) -> Result<()> {
    formats.iter().try_for_each(|format| {
        let (name, bytes) = match format {
            Format::Uff => ("spectra.uff", uff::spectra(results).into_bytes()),
            Format::Mat => ("results.mat", mat::variables(results)),
        };
        let path = folder.join(name);
        std::fs::write(&path, bytes).with_context(|| format!("{} cannot be written", path.display()))
    })
}
