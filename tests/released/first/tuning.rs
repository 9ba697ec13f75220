//! The paper's tuning procedure on its beam.

use anyhow::Context;
use puresine_flowgraphs::{Session, Spec, procedures};

fn main() -> anyhow::Result<()> {
    let text = include_str!("specs/settling.toml");
    let (verification, tuning) = procedures::tune(Session::new(Spec::parse(text)?))?;
    let tuning = tuning.context(verification.run.outcome.message)?;
    println!(
        "# Oscillation began at {:.1} and {:.1}; the paper has 6 and 4.",
        tuning.kp_onset, tuning.ki_onset
    );
    println!("{}", tuning.write_into(text)?);
    Ok(())
}
