//! Throws the paper's beam onto its isolated branch, with steps made in code.

use puresine_flowgraphs::procedures::Stepped;
use puresine_flowgraphs::{Session, Spec, Step};

fn main() -> anyhow::Result<()> {
    let spec = Spec::parse(include_str!("specs/isolated-branch.toml"))?;
    let mut steps = [1.1, 1.17, 1.19, 1.4, 1.45].map(|ratio| Step::new(ratio * 8.899944, 2.0));
    steps[3].drive_factor = Some(3.0);
    let results = Session::new(spec)
        .procedure(Stepped::new(steps.into()))
        .run()?;
    let amplitudes: Vec<f64> = results
        .points
        .iter()
        .map(|point| point.signals[2].harmonics[0].amplitude)
        .collect();
    for (point, amplitude) in results.points.iter().zip(&amplitudes) {
        println!(
            "{:.3} Hz: {:.3} mm, {}{}",
            point.frequency_hz,
            1e3 * amplitude,
            point.status,
            if point.jump { ", jump" } else { "" }
        );
    }
    anyhow::ensure!(
        amplitudes.last() > Some(&0.007),
        "the isolated branch was missed"
    );
    Ok(())
}
