//! Finds the fundamental of a recording, and says whether it is one steady tone.

use crate::figures::{percent, significant};
use crate::import::Recording;
use anyhow::{Context, Result, ensure};
use puresine_blocks::Complex64;
use puresine_blocks::dsp::{HarmonicFit, Harmonics, Phase};
use puresine_flowgraphs::procedures::cutoff_for_noise;
use realfft::RealFftPlanner;
use std::f64::consts::{SQRT_2, TAU};
use std::ops::Range;

/// The strongest line may be this harmonic of the fundamental, at most.
const MOST_DIVISOR: usize = 16;
/// A lower fundamental must explain this much more of the power: a line of 5 %.
const WORTHWHILE: f64 = 0.0025;

pub struct Tone {
    pub frequency_hz: f64,
    pub harmonics: Harmonics,
    pub notes: Vec<String>,
    peaks: Vec<Peak>,
}

#[derive(Clone, Copy)]
struct Peak {
    hz: f64,
    power: f64,
}

impl Tone {
    /// Fits up to `order` harmonics of the fundamental: the one found, or the line nearest `near_hz`.
    pub fn find(record: &Recording, order: usize, near_hz: Option<f64>) -> Result<Self> {
        ensure!(record.samples.len() >= 16, "`{}` has only {} samples", record.channel, record.samples.len());
        let (peaks, resolution) = (peaks(record), 1.0 / record.duration_s());
        let strongest = *peaks.first().with_context(|| {
            format!("`{}` holds no tone: it is constant, noise or under two periods long", record.channel)
        })?;
        let explained = |hz: f64| {
            peaks.iter().filter(|peak| is_harmonic(peak.hz, hz, resolution)).map(|peak| peak.power).sum::<f64>()
        };
        let (mut divisor, mut notes) = (1, Vec::new());
        for candidate in 2..=MOST_DIVISOR {
            let hz = strongest.hz / candidate as f64;
            let is_there = hz > 3.0 * resolution && peaks.iter().any(|peak| (peak.hz - hz).abs() < 0.5 * resolution);
            if is_there && explained(hz) > explained(strongest.hz / divisor as f64) + WORTHWHILE * strongest.power {
                divisor = candidate;
            }
        }
        let guess = match near_hz {
            Some(hz) => peaks.iter().map(|peak| peak.hz).find(|found| (found / hz - 1.0).abs() < 0.05).unwrap_or(hz),
            None => strongest.hz / divisor as f64,
        };
        if divisor > 1 && near_hz.is_none() {
            notes.push(format!(
                "harmonic {divisor} is stronger than the fundamental; if it is the tone meant, give --frequency"
            ));
        }
        let below_nyquist = ((record.sample_rate_hz / 2.0 - resolution) / guess) as usize;
        ensure!(below_nyquist >= 1, "{guess} Hz is not below half the sample rate");
        let order = order.max(divisor).min(below_nyquist);
        let all = 0..record.samples.len();
        let inseparable = "the record is too short to tell the harmonics apart";
        let frequency_hz = refine(guess, resolution / divisor as f64, |hz| {
            Some(fit(record, all.clone(), hz, order)?.remainder_rms.powi(2))
        })
        .context(inseparable)?;
        Ok(Self { frequency_hz, harmonics: fit(record, all, frequency_hz, order).context(inseparable)?, notes, peaks })
    }

    /// Why the record is not one steady tone; empty if it is.
    pub fn flaws(&self, record: &Recording) -> Vec<String> {
        let (mut flaws, whole, order) = (Vec::new(), &self.harmonics, self.harmonics.coefficients.len() - 1);
        let strongest = (1..=order).max_by(|&a, &b| whole.amplitude(a).total_cmp(&whole.amplitude(b))).unwrap_or(1);
        let count = ((record.duration_s() * self.frequency_hz / 2.0) as usize).clamp(1, 12);
        let length = record.samples.len() / count;
        let parts: Vec<_> =
            (0..count).filter_map(|i| fit(record, i * length..(i + 1) * length, self.frequency_hz, order)).collect();
        let noise = parts.iter().map(|part| 2.0 * part.remainder_rms / (length as f64).sqrt()).fold(f64::MAX, f64::min);
        let ratios: Vec<Complex64> =
            parts.iter().map(|part| part.coefficients[strongest] / whole.coefficients[strongest]).collect();
        let largest = |of: fn(&Complex64) -> f64| ratios.iter().map(of).fold(0.0, f64::max);
        let slack = (3.0 * noise / whole.amplitude(strongest)).min(0.2);
        let (swell, turn) = (largest(|ratio| (ratio.norm() - 1.0).abs()), largest(|ratio| ratio.arg().abs()));
        if turn > 0.1 + slack {
            flaws.push(format!("its frequency changes, and its phase strays by {:.0}°", turn.to_degrees()));
        } else if swell > 0.05 + slack {
            flaws.push(format!("its amplitude varies by {}", percent(swell)));
        }
        let foreign =
            self.peaks.iter().find(|peak| !is_harmonic(peak.hz, self.frequency_hz, 1.0 / record.duration_s()));
        if let Some(peak) = foreign.filter(|peak| peak.power > 0.01 * self.peaks[0].power && flaws.is_empty()) {
            flaws.push(format!("there is another tone at {} Hz", significant(peak.hz, 4)));
        }
        if flaws.is_empty() && SQRT_2 * whole.remainder_rms > whole.amplitude(strongest) {
            flaws.push("most of its power lies outside the fitted harmonics".into());
        }
        flaws
    }

