//! Stops a test whose drive stays at its limit with the work not done.

use crate::measurement::{Segment, Setup};
use puresine_blocks::device::{Fault, FaultKind};

/// In segments.
const SATURATED_AFTER: usize = 25;
/// The share of the limit from which the drive is at it. The controllers keep to 99 %.
const FULL: f64 = 0.98;

#[derive(Debug, Clone, Default)]
pub(crate) struct HeadroomMonitor {
    saturated: usize,
}

impl HeadroomMonitor {
    pub fn watch(&mut self, setup: &Setup, segment: &Segment, target: f64) -> Result<(), Fault> {
        let (limit, level, hz) = (setup.spec.limits.drive_v, setup.level_of(segment), segment.frequency_hz());
        let falls_short = level < target * (1.0 - setup.tolerances.level);
        let is_distorted =
            setup.is_harmonized() && setup.impurity(segment.excitation()).0 > setup.tolerances.distortion;
        let is_stuck = segment.drive_bound() > FULL * limit && (falls_short || is_distorted);
        self.saturated = if is_stuck { self.saturated + 1 } else { 0 };
        if self.saturated < SATURATED_AFTER {
            return Ok(());
        }
        let lack = match falls_short {
            true => format!("the level is only {level:.4e} of {target}"),
            false => "there is none left to cancel the harmonics".into(),
        };
        Err(Fault::new(
            FaultKind::DriveLimit,
            format!("at {hz:.4} Hz the drive is at its limit of {limit} V, and {lack}"),
        ))
    }
}
