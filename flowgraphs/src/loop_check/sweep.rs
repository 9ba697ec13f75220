//! What is known of a sweep beforehand: the drive for its level, and whether it is too fast.

use super::modes::load_per_unit;
use super::{FrequencyResponse, LoopCheck};
use crate::rig_model::Pole;
use crate::spec::Spec;
use num_complex::Complex64;
use puresine_blocks::dsp::{RigMode, RigModel};
use std::f64::consts::TAU;

/// The share of its peak that a mode may lose. With its decay rate σ, a sweep of Ω′ rad/s² and
/// ε = Ω′/σ², it loses about ε²/3, and ε times the share that the other modes have in the peak.
const LOSS: f64 = 0.014;
/// A point that spans this multiple of σ loses as much again.
const WIDEST_POINT: f64 = 0.25;

/// The drive that a unit of the excitation takes: the sum of its poles and a smooth rest.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DriveModel {
    /// The structure's resonances.
    pub poles: Vec<Pole>,
    /// What the amplifier, the exciter and the modes far away take, in volts per unit.
    pub rest: FrequencyResponse,
}

impl LoopCheck {
    /// The fewest periods in a point of a sweep that chooses its own intervals.
    pub const SHORTEST_SWEEP_POINT: f64 = 8.0;

    /// The model's drive, in the excitation's own unit.
    pub(super) fn drive_model_of(&self, model: &RigModel) -> DriveModel {
        let pole = |mode: &RigMode| {
            let (hz, damping) = (mode.frequency_hz(), mode.damping_ratio());
            let root = TAU * hz * Complex64::new(-damping, (1.0 - damping * damping).sqrt());
            let residue = mode.constants[0] * load_per_unit(model, hz) / (root - root.conj());
            Pole { root, residue }
        };
        let poles: Vec<Pole> = model.modes().iter().map(pole).collect();
        let modal = |hz: f64| poles.iter().map(|pole| pole.at(hz)).sum::<Complex64>();
        let rest = self.path.map(|_, hz, gain| gain.inv() - modal(hz));
        DriveModel { poles, rest }
    }

    /// The largest share of a response's peak that the other modes make, at right angles to it.
    fn other_modes_in_peak(&self, hz: f64, damping: f64) -> f64 {
        let share = |response: &FrequencyResponse| {
            let transfer = response.map(|i, _, value| value / self.responses[0].lines()[i].1);
            let [below, peak, above] =
                [-3.0, 0.0, 3.0].map(|widths| transfer.sharp_at(hz * (1.0 + widths * damping)));
            // There the mode itself leaves a tenth of its peak in the mean.
            ((below + above) / (2.0 * peak) - 0.1) / 0.9
        };
        // A response that hardly sees the mode has no peak to lose.
        self.responses[1..]
            .iter()
            .map(share)
            .filter(|share| share.norm() < 0.5)
            .map(|share| share.im.abs())
            .fold(0.0, f64::max)
    }

    /// A warning, if the spec's sweep is too fast for one of the modes to show its whole peak.
    pub fn rate_warning(&self, spec: &Spec) -> Option<String> {
        let sweep = spec.sweep()?;
        let modes = self.model.as_ref()?.modes().iter();
        let haste = |(hz, damping): (f64, f64)| {
            let (decay, others) = (TAU * hz * damping, self.other_modes_in_peak(hz, damping));
            let epsilon = 1.5 * ((others * others + 4.0 / 3.0 * LOSS).sqrt() - others);
            let fastest = (epsilon * decay * decay)
                .min(WIDEST_POINT * decay * hz / Self::SHORTEST_SWEEP_POINT);
            (TAU * sweep.speed_at(hz) / fastest, hz, damping)
        };
        let passed = modes
            .map(|mode| (mode.frequency_hz(), mode.damping_ratio()))
            .filter(|mode| (self.band.low_hz..=self.band.high_hz).contains(&mode.0));
        let (haste, hz, damping) = passed
            .map(haste)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|worst| worst.0 > 1.0)?;
        // The margin covers the rounding, and another loop check's noise.
        let ((key, given), factor) = (spec.rate_key(), 1.1 * haste);
        let enough = if key == "duration_s" {
            given * factor
        } else {
            given / factor
        };
        let enough: f64 = format!("{enough:.1e}").parse().unwrap_or(enough);
        let found = format!(
            "the sweep is too fast for the mode at {hz:.1} Hz with {:.2} % of damping",
            100.0 * damping
        );
        Some(format!(
            "{found}, so its peak will read low and late; {key} = {enough} would do"
        ))
    }
}
