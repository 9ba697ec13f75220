use crate::arguments::{Init, Template};
use crate::{Exit, console};
use anyhow::{Context, Result};

pub fn init(arguments: Init) -> Result<Exit> {
    let text = match arguments.kind {
        Template::Virtual => include_str!("../../../../examples/specs/virtual.toml"),
        Template::Audio => include_str!("../../../../examples/specs/audio.toml"),
        Template::Soapy => include_str!("../../../../examples/specs/soapy.toml"),
        Template::Daqmx => include_str!("../../../../examples/specs/daqmx.toml"),
    };
    let Some(path) = arguments.out else {
        console::result(text.trim_end());
        return Ok(Exit::Done);
    };
    super::claim(&path, arguments.force)?;
    std::fs::write(&path, text).with_context(|| format!("{} cannot be written", path.display()))?;
    console::message(format_args!(
        "Wrote {0}. Edit it, then: puresine run {0} --out results",
        path.display()
    ));
    Ok(Exit::Done)
}
