//! The results in other programs' formats.

mod mat;
mod uff;

use anyhow::{Context, Result};
use puresine_flowgraphs::results::Results;
use std::path::Path;

/// A format to export to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Format {
    /// Universal File Format
    Uff,
    /// MATLAB and Octave
    Mat,
}

/// Writes `spectra.uff` or `results.mat` into `folder`.
pub fn write(results: &Results, folder: &Path, formats: &[Format]) -> Result<()> {
    formats.iter().try_for_each(|format| {
        let (name, bytes) = match format {
            Format::Uff => ("spectra.uff", uff::spectra(results).into_bytes()),
            Format::Mat => ("results.mat", mat::variables(results)),
        };
        let path = folder.join(name);
        std::fs::write(&path, bytes)
            .with_context(|| format!("{} cannot be written", path.display()))
    })
}
