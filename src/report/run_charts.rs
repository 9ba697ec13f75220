//! The plots of one run, or of several on top of each other.

use super::axis::Scale::{Linear, Logarithmic};
use super::chart::{Chart, Series, Stroke};
use super::curves::{Curves, Shown};
use crate::figures::significant;
use puresine_blocks::Complex64;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::{Point, Results, Signal};
use std::f64::consts::TAU;

fn signal<'a>(point: &'a Point, name: &str) -> Option<&'a Signal> {
    point.signals.iter().find(|signal| signal.name == name)
}

/// A signal, or its `derivative` with respect to the fundamental's angle, over one period.
fn period(signal: &Signal, derivative: i32, unit: f64) -> impl Iterator<Item = f64> {
    let term = move |angle: f64, h: f64| {
        Complex64::new(0.0, h).powi(derivative) * Complex64::cis(h * angle) / unit
    };
    (0..=360).map(move |degree| {
        signal
            .harmonics
            .iter()
            .zip(1..)
            .map(|(value, h)| {
                (value.complex() * term(f64::from(degree).to_radians(), f64::from(h))).re
            })
            .sum()
    })
}

/// The higher harmonics of a signal; the two largest where there are several curves of each.
fn harmonics(
    curves: &Curves,
    [file, name, y_label]: [&str; 3],
    value: &dyn Fn(&Point, usize) -> Option<f64>,
) -> Chart {
    let largest = |h: usize| {
        curves
            .points()
            .filter_map(|point| value(point, h))
            .fold(0.0, f64::max)
    };
    let top = curves
        .points()
        .filter_map(|point| signal(point, name))
        .map(|signal| signal.harmonics.len())
        .max();
    let mut orders: Vec<_> = (2..=top.unwrap_or(0)).map(|h| (h, largest(h))).collect();
    orders.sort_by(|a, b| b.1.total_cmp(&a.1));
    orders.truncate(if curves.count() > 1 { 2 } else { 7 });
    orders.sort_by_key(|order| order.0);
    let names: Vec<_> = orders.iter().map(|order| format!("h{}", order.0)).collect();
    curves.several(
        [file, &format!("{name}: higher harmonics"), y_label],
        Logarithmic,
        &names,
        &|i, point| value(point, orders[i].0),
    )
}

/// For each run, the point at which the first run's `name` is largest, or the nearest to it.
fn showpieces<'a>(curves: &Curves<'a>, name: &str) -> Vec<(String, &'a Point)> {
    let amplitude = |point: &Point| {
        point
            .coefficient(name, 1)
            .map_or(0.0, |value| value.amplitude)
    };
    let peak = curves.runs.iter().find_map(|run| {
        run.1
            .points
            .iter()
            .max_by(|a, b| amplitude(a).total_cmp(&amplitude(b)))
    });
    let distance = |point: &Point| {
        peak.map(|peak| ((curves.x(point) - curves.x(peak)).abs(), -amplitude(point)))
    };
    let nearest = |(label, results): &(String, &'a Results)| {
        let point = results.points.iter().min_by(|a, b| {
            distance(a)
                .partial_cmp(&distance(b))
                .unwrap_or(std::cmp::Ordering::Equal)
        })?;
        Some((
            format!("{label} at {} Hz", significant(point.frequency_hz, 5))
                .trim()
                .to_owned(),
            point,
        ))
    };
    curves.runs.iter().filter_map(nearest).collect()
}

/// The lower end of the 360° that a signal's phase is shown in: the multiple of 45° that lies furthest
/// from every point, so that the curve is not cut.
fn phase_cut(curves: &Curves, name: &str) -> f64 {
    let phases: Vec<f64> = curves
        .points()
        .filter_map(|point| Some(point.coefficient(name, 1)?.phase_deg))
        .collect();
    let distance = |cut: &f64| {
        phases
            .iter()
            .map(|phase| ((phase - cut + 180.0).rem_euclid(360.0) - 180.0).abs())
            .fold(180.0, f64::min)
    };
    (0..8)
        .map(|i| -45.0 * f64::from(i))
        .max_by(|a, b| distance(a).total_cmp(&distance(b)))
        .unwrap_or(-180.0)
}

