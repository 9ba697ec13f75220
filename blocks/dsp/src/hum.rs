use super::Phase;
use crate::error::{Checked, finite, not_negative, positive, require};
use num_complex::Complex64;
use std::f64::consts::{PI, TAU};

/// The mains' phase is measured over windows of this length, which overlap by half.
const WINDOW_S: f64 = 0.8;
/// How far the mains' angular frequency, in rad/s, may be from the given one, and how far it
/// wanders in a second.
const DETUNING: f64 = 0.3;
const WANDER: f64 = 0.04;
/// The share by which a line may differ from its given amplitude, and that of a signal which its
/// harmonics may have.
const LINE_SPREAD: f64 = 0.1;
const DISTORTION: f64 = 0.03;
/// The chance, in each window, that the phase has leapt, as it does when frames are lost.
const LEAP: f64 = 1e-3;
/// The phases that are weighed against each other.
const TRIALS: usize = 512;

/// One harmonic of the mains in one channel.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct HumLine {
    /// Counted from 0.
    pub channel: usize,
    /// 1 for the mains' own frequency.
    pub harmonic: u32,
    /// The complex peak amplitude, at a phase of the mains that all lines share.
    pub amplitude: Complex64,
    /// The channel's noise, without the hum.
    pub noise_rms: f64,
}

impl HumLine {
    /// A line of these figures.
    pub fn new(channel: usize, harmonic: u32, amplitude: Complex64, noise_rms: f64) -> Self {
        Self {
            channel,
            harmonic,
            amplitude,
            noise_rms,
        }
    }

    /// The amplitude that a [`HumFilter`] is expected to leave of it, with this doubt.
    pub fn leftover(&self, doubt: f64) -> f64 {
        self.amplitude.norm() * (1.0 - self.share(doubt).powi(2)).sqrt()
    }

    /// The mean of exp(j·k·error), and so the share that is best taken off.
    fn share(&self, doubt: f64) -> f64 {
        (-(f64::from(self.harmonic) * doubt).powi(2) / 2.0).exp()
    }
}

/// Takes mains hum of a known shape out of measured signals, so that no controller answers it.
///
/// A notch filter would bend a tone nearby. This only follows the mains' phase, by those lines
/// that lie clear of the drive's harmonics, and subtracts the hum as it was measured in silence.
/// So it also removes a line that lies on a harmonic, and never changes a sample by more than the
/// hum's own size. While no line is clear, its doubt grows and it takes less and less off.
#[derive(Debug, Clone)]
pub struct HumFilter {
    sample_rate_hz: f64,
    mains_hz: f64,
    lines: Vec<HumLine>,
    /// What is taken off for each line, against `reference`.
    removed: Vec<Complex64>,
    /// Runs at the given frequency, and at the followed one.
    reference: Complex64,
    followed: Complex64,
    steps: [Complex64; 2],
    /// Runs through half a turn in half a window.
    taper: Complex64,
    taper_step: Complex64,
    /// The window that is ending and the one that is beginning.
    windows: [Window; 2],
    half_length: usize,
    position: usize,
    is_primed: bool,
    /// The mains' phase against the reference and its rate, in the middle of the last window.
    state: [f64; 2],
    /// Their variances, and their covariance.
    spread: [f64; 3],
    doubt: f64,
}

#[derive(Debug, Clone)]
struct Window {
    /// For each line, its sum and its channel's energy.
    sums: Vec<(Complex64, f64)>,
    /// The range of the drive's fundamental.
    hz: (f64, f64),
}

impl Window {
    fn new(lines: usize) -> Self {
        Self {
            sums: vec![Default::default(); lines],
            hz: (f64::MAX, 0.0),
        }
    }
}

