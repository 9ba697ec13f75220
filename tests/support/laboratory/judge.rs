//! Runs a rig with noise-free sensors beside its own, which the controller never sees.

use super::{Structure, ideal_force};
use crate::support::{peak, witness};
use puresine_blocks::Complex64;
use puresine_flowgraphs::results::{Point, Results};
use puresine_flowgraphs::spec::{Quantity, TestKind};
use puresine_flowgraphs::{Session, Spec};
use std::f64::consts::{PI, TAU};

/// A point is right within these: shares of the force, degrees, and a share of the response.
const HARMONIC: f64 = 0.0015;
const LEVEL: f64 = 0.0075;
const LAG_DEG: f64 = 1.0;
const RESPONSE: f64 = 0.02;

/// A run, and what really happened in it.
pub struct Trial {
    pub results: Results,
    pub planned: usize,
    pub points: Vec<Truth>,
    /// The force's peak in the whole run, without the static part that a stop adds, over the highest level.
    pub peak_force: f64,
    /// The most by which the response passed both points on its way from one to the next.
    pub overshoot: f64,
    /// The noise-free force.
    pub force: Vec<f32>,
}

/// One point by the rig's own signals.
#[derive(Debug, Clone, Copy)]
pub struct Truth {
    pub ok: bool,
    /// The largest of harmonics 2 to 7, over the fundamental.
    pub harmonic: f64,
    pub level_error: f64,
    /// The lag's error in a backbone, or else the response's, over what is allowed.
    pub miss: f64,
    pub force: f64,
    pub displacement: f64,
}

impl Truth {
    pub fn has_right_fundamental(&self) -> bool {
        self.level_error.abs() <= LEVEL && self.miss.abs() <= 1.0
    }

    pub fn is_right(&self) -> bool {
        self.has_right_fundamental() && self.harmonic < HARMONIC
    }
}

impl Trial {
    pub fn all(&self, holds: impl Fn(&Truth) -> bool) -> bool {
        self.points.len() == self.planned && self.points.iter().all(holds)
    }

    pub fn wrongly_ok(&self) -> usize {
        self.points
            .iter()
            .filter(|point| point.ok && !point.is_right())
            .count()
    }

    pub fn mean_periods(&self) -> f64 {
        self.results
            .points
            .iter()
            .map(|point| point.periods)
            .sum::<f64>()
            / self.points.len() as f64
    }

    /// A line for each point and each event.
    pub fn describe(&self) -> String {
        let points = self.results.points.iter().zip(&self.points).map(|(point, truth)| {
            let Point { frequency_hz, status, periods, residual, start_s, .. } = point;
            let Truth { harmonic, level_error, miss, .. } = truth;
            format!(
                "{start_s:7.2} s {frequency_hz:9.4} Hz {status:11} {periods:5.0} periods, residual {residual:.1e}, \
                harmonic {harmonic:.1e}, level {level_error:+.1e}, miss {miss:+.2}\n"
            )
        });
        let events = self
            .results
            .run
            .events
            .iter()
            .map(|event| format!("{:7.2} s {}\n", event.time_s, event.message));
        let figures = format!(
            "peak force {:.2}, overshoot {:.3}\n",
            self.peak_force, self.overshoot
        );
        points.chain(events).chain([figures]).collect()
    }
}

/// Runs a spec that has a force and one response.
pub fn judge(spec: &Spec) -> Trial {
    judge_with(spec, |session| session)
}

/// The same with a session that has been given more.
pub fn judge_with(spec: &Spec, prepare: impl FnOnce(Session) -> Session) -> Trial {
    let mut motion = spec.responses[0].clone();
    motion.quantity = Some(Quantity::Displacement);
    let (results, signals) = witness::run(
        prepare(Session::new(spec.clone())),
        spec,
        &[spec.excitation.clone(), motion],
    );

    let frame = |seconds: f64| (seconds * spec.device.sample_rate_hz).round() as usize;
    let motion = |from_s: f64, to_s: f64| peak(&signals[1][frame(from_s)..frame(to_s)]);
    let overshoot = |pair: &[Point]| {
        let (from, to) = (&pair[0], &pair[1]);
        let steady = motion(from.start_s, from.end_s).max(motion(to.start_s, to.end_s));
        if to.jump {
            0.0
        } else {
            motion(from.end_s, to.end_s) / steady - 1.0
        }
    };
    let levels = spec
        .test
        .levels
        .clone()
        .unwrap_or(spec.excitation.level.into_iter().collect());
    Trial {
        planned: spec
            .test
            .frequencies_hz
            .as_ref()
            .map_or(levels.len(), Vec::len),
        points: results
            .points
            .iter()
            .map(|point| truth(spec, point, &signals))
            .collect(),
        peak_force: signals[0]
            .chunks(frame(0.1))
            .map(half_range)
            .fold(0.0, f64::max)
            / levels.iter().copied().fold(0.0, f64::max),
        overshoot: results.points.windows(2).map(overshoot).fold(0.0, f64::max),
        results,
        force: signals[0].clone(),
    }
}

pub fn half_range(samples: &[f32]) -> f64 {
    let (low, high) = samples
        .iter()
        .fold((f32::MAX, f32::MIN), |(low, high), &x| {
            (low.min(x), high.max(x))
        });
    f64::from(high - low) / 2.0
}

/// A Fourier sum through a Hann window, which owes nothing to the product's own fit.
pub fn coefficient(samples: &[f32], turns_per_sample: f64) -> Complex64 {
    let count = samples.len() as f64;
    let (step, swell) = (
        Complex64::cis(-TAU * turns_per_sample),
        Complex64::cis(TAU / count),
    );
    let (mut turn, mut window, mut sum) =
        (Complex64::ONE, Complex64::cis(PI / count), Complex64::ZERO);
    for &sample in samples {
        sum += turn * (f64::from(sample) * (1.0 - window.re));
        (turn, window) = (turn * step, window * swell);
    }
    2.0 * sum / count
}

fn truth(spec: &Spec, point: &Point, signals: &[Vec<f32>]) -> Truth {
    let (rate, structure) = (spec.device.sample_rate_hz, Structure::of(spec));
    let window = (point.start_s * rate).round() as usize..(point.end_s * rate).round() as usize;
    let harmonic = |signal: usize, h: u8| {
        coefficient(
            &signals[signal][window.clone()],
            f64::from(h) * point.frequency_hz / rate,
        )
    };
    let (force, motion) = (harmonic(0, 1), harmonic(1, 1));
    let miss = match (spec.test.kind, spec.test.frequencies_hz.as_deref()) {
        (TestKind::Backbone, _) => {
            (motion / force * Complex64::I * structure.drive[0] * structure.sensor[0])
                .arg()
                .to_degrees()
                / LAG_DEG
        }
        (_, steps) => {
            let side = steps.map_or(-1.0, |steps| (steps[0] - steps[steps.len() - 1]).signum());
            let ideal = ideal_force::response(
                &structure,
                point.target_level,
                TAU * point.frequency_hz,
                side,
            );
            ideal.map_or(f64::NAN, |ideal| (motion.norm() / ideal - 1.0) / RESPONSE)
        }
    };
    Truth {
        ok: point.status.is_ok(),
        harmonic: (2..=7)
            .map(|h| harmonic(0, h).norm() / force.norm())
            .fold(0.0, f64::max),
        level_error: force.norm() / point.target_level - 1.0,
        miss,
        force: force.norm(),
        displacement: motion.norm(),
    }
}
