//! A limit on another motion than a sensor measures, kept sample by sample.

use std::f64::consts::{PI, SQRT_2};

/// A bound on a channel's signal after it has been integrated or differentiated.
#[derive(Debug, Clone, PartialEq)]
pub struct MotionLimit {
    /// What a message calls it, such as "its abort limit".
    pub(super) name: String,
    pub(super) is_warning: bool,
    peak: f64,
    derivatives: i32,
    corner_hz: f64,
    /// Of the high-pass that takes the offset out, of the filter's two integrators, and the last
    /// two outputs.
    offset: Option<f64>,
    states: [f64; 2],
    last: [f64; 2],
}

impl MotionLimit {
    /// Stops the drive where the signal passes `peak`, after so many `derivatives`, from −2 to 2.
    ///
    /// Integration would raise an offset without bound, and differentiation the noise. So a
    /// Butterworth filter takes out what lies below `corner_hz` or above it, respectively.
    pub fn new(name: impl Into<String>, peak: f64, derivatives: i32, corner_hz: f64) -> Self {
        Self {
            name: name.into(),
            is_warning: false,
            peak,
            derivatives: derivatives.clamp(-2, 2),
            corner_hz,
            offset: None,
            states: [0.0; 2],
            last: [0.0; 2],
        }
    }

    /// The same limit, but it only warns.
    pub fn warning(self) -> Self {
        Self {
            is_warning: true,
            ..self
        }
    }

    /// Takes the next samples, and returns their peak as a share of the limit.
    pub(super) fn share(&mut self, samples: &[f32], sample_rate_hz: f64) -> f64 {
        // The corner's radians in half a sample, short of where the filter would lose its meaning.
        let turn = (PI * self.corner_hz / sample_rate_hz).min(1.0);
        let omega = 2.0 * turn * sample_rate_hz;
        let converted = samples.iter().map(|&sample| {
            let (offset, sample) = (self.offset.get_or_insert(sample.into()), f64::from(sample));
            let signal = sample - *offset;
            match self.derivatives {
                -2 => {
                    // With this high-pass, the three poles are Butterworth's.
                    *offset += 2.0 * turn * signal;
                    self.filter(signal, turn, 1.0)[1] / (omega * omega)
                }
                -1 => self.filter(signal, turn, SQRT_2)[0] / omega,
                0 => sample,
                _ => {
                    let smooth = self.filter(signal, turn, SQRT_2)[1];
                    let slope = (smooth - self.last[0]) * sample_rate_hz;
                    let bend = (slope - self.last[1]) * sample_rate_hz;
                    self.last = [smooth, slope];
                    if self.derivatives == 1 { slope } else { bend }
                }
            }
        });
        converted.fold(0.0, |peak: f64, value| peak.max(value.abs())) / self.peak
    }

    /// The band-pass and the low-pass of a state-variable filter, by the trapezoidal rule.
    fn filter(&mut self, input: f64, turn: f64, damping: f64) -> [f64; 2] {
        let [first, second] = self.states;
        let band = (first + turn * (input - second)) / (1.0 + turn * (turn + damping));
        let low = second + turn * band;
        self.states = [2.0 * band - first, 2.0 * low - second];
        [band, low]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Signal;

    #[test]
    fn a_tone_on_an_offset_reads_as_its_closed_form_in_every_motion() {
        let tone = Signal::new(8000.0, 40.0)
            .harmonic(1, 1.0, 0.0)
            .samples(16_000);
        let samples: Vec<f32> = tone.iter().map(|sample| sample + 3.0).collect();
        for (derivatives, corner_hz) in [(-2, 4.0), (-1, 4.0), (1, 600.0), (2, 600.0)] {
            let peak = (2.0 * PI * 40.0).powi(derivatives);
            let mut limit = MotionLimit::new("", peak, derivatives, corner_hz);
            limit.share(&samples[..12_000], 8000.0);
            let share = limit.share(&samples[12_000..], 8000.0);
            assert!((share - 1.0).abs() < 0.005, "{derivatives}: {share}");
        }
    }
}
