//! The table of resonances.

use super::curves::{Shown, direction};
use super::page::row;
use crate::figures::significant;
use puresine_flowgraphs::results::{Resonance, Results};

/// A terminal gets no more lines than this.
const MOST_LINES: usize = 12;

pub(super) fn header() -> Vec<String> {
    row([
        "Response",
        "Sweep",
        "Frequency (Hz)",
        "Q",
        "Damping ratio",
        "Peak of the FRF",
    ])
}

pub(super) fn rows(results: &Results) -> Vec<Vec<String>> {
    let spec = &results.run.spec;
    let cells = |resonance: &Resonance| {
        let channel = spec
            .channels()
            .position(|channel| channel.name() == resonance.response)
            .unwrap_or(0);
        let (unit, size) = Shown::of(spec, channel).per(&Shown::of(spec, 0));
        let (near, at_least) = match resonance.is_resolved {
            true => ("", ""),
            false => ("near ", "at least "),
        };
        vec![
            resonance.response.clone(),
            format!("{} {}", resonance.sweep, direction(resonance.is_rising)),
            format!("{near}{}", significant(resonance.frequency_hz, 5)),
            resonance.q.map_or("unknown".into(), |q| significant(q, 3)),
            resonance
                .q
                .map_or("unknown".into(), |q| significant(50.0 / q, 3) + " %"),
            format!("{at_least}{} {unit}", significant(resonance.peak / size, 3)),
        ]
    };
    results.resonances().iter().map(cells).collect()
}

/// The first resonances of a run, a sentence each.
pub fn lines(results: &Results) -> Vec<String> {
    let line = |row: &Vec<String>| {
        format!(
            "Resonance of {} in sweep {}: {} Hz, Q {}, peak {}.",
            row[0], row[1], row[2], row[3], row[5]
        )
    };
    rows(results).iter().take(MOST_LINES).map(line).collect()
}
