//! A procedure of your own: double the force until the response passes 4 mm.

use puresine_blocks::device::Fault;
use puresine_flowgraphs::{Bench, Procedure, Session, Spec, Step, async_trait};

struct Doubling;

#[async_trait]
impl Procedure for Doubling {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        for level in [0.5, 1.0, 2.0, 4.0, 8.0] {
            let point = bench.measure(Step::new(9.3, level)).await?;
            let done = point
                .coefficient("x3", 1)
                .is_some_and(|x3| x3.amplitude > 0.004);
            bench.report(point)?;
            if done {
                break;
            }
        }
        Ok(())
    }
}

fn main() -> anyhow::Result<()> {
    let spec = Spec::parse(include_str!("specs/settling.toml"))?;
    let results = Session::new(spec).procedure(Doubling).run()?;
    for point in &results.points {
        println!(
            "{} N: {:.3e} m, {}",
            point.target_level, point.signals[2].harmonics[0].amplitude, point.status
        );
    }
    anyhow::ensure!(
        results.run.outcome.fault.is_none(),
        results.run.outcome.message
    );
    Ok(())
}
