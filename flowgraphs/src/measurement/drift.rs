//! A window in which the fundamental moves, as it does in a sweep.

use super::{Segment, Setup, Window, track};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Beyond so many radians from part to part, a turn cannot be told from a reversal.
const FASTEST_TURN: f64 = 2.6;
/// A slope leaks up to a fourth of itself into the fundamentals that it is taken from. So it is
/// taken this many times more, each time without the leak that the last has shown.
const REFINEMENTS: usize = 3;

/// One signal's fundamental about one part: its mean slope and half its second derivative, per sample.
struct Course {
    slope: Complex64,
    bend: Complex64,
}

fn middle(part: &Segment) -> f64 {
    part.start as f64 + part.samples() as f64 / 2.0
}

impl Course {
    /// That of one signal about each of at least two parts. A sample lasts `sample_s`.
    fn of_each(parts: &[Segment], signal: usize, sample_s: f64) -> Vec<Self> {
        let through = |values: &[Complex64]| {
            Vec::from_iter((0..parts.len()).map(|index| Self::of(parts, values, index)))
        };
        let fitted = track(parts, signal, 1);
        let mut courses = through(&fitted);
        for _ in 0..REFINEMENTS {
            let mended = |i: usize| fitted[i] - courses[i].leak(&parts[i], 1, sample_s);
            courses = through(&Vec::from_iter((0..parts.len()).map(mended)));
        }
        courses
    }

    /// The parabola through this part's value and its nearest two, or the arc where a mode's ringing turns them.
    fn of(parts: &[Segment], values: &[Complex64], index: usize) -> Self {
        let time = |i: usize| middle(&parts[i]);
        let slope_from = |i: usize| (values[i + 1] - values[i]) / (time(i + 1) - time(i));
        if parts.len() == 2 {
            return Self {
                slope: slope_from(0),
                bend: Complex64::ZERO,
            };
        }
        let first = index.saturating_sub(1).min(parts.len() - 3);
        let (early, late) = (slope_from(first), slope_from(first + 1));
        let span = time(first + 2) - time(first);
        // From the middle of the early slope, in the time from there to the late one.
        let share = (2.0 * time(index) - time(first) - time(first + 1)) / span;
        let turn = (late / early).ln();
        let is_ringing = turn.re.abs() < turn.im.abs() / 2.0 && turn.im.abs() < FASTEST_TURN;
        if is_ringing {
            // A chord is shorter than its arc.
            let slope = early * (turn * share).exp() * (turn / 2.0) / (turn / 2.0).sinh();
            let bend = slope * turn / span;
            return Self { slope, bend };
        }
        Self {
            slope: early + (late - early) * share,
            bend: (late - early) / span,
        }
    }

    /// What it adds to harmonic `h` in a fit of whole periods, by integrating twice by parts.
    fn leak(&self, part: &Segment, h: usize, sample_s: f64) -> Complex64 {
        let term = |slope: Complex64, bend: Complex64, beat: i32| {
            let rate = Complex64::I * f64::from(beat) * TAU * part.frequency_hz() * sample_s;
            match beat {
                0 => Complex64::ZERO,
                _ => (slope - 2.0 * bend / rate) / rate * part.first_phasor.powi(beat),
            }
        };
        let both = term(self.slope, self.bend, 1 - h as i32)
            + term(self.slope.conj(), self.bend.conj(), -1 - h as i32);
        if h == 0 { both / 2.0 } else { both }
    }
}

