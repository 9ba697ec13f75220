//! Updates as lines of text.

use crate::console::{percent, significant};
use puresine::Update;
use puresine::results::Point;

/// The drive, the excitation and this many responses get a column.
const SHOWN_RESPONSES: usize = 2;

pub fn header(point: &Point) -> String {
    let names: String = point
        .signals
        .iter()
        .take(2 + SHOWN_RESPONSES)
        .map(|signal| format!(" {:>13}", format!("{}_h1_amp", signal.name)))
        .collect();
    format!("frequency_hz status      periods distortion  residual{names}")
}

pub fn row(point: &Point) -> String {
    let amplitudes = point
        .signals
        .iter()
        .take(2 + SHOWN_RESPONSES)
        .map(|signal| format!(" {:13.5e}", signal.harmonics[0].amplitude));
    let Point {
        frequency_hz,
        status,
        periods,
        distortion,
        residual,
        ..
    } = point;
    let notch = point
        .limited_by
        .as_ref()
        .map(|name| format!(" notched by {name}"))
        .unwrap_or_default();
    let jump = if point.jump { " jump" } else { "" };
    format!(
        "{frequency_hz:12.6} {status:11} {periods:7.0} {distortion:10.2e} {residual:9.2e}{}{jump}{notch}",
        amplitudes.collect::<String>()
    )
}

pub fn summary(update: &Update) -> String {
    match update {
        Update::Checked(spec, check) => format!(
            "Loop check: latency {} ms, polarity {}, gain {} {unit} per volt, noise {} {unit}",
            significant(1e3 * check.latency_s, 3),
            check.polarity,
            significant(check.gain, 3),
            significant(check.noise_rms, 2),
            unit = spec.excitation.quantity().unit(),
        ),
        Update::Point(point) => {
            format!(
                "{} Hz: {}, residual {}",
                significant(point.frequency_hz, 6),
                point.status,
                percent(point.residual)
            )
        }
        Update::Event(event) => {
            format!("{} at {:.1} s: {}", event.kind, event.time_s, event.message)
        }
        other => format!("{other:?}"),
    }
}