impl HumFilter {
    /// A filter that does not know the mains' phase yet.
    pub fn new(sample_rate_hz: f64, mains_hz: f64, lines: &[HumLine]) -> Checked<Self> {
        let step = Complex64::cis(
            TAU * positive("mains_hz", mains_hz)? / positive("sample_rate_hz", sample_rate_hz)?,
        );
        for line in lines {
            let is_sampled =
                line.harmonic > 0 && 2.0 * f64::from(line.harmonic) * mains_hz < sample_rate_hz;
            require(
                "harmonic",
                line.harmonic.into(),
                is_sampled,
                "at least 1, and below half the sample rate",
            )?;
            finite("amplitude", line.amplitude.norm())?;
            not_negative("noise_rms", line.noise_rms)?;
        }
        let half_length = (WINDOW_S / 2.0 * sample_rate_hz).ceil() as usize;
        Ok(Self {
            sample_rate_hz,
            mains_hz,
            lines: lines.to_vec(),
            removed: vec![Complex64::ZERO; lines.len()],
            reference: Complex64::ONE,
            followed: Complex64::ONE,
            steps: [step; 2],
            taper: Complex64::ONE,
            taper_step: Complex64::cis(PI / half_length as f64),
            windows: [0, 1].map(|_| Window::new(lines.len())),
            half_length,
            position: 0,
            is_primed: false,
            state: [0.0; 2],
            spread: [PI * PI, DETUNING * DETUNING, 0.0],
            doubt: PI,
        })
    }

    /// The channels that a frame must have.
    pub fn channels(&self) -> usize {
        self.lines
            .iter()
            .map(|line| line.channel + 1)
            .max()
            .unwrap_or(1)
    }

    /// Takes the hum out of one frame, whose drive had `phase`. Returns the doubt: the standard
    /// deviation of the mains' phase, in radians.
    ///
    /// # Panics
    /// If the frame has too few [`channels`](Self::channels).
    #[inline]
    pub fn step(&mut self, frame: &mut [f64], phase: &Phase) -> f64 {
        // A sin⁴ window's skirts fall so fast that a tone a thousand times the hum may lie near.
        let weights = [1.0 + self.taper.re, 1.0 - self.taper.re].map(|hann| hann * hann / 4.0);
        for (i, line) in self.lines.iter().enumerate() {
            let sample = Some(frame[line.channel])
                .filter(|sample| sample.is_finite())
                .unwrap_or(0.0);
            let term = sample * self.reference.conj().powu(line.harmonic);
            for (window, weight) in self.windows.iter_mut().zip(weights) {
                window.sums[i] = (
                    window.sums[i].0 + weight * term,
                    window.sums[i].1 + weight * sample * sample,
                );
            }
        }
        for (line, removed) in self.lines.iter().zip(&self.removed) {
            frame[line.channel] -= (removed * self.followed.powu(line.harmonic)).re;
        }
        for window in &mut self.windows {
            window.hz = (
                window.hz.0.min(phase.frequency_hz),
                window.hz.1.max(phase.frequency_hz),
            );
        }
        self.reference *= self.steps[0];
        self.followed *= self.steps[1];
        self.taper *= self.taper_step;
        self.position += 1;
        let doubt = self.doubt;
        if self.position == self.half_length {
            self.close_window();
        }
        doubt
    }

    fn close_window(&mut self) {
        let seconds = self.half_length as f64 / self.sample_rate_hz;
        if std::mem::replace(&mut self.is_primed, true) {
            (self.state, self.spread) = self.ahead(seconds);
            self.correct();
        }
        self.windows.swap(0, 1);
        self.windows[1] = Window::new(self.lines.len());
        (self.position, self.taper, self.reference) = (
            0,
            Complex64::ONE,
            self.reference.unscale(self.reference.norm()),
        );
        self.followed = self.reference * Complex64::cis(self.ahead(seconds).0[0]);
        self.steps[1] = self.steps[0] * Complex64::cis(self.state[1] / self.sample_rate_hz);
        self.doubt = self.ahead(1.5 * seconds).1[0].sqrt().min(PI);
        for (removed, line) in self.removed.iter_mut().zip(&self.lines) {
            *removed = line.amplitude * line.share(self.doubt);
        }
    }

