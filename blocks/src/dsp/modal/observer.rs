//! A Kalman filter that follows the response and learns the model.

use super::ModalModel;
use super::demodulator::READINGS;
use super::model::{exponential, inertia};
use nalgebra::{SMatrix, SVector};
use num_complex::Complex64;

/// The places in the state of X, K, its slope, A, G, Z and its slope.
const X: usize = 0;
const K: usize = 1;
const STIFFENING: usize = 2;
const A: usize = 3;
const G: usize = 4;
const Z: usize = 5;
const Z_SLOPE: usize = 6;
type Row = SVector<Complex64, 7>;

/// The windows of this many readings overlap, so together they count as one.
const OVERLAP: f64 = 1.33 * READINGS as f64;
/// The share of the goal's amplitude below which errors are not judged more finely.
const LEAST_SCALE: f64 = 0.3;
/// The model is this rough: as a share of its terms, of their change from one reading to the next,
/// and of the static response, which the other modes add to.
const ROUGHNESS: f64 = 1e-3;
const TIMING: f64 = 0.05;
const OTHER_MODES: f64 = 0.05;
/// An error of this share is a fault or a slip, and nothing to learn from.
const GROSS: f64 = 0.15;
/// The share of its bandwidth that the filter keeps in a steady state.
const LEAST_PACE: f64 = 0.1;
/// Relative changes per reading below this are jitter, not travel.
const JITTER: f64 = 2e-3;
/// The relative variances that a doubling or so of the amplitude adds to the slope of K, and that
/// a like change of the frequency adds to A and G.
const SLOPE_CHANGE: f64 = 0.4;
const SHAPE_CHANGE: f64 = 0.01;
/// The least and the most that the slope is taken to be for that, as shares of K over the goal.
const SLOPES: (f64, f64) = (0.02, 0.2);
/// How far A may move from the first guess, as a share of it.
const CONSTANT_RANGE: f64 = 0.3;
/// The powers of the amplitude with which damping can grow: from dry friction to a joint that
/// begins to slip.
const DAMPING_POWERS: (f64, f64) = (-1.0, 3.0);

/// One reading, in the model's terms.
#[derive(Debug, Clone, Copy)]
pub(super) struct Measurement {
    pub drive: Complex64,
    pub load: Complex64,
    pub response: Complex64,
    pub omega: f64,
    /// The standard deviations that noise gives the load and the response.
    pub noise: [f64; 2],
    /// How often the sensor differentiates the displacement.
    pub derivative: i32,
}

#[derive(Debug, Clone)]
pub(super) struct Observer {
    pub model: ModalModel,
    pub response: Complex64,
    /// Whether the state is being moved on purpose. At rest, all but X, K and G are left alone:
    /// they would show only in the loop's answer to hum and noise, which misleads.
    pub is_moving: bool,
    covariance: SMatrix<Complex64, 7, 7>,
    first_constant: Complex64,
    last: Measurement,
    /// The running means of both equations' errors.
    errors: [Complex64; 2],
}

impl Observer {
    pub fn new(model: ModalModel, first: Measurement, scale: f64) -> Self {
        let ModalModel {
            stiffness,
            modal_constant,
            gain,
            impedance,
            impedance_slope,
            ..
        } = model;
        // What a loop check leaves open, in the order of the state.
        let deviations = [
            first.noise[1] + 1e-3 * scale,
            1e-3 * stiffness.norm(),
            0.05 * stiffness.norm() / (scale * scale),
            0.05 * modal_constant.norm(),
            0.2 * gain.norm(),
            0.05 * impedance.norm() + 1e-3 * (stiffness / modal_constant).norm(),
            0.03 / modal_constant.norm() + 0.3 * impedance_slope.norm(),
        ];
        Self {
            model,
            response: first.response - model.residual * first.load,
            is_moving: true,
            covariance: SMatrix::from_diagonal(
                &deviations
                    .map(|deviation| Complex64::from(deviation * deviation))
                    .into(),
            ),
            first_constant: modal_constant,
            last: first,
            errors: Default::default(),
        }
    }

    /// The standard deviation of K.
    pub fn stiffness_deviation(&self) -> f64 {
        self.covariance[(K, K)].re.abs().sqrt()
    }

    /// The variance of the slope of K over ln |X|.
    pub fn slope_variance(&self) -> f64 {
        self.covariance[(STIFFENING, STIFFENING)].re * 4.0 * self.model.amplitude.powi(4)
    }

    /// Starts from `now` again, after the phase or the gain of the whole loop may have changed.
    pub fn restart(&mut self, now: Measurement) {
        self.response = now.response - self.model.residual * now.load;
        let (load, gain) = (
            now.load + self.model.impedance * self.response,
            &mut self.model.gain,
        );
        if load.norm() > 10.0 * now.noise[0] && (load / now.drive).is_finite() {
            *gain = load / now.drive;
        }
        self.covariance[(G, G)] += 0.01 * gain.norm_sqr();
        self.covariance[(X, X)] += 0.01 * self.response.norm_sqr();
        self.last = now;
    }

