//! The Universal File Format.

mod functions;
mod shapes;

use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::Results;

const MONTHS: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];

/// The functions come first, so that each keeps its number in the file.
pub fn spectra(results: &Results) -> String {
    functions::write(results) + &shapes::write(results) + &units()
}

fn dataset(number: u32, lines: impl IntoIterator<Item = String>) -> String {
    let body: String = lines.into_iter().map(|line| line + "\n").collect();
    format!("    -1\n{number:6}\n{body}    -1\n")
}

/// Dataset 164: SI, with factors of one and absolute temperatures.
fn units() -> String {
    let factor = |value: f64| fortran(value, 25, 17).replace('E', "D");
    let name = format!("{:10}{:20}{:10}", 1, "SI: meter (newton)", 1);
    dataset(164, [name, factor(1.0).repeat(3), factor(0.0)])
}

/// The run's start as `DD-MMM-YY HH:MM:SS`.
fn stamp(results: &Results) -> String {
    let written = results.run.started.as_deref().and_then(|time| {
        let month = MONTHS.get(time.get(5..7)?.parse::<usize>().ok()?.checked_sub(1)?)?;
        Some(format!(
            "{}-{month}-{} {}",
            time.get(8..10)?,
            time.get(2..4)?,
            time.get(11..19)?
        ))
    });
    ascii(written.as_deref().unwrap_or("NONE"))
}

#[derive(Clone, Copy)]
struct Place {
    node: u32,
    /// Zero for a scalar.
    direction: i32,
}

/// The drive's, then each channel's. One without a node has its position, after all nodes that are given.
fn places(spec: &Spec) -> Vec<Place> {
    let highest = spec
        .channels()
        .filter_map(|channel| channel.node)
        .max()
        .unwrap_or(0);
    let given = spec
        .channels()
        .map(|channel| (channel.node, channel.direction_code()));
    let place = |((node, direction), position): ((Option<u32>, Option<i32>), u32)| Place {
        node: node.unwrap_or(highest + position),
        direction: direction.unwrap_or(0),
    };
    [(None, None)]
        .into_iter()
        .chain(given)
        .zip(1..)
        .map(place)
        .collect()
}

/// The format's columns count bytes.
fn ascii(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_ascii() { c } else { '?' })
        .collect()
}

/// Fortran's E format, whose exponent has a sign and two digits.
fn fortran(value: f64, width: usize, decimals: usize) -> String {
    let text = format!(
        "{:.decimals$e}",
        if value.abs() < 1e-99 { 0.0 } else { value }
    );
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    format!(
        "{:>width$}",
        format!("{mantissa}E{:+03}", exponent.parse::<i32>().unwrap_or(0))
    )
}
