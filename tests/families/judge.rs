//! Judges any test by the rig's noise-free signals, and by a truth that owes nothing to the product.

use crate::closed_form::ClosedForm;
use crate::specimens::accelerometer;
use crate::support::laboratory::{
    Structure, coefficient, describing_function, half_range, ideal_force,
};
use crate::support::witness;
use puresine_blocks::Complex64;
use puresine_flowgraphs::results::{Point, Results};
use puresine_flowgraphs::spec::TestKind;
use puresine_flowgraphs::{Session, Spec};
use std::f64::consts::TAU;

/// Shares of the fundamental: in a steady point, and in a sweep or a tracked dwell.
const HARMONIC: [f64; 2] = [0.0015, 0.0075];
const LEVEL: [f64; 2] = [0.0075, 0.0125];
/// A sweep's notch has the spec's own tolerance.
const SWEPT_NOTCH: f64 = 0.1;
/// An FRF is right within this share of itself, or that of its peak.
const FRF: (f64, f64) = (0.01, 0.001);
/// The same against a harmonic balance.
const NONLINEAR_RESPONSE: f64 = 0.02;
/// A backbone's frequency is right within this share of its damping ratio, and that ratio within this share.
const FREQUENCY: f64 = 0.1;
const DAMPING: f64 = 0.05;
/// With the next mode this factor above, the sensor's own lag must be within so many degrees of resonance.
const APART: f64 = 2.0;
const LAG_DEG: f64 = 1.0;
const IDEAL_STEP_S: f64 = 0.00025;

/// A run, and what is wrong with each of its points.
pub struct Verdict {
    pub results: Results,
    pub flaws: Vec<Vec<String>>,
    /// The excitation's peak over the highest level. Zero where the excitation is not what is held.
    pub peak: f64,
}

impl Verdict {
    pub fn is_all_ok(&self) -> bool {
        let points = &self.results.points;
        self.results.run.outcome.fault.is_none()
            && !points.is_empty()
            && points.iter().all(|point| point.status.is_ok())
    }

    pub fn is_ok_and_right(&self) -> bool {
        self.is_all_ok() && self.flaws.iter().all(Vec::is_empty)
    }

    pub fn wrongly_ok(&self) -> usize {
        let points = self.results.points.iter().zip(&self.flaws);
        points
            .filter(|(point, flaws)| point.status.is_ok() && !flaws.is_empty())
            .count()
    }

    pub fn mean_periods(&self) -> f64 {
        let points = &self.results.points;
        points.iter().map(|point| point.periods).sum::<f64>() / points.len().max(1) as f64
    }

    /// A line for each of the first points that fall short, and for the first events.
    pub fn describe(&self) -> String {
        let points = self.results.points.iter().zip(&self.flaws);
        let short = points.filter(|(point, flaws)| !point.status.is_ok() || !flaws.is_empty());
        let points = short.take(4).map(|(point, flaws)| {
            let Point { start_s, frequency_hz, status, periods, .. } = point;
            format!("  {start_s:7.2} s {frequency_hz:9.4} Hz {status:11} {periods:5.0} periods {flaws:?}\n")
        });
        let events = self.results.run.events.iter().take(4);
        let events = events.map(|event| format!("  {:7.2} s {}\n", event.time_s, event.message));
        let outcome = format!(
            "peak {:.2}. {}\n",
            self.peak, self.results.run.outcome.message
        );
        [outcome].into_iter().chain(points).chain(events).collect()
    }
}

pub fn judge(spec: &Spec) -> Verdict {
    let elements = &spec.device.structure.as_ref().unwrap().nonlinearities;
    let at_elements = elements.first().map(|element| accelerometer(&element.at));
    let channels: Vec<_> = spec.channels().cloned().chain(at_elements).collect();
    let (results, signals) = witness::run(Session::new(spec.clone()), spec, &channels);
    let judge = Judge {
        spec,
        origin_s: results.points.first().map_or(0.0, |point| point.start_s)
            + spec.device.latency_ms.unwrap_or(0.0) / 1e3,
        ideal_sweep: spec
            .sweep()
            .map(|_| ClosedForm(spec).ideal_sweep(IDEAL_STEP_S)),
        signals,
    };
    let highest = spec.levels().into_iter().fold(0.0, f64::max);
    let peak = judge.signals[0]
        .chunks(judge.frame(0.2))
        .map(half_range)
        .fold(0.0, f64::max);
    Verdict {
        flaws: results
            .points
            .iter()
            .map(|point| judge.flaws(point))
            .collect(),
        peak: if spec.control_sensors().contains(&0) {
            peak / highest
        } else {
            0.0
        },
        results,
    }
}

