//! The frequency response at a constant level, from a backbone, by the theory of a single nonlinear mode.
//!
//! At the amplitude a, the mode has ω and D, and the load F̂ holds it at resonance. Under the load F,
//!
//! ```text
//! |ω² − Ω² + 2jDω·√(rΩ² + (1 − r)ω²)| = 2Dω²·F/F̂
//! ```
//!
//! which gives two frequencies for each amplitude, and needs no modal mass. r is the viscous share of D.

use super::Results;
use super::backbone::{Backbone, Mode};
use super::table::{column, line};
use crate::spec::{Amplitude, Spec};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The amplitudes at which the level is held against the backbone's, and the rows on each flank.
const SCAN: usize = 2000;
const ROWS: usize = 200;
/// Below the backbone's lowest point the curve goes on, down to this share of its peak.
const FOOT: f64 = 0.05;
/// A level may lie this share outside the measured ones, which are only on level within a tolerance.
const SLACK: f64 = 0.01;
/// A base's load may depend on the frequency, so that is found in rounds.
const ROUNDS: usize = 8;
/// The share of the amplitude over which slopes are taken.
const NUDGE: f64 = 1e-5;

/// A point of a predicted frequency response.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PredictedPoint {
    /// The fundamental.
    pub frequency_hz: f64,
    /// Each response's fundamental as the backbone reports it, with the excitation at zero phase.
    pub responses: Vec<Complex64>,
    /// Whether it would stay under a constant excitation.
    pub stable: bool,
    /// The main branch is 1, and isolated ones count on from there.
    pub branch: usize,
    /// Whether its amplitude is below the backbone's lowest, or just above its highest.
    pub is_extrapolated: bool,
}

/// Why there is no prediction.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct PredictionError(pub(super) String);

/// With Δ = K − Ω² and its `slope` over ln |X|, a larger response must take more load, and lose
/// more power.
pub(crate) fn stays(dynamic: Complex64, slope: Complex64) -> bool {
    (dynamic.conj() * (dynamic + slope)).re > 0.0 && 2.0 * dynamic.im + slope.im > 0.0
}

struct Curve<'a> {
    spec: &'a Spec,
    backbone: Backbone,
    level: Amplitude,
}

impl Results {
    /// The response of a backbone's or a ring-down's mode at a `level` of the excitation. The points
    /// follow each branch from its lowest frequency, over its peak and back under any overhang.
    pub fn predict(
        &self,
        level: impl Into<Amplitude>,
    ) -> Result<Vec<PredictedPoint>, PredictionError> {
        let curve = Curve {
            spec: &self.run.spec,
            backbone: Backbone::of(self)?,
            level: level.into(),
        };
        curve.check_level()?;
        let mut points = Vec::new();
        for ((low, high), branch) in curve.spans().into_iter().zip(1..) {
            // The flanks are steepest at their ends, so the rows crowd there.
            let amplitude = |row: usize| {
                let share = (1.0 - (TAU / 2.0 * row as f64 / ROWS as f64).cos()) / 2.0;
                low * (high / low).powf(share)
            };
            let rising = (0..=ROWS).map(|row| (amplitude(row), -1.0));
            let falling = (0..=ROWS).rev().map(|row| (amplitude(row), 1.0));
            points.extend(
                rising
                    .chain(falling)
                    .filter_map(|(amplitude, side)| curve.point(amplitude, side, branch)),
            );
        }
        Ok(points)
    }

    /// A prediction of these results as CSV, with columns that are named as those of `points.csv`.
    pub fn prediction_table(&self, points: &[PredictedPoint]) -> String {
        let responses = self.run.spec.responses.iter();
        let names = responses
            .flat_map(|response| ["amp", "deg"].map(|suffix| column(response.name(), 1, suffix)));
        let last = ["stable", "branch", "extrapolated"].map(String::from);
        let header = line(["frequency_hz".into()].into_iter().chain(names).chain(last));
        let row = |point: &PredictedPoint| {
            let polar = point
                .responses
                .iter()
                .flat_map(|value| [value.norm(), value.arg().to_degrees()]);
            let numbers = [point.frequency_hz]
                .into_iter()
                .chain(polar)
                .map(|value| format!("{value:?}"));
            let counts = [
                point.stable.into(),
                point.branch,
                point.is_extrapolated.into(),
            ];
            line(numbers.chain(counts.map(|count| count.to_string())))
        };
        [header].into_iter().chain(points.iter().map(row)).collect()
    }
}

