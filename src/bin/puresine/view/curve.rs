//! The first response's curve, as it grows.

use crate::console::significant;
use puresine::Spec;
use puresine::results::Point;
use puresine::spec::{TestKind, Unit};
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Color;
use ratatui::symbols::Marker;
use ratatui::widgets::{Axis, Chart, Dataset, GraphType};

/// A terminal cannot show more.
const MOST_POINTS: usize = 4000;

pub struct Curve {
    name: String,
    unit: Unit,
    is_over_time: bool,
    sweep: usize,
    /// The logarithms of frequency and amplitude, or the time and that of the amplitude: in the sweep
    /// before, and in this one.
    points: [Vec<(f64, f64)>; 2],
}

impl Curve {
    pub fn new(spec: &Spec) -> Self {
        let index = spec.responses.len().min(1);
        let (channel, is_over_time) = (
            spec.channel(index),
            matches!(spec.test.kind, TestKind::Dwell | TestKind::TrackedDwell),
        );
        Self {
            name: channel.name().into(),
            unit: spec.display_unit(index, channel.reported_quantity()),
            is_over_time,
            sweep: 1,
            points: Default::default(),
        }
    }

    pub fn add(&mut self, point: &Point) {
        let [before, now] = &mut self.points;
        if std::mem::replace(&mut self.sweep, point.sweep) != point.sweep {
            *before = std::mem::take(now);
        }
        if now.len() >= MOST_POINTS {
            *now = now.iter().copied().step_by(2).collect();
        }
        let size = point
            .coefficient(&self.name, 1)
            .map(|value| (value.amplitude / self.unit.size).ln())
            .filter(|size| size.is_finite());
        now.extend(size.map(|size| {
            (
                if self.is_over_time {
                    point.end_s
                } else {
                    point.frequency_hz.ln()
                },
                size,
            )
        }));
    }

    pub fn is_empty(&self) -> bool {
        self.points.iter().all(Vec::is_empty)
    }

    pub fn draw(&self, frame: &mut Frame, area: Rect) {
        let axis = |title: String, of: fn(&(f64, f64)) -> f64, shown: fn(f64) -> f64| {
            let (low, high) = self
                .points
                .iter()
                .flatten()
                .map(of)
                .fold((f64::MAX, f64::MIN), |(low, high), value| {
                    (low.min(value), high.max(value))
                });
            let (low, high) = (low - 1e-3, high + 1e-3);
            Axis::default()
                .title(title)
                .bounds([low, high])
                .labels([low, (low + high) / 2.0, high].map(|value| significant(shown(value), 4)))
        };
        let lines = self.points.iter().zip([Color::DarkGray, Color::Cyan]);
        let lines = lines.map(|(points, colour)| {
            Dataset::default()
                .data(points)
                .graph_type(GraphType::Line)
                .marker(Marker::Braille)
                .style(colour)
        });
        let across = match self.is_over_time {
            true => axis("s".into(), |point| point.0, |seconds| seconds),
            false => axis("Hz".into(), |point| point.0, f64::exp),
        };
        let up = axis(
            format!("{} ({})", self.name, self.unit.symbol),
            |point| point.1,
            f64::exp,
        );
        frame.render_widget(Chart::new(lines.collect()).x_axis(across).y_axis(up), area);
    }
}
