use crate::arguments::Predict;
use crate::{Exit, console};
use anyhow::{Context, Result};
use puresine::results::Results;

pub fn predict(arguments: Predict) -> Result<Exit> {
    let results = Results::load(&arguments.folder)?;
    let level = results.run.spec.excitation_level(&arguments.level)?;
    let table = results.prediction_table(&results.predict(level)?);
    let doubted = results
        .points
        .iter()
        .filter(|point| point.modal_doubt.is_some());
    if let count @ 1.. = doubted.count() {
        console::message(format_args!(
            "warning: {count} of the backbone's points have a modal_doubt, and the prediction rests on them too"
        ));
    }
    match arguments.out {
        Some(path) => {
            super::claim(&path, arguments.force)?;
            std::fs::write(&path, table)
                .with_context(|| format!("{} cannot be written", path.display()))?;
            console::result(path.display());
        }
        None => {
            console::result(table.trim_end());
        }
    }
    Ok(Exit::Done)
}
