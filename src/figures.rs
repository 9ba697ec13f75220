//! Numbers as people read them.

/// A share as a percentage with three digits.
pub fn percent(share: f64) -> String {
    format!("{} %", significant(100.0 * share, 3))
}

/// A number with `digits` significant digits, and an exponent only where it saves space.
pub fn significant(value: f64, digits: i32) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-4..1e6 => format!(
            "{value:.*}",
            (digits - 1 - size.log10().floor() as i32).max(0) as usize
        ),
        _ => format!("{value:.*e}", digits as usize - 1),
    }
}
