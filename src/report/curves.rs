//! Turns the points of one run, or of several, into the curves of a chart.

use super::axis::Scale;
use super::chart::{Chart, Series, Stroke};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::{Point, Results};
use puresine_flowgraphs::spec::{ChannelSpec, TestKind, Unit};

/// Of more sweeps than twice this, only so many at each end are drawn.
const SWEEPS_AT_EACH_END: usize = 2;
/// Frequencies that span more than this factor get a logarithmic axis.
const WIDE: f64 = 3.0;

/// Each run with its label, which is empty if there is only one.
pub type Runs<'a> = [(String, &'a Results)];

type Abscissa = Box<dyn Fn(&Point) -> f64>;

/// A channel by name, with the unit that it is shown in.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    pub name: &'a str,
    pub unit: Unit,
}

impl<'a> Shown<'a> {
    pub fn of(spec: &'a Spec, channel: usize) -> Self {
        let own: &ChannelSpec = spec.channel(channel);
        Self {
            name: own.name(),
            unit: spec.display_unit(channel, own.reported_quantity()),
        }
    }

    pub fn amplitude(&self, point: &Point, harmonic: usize) -> Option<f64> {
        Some(point.coefficient(self.name, harmonic)?.amplitude / self.unit.size)
    }

    pub fn label(&self) -> String {
        format!("Amplitude of {} ({})", self.name, self.unit.symbol)
    }

    /// The unit of its FRF over `excitation`, and the size of that in SI units.
    pub fn per(&self, excitation: &Self) -> (String, f64) {
        let wrapped = |unit: Unit| {
            if unit.symbol.contains('/') {
                format!("({})", unit.symbol)
            } else {
                unit.symbol.into()
            }
        };
        let own = if self.unit.quantity == excitation.unit.quantity {
            excitation.unit
        } else {
            self.unit
        };
        (
            format!("{}/{}", wrapped(own), wrapped(excitation.unit)),
            own.size / excitation.unit.size,
        )
    }
}

pub struct Curves<'a> {
    pub runs: &'a Runs<'a>,
    /// The sweeps that are drawn, each with its name.
    sweeps: Vec<(String, &'a [Point])>,
    x_label: String,
    pub x_scale: Scale,
    x: Abscissa,
}

pub fn direction(is_rising: bool) -> &'static str {
    if is_rising { "up" } else { "down" }
}

fn joined(parts: [&str; 2]) -> String {
    parts
        .into_iter()
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(", ")
}

/// The runs of rising and of falling levels in a test that steps only the level. They share their ends.
fn legs(results: &Results) -> Vec<&[Point]> {
    let (spec, points) = (&results.run.spec, &results.points);
    if spec.test.levels.is_none() || spec.frequencies().len() > 1 || points.len() < 3 {
        return Vec::new();
    }
    let rises = |i: usize| points[i + 1].target_level >= points[i].target_level;
    let turns = (1..points.len() - 1).filter(|&i| rises(i - 1) != rises(i));
    let ends: Vec<usize> = [0]
        .into_iter()
        .chain(turns)
        .chain([points.len() - 1])
        .collect();
    ends.windows(2)
        .map(|pair| &points[pair[0]..=pair[1]])
        .collect()
}