struct Judge<'a> {
    spec: &'a Spec,
    /// The spec's channels, and then the acceleration of any nonlinear elements.
    signals: Vec<Vec<f32>>,
    /// When a sweep reaches the rig: a latency into its first point.
    origin_s: f64,
    ideal_sweep: Option<Vec<Vec<Complex64>>>,
}

/// A figure's name, and its error over what is allowed.
type Error = (&'static str, f64);

impl Judge<'_> {
    fn frame(&self, seconds: f64) -> usize {
        (seconds * self.spec.device.sample_rate_hz).round() as usize
    }

    /// Harmonic `h` of a channel, in each of a few pieces of the point. A sweep's pieces are so short
    /// that the frequency hardly moves in them.
    fn pieces(&self, point: &Point, channel: usize, h: u8) -> Vec<Complex64> {
        let (rate, first) = (self.spec.device.sample_rate_hz, self.frame(point.start_s));
        let window = &self.signals[channel][first..self.frame(point.end_s)];
        let Some(sweep) = self.spec.sweep() else {
            return vec![coefficient(
                window,
                f64::from(h) * point.frequency_hz / rate,
            )];
        };
        let length = ((4.0 * rate / point.frequency_hz).round() as usize).min(window.len());
        // They overlap as far as it takes to cover the whole point.
        let count = window.len().div_ceil(length);
        let piece = |i: usize| {
            let first = i * (window.len() - length) / (count - 1).max(1);
            let middle_s = point.start_s - self.origin_s + (first + length / 2) as f64 / rate;
            let turns = f64::from(h) * sweep.hz_at(middle_s) / rate;
            coefficient(&window[first..][..length], turns)
        };
        (0..count).map(piece).collect()
    }

    fn amplitude(&self, point: &Point, channel: usize, h: u8) -> f64 {
        let pieces = self.pieces(point, channel, h);
        pieces.iter().map(|piece| piece.norm()).sum::<f64>() / pieces.len() as f64
    }

    fn flaws(&self, point: &Point) -> Vec<String> {
        let structure = self.spec.device.structure.as_ref().unwrap();
        // The rig as it is in the middle of the point.
        let factor =
            1.0 + structure.drift_per_s.unwrap_or(0.0) * (point.start_s + point.end_s) / 2.0;
        let mut now = self.spec.clone();
        let frequencies = &mut now.device.structure.as_mut().unwrap().frequencies_hz;
        frequencies.iter_mut().for_each(|hz| *hz *= factor);
        let mut errors = self.excitation_errors(point);
        if structure.nonlinearities.is_empty() {
            errors.extend(self.linear_errors(&ClosedForm(&now), point));
        } else if !now.responses.is_empty() && now.sweep().is_none() {
            // A test without a sensor reports no response, and a sweep's is no steady state.
            now.responses = vec![accelerometer(&structure.nonlinearities[0].at)];
            errors.extend(self.nonlinear_errors(&now, point));
        }
        let flaws = errors
            .into_iter()
            .filter(|error| error.1.is_nan() || error.1.abs() > 1.0);
        flaws
            .map(|(name, error)| format!("{name} {error:.2}"))
            .collect()
    }

    fn excitation_errors(&self, point: &Point) -> Vec<Error> {
        let (spec, hz) = (self.spec, point.frequency_hz);
        let moves = usize::from(matches!(
            spec.test.kind,
            TestKind::SweptSine | TestKind::TrackedDwell
        ));
        let amplitude = |channel: usize| self.amplitude(point, channel, 1);
        let top = ((0.4 * spec.device.sample_rate_hz / hz) as u8).min(7);
        let harmonic = (2..=top)
            .map(|h| self.amplitude(point, 0, h))
            .fold(0.0, f64::max)
            / amplitude(0);
        let level = (spec.combined_level(amplitude) / point.target_level - 1.0) / LEVEL[moves];
        let allowed = if spec.sweep().is_some() {
            SWEPT_NOTCH
        } else {
            LEVEL[moves]
        };
        let notches = (1..=spec.responses.len()).filter_map(|channel| {
            Some((amplitude(channel) / spec.notch(channel)?.at(hz) - 1.0) / allowed)
        });
        vec![
            ("harmonic", harmonic / HARMONIC[moves]),
            ("level", notches.fold(level, f64::max)),
        ]
    }

    fn linear_errors(&self, rig: &ClosedForm, point: &Point) -> Vec<Error> {
        let mut errors = Vec::new();
        let is_shaped = |channel: usize| {
            self.spec.notch(channel).is_some() || self.spec.control_sensors().contains(&channel)
        };
        for channel in 1..self.signals.len() {
            let truth = match &self.ideal_sweep {
                None => rig.frf(channel, point.frequency_hz),
                // An excitation that gives way is no ideal sweep, so the rig's own signals stand in.
                Some(_) if (1..self.signals.len()).any(is_shaped) => continue,
                Some(rows) => {
                    // A mode's ringing beats with the sweep, so a millisecond would be a percent. The
                    // point is therefore placed by the frequency that it claims.
                    let middle_s = self.spec.sweep().unwrap().seconds_to(point.frequency_hz);
                    let half_s = (point.end_s - point.start_s) / 2.0;
                    // Before the sweep is heard, the rig stays at its start.
                    let row = |seconds: f64| (seconds / IDEAL_STEP_S).round() as isize;
                    let last = row(middle_s + half_s).min(rows.len() as isize - 1);
                    let values = Vec::from_iter(
                        (row(middle_s - half_s)..=last).map(|i| rows[i.max(0) as usize][channel]),
                    );
                    let ends = (values[0] + values[values.len() - 1]) / 2.0;
                    (values.iter().sum::<Complex64>() - ends) / (values.len() - 1) as f64
                }
            };
            let found = point.frf(self.spec.channel(channel).name()).unwrap();
            errors.push((
                "frf",
                (found - truth).norm() / (FRF.0 * truth.norm()).max(FRF.1 * rig.peak(channel)),
            ));
        }
        if self.spec.is_phase_locked() {
            let (omega, damping) = rig.nearest(self.spec.test.start_hz.unwrap());
            errors.extend(self.mode_errors(point, omega, damping));
        }
        errors
    }

    /// Against a mode's own angular frequency and damping ratio.
    fn mode_errors(&self, point: &Point, omega: f64, damping: f64) -> Vec<Error> {
        let ratio = TAU * point.natural_frequency_hz.unwrap_or(point.frequency_hz) / omega;
        let lag = Complex64::new(1.0 - ratio * ratio, 2.0 * damping * ratio).arg();
        let lags = self.spec.test.lags_deg.clone().unwrap_or(vec![90.0]);
        // Near resonance, a frequency that is off by a share of the damping ratio turns the lag by that many radians.
        let missed = lags
            .iter()
            .map(|deg| (lag - deg.to_radians()).abs())
            .fold(f64::MAX, f64::min);
        let damped = point
            .damping_ratio
            .map(|found| ("damping", (found / damping - 1.0) / DAMPING));
        [("lag", missed / FREQUENCY)]
            .into_iter()
            .chain(damped)
            .collect()
    }

    /// `now` has an accelerometer at the nonlinear elements.
    fn nonlinear_errors(&self, now: &Spec, point: &Point) -> Vec<Error> {
        let (structure, omega) = (Structure::of(now), TAU * point.frequency_hz);
        let [excitation, absolute] =
            [0, self.signals.len() - 1].map(|channel| self.pieces(point, channel, 1)[0]);
        let (force, relative) = match now.excitation.quantity().derivative() {
            Some(_) => (-excitation, absolute - excitation),
            None => (excitation, absolute),
        };
        let motion = relative / (-omega * omega) * Complex64::cis(-force.arg());
        let modes = ClosedForm(now).modes();
        let is_resonant = matches!(now.test.kind, TestKind::Backbone | TestKind::TrackedDwell);
        if is_resonant && modes.get(1).is_none_or(|next| next.0 > APART * modes[0].0) {
            // One harmonic is no truth beside an internal resonance, but a balance of power is.
            let constant = modal_constant(now, omega, motion.norm());
            let damping = constant.abs() * force.norm() / (2.0 * omega * omega * motion.norm());
            let lead = (motion * constant * Complex64::I).arg();
            let found = point.damping_ratio.unwrap();
            // A base or a lower mode turns the sensor's lag away from the mode's own, and either may be held.
            let is_plain = force == excitation && modes.iter().all(|mode| mode.0 >= modes[0].0);
            let allowed = if is_plain {
                LAG_DEG.to_radians()
            } else {
                FREQUENCY
            };
            return vec![
                ("lag", lead / allowed),
                ("damping", (found / damping - 1.0) / DAMPING),
            ];
        }
        if is_resonant {
            let (own, damping) = nonlinear_mode(now, motion.norm());
            // One harmonic leaves out up to a tenth of the square of the frequency's shift.
            let shift = own / modes[0].0 - 1.0;
            let open = own * shift * shift / 10.0;
            return self.mode_errors(point, omega.clamp(own - open, own + open), damping);
        }
        let gives_way = self.spec.control_sensors() != [0] || point.limited_by.is_some();
        let level = if gives_way {
            force.norm()
        } else {
            point.target_level
        };
        let ideal = ideal_force::response_near(&structure, level, omega, motion);
        let mut error = ideal.map_or(f64::NAN, |ideal| motion.norm() / ideal.norm() - 1.0);
        // A response or a lag can be held at a fold, where only the force has a sharp value.
        if gives_way || now.is_phase_locked() {
            let needed = ideal_force::force_for(&structure, omega, motion);
            let in_force = needed.map_or(f64::NAN, |needed| level / needed.norm() - 1.0);
            error = error.abs().min(in_force.abs());
        }
        vec![("response", error / NONLINEAR_RESPONSE)]
    }
}

