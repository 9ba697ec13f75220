use crate::Exit;
use crate::arguments::Stability;
use crate::console;
use anyhow::{Context, Result};
use puresine::report;
use puresine::stability::{DrivePoint, drive_points};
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
        console::json(&Verdict {
            chosen: &candidates[0],
            candidates: &candidates,
            caveat: report::STABILITY_CAVEAT,
        });
        return Ok(Exit::Done);
    }
    console::result(report::stability_text(&candidates));
    Ok(Exit::Done)
}
