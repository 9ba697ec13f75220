use super::identifier::Identifier;
use super::stepped::at_resonance;
use crate::bench::{Bench, Procedure};
use crate::measurement::{Segment, Window};
use crate::results::{DampingMethod, ModalFigures, Point, Status};
use crate::rig_model::Mode;
use crate::state::Step;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind};
use std::f64::consts::TAU;

/// The excitation goes to zero in so many periods. A shorter ramp would ring the higher modes.
const RELEASE_PERIODS: f64 = 2.0;
/// A point has two halves, in each of which the logarithm of the amplitude falls by about this.
const FALL: f64 = 0.06;
/// Points are logged once the excitation is gone, or else once the response has fallen to this share.
const LATEST_START: f64 = 0.6;
/// A decay is given up after this multiple of the periods that it should take.
const PATIENCE: f64 = 20.0;
/// The share of the decay rate to which noise must leave it certain.
const CERTAIN: f64 = 0.015;

/// Goes to a resonance, takes the excitation to zero and holds it there, and logs the natural
/// frequency and the damping while the structure decays.
#[derive(Debug, Clone)]
pub struct RingDown {
    step: Step,
    stop_share: f64,
}

/// The load, and the mode's own part of the displacement.
fn phasors(mode: &Mode, segment: &Segment) -> (Complex64, Complex64) {
    let [excitation, response] = [0, mode.channel].map(|i| segment.channels()[i].coefficients[1]);
    let omega = TAU * segment.frequency_hz();
    let (load, displacement) = mode.sensors.convert(omega, excitation, response);
    (load, displacement - mode.model.residual * load)
}

/// −Dω + jω between two consecutive segments. What is left of the load is taken out by the mode's
/// equation, in which it is so small that the modal constant need be known only roughly.
fn pole(mode: &Mode, [first, second]: &[Segment; 2], sample_s: f64) -> Complex64 {
    let [(load_before, before), (load_after, after)] =
        [first, second].map(|half| phasors(mode, half));
    let [first_s, second_s] = [first, second].map(|half| half.samples() as f64 * sample_s);
    let turns = first.frequency_hz() * first_s + second.frequency_hz() * second_s;
    let seen =
        (2.0 * (after / before).ln() + Complex64::new(0.0, TAU * turns)) / (first_s + second_s);
    let forced = mode.model.modal_constant * (load_before / before + load_after / after) / 2.0;
    seen - forced / (2.0 * seen)
}

impl RingDown {
    /// It starts from `step`, and ends once the response has fallen to `stop_share` of what it was there.
    pub fn new(step: Step, stop_share: f64) -> Self {
        Self {
            step: at_resonance(step),
            stop_share,
        }
    }

    /// The point of two consecutive segments.
    fn point(bench: &Bench, mode: &Mode, halves: [Segment; 2]) -> Result<Point, Fault> {
        let (setup, is_broken) = (&bench.state().setup, halves[1].is_disturbed());
        let pole = pole(mode, &halves, setup.seconds(1));
        let fall = -pole.re * setup.seconds(halves[0].samples());
        let channel = &halves[1].channels()[mode.channel];
        let noise = 2.0 * halves[1].noise_rms(&setup.check, mode.channel)
            / (halves[1].samples() as f64).sqrt();
        let leak = halves[1].hum_leak(&setup.check, mode.channel, 1, 1.0);
        let is_certain = (noise + leak) / channel.amplitude(1) < CERTAIN * fall;
        let rate = setup.check.summary.sample_rate_hz;
        let mut point = bench.judge(&Window::new(halves.into())?.without_drift(mode.channel, rate));
        point.natural_frequency_hz = Some(pole.im / TAU);
        point.damping_ratio = Some(-pole.re / pole.norm());
        if is_broken || !is_certain {
            point.status = if is_broken {
                Status::Unsettled
            } else {
                Status::NoSignal
            };
        }
        Ok(point)
    }
}

#[async_trait::async_trait]
impl Procedure for RingDown {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let mut step = self.step;
        bench.go_to(step).await?;
        let window = bench.hold().await?;
        let start = bench.judge(&window);
        let lost = || {
            Fault::new(
                FaultKind::LostLock,
                "the resonance was not held from a model",
            )
        };
        let mode = *bench.state().modal_mode().ok_or_else(lost)?;
        let (load, displacement) = phasors(&mode, window.whole());
        let mut damping = mode.damping_ratio(start.frequency_hz, load.norm(), displacement.norm());
        let least_damping = damping.min(
            bench
                .loop_check()
                .resonance_near(step.frequency_hz)
                .map_or(damping, |linear| linear.model.damping_ratio()),
        );
        let mut periods_left = PATIENCE * -self.stop_share.ln() / (TAU * least_damping);

        step.is_free = true;
        bench.go_in(step, RELEASE_PERIODS).await?;
        let latency = bench.loop_check().summary.latency_s * start.frequency_hz;
        bench.wait((latency + RELEASE_PERIODS).ceil()).await?;
        let (mut identifier, mut is_logging) = (Identifier::default(), false);
        loop {
            let periods = (FALL / (TAU * damping.max(least_damping / 2.0))).ceil();
            let first = bench.watch(periods).await?;
            let second = bench.watch(periods).await?;
            let share = phasors(&mode, &second).1.norm() / displacement.norm();
            periods_left -= 2.0 * periods;
            if first.order() == second.order() {
                let mut point = Self::point(bench, &mode, [first, second])?;
                damping = point.damping_ratio.unwrap_or(damping);
                is_logging |= point.status.is_ok() || share < LATEST_START.max(self.stop_share);
                if is_logging {
                    let figures =
                        ModalFigures::of(bench.spec(), &bench.loop_check().summary, &point);
                    identifier.describe(bench, &mut point, DampingMethod::Decay, figures);
                    bench.report(point)?;
                }
            }
            bench.show_progress((share.ln() / self.stop_share.ln()).clamp(0.0, 1.0));
            if share <= self.stop_share {
                return Ok(());
            }
            if periods_left < 0.0 {
                let cause = format!(
                    "with the excitation at zero, the response stays at {share:.3} of what it was"
                );
                return Err(Fault::new(FaultKind::LostLock, cause));
            }
        }
    }
}
