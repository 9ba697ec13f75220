//! Finds the fundamental of a recording, and says whether it is one steady tone.

use super::spectrum::{Line, Spectrum};
use crate::figures::{percent, significant};
use crate::import::{Recording, chunks};
use anyhow::{Context, Result, ensure};
use puresine_blocks::Complex64;
use puresine_blocks::dsp::{HarmonicFit, Harmonics, Phase};
use puresine_flowgraphs::procedures::cutoff_for_noise;
use std::f64::consts::{SQRT_2, TAU};
use std::ops::Range;

/// The strongest line may be this harmonic of the fundamental, at most.
const MOST_DIVISOR: usize = 16;
/// A lower fundamental must explain so many more lines, each of this share of the strongest. One line
/// may as well be another tone.
const EVIDENCE: (usize, f64) = (2, 0.05);
/// From these shares on, another tone is reported, and makes the record unsteady.
const OTHER_TONE: (f64, f64) = (0.02, 0.1);
const MOST_OTHER_TONES: usize = 3;
/// Steadiness is judged from so many parts, at most.
const PARTS: usize = 12;
const INSEPARABLE: &str = "the record is too short to tell the harmonics apart";

pub struct Tone {
    pub frequency_hz: f64,
    pub harmonics: Harmonics,
    /// The frequencies of lines that are no harmonics, and their shares of the strongest line.
    pub others: Vec<(f64, f64)>,
    parts: Vec<Harmonics>,
}

/// The harmonic of the fundamental that the strongest line is.
fn divisor(spectrum: &Spectrum, strongest: Line) -> usize {
    let counts = |line: &&Line| line.power >= EVIDENCE.1.powi(2) * strongest.power;
    (2..=MOST_DIVISOR).fold(1, |best, candidate| {
        let (hz, lines) = (strongest.hz / candidate as f64, &spectrum.lines);
        let explained = |hz: f64| {
            lines
                .iter()
                .filter(counts)
                .filter(|line| spectrum.is_harmonic(line.hz, hz))
                .count()
        };
        let is_there = hz > 3.0 * spectrum.resolution_hz
            && lines
                .iter()
                .any(|line| (line.hz - hz).abs() < 0.5 * spectrum.resolution_hz);
        let needed = if best == 1 { EVIDENCE.0 } else { 1 };
        if is_there && explained(hz) >= explained(strongest.hz / best as f64) + needed {
            candidate
        } else {
            best
        }
    })
}

impl Tone {
    /// Fits up to `order` harmonics of the fundamental: the one found, or the line nearest `near_hz`.
    pub fn find(record: &Recording, order: usize, near_hz: Option<f64>) -> Result<Self> {
        ensure!(
            record.len() >= 16,
            "`{}` has only {} samples",
            record.channel,
            record.len()
        );
        let spectrum = Spectrum::of(record)?;
        let lines = &spectrum.lines;
        let strongest = *lines.first().with_context(|| {
            format!(
                "`{}` holds no tone: it is constant, noise or under two periods long",
                record.channel
            )
        })?;
        if let Some(hz) = near_hz {
            let near = lines.iter().find(|line| (line.hz / hz - 1.0).abs() < 0.05);
            return Self::about(record, &spectrum, near.map_or(hz, |line| line.hz), order);
        }
        let guess = strongest.hz / divisor(&spectrum, strongest) as f64;
        let tone = Self::about(record, &spectrum, guess, order)?;
        // A tone that changes has sidebands, which are strongest beside it and may be evenly spaced.
        let mut lower = lines.iter().filter(|line| line.hz < strongest.hz);
        let is_sideband = lower.next().is_some_and(|line| line.hz > 1.5 * guess);
        match guess < strongest.hz && is_sideband && tone.change(record.len()).is_some() {
            true => Self::about(record, &spectrum, strongest.hz, order),
            false => Ok(tone),
        }
    }

