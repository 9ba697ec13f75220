use crate::bench::{Bench, Procedure};
use crate::measurement::Window;
use crate::results::Point;
use crate::state::Step;
use nalgebra::{DMatrix, DVector};
use num_complex::Complex64;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::HarmonicCommand;

/// The paper's stopping rule: each real and imaginary part, as a share of the level.
const STOP: f64 = 0.005;
/// Each measurement settles only as far as that rule needs.
const SETTLING: f64 = 0.001;
/// A finite difference moves the excitation by about this share of the level.
const DIFFERENCE: f64 = 0.03;
const MOST_ITERATIONS: usize = 15;
const RAMP_PERIODS: f64 = 4.0;

/// The iterative state of the art, for comparison: a stepped sine that solves for the drive's
/// coefficients by Newton's method.
///
/// As the paper describes it, the Jacobian comes from finite differences in the first and every
/// second iteration, and from Broyden's update in the others. Each point starts from the last
/// one's solution, and each measurement lasts only until it has settled.
#[derive(Debug, Clone)]
pub struct Iterative {
    steps: Vec<Step>,
    finished: usize,
}

impl Iterative {
    /// The steps, in order.
    pub fn new(steps: Vec<Step>) -> Self {
        Self { steps, finished: 0 }
    }
}

/// The unknowns are the drive's fundamental, then each harmonic's real and imaginary part.
struct Solver<'a> {
    bench: &'a mut Bench,
    harmonics: Vec<usize>,
    step: Step,
}

impl Solver<'_> {
    async fn measure(&mut self) -> Result<(DVector<f64>, Window), Fault> {
        let window = self.bench.settle(SETTLING, false).await?;
        let excitation = window.whole().excitation();
        let errors = self
            .harmonics
            .iter()
            .map(|&h| self.bench.state().waveform.error(excitation, h))
            .flat_map(|error| [error.re, error.im]);
        let errors: Vec<f64> = [excitation.amplitude(1) - self.step.level]
            .into_iter()
            .chain(errors)
            .collect();
        Ok((DVector::from_vec(errors) / self.step.level, window))
    }

    async fn evaluate(&mut self, drive: &DVector<f64>) -> Result<(DVector<f64>, Window), Fault> {
        self.bench
            .set_drive(drive[0], RAMP_PERIODS / self.step.frequency_hz);
        for (&harmonic, parts) in self.harmonics.iter().zip(drive.as_slice()[1..].chunks(2)) {
            self.bench.send(HarmonicCommand::Drive {
                harmonic,
                volts: Complex64::new(parts[0], parts[1]),
            });
        }
        self.bench.wait(RAMP_PERIODS).await?;
        self.measure().await
    }

    async fn jacobian(
        &mut self,
        drive: &DVector<f64>,
        errors: &DVector<f64>,
    ) -> Result<DMatrix<f64>, Fault> {
        let mut jacobian = DMatrix::zeros(drive.len(), drive.len());
        for i in 0..drive.len() {
            let volts = DIFFERENCE
                * if i == 0 {
                    drive[0]
                } else {
                    self.step.level / self.bench.loop_check().summary.gain
                };
            let mut moved = drive.clone();
            moved[i] += volts;
            jacobian.set_column(i, &((self.evaluate(&moved).await?.0 - errors) / volts));
        }
        Ok(jacobian)
    }

    /// Moves `drive` to the solution, and returns the last measurement and the iterations.
    async fn solve(&mut self, drive: &mut DVector<f64>) -> Result<(Window, usize), Fault> {
        let (mut errors, mut window) = self.measure().await?;
        let mut jacobian = DMatrix::zeros(0, 0);
        for iteration in 0..MOST_ITERATIONS {
            if errors.amax() < STOP {
                return Ok((window, iteration));
            }
            if iteration % 2 == 0 {
                jacobian = self.jacobian(drive, &errors).await?;
            }
            let Some(change) = jacobian
                .clone()
                .lu()
                .solve(&-&errors)
                .filter(|change| change.norm().is_normal())
            else {
                break;
            };
            // A poor Jacobian must not throw the drive far.
            let change = &change * (0.5 * drive[0] / change.amax()).min(1.0);
            *drive += &change;
            let before = errors;
            (errors, window) = self.evaluate(drive).await?;
            jacobian += (&errors - before - &jacobian * &change) * change.transpose()
                / change.norm_squared();
        }
        Ok((window, MOST_ITERATIONS))
    }
}

#[async_trait::async_trait]
impl Procedure for Iterative {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let harmonics = bench.spec().harmonics();
        let mut drive = DVector::zeros(1 + 2 * harmonics.len());
        bench.set_manual(true);
        // Each solution starts from the last, so a resumed run solves the finished steps again.
        for (index, &step) in self.steps.iter().enumerate() {
            bench.go_to(step).await?;
            drive[0] = bench
                .watch(bench.segment_periods())
                .await?
                .drive()
                .amplitude(1);
            let (window, iterations) = Solver {
                bench,
                harmonics: harmonics.clone(),
                step,
            }
            .solve(&mut drive)
            .await?;
            let point = bench.judge(&window);
            if index >= self.finished {
                bench.note(
                    "iterations",
                    format!("{iterations} at {:.4} Hz", step.frequency_hz),
                );
                bench.report(point)?;
            }
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        self.finished = finished.len();
        super::stepped::are_first_of(&self.steps, finished)
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}
