//! A test's results, and the folder that holds them.

mod backbone;
mod folder;
mod ledger;
mod modal;
mod motion;
mod point;
mod prediction;
mod recording;
mod resonance;
mod run;
mod sharing;
mod summaries;
mod table;

pub(crate) use folder::Folder;
pub(crate) use ledger::Ledger;
pub use modal::{DampingMethod, ModalDoubt, ModalFigures, ModeEnergy};
pub use point::{Coefficient, Point, Signal, Status};
pub(crate) use prediction::stays;
pub use prediction::{PredictedPoint, PredictionError};
pub(crate) use recording::Recorder;
pub use resonance::Resonance;
pub(crate) use run::now;
pub use run::{Event, FORMAT_VERSION, Outcome, Resumption, Run, State};
pub use summaries::{HumSummary, LoopSummary, ModeSummary, ResponseLine, ShapeSummary};
pub(crate) use table::Layout;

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
        fn read<T>(
            path: PathBuf,
            parse: impl FnOnce(&str) -> Result<T, String>,
        ) -> Result<T, LoadError> {
            let bytes = std::fs::read(&path).map_err(|error| error.to_string());
            let decode_and_parse = |bytes: Vec<u8>| match crate::text::decode(&bytes) {
                (text, false) => parse(&text),
                (_, true) => Err(
                    "has letters outside ASCII in an unknown code page; save it as UTF-8".into(),
                ),
            };
            bytes
                .and_then(decode_and_parse)
                .map_err(|problem| LoadError { path, problem })
        }
        let run = read(folder.as_ref().join(folder::RUN), Run::from_json)?;
        let points = read(folder.as_ref().join(folder::POINTS), |text| {
            // A run that lost its power may have left half a row, in a file that is otherwise as it wrote it.
            let layout = Layout::of(&run);
            let whole = text.rfind('\n').map_or(text, |end| &text[..=end]);
            let is_torn =
                run.outcome.state == State::Running && whole.starts_with(&layout.header());
            layout.parse(if is_torn { whole } else { text })
        })?;
        Ok(Self { run, points })
    }
}
