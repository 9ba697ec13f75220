//! The report of one run, or of several together.

use super::page::{Mood, Page, row};
use super::run_charts::RunCharts;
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
    let mut page = Page::new(if runs.len() == 1 { "puresine test report" } else { "puresine comparison" });
    for (label, results) in runs {
        outcome(&mut page, label, results);
    }
    if runs.is_empty() {
        return page;
    }
    let charts = RunCharts::new(runs);
    let mut responses: Vec<_> = Vec::new();
    for response in runs.iter().flat_map(|run| &run.1.run.spec.responses) {
        if responses.iter().all(|known: &&puresine_flowgraphs::spec::ChannelSpec| known.name != response.name) {
            responses.push(response);
        }
    }
    let backbone = charts.backbone();
    if runs.iter().any(|run| !run.1.points.is_empty()) {
        if !backbone.is_empty() {
            page.heading("Backbone");
            page.charts(backbone);
        }
        for (response, number) in responses.into_iter().zip(1..) {
            page.heading(&format!("Response {}", response.name()));
            page.charts(charts.response(number, response));
        }
        page.heading("Excitation and drive");
        page.charts(charts.excitation());
    }
    for (label, results) in runs {
        details(&mut page, label, results);
    }
    page
}

fn labelled(label: &str, text: &str) -> String {
    if label.is_empty() { text.into() } else { format!("{label}: {text}") }
}

pub(super) fn outcome(page: &mut Page, label: &str, results: &Results) {
    let mood = match results.run.outcome.state {
        State::Done => Mood::Good,
        State::Missed => Mood::Warning,
        _ => Mood::Bad,
    };
    page.banner(mood, &labelled(label, &results.run.outcome.message));
    let largest = |value: fn(&Point) -> f64| results.points.iter().map(value).reduce(f64::max).map(percent);
    if let (Some(distortion), Some(residual)) = (largest(|point| point.distortion), largest(|point| point.residual)) {
        page.paragraph(&format!("The largest distortion is {distortion}, and the largest residual {residual}."));
    }
}

pub(super) fn details(page: &mut Page, label: &str, results: &Results) {
    let point = |point: &Point| {
        let status = format!("{}{}", point.status, if point.jump { ", after a jump" } else { "" });
        vec![
            significant(point.frequency_hz, 7),
            significant(point.target_level, 4),
            status,
            format!("{:.0}", point.periods),
            percent(point.distortion),
            percent(point.residual),
        ]
    };
    let header = row(["Frequency (Hz)", "Level", "Status", "Periods", "Distortion", "Residual"]);
    let marked = results.points.iter().filter(|point| !point.status.is_ok() || point.jump);
    section(page, &labelled(label, "Marked points"), header.clone(), marked.map(point).collect());
    section(page, &labelled(label, "All points"), header, results.points.iter().map(point).collect());
    let events = results
        .run
        .events
        .iter()
        .map(|event| vec![format!("{:.2}", event.time_s), event.kind.clone(), event.message.clone()]);
    section(page, &labelled(label, "Events"), row(["Time (s)", "Kind", "What happened"]), events.collect());
    let mut settings = vec![row(["product_version", &results.run.product_version])];
    let mut check = serde_json::json!(results.run.loop_check);
    check.as_object_mut().map(|figures| figures.remove("response"));
    flatten("device_setup", &serde_json::json!(results.run.device), &mut settings);
    flatten("loop_check", &check, &mut settings);
    flatten("", &serde_json::json!(results.run.spec), &mut settings);
    section(page, &labelled(label, "Settings"), row(["Key", "Value"]), settings);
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
        Value::Object(entries) => entries
            .iter()
            .for_each(|(name, value)| flatten(format!("{key}.{name}").trim_start_matches('.'), value, rows)),
        Value::Array(items) if items.iter().any(Value::is_object) => {
            items.iter().enumerate().for_each(|(i, item)| flatten(&format!("{key}[{i}]"), item, rows))
        }
        Value::String(text) => rows.push(row([key, text])),
        other => rows.push(row([key, &other.to_string().replace(',', ", ")])),
    }
}
