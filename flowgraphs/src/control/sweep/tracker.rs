//! The drive that an excitation takes, kept true by a Kalman filter as the sweep goes.
//!
//! With F the excitation, U = g·S(Ω)·F + Σ c·x and x′ = (p − jΩ)·x + F for each pole. The filter
//! follows the gain g, and the state x and the root p of the pole that matters most at present.

use super::Reading;
use super::persistence::Persistence;
use crate::loop_check::DriveModel;
use crate::rig_model::Pole;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// The places in the filter's state.
const STATE: usize = 0;
const ROOT: usize = 1;
const GAIN: usize = 2;
/// The share to which the model holds, and the share of an error that the gain takes up in a reading.
const ROUGHNESS: f64 = 0.004;
const PACE: f64 = 0.25;
/// No reading takes up more of an error. The model is too rough within a reading for that to be stable.
const MOST_PACE: f64 = 0.33;
/// The share by which a resonance may move as its amplitude grows by a factor of e.
const SOFTENING: f64 = 0.01;
/// The share of its decay rate by which a root may wander in a reading.
const WANDER: f64 = 0.02;
/// Beyond this share of its frequency, a root is hardly seen, and errors are not laid on it.
const NEAR: f64 = 0.05;
/// The share of a correction that goes into the trend, and the share of that which a reading keeps.
const TREND: (f64, f64) = (0.18, 0.93);
/// At a start, a root is moved only for an error of this share, and by at most the second share of itself.
pub(super) const MOVED: f64 = 0.2;
const FURTHEST: f64 = 0.3;
/// What a sweep has learned is kept at frequencies this share apart.
const SPACING: f64 = 5e-4;
/// The share of that which the next sweep this way repeats, and so hands on. Any feedback enlarges
/// errors that turn at some rates. Handed on whole, those would grow from sweep to sweep.
const RECALL: f64 = 0.5;

/// The excitation at one time.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Instant {
    pub time_s: f64,
    pub hz: f64,
    pub load: Complex64,
}

/// The poles' states under one course of the excitation.
#[derive(Debug, Clone, Default)]
struct Motion {
    at: Instant,
    states: Vec<Complex64>,
}

fn steady(root: Complex64, at: Instant) -> Complex64 {
    at.load / (Complex64::new(0.0, TAU * at.hz) - root)
}

/// What is left of a transient after the time between two instants, and the mean of that over the time.
/// Far from the resonance a transient can only be the model's error, so there it is damped more.
fn decay(root: Complex64, from: Instant, to: Instant) -> (Complex64, Complex64) {
    let rate = root - Complex64::new(0.0, TAU * (from.hz + to.hz) / 2.0);
    let exponent =
        (rate - 0.3 * (rate.im.abs() + 3.0 * rate.re).max(0.0)) * (to.time_s - from.time_s);
    (
        exponent.exp(),
        if exponent.norm() < 1e-6 {
            Complex64::ONE
        } else {
            (exponent.exp() - 1.0) / exponent
        },
    )
}

impl Motion {
    fn advance(&mut self, poles: &[Pole], to: Instant) {
        for (state, pole) in self.states.iter_mut().zip(poles) {
            let ((left, mean), from, goal) = (
                decay(pole.root, self.at, to),
                steady(pole.root, self.at),
                steady(pole.root, to),
            );
            *state = goal + (*state - from) * left - (goal - from) * mean;
        }
        self.at = to;
    }

    fn drive(&self, poles: &[Pole]) -> Complex64 {
        self.states
            .iter()
            .zip(poles)
            .map(|(state, pole)| state * pole.residue)
            .sum()
    }
}

/// The gain, then each root, over the frequencies of one sweep. They rise, or fall, as it did.
#[derive(Debug, Clone, Default)]
struct Record(Vec<(f64, Vec<Complex64>)>);