    /// The same for a fundamental near `guess`, in a spectrum that has lines.
    fn about(record: &Recording, spectrum: &Spectrum, guess: f64, order: usize) -> Result<Self> {
        let Spectrum {
            lines,
            resolution_hz,
            piece_length,
        } = spectrum;
        let strongest = lines[0];
        let below_nyquist = ((record.sample_rate_hz / 2.0 - resolution_hz) / guess) as usize;
        ensure!(
            below_nyquist >= 1,
            "{guess} Hz is not below half the sample rate"
        );
        let leading = if spectrum.is_harmonic(strongest.hz, guess) {
            ((strongest.hz / guess).round() as usize).min(MOST_DIVISOR)
        } else {
            1
        };
        let order = order.max(leading).min(below_nyquist);
        let frequency_hz = match *piece_length == record.len() {
            true => by_least_misfit(record, guess, resolution_hz / leading as f64, order)?,
            false => by_phase(record, guess, *piece_length, leading.min(order))?,
        };

        let count =
            ((record.time_s(record.len() - 1)? * frequency_hz / 2.0) as usize).clamp(1, PARTS);
        let fits = parts(record.len(), count)
            .map(|part| fit(record, part, frequency_hz, order))
            .collect::<Result<Vec<_>>>()?;
        let mut whole = fits[0].clone();
        fits[1..].iter().for_each(|fit| whole.merge(fit));
        let others = lines
            .iter()
            .filter(|line| !spectrum.is_harmonic(line.hz, frequency_hz))
            .map(|line| (line.hz, (line.power / strongest.power).sqrt()));
        Ok(Self {
            frequency_hz,
            harmonics: solve(&whole)?,
            others: others
                .take(MOST_OTHER_TONES)
                .filter(|other| other.1 >= OTHER_TONE.0)
                .collect(),
            parts: fits.iter().filter_map(|fit| solve(fit).ok()).collect(),
        })
    }

    fn strongest(&self) -> usize {
        let whole = &self.harmonics;
        (1..whole.coefficients.len())
            .max_by(|&a, &b| whole.amplitude(a).total_cmp(&whole.amplitude(b)))
            .unwrap_or(1)
    }

    /// Why a record of so many `samples` is not one steady tone, if it is not.
    pub fn flaw(&self, samples: usize) -> Option<String> {
        let whole = &self.harmonics;
        let has_other = self
            .others
            .first()
            .is_some_and(|other| other.1 > OTHER_TONE.1);
        let is_spread = SQRT_2 * whole.remainder_rms > whole.amplitude(self.strongest());
        self.change(samples)
            .or(has_other.then(|| "it holds another tone".into()))
            .or(is_spread.then(|| "most of its power lies outside the fitted harmonics".into()))
    }

    /// How its strongest harmonic changes through the record, if it does.
    fn change(&self, samples: usize) -> Option<String> {
        let (whole, strongest, length) = (
            &self.harmonics,
            self.strongest(),
            samples / self.parts.len().max(1),
        );
        let noise = self
            .parts
            .iter()
            .map(|part| 2.0 * part.remainder_rms / (length as f64).sqrt())
            .fold(f64::MAX, f64::min);
        let ratios: Vec<Complex64> = self
            .parts
            .iter()
            .map(|part| part.coefficients[strongest] / whole.coefficients[strongest])
            .collect();
        let largest = |of: fn(&Complex64) -> f64| ratios.iter().map(of).fold(0.0, f64::max);
        let slack = (3.0 * noise / whole.amplitude(strongest)).min(0.2);
        let (swell, turn) = (
            largest(|ratio| (ratio.norm() - 1.0).abs()),
            largest(|ratio| ratio.arg().abs()),
        );
        if turn > 0.1 + slack {
            let degrees = turn.to_degrees();
            return Some(format!(
                "its frequency changes, and its phase strays by {degrees:.0}°"
            ));
        }
        (swell > 0.05 + slack).then(|| format!("its amplitude varies by {}", percent(swell)))
    }

