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
/// A response that overhangs at all does so at about this share of its peak.
const BELOW_PEAK: f64 = 0.8;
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

    /// The Ω² at which `level` holds `amplitude` on one flank of the resonance: `side` is 1 for that
    /// below the natural frequency, and −1 for that above.
    fn flank(&self, level: f64, amplitude: f64, side: f64) -> f64 {
        let held = self.model.modal_constant.norm() * level / amplitude;
        let stiffness = self.stiffness(amplitude);
        stiffness.re - side * (held * held - stiffness.im.powi(2)).max(0.0).sqrt()
    }

    /// The amplitude at `omega` on the branch that begins on this `side`. `None` if it does not reach there.
    pub fn amplitude_on_branch(&self, level: f64, omega: f64, side: f64) -> Option<f64> {
        let peak = self.amplitude_at_lag(level, 1.0);
        let between = |low: f64, high: f64, side: f64| {
            let excess = |amplitude| side * (self.flank(level, amplitude, side) - omega * omega);
            (excess(high) >= 0.0).then(|| bisect(low, high, excess))
        };
        let lowest = peak / REACH / REACH;
        if !self.has_folds(level) {
            return between(lowest, peak, side);
        }
        let overhanging = BELOW_PEAK * peak;
        let lean = |amplitude: f64| self.lean(level, amplitude);
        if side != self.leaning() {
            return between(lowest, bisect(lowest, overhanging, lean), side);
        }
        // The upper branch goes on over the peak, and down the other flank to its fold.
        between(lowest, peak, side).or_else(|| {
            let fold = bisect(overhanging, peak / NUDGE, |amplitude| -lean(amplitude));
            let is_before = side * (self.flank(level, fold, -side) - omega * omega) >= 0.0;
            between(fold, peak, -side).filter(|_| is_before)
        })
    }

    /// How far the flank that may overhang does so, from `amplitude` to one just above.
    fn lean(&self, level: f64, amplitude: f64) -> f64 {
        let flank = |amplitude: f64| self.flank(level, amplitude, -self.leaning());
        self.leaning() * (flank(NUDGE * amplitude) - flank(amplitude))
    }

    /// Whether the response to `level` overhangs at `amplitude`.
    pub fn overhangs(&self, level: f64, amplitude: f64) -> bool {
        NUDGE * amplitude < self.amplitude_at_lag(level, 1.0) && self.lean(level, amplitude) > 0.0
    }

    /// Whether it overhangs anywhere.
    pub fn has_folds(&self, level: f64) -> bool {
        self.overhangs(level, BELOW_PEAK * self.amplitude_at_lag(level, 1.0))
    }
}
