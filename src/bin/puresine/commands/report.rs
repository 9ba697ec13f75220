use crate::arguments::Report;
use crate::{Exit, console};
use anyhow::Result;
use puresine::export;
use puresine::results::Results;
use std::path::{Path, PathBuf};

pub fn report(arguments: Report) -> Result<Exit> {
    let Report {
        folders,
        out,
        export,
        force,
    } = arguments;
    let loaded = folders
        .iter()
        .map(Results::load)
        .collect::<Result<Vec<_>, _>>()?;
    let path = match (out, &folders[..]) {
        // A run's own report follows from its other files, so writing it again loses nothing.
        (None, [folder]) => folder.join("report.html"),
        (out, _) => {
            let path = out.unwrap_or("comparison.html".into());
            let path = if path.is_dir() || path.extension().is_none() {
                path.join("report.html")
            } else {
                path
            };
            super::claim(&path, force)?;
            path
        }
    };
    let runs: Vec<_> = folders
        .iter()
        .map(|folder| label(folder, &folders))
        .zip(&loaded)
        .collect();
    puresine::report::runs(&runs).write(&path)?;
    folders
        .iter()
        .zip(&loaded)
        .try_for_each(|(folder, results)| export::write(results, folder, &export))?;
    console::result(path.display());
    Ok(Exit::Done)
}

/// The folder's own name, unless another has it too.
fn label(folder: &Path, all: &[PathBuf]) -> String {
    let unique = all
        .iter()
        .filter(|other| other.file_name() == folder.file_name())
        .count()
        == 1;
    match folder.file_name() {
        _ if all.len() == 1 => String::new(),
        Some(name) if unique => name.to_string_lossy().into(),
        _ => folder.display().to_string(),
    }
}
