//! The stability criterion in words, as a table and as plots.

use super::chart::{Chart, Series, Stroke};
use super::page::{Mood, Page, row};
use crate::figures::significant;
use puresine_flowgraphs::stability::{DrivePoint, Margin};

/// What the stability criterion leaves out.
pub const CAVEAT: &str = "The criterion ignores the estimator, the latency and the nonlinearity. It judges the drive point, \
not how high the gains may be; `puresine tune` finds that.";

/// No more ranges are named, and no more modes.
const MOST_RANGES: usize = 8;
const MOST_MODES: usize = 3;

fn verdict(point: &DrivePoint) -> String {
    let ranges = point
        .stability
        .unstable
        .iter()
        .take(MOST_RANGES)
        .map(|range| {
            format!(
                "harmonic {} from {:.4} to {:.4} Hz",
                range.harmonic, range.from_hz, range.to_hz
            )
        });
    let more = point
        .stability
        .unstable
        .len()
        .checked_sub(MOST_RANGES + 1)
        .map(|more| format!("and {} more ranges", more + 1));
    let ranges = ranges.chain(more);
    match point.stability.stable {
        true => format!(
            "stable: driven at {}, the criterion holds for every harmonic over the whole band.",
            point.drive_point
        ),
        false => format!(
            "not stable: driven at {}, the criterion fails for {}.",
            point.drive_point,
            ranges.collect::<Vec<_>>().join(", ")
        ),
    }
}

fn table(points: &[DrivePoint]) -> Vec<Vec<String>> {
    let line = |point: &DrivePoint| {
        let mut modes = Vec::from_iter(0..point.couplings.len());
        modes.sort_by(|&a, &b| point.couplings[b].total_cmp(&point.couplings[a]));
        modes.truncate(MOST_MODES);
        modes.sort_unstable();
        let list = |values: &[f64]| {
            modes
                .iter()
                .map(|&i| significant(values[i], 2))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let least =
            |show: fn(Margin) -> String| point.stability.least_margin.map_or("-".into(), show);
        let (margin, place) = (
            least(|least| significant(least.margin, 3)),
            least(|least| format!("h{} of {:.4} Hz", least.harmonic, least.frequency_hz)),
        );
        row([
            &point.drive_point,
            if point.stability.stable { "yes" } else { "no" },
            &margin,
            &place,
            &modes
                .iter()
                .map(|i| (i + 1).to_string())
                .collect::<Vec<_>>()
                .join(", "),
            &list(&point.mass_ratios),
            &list(&point.couplings),
        ])
    };
    [row([
        "drive point",
        "stable",
        "least margin",
        "at",
        "strongest modes",
        "mass ratios μ",
        "μ/(2D)",
    ])]
    .into_iter()
    .chain(points.iter().map(line))
    .collect()
}

/// The verdict on the first of a rig's drive points, and a table of them all, as plain text.
pub fn text(points: &[DrivePoint]) -> String {
    let rows = table(points);
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    format!(
        "{}\n\n{}\n{CAVEAT}",
        points.first().map(verdict).unwrap_or_default(),
        rows.iter().map(line).collect::<String>()
    )
}

/// The same as a page, with plots of the margins.
pub fn stability(points: &[DrivePoint]) -> Page {
    let mut page = Page::new("puresine stability report");
    if let Some(chosen) = points.first() {
        page.banner(
            if chosen.stability.stable {
                Mood::Good
            } else {
                Mood::Bad
            },
            &verdict(chosen),
        );
    }
    page.paragraph(CAVEAT);
    page.table(table(points));
    page.heading("Margins: a harmonic is stable where its curve is above zero");
    page.charts(points.iter().zip(1..).map(|(point, number)| {
        let curves = &point.stability.curves;
        let curve = |curve: &Vec<Margin>| {
            Series::new(
                format!("h{}", curve[0].harmonic),
                Stroke::Solid,
                curve.iter().map(|at| (at.frequency_hz, at.margin)),
            )
        };
        let ends = curves
            .first()
            .into_iter()
            .flat_map(|curve| [curve[0], curve[curve.len() - 1]]);
        Chart {
            file: format!("drive-point{number}"),
            title: format!("Driven at {}", point.drive_point),
            x_label: "Fundamental (Hz)".into(),
            y_label: "Margin (dimensionless)".into(),
            scales: Default::default(),
            series: curves
                .iter()
                .map(curve)
                .chain([Series::new(
                    "",
                    Stroke::Limit,
                    ends.map(|end| (end.frequency_hz, 0.0)),
                )])
                .collect(),
        }
    }));
    page
}
