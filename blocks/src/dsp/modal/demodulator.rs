use crate::dsp::Phase;
use num_complex::Complex64;
use std::f64::consts::{PI, TAU};

/// Readings per period.
pub(super) const READINGS: usize = 4;
/// The window lasts two periods.
const SECTORS: usize = 2 * READINGS;

/// The fundamentals of the drive, the excitation and the response, one period ago.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    pub phasors: [Complex64; 3],
    pub omega: f64,
}

/// Takes fundamentals through a sliding Hann window of two periods. That has a zero at every
/// harmonic, and passes under 1 % of a higher mode's ringing, which an LMS filter would feed back.
#[derive(Debug, Clone)]
pub(super) struct Demodulator {
    sample_s: f64,
    /// In periods, from 0 to 2.
    position: f64,
    sector: usize,
    filled: usize,
    /// For each sector and signal, the sums with the weights 1, cos and sin of π·position. The
    /// fourth signal is the frequency, with the weights' own sums as its imaginary part.
    sums: [[[Complex64; 3]; 4]; SECTORS],
}

impl Demodulator {
    pub fn new(sample_rate_hz: f64) -> Self {
        Self {
            sample_s: 1.0 / sample_rate_hz,
            position: 0.0,
            sector: 0,
            filled: 0,
            sums: Default::default(),
        }
    }

    /// Returns a reading at the end of each sector, once the window is full.
    #[inline]
    pub fn step(&mut self, samples: [f64; 3], phase: &Phase) -> Option<Reading> {
        if !(phase.frequency_hz > 0.0 && samples.iter().sum::<f64>().is_finite()) {
            return None;
        }
        let (sine, cosine) = (PI * self.position).sin_cos();
        let [drive, excitation, response] =
            samples.map(|sample| 2.0 * sample * phase.phasor.conj());
        let terms = [
            drive,
            excitation,
            response,
            Complex64::new(phase.frequency_hz, 1.0),
        ];
        for (sums, term) in self.sums[self.sector].iter_mut().zip(terms) {
            *sums = [
                sums[0] + term,
                sums[1] + term * cosine,
                sums[2] + term * sine,
            ];
        }
        self.position += phase.frequency_hz * self.sample_s;
        let edge = (self.sector + 1) as f64 / READINGS as f64;
        (self.position >= edge)
            .then(|| self.close_sector(edge))
            .flatten()
    }

    fn close_sector(&mut self, edge: f64) -> Option<Reading> {
        let (sine, cosine) = (PI * edge).sin_cos();
        let windowed = |signal: usize| {
            let sectors = self.sums.iter().map(|sector| sector[signal]);
            sectors
                .map(|sums| sums[0] - cosine * sums[1] - sine * sums[2])
                .sum::<Complex64>()
        };
        let Complex64 { re: hz, im: weight } = windowed(3);
        let reading = Reading {
            phasors: [0, 1, 2].map(|signal| windowed(signal) / weight),
            omega: TAU * hz / weight,
        };
        self.sector = (self.sector + 1) % SECTORS;
        self.sums[self.sector] = Default::default();
        self.position -= if self.sector == 0 { 2.0 } else { 0.0 };
        self.filled = (self.filled + 1).min(SECTORS);
        (self.filled == SECTORS).then_some(reading)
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
        let mut demodulator = Demodulator::new(rate);
        let step = |i: usize| {
            let phase = Phase::from_radians(TAU * hz * i as f64 / rate, hz);
            demodulator.step([1.0, tone[i].into(), ringing[i].into()], &phase)
        };
        let readings: Vec<_> = (0..2000).filter_map(step).collect();
        assert_eq!(readings.len(), 64);
        for Reading {
            phasors: [offset, tone, ringing],
            omega,
        } in readings
        {
            assert!(
                (tone - Complex64::from_polar(2.0, PI / 6.0)).norm() < 1e-5
                    && (omega - TAU * hz).abs() < 1e-9
            );
            assert!(offset.norm() < 1e-5 && ringing.norm() < 0.01);
        }
    }
}
