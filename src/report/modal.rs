//! The plots of a mode that a test has identified.

use super::axis::Scale;
use super::chart::{Chart, Series, Stroke};
use super::curves::{Curves, Shown};
use crate::figures::significant;
use puresine_flowgraphs::results::{Point, PredictedPoint, Results};
use puresine_flowgraphs::spec::TestKind;

/// The shapes, the parts of the energy and the predicted levels that are drawn, at most.
const MOST_SHAPES: usize = 5;
const MOST_PARTS: usize = 6;
const MOST_LEVELS: usize = 6;

fn response_of(results: &Results) -> Option<Shown<'_>> {
    let spec = &results.run.spec;
    let channel = spec
        .channels()
        .position(|channel| channel.name == spec.test.response)?;
    Some(Shown::of(spec, channel))
}

/// The natural frequency and the damping: over the amplitude, or in a tracked dwell over the cycles.
/// With several sensors, also the shape and the energy.
pub fn identified(curves: &Curves) -> Option<(&'static str, Vec<Chart>)> {
    let results = curves
        .runs
        .iter()
        .map(|run| run.1)
        .find(|results| results.run.spec.identifies_a_mode())?;
    let (spec, shown) = (&results.run.spec, response_of(results)?);
    let is_dwell = spec.test.kind == TestKind::TrackedDwell;
    let x = |point: &Point| {
        let amplitude = shown.amplitude(point, spec.resonant_harmonic());
        point
            .natural_frequency_hz
            .and(if is_dwell { point.cycles } else { amplitude })
    };
    let (heading, x_label, x_scale) = match is_dwell {
        true => ("Resonance", "Cycles".into(), Scale::Linear),
        false => (
            "Backbone",
            shown.label(),
            Scale::for_amplitudes(curves.points().filter_map(x)),
        ),
    };
    let chart = |file: &str, y_label: &str, y_scale: Scale, series: Vec<Series>| Chart {
        file: format!("{}-{file}", heading.to_lowercase()),
        title: format!("{heading}: {file}"),
        x_label: x_label.clone(),
        y_label: y_label.into(),
        scales: (x_scale, y_scale),
        series,
    };
    let over_x = |y: fn(&Point) -> Option<f64>| {
        curves.series(&[String::new()], |_, point| x(point).zip(y(point)))
    };
    let frequency = over_x(|point| point.natural_frequency_hz);
    let damping = over_x(|point| Some(100.0 * point.damping_ratio?));
    let mut charts = vec![
        chart(
            "frequency",
            "Natural frequency (Hz)",
            Scale::Linear,
            frequency,
        ),
        chart("damping", "Damping ratio (%)", Scale::Linear, damping),
        chart(
            "energy",
            "Share of the kinetic energy (%)",
            Scale::Logarithmic,
            energies(results, &x),
        ),
    ];
    charts.extend(shapes(results, &shown));
    Some((heading, charts))
}

/// The largest parts of the energy, each a mode and a harmonic.
fn energies(results: &Results, x: &dyn Fn(&Point) -> Option<f64>) -> Vec<Series> {
    let mut parts: Vec<Series> = Vec::new();
    for point in &results.points {
        let Some((figures, x)) = results.modal_figures(point).zip(x(point)) else {
            continue;
        };
        for mode in &figures.energies {
            let own = mode.frequency_hz.map_or("other modes".into(), |hz| {
                format!("{} Hz", significant(hz, 3))
            });
            for (share, h) in mode.shares.iter().zip(1..) {
                let name = format!("{own}, h{h}");
                match parts.iter_mut().find(|part| part.name == name) {
                    Some(part) => part.pieces[0].push((x, 100.0 * share)),
                    None => parts.push(Series::new(name, Stroke::Solid, [(x, 100.0 * share)])),
                }
            }
        }
    }
    let largest = |part: &Series| {
        part.pieces[0]
            .iter()
            .map(|point| point.1)
            .fold(0.0, f64::max)
    };
    parts.sort_by(|a, b| largest(b).total_cmp(&largest(a)));
    parts.truncate(MOST_PARTS);
    parts
}