    /// What may make another fundamental the one that is meant.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let other = |&(hz, share): &(f64, f64)| {
            format!(
                "there is another tone of {} at {} Hz; if that is the fundamental, give --frequency",
                percent(share),
                significant(hz, 4)
            )
        };
        let stronger = Some(self.strongest()).filter(|&h| h > 1);
        let stronger = stronger.map(|h| {
            format!("harmonic {h} is stronger than the fundamental; if it is the tone meant, give --frequency")
        });
        stronger.into_iter().chain(self.others.iter().map(other))
    }

    /// The estimator's cutoff that the paper's rule picks, at most the fundamental.
    pub fn cutoff(&self, record: &Recording, tolerance: f64) -> Result<Option<f64>> {
        let (hz, order) = (self.frequency_hz, self.harmonics.coefficients.len() - 1);
        let first = 0..record
            .len()
            .min((400.0 * record.sample_rate_hz / hz).min(1e6) as usize);
        let (samples, times) = record.read(first.clone())?;
        let raw: Vec<_> = samples
            .iter()
            .zip(times)
            .map(|(&sample, time)| (sample as f32, phase(time, hz)))
            .collect();
        let fitted = solve(&fit(record, first, hz, order)?).ok();
        Ok(fitted.and_then(|fitted| {
            cutoff_for_noise(
                &raw,
                &fitted,
                record.sample_rate_hz,
                order,
                tolerance,
                TAU * hz,
            )
        }))
    }
}

fn parts(samples: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    let edge = move |i: usize| (samples as u64 * i as u64 / count as u64) as usize;
    (0..count).map(move |i| edge(i)..edge(i + 1))
}

fn phase(time_s: f64, hz: f64) -> Phase {
    Phase::from_radians(TAU * (time_s * hz).fract(), hz)
}

fn fit(record: &Recording, range: Range<usize>, hz: f64, order: usize) -> Result<HarmonicFit> {
    let mut fit = HarmonicFit::new(order, 1)?;
    for chunk in chunks(range) {
        let (samples, times) = record.read(chunk)?;
        fit.add(
            &times
                .iter()
                .map(|&time| phase(time, hz))
                .collect::<Vec<_>>(),
            &[samples],
        );
    }
    Ok(fit)
}

fn solve(fit: &HarmonicFit) -> Result<Harmonics> {
    fit.solve()
        .and_then(|mut channels| channels.pop())
        .context(INSEPARABLE)
}

/// Walks to the least misfit by parabolas through ever closer points.
fn by_least_misfit(
    record: &Recording,
    mut hz: f64,
    resolution_hz: f64,
    order: usize,
) -> Result<f64> {
    let misfit = |hz: f64| {
        anyhow::Ok(
            solve(&fit(record, 0..record.len(), hz, order)?)?
                .remainder_rms
                .powi(2),
        )
    };
    for step in [0.1, 0.03, 0.003].map(|share| share * resolution_hz) {
        let (below, here, above) = (misfit(hz - step)?, misfit(hz)?, misfit(hz + step)?);
        let curvature = below - 2.0 * here + above;
        if curvature > 0.0 {
            hz += step * (0.5 * (below - above) / curvature).clamp(-4.0, 4.0);
        }
    }
    Ok(hz)
}

/// Corrects `hz` by the slope of harmonic `h`'s phase through a long record. Parts of half the
/// spectrum's `piece` turn by too little to lose count.
fn by_phase(record: &Recording, hz: f64, piece: usize, h: usize) -> Result<f64> {
    let (mut track, mut last, mut angle) = (Vec::new(), None, 0.0);
    for part in parts(
        record.len(),
        (2 * record.len()).div_ceil(piece.max(16)).min(4096),
    ) {
        let (time_s, value) = (
            record.time_s(part.start + part.len() / 2)?,
            solve(&fit(record, part, hz, h)?)?.coefficients[h],
        );
        angle += last
            .replace(value)
            .map_or(0.0, |last: Complex64| (value * last.conj()).arg());
        track.push((value.norm_sqr(), time_s, angle));
    }
    let sum = |term: &dyn Fn(f64, f64) -> f64| {
        track
            .iter()
            .map(|&(weight, time_s, angle)| weight * term(time_s, angle))
            .sum::<f64>()
    };
    let middle_s = sum(&|time_s, _| time_s) / sum(&|_, _| 1.0);
    let slope = sum(&|time_s, angle| (time_s - middle_s) * angle)
        / sum(&|time_s, _| (time_s - middle_s).powi(2));
    Ok(hz
        + if slope.is_finite() {
            slope / (TAU * h as f64)
        } else {
            0.0
        })
}
