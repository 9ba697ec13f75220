//! Stops a test whose excitation has run far above its level.

use crate::measurement::{Segment, Setup};
use puresine_blocks::device::{Fault, FaultKind};
use std::f64::consts::SQRT_2;

/// The multiple of the test's highest level at which it stops. That leaves room below ten for what
/// is added before a stop takes hold.
const RUNAWAY: f64 = 5.5;
/// From this multiple on, the harmonics' controllers get this many segments to mend their part.
const GRACE: (f64, usize) = (4.0, 8);
/// No move takes this multiple, so from here on it is watched closely.
const SUSPECT: f64 = 2.4;
const MOST_OVERSHOOTS: usize = 8;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Runaway {
    /// Most of it is in or between controlled harmonics, so their controllers are to blame.
    Harmonics,
    Beyond(Fault),
}

/// Under response control the excitation has no level, so nothing is watched.
#[derive(Debug, Clone)]
pub(crate) struct RunawayMonitor {
    highest_level: f64,
    /// How often the level has been overshot twofold in this step, and whether it is now.
    overshoots: usize,
    is_overshooting: bool,
    /// The segments on end in which it has been too high.
    high: usize,
}

impl RunawayMonitor {
    pub fn new(setup: &Setup) -> Self {
        Self {
            highest_level: setup.spec.levels().into_iter().fold(0.0, f64::max),
            overshoots: 0,
            is_overshooting: false,
            high: 0,
        }
    }

    /// A procedure of the user's may go above the spec's levels.
    pub fn start_step(&mut self, level: f64) {
        self.overshoots = 0;
        self.highest_level = self.highest_level.max(level);
    }

    pub fn highest_level(&self) -> f64 {
        self.highest_level
    }

    /// A level controller that swings stays below a runaway, and would go on for ever.
    pub fn watch_overshoots(&mut self, setup: &Setup, segment: &Segment, level: f64) -> Result<(), Fault> {
        let is_overshooting = setup.level_of(segment) > 2.0 * level;
        self.overshoots +=
            usize::from(!std::mem::replace(&mut self.is_overshooting, is_overshooting) && is_overshooting);
        let cause = || format!("the level controller oscillates at {:.4} Hz", segment.frequency_hz());
        (self.overshoots <= MOST_OVERSHOOTS).then_some(()).ok_or_else(|| Fault::new(FaultKind::Diverged, cause()))
    }

    /// Whether the fundamental alone is too high.
    pub fn is_fundamental_beyond(&self, setup: &Setup, segment: &Segment) -> bool {
        setup.controlled() == 0 && setup.level_of(segment) > RUNAWAY * self.highest_level
    }

    /// The fundamental and the rest, as multiples of the highest level. Harmonics count only while
    /// they are controlled: without that, they are the result.
    fn multiples(&self, setup: &Setup, segment: &Segment, is_closed: bool) -> (f64, f64) {
        let (excitation, hz) = (segment.excitation(), segment.frequency_hz());
        if setup.controlled() > 0 || hz <= 0.0 {
            return (0.0, 0.0);
        }
        let (fundamental, level) = (excitation.amplitude(1), setup.sensed_level(hz, self.highest_level));
        let rest =
            if is_closed { setup.impurity(excitation).1 * fundamental } else { SQRT_2 * excitation.remainder_rms };
        (fundamental / level, rest / level)
    }

    /// Whether a segment is high enough to watch the next one closely, and to stop.
    pub fn grade(&self, setup: &Setup, segment: &Segment, harmonizing: bool) -> (bool, bool) {
        let (fundamental, rest) = self.multiples(setup, segment, harmonizing && setup.is_harmonized());
        (fundamental + rest >= SUSPECT, fundamental + rest >= RUNAWAY)
    }

    pub fn watch(&mut self, setup: &Setup, segment: &Segment, harmonizing: bool) -> Option<Runaway> {
        let (hz, is_closed) = (segment.frequency_hz(), harmonizing && setup.is_harmonized());
        let (fundamental, rest) = self.multiples(setup, segment, is_closed);
        let times = fundamental + rest;
        if times < GRACE.0 {
            self.high = 0;
            return None;
        }
        self.high += 1;
        let cause = format!("at {hz:.4} Hz the excitation has run up to {times:.1} times the test's highest level");
        match is_closed && rest > fundamental {
            true if self.high <= GRACE.1 && times < RUNAWAY => Some(Runaway::Harmonics),
            true => Some(Runaway::Beyond(Fault::new(FaultKind::Diverged, format!("{cause}, mostly in its harmonics")))),
            false => (times >= RUNAWAY).then(|| Runaway::Beyond(Fault::new(FaultKind::Runaway, cause))),
        }
    }
}
