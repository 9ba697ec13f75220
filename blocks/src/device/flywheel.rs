use super::ring::Ring;

/// The longest period that can be repeated. A slower drive is held at its last value.
const MEMORY_S: f64 = 4.0;

/// Carries a periodic drive on, without a step, when no more samples come.
///
/// It repeats the last period. Only the constructor allocates.
#[derive(Debug, Clone)]
pub(crate) struct Flywheel {
    sample_rate_hz: f64,
    history: Ring<f32>,
    written: usize,
    zeros: usize,
    /// In samples. A period of one holds the last value.
    period: f64,
    /// A drive that was changing does not meet itself. The gap closes over one period.
    gap: f32,
    /// Such a period also has a mean, which would push the armature out. That goes in the same time.
    mean: f32,
    /// The periods since it was engaged.
    periods: f64,
}

impl Flywheel {
    pub fn new(sample_rate_hz: f64) -> Self {
        let history = Ring::new(((sample_rate_hz * MEMORY_S) as usize + 4).min(1 << 22));
        Self {
            sample_rate_hz,
            zeros: history.len(),
            history,
            written: 0,
            period: 1.0,
            gap: 0.0,
            mean: 0.0,
            periods: 0.0,
        }
    }

    /// Remembers a sample that was played.
    #[inline]
    pub fn push(&mut self, sample: f32) {
        self.written = self.written.wrapping_add(1);
        self.history.write(self.written, &[sample]);
        self.zeros = if sample == 0.0 {
            self.zeros.saturating_add(1)
        } else {
            0
        };
    }

    /// [`push`](Self::push)es each of `samples`.
    pub fn extend(&mut self, samples: &[f32]) {
        self.history.write(self.written.wrapping_add(1), samples);
        self.written = self.written.wrapping_add(samples.len());
        let last_sound = samples.iter().rev().position(|&sample| sample != 0.0);
        self.zeros = last_sound.unwrap_or(self.zeros.saturating_add(samples.len()));
    }

    /// Begins to repeat what was pushed, whose fundamental is `frequency_hz`.
    pub fn engage(&mut self, frequency_hz: f64) {
        let period = self.sample_rate_hz / frequency_hz;
        let fits = period >= 2.0 && period < (self.history.len() - 2) as f64;
        self.period = if fits { period } else { 1.0 };
        (self.gap, self.mean, self.periods) = (0.0, 0.0, 0.0);
        if fits {
            self.gap = self.earlier(0.0) - self.earlier(period);
            let count = period as usize;
            let sample = |i: usize| f64::from(self.earlier(period * i as f64 / count as f64));
            let mean = (0..count).map(sample).sum::<f64>() / count as f64;
            self.mean = mean as f32 + self.gap / 2.0;
        }
    }

    /// Whether all that it would play is zero.
    pub fn is_silent(&self) -> bool {
        self.zeros as f64 > self.period + 2.0
    }

    /// The sample that should come next; push it, or what is played in its place. A drive that
    /// was growing may continue above its last peak.
    pub fn predict(&mut self) -> f32 {
        self.periods += 1.0 / self.period;
        let gap_share = (1.0 - self.periods).max(0.0);
        // The second period repeats the first, and so already has a part of the mean taken out.
        let mean_share = (1.0 - (self.periods - 1.0).abs()).max(0.0);
        self.earlier(self.period - 1.0) + self.gap * gap_share as f32
            - self.mean * mean_share as f32
    }

    fn earlier(&self, samples: f64) -> f32 {
        let at = |back: usize| self.history.at(self.written.wrapping_sub(back));
        let (whole, fraction) = (samples as usize, samples.fract() as f32);
        at(whole) + (at(whole + 1) - at(whole)) * fraction
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_that_was_running_away_goes_on_without_a_step_and_loses_its_mean() {
        let mut flywheel = Flywheel::new(1000.0);
        let drive =
            |i: u16| (f32::from(i) * std::f32::consts::TAU / 100.0).sin() + f32::from(i) / 100.0;
        (0..300).for_each(|i| flywheel.push(drive(i)));
        flywheel.engage(10.0);
        let mut played = vec![drive(299)];
        for _ in 0..400 {
            let sample = flywheel.predict();
            flywheel.push(sample);
            played.push(sample);
        }
        // The sine's steepest step is 0.063, and the mean of 3 goes in a hundred.
        assert!(
            played
                .windows(2)
                .all(|pair| (pair[1] - pair[0]).abs() < 0.1)
        );
        let last = &played[301..];
        assert!(last.iter().sum::<f32>().abs() < 1.0);
        assert!((last.iter().copied().fold(0.0, f32::max) - 1.0).abs() < 0.02);
    }
}
