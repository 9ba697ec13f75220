//! A beam on a shaker's table: without harmonization, with feedback, and with the iterative method.

use puresine_flowgraphs::spec::Method;
use puresine_flowgraphs::{Session, Spec};

fn main() -> anyhow::Result<()> {
    let base = Spec::parse(include_str!("specs/base-excitation.toml"))?;
    for (harmonics, method) in [
        (vec![], Method::Feedback),
        (vec![2, 3, 4], Method::Feedback),
        (vec![2, 3, 4], Method::Iterative),
    ] {
        let mut spec = base.clone();
        (spec.control.harmonics, spec.control.method) = (Some(harmonics.clone()), Some(method));
        let results = Session::new(spec).run()?;
        anyhow::ensure!(
            results.run.outcome.fault.is_none(),
            results.run.outcome.message
        );
        let worst = results
            .points
            .iter()
            .map(|point| point.distortion)
            .fold(0.0, f64::max);
        let periods: f64 = results.points.iter().map(|point| point.periods).sum();
        println!(
            "{method:?} on {harmonics:?}: distortion up to {:.3} % in {periods:.0} periods",
            100.0 * worst
        );
    }
    Ok(())
}
