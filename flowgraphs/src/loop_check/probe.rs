use super::{Band, FrequencyResponse};
use num_complex::Complex64;
use rustfft::Fft;
use std::f64::consts::TAU;
use std::sync::Arc;

/// The lines reach down to this share of the lowest fundamental. Below a half of that they have this
/// amplitude, since a small force there makes a large stroke.
const LOWEST: f64 = 0.2;
const WEAK: f64 = 0.2;
/// A second probe's lines are weakened where the loop's gain is above this multiple of that at the mode or the
/// lowest fundamental, down to the second figure. Far below a shaker's suspension they would take all of the level.
const LOUD: (f64, f64) = (2.0, 0.02);

/// A periodic multisine with a peak of one, and the means to find it in a signal.
pub(crate) struct Probe {
    pub samples: Arc<[f32]>,
    /// The FFT bins that it excites: all at low frequencies, then about one in half a percent,
    /// and fewer where only a harmonic that is taken up later can lie.
    pub bins: Vec<usize>,
    /// How many of them come before the sparse ones.
    dense: usize,
    pub spectrum: Vec<Complex64>,
    fft: Arc<dyn Fft<f64>>,
}

impl std::fmt::Debug for Probe {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            out,
            "Probe of {} lines in {} samples",
            self.bins.len(),
            self.len()
        )
    }
}

/// The delay that best explains the phases of a set of lines.
pub(crate) struct Delay {
    /// In samples, from 0 to the probe's length.
    pub samples: usize,
    pub inverted: bool,
    /// The correlation's peak over its standard deviation for random phases.
    significance: f64,
}

impl Delay {
    /// The largest of a million chance values is about 5.
    pub fn is_real(&self) -> bool {
        self.significance > 6.0
    }
}

impl Probe {
    /// `known` is the response of the band's channel, if an earlier probe has measured it.
    /// One that `is_fine` has twice the period, and so its lines lie twice as close.
    pub fn new(
        band: &Band,
        sample_rate_hz: f64,
        known: Option<&FrequencyResponse>,
        is_fine: bool,
    ) -> Self {
        // Long enough for any sound card's latency, and to resolve 4 % of the lowest frequency.
        let seconds = (24.0 / band.low_hz).max(1.2) * if is_fine { 2.0 } else { 1.0 };
        let shortest = ((sample_rate_hz * seconds) as usize).clamp(1024, 1 << 21);
        let length = shortest.next_multiple_of(shortest.next_power_of_two() / 8);
        let bin = |hz: f64| (hz / sample_rate_hz * length as f64) as usize;
        // Well above the harmonics the structure hardly turns the phase, so the latency stands out.
        let dense_hz = 4.0 * band.order.max(5) as f64 * band.high_hz;
        let [dense, top] =
            [dense_hz, dense_hz.max(band.reach_hz)].map(|hz| bin(hz.min(0.48 * sample_rate_hz)));
        let mut random = fastrand::Rng::with_seed(1);
        // Uneven steps keep the correlation free of false peaks.
        let focus = band.focus_hz.map_or(0..0, |(low, high)| {
            bin(low).saturating_sub(2)..bin(high) + 4
        });
        let sparseness = |k: usize| {
            if focus.contains(&k) {
                400
            } else if k <= dense {
                100
            } else {
                20
            }
        };
        let next = |&k: &usize| Some(k + 1 + random.usize(0..=k / sparseness(k)));
        let first = bin(0.5 * band.low_hz).max(1);
        let bins: Vec<usize> = std::iter::successors(Some(first), next)
            .take_while(|&k| k <= top.max(first + 300).min(length / 2 - 1))
            .collect();
        // The force drops at a resonance, so the lines about it get a share of the power: half
        // where the test stays on the resonance, and starts far below its highest level.
        let odds = if band.phase_locked { 1.0 } else { 0.25 };
        let focused = bins.iter().filter(|k| focus.contains(k)).count().max(1);
        let emphasis = (odds * (bins.len() as f64 / focused as f64 - 1.0))
            .max(1.0)
            .sqrt();
        let weakened = |k: usize| {
            let Some(known) = known else {
                return 1.0;
            };
            let mode = band.focus_hz.filter(|_| band.phase_locked);
            let weakest_hz = mode.map_or(band.low_hz, |(low, high)| (low * high).sqrt());
            let gain = known.typical(k as f64 * sample_rate_hz / length as f64);
            let allowed = LOUD.0 * known.typical(weakest_hz);
            if gain > allowed {
                (allowed / gain).max(LOUD.1)
            } else {
                1.0
            }
        };
        let line = |k: &usize| {
            let size = match focus.contains(k) {
                true if band.phase_locked => emphasis,
                true => emphasis * weakened(*k),
                false => weakened(*k),
            };
            Complex64::from_polar(size, TAU * random.f64())
        };
        let spectrum: Vec<_> = bins.iter().map(line).collect();
        // A mode far below the test still shows in the law's readings. A wire has none.
        let lowest = if band.is_loopback {
            first
        } else {
            bin(LOWEST * band.low_hz).max(1)
        };
        let below = (lowest..first).step_by(1 + first / 100);
        let weak = below
            .clone()
            .map(|_| Complex64::from_polar(WEAK, TAU * random.f64()));
        let spectrum: Vec<_> = weak.chain(spectrum).collect();
        let bins: Vec<usize> = below.chain(bins).collect();
        let dense = bins.partition_point(|&k| k <= dense.max(first + 300));
        let fft = crate::fourier::transform(length);
        let mut probe = Self {
            samples: vec![0.0; length].into(),
            bins,
            dense,
            spectrum,
            fft,
        };
        let waveform = probe.synthesize(probe.spectrum.iter().copied());
        let peak = waveform.iter().fold(0.0, |peak, x| x.abs().max(peak));
        probe.samples = waveform.iter().map(|x| (x / peak) as f32).collect();
        probe
            .spectrum
            .iter_mut()
            .for_each(|line| *line *= length as f64 / peak);
        probe
    }

