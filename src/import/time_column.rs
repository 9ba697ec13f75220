//! The names and units of time columns.

use super::timing::AGREEMENT;
use anyhow::{Result, bail, ensure};
use std::ops::Range;

const NAMES: [&str; 19] = [
    "time",
    "tout",
    "t",
    "ts",
    "timestamp",
    "epoch",
    "unix",
    "unixtime",
    "xvalue",
    "second",
    "seconds",
    "secs",
    "elapsed",
    "elapsedtime",
    "zeit",
    "temps",
    "tiempo",
    "tempo",
    "tijd",
];
/// The seconds from 1970 to the years 2000 and 2100.
const UNIX_TIME: Range<f64> = 9.4e8..4.2e9;
const UNIX_UNITS: [(f64, &str); 4] = [
    (1.0, "seconds"),
    (1e-3, "milliseconds"),
    (1e-6, "microseconds"),
    (1e-9, "nanoseconds"),
];

const DAY_S: f64 = 86_400.0;
/// The days to those years, as MATLAB and as a spreadsheet count them.
const SERIAL_DAYS: [Range<f64>; 2] = [7.2e5..7.7e5, 3.0e4..7.4e4];
/// In seconds, a step below this would be a megahertz after a week's running.
const LONGEST_STEP_IN_DAYS: f64 = 1e-6;
/// What a header's rate may show a time without a unit to be in.
const UNSTATED_UNITS: [(f64, &str); 5] = [
    (1e-3, "milliseconds"),
    (1e-6, "microseconds"),
    (1e-9, "nanoseconds"),
    (60.0, "minutes"),
    (DAY_S, "days"),
];

/// For a name such as `Time [ms]` or `t_s`, its unit, which may be empty.
pub fn unit_in_name(name: &str) -> Option<String> {
    let name = name.to_lowercase().replace("x_value", "xvalue");
    let mut words = name
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty() && !["in", "since", "utc", "stamp"].contains(word));
    NAMES.contains(&words.next()?).then(|| {
        words
            .rfind(|word| !NAMES.contains(word) || word.starts_with("sec"))
            .unwrap_or_default()
            .to_owned()
    })
}

/// The seconds in a unit; `None` for no unit.
pub fn seconds_in(unit: &str) -> Result<Option<f64>> {
    Ok(Some(
        match unit.to_lowercase().trim_matches(['[', ']', '(', ')', ' ']) {
            "" | "-" => return Ok(None),
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "ms" | "msec" | "millis" | "milliseconds" => 1e-3,
            "us" | "µs" | "μs" | "usec" | "micros" | "microseconds" => 1e-6,
            "ns" | "nsec" | "nanos" | "nanoseconds" => 1e-9,
            "min" | "minutes" => 60.0,
            "h" | "hours" => 3600.0,
            "days" => DAY_S,
            other => bail!(
                "its time column has the unit `{other}`, which is not s, ms, us, ns, min, h or days; give --rate"
            ),
        },
    ))
}

fn unix_unit(value: f64) -> Option<(f64, &'static str)> {
    UNIX_UNITS
        .into_iter()
        .find(|unit| UNIX_TIME.contains(&(value * unit.0)))
}

/// Whether a column without a name rises as time does, and is not a count of samples.
pub fn looks_like_time(values: &[f64]) -> bool {
    let rises = |is_later: fn(&f64, &f64) -> bool| {
        values.windows(2).all(|pair| is_later(&pair[1], &pair[0]))
    };
    rises(f64::gt) && values.iter().any(|value| value.fract() != 0.0)
        || rises(f64::ge)
            && values
                .first()
                .is_some_and(|&first| unix_unit(first).is_some())
}

pub struct TimeUnit {
    pub seconds: f64,
    /// What was assumed.
    pub note: Option<String>,
}

impl TimeUnit {
    /// The unit of a column, by the one that is `stated` or else by its first `values`
    /// and any rate in the header.
    pub fn of(
        name: &str,
        stated: Option<f64>,
        values: &[f64],
        rate_hz: Option<f64>,
    ) -> Result<Self> {
        let &[first, .., last] = values else {
            return Ok(Self {
                seconds: stated.unwrap_or(1.0),
                note: None,
            });
        };
        let (step, advice) = (
            (last - first) / (values.len() - 1) as f64,
            "put the unit into its name, as in `time_ms`, or give --rate",
        );
        let agrees = |unit: &(f64, &str)| {
            rate_hz.is_some_and(|hz| (step * unit.0 * hz - 1.0).abs() < 10.0 * AGREEMENT)
        };
        let is_date =
            SERIAL_DAYS.iter().any(|days| days.contains(&first)) && step < LONGEST_STEP_IN_DAYS;
        let shown = UNSTATED_UNITS
            .into_iter()
            .find(agrees)
            .or(is_date.then_some((DAY_S, "days")));
        if let (None, None, Some((seconds, unit))) = (stated, unix_unit(first), shown) {
            let note = Some(format!("`{name}` is taken to be in {unit}"));
            return Ok(Self { seconds, note });
        }
        match (stated, unix_unit(first)) {
            (Some(seconds), _) => {
                ensure!(
                    first * seconds < 10.0 * UNIX_TIME.end || seconds == DAY_S,
                    "`{name}` begins at {first}, which is no time in the unit that it states; {advice}"
                );
                Ok(Self {
                    seconds,
                    note: None,
                })
            }
            // A counter of microseconds reaches the size of Unix time in a quarter of an hour.
            (None, Some((seconds, unit))) if step * seconds < 1.0 => Ok(Self {
                seconds,
                note: Some(format!("`{name}` is taken as Unix time in {unit}")),
            }),
            (None, _) => {
                ensure!(
                    step < 1.0,
                    "`{name}` states no unit and rises by {step:.0} per sample, so it may be in s, ms, us or ns, or count samples; {advice}"
                );
                Ok(Self {
                    seconds: 1.0,
                    note: None,
                })
            }
        }
    }
}