impl<'a> Curves<'a> {
    /// The abscissa is what the first run varies.
    pub fn new(runs: &'a Runs<'a>) -> Self {
        let (Results { run, points, .. }, mut sweeps) = (runs[0].1, Vec::new());
        for (label, results) in runs {
            let legs = legs(results);
            if legs.len() > 1 {
                let name = |leg: &[Point]| {
                    if leg[1].target_level > leg[0].target_level {
                        "rising"
                    } else {
                        "falling"
                    }
                };
                sweeps.extend(
                    legs.into_iter()
                        .map(|leg| (joined([label, name(leg)]), leg)),
                );
                continue;
            }
            let all = results.sweeps();
            for (i, &points) in all
                .iter()
                .enumerate()
                .filter(|&(i, _)| i.min(all.len() - 1 - i) < SWEEPS_AT_EACH_END)
            {
                let name = format!(
                    "sweep {} {}",
                    i + 1,
                    direction(points[points.len() - 1].frequency_hz > points[0].frequency_hz)
                );
                sweeps.push((
                    joined([label, if all.len() > 1 { &name } else { "" }]),
                    points,
                ));
            }
        }
        let (low_hz, high_hz) = points.iter().fold((f64::MAX, 0.0), |(low, high), point| {
            (point.frequency_hz.min(low), point.frequency_hz.max(high))
        });
        let unit = Shown::of(&run.spec, run.spec.controlled_channel()).unit;
        let (x_label, x): (String, Abscissa) = match run.spec.test.kind {
            TestKind::Dwell | TestKind::TrackedDwell | TestKind::RingDown => {
                ("Time (s)".into(), Box::new(|point| point.end_s))
            }
            _ if points.len() > 1 && low_hz == high_hz => (
                format!("Level ({})", unit.symbol),
                Box::new(move |point| point.target_level / unit.size),
            ),
            _ => (
                "Frequency (Hz)".into(),
                Box::new(|point| point.frequency_hz),
            ),
        };
        Self {
            runs,
            sweeps,
            x_label,
            x_scale: if high_hz > WIDE * low_hz {
                Scale::Logarithmic
            } else {
                Scale::Linear
            },
            x,
        }
    }

    pub fn spec(&self) -> &'a Spec {
        &self.runs[0].1.run.spec
    }

    pub fn x(&self, point: &Point) -> f64 {
        (self.x)(point)
    }

    pub fn points(&self) -> impl Iterator<Item = &'a Point> {
        self.sweeps.iter().flat_map(|sweep| sweep.1)
    }

    /// The axis for an amplitude.
    pub fn amplitude_scale(&self, amplitude: &dyn Fn(&Point) -> Option<f64>) -> Scale {
        match self.x_scale {
            Scale::Linear => Scale::for_amplitudes(self.points().filter_map(amplitude)),
            wide => wide,
        }
    }

    pub fn count(&self) -> usize {
        self.sweeps.len()
    }

    /// Each sweep's curve of each of `names`, broken at jumps, with crosses on the points that are not ok.
    pub fn series(
        &self,
        names: &[String],
        value: impl Fn(usize, &Point) -> Option<(f64, f64)>,
    ) -> Vec<Series> {
        let (mut series, mut marks) = (Vec::new(), Vec::new());
        for (i, name) in names.iter().enumerate() {
            series.extend(self.sweeps.iter().map(|(label, points)| {
                Series {
                    name: joined([label, name]),
                    stroke: Stroke::Solid,
                    pieces: points
                        .chunk_by(|_, next| !next.jump)
                        .map(|branch| branch.iter().filter_map(|point| value(i, point)).collect())
                        .collect(),
                }
            }));
            marks.extend(
                self.points()
                    .filter(|point| !point.status.is_ok())
                    .filter_map(|point| value(i, point)),
            );
        }
        series.push(Series::new("not ok", Stroke::Marks, marks));
        series
    }

    /// Several figures over the abscissa. The texts are the file, the title and the ordinate's label.
    pub fn several(
        &self,
        [file, title, y_label]: [&str; 3],
        scale: Scale,
        names: &[String],
        y: &dyn Fn(usize, &Point) -> Option<f64>,
    ) -> Chart {
        let series = self.series(names, |i, point| Some((self.x(point), y(i, point)?)));
        Chart {
            file: file.into(),
            title: title.into(),
            x_label: self.x_label.clone(),
            y_label: y_label.into(),
            scales: (self.x_scale, scale),
            series,
        }
    }

    pub fn single(
        &self,
        texts: [&str; 3],
        scale: Scale,
        y: &dyn Fn(&Point) -> Option<f64>,
    ) -> Chart {
        self.several(texts, scale, &[String::new()], &|_, point| y(point))
    }

    /// A limit along the first sweep that is drawn, and its ends alone if it is constant.
    pub fn limit(&self, name: &str, y: &dyn Fn(&Point) -> f64) -> Series {
        let mut points: Vec<_> = self
            .sweeps
            .iter()
            .take(1)
            .flat_map(|sweep| sweep.1)
            .map(|point| (self.x(point), y(point)))
            .collect();
        if points.len() > 2 && points.iter().all(|point| point.1 == points[0].1) {
            points = vec![points[0], points[points.len() - 1]];
        }
        Series::new(name, Stroke::Limit, points)
    }
}
