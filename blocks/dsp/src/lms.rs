use super::{Adjustable, Phase, check_order};
use crate::error::{Checked, positive, require};
use crate::simd::vectorized;
use num_complex::Complex64;

/// Widrow's least-mean-squares filter as a running estimate of Fourier coefficients 0 to H.
///
/// Averaged over a period, each coefficient follows the true one as a first-order low-pass
/// with the cutoff ωLP. The filter diverges unless ωLP·(H + 1) is below the sample rate.
#[derive(Debug, Clone)]
pub struct Lms {
    sample_rate_hz: f64,
    step_size: f64,
    coefficients: Vec<Complex64>,
    /// How many of them are estimated. The rest are zero.
    active: usize,
    powers: Vec<Complex64>,
}

/// Changes to an [`Lms`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum LmsCommand {
    /// Sets the cutoff ωLP, in rad/s.
    Cutoff(f64),
    /// Estimates harmonics up to this one only, and gives zero for the others. It saves their cost.
    Order(usize),
}

impl Lms {
    /// An estimator of harmonics 0 to `order` that starts from zero.
    pub fn from_cutoff(sample_rate_hz: f64, order: usize, cutoff_rad_per_s: f64) -> Checked<Self> {
        check_order(order)?;
        let mut lms = Self {
            sample_rate_hz: positive("sample_rate_hz", sample_rate_hz)?,
            step_size: 0.0,
            coefficients: vec![Complex64::ZERO; order + 1],
            active: order + 1,
            powers: vec![Complex64::ZERO; order + 1],
        };
        lms.apply(&LmsCommand::Cutoff(cutoff_rad_per_s))?;
        Ok(lms)
    }

    /// The highest harmonic, H.
    pub fn order(&self) -> usize {
        self.coefficients.len() - 1
    }

    /// Takes one sample and returns the coefficients. A sample that is not finite is skipped.
    #[inline(always)]
    pub fn step(&mut self, sample: f64, phase: &Phase) -> &[Complex64] {
        // With the usual orders known at compile time, the loops unroll and the powers stay in registers.
        macro_rules! unrolled {
            ($($width:literal)*) => {
                match self.active {
                    $($width => step_with(&mut self.coefficients[..$width], &mut [Complex64::ZERO; $width], sample, phase, self.step_size),)*
                    _ => step_with(&mut self.coefficients[..self.active], &mut self.powers[..self.active], sample, phase, self.step_size),
                }
            };
        }
        unrolled!(4 5 6 8);
        &self.coefficients
    }

    /// [`step`](Self::step)s through a run of samples, and writes each one's coefficients.
    #[doc(hidden)]
    pub fn run(&mut self, samples: &[f32], phases: &[Phase], estimates: &mut [Complex64]) {
        vectorized(
            #[inline(always)]
            || self.run_inline(samples, phases, estimates),
        );
    }

    #[inline(always)]
    fn run_inline(&mut self, samples: &[f32], phases: &[Phase], estimates: &mut [Complex64]) {
        let (width, inputs) = (self.coefficients.len(), samples.iter().zip(phases));
        if let Ok(stored) = <&mut [Complex64; 8]>::try_from(&mut self.coefficients[..])
            && self.active == width
        {
            // The usual order stays in registers from sample to sample.
            let mut coefficients = *stored;
            let slots = &mut estimates.as_chunks_mut::<8>().0[..inputs.len()];
            // The powers wait where the estimates will go, from where they load into wide registers.
            for (slot, phase) in slots.iter_mut().zip(phases) {
                fill_powers(slot, phase);
            }
            for (slot, &sample) in slots.iter_mut().zip(samples) {
                update(&mut coefficients, slot, sample.into(), self.step_size);
                *slot = coefficients;
            }
            *stored = coefficients;
        } else {
            for ((&sample, phase), estimates) in inputs.zip(estimates.chunks_exact_mut(width)) {
                estimates.copy_from_slice(self.step(sample.into(), phase));
            }
        }
    }
}

#[inline(always)]
fn step_with(
    coefficients: &mut [Complex64],
    powers: &mut [Complex64],
    sample: f64,
    phase: &Phase,
    step_size: f64,
) {
    fill_powers(powers, phase);
    update(coefficients, powers, sample, step_size);
}

/// `exp(−j·h·τ)` for h = 0, 1, 2, …
#[inline(always)]
fn fill_powers(powers: &mut [Complex64], phase: &Phase) {
    for (stored, power) in powers.iter_mut().zip(phase.conjugate().harmonics()) {
        *stored = power;
    }
}

#[inline(always)]
fn update(coefficients: &mut [Complex64], powers: &[Complex64], sample: f64, step_size: f64) {
    // Each sample waits for the one before, so the sum is split to shorten that chain. Real and
    // imaginary parts stay apart until the end, so that they share SIMD registers.
    let mut sums = [Complex64::new(-0.0, -0.0); 4];
    for (coefficient, power) in coefficients.iter().zip(powers) {
        let term = Complex64::new(coefficient.re * power.re, coefficient.im * power.im);
        sums = [sums[1], sums[2], sums[3], sums[0] + term];
    }
    let sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    let correction = (sample - (sum.re + sum.im)) * step_size;
    if correction.is_finite() {
        coefficients
            .iter_mut()
            .zip(powers)
            .for_each(|(coefficient, power)| *coefficient += *power * correction);
    }
}

impl Adjustable for Lms {
    type Command = LmsCommand;

    fn apply(&mut self, command: &LmsCommand) -> Checked {
        match *command {
            LmsCommand::Cutoff(cutoff) => {
                let bound = self.sample_rate_hz / self.coefficients.len() as f64;
                let wanted = format!("positive and below {bound:.1}, where the estimator diverges");
                require(
                    "cutoff_rad_per_s",
                    cutoff,
                    cutoff > 0.0 && cutoff < bound,
                    &wanted,
                )?;
                self.step_size = 2.0 * cutoff / self.sample_rate_hz;
            }
            LmsCommand::Order(order) => {
                require(
                    "order",
                    order as f64,
                    (1..=self.order()).contains(&order),
                    "from 1 to the estimator's own",
                )?;
                self.active = order + 1;
                self.coefficients[self.active..].fill(Complex64::ZERO);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_gives_what_its_steps_give_at_any_order() {
        let phases = Vec::from_iter((0..50).map(|i| Phase::from_radians(0.1 * f64::from(i), 16.0)));
        let mut samples = Vec::from_iter((0..50_u16).map(|i| f32::from(i * i).sin()));
        samples[20] = f32::NAN;
        for order in 2..10 {
            let mut stepped = Lms::from_cutoff(1000.0, order, 20.0).unwrap();
            let mut found = vec![Complex64::ZERO; 50 * (order + 1)];
            stepped.clone().run(&samples, &phases, &mut found);
            for ((&sample, phase), found) in
                samples.iter().zip(&phases).zip(found.chunks(order + 1))
            {
                assert_eq!(found, stepped.step(sample.into(), phase));
            }
        }
    }
}