    pub fn len(&self) -> usize {
        self.samples.len()
    }

    fn synthesize(&self, lines: impl Iterator<Item = Complex64>) -> Vec<f64> {
        // The forward transform of the conjugate has the same real part as the inverse transform.
        let mut spectrum = vec![Complex64::ZERO; self.len()];
        self.bins
            .iter()
            .zip(lines)
            .for_each(|(&k, line)| spectrum[k] = line.conj());
        self.fft.process(&mut spectrum);
        spectrum.iter().map(|sample| 2.0 * sample.re).collect()
    }

    /// One period of a signal over the probe at `volts`, line by line.
    pub fn transfer(&self, period: impl Iterator<Item = f64>, volts: f64) -> Vec<Complex64> {
        let mut spectrum = vec![Complex64::ZERO; self.len()];
        spectrum
            .iter_mut()
            .zip(period)
            .for_each(|(to, from)| to.re = from);
        self.fft.process(&mut spectrum);
        self.bins
            .iter()
            .zip(&self.spectrum)
            .map(|(&k, sent)| spectrum[k] / (sent * volts))
            .collect()
    }

    /// Correlates the lines' phases. Their magnitudes are dropped, so no resonance dominates.
    /// With `by_bandwidth` each counts for the band that it stands for, which favours the top.
    pub fn delay(&self, lines: &[Complex64], by_bandwidth: bool) -> Delay {
        let weight = |&k: &usize| {
            if by_bandwidth {
                1.0 + k as f64 / 200.0
            } else {
                1.0
            }
        };
        let weighted = lines
            .iter()
            .zip(&self.bins)
            .map(|(line, k)| line * (weight(k) / line.norm().max(f64::MIN_POSITIVE)));
        let correlation = self.synthesize(weighted);
        let (samples, peak) = correlation
            .iter()
            .enumerate()
            .fold((0, 0.0_f64), |best, (i, &x)| {
                if x.abs() > best.1.abs() { (i, x) } else { best }
            });
        let deviation = (2.0 * self.bins.iter().map(|k| weight(k).powi(2)).sum::<f64>()).sqrt();
        Delay {
            samples,
            inverted: peak < 0.0,
            significance: peak.abs() / deviation,
        }
    }

    /// The lines as they would be `samples` earlier.
    pub fn advanced(&self, lines: &[Complex64], samples: f64) -> Vec<Complex64> {
        lines
            .iter()
            .zip(&self.bins)
            .map(|(line, &k)| line * Complex64::cis(TAU * k as f64 * samples / self.len() as f64))
            .collect()
    }

    /// A delay as the nearest number of samples, early or late.
    pub fn signed(&self, delay: &Delay) -> i64 {
        delay.samples as i64
            - if delay.samples > self.len() / 2 {
                self.len() as i64
            } else {
                0
            }
    }

    /// By how many samples `later` trails `earlier`, and that figure's standard deviation.
    pub fn shift(&self, earlier: &[Complex64], later: &[Complex64]) -> (f64, f64) {
        let cross: Vec<_> = later
            .iter()
            .zip(earlier)
            .take(self.dense)
            .map(|(later, earlier)| later * earlier.conj())
            .collect();
        // Lines that are lost in the noise count less, and a resonance that still rings no more
        // than its neighbours.
        let mut sizes: Vec<f64> = cross.iter().map(|line| line.norm()).collect();
        sizes.sort_by(f64::total_cmp);
        let typical = sizes[3 * sizes.len() / 4].max(f64::MIN_POSITIVE);
        let cross: Vec<_> = cross
            .iter()
            .map(|line| line / line.norm().max(typical))
            .collect();
        let (mut shift, mut deviation) =
            (self.signed(&self.delay(&cross, true)) as f64, f64::INFINITY);
        // Newton's method on the correlation. Lines of random phase add nothing to its curvature.
        for _ in 0..4 {
            let (mut slope, mut curvature, mut spread) = (0.0, 0.0, 0.0);
            for (line, &k) in self.advanced(&cross, shift).iter().zip(&self.bins) {
                let turn = TAU * k as f64 / self.len() as f64;
                slope -= turn * line.im;
                curvature += turn * turn * line.re;
                spread += (turn * line.im).powi(2);
            }
            if curvature <= 0.0 {
                return (shift, f64::INFINITY);
            }
            (shift, deviation) = (
                shift + (slope / curvature).clamp(-1.0, 1.0),
                spread.sqrt() / curvature,
            );
        }
        (shift, deviation)
    }
}
