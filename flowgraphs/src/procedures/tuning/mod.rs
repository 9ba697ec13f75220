//! The paper's tuning procedure.

mod cutoff;
mod onset;
mod write_back;

pub use cutoff::cutoff_for_noise;

use crate::bench::{Bench, Procedure};
use crate::spec::{Compensation, Method, Spec};
use crate::state::Adaptation;
use crate::state::Step;
use onset::Swept;
use puresine_blocks::device::{Fault, FaultKind};
use serde::Serialize;
use std::f64::consts::TAU;
use std::sync::{Arc, OnceLock};

/// The steps of the test that the survey and the verification visit, at most.
const MOST_STEPS: usize = 7;
/// They are far apart, so they are approached slowly to stay on the branch.
const RAMP_PERIODS: f64 = 60.0;
/// Distortion that shows the nonlinearity clearly enough to tune on.
const NOTICEABLE: f64 = 0.01;
/// The survey only ranks the points, so it settles coarsely.
const SURVEY_SETTLING: f64 = 0.01;
/// The trials must tell a small wander from a transient.
const TRIAL_SETTLING: f64 = 0.001;
/// The cutoff stays at this share of the one at which the sampled estimator diverges.
const CUTOFF_BY_RATE: f64 = 0.25;
/// The segments that a frozen drive needs to reach the sensors and settle there.
const CALMING_SEGMENTS: f64 = 5.0;
/// The noise is judged over so many periods, but no more samples than fit in a little memory.
const CAPTURE_PERIODS: f64 = 100.0;
const MOST_CAPTURED: f64 = 1e6;
/// Long enough for a slow instability to show.
const PROVING_SEGMENTS: f64 = 60.0;

/// What tuning found. Barred gains are the paper's: k̄p = kp·gain and k̄i = ki·gain/ωLP.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Tuning {
    /// The test without harmonization.
    pub survey: Vec<SurveyPoint>,
    /// Where the gains were tuned.
    pub representative_hz: f64,
    /// The harmonics to control.
    pub harmonics: Vec<usize>,
    /// The estimator's cutoff.
    pub cutoff_rad_per_s: f64,
    /// The proportional gains that were tried, without integral gain.
    pub kp_trials: Vec<Trial>,
    /// The integral gains that were tried, with half the critical proportional gain.
    pub ki_trials: Vec<Trial>,
    /// The k̄p at which oscillation began.
    pub kp_onset: f64,
    /// The k̄i at which oscillation began.
    pub ki_onset: f64,
    /// The proportional gain to use, in V/unit.
    pub kp: f64,
    /// The integral gain to use, in V/(unit·s).
    pub ki: f64,
}

/// One point of the survey.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SurveyPoint {
    /// The fundamental.
    pub frequency_hz: f64,
    /// The largest harmonic over the fundamental.
    pub distortion: f64,
}

/// One gain that was tried.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Trial {
    /// k̄p or k̄i.
    pub gain: f64,
    /// How much the drive wandered at the end, times the loop's gain, over the excitation.
    pub wander: f64,
}

/// The tuning procedure, for a spec that [`Tuner::new`] has prepared.
pub struct Tuner {
    steps: Vec<Step>,
    found: Arc<OnceLock<Tuning>>,
}

impl Tuner {
    /// Takes the steps from a valid `spec`, and clears its harmonics' gains.
    pub fn new(spec: &mut Spec) -> Self {
        let all = super::steps(spec);
        let picks = MOST_STEPS.min(all.len());
        let mut steps: Vec<Step> = (0..picks)
            .map(|i| all[i * (all.len() - 1) / (picks - 1).max(1)])
            .collect();
        steps.iter_mut().for_each(|step| step.drive_factor = None);
        let control = &mut spec.control;
        control.harmonics.take_if(|harmonics| harmonics.is_empty());
        control.compensation.get_or_insert(Compensation::Latency);
        control.gains.clear();
        control.add_harmonics = Some(false);
        (control.method, control.adapt_harmonics) = (Some(Method::Feedback), Some(false));
        (control.cutoff_rad_per_s, control.kp, control.ki) = (None, Some(0.0), Some(0.0));
        Self {
            steps,
            found: Arc::default(),
        }
    }

    /// Where the tuning will be once the procedure has finished.
    pub fn found(&self) -> Arc<OnceLock<Tuning>> {
        self.found.clone()
    }

