use crate::spec::Spec;
use std::f64::consts::TAU;

/// What a test will ask of the loop, and so what the check covers.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Band {
    /// The lowest fundamental.
    pub low_hz: f64,
    /// The highest fundamental.
    pub high_hz: f64,
    /// The highest harmonic.
    pub order: usize,
    /// The lowest level, as the sensor measures it. The check aims at a peak of a tenth of it.
    pub level: f64,
    /// The link's channel that the level refers to.
    pub channel: usize,
    pub(crate) phase_locked: bool,
    /// Whether the output is wired straight to the inputs, so that they may be alike.
    pub(crate) is_loopback: bool,
    /// The highest frequency of a harmonic that may be taken up during the test.
    pub(crate) reach_hz: f64,
    /// Where a mode is expected, so that the probe is to be strong there.
    pub(crate) focus_hz: Option<(f64, f64)>,
}

impl Band {
    /// A band whose level is that of the excitation, the link's first channel.
    pub fn new(low_hz: f64, high_hz: f64, order: usize, level: f64) -> Self {
        Self {
            low_hz,
            high_hz,
            order,
            level,
            channel: 0,
            phase_locked: false,
            is_loopback: false,
            reach_hz: 0.0,
            focus_hz: None,
        }
    }
}

impl Spec {
    /// The frequencies and levels that the test spans.
    pub fn band(&self) -> Band {
        let (low_hz, high_hz) = self.frequency_range();
        let controlled = self
            .channels()
            .nth(self.controlled_channel())
            .unwrap_or(&self.excitation);
        let [measured, reported] = [controlled.quantity(), controlled.reported_quantity()]
            .map(|quantity| quantity.derivative().unwrap_or(0));
        let level = self.levels().into_iter().fold(f64::MAX, f64::min)
            * (TAU * low_hz).powi(measured - reported);
        let mut band = Band::new(low_hz, high_hz, self.report_harmonics(), level);
        (band.channel, band.phase_locked) = (self.controlled_channel(), self.is_phase_locked());
        let named = if band.phase_locked {
            self.test
                .start_hz
                .or(self.test.frequency_hz)
                .map(|hz| (hz, hz))
        } else {
            Some((low_hz, high_hz))
        };
        let harmonic = self.resonant_harmonic() as f64;
        band.focus_hz = named
            .filter(|_| !self.responses.is_empty())
            .map(|(low, high)| (0.9 * harmonic * low, 1.1 * harmonic * high));
        let top_hz = named.map_or(high_hz, |range| range.1);
        let sampled = if band.phase_locked {
            usize::MAX
        } else {
            (self.usable_hz() / top_hz) as usize
        };
        band.reach_hz = self.reach().min(sampled.max(self.order())) as f64 * top_hz;
        band
    }
}