impl Curve<'_> {
    /// The force, or the base's acceleration, for the excitation's phasor of one at `omega`.
    fn load_per_unit(&self, omega: f64) -> Complex64 {
        let derivative = self.spec.excitation.quantity().derivative();
        Complex64::new(0.0, omega).powi(derivative.map_or(0, |derivative| 2 - derivative))
    }

    /// The load at `omega` over the one that holds `mode` at resonance.
    fn share(&self, mode: &Mode, omega: f64) -> f64 {
        self.level.at(omega / TAU) * self.load_per_unit(omega).norm() / mode.load
    }

    fn check_level(&self) -> Result<(), PredictionError> {
        let modes = self.backbone.measured();
        let shares = || modes.iter().map(|mode| self.share(mode, mode.omega));
        if shares().any(|share| share >= 1.0 - SLACK) && shares().any(|share| share <= 1.0 + SLACK)
        {
            return Ok(());
        }
        let levels = || {
            modes
                .iter()
                .map(|mode| mode.load / self.load_per_unit(mode.omega).norm())
        };
        let (low, high) = (
            levels().fold(f64::MAX, f64::min),
            levels().fold(0.0, f64::max),
        );
        let unit = self.spec.excitation.quantity().unit();
        Err(PredictionError(format!(
            "the level must lie within the backbone's, from {low:.4e} to {high:.4e} {unit}"
        )))
    }

    /// The angular frequency on one flank: `side` is −1 below the peak, and 1 above.
    fn omega(&self, mode: &Mode, side: f64) -> Option<f64> {
        let (square, damping) = (mode.omega.powi(2), mode.damping_ratio);
        let middle = square * (1.0 - 2.0 * mode.viscous_share * damping.powi(2));
        let constant = square.powi(2) + mode.loss(0.0).powi(2);
        (0..ROUNDS).try_fold(mode.omega, |omega, _| {
            let reach = 2.0 * damping * square * self.share(mode, omega);
            let half_width = (middle.powi(2) - constant + reach.powi(2)).sqrt();
            Some((middle + side * half_width).sqrt()).filter(|omega| omega.is_finite())
        })
    }

    /// The ranges of amplitude that the level can hold. Each one is a branch.
    fn spans(&self) -> Vec<(f64, f64)> {
        let (lowest, highest) = self.backbone.range();
        let (low, high) = (FOOT * lowest, (1.0 + 2.0 * SLACK) * highest);
        let is_held = |amplitude: f64| self.omega(&self.backbone.at(amplitude), 1.0).is_some();
        let edge = |mut inside: f64, mut outside: f64| {
            for _ in 0..40 {
                let middle = (inside + outside) / 2.0;
                *(if is_held(middle) {
                    &mut inside
                } else {
                    &mut outside
                }) = middle;
            }
            inside
        };
        let grid: Vec<f64> = (0..=SCAN)
            .map(|i| low * (high / low).powf(i as f64 / SCAN as f64))
            .collect();
        let step = grid[1] / grid[0];
        let runs = grid
            .chunk_by(|&a, &b| is_held(a) == is_held(b))
            .filter(|run| is_held(run[0]));
        let span = |run: &[f64]| {
            let (first, last) = (run[0], run[run.len() - 1]);
            let top = edge(last, last * step);
            match first == grid[0] {
                true => ((FOOT * top).min(lowest), top),
                false => (edge(first, first / step), top),
            }
        };
        runs.map(span).collect()
    }

    fn point(&self, amplitude: f64, side: f64, branch: usize) -> Option<PredictedPoint> {
        let mode = self.backbone.at(amplitude);
        let omega = self.omega(&mode, side)?;
        // In units of the load over the amplitude, so that a modal mass that changes counts too.
        let dynamic = |mode: &Mode, amplitude: f64| {
            Complex64::new(mode.omega.powi(2) - omega * omega, mode.loss(omega)) * mode.load
                / (mode.loss(mode.omega) * amplitude)
        };
        let (here, above) = (dynamic(&mode, amplitude), (1.0 + NUDGE) * amplitude);
        let slope = (dynamic(&self.backbone.at(above), above) - here) / NUDGE;
        let per_unit = self.load_per_unit(omega);
        let motion = amplitude * Complex64::I * Complex64::cis(per_unit.arg() - here.arg());
        let base = -self.level.at(omega / TAU) * per_unit / (omega * omega);
        let response = |(shape, channel): (&Complex64, usize)| {
            let derivative = self.spec.channel(channel).reported_quantity().derivative();
            let displacement = shape * motion + f64::from(self.spec.includes_base(channel)) * base;
            displacement * Complex64::new(0.0, omega).powi(derivative.unwrap_or(0))
        };
        let (lowest, highest) = self.backbone.range();
        Some(PredictedPoint {
            frequency_hz: omega / TAU,
            responses: mode.shape.iter().zip(1..).map(response).collect(),
            stable: stays(here, slope),
            branch,
            is_extrapolated: !(lowest..=highest).contains(&amplitude),
        })
    }
}
