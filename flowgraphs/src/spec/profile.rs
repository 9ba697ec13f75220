//! A level or a notch that changes with the frequency.

use super::{Amplitude, Breakpoint, Quantity, Spec, SpecError, Sweep};
use std::f64::consts::TAU;

/// A sweep takes a step in its profile in so many periods, so that it rings no mode.
const STEP_PERIODS: f64 = 10.0;

/// The level over the frequency. It runs straight between breakpoints on log-log axes, and keeps
/// the first and the last as they were written beyond them. Two at one frequency are a step, and
/// at that very frequency the first of them holds.
#[derive(Debug, Clone, PartialEq)]
pub struct Profile(pub(super) Vec<(f64, Amplitude)>);

impl Profile {
    /// The level at `hz`, in the channel's quantity.
    pub fn at(&self, hz: f64) -> f64 {
        let above = self.0.partition_point(|point| point.0 < hz);
        match (
            above.checked_sub(1).map(|below| self.0[below]),
            self.0.get(above),
        ) {
            (Some((low_hz, low)), Some(&(high_hz, high))) => {
                let share = (hz / low_hz).ln() / (high_hz / low_hz).ln();
                low.at(low_hz) * (high.at(high_hz) / low.at(low_hz)).powf(share)
            }
            (Some((_, level)), None) | (None, Some(&(_, level))) => level.at(hz),
            (None, None) => 0.0,
        }
    }

    /// Both ends of a range and the breakpoints within it, each with its level.
    pub fn corners(&self, (low_hz, high_hz): (f64, f64)) -> Vec<(f64, f64)> {
        let mut corners = vec![(low_hz, self.at(low_hz))];
        let mut before_hz = 0.0;
        for &(hz, level) in &self.0 {
            let is_step = std::mem::replace(&mut before_hz, hz) == hz;
            if (low_hz < hz || is_step && low_hz == hz) && hz < high_hz {
                corners.push((hz, if is_step { level.at(hz) } else { self.at(hz) }));
            }
        }
        corners.push((high_hz, self.at(high_hz)));
        corners
    }

    /// The profile with a short ramp for each step, and those ramps' ends. A ramp lies on the side of
    /// the higher level, so that the profile is never passed.
    pub(crate) fn eased(&self, sweep: &Sweep) -> (Self, Vec<[f64; 2]>) {
        let (mut points, mut ramps) = (self.0.clone(), Vec::new());
        for second in (1..points.len()).filter(|&i| self.0[i - 1].0 == self.0[i].0) {
            let hz = self.0[second].0;
            let rises = self.0[second].1.at(hz) > self.0[second - 1].1.at(hz);
            let (moved, neighbour, side) = match rises {
                true => (second, self.0.get(second + 1), 1.0),
                false => (second - 1, second.checked_sub(2).map(|i| &self.0[i]), -1.0),
            };
            let room_hz = neighbour.map_or(hz, |point| (point.0 - hz).abs()) / 3.0;
            let end_hz = hz + side * (STEP_PERIODS / hz * sweep.speed_at(hz)).min(room_hz);
            // The first and the last keep their motion, since they also hold beyond the ends.
            let mut level = self.0[moved].1;
            level.size *= self.at(end_hz) / level.at(end_hz);
            points[moved] = (end_hz, level);
            ramps.push([hz, end_hz]);
        }
        (Self(points), ramps)
    }
}

/// A list of breakpoints in a spec.
pub(super) struct Breakpoints<'a> {
    pub key: String,
    pub points: &'a Vec<Breakpoint>,
    pub quantity: Quantity,
    /// The channel that it notches, unless it is the test's level.
    notched: Option<usize>,
}

impl Spec {
    /// The test's, and each notch's.
    pub(super) fn breakpoint_lists(&self) -> Vec<Breakpoints<'_>> {
        let notches = (1..=self.responses.len()).map(Some);
        [None]
            .into_iter()
            .chain(notches)
            .filter_map(|notched| self.breakpoints(notched))
            .collect()
    }

    fn breakpoints(&self, notched: Option<usize>) -> Option<Breakpoints<'_>> {
        let channel = self.channel(notched.unwrap_or(self.controlled_channel()));
        let (key, points) = match notched {
            None => ("test.breakpoints".into(), self.test.breakpoints.as_ref()?),
            Some(index) => (
                format!("{}.notch_breakpoints", Self::channel_table(index)),
                channel.notch_breakpoints.as_ref()?,
            ),
        };
        let quantity = channel.reported_quantity();
        Some(Breakpoints {
            key,
            points,
            quantity,
            notched,
        })
    }

    fn profile_of(&self, list: &Breakpoints) -> Profile {
        let point = |(i, point): (usize, &Breakpoint)| {
            let key = format!("{}[{i}].level", list.key);
            (
                point.frequency_hz,
                self.amplitude(&key, point.level, list.quantity),
            )
        };
        Profile(list.points.iter().enumerate().map(point).collect())
    }

    /// The levels of a sweep.
    pub fn profile(&self) -> Profile {
        let everywhere = |level| (self.frequency_range().0, level);
        match self.breakpoints(None) {
            Some(list) => self.profile_of(&list),
            None => Profile(self.step_levels().into_iter().map(everywhere).collect()),
        }
    }

    /// A channel's `notch_level`, however it is given.
    pub fn notch_profile(&self, channel: usize) -> Option<Profile> {
        let banded = self
            .breakpoints(Some(channel))
            .map(|list| self.profile_of(&list));
        banded.or_else(|| Some(Profile(vec![(1.0, self.notch(channel)?)])))
    }

    /// Whether any response has a `notch_level`.
    pub fn has_notches(&self) -> bool {
        (self.responses.iter())
            .any(|response| response.notch_level.is_some() || response.notch_breakpoints.is_some())
    }

    /// Gives each breakpoint that `lacks` its frequency the one at which the levels on both sides of it meet.
    pub(super) fn place_crossovers(
        &mut self,
        lacks: impl Fn(&str) -> bool,
    ) -> Result<(), SpecError> {
        let mut placed = Vec::new();
        for list in self.breakpoint_lists() {
            let Profile(points) = self.profile_of(&list);
            for (index, &(_, own)) in points
                .iter()
                .enumerate()
                .take(super::validate::MAX_BREAKPOINTS)
            {
                let key = format!("{}[{index}]", list.key);
                if !lacks(&format!("{key}.frequency_hz")) {
                    continue;
                }
                let neighbours = [index.checked_sub(1), Some(index + 1)]
                    .map(|i| points.get(i?).map(|point| point.1));
                let other = neighbours
                    .into_iter()
                    .flatten()
                    .find(|other| other.slope() != own.slope());
                let problem = "needs a frequency_hz, since a crossover takes a different motion beside it, such as mm and g";
                let other = other.ok_or_else(|| SpecError::new(key, problem))?;
                let omega =
                    (other.size / own.size).powf(1.0 / f64::from(own.slope() - other.slope()));
                placed.push((list.notched, index, omega / TAU));
            }
        }
        for (notched, index, hz) in placed {
            let points = match notched {
                None => &mut self.test.breakpoints,
                Some(channel) => &mut self.responses[channel - 1].notch_breakpoints,
            };
            points
                .iter_mut()
                .for_each(|points| points[index].frequency_hz = hz);
        }
        Ok(())
    }
}
