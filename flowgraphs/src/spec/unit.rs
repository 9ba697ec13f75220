//! Units as standards and calibration sheets write them.

use super::Quantity::{self, *};
use std::f64::consts::SQRT_2;

const G: f64 = 9.806_65;
const INCH: f64 = 0.0254;
/// Each symbol, and its size in SI units.
const UNITS: [(&str, Quantity, f64); 24] = [
    ("N", Force, 1.0),
    ("mN", Force, 1e-3),
    ("kN", Force, 1e3),
    ("lbf", Force, 0.453_592_37 * G),
    ("kgf", Force, G),
    ("m", Displacement, 1.0),
    ("cm", Displacement, 1e-2),
    ("mm", Displacement, 1e-3),
    ("µm", Displacement, 1e-6),
    ("in", Displacement, INCH),
    ("mil", Displacement, 1e-3 * INCH),
    ("m/s", Velocity, 1.0),
    ("cm/s", Velocity, 1e-2),
    ("mm/s", Velocity, 1e-3),
    ("µm/s", Velocity, 1e-6),
    ("in/s", Velocity, INCH),
    ("m/s²", Acceleration, 1.0),
    ("mm/s²", Acceleration, 1e-3),
    ("g", Acceleration, G),
    ("mg", Acceleration, 1e-3 * G),
    ("m/m", Strain, 1.0),
    ("µm/m", Strain, 1e-6),
    ("V", Voltage, 1.0),
    ("mV", Voltage, 1e-3),
];
/// Other spellings, in lower case.
const SPELLINGS: [(&str, &str); 9] = [
    ("gn", "g"),
    ("lb", "lbf"),
    ("inch", "in"),
    ("mils", "mil"),
    ("ips", "in/s"),
    ("ms-²", "m/s²"),
    ("m/s/s", "m/s²"),
    ("µε", "µm/m"),
    ("microstrain", "µm/m"),
];
/// How an amplitude is measured: its spellings, the longest first, and the peak over it.
const MEASURES: [(&[&str], f64); 3] = [
    (
        &[
            "peak-to-peak",
            "peak-peak",
            "pk-pk",
            "pkpk",
            "p-p",
            "pp",
            "da",
        ],
        0.5,
    ),
    (&["rms"], SQRT_2),
    (&["0-peak", "0-pk", "peak", "pk"], 1.0),
];

/// A unit, such as `g` or `mm pk-pk`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Unit {
    /// What it measures.
    pub quantity: Quantity,
    /// Such as `mm`, without `rms` or `pk-pk`.
    pub symbol: &'static str,
    /// One of it, in SI units.
    pub size: f64,
}

impl Unit {
    /// The SI unit of `quantity`.
    pub fn si(quantity: Quantity) -> Self {
        Self {
            quantity,
            symbol: quantity.unit(),
            size: 1.0,
        }
    }

    /// Takes any letter case, `u` for `µ`, and `^2` or `2` for `²`.
    pub fn named(name: &str) -> Option<Self> {
        let plain = name
            .replace(['(', ')', ' ', '^'], "")
            .replace('2', "²")
            .replace('μ', "µ")
            .replace("um", "µm");
        // That would be a million times what a small m says.
        if plain == "MN" {
            return None;
        }
        let lower = plain.to_lowercase();
        let spelt = SPELLINGS
            .iter()
            .find(|spelling| spelling.0 == lower)
            .map_or(lower.as_str(), |spelling| spelling.1);
        UNITS
            .iter()
            .find(|unit| unit.0.to_lowercase() == spelt)
            .map(|&(symbol, quantity, size)| Self {
                quantity,
                symbol,
                size,
            })
    }
}

/// The number that a text begins with, and the rest.
fn split(text: &str) -> Result<(f64, &str), String> {
    let text = text.trim();
    let end = text
        .find(|c: char| !c.is_ascii_digit() && !"+-.,eE".contains(c))
        .unwrap_or(text.len());
    let (digits, rest) = text.split_at(end);
    if digits
        .split_once(',')
        .is_some_and(|(whole, part)| part.len() == 3 && whole != "0")
    {
        return Err(format!(
            "`{digits}` may have a decimal comma or group thousands; write it with a point, or with none"
        ));
    }
    let number = digits
        .replace(',', ".")
        .parse()
        .map_err(|_| format!("must be a number, or a number and a unit, not `{text:.40}`"))?;
    Ok((number, rest.trim()))
}