    /// Takes in a measurement, `seconds` after the last. `scale` is the amplitude that the test
    /// is heading for, and `bandwidth` how fast, in 1/s, an error in the model is taken up.
    /// Returns false, and learns nothing, if the model cannot explain the measurement at all.
    pub fn update(&mut self, now: Measurement, seconds: f64, scale: f64, bandwidth: f64) -> bool {
        let amplitude = self.response.norm().max(LEAST_SCALE * scale);
        let ModalModel {
            stiffness,
            modal_constant,
            gain,
            impedance,
            ..
        } = self.model;
        let least_load = amplitude * ((stiffness - now.omega * now.omega) / modal_constant).norm();
        let sizes = [
            amplitude,
            (gain * now.drive)
                .norm()
                .hypot(impedance.norm() * amplitude)
                .max(least_load),
        ];
        let variances = self.variances(&now, sizes);
        self.predict(&now, seconds, amplitude);
        self.let_drift(&now, seconds, bandwidth * seconds, sizes, variances);

        let is_gross = |(error, row): (Complex64, Row), i: usize| {
            error.norm() > GROSS * sizes[i]
                && error.norm_sqr() > 25.0 * (self.spread(&row).1 + variances[i])
        };
        if is_gross(self.response_error(&now), 0) || is_gross(self.exciter_error(&now), 1) {
            return false;
        }
        for (i, equation) in [Self::response_error, Self::exciter_error]
            .into_iter()
            .enumerate()
        {
            let (error, row) = equation(self, &now);
            let mean = self.errors[i];
            self.errors[i] += bandwidth * seconds * (error - mean);
            self.correct(error, &row, variances[i]);
        }
        self.keep_plausible();
        self.last = now;
        true
    }

    /// The variances of both equations' errors: the sensors' noise, and the model's own roughness.
    fn variances(&self, now: &Measurement, sizes: [f64; 2]) -> [f64; 2] {
        let (model, last) = (&self.model, &self.last);
        let response = (TIMING * (now.response - last.response).norm())
            .hypot(OTHER_MODES * (model.modal_constant * now.load / model.stiffness).norm());
        let load = 2.0
            * TIMING
            * (model.gain * (now.drive - last.drive))
                .norm()
                .hypot((now.load - last.load).norm());
        [
            (now.noise[1], response, sizes[0]),
            (now.noise[0], load, sizes[1]),
        ]
        .map(|(noise, moving, size)| {
            OVERLAP * (noise * noise + moving * moving + (ROUGHNESS * size).powi(2))
        })
    }

    /// Lets X, K, G and Z drift by as much as takes up the share `pace` of an error per reading.
    /// At rest that is cut back while the errors are within the noise, so that it is averaged.
    fn let_drift(
        &mut self,
        now: &Measurement,
        seconds: f64,
        pace: f64,
        sizes: [f64; 2],
        variances: [f64; 2],
    ) {
        let ModalModel {
            stiffness,
            gain,
            impedance,
            ..
        } = self.model;
        let noises = [
            now.noise[1],
            now.noise[0].hypot(impedance.norm() * now.noise[1]),
        ];
        let alert = [0, 1].map(|i| {
            let noise = noises[i].hypot(1e-7 * sizes[i]) * (OVERLAP * pace / 2.0).sqrt();
            if self.is_moving {
                1.0
            } else {
                ((self.errors[i].norm() / noise - 1.0) / 4.0).clamp(LEAST_PACE, 1.0)
            }
        });
        let paces = [pace * alert[0].max(alert[1]), pace * alert[1]];
        // X and K make a loop of second order, and this ratio damps it well.
        self.covariance[(X, X)] += variances[0] * paces[0].powi(2) / 2.0;
        self.covariance[(K, K)] += variances[0]
            * (paces[0].powi(2) * inertia(stiffness, now.omega) / (sizes[0] * seconds)).powi(2);
        let drift =
            (variances[1] + impedance.norm_sqr() * variances[0]) * (paces[1] / sizes[1]).powi(2);
        self.covariance[(G, G)] += drift * gain.norm_sqr();
        // A steady tone shows only one sum of G and Z, and the other must not wander off.
        if self.is_moving && self.covariance[(Z, Z)].re < 0.01 * impedance.norm_sqr() {
            self.covariance[(Z, Z)] += drift * impedance.norm_sqr();
        }
    }

    fn keep_plausible(&mut self) {
        let model = &mut self.model;
        let change = model.modal_constant - self.first_constant;
        model.modal_constant = self.first_constant
            + change * (CONSTANT_RANGE * self.first_constant.norm() / change.norm()).min(1.0);
        // The filter is as unsure of the damping's slope as of the stiffness's, which is far larger.
        let unit =
            model.stiffness.im.abs() / (2.0 * model.amplitude.powi(2)).max(f64::MIN_POSITIVE);
        model.stiffening.im = model
            .stiffening
            .im
            .max(DAMPING_POWERS.0 * unit)
            .min(DAMPING_POWERS.1 * unit);
    }