    /// The state and its spread, `seconds` later.
    fn ahead(&self, seconds: f64) -> ([f64; 2], [f64; 3]) {
        let ([phase, rate], [of_phase, of_rate, shared]) = (self.state, self.spread);
        let wander = WANDER * WANDER * seconds;
        let of_phase = of_phase + seconds * (2.0 * shared + seconds * (of_rate + wander / 3.0));
        let shared = shared + seconds * (of_rate + wander / 2.0);
        // A phase that is lost says nothing about its rate.
        let spread = if of_phase < PI * PI {
            [of_phase, of_rate + wander, shared]
        } else {
            [PI * PI, DETUNING * DETUNING, 0.0]
        };
        ([(phase + rate * seconds).rem_euclid(TAU), rate], spread)
    }

    /// A line's amplitude in the window that has ended, and that figure's variance.
    fn heard(&self, line: &HumLine, (sum, energy): (Complex64, f64)) -> (Complex64, f64) {
        let (weight, (low, high)) = (0.75 * self.half_length as f64, self.windows[0].hz);
        let hz = f64::from(line.harmonic) * self.mains_hz;
        let leak = |harmonic: f64| {
            let bins = (harmonic * low - hz).max(hz - harmonic * high).max(0.0) * WINDOW_S;
            // On a harmonic, a controller makes the line look just as it is expected to.
            let skirt = if bins > 2.1 {
                4.0 / (PI * bins * (bins * bins - 1.0) * (bins * bins - 4.0))
            } else {
                1e6
            };
            skirt * if harmonic > 1.0 { DISTORTION } else { 1.0 }
        };
        let nearest = if high > 0.0 {
            (2.0 * hz / (low + high)).round().max(1.0)
        } else {
            1.0
        };
        let leaked = 2.0 * energy / weight * leak(1.0).max(leak(nearest)).powi(2);
        let noise = 4.0 * line.noise_rms.powi(2) / (1.37 * weight);
        (
            2.0 * sum / weight,
            noise + leaked + (LINE_SPREAD * line.amplitude).norm_sqr() + f64::MIN_POSITIVE,
        )
    }