/// The first mode's constant, with the shape that the elements give it as springs at this amplitude.
fn modal_constant(spec: &Spec, omega: f64, amplitude: f64) -> f64 {
    let (structure, modes) = (Structure::of(spec), ClosedForm(spec).modes());
    let springs = structure.elements.iter();
    let spring: f64 = springs
        .map(|element| describing_function(element, amplitude).re)
        .sum();
    let bent = |i: usize| structure.joint[i] / (modes[i].0.powi(2) - omega * omega);
    let yielded: f64 = (1..modes.len()).map(|i| structure.joint[i] * bent(i)).sum();
    let force = spring * structure.joint[0] / (1.0 + spring * yielded);
    let shape = Vec::from_iter(
        [1.0]
            .into_iter()
            .chain((1..modes.len()).map(|i| -force * bent(i))),
    );
    let at = |place: &[f64]| place.iter().zip(&shape).map(|(a, b)| a * b).sum::<f64>();
    at(structure.drive) * at(structure.sensor) / at(&shape)
}

/// The angular frequency and the damping ratio of the first mode, with the elements as
/// the spring that they are at this amplitude. The pole is followed as the other modes join in.
fn nonlinear_mode(spec: &Spec, amplitude: f64) -> (f64, f64) {
    let (structure, rig) = (Structure::of(spec), ClosedForm(spec));
    let spring: Complex64 = structure
        .elements
        .iter()
        .map(|element| describing_function(element, amplitude))
        .sum();
    let modes = rig.modes();
    let own = modes[0];
    let alone = own.0 * own.0 * (1.0 - own.1 * own.1) + spring * structure.joint[0].powi(2);
    let mut pole = Complex64::I * alone.sqrt() - own.0 * own.1;
    for share in (1..=100).map(|i| f64::from(i) / 100.0) {
        let determinant = |s: Complex64| {
            let dynamic =
                |&(omega, damping): &(f64, f64)| s * (s + 2.0 * damping * omega) + omega * omega;
            let receptance: Complex64 = modes
                .iter()
                .zip(structure.joint)
                .skip(1)
                .map(|(mode, shape)| shape * shape / dynamic(mode))
                .sum();
            dynamic(&own) * (1.0 + share * spring * receptance)
                + spring * structure.joint[0].powi(2)
        };
        pole += 1e-7 * own.0;
        for _ in 0..5 {
            let step = 1e-8 * own.0;
            let change = determinant(pole) * step / (determinant(pole + step) - determinant(pole));
            // The search may land on the linear pole, where the receptance is infinite.
            pole -= if change.is_finite() {
                change
            } else {
                step.into()
            };
        }
    }
    (pole.norm(), -pole.re / pole.norm())
}
