//! A line chart as SVG.

use super::axis::{Axis, Scale};
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::error::Error;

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
/// A longer series keeps only the lowest and the highest point of each run.
const MOST_POINTS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Stroke {
    Solid,
    /// Worked out, not measured: no dots.
    Model,
    /// Measured points without a line.
    Dots,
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
    pub fn new(
        name: impl Into<String>,
        stroke: Stroke,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        Self {
            name: name.into(),
            stroke,
            pieces: vec![points.into_iter().collect()],
        }
    }
}

#[derive(Default)]
pub struct Chart {
    /// Without an extension, and never from a user's text.
    pub file: String,
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    /// Across, and up.
    pub scales: (Scale, Scale),
    pub series: Vec<Series>,
}

impl Chart {
    /// `None` if there is nothing to draw.
    pub fn svg(&self) -> Option<String> {
        let points = || {
            self.series
                .iter()
                .flat_map(|series| self.plotted(series))
                .flatten()
        };
        self.series
            .iter()
            .filter(|series| series.stroke != Stroke::Limit)
            .flat_map(|series| self.plotted(series))
            .flatten()
            .next()?;
        let x = Axis::around(self.scales.0, points().map(|point| point.0))?;
        let y = Axis::around(self.scales.1, points().map(|point| point.1))?;
        let mut svg = String::new();
        self.draw(&mut svg, x, y).ok()?;
        Some(svg)
    }

    fn plotted(&self, series: &Series) -> Vec<Vec<(f64, f64)>> {
        let place = |&(x, y): &(f64, f64)| {
            Some((self.scales.0.position(x), self.scales.1.position(y)))
                .filter(|(x, y)| x.is_finite() && y.is_finite())
        };
        let length = (2 * series.pieces.iter().map(Vec::len).sum::<usize>())
            .div_ceil(MOST_POINTS)
            .max(1);
        let extremes = |run: &[(f64, f64)]| {
            let by_height = |&a: &usize, &b: &usize| run[a].1.total_cmp(&run[b].1);
            let mut ends: Vec<usize> = (0..run.len())
                .min_by(by_height)
                .into_iter()
                .chain((0..run.len()).max_by(by_height))
                .collect();
            ends.sort_unstable();
            ends.dedup();
            ends.into_iter()
                .filter_map(|i| place(&run[i]))
                .collect::<Vec<_>>()
        };
        series
            .pieces
            .iter()
            .map(|piece| piece.chunks(length).flat_map(extremes).collect())
            .collect()
    }

    fn draw(&self, svg: &mut String, x: Axis, y: Axis) -> Result<(), Box<dyn Error>> {
        let legend = self.legend();
        let rows = legend.last().map_or(0, |entry| entry.1.1 + 14);
        // Drawn ten times as large, since the back end rounds to whole units.
        let root = SVGBackend::with_string(svg, (SIZE.0 * 10, (SIZE.1 + rows as u32) * 10))
            .into_drawing_area();
        let font = (FONT.0, FONT.1 * 10).into_font();
        root.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&root);
        builder
            .margin(120)
            .margin_right(200)
            .margin_top(100 + rows * 10)
            .x_label_area_size(460)
            .y_label_area_size(820);
        let mut chart = builder.build_cartesian_2d(x.clone(), y.clone())?;
        chart
            .configure_mesh()
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_label_formatter(&|&position| x.label(position))
            .y_label_formatter(&|&position| y.label(position))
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
                    Stroke::Limit => {
                        chart.draw_series(DashedLineSeries::new(piece, 70, 50, style))?
                    }
                    Stroke::Marks => chart
                        .draw_series(piece.into_iter().map(|point| Cross::new(point, 50, style)))?,
                    Stroke::Model => chart.draw_series(LineSeries::new(piece, style))?,
                    Stroke::Dots => chart.draw_series(
                        piece
                            .into_iter()
                            .map(|point| Circle::new(point, 40, style.filled())),
                    )?,
                    Stroke::Solid => chart.draw_series(
                        LineSeries::new(piece, style.filled()).point_size(if dotted {
                            26
                        } else {
                            0
                        }),
                    )?,
                };
            }
        }
        for (index, (left, top)) in legend {
            let (at, style) = (|dx: i32| (10 * (left + dx), 10 * top), self.style(index));
            match self.series[index].stroke {
                Stroke::Marks => root.draw(&Cross::new(at(10), 50, style))?,
                Stroke::Limit => {
                    root.draw(&DashedPathElement::new([at(0), at(20)], 70, 50, style))?
                }
                Stroke::Dots => root.draw(&Circle::new(at(10), 40, style.filled()))?,
                Stroke::Solid | Stroke::Model => {
                    root.draw(&PathElement::new([at(0), at(20)], style))?
                }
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
            Stroke::Solid | Stroke::Model | Stroke::Dots => {
                COLOURS[index % COLOURS.len()].stroke_width(17)
            }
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
        self.series
            .iter()
            .enumerate()
            .filter(shown)
            .map(place)
            .collect()
    }
}