impl Record {
    fn at(&self, hz: f64, index: usize) -> Complex64 {
        let [(first_hz, _), .., (last_hz, _)] = &self.0[..] else {
            return Complex64::ZERO;
        };
        let next = self
            .0
            .partition_point(|entry| (entry.0 < hz) == (first_hz < last_hz))
            .clamp(1, self.0.len() - 1);
        let ((from_hz, from), (to_hz, to)) = (&self.0[next - 1], &self.0[next]);
        from[index]
            + (to[index] - from[index]) * ((hz - from_hz) / (to_hz - from_hz)).clamp(0.0, 1.0)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Tracker {
    model: DriveModel,
    checked: Vec<Pole>,
    gain: Complex64,
    /// Under the excitation that was measured, and under the one that was meant. The drive follows
    /// the second, so that an error in the model cannot feed a resonance.
    measured: Motion,
    meant: Motion,
    leading: Option<usize>,
    covariance: [[Complex64; 3]; 3],
    /// How fast the gain and the leading root have been moving, per second.
    trend: [Complex64; 2],
    persistence: Persistence,
    is_rising: bool,
    /// Of this sweep, and of the last that fell and the last that rose.
    record: Record,
    earlier: [Record; 2],
}

/// The tracker's model, run ahead of the measurements.
pub(super) struct Forecast<'a> {
    tracker: &'a Tracker,
    motion: Motion,
    poles: Vec<Pole>,
    gain: Complex64,
}

impl Forecast<'_> {
    pub fn at(&self) -> Instant {
        self.motion.at
    }

    /// Returns the drive.
    pub fn advance(&mut self, to: Instant) -> Complex64 {
        self.tracker
            .recall(self.motion.at, to, &mut self.gain, &mut self.poles);
        self.motion.advance(&self.poles, to);
        self.gain * self.tracker.model.rest.at(to.hz) * to.load + self.motion.drive(&self.poles)
    }
}

impl Tracker {
    pub fn new(model: DriveModel) -> Self {
        let (measured, meant, covariance, record, earlier) = Default::default();
        Self {
            checked: model.poles.clone(),
            model,
            gain: Complex64::ONE,
            measured,
            meant,
            leading: None,
            covariance,
            trend: Default::default(),
            persistence: Persistence::default(),
            is_rising: true,
            record,
            earlier,
        }
    }

    pub fn begin_sweep(&mut self, is_rising: bool) {
        self.trend = Default::default();
        if std::mem::replace(&mut self.is_rising, is_rising) != is_rising {
            self.earlier[usize::from(!is_rising)] = std::mem::take(&mut self.record);
        }
    }

    /// Starts from a steady state. A nonlinear resonance may be far from where the loop check had it,
    /// even on the other side. Its `root` is taken from a response, or else from the drive if that
    /// leaves it with a likely damping. The gain takes what remains.
    pub fn restart(&mut self, reading: &Reading, root: impl Fn(Complex64) -> Option<Complex64>) {
        let (now, rest) = (reading.at, self.model.rest.at(reading.at.hz));
        (self.model.poles, self.leading, self.covariance) =
            (self.checked.clone(), None, Default::default());
        self.choose_leader(now);
        let left = |poles: &[Pole]| {
            reading.drive / now.load - poles.iter().map(|pole| pole.at(now.hz)).sum::<Complex64>()
        };
        if let Some(index) = self.leading {
            let (pole, here, excess) = (
                self.checked[index],
                Complex64::new(0.0, TAU * now.hz),
                left(&self.checked) - rest,
            );
            let by_drive = here - pole.residue / (excess + pole.at(now.hz));
            let is_likely = |root: &Complex64| {
                (0.5..5.0).contains(&(root.re / pole.root.re))
                    && excess.norm() > MOVED * rest.norm()
            };
            let has_moved = |root: &Complex64| {
                (MOVED * (here - pole.root).norm()..FURTHEST * pole.root.im)
                    .contains(&(root - pole.root).norm())
            };
            let found = root(pole.root)
                .or(Some(by_drive).filter(is_likely))
                .filter(has_moved);
            self.model.poles[index].root = self.plausible(index, found.unwrap_or(pole.root));
        }
        self.gain = Some(left(&self.model.poles) / rest)
            .filter(|gain| gain.is_normal())
            .unwrap_or(Complex64::ONE);
        self.measured = Motion {
            at: now,
            states: self
                .model
                .poles
                .iter()
                .map(|pole| steady(pole.root, now))
                .collect(),
        };
        self.meant = self.measured.clone();
    }

