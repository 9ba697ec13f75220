use super::{Segment, Setup};
use crate::loop_check::LoopCheck;
use num_complex::Complex64;
use puresine_blocks::dsp::Harmonics;

/// Stands in for a fundamental of zero, so that a ratio to it stays finite.
const SILENCE: f64 = 1e-300;

/// The waveform that the excitation is held to: which harmonics are controlled, and to what.
#[derive(Debug, Clone, PartialEq)]
pub struct Waveform {
    harmonics: Vec<usize>,
    tuned_hz: f64,
    targets: Vec<(usize, Complex64)>,
}

impl Waveform {
    /// The spec's targets at the fundamental `tuned_hz`, with control of `harmonics`.
    pub fn new(setup: &Setup, mut harmonics: Vec<usize>, tuned_hz: f64) -> Self {
        let (spec, input) = (&setup.spec, setup.spec.excitation.input());
        let undone = |h: usize| input.undo(h as f64 * tuned_hz, Complex64::ONE);
        let sensed = |h: usize| {
            let fundamental = Complex64::from_polar(undone(1).norm(), h as f64 * undone(1).arg());
            (h, spec.target_ratio(h) * fundamental / undone(h))
        };
        let targets = spec.control.targets.iter();
        harmonics.sort_unstable();
        Self {
            harmonics,
            tuned_hz,
            targets: targets.map(|target| sensed(target.harmonic)).collect(),
        }
    }

    /// The same without control of `harmonics`.
    pub(crate) fn without(&self, harmonics: &[usize]) -> Self {
        let mut rest = self.clone();
        rest.harmonics.retain(|h| !harmonics.contains(h));
        rest
    }

    /// The harmonics that are controlled, rising.
    pub fn harmonics(&self) -> &[usize] {
        &self.harmonics
    }

    /// Whether there are any.
    pub fn is_harmonized(&self) -> bool {
        !self.harmonics.is_empty()
    }

    /// The fundamental that the harmonics' gains and targets are made for.
    pub fn tuned_hz(&self) -> f64 {
        self.tuned_hz
    }

    /// The target of harmonic `h` over the fundamental, as the excitation's input shows it.
    pub fn ratio(&self, h: usize) -> Complex64 {
        let target = self.targets.iter().find(|target| target.0 == h);
        target.map_or(Complex64::ZERO, |target| target.1)
    }

    /// Harmonic `h` of the excitation less its target.
    pub fn error(&self, excitation: &Harmonics, h: usize) -> Complex64 {
        let (value, fundamental) = (excitation.coefficients[h], excitation.coefficients[1]);
        match self.ratio(h) {
            Complex64::ZERO => value,
            ratio => {
                value
                    - ratio
                        * Complex64::from_polar(fundamental.norm(), h as f64 * fundamental.arg())
            }
        }
    }

    /// The error that harmonic `h` would have without its drive, by the loop check's response.
    pub fn uncontrolled(&self, check: &LoopCheck, segment: &Segment, h: usize) -> f64 {
        let path = check.responses[0].at(h as f64 * segment.frequency_hz());
        (self.error(segment.excitation(), h) - path * segment.drive().coefficients[h]).norm()
    }

    /// The distortion and the residual, as `points.csv` defines them.
    pub fn impurity(&self, excitation: &Harmonics) -> (f64, f64) {
        let (mut largest, mut power) = (0.0_f64, 2.0 * excitation.remainder_rms.powi(2));
        for h in 2..excitation.coefficients.len() {
            let error = self.error(excitation, h).norm();
            power += error * error;
            if !self.is_harmonized() || self.harmonics.contains(&h) {
                largest = largest.max(error);
            }
        }
        let fundamental = excitation.amplitude(1).max(SILENCE);
        (largest / fundamental, power.sqrt() / fundamental)
    }
}