/// The plots of `spec`'s response `channel`. Their files have `number` in their names.
pub fn response(curves: &Curves, number: usize, spec: &Spec, channel: usize) -> Vec<Chart> {
    let (shown, excitation, file) = (
        Shown::of(spec, channel),
        Shown::of(spec, 0),
        |what: &str| format!("response{number}-{what}"),
    );
    let (Shown { name, unit }, (frf_unit, frf_size), cut) =
        (shown, shown.per(&excitation), phase_cut(curves, shown.name));
    let frf = if unit.quantity == excitation.unit.quantity {
        "Transmissibility"
    } else {
        "FRF"
    };
    let mut amplitude = curves.single(
        [
            &file("amplitude"),
            &format!("{name}: fundamental"),
            &shown.label(),
        ],
        curves.amplitude_scale(&|point| shown.amplitude(point, 1)),
        &|point| shown.amplitude(point, 1),
    );
    amplitude.series.extend(
        spec.notch_profile(channel)
            .map(|notch| curves.limit("notch", &|point| notch.at(point.frequency_hz) / unit.size)),
    );
    let orbit = |(label, point): (String, &Point)| {
        let (signal, omega) = (signal(point, name)?, TAU * point.frequency_hz);
        Some(Series::new(
            label,
            Stroke::Solid,
            period(signal, 0, unit.size).zip(period(signal, 1, unit.size / omega)),
        ))
    };
    vec![
        curves.single(
            [
                &file("frf"),
                &format!("{name} over {}: magnitude", excitation.name),
                &format!("{frf} ({frf_unit})"),
            ],
            Logarithmic,
            &|point| Some(point.frf(name)?.norm() / frf_size),
        ),
        curves.single(
            [
                &file("phase"),
                &format!("{name} over {}: phase", excitation.name),
                &format!("Phase of {name} (°)"),
            ],
            Linear,
            &|point| Some((point.coefficient(name, 1)?.phase_deg - cut).rem_euclid(360.0) + cut),
        ),
        amplitude,
        harmonics(
            curves,
            [&file("harmonics"), name, &shown.label()],
            &|point, h| shown.amplitude(point, h),
        ),
        Chart {
            file: file("projection"),
            title: format!("{name}: phase projection"),
            x_label: format!("{name} ({})", unit.symbol),
            y_label: format!(
                "Rate of {name} ({}{})",
                unit.symbol,
                if unit.symbol.contains('/') {
                    " per s"
                } else {
                    "/s"
                }
            ),
            scales: Default::default(),
            series: showpieces(curves, name)
                .into_iter()
                .filter_map(orbit)
                .collect(),
        },
    ]
}

/// The level that was reached, on the one that was asked for, and its error within the tolerance.
pub fn level(curves: &Curves) -> Vec<Chart> {
    let spec = curves.spec();
    let (shown, tolerance) = (
        Shown::of(spec, spec.controlled_channel()),
        spec.tolerances(),
    );
    let name = spec
        .test
        .control_sensors
        .as_ref()
        .map_or(shown.name.into(), |names| names.join(", "));
    let level = |point: &Point| {
        spec.combined_level(|channel| {
            point
                .coefficient(spec.channel(channel).name(), 1)
                .map_or(f64::NAN, |value| value.amplitude)
        })
    };
    let texts = [
        "level",
        &format!("{name}: level on its profile"),
        &format!("Level ({})", shown.unit.symbol),
    ];
    let mut profile = curves.single(texts, curves.x_scale, &|point| {
        Some(level(point) / shown.unit.size)
    });
    let error = |point: &Point| {
        point
            .limited_by
            .is_none()
            .then(|| 100.0 * (level(point) / point.target_level - 1.0))
    };
    let mut error = curves.single(
        [
            "level-error",
            &format!("{name}: the level's error, outside any notch"),
            "Error (%)",
        ],
        Linear,
        &error,
    );
    let label = match tolerance.level == tolerance.level_below {
        true => format!("tolerance, ±{} %", significant(100.0 * tolerance.level, 2)),
        false => format!(
            "tolerance, ±{} dB",
            significant(20.0 * (1.0 + tolerance.level).log10(), 2)
        ),
    };
    for (label, share) in [
        (label, tolerance.level),
        (String::new(), -tolerance.level_below),
    ] {
        profile.series.push(curves.limit(&label, &|point| {
            (1.0 + share) * point.target_level / shown.unit.size
        }));
        error.series.push(curves.limit(&label, &|_| 100.0 * share));
    }
    vec![profile, error]
}

pub fn excitation(curves: &Curves) -> Vec<Chart> {
    let (spec, shown) = (curves.spec(), Shown::of(curves.spec(), 0));
    let (name, volts) = (shown.name, |point: &Point, h: usize| {
        Some(point.coefficient("drive", h)?.amplitude)
    });
    let share = |point: &Point, h: usize| {
        Some(100.0 * shown.amplitude(point, h)? / shown.amplitude(point, 1)?)
    };
    let mut shares = harmonics(
        curves,
        ["excitation-harmonics", name, "Share of the fundamental (%)"],
        &share,
    );
    shares
        .series
        .push(curves.limit("tolerance", &|_| 100.0 * spec.distortion_tolerance()));
    let wave = |(label, point): (String, &Point)| {
        Some(Series::new(
            label,
            Stroke::Solid,
            (0..)
                .map(f64::from)
                .zip(period(signal(point, name)?, 0, shown.unit.size)),
        ))
    };
    vec![
        shares,
        curves.single(
            [
                "excitation-residual",
                &format!("{name}: residual"),
                "Residual (%)",
            ],
            Logarithmic,
            &|point| Some(100.0 * point.residual),
        ),
        Chart {
            file: "excitation-waveform".into(),
            title: format!("{name}: one period, from the fitted harmonics"),
            x_label: "Phase of the fundamental (°)".into(),
            y_label: format!("{name} ({})", shown.unit.symbol),
            scales: Default::default(),
            series: showpieces(
                curves,
                spec.responses.first().unwrap_or(&spec.excitation).name(),
            )
            .into_iter()
            .filter_map(wave)
            .collect(),
        },
        curves.single(
            [
                "excitation-level",
                &format!("{name}: fundamental"),
                &shown.label(),
            ],
            curves.x_scale,
            &|point| shown.amplitude(point, 1),
        ),
        curves.single(
            ["drive", "drive: fundamental", "Amplitude (V)"],
            curves.x_scale,
            &|point| volts(point, 1),
        ),
        harmonics(
            curves,
            ["drive-harmonics", "drive", "Amplitude (V)"],
            &volts,
        ),
    ]
}
