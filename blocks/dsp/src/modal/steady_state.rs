//! Where the model, carried on to other amplitudes, has its steady states.

use super::ModalModel;
use super::mode::LEAST_DAMPING;
use num_complex::Complex64;

/// How far the model is searched to either side of its amplitude, as a factor.
const REACH: f64 = 1e4;
/// The share by which the damping may be in doubt, and be taken as it is.
const HARMLESS_DOUBT: f64 = 0.2;
/// The powers of the amplitude with which the damping is carried on. At −1 a level has no amplitude.
const EXPONENTS: (f64, f64) = (-0.7, 2.0);
/// Slopes are taken between an amplitude and this multiple of it.
const NUDGE: f64 = 1.001;
/// Half of the damping's slope is believed where so many standard deviations make a power of one.
const DEVIATIONS: f64 = 2.0;

/// K over all amplitudes, from its value and slope at one.
pub(super) struct Backbone {
    model: ModalModel,
    /// The power of the amplitude with which the damping grows.
    exponent: f64,
}

/// Where `excess`, which rises, passes zero between two amplitudes.
fn bisect(mut low: f64, mut high: f64, excess: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..32 {
        let middle = (low * high).sqrt();
        *(if excess(middle) < 0.0 {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    low
}

impl Backbone {
    /// `deviation` is that of K, and `slope_variance` that of its slope over ln |X|.
    /// `least_amplitude` stands in for the model's while that is tiny.
    pub fn new(
        mut model: ModalModel,
        deviation: f64,
        slope_variance: f64,
        least_amplitude: f64,
    ) -> Self {
        // Too little damping would send the response too high, so a doubtful one is taken higher.
        let sure = model.stiffness.im.max(0.0);
        model.stiffness.im = sure + (deviation - HARMLESS_DOUBT * sure).max(0.0);
        // As much of its slope is believed as stands out of the doubt.
        let damping = model.stiffness.im.max(f64::MIN_POSITIVE);
        let exponent = model.slope().im
            / damping
            / (1.0 + DEVIATIONS.powi(2) * slope_variance / (damping * damping));
        model.amplitude = model.amplitude.max(least_amplitude);
        Self {
            model,
            exponent: if exponent.is_finite() {
                exponent.clamp(EXPONENTS.0, EXPONENTS.1)
            } else {
                0.0
            },
        }
    }

    /// A spring hardens with the amplitude's square, and a joint softens with its logarithm.
    /// Either law errs toward too low a goal, which is then approached from below.
    pub fn stiffness(&self, amplitude: f64) -> Complex64 {
        let (Complex64 { re, im }, ratio) =
            (self.model.stiffness, amplitude / self.model.amplitude);
        let change = if self.leaning() > 0.0 {
            (ratio * ratio - 1.0) / 2.0
        } else {
            ratio.ln()
        };
        let damping = im.abs().max(2.0 * LEAST_DAMPING * re) * ratio.powf(self.exponent);
        Complex64::new(re + self.model.slope().re * change, damping)
    }

    /// 1 if it hardens, and −1 if not.
    pub fn leaning(&self) -> f64 {
        if self.model.stiffening.re > 0.0 {
            1.0
        } else {
            -1.0
        }
    }

    /// The load that holds `amplitude` at `omega`.
    pub fn load(&self, amplitude: f64, omega: f64) -> f64 {
        ((self.stiffness(amplitude) - omega * omega) * amplitude / self.model.modal_constant).norm()
    }

    /// The amplitude that `level` holds where the mode lags it by an angle with this sine.
    pub fn amplitude_at_lag(&self, level: f64, sine: f64) -> f64 {
        let present = self.model.amplitude;
        let ratio = self.model.modal_constant.norm() * level * sine
            / (self.stiffness(present).im * present);
        present
            * ratio
                .powf(1.0 / (1.0 + self.exponent))
                .clamp(1.0 / REACH, REACH)
    }

    /// The amplitude at `omega` on one flank of the resonance: `side` is 1 for that below the
    /// natural frequency, and −1 for that above. `None` if the flank does not reach there.
    pub fn amplitude_on_flank(&self, level: f64, omega: f64, side: f64) -> Option<f64> {
        let (peak, load) = (
            self.amplitude_at_lag(level, 1.0),
            self.model.modal_constant.norm() * level,
        );
        let excess = |amplitude: f64| {
            let dynamic = self.stiffness(amplitude) - omega * omega;
            side * dynamic.re
                - ((load / amplitude).powi(2) - dynamic.im.powi(2))
                    .max(0.0)
                    .sqrt()
        };
        let lowest = peak / REACH / REACH;
        if side == self.leaning() {
            return (excess(peak) >= 0.0).then(|| bisect(lowest, peak, excess));
        }
        // This flank may overhang, and its stable part ends where the excess is greatest.
        let turn = bisect(lowest, peak, |amplitude| {
            excess(amplitude) - excess(NUDGE * amplitude)
        });
        [turn, peak]
            .into_iter()
            .find(|&top| excess(top) >= 0.0)
            .map(|top| bisect(lowest, top, excess))
    }

    /// Whether the response to `level` overhangs at `amplitude`.
    pub fn overhangs(&self, level: f64, amplitude: f64) -> bool {
        let load = self.model.modal_constant.norm() * level;
        let flank = |amplitude: f64| {
            let stiffness = self.stiffness(amplitude);
            self.leaning() * stiffness.re
                + ((load / amplitude).powi(2) - stiffness.im.powi(2)).sqrt()
        };
        flank(NUDGE * amplitude) > flank(amplitude)
    }
}