impl Window {
    /// Averages the parts with `channel`'s fundamental turned to one phase, and leaves each
    /// fundamental's steady drift out of the harmonics and the remainder. One fit to the whole would
    /// lose amplitude as the phase turns, and would count a level that follows its profile as an impurity.
    pub(crate) fn without_drift(mut self, channel: usize, setup: &Setup) -> Self {
        if self.parts.len() < 2 {
            return self;
        }
        // Parts of two periods lose a mode that rings a fifth of the frequency away.
        let pieces = Vec::from_iter(self.parts.iter().flat_map(|part| part.pieces.clone()));
        let has_pieces = self.parts.iter().all(|part| !part.pieces.is_empty());
        let parts = if has_pieces { &pieces } else { &self.parts };
        self.mended.clone_from(parts);
        let samples = self.whole.samples() as f64;
        let phase = |segment: &Segment| segment.channels()[channel].coefficients[1].arg();
        let whole_phase = phase(&self.whole);
        let weight = |part: &Segment| part.samples() as f64 / samples;
        let sample_s = setup.seconds(1);
        // A bend counts as the wiggle that it may be, unless the excitation must bend to give way.
        let wiggle_share = f64::from(!setup.may_give_way()) / 3.0;
        for (index, signal) in self.whole.signals.iter_mut().enumerate() {
            let courses = Course::of_each(parts, index, sample_s);
            let courses: Vec<(&Segment, Course)> = parts.iter().zip(courses).collect();
            for (mended, (part, course)) in self.mended.iter_mut().zip(&courses) {
                mended.signals[index].coefficients[1] -= course.leak(part, 1, sample_s);
            }
            let mut power = 0.0;
            for (h, mean) in signal.coefficients.iter_mut().enumerate() {
                // A sine has half its amplitude's square as its power. The fundamental's is no impurity.
                let share = [1.0, 0.0].get(h).unwrap_or(&0.5);
                let mut values = Vec::new();
                for (part, course) in &courses {
                    let leak = course.leak(part, h, sample_s);
                    let value = part.signals[index].coefficients[h] - leak;
                    values.push((
                        weight(part),
                        value * Complex64::cis(h as f64 * (whole_phase - phase(part))),
                    ));
                    power += weight(part) * share * leak.norm_sqr();
                }
                *mean = values.iter().map(|(weight, value)| weight * value).sum();
                let scatter = values
                    .iter()
                    .map(|(weight, value)| weight * (value - *mean).norm_sqr());
                power += share * scatter.sum::<f64>();
            }
            for (part, course) in &courses {
                let length = part.samples() as f64;
                // A ramp of d has the variance d²/12.
                let drift = (course.slope * length).norm_sqr() / 24.0;
                let wiggle = (course.bend * length * length).norm_sqr() * wiggle_share;
                power +=
                    weight(part) * (part.signals[index].remainder_rms.powi(2) - drift + wiggle);
            }
            signal.remainder_rms = power.max(0.0).sqrt();
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::holding;
    use puresine_blocks::dsp::Phase;

    #[test]
    fn a_ringing_response_reads_as_the_mean_of_its_envelope_in_a_few_periods() {
        // Six parts of one period, at 10 Hz and 4 kHz.
        let (setup, length, count) = (holding(10.0, 1.0).setup, 400, 6);
        let mut dice = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (detuning, start) = (0.7 * dice.f64() - 0.35, TAU * dice.f64());
            let ringing = Complex64::cis(TAU * dice.f64());
            let angle = |i: usize| TAU * i as f64 / length as f64;
            let envelope = |i: usize| 1.0 + ringing * Complex64::cis(detuning * angle(i));
            let part = |number: usize| {
                let frames = number * length..(number + 1) * length;
                let phase = |i: usize| Phase::from_radians(start + angle(i), 10.0);
                let sine = |i: usize| phase(i).phasor.re as f32;
                let response = |i: usize| (envelope(i) * phase(i).phasor).re as f32;
                let sine = Vec::from_iter(frames.clone().map(sine));
                let response = Vec::from_iter(frames.clone().map(response));
                let phases = Vec::from_iter(frames.clone().map(phase));
                Segment {
                    start: frames.start as u64,
                    ..Segment::from_samples(&phases, &[&sine, &sine, &response], 3).unwrap()
                }
            };
            let window = Window::new((0..count).map(part).collect()).unwrap();
            let found = window.without_drift(0, &setup).whole.channels()[1].coefficients[1];
            let mean =
                (0..count * length).map(envelope).sum::<Complex64>() / (count * length) as f64;
            assert!((found - mean).norm() < 0.002, "{detuning}: {found} {mean}");
        }
    }
}
