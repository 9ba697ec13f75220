//! A measured backbone as a function of the amplitude.

use super::prediction::PredictionError;
use super::{ModeSummary, Point, Results, Status};
use crate::spec::TestKind;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Points whose amplitudes lie within this factor are one, as where levels rise and fall again.
const SAME: f64 = 1.02;
const FEWEST_POINTS: usize = 3;
/// Keeps a figure without any bend from a division by zero.
const STRAIGHT: f64 = 1e-100;

/// The mode at one amplitude, which is the deflection at `test.response`.
#[derive(Debug, Clone)]
pub(super) struct Mode {
    pub omega: f64,
    pub damping_ratio: f64,
    /// The share of its loss that grows with the frequency. What the amplitude has added to the
    /// damping at rest is taken for friction, whose loss does not.
    pub viscous_share: f64,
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

    /// The imaginary part of its dynamic stiffness at `omega`.
    pub fn loss(&self, omega: f64) -> f64 {
        let growth = 1.0 + self.viscous_share * ((omega / self.omega).powi(2) - 1.0);
        2.0 * self.damping_ratio * self.omega.powi(2) * growth.sqrt()
    }

    fn from_row(row: &[f64], at_rest: &[f64], amplitude: f64) -> Self {
        let omega = row[0].sqrt();
        Self {
            omega,
            damping_ratio: row[1] / omega,
            viscous_share: (at_rest[1] / row[1]).min(1.0),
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
            viscous_share: 1.0,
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

/// A figure `y` at `amplitude`, from its values at the amplitudes `x`.
///
/// A figure times the amplitude is a force. Between two points that is taken as a constant, as
/// from a joint that slips, plus a linear and a cubic spring. The point before and the point after
/// each tell the cubic one. The straighter side counts more, since the other may hold a stop's kink.
fn interpolate(x: &[f64], y: impl Fn(usize) -> f64, amplitude: f64) -> f64 {
    let right = x.partition_point(|&x| x < amplitude).clamp(1, x.len() - 1);
    let left = right - 1;
    let secant = |i: usize| (x[i] * y(i) - x[left] * y(left)) / (x[i] - x[left]);
    let ends = x[left] + x[right];
    let (mut cubic, mut weights) = (0.0, 0.0);
    let outer = [left.checked_sub(1), Some(right + 1)];
    for i in outer.into_iter().flatten().filter(|&i| i < x.len()) {
        let bend = (secant(i) - secant(right)) / (x[i] - x[right]);
        let weight = 1.0 / ((bend * (x[i] - ends / 2.0)).abs() + STRAIGHT);
        cubic += weight * bend / (ends + x[i]);
        weights += weight;
    }
    let slope = secant(right) + cubic / weights * (amplitude - x[right]) * (amplitude + ends);
    (x[left] * y(left) + slope * (amplitude - x[left])) / amplitude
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
        let square = |amplitude: f64| interpolate(&self.amplitudes, |i| squares[i], amplitude);
        for (row, amplitude) in self.rows.iter_mut().zip(&self.amplitudes) {
            let rise = square(amplitude * SAME) / square(amplitude / SAME);
            let stiffening = rise.ln() / (2.0 * SAME.ln());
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

    /// Below the lowest point, a parabola leads down to rest.
    pub fn at(&self, amplitude: f64) -> Mode {
        let x = &self.amplitudes;
        let value = |column: usize| {
            let (y, at_rest) = (|i: usize| self.rows[i][column], self.at_rest[column]);
            if amplitude < x[0] {
                return at_rest + (y(0) - at_rest) * (amplitude / x[0]).powi(2);
            }
            interpolate(x, y, amplitude)
        };
        Mode::from_row(
            &Vec::from_iter((0..self.at_rest.len()).map(value)),
            &self.at_rest,
            amplitude,
        )
    }
}
