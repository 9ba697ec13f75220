//! How a structure's distortion changes with the motion that makes it.

use num_complex::Complex64;

/// A harmonic is followed up to about this rate, times the loop's lag. An integrator that turned
/// faster would ring where the loop's delay reverses it.
const FASTEST: f64 = 3.0;

/// How a nonlinear mode is about to move, from [`ModalControl::take_trend`](crate::ModalControl::take_trend)
/// for [`HarmonicPi::follow`](crate::HarmonicPi::follow).
///
/// Through a resonance the mode turns by half a turn against the excitation, and its harmonic h by h
/// times that. An integrator alone would trail it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Trend {
    /// The rates at which the distortion's logarithm grows and the mode turns, in 1/s.
    pub(crate) growth: f64,
    pub(crate) turn: f64,
    /// For how long that holds, and the loop's lag.
    pub(crate) duration_s: f64,
    pub(crate) lag_s: f64,
    /// A harmonic's drive below this may be noise, which is not to be multiplied.
    pub(crate) least_v: f64,
}

impl Trend {
    /// The rate, in 1/s, of the logarithm of harmonic `h`, whose drive is `volts`.
    pub(crate) fn rate(&self, h: usize, volts: Complex64) -> Complex64 {
        let rate = Complex64::new(self.growth, h as f64 * self.turn);
        let certainty = (1.0 - self.least_v.powi(2) / volts.norm_sqr()).max(0.0);
        rate * certainty / (1.0 + (rate.norm() * self.lag_s / FASTEST).powi(4))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Adjustable, HarmonicCommand, HarmonicPi};

    const RATE_HZ: f64 = 1000.0;
    const KI: f64 = 5.0;
    const TREND: Trend = Trend {
        growth: 0.6,
        turn: -0.4,
        duration_s: 0.01,
        lag_s: 0.05,
        least_v: 1e-6,
    };

    /// What a plant with a gain of one is left with after 3 s, as a share of a third harmonic that moves by `TREND`.
    fn share_left(command: HarmonicCommand, trend: Option<Trend>) -> f64 {
        let controller = HarmonicPi::new(RATE_HZ, 3, &[3], 100.0).unwrap();
        let mut controller = controller.with_gains(0.0, KI).unwrap();
        controller.apply(&command).unwrap();
        let (mut drive, mut share) = ([Complex64::ZERO; 4], 1.0);
        for sample in 0..3000 {
            if let Some(trend) = trend.filter(|_| sample % 7 == 0) {
                controller.follow(trend);
            }
            let seconds = f64::from(sample) / RATE_HZ;
            let distortion = (Complex64::new(0.6, -1.2) * seconds).exp();
            let left = distortion + drive[3];
            let estimates = [Complex64::ZERO, Complex64::ONE, Complex64::ZERO, left];
            controller.step(&estimates, Complex64::ONE, &mut drive);
            share = left.norm() / distortion.norm();
        }
        share
    }

    #[test]
    fn an_integrator_that_follows_the_trend_no_longer_trails_the_distortion() {
        let rate = Complex64::new(0.6, -1.2);
        let trailing = (rate / (rate + KI)).norm();
        let on = HarmonicCommand::Enable(true);
        assert!((share_left(on.clone(), None) / trailing - 1.0).abs() < 0.01);
        assert!(share_left(on, Some(TREND)) < 1e-4);
    }

    #[test]
    fn a_trend_leaves_alone_a_target_and_a_drive_that_may_be_noise() {
        let (harmonic, ratio) = (3, Complex64::I);
        let target = HarmonicCommand::Target { harmonic, ratio };
        let trailing = share_left(target.clone(), None);
        assert!((share_left(target, Some(TREND)) / trailing - 1.0).abs() < 1e-3);
        let (on, least_v) = (HarmonicCommand::Enable(true), 50.0);
        let noisy = Trend { least_v, ..TREND };
        assert_eq!(share_left(on.clone(), Some(noisy)), share_left(on, None));
    }

    #[test]
    fn a_trend_ends_by_itself_and_at_a_hold() {
        let drive_after = |holds: bool| {
            let controller = HarmonicPi::new(RATE_HZ, 2, &[2], 100.0).unwrap();
            let mut controller = controller.with_gains(0.0, RATE_HZ).unwrap();
            let (mut estimates, mut drive) = ([-Complex64::ONE; 3], [Complex64::ZERO; 3]);
            controller.step(&estimates, Complex64::ONE, &mut drive);
            estimates[2] = Complex64::ZERO;
            controller.follow(TREND);
            controller.apply(&HarmonicCommand::Hold(holds)).unwrap();
            for _ in 0..100 {
                controller.step(&estimates, Complex64::ONE, &mut drive);
            }
            drive[2]
        };
        assert!((drive_after(false).ln() - Complex64::new(0.006, -0.008)).norm() < 1e-6);
        assert_eq!(drive_after(true), Complex64::ONE);
    }
}
