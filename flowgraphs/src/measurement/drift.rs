//! A window in which the fundamental moves, as it does in a sweep.

use super::{Segment, Setup, Window};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Beyond so many radians from part to part, a turn cannot be told from a reversal.
const FASTEST_TURN: f64 = 2.0;

/// One signal's fundamental about one part: its slope and half its second derivative, per sample.
struct Course {
    slope: Complex64,
    bend: Complex64,
}

fn middle(part: &Segment) -> f64 {
    part.start as f64 + part.samples() as f64 / 2.0
}

impl Course {
    /// The parabola through this part and its nearest two, or the arc where a mode's ringing turns them.
    fn of(parts: &[Segment], index: usize, signal: usize) -> Self {
        let slope = |from: &Segment, to: &Segment| {
            let [a, b] = [from, to].map(|part| part.signals[signal].coefficients[1]);
            (b - a) / (middle(to) - middle(from))
        };
        let first = index.saturating_sub(1).min(parts.len().saturating_sub(3));
        let [a, b] = [&parts[first], &parts[first + 1]];
        let Some(c) = parts.get(first + 2) else {
            return Self {
                slope: slope(a, b),
                bend: Complex64::ZERO,
            };
        };
        let (span, change) = (middle(c) - middle(a), slope(b, c) - slope(a, b));
        // From the middle of the first slope, in the time from there to the second.
        let time = (2.0 * middle(&parts[index]) - middle(a) - middle(b)) / span;
        let turn = (slope(b, c) / slope(a, b)).ln();
        let is_ringing = turn.re.abs() < turn.im.abs() / 2.0 && turn.im.abs() < FASTEST_TURN;
        Self {
            slope: match is_ringing {
                // A chord is shorter than its arc.
                true => slope(a, b) * (turn * time).exp() * (turn / 2.0) / (turn / 2.0).sinh(),
                false => slope(a, b) + change * time,
            },
            bend: change / span,
        }
    }

    /// What the slope adds to harmonic `h` in a fit of whole periods. `turn` is in radians per sample.
    fn leak(&self, part: &Segment, h: usize, turn: f64) -> Complex64 {
        let term = |slope: Complex64, beat: i32| match beat {
            0 => Complex64::ZERO,
            _ => slope * part.first_phasor.powi(beat) / Complex64::new(0.0, f64::from(beat) * turn),
        };
        let both = term(self.slope, 1 - h as i32) + term(self.slope.conj(), -1 - h as i32);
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
        let (parts, samples) = (&self.parts, self.whole.samples() as f64);
        let phase = |segment: &Segment| segment.channels()[channel].coefficients[1].arg();
        let whole_phase = phase(&self.whole);
        let weight = |part: &Segment| part.samples() as f64 / samples;
        let turn = |part: &Segment| TAU * part.frequency_hz() * setup.seconds(1);
        // A bend counts as the wiggle that it may be, unless the excitation must bend to give way.
        let wiggle_share = f64::from(!setup.may_give_way()) / 3.0;
        for (index, signal) in self.whole.signals.iter_mut().enumerate() {
            let courses = (0..parts.len()).map(|i| Course::of(parts, i, index));
            let courses: Vec<(&Segment, Course)> = parts.iter().zip(courses).collect();
            let mut power = 0.0;
            for (h, mean) in signal.coefficients.iter_mut().enumerate() {
                // A sine has half its amplitude's square as its power. The fundamental's is no impurity.
                let share = [1.0, 0.0].get(h).unwrap_or(&0.5);
                let mut values = Vec::new();
                for (part, course) in &courses {
                    let leak = course.leak(part, h, turn(part));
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
