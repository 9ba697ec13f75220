//! The drive and its frequency between two readings.

use crate::magnitude;
use num_complex::Complex64;

/// The drive's fundamental and its angular frequency.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Setting {
    pub drive: Complex64,
    pub omega: f64,
}

impl Setting {
    pub fn toward(self, other: Self, share: f64) -> Self {
        Self {
            drive: self.drive + (other.drive - self.drive) * share,
            omega: self.omega + (other.omega - self.omega) * share,
        }
    }
}

/// It reaches each setting in time, on a cubic that begins with the last one's slope. Far below its
/// suspension's resonance, a table would turn a kink in the drive into a spike of acceleration.
#[derive(Debug, Clone, Default)]
pub(super) struct Output {
    /// Where it would be on the straight way to the next setting.
    pub straight: Setting,
    next: Setting,
    /// The samples of that way, and those that are left of them.
    samples: f64,
    left: f64,
    /// The drive's slope on it, in volts per sample, and the last way's less that.
    slope: Complex64,
    kink: Complex64,
}

impl Output {
    pub fn head_for(&mut self, next: Setting, samples: f64) {
        let slope = (next.drive - self.straight.drive) / samples;
        *self = Self {
            straight: self.straight,
            next,
            samples,
            left: samples,
            slope,
            kink: self.slope - slope,
        };
    }

    /// The cubic less the straight way.
    fn rounding(&self) -> Complex64 {
        let share = self.left / self.samples.max(1.0);
        self.kink * ((self.samples - self.left) * share * share)
    }

    /// Stays where it is.
    pub fn stop(&mut self) {
        self.straight.drive += self.rounding();
        *self = Self {
            straight: self.straight,
            ..Self::default()
        };
    }

    /// Moves on by a sample, and returns the drive, which is at most `limit_v`.
    #[inline]
    pub fn advance(&mut self, limit_v: f64) -> Complex64 {
        if self.left == 0.0 {
            return self.straight.drive;
        }
        self.straight = self.straight.toward(self.next, 1.0 / self.left);
        self.left -= 1.0;
        let drive = self.straight.drive + self.rounding();
        match drive.norm_sqr() > limit_v * limit_v {
            true => drive * (limit_v / magnitude(drive)),
            false => drive,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reaches_each_setting_without_a_kink_and_within_the_limit() {
        const SAMPLES: usize = 200;
        let mut dice = fastrand::Rng::with_seed(1);
        let (mut free, mut limited) = (Output::default(), Output::default());
        let mut drives = vec![Complex64::ZERO];
        for _ in 0..100 {
            let drive = Complex64::from_polar(dice.f64().sqrt(), 7.0 * dice.f64());
            for output in [&mut free, &mut limited] {
                output.head_for(Setting { drive, omega: 1.0 }, SAMPLES as f64);
            }
            drives.extend((0..SAMPLES).map(|_| free.advance(f64::INFINITY)));
            assert!((drives[drives.len() - 1] - drive).norm() < 1e-12);
            assert!((0..SAMPLES).all(|_| limited.advance(1.0).norm() < 1.0 + 1e-12));
        }
        assert!(drives.iter().any(|drive| drive.norm() > 1.0));
        // A cubic bends by at most four times its kink, which is at most four volts per way.
        let bend = |three: &[Complex64]| (three[0] - 2.0 * three[1] + three[2]).norm();
        let most = 16.0 / (SAMPLES * SAMPLES) as f64;
        assert!(drives.windows(3).all(|three| bend(three) < most));
    }
}
