//! The harmonized loop on any device, in a few lines, with a change of level while it runs.

use futuresdr::prelude::*;
use puresine_flowgraphs::{HarmonizedLoop, Spec};
use std::time::Duration;

fn main() -> Result<()> {
    let spec = Spec::parse(include_str!("specs/beam.toml"))?;
    let link = spec.link(spec.open_device()?)?;
    let mut flowgraph = Flowgraph::new();
    let blocks = HarmonizedLoop::new(9.5, 2.0, &[2, 3, 4, 5]).wire(&mut flowgraph, &link)?;
    let runtime = puresine_blocks::runtime();
    let running = runtime.start(flowgraph)?;

    futuresdr::futures::executor::block_on(running.call(
        blocks.level_controller,
        "level",
        Pmt::F64(1.5),
    ))?;
    let mut peak = 0.0;
    for _ in 0..2 {
        let until = link.frames() + 30 * 8000;
        while link.frames() < until {
            link.check()?;
            std::thread::sleep(Duration::from_millis(5));
        }
        peak = link.take_peaks()[0];
    }
    link.stop();
    running.wait()?;

    println!("the force peaks at {peak:.4} N");
    anyhow::ensure!(
        (peak - 1.5).abs() < 0.002,
        "a pure sine of 1.5 N was expected"
    );
    Ok(())
}
