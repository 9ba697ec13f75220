//! Takes up further harmonics, where the spec leaves their choice open.

use crate::measurement::{Segment, Setup, mean, scatter, size, track};
use crate::spec::DEFAULT_ORDER;
use crate::state::LoopState;
use std::f64::consts::{PI, SQRT_2};

/// A harmonic is judged by this many segments. It is there if their mean is this many times their
/// scatter, and this many standard deviations of the noise.
const SEGMENTS: usize = 3;
const STEADINESS: f64 = 2.0;
const SIGNIFICANCE: f64 = 5.0;
/// It must also pass this multiple of what leaks into it, which is only known roughly.
const LEAK_MARGIN: f64 = 2.0;
/// Harmonics are taken up once what is not controlled passes the first of these shares of the
/// residual's limit, and until the harmonics left are within the second.
const SHARES: (f64, f64) = (0.8, 0.35);
/// A response is fitted further once this share of it lies beyond the fitted harmonics.
const RESPONSE_REMAINDER: f64 = 0.03;
/// A remainder up to this multiple of the silence is taken for noise, which no harmonic removes.
const NOISE_MARGIN: f64 = 1.5;
/// At most this share of the limit is set aside for a remainder that is no noise.
const REMAINDER_SHARE: f64 = 0.7;

/// Widens the fit when much lies beyond it, and picks the harmonics that then show.
#[derive(Debug, Clone)]
pub(super) struct HarmonicChoice {
    recent: Vec<Segment>,
    is_wide: bool,
    /// The highest fundamental that the present step or sweep leads through.
    pub top_hz: f64,
}

impl HarmonicChoice {
    pub fn new(setup: &Setup) -> Self {
        Self {
            recent: Vec::new(),
            is_wide: false,
            top_hz: setup.check.band.high_hz,
        }
    }

    /// The highest harmonic that can be taken up at the fundamental `hz`.
    pub fn reach(&self, setup: &Setup, hz: f64) -> usize {
        match setup.spec.is_phase_locked() {
            true => setup.reach_up_to(hz),
            false => setup.reach_up_to(self.top_hz),
        }
    }

    pub fn start_step(&mut self) {
        self.recent.clear();
    }

    /// The order to fit at the fundamental `hz`.
    pub fn order(&self, setup: &Setup, hz: f64) -> usize {
        let least = setup.spec.report_harmonics();
        let most = if self.is_wide {
            usize::MAX
        } else {
            DEFAULT_ORDER
        };
        self.reach(setup, hz).min(most).max(least)
    }

    /// Takes a segment with the fundamental at rest, and returns the harmonics to add.
    pub fn review(&mut self, state: &LoopState, segment: &Segment, headroom_v: f64) -> Vec<usize> {
        let setup = &state.setup;
        if setup.reach <= setup.spec.order() {
            return Vec::new();
        }
        self.recent
            .retain(|earlier| earlier.order() == segment.order());
        self.recent.push(segment.clone());
        self.recent
            .drain(..self.recent.len().saturating_sub(SEGMENTS));
        if self.recent.len() < SEGMENTS {
            return Vec::new();
        }
        let (fundamental, limit) = (
            segment.excitation().amplitude(1),
            setup.residual_limit(segment),
        );
        let least = |figure: &dyn Fn(&Segment) -> f64| {
            self.recent.iter().map(figure).fold(f64::MAX, f64::min)
        };
        let remainder = least(&|segment| SQRT_2 * segment.excitation().remainder_rms);
        let is_rich = |channel: usize| {
            let beyond = |segment: &Segment| {
                segment.channels()[channel].remainder_rms
                    - 2.0 * segment.noise_rms(&setup.check, channel)
            };
            SQRT_2 * least(&beyond) > RESPONSE_REMAINDER * size(&segment.channels()[channel])
        };
        self.is_wide |= remainder > SHARES.0 * limit * fundamental
            || (1..segment.channels().len()).any(is_rich);

        let mut found = self.steady_harmonics(state, segment);
        let mut power: f64 = found.iter().map(|found| found.1 * found.1).sum();
        // A test that reaches high starts with fewer than the usual harmonics. Its low points get them here.
        let is_usual = |&(h, amplitude): &(usize, f64)| {
            h > setup.spec.order()
                && h <= DEFAULT_ORDER
                && amplitude > setup.tolerances.distortion * fundamental
        };
        let usual = found.iter().copied().filter(is_usual).map(|found| found.0);
        let usual: Vec<usize> = usual.collect();
        if !usual.is_empty() {
            return usual;
        }
        let noise = SQRT_2 * segment.noise_rms(&setup.check, 0);
        if power.sqrt().hypot(
            remainder
                .min(NOISE_MARGIN * noise)
                .max(remainder.min(REMAINDER_SHARE * limit * fundamental)),
        ) < SHARES.0 * limit * fundamental
        {
            return Vec::new();
        }
        found.sort_by(|a, b| b.1.total_cmp(&a.1));
        let (mut added, mut spare_v) = (Vec::new(), headroom_v);
        for (h, amplitude) in found {
            let volts =
                amplitude / setup.check.responses[0].typical(h as f64 * segment.frequency_hz());
            if power > (SHARES.1 * limit * fundamental).powi(2) && volts < spare_v {
                (power, spare_v) = (power - amplitude * amplitude, spare_v - volts);
                added.push(h);
            }
        }
        added
    }

    /// The harmonics that are there and not controlled, with their amplitudes.
    fn steady_harmonics(&self, state: &LoopState, segment: &Segment) -> Vec<(usize, f64)> {
        let setup = &state.setup;
        let noise =
            2.0 * setup.check.noise_rms(0) / (SEGMENTS as f64 * segment.samples() as f64).sqrt();
        let fundamentals = track(&self.recent, 1, 1);
        let changes = fundamentals
            .windows(2)
            .map(|pair| (pair[1] - pair[0]).norm());
        let periods = setup.seconds(segment.samples()) * segment.frequency_hz();
        let drift = changes.fold(0.0, f64::max) / periods;
        let steady = |h: usize| {
            let values = track(&self.recent, 1, h);
            // A fundamental that drifts is a sawtooth to the fit, and shows steadily in every harmonic.
            let leaks = drift / (PI * (h - 1) as f64)
                + segment.hum_leak(&setup.check, 0, h, SEGMENTS as f64);
            let floor = SIGNIFICANCE * noise + LEAK_MARGIN * leaks;
            Some((h, mean(&values).norm()))
                .filter(|found| found.1 > floor.max(STEADINESS * scatter(&values)))
        };
        let top = segment
            .order()
            .min(self.reach(setup, segment.frequency_hz()));
        (2..=top)
            .filter(|h| !state.waveform.harmonics().contains(h))
            .filter_map(steady)
            .collect()
    }
}
