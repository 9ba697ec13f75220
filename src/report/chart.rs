//! A line chart as SVG.

use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::error::Error;
use std::ops::Range;

const SIZE: (u32, u32) = (640, 400);
const FONT: (&str, u32) = ("sans-serif", 17);
/// Okabe and Ito's colours, which also tell apart for the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(90, 90, 90),
];
/// More points than this get no dot each.
const MOST_DOTS: usize = 80;
/// The decades that a logarithmic axis shows, at most.
const MOST_DECADES: f64 = 9.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Stroke {
    Solid,
    /// A limit: dashed and black.
    Limit,
    /// Points that are not ok: crosses.
    Marks,
}

pub struct Series {
    pub name: String,
    pub stroke: Stroke,
    /// The line is broken between pieces.
    pub pieces: Vec<Vec<(f64, f64)>>,
}

impl Series {
    pub fn new(name: impl Into<String>, stroke: Stroke, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.into(), stroke, pieces: vec![points.into_iter().collect()] }
    }
}

#[derive(Default)]
pub struct Chart {
    /// Without an extension, and never from a user's text.
    pub file: String,
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub logarithmic: bool,
    pub series: Vec<Series>,
}

fn padded(values: impl Iterator<Item = f64>) -> Option<Range<f64>> {
    let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
    let pad = (0.04 * (high - low)).max(1e-3 * high.abs()).max(1e-30);
    (low <= high).then_some(low - pad..high + pad)
}

/// A tick's label, without the noise in its last digits.
fn tick(value: f64, range: &Range<f64>) -> String {
    let value: f64 = if value.abs() < 1e-9 * (range.end - range.start) {
        0.0
    } else {
        format!("{value:.6e}").parse().unwrap_or(value)
    };
    if value == 0.0 || (1e-2..1e5).contains(&range.end.abs().max(range.start.abs())) {
        format!("{value}")
    } else {
        format!("{value:e}")
    }
}

impl Chart {
    /// `None` if there is nothing to draw.
    pub fn svg(&self) -> Option<String> {
        let points = || self.series.iter().flat_map(|series| self.plotted(series)).flatten();
        self.series
            .iter()
            .filter(|series| series.stroke != Stroke::Limit)
            .flat_map(|series| self.plotted(series))
            .flatten()
            .next()?;
        let (x, mut y) = (padded(points().map(|point| point.0))?, padded(points().map(|point| point.1))?);
        if self.logarithmic {
            y = y.start.floor().max(y.end.ceil() - MOST_DECADES)..y.end.ceil();
        }
        let mut svg = String::new();
        self.draw(&mut svg, x, y).ok()?;
        Some(svg)
    }

    fn plotted(&self, series: &Series) -> Vec<Vec<(f64, f64)>> {
        let scale = |&(x, y): &(f64, f64)| {
            Some((x, if self.logarithmic { y.log10() } else { y })).filter(|(x, y)| x.is_finite() && y.is_finite())
        };
        series.pieces.iter().map(|piece| piece.iter().filter_map(scale).collect()).collect()
    }

    fn draw(&self, svg: &mut String, x: Range<f64>, y: Range<f64>) -> Result<(), Box<dyn Error>> {
        let legend = self.legend();
        let rows = legend.last().map_or(0, |entry| entry.1.1 + 14);
        // Drawn ten times as large, since the back end rounds to whole units.
        let root = SVGBackend::with_string(svg, (SIZE.0 * 10, (SIZE.1 + rows as u32) * 10)).into_drawing_area();
        let font = (FONT.0, FONT.1 * 10).into_font();
        root.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&root);
        builder.margin(120).margin_right(200).margin_top(100 + rows * 10).x_label_area_size(460).y_label_area_size(760);
        let mut chart = builder.build_cartesian_2d(x.clone(), y.clone())?;
        // Points below the axis are drawn on it, and its label says so.
        let cut_off =
            self.series.iter().flat_map(|series| self.plotted(series)).flatten().any(|point| point.1 < y.start);
        let y_tick = |&value: &f64| match self.logarithmic {
            true => format!("{}1e{value:.0}", if cut_off && value < y.start + 0.5 { "≤" } else { "" }),
            false => tick(value, &y),
        };
        chart
            .configure_mesh()
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_labels(8)
            .y_labels(if self.logarithmic { (y.end - y.start) as usize + 1 } else { 8 })
            .x_label_formatter(&|&value| tick(value, &x))
            .y_label_formatter(&y_tick)
            .label_style(font.clone())
            .max_light_lines(0)
            .set_all_tick_mark_size(50)
            .bold_line_style(RGBColor(225, 225, 225).stroke_width(8))
            .axis_style(BLACK.stroke_width(10))
            .draw()?;
        for (index, series) in self.series.iter().enumerate() {
            let (pieces, style) = (self.plotted(series), self.style(index));
            let dotted = pieces.iter().map(Vec::len).sum::<usize>() <= MOST_DOTS;
            for piece in pieces {
                match series.stroke {
                    Stroke::Limit => chart.draw_series(DashedLineSeries::new(piece, 70, 50, style))?,
                    Stroke::Marks => chart.draw_series(piece.into_iter().map(|point| Cross::new(point, 50, style)))?,
                    Stroke::Solid => chart
                        .draw_series(LineSeries::new(piece, style.filled()).point_size(if dotted { 26 } else { 0 }))?,
                };
            }
        }
        for (index, (left, top)) in legend {
            let (at, style) = (|dx: i32| (10 * (left + dx), 10 * top), self.style(index));
            match self.series[index].stroke {
                Stroke::Marks => root.draw(&Cross::new(at(10), 50, style))?,
                Stroke::Limit => root.draw(&DashedPathElement::new([at(0), at(20)], 70, 50, style))?,
                Stroke::Solid => root.draw(&PathElement::new([at(0), at(20)], style))?,
            }
            root.draw_text(
                &self.series[index].name,
                &font.color(&BLACK).pos(Pos::new(HPos::Left, VPos::Center)),
                at(25),
            )?;
        }
        root.present()?;
        drop((chart, root));
        // The view box stays, so the picture is scaled back to its size.
        let height = SIZE.1 + rows as u32;
        *svg = svg.replacen(
            &format!("width=\"{}0\" height=\"{height}0\"", SIZE.0),
            &format!("width=\"{}\" height=\"{height}\"", SIZE.0),
            1,
        );
        Ok(())
    }

    fn style(&self, index: usize) -> ShapeStyle {
        match self.series[index].stroke {
            Stroke::Solid => COLOURS[index % COLOURS.len()].stroke_width(17),
            Stroke::Limit | Stroke::Marks => BLACK.stroke_width(13),
        }
    }

    /// Where each named series' entry goes, in rows above the plot, so that it hides no data.
    fn legend(&self) -> Vec<(usize, (i32, i32))> {
        const LEFT: i32 = 88;
        let (mut left, mut top) = (LEFT, 14);
        let shown = |(_, series): &(usize, &Series)| {
            !series.name.is_empty() && self.plotted(series).iter().any(|piece| !piece.is_empty())
        };
        let place = |(index, series): (usize, &Series)| {
            let width = 42 + 8 * series.name.chars().count() as i32;
            if left > LEFT && left + width > SIZE.0 as i32 {
                (left, top) = (LEFT, top + 19);
            }
            left += width;
            (index, (left - width, top))
        };
        self.series.iter().enumerate().filter(shown).map(place).collect()
    }
}
