//! A measured backbone as a function of the amplitude.

use super::prediction::PredictionError;
use super::{ModeSummary, Point, Results, Status};
use crate::spec::TestKind;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Points whose amplitudes lie within this factor are one, as where levels rise and fall again.
const SAME: f64 = 1.02;
const FEWEST_POINTS: usize = 3;

/// The mode at one amplitude, which is the deflection at `test.response`.
#[derive(Debug, Clone)]
pub(super) struct Mode {
    pub omega: f64,
    pub damping_ratio: f64,
    /// The force, or the base's acceleration, that holds it at resonance.
    pub load: f64,
    /// Each response's deflection over the amplitude, with that load at zero phase.
    pub shape: Vec<Complex64>,
}

pub(super) struct Backbone {
    amplitudes: Vec<f64>,
    /// At each amplitude, figures that a spring makes linear or quadratic in it: ω², D·ω, the load
    /// over the amplitude, and the shape's parts.
    rows: Vec<Vec<f64>>,
    /// The same at rest, by the loop check.
    at_rest: Vec<f64>,
}

impl Mode {
    fn row(&self, amplitude: f64) -> Vec<f64> {
        let shape = self.shape.iter().flat_map(|value| [value.re, value.im]);
        let figures = [
            self.omega.powi(2),
            self.damping_ratio * self.omega,
            self.load / amplitude,
        ];
        figures.into_iter().chain(shape).collect()
    }

    fn from_row(row: &[f64], amplitude: f64) -> Self {
        let omega = row[0].sqrt();
        Self {
            omega,
            damping_ratio: row[1] / omega,
            load: row[2] * amplitude,
            shape: (row[3..]
                .chunks(2)
                .map(|parts| Complex64::new(parts[0], parts[1])))
            .collect(),
        }
    }
}

impl Results {
    /// The loop check's mode that this test has followed.
    fn linear_mode(&self) -> Option<&ModeSummary> {
        let start_hz = self.run.spec.test.start_hz?;
        let distance = |mode: &&ModeSummary| (mode.frequency_hz / start_hz).ln().abs();
        let modes = self.run.loop_check.as_ref()?.modes.iter();
        let seen =
            modes.filter(|mode| Some(&mode.response) == self.run.spec.test.response.as_ref());
        seen.min_by(|a, b| distance(a).total_cmp(&distance(b)))
    }

    fn mode_in(&self, point: &Point) -> Option<(f64, Mode)> {
        let spec = &self.run.spec;
        let deflection = point.deflection(spec, spec.position(spec.test.response.as_deref())?, 1);
        let amplitude = deflection.norm();
        // A decay has no load. The one that would sustain it leads by a quarter turn.
        let load = match spec.test.kind {
            TestKind::RingDown => Complex64::I * deflection * self.linear_mode()?.modal_constant,
            _ => point.load(spec),
        };
        let turn = Complex64::cis(-load.arg()) / amplitude;
        let mode = Mode {
            omega: TAU * point.natural_frequency_hz?,
            damping_ratio: point.damping_ratio?,
            load: point.load(spec).norm(),
            shape: ((1..=spec.responses.len())
                .map(|channel| point.deflection(spec, channel, 1) * turn))
            .collect(),
        };
        let is_sound = matches!(point.status, Status::Ok | Status::Impure)
            && mode.damping_ratio > 0.0
            && mode.row(amplitude).iter().all(|value| value.is_finite());
        is_sound.then_some((amplitude, mode))
    }
}

/// The slope at `x[i]` of the parabola through the nearest three points, cut back where it would
/// make the curve overshoot its points.
fn slope(x: &[f64], y: impl Fn(usize) -> f64, i: usize) -> f64 {
    let secant = |i: usize| (y(i + 1) - y(i)) / (x[i + 1] - x[i]);
    let first = i.saturating_sub(1).min(x.len() - 3);
    let bend = (secant(first + 1) - secant(first)) / (x[first + 2] - x[first]);
    let parabola = secant(first) + bend * (2.0 * x[i] - x[first] - x[first + 1]);
    let [before, after] = [i.saturating_sub(1), i.min(x.len() - 2)].map(secant);
    let most = 3.0 * before.abs().min(after.abs());
    match before * after > 0.0 {
        true => (parabola * after.signum()).clamp(0.0, most) * after.signum(),
        false => parabola.clamp(-most, most),
    }
}

