//! Dataset 58 of the Universal File Format: one record for each signal and harmonic, then one for
//! each response's frequency response function in each sweep.

use super::{Place, ascii, dataset, fortran, places, stamp};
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
    /// The last point is repeated up to this many, since some readers need all FRFs of one length.
    length: usize,
}

pub fn write(results: &Results) -> String {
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
            length: results.points.len(),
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
                length: sweeps.iter().map(|sweep| sweep.len()).max().unwrap_or(0),
            });
        }
    }
    records
        .iter()
        .zip(1..)
        .map(|(record, id)| dataset(58, record.lines(id, results)))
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
        let (name, reference) = (
            ascii(&points[0].signals[signal].name),
            ascii(spec.excitation.name()),
        );
        let places = places(spec);
        let place =
            |name: &str, Place { node, direction }| format!("{name:10.10}{node:10}{direction:4}");
        let (response, reference) = (place(&name, places[signal]), place(&reference, places[1]));
        let padding = self.length - points.len();
        let repeated = if padding > 0 {
            format!("; the last is repeated {padding} times")
        } else {
            String::new()
        };
        let (count, marked) = (
            points.len(),
            points.iter().filter(|point| !point.status.is_ok()).count(),
        );
        let header = [
            ascii(&self.titles[0]),
            ascii(&self.titles[1]),
            stamp(results),
            format!("puresine {}", results.run.product_version),
            format!("{marked} of {count} points are not ok; see points.csv{repeated}"),
            format!("{function:5}{id:10}{:5}{case:10} {response} {reference}", 0),
            format!(
                "{COMPLEX_DOUBLE:10}{:10}{:10}{zero}{zero}{zero}",
                self.length,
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
            .chain(
                points
                    .iter()
                    .chain(std::iter::repeat_n(&points[count - 1], padding))
                    .map(row),
            )
            .collect()
    }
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
