//! The report of one run, or of several together.

use super::curves::{Curves, Shown};
use super::page::{Mood, Page, row};
use super::{modal, resonances, run_charts};
use crate::figures::{percent, significant};
use puresine_flowgraphs::results::{Point, Results, State};
use serde_json::Value;

/// The rows of a table; the result files hold them all.
const MOST_ROWS: usize = 1000;

/// The report of one run.
pub fn run(results: &Results) -> Page {
    runs(&[(String::new(), results)])
}

/// One report of several runs, each with its label, whose curves lie on top of each other.
pub fn runs(runs: &[(String, &Results)]) -> Page {
    let mut page = Page::new(match runs {
        [(_, only)] => only
            .run
            .spec
            .about
            .title
            .as_deref()
            .unwrap_or("puresine test report"),
        _ => "puresine comparison",
    });
    for (label, results) in runs {
        about(&mut page, label, results);

        outcome(&mut page, label, results);
    }
    if runs.is_empty() {
        return page;
    }
    for (label, results) in runs {
        let rows = resonances::rows(results);
        if !rows.is_empty() {
            section(
                &mut page,
                &labelled(label, "Resonances"),
                resonances::header(),
                rows,
            );
        }
    }
    if runs.iter().any(|run| !run.1.points.is_empty()) {
        charts(&mut page, &Curves::new(runs));
    }
    for (label, results) in runs {
        details(&mut page, label, results);
    }
    page
}

fn charts(page: &mut Page, curves: &Curves) {
    if let Some((heading, charts)) = modal::identified(curves) {
        page.heading(heading);
        page.charts(charts);
    }
    if let Some(chart) = modal::predicted(curves) {
        page.heading("Prediction");
        page.charts([chart]);
    }
    if curves.spec().sweep().is_some() || curves.spec().has_notches() {
        page.heading("Level");
        page.charts(run_charts::level(curves));
    }
    let mut names = Vec::new();
    for spec in curves.runs.iter().map(|run| &run.1.run.spec) {
        for (response, channel) in spec.responses.iter().zip(1..) {
            if !names.contains(&response.name()) {
                names.push(response.name());
                page.heading(&format!("Response {}", response.name()));
                page.charts(run_charts::response(curves, names.len(), spec, channel));
            }
        }
    }
    page.heading("Excitation and drive");
    page.charts(run_charts::excitation(curves));
}

fn labelled(label: &str, text: &str) -> String {
    if label.is_empty() {
        text.into()
    } else {
        format!("{label}: {text}")
    }
}

/// When the test was run, and what its spec says about it.
fn about(page: &mut Page, label: &str, results: &Results) {
    let started = results
        .run
        .started
        .iter()
        .map(|time| ("started", time.replacen('T', " ", 1)));
    let said = results
        .run
        .spec
        .about
        .entries()
        .map(|(key, text)| (key, text.to_owned()));
    let rows: Vec<_> = started
        .chain(said)
        .map(|(key, text)| vec![key.into(), text])
        .collect();
    if !rows.is_empty() {
        page.table(
            [row([&labelled(label, "About the test"), ""])]
                .into_iter()
                .chain(rows),
        );
    }
}

pub(super) fn outcome(page: &mut Page, label: &str, results: &Results) {
    let mood = match results.run.outcome.state {
        State::Done => Mood::Good,
        State::Missed => Mood::Warning,
        _ => Mood::Bad,
    };
    page.banner(mood, &labelled(label, &results.run.outcome.message));
    let largest = |value: fn(&Point) -> f64| {
        results
            .points
            .iter()
            .map(value)
            .reduce(f64::max)
            .map(percent)
    };
    if let (Some(distortion), Some(residual)) = (
        largest(|point| point.distortion),
        largest(|point| point.residual),
    ) {
        page.paragraph(&format!(
            "The largest distortion is {distortion}, and the largest residual {residual}."
        ));
    }
}

pub(super) fn details(page: &mut Page, label: &str, results: &Results) {
    let unit = Shown::of(&results.run.spec, results.run.spec.controlled_channel()).unit;
    let point = |point: &Point| {
        let notch = point
            .limited_by
            .as_ref()
            .map(|name| format!(", notched by {name}"))
            .unwrap_or_default();
        let doubt = point
            .modal_doubt
            .map(|doubt| format!(", doubtful: {doubt}"))
            .unwrap_or_default();
        let status = format!(
            "{}{}{notch}{doubt}",
            point.status,
            if point.jump { ", after a jump" } else { "" }
        );
        vec![
            significant(point.frequency_hz, 7),
            significant(point.target_level / unit.size, 4),
            status,
            format!("{:.0}", point.periods),
            percent(point.distortion),
            percent(point.residual),
        ]
    };
    let header = row([
        "Frequency (Hz)",
        &format!("Level ({})", unit.symbol),
        "Status",
        "Periods",
        "Distortion",
        "Residual",
    ]);
    let marked = results
        .points
        .iter()
        .filter(|point| !point.status.is_ok() || point.jump || point.modal_doubt.is_some());
    section(
        page,
        &labelled(label, "Marked points"),
        header.clone(),
        marked.map(point).collect(),
    );
    section(
        page,
        &labelled(label, "All points"),
        header,
        results.points.iter().map(point).collect(),
    );
    let events = results.run.events.iter().map(|event| {
        vec![
            format!("{:.2}", event.time_s),
            event.kind.clone(),
            event.message.clone(),
        ]
    });
    section(
        page,
        &labelled(label, "Events"),
        row(["Time (s)", "Kind", "What happened"]),
        events.collect(),
    );
    let mut settings = vec![row(["product_version", &results.run.product_version])];
    let mut check = serde_json::json!(results.run.loop_check);
    check
        .as_object_mut()
        .map(|figures| figures.remove("response"));
    flatten(
        "device_setup",
        &serde_json::json!(results.run.device),
        &mut settings,
    );
    flatten("loop_check", &check, &mut settings);
    flatten("", &serde_json::json!(results.run.spec), &mut settings);
    section(
        page,
        &labelled(label, "Settings"),
        row(["Key", "Value"]),
        settings,
    );
}

fn section(page: &mut Page, heading: &str, header: Vec<String>, rows: Vec<Vec<String>>) {
    page.heading(heading);
    match rows.len() {
        0 => return page.paragraph("None."),
        count if count > MOST_ROWS => page.paragraph(&format!("The first {MOST_ROWS} of {count}.")),
        _ => {}
    }
    page.table([header].into_iter().chain(rows.into_iter().take(MOST_ROWS)));
}

fn flatten(key: &str, value: &Value, rows: &mut Vec<Vec<String>>) {
    match value {
        Value::Null => {}
        Value::Object(entries) => entries.iter().for_each(|(name, value)| {
            flatten(format!("{key}.{name}").trim_start_matches('.'), value, rows)
        }),
        Value::Array(items) if items.iter().any(Value::is_object) => items
            .iter()
            .enumerate()
            .for_each(|(i, item)| flatten(&format!("{key}[{i}]"), item, rows)),
        Value::String(text) => rows.push(row([key, text])),
        other => rows.push(row([key, &other.to_string().replace(',', ", ")])),
    }
}
