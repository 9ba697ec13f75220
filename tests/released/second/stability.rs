//! The paper's stability criterion: on a model's drive points, and on a measured response.

use puresine_flowgraphs::stability::{Stability, drive_points};
use puresine_flowgraphs::{LoopCheck, Spec};

fn main() -> anyhow::Result<()> {
    let spec = Spec::parse(include_str!("specs/beam.toml"))?;
    for point in drive_points(&spec)? {
        println!(
            "{}: stable {}, mass ratios {:.4?}",
            point.drive_point, point.stability.stable, point.mass_ratios
        );
    }

    // Any measured response will do. This one is the loop check's.
    let (link, band) = (spec.link(spec.open_device()?)?, spec.band());
    let check = LoopCheck::run(&link, band)?;
    let reference = check.summary.gain * f64::from(check.summary.polarity);
    let measured = Stability::from_response(
        &check.responses[0],
        reference,
        &[(3, 0.88)],
        (band.low_hz, band.high_hz),
    )?;
    println!("measured at x1: {:?}", measured.least_margin);
    anyhow::ensure!(measured.stable, "x1 is a good drive point");
    Ok(())
}
