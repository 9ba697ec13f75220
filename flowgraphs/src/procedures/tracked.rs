use super::identifier::Identifier;
use super::stepped::at_resonance;
use crate::bench::{Bench, Procedure};
use crate::results::Point;
use crate::spec::Spec;
use crate::state::Step;
use puresine_blocks::device::Fault;

/// Less than this many periods make no point of their own.
const FEWEST_PERIODS: f64 = 4.0;
/// The last point takes up to this many intervals, so that no stub is left.
const LONGEST_LAST: f64 = 1.5;

/// Holds a resonance by its phase while the specimen fatigues, counts the cycles and logs a point
/// each interval.
#[derive(Debug, Clone)]
pub struct TrackedDwell {
    step: Step,
    interval_s: f64,
    /// It ends at the first of these, or once the frequency has moved by the share `stop_shift`.
    duration_s: f64,
    cycles: f64,
    stop_shift: f64,
    done: Tally,
}

#[derive(Debug, Clone, Copy, Default)]
struct Tally {
    seconds: f64,
    cycles: f64,
    first_hz: Option<f64>,
    /// The share by which the last point's frequency lies above the first's.
    shift: f64,
}

impl Tally {
    fn add(&mut self, point: &Point) {
        (self.seconds, self.cycles) = (
            self.seconds + point.periods / point.frequency_hz,
            self.cycles + point.periods,
        );
        self.shift = point.frequency_hz / *self.first_hz.get_or_insert(point.frequency_hz) - 1.0;
    }
}

impl TrackedDwell {
    /// The dwell of a valid spec with `kind = "tracked-dwell"`.
    pub fn from_spec(spec: &Spec) -> Self {
        let [duration_s, cycles, stop_shift] =
            [spec.test.duration_s, spec.test.cycles, spec.test.stop_shift]
                .map(|end| end.unwrap_or(f64::INFINITY));
        Self {
            step: at_resonance(super::steps(spec)[0]),
            interval_s: spec.interval_s(),
            duration_s,
            cycles,
            stop_shift,
            done: Tally::default(),
        }
    }

    /// The periods of the next point, if there is one.
    fn next_periods(&self, hz: f64) -> Option<f64> {
        let left = ((self.duration_s - self.done.seconds) * hz).min(self.cycles - self.done.cycles);
        let periods = if left < LONGEST_LAST * self.interval_s * hz {
            left
        } else {
            self.interval_s * hz
        };
        (left >= FEWEST_PERIODS && self.done.shift.abs() < self.stop_shift).then_some(periods)
    }
}

#[async_trait::async_trait]
impl Procedure for TrackedDwell {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.go_to(self.step).await?;
        // The resonance may be moving already, so it need only be within the tolerances.
        let window = bench
            .settle(bench.spec().tolerances().level / 2.0, true)
            .await?;
        bench.judge(&window);
        let mut identifier = Identifier::default();
        while let Some(periods) = self.next_periods(bench.state().frequency_hz()) {
            let Some(window) = bench.collect(periods).await? else {
                continue;
            };
            let mut point = bench.judge(&window);
            self.done.add(&point);
            point.cycles = Some(self.done.cycles);
            identifier.complete(bench, &mut point);
            bench.report(point)?;
            bench.show_progress(
                (self.done.seconds / self.duration_s).max(self.done.cycles / self.cycles),
            );
        }
        if self.done.shift.abs() >= self.stop_shift {
            let (percent, cycles) = (100.0 * self.done.shift, self.done.cycles);
            bench.note(
                "shift",
                format!("the resonance has moved by {percent:+.2} % after {cycles:.0} cycles, so the dwell ends"),
            );
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        finished.iter().for_each(|point| self.done.add(point));
        if let Some(last) = finished.last() {
            (self.step.level, self.step.frequency_hz) =
                (self.step.level_at(last.frequency_hz), last.frequency_hz);
        }
        true
    }
}