    /// The estimator's cutoff that the paper's rule picks, at most the fundamental.
    pub fn cutoff(&self, record: &Recording, tolerance: f64) -> Option<f64> {
        let count = record.samples.len().min((400.0 * record.sample_rate_hz / self.frequency_hz).min(1e6) as usize);
        let raw: Vec<_> = (0..count).map(|i| (record.samples[i] as f32, phase(record, i, self.frequency_hz))).collect();
        let order = self.harmonics.coefficients.len() - 1;
        let fit = fit(record, 0..count, self.frequency_hz, order)?;
        cutoff_for_noise(&raw, &fit, record.sample_rate_hz, order, tolerance, TAU * self.frequency_hz)
    }
}

fn is_harmonic(hz: f64, fundamental_hz: f64, resolution_hz: f64) -> bool {
    let harmonic = (hz / fundamental_hz).round().max(1.0);
    (hz - harmonic * fundamental_hz).abs() < resolution_hz * (0.5 + 0.02 * harmonic)
}

fn phase(record: &Recording, index: usize, hz: f64) -> Phase {
    Phase::from_radians(TAU * (record.time_s(index) * hz).fract(), hz)
}

fn fit(record: &Recording, range: Range<usize>, hz: f64, order: usize) -> Option<Harmonics> {
    let mut fit = HarmonicFit::new(order, 1).ok()?;
    for start in range.clone().step_by(4096) {
        let chunk = start..range.end.min(start + 4096);
        fit.add(&chunk.clone().map(|i| phase(record, i, hz)).collect::<Vec<_>>(), &[&record.samples[chunk]]);
    }
    fit.solve()?.pop()
}

/// Walks to the least misfit by parabolas through ever closer points.
fn refine(mut hz: f64, resolution_hz: f64, misfit: impl Fn(f64) -> Option<f64>) -> Option<f64> {
    for step in [0.1, 0.03, 0.003].map(|share| share * resolution_hz) {
        let (below, here, above) = (misfit(hz - step)?, misfit(hz)?, misfit(hz + step)?);
        let curvature = below - 2.0 * here + above;
        if curvature > 0.0 {
            hz += step * (0.5 * (below - above) / curvature).clamp(-4.0, 4.0);
        }
    }
    Some(hz)
}

/// The spectrum's lines that stand clear of the noise, the strongest first.
fn peaks(record: &Recording) -> Vec<Peak> {
    let span = (record.duration_s() * record.sample_rate_hz).round().max(16.0);
    // Padding makes the interpolation of a peak exact enough, even in a short record.
    let length = (span as usize + 1).next_power_of_two().max(1 << 14);
    let fft = RealFftPlanner::<f32>::new().plan_fft_forward(length);
    let (mut windowed, mut spectrum) = (fft.make_input_vec(), fft.make_output_vec());
    let mean = record.samples.iter().sum::<f64>() / record.samples.len() as f64;
    let scale = record.samples.iter().fold(0.0, |peak, sample| (sample - mean).abs().max(peak));
    if scale <= 1e-12 * mean.abs() {
        return Vec::new();
    }
    for (i, sample) in record.samples.iter().enumerate() {
        let position = (record.time_s(i) * record.sample_rate_hz).round();
        // Nuttall's window: its side lobes, 93 dB down, cannot pass for lines.
        let cosine = (TAU * position / span).cos();
        let window = 0.211536 + cosine * (-0.449584 + cosine * (0.288464 - 0.050416 * cosine));
        windowed[(position as usize).min(length - 1)] = (window * (sample - mean) / scale) as f32;
    }
    fft.process(&mut windowed, &mut spectrum).expect("the planned lengths");
    let power: Vec<f32> = spectrum.iter().map(|line| line.norm_sqr().max(f32::MIN_POSITIVE)).collect();
    let first = (1.5 * length as f64 / span) as usize;
    let mut sorted = power.clone();
    // The lowest quarter is noise even where harmonics crowd the spectrum.
    let floor = *sorted.select_nth_unstable_by(power.len() / 4, f32::total_cmp).1;
    let threshold = (100.0 * floor).max(1e-6 * power[first..].iter().copied().fold(0.0, f32::max));
    let peak = |k: usize| {
        let [below, here, above] = [k - 1, k, k + 1].map(|k| f64::from(power[k]).ln());
        let offset = 0.5 * (below - above) / (below - 2.0 * here + above);
        Peak {
            hz: (k as f64 + offset) * record.sample_rate_hz / length as f64,
            power: (here + 0.25 * (above - below) * offset).exp(),
        }
    };
    let is_peak = |&k: &usize| power[k] > threshold && power[k] > power[k - 1] && power[k] >= power[k + 1];
    let mut peaks: Vec<Peak> = (first..power.len() - 1).filter(is_peak).map(peak).collect();
    peaks.sort_by(|a, b| b.power.total_cmp(&a.power));
    peaks.truncate(200);
    peaks
}
