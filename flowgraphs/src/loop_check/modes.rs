//! Takes the rig's model from a loop check's spectra.

use super::run::AVERAGES;
use super::{Band, FrequencyResponse, LoopCheck};
use crate::rig_model::{Line, Mode, RigFit, Spectra};
use crate::spec::Spec;
use num_complex::Complex64;
use puresine_blocks::ParameterError;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{ModalSensors, ModalStatus, RigModel};
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

/// Modes are listed from this share of the lowest fundamental to this multiple of the highest.
const SEARCH: (f64, f64) = (0.6, 1.45);
/// Up to this multiple of the fundamental, a mode's ringing shows in the law's readings.
const VISIBLE: f64 = 2.0;
/// From line to line the path changes by at most this share, unless they are the second share apart.
const PATH_STEP: (f64, f64) = (0.3, 1e-5);

/// A modal constant is real, or nearly so. A wrong quantity turns it by 90°.
const MOST_TURN_DEG: f64 = 55.0;

fn check_quantity(spec: &Spec, modes: &[Mode]) -> Result<(), Fault> {
    let turn_deg = |mode: &Mode| {
        (mode.model.modal_constant.im / mode.model.modal_constant.re)
            .atan()
            .to_degrees()
            .abs()
    };
    let Some(mode) = modes
        .first()
        .filter(|_| modes.iter().all(|mode| turn_deg(mode) > MOST_TURN_DEG))
    else {
        return Ok(());
    };
    let (channel, hz) = (spec.channel(mode.channel), mode.model.frequency_hz());
    let quantity = format!("{:?}", channel.quantity()).to_lowercase();
    if channel.quantity().derivative().is_none() && !spec.is_phase_locked() {
        return Ok(());
    }
    let found = format!(
        "at the resonance at {hz:.4} Hz, `{}` is {:.0}° from the phase that its {quantity} must have",
        channel.name(),
        turn_deg(mode)
    );
    Err(Fault::new(
        FaultKind::Mismatch,
        format!("{found}, so it may measure another quantity, or be delayed"),
    ))
}

impl LoopCheck {
    /// One check, with the model that fits it.
    pub(super) fn with_modes(
        link: &Link,
        spec: &Spec,
        band: Band,
        earlier: Option<&Self>,
    ) -> Result<Self, Fault> {
        let mut check = Self::run_after(link, band, earlier)?;
        check.summary.hum = check.hum.summary(spec);
        let spectra = check.spectra(spec);
        let Some(RigFit {
            model: whole,
            misfits,
        }) = spectra.fit()
        else {
            return Ok(check);
        };
        check.misfit = misfits.iter().copied().fold(0.0, f64::max);
        // Only the harmonics reach the modes that the law cannot see.
        let model = Arc::new(whole.up_to(spectra.responses_up_to_hz));
        let near =
            SEARCH.0 * band.low_hz..=SEARCH.1 * spec.resonant_harmonic() as f64 * band.high_hz;
        for (index, found) in model.modes().iter().enumerate() {
            let channel = found.sensor.unwrap_or(0);
            let mode = Mode {
                channel,
                sensors: model.sensors()[channel],
                model: model.mode_model(index, channel),
                index,
            };
            if near.contains(&found.frequency_hz()) {
                check.summary.modes.push(mode.summary(spec));
                if channel > 0 && spectra.named.is_none_or(|named| named == channel) {
                    check.modes.push(mode);
                }
            }
        }
        check_quantity(spec, &check.modes)?;
        check.path = check.path_by(&whole, spectra.range.clone())?;
        check.drive_model = spec.sweep().map(|_| check.drive_model_of(&whole));
        check.model = Some(model);
        check.summary.shapes = super::shapes::fit(spec, spectra);
        Ok(check)
    }

    /// The mode that leads a controller of this rig, if a response shows it.
    pub(crate) fn learned_mode(&self, status: &ModalStatus) -> Option<Mode> {
        let channel = status.sensor?;
        Some(Mode {
            channel,
            sensors: *self.model.as_ref()?.sensors().get(channel)?,
            model: status.model,
            index: status.mode,
        })
    }

