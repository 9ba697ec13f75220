use super::stepped::are_first_of;
use crate::bench::{Bench, Procedure};
use crate::measurement::Segment;
use crate::results::{Point, Status};
use crate::rig_model::Mode;
use crate::state::Step;
use puresine_blocks::device::{Fault, FaultKind};
use std::f64::consts::TAU;

/// The steps in frequency that one point may take.
const MOST_TRIES: usize = 25;
/// On the way, a step settles only to this share.
const COARSE: f64 = 0.003;
/// Beyond this cotangent of the lag, the resonance is far, and the next step ends at the second.
const FAR: (f64, f64) = (4.0, 2.0);
/// Each further step leaves this share of the cotangent, since a fold may lie just beyond the peak.
const LEFT: f64 = 0.35;
/// From this cotangent on, it goes the whole way.
const NEAR: f64 = 0.2;
/// Two readings tell how the mode stiffens if their squared amplitudes differ by this share of the peak's.
const TELLING: f64 = 0.05;
/// No step changes the frequency by more than this share.
const LONGEST_STEP: f64 = 0.03;

/// Holds a harmonic of the response at phase resonance at each level, while the same harmonic of the
/// excitation is cancelled. That harmonic then lags the excitation's fundamental, raised to its
/// order, by 90° (Volvert and Kerschen 2021).
#[derive(Debug, Clone)]
pub struct Superharmonic {
    steps: Vec<Step>,
    harmonic: usize,
    finished: usize,
    /// The fundamental of the last point.
    last_hz: Option<f64>,
}

/// The harmonic's angular frequency, squared, and the cotangent u of its lag.
#[derive(Debug, Clone, Copy)]
struct Reading {
    square: f64,
    cotangent: f64,
}

/// Near the resonance, (hΩ)² = K + b/(1 + u²) − γ·u. The loop check tells γ, and two readings b.
struct Search {
    damping: f64,
    stiffening: f64,
    last: Option<Reading>,
}

/// The squared amplitude over the peak's.
fn height(cotangent: f64) -> f64 {
    1.0 / (1.0 + cotangent * cotangent)
}

impl Search {
    /// The factor on the frequency for the next step.
    fn next(&mut self, now: Reading) -> f64 {
        let stiffness = |reading: Reading| reading.square + self.damping * reading.cotangent;
        if let Some(last) = self.last {
            let rise = height(now.cotangent) - height(last.cotangent);
            if rise.abs() > TELLING {
                self.stiffening = (stiffness(now) - stiffness(last)) / rise;
            }
        }
        self.last = Some(now);
        let goal = match now.cotangent.abs() {
            ..NEAR => 0.0,
            size if size < FAR.0 => LEFT * now.cotangent,
            _ => FAR.1.copysign(now.cotangent),
        };
        // The flank that overhangs cannot be held, so from there it goes back until the response jumps.
        let stiffening = self.stiffening * f64::from(self.stiffening * now.cotangent > 0.0);
        let change = self.damping * (now.cotangent - goal)
            + stiffening * (height(goal) - height(now.cotangent));
        (1.0 + change / now.square)
            .max(0.0)
            .sqrt()
            .clamp(1.0 - LONGEST_STEP, 1.0 + LONGEST_STEP)
    }
}

impl Superharmonic {
    /// The steps give the levels, and the first one a guess at the fundamental.
    pub fn new(steps: Vec<Step>, harmonic: usize) -> Self {
        Self {
            steps,
            harmonic,
            finished: 0,
            last_hz: None,
        }
    }

    fn read(&self, mode: &Mode, segment: &Segment) -> Reading {
        let (omega, h) = (TAU * segment.frequency_hz(), self.harmonic);
        let [excitation, response] = [0, mode.channel].map(|i| &segment.channels()[i].coefficients);
        let load = mode.sensors.convert(omega, excitation[1], response[1]).0;
        let displacement = mode
            .sensors
            .convert(h as f64 * omega, excitation[h], response[h])
            .1;
        // The sign of the nonlinearity and of the sensor turn it by 180°, which a cotangent ignores.
        let relative = displacement / (load / load.norm()).powi(h as i32);
        Reading {
            square: (h as f64 * omega).powi(2),
            cotangent: -relative.re / relative.im,
        }
    }

    async fn measure(
        &self,
        bench: &mut Bench,
        mode: &Mode,
        step: Step,
        mut hz: f64,
    ) -> Result<Point, Fault> {
        let (band, tolerance) = (bench.loop_check().band, bench.spec().tolerances().phase_deg);
        let mut search = Search {
            damping: mode.model.stiffness.im,
            stiffening: 0.0,
            last: None,
        };
        let mut tries = 0;
        loop {
            if !(band.low_hz..=band.high_hz).contains(&hz) {
                let (low, high) = (band.low_hz, band.high_hz);
                let cause = format!(
                    "the superharmonic resonance leaves the range from {low:.4} to {high:.4} Hz"
                );
                return Err(Fault::new(FaultKind::LostLock, cause));
            }
            tries += 1;
            bench.go_to(Step::new(hz, step.level_at(hz))).await?;
            let is_final =
                tries == MOST_TRIES || search.last.is_some_and(|last| last.cotangent.abs() < NEAR);
            let window = match is_final {
                true => bench.hold().await?,
                false => bench.settle(COARSE, true).await?,
            };
            let reading = self.read(mode, window.whole());
            let is_on_lag = reading.cotangent.atan().abs() <= tolerance.to_radians();
            if is_final && is_on_lag || tries == MOST_TRIES {
                let mut point = bench.judge(&window);
                if point.status.is_ok() && !is_on_lag {
                    point.status = Status::OffPhase;
                }
                return Ok(point);
            }
            hz *= search.next(reading);
        }
    }
}

#[async_trait::async_trait]
impl Procedure for Superharmonic {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let order = self.harmonic as f64;
        let guess_hz = order * self.steps.first().map_or(0.0, |step| step.frequency_hz);
        let Some(&mode) = bench.loop_check().resonance_near(guess_hz) else {
            let cause = bench.loop_check().why_no_resonance(bench.spec(), guess_hz);
            return Err(Fault::new(FaultKind::LostLock, cause));
        };
        let mut hz = self.last_hz.unwrap_or(mode.model.frequency_hz() / order);
        for &step in &self.steps[self.finished..] {
            let mut point = self.measure(bench, &mode, step, hz).await?;
            hz = point.frequency_hz;
            point.natural_frequency_hz = Some(order * hz);
            bench.report(point)?;
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        self.finished = finished.len();
        self.last_hz = finished.last().map(|point| point.frequency_hz);
        are_first_of(&self.steps, finished)
    }

    fn points(&self) -> Option<usize> {
        Some(self.steps.len())
    }
}
