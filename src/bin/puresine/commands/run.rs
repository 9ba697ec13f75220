use crate::arguments::Run;
use crate::view::View;
use crate::{Exit, console};
use anyhow::{Result, anyhow};
use puresine::{SetupError, export, report};

pub fn run(arguments: Run) -> Result<Exit> {
    let (spec, folder) = (super::load_spec(&arguments.spec)?, &arguments.out);
    let session = super::session(spec.clone())?
        .folder(folder)
        .record(arguments.record)
        .overwrite(arguments.force)
        .resume(arguments.resume);
    let view = View::start(&spec, session.remote(), !arguments.plain, true);
    let outcome = session
        .control_port(arguments.control_port)
        .observer(view.observer())
        .run();
    view.finish();
    let results = outcome.map_err(|error| match error {
        SetupError::WouldOverwrite(_) => {
            anyhow!("{error}; choose another folder, go on with --resume, or replace the results with --force")
        }
        error => error.into(),
    })?;
    report::resonance_lines(&results)
        .iter()
        .for_each(|line| _ = console::message(line));
    console::message(&results.run.outcome.message);
    let page = report::run(&results).write(&folder.join("report.html"));
    match page.and_then(|()| export::write(&results, folder, &arguments.export)) {
        Ok(()) => {
            console::message(format_args!(
                "Results are in {}; open report.html there.",
                folder.display()
            ));
            Ok(results.run.outcome.state.into())
        }
        Err(error) => {
            console::message(format_args!(
                "error: {error:#}. The points are kept; `puresine report` writes the rest."
            ));
            Ok(Exit::Aborted)
        }
    }
}
