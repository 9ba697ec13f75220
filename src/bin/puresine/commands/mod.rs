//! One file a subcommand.

mod analyze;
mod calibrate;
mod check;
mod compare;
mod devices;
mod init;
mod predict;
#[cfg(feature = "jack")]
mod rehearse;
mod report;
mod run;
mod stability;
mod tune;

pub use analyze::analyze;
pub use calibrate::calibrate;
pub use check::check;
pub use compare::compare;
pub use devices::devices;
pub use init::init;
pub use predict::predict;
#[cfg(feature = "jack")]
pub use rehearse::rehearse;
pub use report::report;
pub use run::run;
pub use stability::stability;
pub use tune::tune;

use anyhow::{Context, Result, ensure};
use puresine::{Session, Spec};
use std::path::Path;

#[cfg(not(feature = "jack"))]
pub fn rehearse(_: crate::arguments::Rehearse) -> Result<crate::Exit> {
    anyhow::bail!("this build lacks JACK: build or install with `--features jack`")
}

fn load_spec(path: &Path) -> Result<Spec> {
    Spec::load(path).with_context(|| path.display().to_string())
}

/// A session that signals stop with a fade.
fn session(spec: Spec) -> Result<Session> {
    let session = Session::new(spec);
    let remote = session.remote();
    crate::signals::on_stop(move |reason| remote.stop(reason))?;
    Ok(session)
}

/// Refuses, before any work, a file that exists or has no folder to go in.
fn claim(path: &Path, force: bool) -> Result<()> {
    ensure!(
        !path.is_dir(),
        "{} is a folder, and a file's name is needed",
        path.display()
    );
    ensure!(
        force || !path.exists(),
        "{} exists; choose another name, or replace it with --force",
        path.display()
    );
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    folder
        .map_or(Ok(()), std::fs::create_dir_all)
        .with_context(|| format!("{} cannot be written", path.display()))
}