    /// Weighs each phase by the lines. One line fits several phases, so no slope will do.
    fn correct(&mut self) {
        let heard: Vec<_> = self
            .lines
            .iter()
            .zip(&self.windows[0].sums)
            .map(|(line, &sums)| self.heard(line, sums))
            .collect();
        let [of_phase, of_rate, shared] = self.spread;
        let log_weight = |error: f64| {
            let misfits = self
                .lines
                .iter()
                .zip(&heard)
                .map(|(line, (value, variance))| {
                    let expected = line.amplitude
                        * Complex64::cis(f64::from(line.harmonic) * (self.state[0] + error));
                    // With these long tails, a line that a transient has spoilt hardly counts.
                    3.0 * ((value - expected).norm_sqr() / (3.0 * variance)).ln_1p()
                });
            let leap = LEAP * (of_phase / TAU).sqrt();
            let wrapped =
                [-TAU, 0.0, TAU].map(|turn| (-(error + turn).powi(2) / (2.0 * of_phase)).exp());
            (wrapped.iter().sum::<f64>() + leap).ln() - misfits.sum::<f64>()
        };
        let errors = (0..TRIALS).map(|i| TAU * (i as f64 / TRIALS as f64 - 0.5));
        let logs: Vec<_> = errors.map(|error| (error, log_weight(error))).collect();
        let most = logs.iter().map(|trial| trial.1).fold(f64::MIN, f64::max);
        let weighted = logs
            .iter()
            .map(|&(error, log)| Complex64::from_polar((log - most).exp(), error));
        let mean = weighted.clone().sum::<Complex64>() / weighted.map(Complex64::norm).sum::<f64>();
        let (error, variance) = (
            mean.arg(),
            (-2.0 * mean.norm().ln() + (TAU / TRIALS as f64).powi(2)).min(PI * PI),
        );
        if !(error + variance).is_finite() {
            return;
        }
        // The rate follows the phase, unless that has leapt. A wrong rate would pass for a leap in
        // every window, so a leap also puts the rate in doubt.
        let (slope, of_rate) = if error * error < 16.0 * of_phase {
            (shared / of_phase, of_rate)
        } else {
            (0.0, DETUNING * DETUNING + self.state[1].powi(2))
        };
        self.state = [
            self.state[0] + error,
            (self.state[1] + slope * error).clamp(-5.0 * DETUNING, 5.0 * DETUNING),
        ];
        self.spread = [
            variance,
            of_rate - slope * slope * (of_phase - variance),
            slope * variance,
        ];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: f64 = 4000.0;

    /// The RMS of what is left of 1 % of hum beside a tone, and the doubt, in the last of 12 s.
    /// The mains are 30 mHz off, and leap by `leap` radians after 5 s.
    fn filtered(tone_hz: f64, leap: f64) -> (f64, f64) {
        filtered_beside(tone_hz, leap, |_| 0.0)
    }

    /// The same where the signal also holds `ringing`, which is given over the time.
    fn filtered_beside(tone_hz: f64, leap: f64, ringing: impl Fn(f64) -> f64) -> (f64, f64) {
        let lines =
            [(1, 0.01, 1.0), (3, 0.004, -2.0), (5, 0.002, 0.3)].map(|(harmonic, size, angle)| {
                HumLine::new(0, harmonic, Complex64::from_polar(size, angle), 1e-4)
            });
        let mut filter = HumFilter::new(RATE, 50.0, &lines).unwrap();
        let (mut energy, mut doubt) = (0.0, 0.0);
        for time in (0..48_000).map(|i| f64::from(i) / RATE) {
            let mains = TAU * 50.03 * time + 2.0 + if time > 5.0 { leap } else { 0.0 };
            let hum = lines
                .iter()
                .map(|line| (line.amplitude * Complex64::cis(f64::from(line.harmonic) * mains)).re);
            let phase = Phase::from_radians(TAU * tone_hz * time, tone_hz);
            let mut frame = [phase.phasor.re + hum.sum::<f64>() + ringing(time)];
            doubt = filter.step(&mut frame, &phase);
            energy += if time >= 11.0 {
                (frame[0] - phase.phasor.re).powi(2) / RATE
            } else {
                0.0
            };
        }
        (energy.sqrt(), doubt)
    }

    #[test]
    fn it_takes_hum_out_even_where_one_line_lies_on_a_harmonic() {
        for (tone_hz, leap) in [
            (71.0, 0.0),
            (75.0, 0.0),
            (53.0, 0.0),
            (150.0, 0.0),
            (71.0, 2.0),
        ] {
            let (left, doubt) = filtered(tone_hz, leap);
            assert!(
                left < 1e-4 && doubt < 0.1,
                "{left} and {doubt} at {tone_hz} Hz"
            );
        }
    }

    #[test]
    fn it_finds_the_mains_again_after_a_mode_beside_them_has_rung() {
        for seed in 0..60 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let (hz, angle) = (49.5 + dice.f64(), TAU * dice.f64());
            let ringing = |time: f64| 0.05 * (-time).exp() * (TAU * hz * time + angle).cos();
            let (left, _) = filtered_beside(42.2, 0.0, ringing);
            assert!(left < 2e-4, "{left} at seed {seed}");
        }
    }

    #[test]
    fn with_no_line_clear_it_says_so_and_leaves_the_signal_alone() {
        let (left, doubt) = filtered(50.1, 0.0);
        let hum_rms = ((0.01_f64.powi(2) + 0.004_f64.powi(2) + 0.002_f64.powi(2)) / 2.0).sqrt();
        assert!(
            doubt > 1.5 && (left / hum_rms - 1.0).abs() < 0.2,
            "{left} and {doubt}"
        );
    }
}
