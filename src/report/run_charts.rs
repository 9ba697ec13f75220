//! The plots of one run, or of several on top of each other.

use super::chart::{Chart, Series, Stroke};
use crate::figures::significant;
use puresine_blocks::Complex64;
use puresine_flowgraphs::results::{Point, Results, Signal};
use puresine_flowgraphs::spec::{ChannelSpec, TestKind};
use std::f64::consts::TAU;

/// Each run with its label, which is empty if there is only one.
pub type Runs<'a> = [(String, &'a Results)];

pub struct RunCharts<'a> {
    runs: &'a Runs<'a>,
    x_label: String,
    x: fn(&Point) -> f64,
}

fn signal<'a>(point: &'a Point, name: &str) -> Option<&'a Signal> {
    point.signals.iter().find(|signal| signal.name == name)
}

/// A signal, or its `derivative` with respect to the fundamental's angle, over one period.
fn period(signal: &Signal, derivative: i32) -> impl Iterator<Item = f64> {
    let term = move |angle: f64, h: f64| Complex64::new(0.0, h).powi(derivative) * Complex64::cis(h * angle);
    (0..=360).map(move |degree| {
        signal
            .harmonics
            .iter()
            .zip(1..)
            .map(|(value, h)| (value.complex() * term(f64::from(degree).to_radians(), f64::from(h))).re)
            .sum()
    })
}

impl<'a> RunCharts<'a> {
    /// The abscissa is what the first run varies.
    pub fn new(runs: &'a Runs<'a>) -> Self {
        let Results { run, points, .. } = runs[0].1;
        let one_frequency = points.len() > 1 && points.iter().all(|point| point.frequency_hz == points[0].frequency_hz);
        let unit = run
            .spec
            .channels()
            .nth(run.spec.controlled_channel())
            .map_or("", |channel| channel.reported_quantity().unit());
        let (x_label, x): (String, fn(&Point) -> f64) = match run.spec.test.kind {
            TestKind::Dwell => ("Time (s)".into(), |point| point.end_s),
            _ if one_frequency => (format!("Level ({unit})"), |point| point.target_level),
            _ => ("Frequency (Hz)".into(), |point| point.frequency_hz),
        };
        Self { runs, x_label, x }
    }

    /// Each run's curve of `value`, broken at jumps, with crosses on the points that are not ok.
    fn curves(&self, name: &str, value: impl Fn(&Point) -> Option<(f64, f64)>) -> (Vec<Series>, Vec<(f64, f64)>) {
        let curve = |(label, results): &(String, &Results)| Series {
            name: [label.as_str(), name].iter().filter(|part| !part.is_empty()).copied().collect::<Vec<_>>().join(", "),
            stroke: Stroke::Solid,
            pieces: results
                .points
                .chunk_by(|_, next| !next.jump)
                .map(|branch| branch.iter().filter_map(&value).collect())
                .collect(),
        };
        let marked = self
            .runs
            .iter()
            .flat_map(|run| &run.1.points)
            .filter(|point| !point.status.is_ok())
            .filter_map(&value)
            .collect();
        (self.runs.iter().map(curve).collect(), marked)
    }

    fn chart(
        &self,
        file: String,
        title: String,
        y_label: String,
        names: &[String],
        y: impl Fn(usize, &Point) -> Option<f64>,
    ) -> Chart {
        let (series, marks): (Vec<_>, Vec<_>) = names
            .iter()
            .enumerate()
            .map(|(i, name)| self.curves(name, |point| Some(((self.x)(point), y(i, point)?))))
            .unzip();
        let series =
            series.into_iter().flatten().chain([Series::new("not ok", Stroke::Marks, marks.concat())]).collect();
        Chart { file, title, x_label: self.x_label.clone(), y_label, logarithmic: false, series }
    }

    fn single(&self, file: String, title: String, y_label: String, y: impl Fn(&Point) -> Option<f64>) -> Chart {
        self.chart(file, title, y_label, &[String::new()], |_, point| y(point))
    }

