//! Seeded draws for the families of rigs.

pub struct Dice(pub fastrand::Rng);

impl Dice {
    /// Log-uniform where the range spans a factor of three or more.
    pub fn within(&mut self, low: f64, high: f64) -> f64 {
        let share = self.0.f64();
        if low > 0.0 && high >= 3.0 * low {
            low * (high / low).powf(share)
        } else {
            low + (high - low) * share
        }
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// A size in that range, of either sign.
    pub fn signed(&mut self, low: f64, high: f64) -> f64 {
        self.pick(&[-1.0, 1.0]) * self.within(low, high)
    }
}

/// The variable `LATENCY_MS`, if it is set, gives all rigs one latency.
pub fn latency_ms_or(drawn: f64) -> f64 {
    std::env::var("LATENCY_MS").map_or(drawn, |text| text.parse().unwrap())
}
