//! The model of a whole rig, as a loop check finds it.

use super::estimate::Estimate;
use super::{ModalModel, ModalSensors};
use crate::error::{Checked, ParameterError, finite, positive};
use crate::magnitude;
use num_complex::Complex64;
use std::f64::consts::{SQRT_2, TAU};
use std::sync::Arc;

/// The output that is the drive. The responses follow it, counted from 1.
pub(super) const DRIVE: usize = 0;
/// A mode's resonance reaches about this share of its K to either side.
const RESONANCE_WIDTH: f64 = 0.15;
/// The mixing that modes beyond the model give: that of a like mode at four times the frequency.
const UNSEEN_MIXING: f64 = 0.15;
/// The fit's error can pass for a mass line of up to this share of a mode's own.
const MASS_LINE_DOUBT: f64 = 0.1;
/// A neighbour whose constant is above this multiple of a mode's says more of the sensor's place
/// than of the nonlinearity's.
const LOUDEST_NEIGHBOUR: f64 = 3.0;

/// A neighbour is close within this factor.
const CLOSE: f64 = 1.3;
/// Within this share, or where their peaks overlap, it is a twin. A load moves both alike, so their
/// shares in an element cannot be told.
const TWIN: f64 = 0.02;

/// The share to which a constant is known if nothing else is said.
pub(super) const GUESSED: f64 = 0.05;

/// One mode of a [`RigModel`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct RigMode {
    /// K = ω²·(1 + 2jD), in 1/s².
    pub stiffness: Complex64,
    /// What a unit of the mode adds to each output.
    pub constants: Vec<Complex64>,
    /// The response to follow it by, counted from 1, if one shows it.
    pub sensor: Option<usize>,
    /// The share to which its constant in that response is known.
    pub doubt: f64,
}

impl RigMode {
    /// A mode with these constants: the drive's, then each response's.
    pub fn new(frequency_hz: f64, damping_ratio: f64, constants: Vec<Complex64>) -> Self {
        Self {
            stiffness: (TAU * frequency_hz).powi(2) * Complex64::new(1.0, 2.0 * damping_ratio),
            constants,
            sensor: None,
            doubt: GUESSED,
        }
    }

    /// The natural frequency.
    pub fn frequency_hz(&self) -> f64 {
        self.stiffness.re.sqrt() / TAU
    }

    /// The damping ratio.
    pub fn damping_ratio(&self) -> f64 {
        self.stiffness.im / (2.0 * self.stiffness.re)
    }

    /// What it adds to an output, for a steady unit of the load at `hz`.
    pub fn transfer(&self, output: usize, hz: f64) -> Complex64 {
        self.constants[output] / dynamic(self.stiffness, TAU * hz)
    }

    /// How far apart the two frequencies are, as the logarithm of their ratio.
    fn distance(&self, other: &Self) -> f64 {
        (other.frequency_hz() / self.frequency_hz()).ln().abs()
    }

    fn is_twin_of(&self, other: &Self) -> bool {
        self.distance(other) <= TWIN.max(self.damping_ratio() + other.damping_ratio())
    }
}

/// A structure, its exciter and its sensors. With F the load, which is a force or a base's
/// acceleration, and all as phasors at the angular frequency Ω:
///
/// ```text
/// each mode     j(Ω + ω)·x′ + (ω² − Ω² + 2jDωΩ)·x = F
/// each output   Y = Σ constant·x + rest(Ω)·F
/// ```
///
/// Output 0 is the drive, in volts, so a mode shows even if no sensor sees it. The others are the
/// responses, as the displacements that [`ModalSensors::convert`] gives.
#[derive(Debug, Clone, PartialEq)]
pub struct RigModel {
    /// By output. Of the first, only the excitation's part counts.
    pub(super) sensors: Vec<ModalSensors>,
    pub(super) modes: Vec<RigMode>,
    /// Rising frequencies in Hz, each with every output's rest.
    rests: Vec<(f64, Vec<Complex64>)>,
}

/// The dynamic stiffness of a viscously damped mode.
pub(super) fn dynamic(stiffness: Complex64, omega: f64) -> Complex64 {
    let natural = stiffness.re.max(f64::MIN_POSITIVE).sqrt();
    Complex64::new(stiffness.re - omega * omega, stiffness.im * omega / natural)
}