    /// The higher harmonics of a signal on a logarithmic scale; in an overlay, the two largest.
    fn harmonics(&self, file: String, name: &str, y_label: String, scale: impl Fn(&Signal) -> f64) -> Chart {
        let all = || self.runs.iter().flat_map(|run| &run.1.points).filter_map(|point| signal(point, name));
        let largest = |h: usize| {
            all().filter_map(|signal| Some(signal.harmonics.get(h - 1)?.amplitude * scale(signal))).fold(0.0, f64::max)
        };
        let mut orders: Vec<usize> = (2..=all().map(|signal| signal.harmonics.len()).max().unwrap_or(0)).collect();
        orders.sort_by(|&a, &b| largest(b).total_cmp(&largest(a)));
        orders.truncate(if self.runs.len() > 1 { 2 } else { 7 });
        orders.sort_unstable();
        let names: Vec<_> = orders.iter().map(|h| format!("h{h}")).collect();
        let value =
            |i: usize, point: &Point| Some(point.coefficient(name, orders[i])?.amplitude * scale(signal(point, name)?));
        Chart { logarithmic: true, ..self.chart(file, format!("{name}: higher harmonics"), y_label, &names, value) }
    }

    fn limit(&self, name: &str, value: f64) -> Series {
        let all = || self.runs.iter().flat_map(|run| &run.1.points).map(self.x);
        Series::new(
            name,
            Stroke::Limit,
            all().reduce(f64::min).into_iter().chain(all().reduce(f64::max)).map(|x| (x, value)),
        )
    }

    /// For each run, the point at which the first run's `name` is largest, or the nearest to it.
    fn showpieces(&self, name: &str) -> Vec<(String, &'a Point)> {
        let amplitude = |point: &Point| point.coefficient(name, 1).map_or(0.0, |value| value.amplitude);
        let peak =
            self.runs.iter().find_map(|run| run.1.points.iter().max_by(|a, b| amplitude(a).total_cmp(&amplitude(b))));
        let distance = |point: &Point| peak.map(|peak| (((self.x)(point) - (self.x)(peak)).abs(), -amplitude(point)));
        let nearest = |(label, results): &(String, &'a Results)| {
            let point = results
                .points
                .iter()
                .min_by(|a, b| distance(a).partial_cmp(&distance(b)).unwrap_or(std::cmp::Ordering::Equal))?;
            Some((format!("{label} at {} Hz", significant(point.frequency_hz, 5)).trim().to_owned(), point))
        };
        self.runs.iter().filter_map(nearest).collect()
    }

    pub fn response(&self, number: usize, channel: &ChannelSpec) -> Vec<Chart> {
        let (name, unit, file) =
            (channel.name(), channel.reported_quantity().unit(), |what: &str| format!("response{number}-{what}"));
        let amplitude = |point: &Point| Some(point.coefficient(name, 1)?.amplitude);
        // A lag runs from 0° to −180°, so the cut is put well away from both.
        let phase = |point: &Point| {
            Some(
                (point.coefficient(name, 1)?.phase_deg - self.phase_cut(name)).rem_euclid(360.0) + self.phase_cut(name),
            )
        };
        let orbit = |(label, point): (String, &Point)| {
            let (signal, omega) = (signal(point, name)?, TAU * point.frequency_hz);
            Some(Series::new(label, Stroke::Solid, period(signal, 0).zip(period(signal, 1).map(|slope| slope * omega))))
        };
        let projection = Chart {
            file: file("projection"),
            title: format!("{name}: phase projection"),
            x_label: format!("{name} ({unit})"),
            y_label: format!(
                "Rate of {name} ({})",
                if unit.contains('/') { format!("{unit} per s") } else { format!("{unit}/s") }
            ),
            logarithmic: false,
            series: self.showpieces(name).into_iter().filter_map(orbit).collect(),
        };
        vec![
            self.single(
                file("amplitude"),
                format!("{name}: fundamental"),
                format!("Amplitude of {name} ({unit})"),
                amplitude,
            ),
            self.single(
                file("phase"),
                format!("{name}: phase against the excitation"),
                format!("Phase of {name} (°)"),
                phase,
            ),
            self.harmonics(file("harmonics"), name, format!("Amplitude of {name} ({unit})"), |_| 1.0),
            projection,
        ]
    }