    /// The structure's equation, under the measured load.
    fn predict(&mut self, now: &Measurement, seconds: f64, scale: f64) {
        let (model, before) = (&mut self.model, self.response);
        let (load, omega) = (
            (self.last.load + now.load) / 2.0,
            (self.last.omega + now.omega) / 2.0,
        );
        let step = Complex64::new(0.0, seconds / inertia(model.stiffness, omega));
        // A rising frequency shrinks the motion, as a shortened pendulum's swing does.
        let shrink = (self.last.omega / now.omega).sqrt();
        let after = |stiffness: Complex64| {
            let (decay, rise) = exponential(step * (stiffness - omega * omega));
            (decay * shrink, -rise * step)
        };
        let (decay, rise) = after(model.stiffness);
        let middle =
            (before.norm() + (decay * before + rise * model.modal_constant * load).norm()) / 2.0;
        let (decay, rise) = after(model.stiffness_near(middle));
        self.response = decay * before + rise * model.modal_constant * load;

        let square = model.amplitude.powi(2);
        let moved = self.response.norm_sqr() - square;
        let stiffness = model.stiffness_near(self.response.norm());
        let mut transition = SMatrix::<Complex64, 7, 7>::identity();
        transition[(X, X)] = decay;
        transition[(X, K)] = step * (before + self.response) / 2.0;
        transition[(X, STIFFENING)] = transition[(X, K)] * (middle * middle - square);
        transition[(X, A)] = rise * load;
        transition[(K, STIFFENING)] = moved.into();
        transition[(Z, Z_SLOPE)] = stiffness - model.stiffness;
        self.covariance = transition * self.covariance * transition.adjoint();

        // The model is as uncertain as it has been carried far. Jitter carries it nowhere.
        let travel = |share: f64| share * share / (share.abs() + JITTER);
        let shares = [
            moved / (2.0 * scale * scale),
            now.omega / self.last.omega - 1.0,
        ];
        let [climbed, tuned] = shares.map(|share| if self.is_moving { travel(share) } else { 0.0 });
        let slope = model
            .stiffening
            .norm()
            .min(SLOPES.1 * stiffness.norm() / (scale * scale))
            + SLOPES.0 * stiffness.norm() / (scale * scale);
        self.covariance[(X, X)] +=
            OVERLAP * (rise * model.modal_constant * now.noise[0]).norm_sqr();
        self.covariance[(STIFFENING, STIFFENING)] += SLOPE_CHANGE * climbed * slope * slope;
        self.covariance[(A, A)] += SHAPE_CHANGE
            * (tuned + climbed * model.slope().norm() / stiffness.norm())
            * model.modal_constant.norm_sqr();
        self.covariance[(G, G)] += SHAPE_CHANGE * tuned * model.gain.norm_sqr();
        (model.impedance, model.stiffness) = (model.impedance_at(stiffness), stiffness);
        model.amplitude = self.response.norm();
    }

    /// The measured response less the expected one, and how that depends on the state.
    fn response_error(&self, now: &Measurement) -> (Complex64, Row) {
        let ModalModel {
            stiffness,
            modal_constant,
            residual,
            ..
        } = self.model;
        // Each derivative that the sensor takes shows X' too. The half makes up for the X'' that
        // the structure's equation leaves out.
        let lead = (f64::from(now.derivative) - 0.5) / (now.omega * inertia(stiffness, now.omega));
        let mut row = Row::zeros();
        row[X] = 1.0 + lead * (stiffness - now.omega * now.omega);
        (row[K], row[A]) = (lead * self.response, -lead * now.load);
        (
            now.response - row[X] * self.response - row[A] * modal_constant - residual * now.load,
            row,
        )
    }

    /// The same for the load, by the exciter's equation.
    fn exciter_error(&self, now: &Measurement) -> (Complex64, Row) {
        let mut row = Row::zeros();
        (row[X], row[G], row[Z]) = (-self.model.impedance, now.drive, -self.response);
        (
            now.load - self.model.gain * now.drive + self.model.impedance * self.response,
            row,
        )
    }

    /// An error's covariance with the state, and its variance.
    fn spread(&self, row: &Row) -> (Row, f64) {
        let shared = self.covariance * row.conjugate();
        (shared, row.dot(&shared).re)
    }

    fn correct(&mut self, error: Complex64, row: &Row, variance: f64) {
        let (shared, own) = self.spread(row);
        let best = shared.unscale(own + variance);
        let gains = best.map_with_location(|place, _, gain| {
            if self.is_moving || [X, K, G].contains(&place) {
                gain
            } else {
                Complex64::ZERO
            }
        });
        let forgone = best - gains;
        self.covariance +=
            (forgone * forgone.adjoint() - best * best.adjoint()).scale(own + variance);
        self.covariance = self.covariance.hermitian_part();
        let model = &mut self.model;
        let state = [
            &mut self.response,
            &mut model.stiffness,
            &mut model.stiffening,
            &mut model.modal_constant,
            &mut model.gain,
            &mut model.impedance,
            &mut model.impedance_slope,
        ];
        state
            .into_iter()
            .zip(&gains)
            .for_each(|(value, gain)| *value += gain * error);
    }
}
