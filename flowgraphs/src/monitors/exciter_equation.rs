//! F = G·U − Z·X in the sensors' own units, and how far a change in G is open to doubt.

use crate::measurement::Segment;
use crate::rig_model::Mode;
use crate::state::LoopState;
use num_complex::Complex64;
use puresine_blocks::dsp::ModalModel;
use std::f64::consts::TAU;

/// The share to which Z is known.
pub(super) const IMPEDANCE_DOUBT: f64 = 0.3;
/// The most that G and Z change by, over the share by which the frequency does.
pub(super) const FREQUENCY_SLOPE: f64 = 4.0;
/// The factor on the change that the other modes make by the model, and the share of the frequency
/// over which its slope is taken.
pub(super) const MODEL_DOUBT: f64 = 2.0;
const NUDGE: f64 = 1e-3;
/// A change counts from this many standard deviations of the noise on.
pub(super) const DEVIATIONS: f64 = 6.0;

/// One segment's fundamentals, per volt of drive.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    pub hz: f64,
    pub drive: Complex64,
    pub excitation: Complex64,
    pub response: Complex64,
    /// The standard deviation of each.
    noise: [f64; 2],
    /// The RMS of what lies between the excitation's harmonics.
    pub ripple: f64,
    /// G by the rig's model, in any unit. Other modes make it change with the frequency.
    pub modelled: Complex64,
    /// The share by which it changes there, over that of the frequency.
    pub steepness: f64,
}

impl Reading {
    /// The share of a change in the drive that goes into ringing the modes that the equation leaves out.
    pub fn ringing(&self) -> f64 {
        IMPEDANCE_DOUBT * (1.0 + self.steepness)
    }
}

/// Z in the sensors' own units, which is zero where no mode is known, and the response's channel.
#[derive(Debug, Clone, Copy)]
pub(super) struct Equation {
    pub impedance: Complex64,
    pub channel: usize,
    /// That mode's place in the rig's model.
    pub mode: Option<usize>,
    /// That mode as the loop check has it.
    checked: Option<ModalModel>,
    /// G, by the loop check.
    pub gain: Option<Complex64>,
}

impl Equation {
    pub fn of(state: &LoopState, hz: f64) -> Self {
        let Some(Mode {
            channel,
            sensors,
            model,
            index,
        }) = state
            .modal_mode()
            .or(state.setup.check.resonance_near(hz))
            .copied()
        else {
            return Self {
                impedance: Complex64::ZERO,
                channel: state.setup.check.responses.len().min(2) - 1,
                mode: None,
                checked: None,
                gain: None,
            };
        };
        // F = G·U − Z·(X − R·F), with F and X linear in the two sensors' readings.
        let (load, through_base) = sensors.convert(TAU * hz, Complex64::ONE, Complex64::ZERO);
        let per_excitation = load + model.impedance * (through_base - model.residual * load);
        let per_response =
            model.impedance * sensors.convert(TAU * hz, Complex64::ZERO, Complex64::ONE).1;
        Self {
            impedance: per_response / per_excitation,
            channel,
            mode: Some(index),
            checked: (state.setup.check.model.as_ref()).map(|rig| rig.mode_model(index, channel)),
            gain: Some(model.gain / per_excitation),
        }
    }

    pub fn read(&self, segment: &Segment, state: &LoopState) -> Reading {
        let (drive, check) = (segment.drive().coefficients[1], &state.setup.check);
        let noise = |channel: usize| {
            let white = 2.0 * segment.noise_rms(check, channel) / (segment.samples() as f64).sqrt();
            (white + segment.hum_leak(check, channel, 1, 1.0)) / drive.norm()
        };
        let [excitation, response] =
            [0, self.channel].map(|channel| segment.channels()[channel].coefficients[1] / drive);
        let ripple = segment.excitation().remainder_rms / drive.norm();
        let modelled = |share: f64| self.modelled(state, share * segment.frequency_hz());
        Reading {
            modelled: modelled(1.0),
            steepness: (modelled(1.0 + NUDGE) / modelled(1.0) - 1.0).norm() / NUDGE,
            ripple,
            hz: segment.frequency_hz(),
            drive,
            excitation,
            response,
            noise: [0, self.channel].map(noise),
        }
    }

    /// F + Z·X per volt, as far as the other modes make it.
    pub fn modelled(&self, state: &LoopState, hz: f64) -> Complex64 {
        let Some(rig) = &state.setup.check.model else {
            return Complex64::ONE;
        };
        let others = |output: usize| {
            let own = self.mode.map(|mode| rig.modes()[mode].transfer(output, hz));
            rig.transfer(output, hz) - own.unwrap_or_default()
        };
        let coupled = self.checked.map_or(Complex64::ZERO, |seen| {
            seen.impedance * (others(self.channel) - seen.residual)
        });
        (1.0 + coupled) / others(0)
    }

    pub fn has_close_mode(&self, state: &LoopState) -> bool {
        let rig = state.setup.check.model.as_ref().zip(self.mode);
        rig.is_some_and(|(rig, mode)| rig.close_neighbour(&rig.modes()[mode]).is_some())
    }

    pub fn gain_in(&self, reading: &Reading) -> Complex64 {
        reading.excitation + self.impedance * reading.response
    }

    pub fn noise(&self, reading: &Reading) -> f64 {
        reading.noise[0].hypot(self.impedance.norm() * reading.noise[1])
    }

    /// The change in G from one reading to another, and how much of that the doubts account for.
    pub fn change(&self, from: &Reading, to: &Reading) -> (Complex64, f64) {
        let impedance = self.impedance.norm();
        // A nonlinearity mixes the mode with a close neighbour, which changes Z as a shift in frequency would.
        let mixing = (to.steepness / FREQUENCY_SLOPE).max(1.0);
        let doubt = mixing * IMPEDANCE_DOUBT * impedance * (to.response - from.response).norm()
            + FREQUENCY_SLOPE
                * (to.hz / from.hz).ln().abs()
                * (from.excitation.norm() + impedance * from.response.norm())
            + DEVIATIONS * self.noise(from).hypot(self.noise(to))
            + MODEL_DOUBT * (to.modelled / from.modelled - 1.0).norm() * self.gain_in(from).norm()
            + from.ripple;
        (self.gain_in(to) - self.gain_in(from), doubt)
    }
}
