//! Numbers as spreadsheets and instruments write them.

use super::Decimal;
use std::borrow::Cow;

/// Reads a number with this decimal mark. The other mark may group thousands.
pub fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    let (mark, group) = if decimal == Decimal::Comma {
        (',', '.')
    } else {
        ('.', ',')
    };
    let mut text = Cow::from(cell);
    if !cell.bytes().all(|byte| {
        byte.is_ascii_digit() || b"+-eE".contains(&byte) || (byte == b'.' && mark == '.')
    }) {
        text = cell
            .replace(['−', '–'], "-")
            .replace([' ', '\u{a0}', '\u{202f}', '\'', '’'], "")
            .replace(['D', 'd'], "e")
            .into();
        let whole = text.split(mark).next()?;
        if text.contains(group)
            && (!is_grouped(whole, group) || text[whole.len()..].contains(group))
        {
            return None;
        }
        text = text.replace(group, "").replace(mark, ".").into();
    }
    text.parse().ok().filter(|value: &f64| value.is_finite())
}

/// A number less the whole number `origin`. Unix time in nanoseconds has more digits than a float.
pub fn parse_since(cell: &str, decimal: Decimal, origin: i64) -> Option<f64> {
    let (whole, fraction) = cell.split_at(
        cell.find(if decimal == Decimal::Comma { ',' } else { '.' })
            .unwrap_or(cell.len()),
    );
    match whole.parse::<i64>() {
        Ok(whole @ 1..)
            if origin > 0 && fraction.bytes().skip(1).all(|byte| byte.is_ascii_digit()) =>
        {
            Some((whole - origin) as f64 + parse(fraction, decimal).unwrap_or(0.0))
        }
        _ => Some(parse(cell, decimal)? - origin as f64),
    }
}

pub fn is_number(cell: &str) -> bool {
    parse(cell, Decimal::Point)
        .or_else(|| parse(cell, Decimal::Comma))
        .or_else(|| clock(cell))
        .is_some()
}

fn is_grouped(whole: &str, group: char) -> bool {
    let mut groups = whole.trim_start_matches(['-', '+']).split(group);
    let leads = groups
        .next()
        .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'));
    leads
        && groups
            .all(|digits| digits.len() == 3 && digits.bytes().all(|byte| byte.is_ascii_digit()))
}

/// The decimal mark that a cell proves: it reads with that one and not with the other.
pub fn proven_mark(cell: &str) -> Option<Decimal> {
    match (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

/// The seconds since midnight of a clock time, which may follow a date.
pub fn clock(cell: &str) -> Option<f64> {
    let time = cell
        .split([' ', 'T'])
        .find(|part| part.contains(':'))?
        .split(['Z', '+', '-'])
        .next()?
        .replace(',', ".");
    time.split(':').try_fold(0.0, |seconds, part| {
        Some(60.0 * seconds + part.parse::<f64>().ok().filter(|part| part.is_finite())?)
    })
}