impl RigModel {
    /// `sensors` has one entry for each output. The drive's describes the excitation alone.
    /// `rests` gives every output's rest at rising frequencies, in Hz, and is interpolated.
    pub fn new(
        sensors: Vec<ModalSensors>,
        modes: Vec<RigMode>,
        rests: Vec<(f64, Vec<Complex64>)>,
    ) -> Checked<Self> {
        let refuse = |problem| Err(ParameterError::new("model", problem));
        if sensors.is_empty() || rests.is_empty() || !rests.is_sorted_by(|a, b| a.0 < b.0) {
            return refuse("needs a drive, and its rest at rising frequencies");
        }
        let constants = modes.iter().map(|mode| &mode.constants);
        for row in constants.chain(rests.iter().map(|rest| &rest.1)) {
            if row.len() != sensors.len() {
                return refuse("needs a constant and a rest for each output");
            }
            finite("model", row.iter().map(|value| value.norm()).sum())?;
        }
        for mode in &modes {
            positive("frequency_hz", mode.frequency_hz())?;
            positive("damping_ratio", mode.damping_ratio())?;
            finite("doubt", mode.doubt)?;
            if mode
                .sensor
                .is_some_and(|s| s == DRIVE || s >= sensors.len())
            {
                return refuse("names a response that it lacks");
            }
        }
        sensors.iter().try_for_each(ModalSensors::check)?;
        Ok(Self {
            sensors,
            modes,
            rests,
        })
    }

    /// The same rig with the modes above `hz` taken into the rests. Far below itself a mode is a mere
    /// spring, which a rest may all but cancel. Apart, both would make an output seem far larger than it is.
    pub fn up_to(&self, hz: f64) -> Self {
        let mut rig = self.clone();
        for mode in rig.modes.extract_if(.., |mode| mode.frequency_hz() > hz) {
            for (hz, rests) in &mut rig.rests {
                for (output, rest) in rests.iter_mut().enumerate() {
                    *rest += mode.transfer(output, *hz);
                }
            }
        }
        rig
    }

    /// The modes.
    pub fn modes(&self) -> &[RigMode] {
        &self.modes
    }

    /// What each output's sensors measure.
    pub fn sensors(&self) -> &[ModalSensors] {
        &self.sensors
    }

    /// What no mode accounts for in an output, for a unit of the load at `hz`.
    pub fn rest(&self, output: usize, hz: f64) -> Complex64 {
        let above = self.rests.partition_point(|rest| rest.0 < hz);
        let (low_hz, low) = &self.rests[above.saturating_sub(1)];
        match self.rests.get(above).filter(|_| above > 0) {
            Some((high_hz, high)) => {
                low[output] + (high[output] - low[output]) * ((hz - low_hz) / (high_hz - low_hz))
            }
            None => low[output],
        }
    }

    /// An output for a steady unit of the load at `hz`.
    pub fn transfer(&self, output: usize, hz: f64) -> Complex64 {
        let modal = self.modes.iter().map(|mode| mode.transfer(output, hz));
        self.rest(output, hz) + modal.sum::<Complex64>()
    }

    /// One mode as one response sees it at its resonance, with all else as constants. For output
    /// 0, the modal constant is one.
    ///
    /// # Panics
    /// If the model has no such mode or output.
    pub fn mode_model(self: &Arc<Self>, mode: usize, output: usize) -> ModalModel {
        let mut estimate = Estimate::new(self.clone());
        estimate.lead = mode;
        estimate.seen_by(output, self.modes[mode].stiffness.re.sqrt())
    }

    /// The mode nearest `own`, if that is within 30 %. A nonlinearity mixes the two.
    pub fn close_neighbour(&self, own: &RigMode) -> Option<usize> {
        let distance = |&i: &usize| own.distance(&self.modes[i]);
        (0..self.modes.len())
            .filter(|other| self.modes[*other] != *own && distance(other) < CLOSE.ln())
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
    }

