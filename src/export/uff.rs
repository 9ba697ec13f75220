//! Dataset 58 of the Universal File Format: one record for each signal and harmonic, then one for
//! each response's frequency response function in each sweep.

use puresine_blocks::Complex64;
use puresine_flowgraphs::results::{Point, Results};
use puresine_flowgraphs::spec::Quantity;

const FREQUENCY_RESPONSE: u8 = 4;
const SPECTRUM: u8 = 12;
const COMPLEX_DOUBLE: u8 = 6;
const FREQUENCY: u8 = 18;

struct Record<'a> {
    function: u8,
    /// The signal's place among the drive and the channels, and the harmonic or the sweep.
    signal: usize,
    case: usize,
    titles: [String; 2],
    points: &'a [Point],
}

pub fn spectra(results: &Results) -> String {
    let (signals, sweeps) = (
        results
            .points
            .first()
            .map_or(&[][..], |point| &point.signals),
        results.sweeps(),
    );
    let mut records = Vec::new();
    for (signal, name, case) in signals
        .iter()
        .enumerate()
        .flat_map(|(i, signal)| (1..=signal.harmonics.len()).map(move |h| (i, &signal.name, h)))
    {
        let titles = [
            format!("{name}_h{case}"),
            format!("Harmonic {case}, peak, over the fundamental frequency"),
        ];
        records.push(Record {
            function: SPECTRUM,
            signal,
            case,
            titles,
            points: &results.points,
        });
    }
    for (signal, response) in signals.iter().enumerate().skip(2) {
        for (points, case) in sweeps.iter().zip(1..) {
            let titles = [
                format!("{}_frf", response.name),
                format!("Frequency response function, sweep {case}"),
            ];
            records.push(Record {
                function: FREQUENCY_RESPONSE,
                signal,
                case,
                titles,
                points,
            });
        }
    }
    records
        .iter()
        .zip(1..)
        .flat_map(|(record, id)| record.lines(id, results))
        .map(|line| line + "\n")
        .collect()
}

impl Record<'_> {
    fn value(&self, point: &Point) -> Complex64 {
        let signal = &point.signals[self.signal];
        if self.function == SPECTRUM {
            signal.harmonics[self.case - 1].complex()
        } else {
            point.frf(&signal.name).unwrap_or_default()
        }
    }

    fn lines(&self, id: usize, results: &Results) -> Vec<String> {
        let (
            &Self {
                function,
                signal,
                case,
                points,
                ..
            },
            spec,
        ) = (self, &results.run.spec);
        let (name, reference, node) = (
            ascii(&points[0].signals[signal].name),
            ascii(spec.excitation.name()),
            signal + 1,
        );
        let (count, marked) = (
            points.len(),
            points.iter().filter(|point| !point.status.is_ok()).count(),
        );
        let header = [
            "    -1".into(),
            "    58".into(),
            ascii(&self.titles[0]),
            ascii(&self.titles[1]),
            "NONE".into(),
            format!("puresine {}", results.run.product_version),
            format!("{marked} of {count} points are not ok; see points.csv"),
            format!(
                "{function:5}{id:10}{:5}{case:10} {name:10.10}{node:10}{:4} {reference:10.10}{:10}{:4}",
                0, 0, 2, 0
            ),
            format!(
                "{COMPLEX_DOUBLE:10}{count:10}{:10}{zero}{zero}{zero}",
                0,
                zero = fortran(0.0, 13, 5)
            ),
            axis(FREQUENCY, (0, 0), "Frequency", "Hz"),
            ordinate(signal.checked_sub(1).map_or(Quantity::Voltage, |channel| {
                spec.channel(channel).reported_quantity()
            })),
            if function == SPECTRUM {
                axis(0, (0, 0), "NONE", "NONE")
            } else {
                ordinate(spec.excitation.quantity())
            },
            axis(0, (0, 0), "NONE", "NONE"),
        ];
        // The abscissa's field has room for one digit more than the standard's five.
        let row = |point: &Point| {
            fortran(point.frequency_hz, 13, 6)
                + &fortran(self.value(point).re, 20, 12)
                + &fortran(self.value(point).im, 20, 12)
        };
        header
            .into_iter()
            .chain(points.iter().map(row))
            .chain(["    -1".into()])
            .collect()
    }
}

/// The format's columns count bytes.
fn ascii(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_ascii() { c } else { '?' })
        .collect()
}

fn ordinate(quantity: Quantity) -> String {
    // The format's code for the quantity, and its exponents of length and force.
    let (code, exponents) = match quantity {
        Quantity::Displacement => (8, (1, 0)),
        Quantity::Velocity => (11, (1, 0)),
        Quantity::Acceleration => (12, (1, 0)),
        Quantity::Force => (13, (0, 1)),
        Quantity::Strain => (3, (0, 0)),
        _ => (1, (0, 0)),
    };
    axis(
        code,
        exponents,
        &format!("{quantity:?}"),
        &quantity.unit().replace('²', "^2"),
    )
}

fn axis(code: u8, (length, force): (u8, u8), label: &str, unit: &str) -> String {
    format!("{code:10}{length:5}{force:5}{:5} {label:20} {unit:20}", 0)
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
