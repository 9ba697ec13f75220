use crate::bench::{Bench, Procedure};
use crate::loop_check::LoopCheck;
use crate::measurement::{Segment, Window};
use crate::results::{Point, Status};
use crate::spec::{Profile, Spec, Sweep};
use crate::state::Step;
use num_complex::Complex64;
use puresine_blocks::device::Fault;
use std::ops::Range;

/// Where the intervals are left open, a sweep has at least so many points of at least so many periods.
const USUAL: (f64, f64) = (200.0, 20.0);
/// They are shorter where a response's FRF would change by more than this share in one. At a
/// resonance that is about a fifteenth of its half-power bandwidth.
const CHANGE: f64 = 0.13;
/// The share by which a given interval may flatten a response.
const MOST_SMEAR: f64 = 0.02;
/// A resumed sweep comes from this many octaves before its next point, on the way that it had come.
const RUN_UP: f64 = 0.5;
/// The periods after a step in which the loop catches up with it.
const STEP_TAIL: f64 = 4.0;
/// A change within this many standard deviations is noise, which must not shorten or mark a point.
const DEVIATIONS: f64 = 4.0;
/// A point is at most this many times as long as the last, since a peak may lie ahead.
const MOST_LENGTHENING: f64 = 1.5;

/// Settles at the start, then sweeps there and back, and logs a point each interval. After a
/// disturbance it goes back to the start of the interval.
#[derive(Debug, Clone)]
pub struct SweptSine {
    first: Sweep,
    sweeps: usize,
    profile: Profile,
    /// The ends of the ramps that stand for steps in the profile or in a notch. Nothing is logged on them.
    ramps: Vec<[f64; 2]>,
    /// In each sweep, where the spec fixes them.
    intervals: Option<usize>,
    /// The sweep that is being logged, counted from 1, and the time into it at which its next point begins.
    number: usize,
    logged_s: f64,
}

/// The most that a response over the excitation has changed from one segment to another, beyond its noise.
fn change(from: &Segment, to: &Segment) -> f64 {
    let of = |channel: usize| {
        let ratio = |segment: &Segment| {
            segment.channels()[channel].coefficients[1] / segment.excitation().coefficients[1]
        };
        let doubt = |segment: &Segment| {
            [0, channel]
                .map(|i| segment.uncertainty(i + 1) / segment.channels()[i].amplitude(1))
                .iter()
                .sum::<f64>()
        };
        (ratio(to) / ratio(from)).ln().norm() - DEVIATIONS * doubt(from).min(doubt(to))
    };
    (1..to.channels().len()).map(of).fold(0.0, f64::max)
}

/// The most by which a response over the excitation differs between a window's middle and its mean,
/// beyond its noise. A slope makes no difference, but a peak or a dip does.
fn smear(window: &Window) -> f64 {
    let parts = window.parts();
    let middle = [&parts[(parts.len() - 1) / 2], &parts[parts.len() / 2]];
    let of = |channel: usize| {
        let ratio = |part: &Segment| {
            part.channels()[channel].coefficients[1] / part.excitation().coefficients[1]
        };
        let mean = parts.iter().map(ratio).sum::<Complex64>() / parts.len() as f64;
        let largest = parts
            .iter()
            .map(|part| ratio(part).norm())
            .fold(0.0, f64::max);
        // A last part that is longer than the others moves the middle a little.
        let step =
            (ratio(middle[0]) - ratio(&parts[(parts.len() / 2 + 1).min(parts.len() - 1)])).norm();
        let noise =
            DEVIATIONS * middle[0].uncertainty(channel + 1) / middle[0].excitation().amplitude(1);
        (((ratio(middle[0]) + ratio(middle[1])) / 2.0 - mean).norm()
            - noise
            - step / parts.len() as f64)
            / largest
    };
    (1..window.whole().channels().len())
        .map(of)
        .fold(0.0, f64::max)
}

impl SweptSine {
    /// The sweeps of a valid spec with `kind = "swept-sine"`.
    ///
    /// # Panics
    /// With any other spec.
    pub fn from_spec(spec: &Spec) -> Self {
        let first = spec.sweep().expect("the spec of a swept sine");
        let intervals = spec
            .test
            .interval_s
            .map(|interval_s| ((first.duration_s / interval_s).round() as usize).max(1));
        let (profile, mut ramps) = spec.profile().eased(&first);
        let notches = (1..=spec.responses.len()).filter_map(|channel| spec.notch_profile(channel));
        ramps.extend(notches.flat_map(|notch| notch.eased(&first).1));
        Self {
            first,
            sweeps: spec.test.sweeps.unwrap_or(1),
            profile,
            ramps,
            intervals,
            number: 1,
            logged_s: 0.0,
        }
    }