impl Backbone {
    pub fn of(results: &Results) -> Result<Self, PredictionError> {
        let (spec, refuse) = (&results.run.spec, |cause: &str| {
            Err(PredictionError(cause.into()))
        });
        let is_decay = spec.test.kind == TestKind::RingDown;
        if !(is_decay || spec.test.kind == TestKind::Backbone) || spec.resonant_harmonic() > 1 {
            return refuse("a prediction needs a backbone of the first harmonic, or a ring-down");
        }
        let mut modes: Vec<_> = results
            .points
            .iter()
            .filter_map(|point| results.mode_in(point))
            .collect();
        modes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut backbone = Self {
            amplitudes: Vec::new(),
            rows: Vec::new(),
            at_rest: Vec::new(),
        };
        let mut rest = &modes[..];
        while let Some(first) = rest.first() {
            let same;
            (same, rest) = rest.split_at(rest.partition_point(|mode| mode.0 <= SAME * first.0));
            backbone.add_mean(same);
        }
        if backbone.rows.len() < FEWEST_POINTS {
            return refuse(
                "a prediction needs at least three points that are ok, at different amplitudes",
            );
        }
        let linear = results.linear_mode();
        match linear.filter(|_| is_decay) {
            Some(linear) => backbone.sustain(linear.modal_constant.abs()),
            None if is_decay => return refuse("the ring-down's loop check lacks its mode"),
            None => {}
        }
        backbone.at_rest = backbone.rows[0].clone();
        if let Some(linear) = linear {
            let (row, omega) = (&mut backbone.at_rest, TAU * linear.frequency_hz);
            row[2] *= linear.damping_ratio * omega * omega / (row[1] * row[0].sqrt());
            row[0] = omega * omega;
            row[1] = linear.damping_ratio * omega;
        }
        Ok(backbone)
    }

    fn add_mean(&mut self, same: &[(f64, Mode)]) {
        let count = same.len() as f64;
        let rows: Vec<Vec<f64>> = same
            .iter()
            .map(|(amplitude, mode)| mode.row(*amplitude))
            .collect();
        let mean = |column: usize| rows.iter().map(|row| row[column]).sum::<f64>() / count;
        self.amplitudes
            .push(same.iter().map(|mode| mode.0).sum::<f64>() / count);
        self.rows.push((0..rows[0].len()).map(mean).collect());
    }

    /// Turns a decay into the steady motion that a load would hold. What decays at the rate 2Dω is
    /// ω·a², so a frequency that falls with the amplitude slows the amplitude's own decay.
    fn sustain(&mut self, modal_constant: f64) {
        let squares: Vec<f64> = self.rows.iter().map(|row| row[0]).collect();
        for (i, row) in self.rows.iter_mut().enumerate() {
            let stiffening =
                slope(&self.amplitudes, |i| squares[i], i) * self.amplitudes[i] / row[0];
            row[1] *= 1.0 + stiffening / 4.0;
            row[2] = 2.0 * row[1] * row[0].sqrt() / modal_constant;
        }
    }

    /// The lowest and the highest amplitude that were measured.
    pub fn range(&self) -> (f64, f64) {
        (
            self.amplitudes[0],
            self.amplitudes[self.amplitudes.len() - 1],
        )
    }

    pub fn measured(&self) -> Vec<Mode> {
        self.amplitudes
            .iter()
            .map(|&amplitude| self.at(amplitude))
            .collect()
    }

    /// A cubic between the points, and a parabola from the lowest down to rest.
    pub fn at(&self, amplitude: f64) -> Mode {
        let x = &self.amplitudes;
        let left = (x.partition_point(|&x| x < amplitude).clamp(1, x.len() - 1)) - 1;
        let width = x[left + 1] - x[left];
        let share = (amplitude - x[left]) / width;
        let value = |column: usize| {
            let y = |i: usize| self.rows[i][column];
            if amplitude < x[0] {
                return self.at_rest[column]
                    + (y(0) - self.at_rest[column]) * (amplitude / x[0]).powi(2);
            }
            let rise = y(left + 1) - y(left);
            let [from, to] = [left, left + 1].map(|i| slope(x, y, i) * width - rise);
            y(left) + share * (rise + (1.0 - share) * (from * (1.0 - share) - to * share))
        };
        Mode::from_row(
            &Vec::from_iter((0..self.at_rest.len()).map(value)),
            amplitude,
        )
    }
}
