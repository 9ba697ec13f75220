//! By how much a move outruns the structure's own decay.

use super::observer::Observer;

/// The factor by which the structure's own decay is outrun at first.
const HASTE: f64 = 20.0;
/// An error in β passes for one in the damping, and so moves the goal with the speed. That loop has
/// the haste times the error as its gain, which is kept to this.
const HASTY_GAIN: f64 = 0.5;
/// Each reversal of the error adds this to what the haste is divided by.
const SOBERING: f64 = 0.7;
/// An error of this share is no noise. If such errors alternate, the goal itself moves with the
/// amplitude, as beside an internal resonance, and even the structure's own pace is too fast.
const WIDE_SWING: f64 = 0.04;
/// Each such swing after the first, up to so many, adds this to what the whole pace is divided by.
const MOST_SWINGS: f64 = 4.0;
const CALMING: f64 = 2.0;

/// Haste turns an error in the model into load. So it is given up each time that the error in the
/// amplitude changes its sign, by noise or by a swing, as in Kesten's rule for a step size.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Haste {
    all: Reversals,
    wide: Reversals,
}

#[derive(Debug, Clone, Copy, Default)]
struct Reversals {
    last: f64,
    count: f64,
}

impl Reversals {
    fn add(&mut self, error: f64) {
        self.count += f64::from(error * self.last < 0.0);
        self.last = error;
    }
}

impl Haste {
    /// Takes the `error` in an `amplitude`.
    pub fn add(&mut self, error: f64, amplitude: f64) {
        self.all.add(error);
        if error.abs() > WIDE_SWING * amplitude {
            self.wide.add(error);
        }
    }

    /// The factor on the rate of the decay.
    pub fn factor(&self, observer: &Observer) -> f64 {
        let haste = HASTE.min(HASTY_GAIN / observer.coupling_doubt()) * observer.confidence.powi(2)
            / (1.0 + SOBERING * self.all.count);
        (1.0 + haste) / (1.0 + CALMING * (self.wide.count - 1.0).clamp(0.0, MOST_SWINGS))
    }
}
