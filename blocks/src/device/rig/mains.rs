//! The mains, as a sensor picks them up.

use std::f64::consts::TAU;

/// Each harmonic, and its amplitude over the fundamental's.
const LINES: [(f64, f64); 3] = [(1.0, 1.0), (3.0, 0.4), (5.0, 0.2)];
/// The frequency swings by this much to either side, once in `WANDER_S`.
const WANDER_HZ: f64 = 0.02;
const WANDER_S: f64 = 30.0;

pub(super) struct Mains {
    hz: f64,
    sample_s: f64,
    /// Both in turns.
    phase: f64,
    wander: f64,
}

impl Mains {
    pub fn new(hz: f64, sample_rate_hz: f64, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(!seed);
        Self {
            hz,
            sample_s: 1.0 / sample_rate_hz,
            phase: random.f64(),
            wander: random.f64(),
        }
    }

    /// The next sample of hum whose fundamental has an amplitude of one.
    pub fn sample(&mut self) -> f64 {
        self.wander = (self.wander + self.sample_s / WANDER_S).fract();
        self.phase = (self.phase
            + (self.hz + WANDER_HZ * (TAU * self.wander).sin()) * self.sample_s)
            .fract();
        LINES
            .iter()
            .map(|(harmonic, share)| share * (TAU * harmonic * self.phase).sin())
            .sum()
    }
}
