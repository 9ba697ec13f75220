//! Dataset 58 of the Universal File Format: one record a signal and harmonic, over the fundamental.

use puresine_flowgraphs::results::Results;
use puresine_flowgraphs::spec::Quantity;

const SPECTRUM: u8 = 12;
const COMPLEX_DOUBLE: u8 = 6;
const FREQUENCY: u8 = 18;

pub fn spectra(results: &Results) -> String {
    let (spec, mut lines) = (&results.run.spec, Vec::new());
    let quantities = [Quantity::Voltage].into_iter().chain(spec.channels().map(|channel| channel.reported_quantity()));
    let signals = results.points.first().map_or(&[][..], |point| &point.signals);
    let marked = results.points.iter().filter(|point| !point.status.is_ok()).count();
    for (index, (signal, quantity)) in signals.iter().zip(quantities).enumerate() {
        let (name, reference) = (ascii(&signal.name), ascii(spec.excitation.name()));
        for h in 1..=signal.harmonics.len() {
            let (id, node, count) = (index * signal.harmonics.len() + h, index + 1, results.points.len());
            lines.extend([
                "    -1".into(),
                "    58".into(),
                format!("{name}_h{h}"),
                format!("Harmonic {h}, peak, over the fundamental frequency"),
                "NONE".into(),
                format!("puresine {}", results.run.product_version),
                format!("{marked} of {count} points are not ok; see points.csv"),
                format!(
                    "{SPECTRUM:5}{id:10}{:5}{h:10} {name:10.10}{node:10}{:4} {reference:10.10}{:10}{:4}",
                    0, 0, 2, 0
                ),
                format!("{COMPLEX_DOUBLE:10}{count:10}{:10}{zero}{zero}{zero}", 0, zero = fortran(0.0, 13, 5)),
                axis(FREQUENCY, (0, 0), "Frequency", "Hz"),
                ordinate(quantity),
                axis(0, (0, 0), "NONE", "NONE"),
                axis(0, (0, 0), "NONE", "NONE"),
            ]);
            lines.extend(results.points.iter().map(|point| {
                let value = point.signals[index].harmonics[h - 1].complex();
                // The abscissa's field has room for one digit more than the standard's five.
                fortran(point.frequency_hz, 13, 6) + &fortran(value.re, 20, 12) + &fortran(value.im, 20, 12)
            }));
            lines.push("    -1".into());
        }
    }
    lines.into_iter().map(|line| line + "\n").collect()
}

/// The format's columns count bytes.
fn ascii(text: &str) -> String {
    text.chars().map(|c| if c.is_ascii() { c } else { '?' }).collect()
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
    axis(code, exponents, &format!("{quantity:?}"), &quantity.unit().replace('²', "^2"))
}

fn axis(code: u8, (length, force): (u8, u8), label: &str, unit: &str) -> String {
    format!("{code:10}{length:5}{force:5}{:5} {label:20} {unit:20}", 0)
}

/// Fortran's E format, whose exponent has a sign and two digits.
fn fortran(value: f64, width: usize, decimals: usize) -> String {
    let text = format!("{:.decimals$e}", if value.abs() < 1e-99 { 0.0 } else { value });
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    format!("{:>width$}", format!("{mantissa}E{:+03}", exponent.parse::<i32>().unwrap_or(0)))
}