    fn step_at(&self, number: usize, seconds: f64) -> Step {
        let hz = self.first.numbered(number).hz_at(seconds);
        Step::new(hz, self.profile.at(hz))
    }

    pub(super) fn waypoints(&self) -> Vec<Step> {
        (0..=12)
            .map(|i| self.step_at(1, f64::from(i) / 12.0 * self.first.duration_s))
            .collect()
    }

    /// Sets off from `seconds` into sweep `number`.
    fn set_off(&self, bench: &mut Bench, number: usize, seconds: f64) -> Result<(), Fault> {
        let (sweep, profile) = (self.first.numbered(number), self.profile.clone());
        bench.sweep(
            sweep.end_hz,
            sweep.duration_s - seconds,
            sweep.logarithmic,
            move |hz| profile.at(hz),
        )
    }

    /// The time into the sweep that has been heard, unless the sweep was stopped.
    fn heard_s(&self, bench: &Bench) -> Option<f64> {
        bench
            .state()
            .sweep()
            .map(|(rest, heard_s)| self.first.duration_s - rest.duration_s + heard_s)
    }

    /// Comes to the next point as the aborted run did, without logging. Returns whether it is under way.
    async fn run_up(&self, bench: &mut Bench) -> Result<bool, Fault> {
        let (whole_s, here_hz) = (
            self.first.duration_s,
            self.step_at(self.number, self.logged_s).frequency_hz,
        );
        let length_s =
            (RUN_UP * std::f64::consts::LN_2 * here_hz / self.first.speed_at(here_hz)).min(whole_s);
        let legs = match self.logged_s - length_s {
            from_s @ ..0.0 if self.number > 1 => {
                vec![
                    (self.number - 1, whole_s + from_s, whole_s),
                    (self.number, 0.0, self.logged_s),
                ]
            }
            from_s => vec![(self.number, from_s.max(0.0), self.logged_s)],
        };
        bench.measure(self.step_at(legs[0].0, legs[0].1)).await?;
        for (number, from_s, to_s) in legs {
            self.set_off(bench, number, from_s)?;
            if to_s > from_s {
                let Some(window) = bench
                    .collect(self.first.numbered(number).periods(from_s, to_s))
                    .await?
                else {
                    return Ok(false);
                };
                bench.judge(&window);
            }
        }
        Ok(true)
    }

    /// Lets any step pass that leaves no room for a point before it. Returns the times from now to the
    /// next step or the end, unless the sweep was stopped.
    async fn pass_steps(&self, bench: &mut Bench) -> Result<Option<Range<f64>>, Fault> {
        let sweep = self.first.numbered(self.number);
        let times = |ramp: &[f64; 2]| {
            let [a, b] = ramp.map(|hz| sweep.seconds_to(hz));
            a.min(b)..a.max(b)
        };
        let has_room =
            |from_s, to_s| sweep.periods(from_s, to_s) >= LoopCheck::SHORTEST_SWEEP_POINT;
        while let Some(now_s) = self.heard_s(bench) {
            let ahead = self.ramps.iter().map(times);
            let ahead = ahead.filter(|ramp| {
                ramp.end > now_s
                    && has_room(
                        ramp.end + STEP_TAIL / sweep.hz_at(ramp.end),
                        sweep.duration_s,
                    )
            });
            match ahead.min_by(|a, b| a.start.total_cmp(&b.start)) {
                None => return Ok(Some(now_s..sweep.duration_s)),
                Some(ramp) if has_room(now_s, ramp.start) => return Ok(Some(now_s..ramp.start)),
                Some(ramp) => {
                    bench
                        .wait(sweep.periods(now_s, ramp.end) + STEP_TAIL)
                        .await?
                }
            }
        }
        Ok(None)
    }

