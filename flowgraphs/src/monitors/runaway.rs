//! Stops a test whose excitation has run far above its level.

use crate::measurement::{Segment, Setup};
use puresine_blocks::device::{Fault, FaultKind};
use std::f64::consts::SQRT_2;

/// The multiple of the test's highest level at which it acts. That leaves room below ten for what
/// is added before a stop takes hold.
const RUNAWAY: f64 = 5.0;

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
}

impl RunawayMonitor {
    pub fn new(setup: &Setup) -> Self {
        Self { highest_level: setup.spec.levels().into_iter().fold(0.0, f64::max) }
    }

    /// A procedure of the user's may go above the spec's levels.
    pub fn allow(&mut self, level: f64) {
        self.highest_level = self.highest_level.max(level);
    }

    pub fn highest_level(&self) -> f64 {
        self.highest_level
    }

    /// Harmonics count only while they are controlled: without that, they are the result.
    pub fn watch(&self, setup: &Setup, segment: &Segment, harmonizing: bool) -> Option<Runaway> {
        let (excitation, hz, is_closed) =
            (segment.excitation(), segment.frequency_hz(), harmonizing && setup.is_harmonized());
        let fundamental = excitation.amplitude(1);
        let rest =
            if is_closed { setup.impurity(excitation).1 * fundamental } else { SQRT_2 * excitation.remainder_rms };
        let times = (fundamental + rest) / setup.sensed_level(hz, self.highest_level);
        if setup.controlled() > 0 || hz <= 0.0 || times < RUNAWAY {
            return None;
        }
        let cause = format!("at {hz:.4} Hz the excitation has run up to {times:.1} times the test's highest level");
        Some(if is_closed && rest > fundamental {
            Runaway::Harmonics
        } else {
            Runaway::Beyond(Fault::new(FaultKind::Runaway, cause))
        })
    }
}
