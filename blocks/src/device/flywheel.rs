/// The longest period that can be repeated. A slower drive is held at its last value.
const MEMORY_S: f64 = 4.0;

/// Carries a periodic drive on, without a step, when no more samples come.
///
/// It repeats the last period. Only the constructor allocates.
#[derive(Debug, Clone)]
pub(crate) struct Flywheel {
    sample_rate_hz: f64,
    history: Box<[f32]>,
    written: usize,
    zeros: usize,
    /// In samples. A period of one holds the last value.
    period: f64,
    /// A drive that was changing does not meet itself. The gap closes over one period.
    gap: f32,
    gap_share: f64,
}

impl Flywheel {
    pub fn new(sample_rate_hz: f64) -> Self {
        let length = ((sample_rate_hz * MEMORY_S) as usize + 4)
            .next_power_of_two()
            .min(1 << 22);
        let history = vec![0.0; length].into();
        Self {
            sample_rate_hz,
            history,
            written: 0,
            zeros: length,
            period: 1.0,
            gap: 0.0,
            gap_share: 0.0,
        }
    }

    /// Remembers a sample that was played.
    #[inline]
    pub fn push(&mut self, sample: f32) {
        self.written = self.written.wrapping_add(1);
        self.history[self.written & (self.history.len() - 1)] = sample;
        self.zeros = if sample == 0.0 {
            self.zeros.saturating_add(1)
        } else {
            0
        };
    }

    /// [`push`](Self::push)es each of `samples`.
    pub fn extend(&mut self, samples: &[f32]) {
        let mask = self.history.len() - 1;
        for (i, &sample) in samples.iter().enumerate() {
            self.history[self.written.wrapping_add(i + 1) & mask] = sample;
        }
        self.written = self.written.wrapping_add(samples.len());
        let last_sound = samples.iter().rev().position(|&sample| sample != 0.0);
        self.zeros = last_sound.unwrap_or(self.zeros.saturating_add(samples.len()));
    }

    /// Begins to repeat what was pushed, whose fundamental is `frequency_hz`.
    pub fn engage(&mut self, frequency_hz: f64) {
        let period = self.sample_rate_hz / frequency_hz;
        let fits = period >= 2.0 && period < (self.history.len() - 2) as f64;
        self.period = if fits { period } else { 1.0 };
        self.gap = if fits {
            self.earlier(0.0) - self.earlier(period)
        } else {
            0.0
        };
        self.gap_share = 1.0;
    }

    /// Whether all that it would play is zero.
    pub fn is_silent(&self) -> bool {
        self.zeros as f64 > self.period + 2.0
    }

    /// The sample that should come next; push it, or what is played in its place. A drive that
    /// was growing may continue above its last peak.
    pub fn predict(&mut self) -> f32 {
        self.gap_share = (self.gap_share - 1.0 / self.period).max(0.0);
        self.earlier(self.period - 1.0) + self.gap * self.gap_share as f32
    }

    fn earlier(&self, samples: f64) -> f32 {
        let at =
            |back: usize| self.history[self.written.wrapping_sub(back) & (self.history.len() - 1)];
        let (whole, fraction) = (samples as usize, samples.fract() as f32);
        at(whole) + (at(whole + 1) - at(whole)) * fraction
    }
}
