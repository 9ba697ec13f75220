//! What a test asks of the shaker.

use super::{Quantity, Spec};
use std::f64::consts::TAU;

/// A test's length, and the greatest peaks of the channel that it holds at its level.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Extent {
    /// Without the loop check, and without any time that it takes to settle.
    pub duration_s: Option<f64>,
    peaks: [(Quantity, Option<(f64, f64)>); 4],
}

impl Extent {
    /// The greatest peak of `quantity` in SI units, and the frequency at which it is reached. A
    /// force does not tell a motion, nor a motion a force.
    pub fn greatest(&self, quantity: Quantity) -> Option<(f64, f64)> {
        self.peaks.iter().find(|peak| peak.0 == quantity)?.1
    }
}

impl Spec {
    /// The shaker's ratings: each one's key, quantity and value.
    pub(super) fn ratings(&self) -> [(&'static str, Quantity, Option<f64>); 4] {
        [
            (
                "limits.displacement_m",
                Quantity::Displacement,
                self.limits.displacement_m,
            ),
            (
                "limits.velocity_m_per_s",
                Quantity::Velocity,
                self.limits.velocity_m_per_s,
            ),
            (
                "limits.acceleration_m_per_s2",
                Quantity::Acceleration,
                self.limits.acceleration_m_per_s2,
            ),
            ("limits.force_n", Quantity::Force, self.limits.force_n),
        ]
    }

    /// What the test asks for, from the spec alone.
    pub fn extent(&self) -> Extent {
        let (points, held) = (
            self.operating_points(),
            self.channel(self.controlled_channel()).reported_quantity(),
        );
        let greatest = |quantity: Quantity| {
            let steps = if quantity == held {
                0
            } else {
                quantity.derivative()? - held.derivative()?
            };
            let targets = self
                .control
                .targets
                .iter()
                .map(|target| target.ratio * (target.harmonic as f64).powi(steps));
            let crest = 1.0 + targets.sum::<f64>();
            points
                .iter()
                .map(|&(hz, level)| (crest * level * (TAU * hz).powi(steps), hz))
                .max_by(|a, b| a.0.total_cmp(&b.0))
        };
        let repeats = self.test.lags_deg.as_ref().map_or(1, Vec::len) as f64;
        let held_s = |point: &(f64, f64)| {
            Some(repeats * (self.hold_periods_at(point.0)? + self.ramp_periods()) / point.0)
        };
        let logged_s = self
            .logged_s()
            .map(|seconds| seconds * self.test.sweeps.unwrap_or(1) as f64);
        Extent {
            duration_s: logged_s.or(points.iter().map(held_s).sum()),
            peaks: self
                .ratings()
                .map(|(_, quantity, _)| (quantity, greatest(quantity))),
        }
    }
}