    /// The excitation that was meant at the last reading.
    pub fn meant(&self) -> Instant {
        self.meant.at
    }

    pub fn forecast(&self) -> Forecast<'_> {
        Forecast {
            tracker: self,
            motion: self.meant.clone(),
            poles: self.model.poles.clone(),
            gain: self.gain,
        }
    }

    /// Moves the gain and the roots along their trend, and as they moved in the last sweep this way.
    /// A resonance may take another branch the other way, so from there only the gain is taken, as far
    /// as no pole had a share in it.
    fn recall(&self, from: Instant, to: Instant, gain: &mut Complex64, poles: &mut [Pole]) {
        let [other, same] = [!self.is_rising, self.is_rising]
            .map(|is_rising| &self.earlier[usize::from(is_rising)]);
        let change =
            |record: &Record, index: usize| record.at(to.hz, index) - record.at(from.hz, index);
        let repeated = |index: usize| RECALL * change(same, index);
        let [gain_trend, root_trend] = self.trend.map(|speed| speed * (to.time_s - from.time_s));
        let modal = self
            .checked
            .iter()
            .map(|pole| pole.at(to.hz).norm())
            .sum::<f64>()
            / self.model.rest.at(to.hz).norm();
        *gain += gain_trend
            + if same.0.is_empty() {
                change(other, 0) * (1.0 - modal / MOVED).max(0.0)
            } else {
                repeated(0)
            };
        if let Some(index) = self.leading {
            poles[index].root =
                self.plausible(index, poles[index].root + root_trend + repeated(index + 1));
        }
    }

    fn plausible(&self, index: usize, root: Complex64) -> Complex64 {
        let checked = self.checked[index].root;
        Complex64::new(
            root.re
                .clamp(checked.re - 0.2 * checked.im, 0.4 * checked.re),
            root.im.clamp(0.6 * checked.im, 1.6 * checked.im),
        )
    }

    /// Takes a reading, at which the excitation was `meant` to be another.
    pub fn update(&mut self, reading: &Reading, meant: Complex64) {
        let (before, now) = (self.measured.clone(), reading.at);
        let (mut gain, mut poles) = (self.gain, self.model.poles.clone());
        self.recall(before.at, now, &mut gain, &mut poles);
        self.measured.advance(&poles, now);
        self.meant.advance(&poles, Instant { load: meant, ..now });
        (self.gain, self.model.poles) = (gain, poles);
        self.choose_leader(now);

        let rest = self.model.rest.at(now.hz);
        let residue = self.leading.map_or(Complex64::ZERO, |index| {
            self.predict_covariance(index, &before)
        });

        let (direct, modal) = (
            self.gain * rest * now.load,
            self.measured.drive(&self.model.poles),
        );
        // An error that the root leaves standing passes to the gain.
        let error = reading.drive - direct - modal;
        let drift =
            ROUGHNESS.hypot(error.norm() / (direct.norm() + modal.norm()).max(f64::MIN_POSITIVE));
        self.covariance[GAIN][GAIN] += (PACE * drift * self.gain.norm()).powi(2);
        let variance = (ROUGHNESS * direct.norm()).powi(2)
            + (reading.noise * (direct.norm() + modal.norm()) / now.load.norm()).powi(2);
        let pace = MOST_PACE * self.persistence.add(error);
        let changes = self.correct(
            error,
            [residue, Complex64::ZERO, rest * now.load],
            variance,
            pace,
        );
        self.gain += changes[GAIN];
        let seconds = now.time_s - before.at.time_s;
        self.trend = [(0, GAIN), (1, ROOT)]
            .map(|(i, place)| TREND.1 * self.trend[i] + TREND.0 * changes[place] / seconds);
        if let Some(index) = self.leading {
            self.model.poles[index].root =
                self.plausible(index, self.model.poles[index].root + changes[ROOT]);
            self.measured.states[index] += changes[STATE];
            self.meant.states[index] += changes[STATE];
        }
        let is_further = |last_hz: f64| {
            (now.hz / last_hz - 1.0) * if self.is_rising { 1.0 } else { -1.0 } > SPACING
        };
        if self.record.0.last().is_none_or(|last| is_further(last.0)) {
            self.record.0.push((
                now.hz,
                [self.gain]
                    .into_iter()
                    .chain(self.model.poles.iter().map(|pole| pole.root))
                    .collect(),
            ));
        }
    }

    /// The pole that changes the drive most for a shift of its frequency by some share.
    fn choose_leader(&mut self, now: Instant) {
        let weight = |&index: &usize| {
            let pole = self.model.poles[index];
            pole.at(now.hz).norm_sqr() / pole.residue.norm()
                * pole.root.im.min(TAU * now.hz)
                * if self.leading == Some(index) {
                    1.5
                } else {
                    1.0
                }
        };
        let leading = (0..self.model.poles.len()).max_by(|a, b| weight(a).total_cmp(&weight(b)));
        let Some(index) = leading.filter(|_| leading != self.leading) else {
            return;
        };
        let (root, gain_variance) = (self.model.poles[index].root, self.covariance[GAIN][GAIN]);
        let (variance, slope) = (
            (SOFTENING * root.im).powi(2),
            steady(root, now)
                * steady(
                    root,
                    Instant {
                        load: Complex64::ONE,
                        ..now
                    },
                ),
        );
        let [zero, shared] = [Complex64::ZERO, slope * variance];
        self.covariance = [
            [shared * slope.conj(), shared, zero],
            [shared.conj(), variance.into(), zero],
            [zero, zero, gain_variance],
        ];
        (self.leading, self.trend[1]) = (leading, Complex64::ZERO);
    }

    /// Carries the covariance on from `before`, and returns the leading pole's residue.
    fn predict_covariance(&mut self, index: usize, before: &Motion) -> Complex64 {
        let (pole, now, from, to) = (
            self.model.poles[index],
            self.measured.at,
            before.states[index],
            self.measured.states[index],
        );
        let growth =
            (to.norm() - from.norm()) / (to.norm() + from.norm()).max(f64::MIN_POSITIVE) * 2.0;
        let nearness = (NEAR
            * pole.root.im
            * steady(
                pole.root,
                Instant {
                    load: Complex64::ONE,
                    ..now
                },
            )
            .norm())
        .min(1.0);
        self.covariance[ROOT][ROOT] += nearness.powi(2)
            * ((SOFTENING * pole.root.im * growth).powi(2) + (WANDER * pole.root.re).powi(2));
        let left = decay(pole.root, before.at, now).0;
        let by_root = (1.0 - left)
            * steady(
                pole.root,
                Instant {
                    load: (from + to) / 2.0,
                    ..now
                },
            );
        let covariance = &mut self.covariance;
        covariance[STATE] = [0, 1, 2]
            .map(|column| left * covariance[STATE][column] + by_root * covariance[ROOT][column]);
        covariance
            .iter_mut()
            .for_each(|row| row[STATE] = row[STATE] * left.conj() + row[ROOT] * by_root.conj());
        pole.residue
    }

    /// The changes in the state that an `error` calls for, which depends on it by `slopes`.
    fn correct(
        &mut self,
        error: Complex64,
        slopes: [Complex64; 3],
        variance: f64,
        most_pace: f64,
    ) -> [Complex64; 3] {
        let shared = self.covariance.map(|row| {
            row.iter()
                .zip(slopes)
                .map(|(value, slope)| value * slope.conj())
                .sum::<Complex64>()
        });
        let own = shared
            .iter()
            .zip(slopes)
            .map(|(value, slope)| (value * slope).re)
            .sum::<f64>();
        let total = (own + variance).max(own / most_pace);
        if !(error / total).is_finite() {
            return Default::default();
        }
        let old = self.covariance;
        let new = |row: usize, column: usize| {
            (old[row][column] + old[column][row].conj()) / 2.0
                - shared[row] * shared[column].conj() / total
        };
        self.covariance = [0, 1, 2].map(|row| [0, 1, 2].map(|column| new(row, column)));
        shared.map(|value| value * error / total)
    }
}