    /// Measures the next point, in at most `periods` where that is open, and moves on.
    async fn collect(
        &mut self,
        bench: &mut Bench,
        periods: &mut f64,
    ) -> Result<Option<Window>, Fault> {
        let (sweep, shortest) = (
            self.first.numbered(self.number),
            LoopCheck::SHORTEST_SWEEP_POINT,
        );
        let Some(Range {
            start: from_s,
            end: clear_s,
        }) = self.pass_steps(bench).await?
        else {
            return Ok(None);
        };
        if let Some(intervals) = self.intervals {
            let interval_s = sweep.duration_s / intervals as f64;
            let end_s = |count: f64| count / intervals as f64 * sweep.duration_s;
            let mut count = (self.logged_s / interval_s).round() + 1.0;
            // A step may have taken up the interval.
            while !self.ramps.is_empty()
                && count < intervals as f64
                && sweep.periods(from_s, end_s(count)) < shortest / 2.0
            {
                count += 1.0;
            }
            let to_s = end_s(count);
            let window = bench
                .collect(sweep.periods(from_s, to_s.min(clear_s)))
                .await?;
            return Ok(window.inspect(|_| self.logged_s = to_s));
        }
        let usual = (sweep.hz_at(from_s) * sweep.duration_s / USUAL.0).max(USUAL.1);
        let (wanted, left) = (
            periods.min(usual).max(shortest).round(),
            sweep.periods(from_s, clear_s),
        );
        let length = if left < wanted + shortest {
            left
        } else {
            wanted
        };
        // Across a change of the largest control sensor, the mean of each would be below the level.
        let setup = bench.state().setup.clone();
        let held = |part: &Segment| setup.held_channel(part, setup.level_of(part));
        let is_enough = |first: &Segment, last: &Segment| {
            change(first, last) > 2.0 * CHANGE
                || setup.spec.control_sensors().len() > 1 && held(first) != held(last)
        };
        let Some(window) = bench.collect_until(length, is_enough).await? else {
            return Ok(None);
        };
        let (parts, to_s) = (
            window.parts(),
            self.heard_s(bench).unwrap_or(sweep.duration_s),
        );
        // From the middle of the first part to that of the last.
        let spanned = sweep.periods(from_s, to_s) * (1.0 - 1.0 / parts.len() as f64);
        *periods = (CHANGE * spanned / change(&parts[0], &parts[parts.len() - 1]))
            .min(MOST_LENGTHENING * wanted);
        self.logged_s = if sweep.periods(to_s, sweep.duration_s) < shortest / 2.0 {
            sweep.duration_s
        } else {
            to_s
        };
        Ok(Some(window))
    }
}

#[async_trait::async_trait]
impl Procedure for SweptSine {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let is_resumed = (self.number > 1 || self.logged_s > 0.0) && self.number <= self.sweeps;
        let (mut is_under_way, mut periods) =
            (is_resumed && self.run_up(bench).await?, f64::INFINITY);
        let mut has_warned = false;
        while self.number <= self.sweeps {
            if !is_under_way {
                bench
                    .measure(self.step_at(self.number, self.logged_s))
                    .await?;
                self.set_off(bench, self.number, self.logged_s)?;
            }
            let window = self.collect(bench, &mut periods).await?;
            is_under_way = window.is_some();
            if let Some(window) = window {
                let mut point = bench.judge(&window);
                point.sweep = self.number;
                if self.intervals.is_some() && point.status.is_ok() && smear(&window) > MOST_SMEAR {
                    point.status = Status::Unsettled;
                    if !std::mem::replace(&mut has_warned, true) {
                        let found = format!(
                            "at {:.2} Hz a response changes too much within test.interval_s",
                            point.frequency_hz
                        );
                        bench.note("warning", format!("{found}, so its points are smeared and marked; shorten that, or leave it out"));
                    }
                }
                // Its amplitudes would look off level, although the level was held.
                let is_left_out = self.intervals.is_none()
                    && point.status.is_ok()
                    && (bench.state().judge(point.frequency_hz))
                        .bounds()
                        .are_in_turn(&window);
                if !is_left_out {
                    bench.report(point)?;
                }
            }
            bench.show_progress(
                ((self.number - 1) as f64 + self.logged_s / self.first.duration_s)
                    / self.sweeps as f64,
            );
            if self.logged_s >= self.first.duration_s {
                (self.number, self.logged_s) = (self.number + 1, 0.0);
                if self.number <= self.sweeps {
                    self.set_off(bench, self.number, 0.0)?;
                }
            }
        }
        Ok(())
    }

    fn resume(&mut self, finished: &[Point]) -> bool {
        let Some(last) = finished.last() else {
            return true;
        };
        let (sweep, length_s) = (self.first.numbered(last.sweep), last.end_s - last.start_s);
        let (logged, end_s) = (
            finished
                .iter()
                .filter(|point| point.sweep == last.sweep)
                .count(),
            sweep.seconds_to(last.frequency_hz) + length_s / 2.0,
        );
        // Steps can take up whole intervals, so there the rows cannot be counted.
        let logged = match self.intervals.filter(|_| !self.ramps.is_empty()) {
            Some(intervals) => {
                logged.max((end_s / sweep.duration_s * intervals as f64).round() as usize)
            }
            None => logged,
        };
        let end_s = self.intervals.map_or(end_s, |intervals| {
            logged as f64 / intervals as f64 * sweep.duration_s
        });
        let is_over = self.intervals.map_or(
            sweep.periods(end_s, sweep.duration_s) < LoopCheck::SHORTEST_SWEEP_POINT / 2.0,
            |intervals| logged >= intervals,
        );
        (self.number, self.logged_s) = if is_over {
            (last.sweep + 1, 0.0)
        } else {
            (last.sweep, end_s)
        };
        true
    }

    fn points(&self) -> Option<usize> {
        self.intervals.map(|intervals| intervals * self.sweeps)
    }
}
