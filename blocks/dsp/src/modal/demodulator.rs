use crate::Phase;
use num_complex::Complex64;
use std::f64::consts::{PI, TAU};

/// Readings per period.
pub(super) const READINGS: usize = 4;
/// The window lasts two periods.
const SECTORS: usize = 2 * READINGS;

/// The variance, in s², of the times that the window weighs at `omega`.
pub(super) fn window_variance(omega: f64) -> f64 {
    (1.0 / 3.0 - 2.0 / (PI * PI)) * (TAU / omega).powi(2)
}

/// The fundamentals of the drive, the excitation and the responses, half a window ago.
#[derive(Debug, Clone)]
pub(super) struct Reading {
    pub phasors: Vec<Complex64>,
    pub omega: f64,
    /// The sectors since the last reading.
    pub sectors: usize,
}

/// One signal's sums over a sector, with the weights 1, cos and sin of π times the position.
type Sums = [Complex64; 3];

/// Takes fundamentals through a sliding Hann window of two periods. That has a zero at every
/// harmonic, and passes under 1 % of a higher mode's ringing, which an LMS filter would feed back.
#[derive(Debug, Clone)]
pub(super) struct Demodulator {
    /// The windows that are averaged into one reading.
    pub stride: usize,
    sample_s: f64,
    /// In periods, from 0 to 2.
    position: f64,
    sector: usize,
    filled: usize,
    /// By sector and signal. The last signal is the frequency, with the weights' own sums as its
    /// imaginary part.
    sums: [Vec<Sums>; SECTORS],
    /// The sum of the windows since the last reading, by signal, and their number.
    windows: Vec<Complex64>,
    count: usize,
}

impl Demodulator {
    pub fn new(sample_rate_hz: f64, signals: usize) -> Self {
        Self {
            stride: 1,
            sample_s: 1.0 / sample_rate_hz,
            position: 0.0,
            sector: 0,
            filled: 0,
            sums: std::array::from_fn(|_| vec![Sums::default(); signals + 1]),
            windows: vec![Complex64::ZERO; signals + 1],
            count: 0,
        }
    }

    /// Returns a reading at the end of each stride, once the window is full.
    #[inline]
    pub fn step(&mut self, samples: &[f64], phase: &Phase) -> Option<Reading> {
        if !(phase.frequency_hz > 0.0 && samples.iter().sum::<f64>().is_finite()) {
            return None;
        }
        let (sine, cosine) = (PI * self.position).sin_cos();
        let add = |sums: &mut Sums, term: Complex64| {
            sums[0] += term;
            sums[1] += term * cosine;
            sums[2] += term * sine;
        };
        let (frequency, signals) = self.sums[self.sector].split_last_mut()?;
        add(frequency, Complex64::new(phase.frequency_hz, 1.0));
        for (sums, sample) in signals.iter_mut().zip(samples) {
            add(sums, 2.0 * sample * phase.phasor.conj());
        }
        self.position += phase.frequency_hz * self.sample_s;
        let edge = (self.sector + 1) as f64 / READINGS as f64;
        if self.position < edge {
            return None;
        }
        self.close_sector(edge)
    }

    fn close_sector(&mut self, edge: f64) -> Option<Reading> {
        self.filled = (self.filled + 1).min(SECTORS);
        if self.filled == SECTORS {
            let (sine, cosine) = (PI * edge).sin_cos();
            for sector in &self.sums {
                for (window, sums) in self.windows.iter_mut().zip(sector) {
                    *window += sums[0] - cosine * sums[1] - sine * sums[2];
                }
            }
            self.count += 1;
        }
        self.sector = (self.sector + 1) % SECTORS;
        self.sums[self.sector].fill(Sums::default());
        self.position -= if self.sector == 0 { 2.0 } else { 0.0 };
        if self.count < self.stride {
            return None;
        }
        let (&Complex64 { re: hz, im: weight }, windows) = self.windows.split_last()?;
        let reading = Reading {
            phasors: windows.iter().map(|window| window / weight).collect(),
            omega: TAU * hz / weight,
            sectors: std::mem::take(&mut self.count),
        };
        self.windows.fill(Complex64::ZERO);
        Some(reading)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Signal;

    #[test]
    fn it_reads_the_fundamental_past_harmonics_and_a_higher_mode() {
        let (rate, hz) = (8000.0, 71.3);
        let tone = Signal::new(rate, hz)
            .harmonic(1, 2.0, 30.0)
            .harmonic(2, 1.0, 0.0)
            .harmonic(3, 1.0, 70.0)
            .samples(2000);
        let ringing = Signal::new(rate, 2.7 * hz)
            .harmonic(1, 1.0, 0.0)
            .samples(2000);
        let mut demodulator = Demodulator::new(rate, 3);
        let step = |i: usize| {
            let phase = Phase::from_radians(TAU * hz * i as f64 / rate, hz);
            demodulator.step(&[1.0, tone[i].into(), ringing[i].into()], &phase)
        };
        let readings: Vec<_> = (0..2000).filter_map(step).collect();
        assert_eq!(readings.len(), 64);
        for Reading { phasors, omega, .. } in readings {
            let [offset, tone, ringing]: [Complex64; 3] = phasors[..].try_into().unwrap();
            assert!(
                (tone - Complex64::from_polar(2.0, PI / 6.0)).norm() < 1e-5
                    && (omega - TAU * hz).abs() < 1e-9
            );
            assert!(offset.norm() < 1e-5 && ringing.norm() < 0.01);
        }
    }
}