    /// The mode with which it can share an element. The drive alone would not tell how.
    pub(super) fn partner_of(&self, own: &RigMode) -> Option<usize> {
        let is_apart = |&i: &usize| !own.is_twin_of(&self.modes[i]);
        own.sensor.and(self.close_neighbour(own)).filter(is_apart)
    }

    /// A nonlinearity mixes a mode's shape with those of the other modes. This is the share by which
    /// they may change its constants, over that by which its K changes. It leaves out a close
    /// neighbour, whose part the law learns, and a twin, which moves alike.
    pub fn mixing(&self, own: &RigMode) -> f64 {
        let output = own.sensor.unwrap_or(DRIVE);
        // The shape changes at the drive point and at the sensor.
        let weight = |ratio: f64| 2.0 * ratio.min(LOUDEST_NEIGHBOUR).sqrt();
        let with = |other: &RigMode| {
            weight(magnitude(other.constants[output] / own.constants[output])) * own.stiffness.re
                / magnitude(other.stiffness - own.stiffness)
        };
        let partner = self.partner_of(own).map(|mode| &self.modes[mode]);
        let others =
            (self.modes.iter()).filter(|&other| !own.is_twin_of(other) && Some(other) != partner);
        // A mass line may also be the fit's error in a lower mode, so it is not added to that.
        (UNSEEN_MIXING + others.map(with).sum::<f64>()).max(weight(self.mass_line(own)))
    }

    /// The constant of the modes below the loop check's band, over that of `own`. They are a mass line
    /// in its sensor's rest. So is a table's own motion, which mixes with nothing.
    fn mass_line(&self, own: &RigMode) -> f64 {
        let sensor = (own.sensor).filter(|_| self.sensors[DRIVE].base_derivative.is_none());
        sensor.map_or(0.0, |sensor| {
            let rest = |factor: f64| magnitude(self.rest(sensor, factor * own.frequency_hz()));
            // Half an octave up it has halved, while the higher modes' part has grown.
            let constant = 2.0 * (rest(1.0) - rest(SQRT_2)) * own.stiffness.re;
            (constant / magnitude(own.constants[sensor]) - MASS_LINE_DOUBT).max(0.0)
        })
    }

    /// How often an output's sensor differentiates x. The drive takes x as it is.
    pub(super) fn derivative(&self, output: usize) -> i32 {
        match output {
            DRIVE => 0,
            _ => self.sensors[output].response_derivative,
        }
    }

    /// A mode's peak in an output, over the background there.
    pub(super) fn prominence(&self, mode: &RigMode, output: usize) -> f64 {
        let hz = mode.frequency_hz();
        magnitude(mode.transfer(output, hz)) / self.background(output, TAU * hz)
    }

    /// The size of [`transfer`](Self::transfer) with its peaks cut off and its dips filled.
    pub(super) fn background(&self, output: usize, omega: f64) -> f64 {
        let modal = self.modes.iter().map(|mode| {
            let width = RESONANCE_WIDTH * mode.stiffness.re;
            magnitude(mode.constants[output]) / ((mode.stiffness.re - omega * omega).abs() + width)
        });
        magnitude(self.rest(output, omega / TAU)) + modal.sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mode_below_the_band_mixes_as_if_it_were_listed_and_a_higher_one_does_not() {
        let mode = |hz: f64| RigMode::new(hz, 0.01, vec![Complex64::ONE; 2]);
        let mut own = mode(100.0);
        own.sensor = Some(1);
        let mixing = |listed: &[RigMode], unlisted: &[RigMode]| {
            let rest = |hz: f64| unlisted.iter().map(|mode| mode.transfer(1, hz)).sum();
            let rests = (50..200).map(|hz| (hz.into(), vec![Complex64::ONE, rest(hz.into())]));
            let modes = [listed, std::slice::from_ref(&own)].concat();
            let rig = RigModel::new(vec![ModalSensors::default(); 2], modes, rests.collect());
            rig.unwrap().mixing(&own)
        };
        let ratio = mixing(&[], &[mode(10.0)]) / mixing(&[mode(10.0)], &[]);
        assert!((0.85..1.0).contains(&ratio), "{ratio}");
        assert_eq!(mixing(&[], &[mode(220.0)]), mixing(&[], &[]));
    }
}
