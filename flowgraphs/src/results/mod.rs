//! A test's results, and the folder that holds them.

mod folder;
mod point;
mod recording;
mod run;
mod table;

pub(crate) use folder::Folder;
pub use point::{Coefficient, Point, Signal, Status};
pub(crate) use recording::Recorder;
pub use run::{Event, FORMAT_VERSION, Outcome, Run, State};

use std::path::{Path, PathBuf};

/// All that a run gave, but for the recording.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Results {
    /// What `run.json` holds.
    pub run: Run,
    /// What `points.csv` holds.
    pub points: Vec<Point>,
}

/// A result file that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
#[non_exhaustive]
pub struct LoadError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub problem: String,
}

impl Results {
    /// Loads a result folder, also that of a run that was aborted or killed.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, LoadError> {
        fn read<T>(path: PathBuf, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, LoadError> {
            let bytes = std::fs::read(&path).map_err(|error| error.to_string());
            bytes.and_then(|bytes| parse(&crate::text::decode(&bytes).0)).map_err(|problem| LoadError { path, problem })
        }
        let run = read(folder.as_ref().join(folder::RUN), Run::from_json)?;
        let points = read(folder.as_ref().join(folder::POINTS), |text| table::Layout::of(&run.spec).parse(text))?;
        Ok(Self { run, points })
    }
}
