use crate::arguments::Stability;
use crate::console;
use crate::{Exit, report};
use anyhow::{Context, Result};
use puresine_flowgraphs::stability::{DrivePoint, drive_points};
use serde::Serialize;

#[derive(Serialize)]
struct Verdict<'a> {
    #[serde(flatten)]
    chosen: &'a DrivePoint,
    candidates: &'a [DrivePoint],
    caveat: &'a str,
}

pub fn stability(arguments: Stability) -> Result<Exit> {
    let spec = super::load_spec(&arguments.spec)?;
    let candidates = drive_points(&spec).with_context(|| arguments.spec.display().to_string())?;
    if let Some(path) = &arguments.out {
        super::claim(path, arguments.force)?;
        report::stability(&candidates).write(path)?;
    }
    if arguments.json {
        console::json(&Verdict { chosen: &candidates[0], candidates: &candidates, caveat: report::STABILITY_CAVEAT });
        return Ok(Exit::Done);
    }
    console::result(report::stability_verdict(&candidates[0]) + "\n");
    let rows = report::stability_table(&candidates);
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    for row in &rows {
        let cells: Vec<_> = row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
        console::result(cells.join("  ").trim_end());
    }
    console::result(format_args!("\n{}", report::STABILITY_CAVEAT));
    Ok(Exit::Done)
}
