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
const LATEST_START: f64 = 0.5;
/// A decay is given up after this multiple of the periods that it should take.
const PATIENCE: f64 = 20.0;
/// The share of the decay rate to which noise must leave it certain.
const CERTAIN: f64 = 0.015;
/// The most that the load which is left may add to the pole, as a share of the decay rate. It is taken
/// out with the modal constant, and at this share a constant that is 5 % off costs 2.5 %.
const MOST_FORCED: f64 = 0.5;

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

/// −Dω + jω of the response as it is, between two consecutive segments.
fn seen(mode: &Mode, pair: &[Segment], sample_s: f64) -> Complex64 {
    let [first, second] = [&pair[0], &pair[1]];
    let [first_s, second_s] = [first, second].map(|half| half.samples() as f64 * sample_s);
    let turns = first.frequency_hz() * first_s + second.frequency_hz() * second_s;
    let growth = (phasors(mode, second).1 / phasors(mode, first).1).ln();
    (2.0 * growth + Complex64::new(0.0, TAU * turns)) / (first_s + second_s)
}

/// The same in the middle of four segments, and what the load that is left has added to it.
fn pole(mode: &Mode, segments: &[Segment], sample_s: f64) -> (Complex64, Complex64) {
    let [before, mut middle, after] = [0, 1, 2].map(|i| seen(mode, &segments[i..], sample_s));
    // A velocity or an acceleration was converted at the oscillator's frequency, which trails the mode's.
    let lead = |index: usize, from: Complex64, to: Complex64| {
        let [early, late] = [index - 1, index + 1]
            .map(|i| (segments[i].samples() + segments[index].samples()) as f64);
        ((late * from.im + early * to.im) / (early + late) / segments[index].frequency_hz()).ln()
    };
    let overtaking = lead(2, middle, after) - lead(1, before, middle);
    let apart_s = (segments[1].samples() + segments[2].samples()) as f64 * sample_s / 2.0;
    middle.re -= f64::from(mode.sensors.response_derivative) * overtaking / apart_s;
    let ratios = segments[1..3]
        .iter()
        .map(|half| phasors(mode, half))
        .map(|(load, own)| load / own);
    let forced = mode.model.modal_constant * ratios.sum::<Complex64>() / 2.0;
    (middle, forced / (2.0 * middle))
}

impl RingDown {
    /// It starts from `step`, and ends once the response has fallen to `stop_share` of what it was there.
    pub fn new(step: Step, stop_share: f64) -> Self {
        Self {
            step: at_resonance(step),
            stop_share,
        }
    }

    /// The point of the middle two of four consecutive segments.
    fn point(bench: &Bench, mode: &Mode, segments: &[Segment]) -> Result<Point, Fault> {
        let (setup, last) = (&bench.state().setup, &segments[2]);
        let (seen, forced) = pole(mode, segments, setup.seconds(1));
        let free = seen - forced;
        let window = Window::new(segments[1..3].into())?;
        let mut point = bench.judge(&window.without_drift(mode.channel, setup));
        point.frequency_hz = seen.im / TAU;
        point.natural_frequency_hz = Some(free.im / TAU);
        point.damping_ratio = Some(-free.re / free.norm());

        let fall =
            -free.re * setup.seconds(last.samples()) * last.channels()[mode.channel].amplitude(1);
        let noise =
            2.0 * last.noise_rms(&setup.check, mode.channel) / (last.samples() as f64).sqrt();
        let hum = last.hum_leak(&setup.check, mode.channel, 1, 1.0);
        if segments[1..].iter().any(Segment::is_disturbed) {
            point.status = Status::Unsettled;
        } else if noise + hum > CERTAIN * fall {
            point.status = if hum > noise {
                Status::Hum
            } else {
                Status::NoSignal
            };
        } else if forced.norm() > MOST_FORCED * -free.re {
            point.status = Status::OffLevel;
        }
        Ok(point)
    }
}

#[async_trait::async_trait]
impl Procedure for RingDown {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.go_to(self.step).await?;
        let window = bench.hold().await?;
        let start = bench.judge(&window);
        let lost = || {
            Fault::new(
                FaultKind::LostLock,
                "the loop check has not found the resonance",
            )
        };
        let mode = *bench
            .loop_check()
            .resonance_near(self.step.frequency_hz)
            .ok_or_else(lost)?;
        let (load, displacement) = phasors(&mode, window.whole());
        let mut damping = mode.damping_ratio(start.frequency_hz, load.norm(), displacement.norm());
        let least_damping = damping.min(mode.model.damping_ratio());
        let mut periods_left = PATIENCE * -self.stop_share.ln() / (TAU * least_damping);

        bench
            .go_in(
                Step {
                    is_free: true,
                    ..self.step
                },
                RELEASE_PERIODS,
            )
            .await?;
        let latency = bench.state().latency_s() * start.frequency_hz;
        bench
            .wait((latency + RELEASE_PERIODS / 2.0).round())
            .await?;
        let mut segments = vec![bench.watch(1.0).await?];
        let (mut identifier, mut is_logging) = (Identifier::default(), false);
        loop {
            let periods = (FALL / (TAU * damping.max(least_damping / 2.0))).ceil();
            while segments.len() < 4 {
                segments.push(bench.watch(periods).await?);
                periods_left -= periods;
            }
            let share = phasors(&mode, &segments[2]).1.norm() / displacement.norm();
            if segments[1].order() == segments[2].order() {
                let mut point = Self::point(bench, &mode, &segments)?;
                damping = point.damping_ratio.unwrap_or(damping);
                is_logging |= point.status.is_ok() || share < LATEST_START.max(self.stop_share);
                if is_logging {
                    let figures =
                        ModalFigures::of(bench.spec(), &bench.loop_check().summary, &point);
                    identifier.describe(bench, &mut point, DampingMethod::Decay, figures);
                    bench.report(point)?;
                }
            }
            segments.drain(..2);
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