fn shapes(results: &Results, shown: &Shown) -> Option<Chart> {
    let (spec, count) = (&results.run.spec, results.points.len());
    let drawn = MOST_SHAPES.min(count);
    let chosen = (0..drawn).map(|i| &results.points[i * (count - 1) / (drawn - 1).max(1)]);
    let series = |point: &Point| {
        let shape = point.shape(spec);
        let largest = shape
            .iter()
            .fold(0.0, |most, value| value.1.abs().max(most));
        let name = format!(
            "{} {}",
            significant(shown.amplitude(point, 1)?, 3),
            shown.unit.symbol
        );
        let values = shape
            .iter()
            .map(|&(channel, value)| (channel as f64, value / largest));
        (shape.len() > 1).then(|| Series::new(name, Stroke::Solid, values))
    };
    Some(Chart {
        file: "shapes".into(),
        title: format!("The shape at several amplitudes of {}", shown.name),
        x_label: "Response, by its place in the spec".into(),
        y_label: "Share of the largest deflection".into(),
        scales: Default::default(),
        series: chosen.map(series).collect::<Option<_>>()?,
    })
}

/// What a backbone predicts for the levels of the stepped runs beside it, over their points.
pub fn predicted(curves: &Curves) -> Option<Chart> {
    let is_backbone = |results: &&Results| {
        matches!(
            results.run.spec.test.kind,
            TestKind::Backbone | TestKind::RingDown
        )
    };
    let backbone = curves.runs.iter().map(|run| run.1).find(is_backbone)?;
    let (spec, shown) = (&backbone.run.spec, response_of(backbone)?);
    let response = spec
        .responses
        .iter()
        .position(|response| response.name() == shown.name)?;
    let fits = |results: &Results| {
        let own = &results.run.spec;
        let is_alike = |other: &_| {
            own.responses.iter().any(|response| {
                response.name() == shown.name && response.reported_quantity() == *other
            })
        };
        !own.identifies_a_mode()
            && own.controlled_channel() == 0
            && own.excitation.quantity() == spec.excitation.quantity()
            && is_alike(&shown.unit.quantity)
    };
    let (mut series, mut unstable, mut levels) = (Vec::new(), Vec::new(), Vec::new());
    let unit = Shown::of(spec, 0).unit;
    for (label, results) in curves.runs.iter().filter(|run| fits(run.1)) {
        for level in results.run.spec.step_levels() {
            if levels.contains(&level) || levels.len() == MOST_LEVELS {
                continue;
            }
            let Ok(curve) = backbone.predict(level) else {
                continue;
            };
            levels.push(level);
            let place = |point: &PredictedPoint| {
                (
                    point.frequency_hz,
                    point.responses[response].norm() / shown.unit.size,
                )
            };
            let runs = curve.chunk_by(|a, b| (a.stable, a.branch) == (b.stable, b.branch));
            let pieces = |stable: bool| {
                runs.clone()
                    .filter(move |run| run[0].stable == stable)
                    .map(|run| run.iter().map(place).collect())
            };
            let size = significant(level.at(curve.first()?.frequency_hz) / unit.size, 3);
            unstable.extend(pieces(false));
            series.push(Series {
                name: format!("predicted at {size} {}", unit.symbol),
                stroke: Stroke::Model,
                pieces: pieces(true).collect(),
            });
        }
        let measured = results
            .points
            .iter()
            .filter_map(|point| Some((point.frequency_hz, shown.amplitude(point, 1)?)));
        series.push(Series::new(label, Stroke::Dots, measured));
    }
    series.push(Series {
        name: "unstable".into(),
        stroke: Stroke::Limit,
        pieces: unstable,
    });
    (!levels.is_empty()).then(|| Chart {
        file: "prediction".into(),
        title: format!("{}: predicted from the backbone, and measured", shown.name),
        x_label: "Frequency (Hz)".into(),
        y_label: shown.label(),
        scales: Default::default(),
        series,
    })
}
