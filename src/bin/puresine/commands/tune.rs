use crate::Exit;
use crate::arguments::Tune;
use crate::console::{self, significant};
use crate::view::View;
use anyhow::{Context, Result, ensure};
use puresine::{Spec, procedures, report};

pub fn tune(arguments: Tune) -> Result<Exit> {
    let (spec, text) = (
        super::load_spec(&arguments.spec)?,
        Spec::read_text(&arguments.spec)?,
    );
    let page = arguments.out.with_extension("html");
    ensure!(
        page != arguments.out,
        "--out names the tuned spec, such as tuned.toml"
    );
    super::claim(&arguments.out, arguments.force)?;
    super::claim(&page, arguments.force)?;
    let session = super::session(spec.clone())?;
    let view = View::start(&spec, session.remote(), false, false);
    let outcome = procedures::tune(session.observer(view.observer()));
    view.finish();
    let (results, tuning) = outcome?;
    console::message(&results.run.outcome.message);
    let Some(tuning) = tuning else {
        return Ok(Exit::Aborted);
    };
    if arguments.json {
        console::json(&tuning);
    } else {
        console::result(format_args!(
            "cutoff_rad_per_s = {}",
            significant(tuning.cutoff_rad_per_s, 5)
        ));
        console::result(format_args!(
            "kp = {} # onset at kp·gain = {:.2}",
            significant(tuning.kp, 5),
            tuning.kp_onset
        ));
        console::result(format_args!(
            "ki = {} # onset at ki·gain/cutoff = {:.2}",
            significant(tuning.ki, 5),
            tuning.ki_onset
        ));
    }
    let save = || {
        let tuned = tuning.write_into(&text)?;
        let was_crlf = std::fs::read(&arguments.spec).is_ok_and(|bytes| bytes.contains(&b'\r'));
        let tuned = if was_crlf {
            tuned.replace('\n', "\r\n")
        } else {
            tuned
        };
        std::fs::write(&arguments.out, tuned)
            .with_context(|| format!("{} cannot be written", arguments.out.display()))?;
        report::tuning(&tuning, &results).write(&page)
    };
    if let Err(error) = save() {
        console::message(format_args!("error: {error:#}"));
        return Ok(Exit::Aborted);
    }
    console::message(format_args!(
        "Wrote {} and {}.",
        arguments.out.display(),
        page.display()
    ));
    Ok(results.run.outcome.state.into())
}
