//! One HTML file that needs nothing else. All text is escaped on its way in.

use super::chart::Chart;
use anyhow::{Context, Result};
use std::path::Path;

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;margin:1.5rem auto;max-width:84rem;padding:0 1rem;color:#1b1b1b;background:#fff}\
h1{font-size:1.5rem}h2{font-size:1.15rem;margin-top:2rem}\
.good,.warning,.bad{padding:.7rem 1rem;border-left:.4rem solid;font-weight:600}\
.good{background:#e6f4ea;border-color:#1e7d34}.warning{background:#fff4d6;border-color:#b87a00}.bad{background:#fde7e7;border-color:#c22}\
.plots{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(32rem,100%),1fr));gap:1rem}\
figure{margin:0;break-inside:avoid}figcaption{font-weight:600}svg{width:100%;height:auto}\
.table{overflow:auto;max-height:36rem}table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
td,th{padding:.15rem .8rem;border-bottom:1px solid #ddd;text-align:left;white-space:pre-line;overflow-wrap:break-word;max-width:50rem}th{position:sticky;top:0;background:#f3f3f3}";

#[derive(Clone, Copy)]
pub enum Mood {
    Good,
    Warning,
    Bad,
}

/// A report, ready to be written.
pub struct Page {
    title: String,
    body: String,
    /// Each plot's file name and content.
    plots: Vec<(String, String)>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

impl Page {
    pub(super) fn new(title: &str) -> Self {
        Self {
            title: escape(title),
            body: String::new(),
            plots: Vec::new(),
        }
    }

    pub(super) fn banner(&mut self, mood: Mood, text: &str) {
        self.body += &format!(
            "<p class=\"{}\">{}</p>\n",
            ["good", "warning", "bad"][mood as usize],
            escape(text)
        );
    }

    pub(super) fn heading(&mut self, text: &str) {
        self.body += &format!("<h2>{}</h2>\n", escape(text));
    }

    pub(super) fn paragraph(&mut self, text: &str) {
        self.body += &format!("<p>{}</p>\n", escape(text));
    }

    /// The first row is the header.
    pub(super) fn table(&mut self, rows: impl IntoIterator<Item = Vec<String>>) {
        self.body += "<div class=\"table\"><table>\n";
        for (index, row) in rows.into_iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            self.body += &format!(
                "<tr>{}</tr>\n",
                row.iter()
                    .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))
                    .collect::<String>()
            );
        }
        self.body += "</table></div>\n";
    }

    /// Charts without a point are left out.
    pub(super) fn charts(&mut self, charts: impl IntoIterator<Item = Chart>) {
        self.body += "<div class=\"plots\">\n";
        for chart in charts {
            if let Some(svg) = chart.svg() {
                self.body += &format!(
                    "<figure><figcaption>{}</figcaption>\n{svg}</figure>\n",
                    escape(&chart.title)
                );
                self.plots.push((format!("{}.svg", chart.file), svg));
            }
        }
        self.body += "</div>\n";
    }

    /// The plots go into `plots` beside a `report.html`, and into `NAME-plots` beside any other.
    pub fn write(&self, path: &Path) -> Result<()> {
        let Self { title, body, plots } = self;
        let html = format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title><style>{STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}</body></html>\n"
        );
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let folder = path.with_file_name(if stem == "report" {
            "plots".into()
        } else {
            format!("{stem}-plots")
        });
        let plot = |(name, svg): &(String, String)| {
            std::fs::create_dir_all(&folder).and_then(|()| std::fs::write(folder.join(name), svg))
        };
        let written = std::fs::write(path, html).and_then(|()| plots.iter().try_for_each(plot));
        written.with_context(|| format!("{} and its plots cannot be written", path.display()))
    }
}

pub fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}