    /// The model's path where that is `modelled`, on as many lines as its resonances take.
    fn path_by(
        &self,
        model: &RigModel,
        modelled: Range<f64>,
    ) -> Result<FrequencyResponse, ParameterError> {
        let path = |hz: f64| (model.transfer(0, hz) * load_per_unit(model, hz)).inv();
        let mut lines: Vec<(f64, Complex64)> = Vec::new();
        for &(hz, measured) in self.responses[0].lines() {
            if !modelled.contains(&hz) {
                lines.push((hz, measured));
                continue;
            }
            let mut ahead = vec![hz];
            while let Some(next_hz) = ahead.pop() {
                let from_hz = lines.last().map_or(next_hz, |line| line.0);
                let change = (path(next_hz) / path(from_hz)).ln().norm();
                if change > PATH_STEP.0 && next_hz - from_hz > PATH_STEP.1 * next_hz {
                    ahead.extend([next_hz, (from_hz + next_hz) / 2.0]);
                } else {
                    lines.push((next_hz, path(next_hz)));
                }
            }
        }
        FrequencyResponse::new(lines)
    }

    fn sensors(&self, spec: &Spec, channel: usize) -> ModalSensors {
        let mut sensors = ModalSensors::default();
        sensors.response_derivative = spec.channel(channel).quantity().derivative().unwrap_or(0);
        sensors.base_derivative = spec.excitation.quantity().derivative();
        sensors.relative_to_base = spec.channel(channel).relative_to_base == Some(true);
        sensors.inputs = [spec.excitation.input(), spec.channel(channel).input()];
        sensors.noise_rms = [self.noise_rms(0), self.noise_rms(channel)];
        sensors
    }

    pub(super) fn spectra(&self, spec: &Spec) -> Spectra {
        let channels = 0..self.responses.len();
        let sensors: Vec<_> = channels.map(|i| self.sensors(spec, i)).collect();
        let hum = self.hum.lines.iter();
        let mut hum_hz: Vec<f64> = hum
            .map(|line| f64::from(line.harmonic) * self.hum.mains_hz)
            .collect();
        hum_hz.sort_by(f64::total_cmp);
        hum_hz.dedup();
        // The lines on either side of a hum would need its frequency more exactly than it is known.
        let spacing_hz = self.summary.sample_rate_hz / self.probe.len() as f64;
        let is_clear = |line: &Line| {
            hum_hz
                .iter()
                .all(|hz| (line.hz - hz).abs() > spacing_hz / 2.0)
        };
        let lines = (0..self.probe.spectrum.len()).map(|i| self.line(i, &sensors));
        let lines: Vec<Line> = lines.filter(is_clear).collect();
        let (band, last_hz) = (self.band, lines.last().map_or(0.0, |line| line.hz));
        let highest = spec.harmonics().into_iter().max().unwrap_or(1);
        let top_hz = band.high_hz * (highest as f64).max(VISIBLE);
        let first_hz = self.responses[0].lines()[0].0;
        let named = spec
            .test
            .response
            .as_deref()
            .or(spec.test.controlled.as_deref());
        Spectra {
            lines,
            sensors,
            hum_hz,
            range: first_hz..top_hz.min(last_hz),
            responses_up_to_hz: VISIBLE.max(spec.resonant_harmonic() as f64) * band.high_hz,
            named: spec.position(named).filter(|&channel| channel > 0),
            is_phase_locked: band.phase_locked,
        }
    }

    fn line(&self, index: usize, sensors: &[ModalSensors]) -> Line {
        let (hz, gain) = self.responses[0].lines()[index];
        let (omega, summary) = (TAU * hz, &self.summary);
        let drive = self.probe.spectrum[index]
            * summary.probe_v
            * Complex64::cis(-omega * summary.latency_s);
        let noise = |channel: usize| {
            let rms = self.colours[channel].rms_at(hz, self.noise_rms(channel));
            Complex64::from(rms * (self.probe.len() as f64 / AVERAGES as f64).sqrt())
        };
        let load = |excitation| sensors[0].convert(omega, excitation, Complex64::ZERO).0;
        let mut line = Line {
            hz,
            load: load(gain * drive),
            outputs: vec![drive],
            load_noise: load(noise(0)).norm(),
            noises: vec![0.0],
        };
        for (channel, sensors) in sensors.iter().enumerate().skip(1) {
            let displacement =
                |excitation, response| sensors.convert(omega, excitation, response).1;
            let response = self.responses[channel].lines()[index].1;
            line.outputs
                .push(displacement(gain * drive, response * drive));
            let through_base = displacement(noise(0), Complex64::ZERO).norm();
            line.noises.push(
                displacement(Complex64::ZERO, noise(channel))
                    .norm()
                    .hypot(through_base),
            );
        }
        line
    }
}

/// The model's load for a unit on the excitation's sensor.
pub(super) fn load_per_unit(model: &RigModel, hz: f64) -> Complex64 {
    model.sensors()[0]
        .convert(TAU * hz, Complex64::ONE, Complex64::ZERO)
        .0
}