fn unknown(name: &str) -> String {
    format!(
        "has the unit `{name:.40}`, which is none of {}",
        UNITS.map(|unit| unit.0).join(", ")
    )
}

/// The peak value in SI units that a text such as `0.7 mm pk-pk` stands for, and its unit.
pub(super) fn amplitude(text: &str) -> Result<(f64, Unit), String> {
    let (number, name) = split(text)?;
    let bare = name.trim_end_matches(')');
    let measured = |suffix: &str| {
        bare.len()
            .checked_sub(suffix.len())
            .and_then(|end| bare.split_at_checked(end))
            .filter(|parts| parts.1.eq_ignore_ascii_case(suffix))
    };
    let measures = MEASURES.iter().flat_map(|&(spellings, factor)| {
        spellings
            .iter()
            .filter_map(move |suffix| Some((measured(suffix)?.0, factor)))
    });
    let (factor, unit) = [(name, 1.0)]
        .into_iter()
        .chain(measures)
        .find_map(|(name, factor)| Some((factor, Unit::named(name.trim_end_matches(['_', '-']))?)))
        .ok_or_else(|| unknown(name))?;
    Ok((number * factor * unit.size, unit))
}

/// The volts per SI unit that a text such as `100 mV/g` or `25 mm/s/V` stands for, and the sensor's unit.
pub(super) fn sensitivity(text: &str) -> Result<(f64, Unit), String> {
    let (number, name) = split(text)?;
    let units = |(above, below): (&str, &str)| Unit::named(above).zip(Unit::named(below));
    let direct = name
        .split_once('/')
        .and_then(units)
        .filter(|units| units.0.quantity == Voltage);
    let inverse = name
        .rsplit_once('/')
        .and_then(units)
        .filter(|units| units.1.quantity == Voltage);
    match (direct, inverse) {
        (Some((volts, unit)), _) => Ok((number * volts.size / unit.size, unit)),
        (_, Some((unit, volts))) => Ok((volts.size / (number * unit.size), unit)),
        _ => Err(format!(
            "must be volts per unit, such as \"22.5 mV/N\" or \"100 mV/g\", not `{text:.40}`"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amplitudes_and_sensitivities_have_their_handbook_values() {
        let amplitudes = [
            ("1 g", 9.80665),
            ("2 G RMS", 27.737_394),
            ("2grms", 27.737_394),
            ("0.7 mm pk-pk", 3.5e-4),
            ("0,7mm (p-p)", 3.5e-4),
            ("0.06 in DA", 7.62e-4),
            ("50 mm/s", 0.05),
            ("5 lbf", 22.241_108),
            ("1e1 m/s^2 peak", 10.0),
            ("40 um", 4e-5),
            ("3 mN", 3e-3),
        ];
        amplitudes.iter().for_each(|(text, peak)| {
            assert!(
                (amplitude(text).unwrap().0 / peak - 1.0).abs() < 1e-7,
                "{text}"
            )
        });
        let sensitivities = [
            ("22.5 mV/N", 0.0225),
            ("100 mV/g", 0.010_197_162),
            ("10.2 mV/(m/s²)", 0.0102),
            ("25 mm/s/V", 40.0),
            ("5 V/mm", 5e3),
        ];
        sensitivities.iter().for_each(|(text, volts)| {
            assert!(
                (sensitivity(text).unwrap().0 / volts - 1.0).abs() < 1e-7,
                "{text}"
            )
        });
        assert!(
            ["1", "g", "1 kg", "1,000 N", "2 MN", "1 g ²é"]
                .iter()
                .all(|text| amplitude(text).is_err())
                && sensitivity("3 pC/g").is_err()
        );
    }
}
