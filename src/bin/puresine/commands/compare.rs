use crate::Exit;
use crate::arguments::Compare;
use crate::console::{self, percent};
use crate::view::View;
use anyhow::{Context, Result};
use puresine::Spec;
use puresine::results::{Point, State};
use puresine::spec::Method;
use serde::Serialize;

#[derive(Serialize)]
struct Row {
    method: Method,
    order: u8,
    points: usize,
    ok_points: usize,
    periods_per_point: f64,
    seconds_per_point: f64,
    mean_distortion: f64,
    max_distortion: f64,
}

pub fn compare(arguments: Compare) -> Result<Exit> {
    let base = super::load_spec(&arguments.spec)?;
    let variants = arguments
        .orders
        .iter()
        .flat_map(|&order| [Method::Feedback, Method::Iterative].map(|method| (method, order)));
    let specs = variants
        .map(|(method, order)| Ok((method, order, variant(&base, method, order)?)))
        .collect::<Result<Vec<_>>>()?;
    let (mut rows, mut exit) = (Vec::new(), Exit::Done);
    for (method, order, spec) in specs {
        console::message(format_args!("{method:?} method, H = {order}"));
        let session = super::session(spec.clone())?;
        let view = View::start(&spec, session.remote(), false, false);
        let outcome = session.observer(view.observer()).run();
        view.finish();
        let (results, points) = outcome.map(|results| (results.run.outcome, results.points))?;
        console::message(&results.message);
        exit = if results.state == State::Aborted {
            Exit::Aborted
        } else {
            exit.max(results.state.into())
        };
        if exit == Exit::Aborted {
            break;
        }
        let mean =
            |value: fn(&Point) -> f64| points.iter().map(value).sum::<f64>() / points.len() as f64;
        rows.push(Row {
            method,
            order,
            points: points.len(),
            ok_points: points.iter().filter(|point| point.status.is_ok()).count(),
            periods_per_point: mean(|point| point.periods),
            seconds_per_point: mean(|point| point.periods / point.frequency_hz),
            mean_distortion: mean(|point| point.distortion),
            max_distortion: points
                .iter()
                .map(|point| point.distortion)
                .fold(0.0, f64::max),
        });
    }
    if arguments.json {
        console::json(&rows);
    } else {
        print(&rows);
    }
    Ok(exit)
}

/// Both methods hold each measurement only until it has settled.
fn variant(base: &Spec, method: Method, order: u8) -> Result<Spec> {
    let mut spec = base.clone();
    (spec.control.method, spec.control.harmonics) =
        (Some(method), Some((2..=order.into()).collect()));
    spec.test.hold_periods = None;
    spec.test.hold_s = None;
    spec.validate()
        .with_context(|| format!("the spec does not suit H = {order} with both methods"))?;
    Ok(spec)
}

fn print(rows: &[Row]) {
    console::result(
        "method      H  points ok  periods per point  s a point  mean distortion  largest",
    );
    for row in rows {
        let (method, ok) = (
            format!("{:?}", row.method).to_lowercase(),
            format!("{} of {}", row.ok_points, row.points),
        );
        let (mean, largest) = (percent(row.mean_distortion), percent(row.max_distortion));
        console::result(format_args!(
            "{method:10} {:2} {ok:>10} {:16.0} {:10.2} {mean:>16}  {largest}",
            row.order, row.periods_per_point, row.seconds_per_point
        ));
    }
}
