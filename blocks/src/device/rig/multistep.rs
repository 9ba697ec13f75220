//! Adams and Bashforth's method of fourth order, for a rig that turns very little in a sample.
//! It evaluates the equations once in a sample, where Runge and Kutta's does so four times.

use super::vector::filled;

/// The largest step, in radians of the stiffest motion. It errs by 2e-8 in frequency.
pub(super) const FINE_ANGLE: f64 = 0.015;
/// The cubic through the last four values, the newest first, integrated over a step once and twice.
const ONCE: [f64; 4] = [55.0 / 24.0, -59.0 / 24.0, 37.0 / 24.0, -9.0 / 24.0];
const TWICE: [f64; 4] = [323.0 / 360.0, -264.0 / 360.0, 159.0 / 360.0, -38.0 / 360.0];

/// The past of a rig that has begun at rest.
#[derive(Clone, Copy)]
pub(super) struct Multistep<const N: usize> {
    /// The accelerations without the drive's part, which may be too fast to be extrapolated.
    undriven: [[f64; N]; 4],
    /// The amplifier's output at the last sample.
    volts: f64,
}

/// The drive over one step: the acceleration for a volt, and the volts at its middle and its end.
pub(super) struct Drive<'a, const N: usize> {
    pub input: &'a [f64; N],
    pub middle: f64,
    pub end: f64,
}

impl<const N: usize> Multistep<N> {
    pub const AT_REST: Self = Self {
        undriven: [[0.0; N]; 4],
        volts: 0.0,
    };

    /// The displacements and the velocities after a step of `h` seconds.
    #[inline(always)]
    pub fn advance(&self, x: &[f64; N], v: &[f64; N], drive: Drive<N>, h: f64) -> [[f64; N]; 2] {
        let [newest, second, third, oldest] = &self.undriven;
        let older = |weights: [f64; 4], i: usize| {
            weights[1] * second[i] + weights[2] * third[i] + weights[3] * oldest[i]
        };
        // Simpson's rule, integrated once and twice.
        let once = (self.volts + 4.0 * drive.middle + drive.end) * (h / 6.0);
        let twice = (self.volts + 2.0 * drive.middle) * (h * h / 6.0);
        // The newest value comes last, since the next step waits for it.
        [
            filled(|i| {
                let known = drive.input[i] * twice + h * h * older(TWICE, i);
                x[i] + (known + h * v[i] + h * h * TWICE[0] * newest[i])
            }),
            filled(|i| {
                let known = drive.input[i] * once + h * older(ONCE, i);
                v[i] + (known + h * ONCE[0] * newest[i])
            }),
        ]
    }

    /// Remembers the end of that step.
    #[inline(always)]
    pub fn push(&mut self, undriven: [f64; N], volts: f64) {
        let [newest, second, third, _] = self.undriven;
        self.undriven = [undriven, newest, second, third];
        self.volts = volts;
    }
}