    /// The lower end of the 360° that a signal's phase is shown in: opposite its mean direction.
    fn phase_cut(&self, name: &str) -> f64 {
        let phases = self.runs[0].1.points.iter().take(200).filter_map(|point| point.coefficient(name, 1));
        phases.map(|value| Complex64::cis(value.phase_deg.to_radians())).sum::<Complex64>().arg().to_degrees() - 180.0
    }

    pub fn excitation(&self) -> Vec<Chart> {
        let spec = &self.runs[0].1.run.spec;
        let (name, unit) = (spec.excitation.name(), spec.excitation.quantity().unit());
        let mut harmonics =
            self.harmonics("excitation-harmonics".into(), name, "Share of the fundamental (%)".into(), |signal| {
                100.0 / signal.harmonics[0].amplitude
            });
        harmonics.series.push(self.limit("tolerance", 100.0 * spec.distortion_tolerance()));
        let residual =
            self.single("excitation-residual".into(), format!("{name}: residual"), "Residual (%)".into(), |point| {
                Some(100.0 * point.residual)
            });
        let wave = |(label, point): (String, &Point)| {
            Some(Series::new(label, Stroke::Solid, (0..).map(f64::from).zip(period(signal(point, name)?, 0))))
        };
        let waveform = Chart {
            file: "excitation-waveform".into(),
            title: format!("{name}: one period, from the fitted harmonics"),
            x_label: "Phase of the fundamental (°)".into(),
            y_label: format!("{name} ({unit})"),
            logarithmic: false,
            series: self
                .showpieces(spec.responses.first().unwrap_or(&spec.excitation).name())
                .into_iter()
                .filter_map(wave)
                .collect(),
        };
        let level = |point: &Point| Some(point.coefficient(name, 1)?.amplitude);
        let level = self.single(
            "excitation-level".into(),
            format!("{name}: fundamental"),
            format!("Amplitude of {name} ({unit})"),
            level,
        );
        let drive = self.single("drive".into(), "drive: fundamental".into(), "Amplitude (V)".into(), |point| {
            Some(point.coefficient("drive", 1)?.amplitude)
        });
        let drive_harmonics = self.harmonics("drive-harmonics".into(), "drive", "Amplitude (V)".into(), |_| 1.0);
        vec![harmonics, Chart { logarithmic: true, ..residual }, waveform, level, drive, drive_harmonics]
    }

    pub fn backbone(&self) -> Vec<Chart> {
        let mut specs = self.runs.iter().map(|run| &run.1.run.spec).filter(|spec| spec.test.kind == TestKind::Backbone);
        let response =
            specs.find_map(|spec| spec.responses.iter().find(|response| response.name == spec.test.response));
        let Some(response) = response else { return Vec::new() };
        let chart = |file: &str, y_label: &str, y: fn(&Point) -> Option<f64>| {
            let (mut series, marks) =
                self.curves("", |point| Some((point.coefficient(response.name(), 1)?.amplitude, y(point)?)));
            series.push(Series::new("not ok", Stroke::Marks, marks));
            let x_label = format!("Amplitude of {} ({})", response.name(), response.reported_quantity().unit());
            Chart {
                file: format!("backbone-{file}"),
                title: format!("Backbone: {file}"),
                x_label,
                y_label: y_label.into(),
                logarithmic: false,
                series,
            }
        };
        vec![
            chart("frequency", "Natural frequency (Hz)", |point| point.natural_frequency_hz),
            chart("damping", "Damping ratio (%)", |point| Some(100.0 * point.damping_ratio?)),
        ]
    }
}