    async fn survey(&self, bench: &mut Bench) -> Result<Vec<SurveyPoint>, Fault> {
        let mut survey = Vec::new();
        for &step in &self.steps {
            bench.go_in(step, RAMP_PERIODS).await?;
            let window = bench.settle(SURVEY_SETTLING, false).await?;
            let point = bench.judge(&window);
            survey.push(SurveyPoint {
                frequency_hz: point.frequency_hz,
                distortion: point.distortion,
            });
        }
        Ok(survey)
    }

    /// The highest cutoff that the noise allows. The default is its upper bound: above a tenth
    /// of the fundamental, or the inverse of the latency, the loop is not robust.
    async fn choose_cutoff(bench: &mut Bench, hz: f64) -> Result<f64, Fault> {
        let (summary, order) = (bench.loop_check().summary.clone(), bench.spec().order());
        let highest = bench.gains().cutoff_rad_per_s * hz / bench.loop_check().band.low_hz;
        let highest = highest
            .min(1.0 / summary.latency_s)
            .min(CUTOFF_BY_RATE * summary.sample_rate_hz / (order + 1) as f64);
        bench.set_manual(true);
        bench
            .wait(CALMING_SEGMENTS * bench.segment_periods())
            .await?;
        let (segment, raw) = bench
            .capture((CAPTURE_PERIODS / hz * summary.sample_rate_hz).min(MOST_CAPTURED) as usize)
            .await?;
        bench.set_manual(false);
        let tolerance = bench.spec().distortion_tolerance();
        let cutoff = cutoff_for_noise(
            &raw,
            segment.excitation(),
            summary.sample_rate_hz,
            order,
            tolerance,
            highest,
        );
        if cutoff.is_none() {
            bench.note(
                "tuning",
                "the noise is too strong for the distortion tolerance at any practical cutoff",
            );
        }
        Ok(cutoff.unwrap_or((TAU * hz / 100.0).min(highest)))
    }

    /// Measures every step. Wherever the loop begins to oscillate the gains are halved, and then
    /// all is done again.
    async fn verify(&self, bench: &mut Bench) -> Result<(), Fault> {
        // The spec can hold only one pair of gains, so no harmonic may have its own.
        bench.set_adaptation(Adaptation::Shared);
        loop {
            let (gains, mut points) = (bench.gains(), Vec::new());
            for &step in &self.steps {
                bench.go_in(step, RAMP_PERIODS).await?;
                bench
                    .wait(PROVING_SEGMENTS * bench.segment_periods())
                    .await?;
                let window = bench.hold().await?;
                points.push(bench.judge(&window));
            }
            if bench.gains() == gains {
                return points.into_iter().try_for_each(|point| bench.report(point));
            }
        }
    }
}

#[async_trait::async_trait]
impl Procedure for Tuner {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let survey = self.survey(bench).await?;
        let worst = survey
            .iter()
            .map(|point| point.distortion)
            .fold(0.0, f64::max);
        let chosen = survey
            .iter()
            .position(|point| point.distortion >= NOTICEABLE.min(worst));
        let chosen =
            chosen.ok_or_else(|| Fault::new(FaultKind::Setup, "the survey measured nothing"))?;
        let hz = survey[chosen].frequency_hz;
        // From the start again, so that it is reached as the survey reached it.
        for &step in &self.steps[..=chosen] {
            bench.go_in(step, RAMP_PERIODS).await?;
        }
        // The trials oscillate on purpose, which only a response sensor tells from the mode's own motion.
        if bench.spec().responses.is_empty() {
            bench.leave_model()?;
        }
        bench.settle(TRIAL_SETTLING, false).await?;
        let cutoff_rad_per_s = Self::choose_cutoff(bench, hz).await?;
        bench.note(
            "tuning",
            format!("tuning at {hz:.4} Hz, with a cutoff of {cutoff_rad_per_s:.4} rad/s"),
        );
        bench.set_gains(cutoff_rad_per_s, 0.0, 0.0);
        let (kp_onset, kp_trials) = onset::find(bench, Swept::Proportional).await?;
        let (ki_onset, ki_trials) = onset::find(bench, Swept::Integral).await?;
        self.verify(bench).await?;
        let (harmonics, kp, ki) = (bench.spec().harmonics(), bench.gains().kp, bench.gains().ki);
        self.found.get_or_init(|| Tuning {
            survey,
            representative_hz: hz,
            harmonics,
            cutoff_rad_per_s,
            kp_trials,
            ki_trials,
            kp_onset,
            ki_onset,
            kp,
            ki,
        });
        Ok(())
    }
}
