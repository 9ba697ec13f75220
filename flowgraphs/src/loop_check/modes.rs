//! Takes the modes from a loop check's spectra.

use super::run::{AVERAGES, STRONGER};
use super::{Band, LoopCheck};
use crate::rig_model::{Line, Mode, find_modes};
use crate::spec::Spec;
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::ModalSensors;
use std::f64::consts::TAU;

/// Modes are sought from this share of the lowest fundamental to this multiple of the highest.
pub(super) const SEARCH: (f64, f64) = (0.6, 1.45);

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
        "at the resonance at {hz:.4} Hz, `{}` is {:.0}° from the phase that a {quantity} must have",
        channel.name(),
        turn_deg(mode)
    );
    Err(Fault::new(
        FaultKind::Mismatch,
        format!("{found}, so it may measure another quantity, or be delayed"),
    ))
}

impl LoopCheck {
    /// [`run`](Self::run)s the check for a spec's test, and finds the modes that it comes near.
    pub fn for_test(link: &Link, spec: &Spec) -> Result<Self, Fault> {
        let band = spec.band();
        let check = Self::with_modes(link, spec, band)?;
        if !(check.modes.is_empty() && band.phase_locked) {
            return Ok(check);
        }
        // The test cannot do without its mode, which noise may have hidden from so weak a probe.
        let highest = spec.levels().into_iter().fold(0.0, f64::max)
            / spec.levels().into_iter().fold(f64::MAX, f64::min);
        let stronger = Band {
            level: band.level * STRONGER.min(2.0 * highest),
            ..band
        };
        Ok(Self {
            band,
            ..Self::with_modes(link, spec, stronger)?
        })
    }

    fn with_modes(link: &Link, spec: &Spec, band: Band) -> Result<Self, Fault> {
        let mut check = Self::run(link, band)?;
        let named = spec.position(
            spec.test
                .response
                .as_deref()
                .or(spec.test.controlled.as_deref()),
        );
        let channels = named.map_or(1..link.channels(), |channel| channel..channel + 1);
        let found = channels
            .map(|channel| check.modes_in(spec, channel))
            .find(|modes| !modes.is_empty());
        check.modes = found.unwrap_or_default();
        check_quantity(spec, &check.modes)?;
        check.summary.modes = check.modes.iter().map(|mode| mode.summary(spec)).collect();
        check.drive_model = spec.sweep().and_then(|_| check.fit_drive_model());
        check.summary.hum = check.hum.summary(spec);
        Ok(check)
    }

    /// The mode with the highest peak among those within a third of `hz`.
    pub fn resonance_near(&self, hz: f64) -> Option<&Mode> {
        let height = |mode: &Mode| mode.model.modal_constant.norm() / mode.model.stiffness.im;
        let near = self
            .modes
            .iter()
            .filter(|mode| (0.75..=1.33).contains(&(mode.model.frequency_hz() / hz)));
        near.max_by(|a, b| height(a).total_cmp(&height(b)))
    }

    fn modes_in(&self, spec: &Spec, channel: usize) -> Vec<Mode> {
        let mut sensors = ModalSensors::default();
        sensors.response_derivative = spec.channel(channel).quantity().derivative().unwrap_or(0);
        sensors.base_derivative = spec.excitation.quantity().derivative();
        sensors.relative_to_base = spec.channel(channel).relative_to_base == Some(true);
        sensors.inputs = [spec.excitation.input(), spec.channel(channel).input()];
        sensors.noise_rms = [self.noise_rms(0), self.noise_rms(channel)];

        let (rate, length) = (self.summary.sample_rate_hz, self.probe.len() as f64);
        let noise = sensors
            .noise_rms
            .map(|rms| Complex64::from(rms * (length / AVERAGES as f64).sqrt()));
        let line = |(i, sent): (usize, &Complex64)| {
            let ((hz, excitation), response) = (
                self.responses[0].lines()[i],
                self.responses[channel].lines()[i].1,
            );
            let drive =
                sent * self.summary.probe_v * Complex64::cis(-TAU * hz * self.summary.latency_s);
            let (load, displacement) =
                sensors.convert(TAU * hz, excitation * drive, response * drive);
            let (load_noise, through_base) = sensors.convert(TAU * hz, noise[0], Complex64::ZERO);
            let own = sensors.convert(TAU * hz, Complex64::ZERO, noise[1]).1;
            Line {
                hz,
                drive,
                load,
                displacement,
                noise: [load_noise.norm(), own.norm().hypot(through_base.norm())],
            }
        };
        let lines = self.probe.spectrum.iter().enumerate();
        let (low_hz, high_hz) = (SEARCH.0 * self.band.low_hz, SEARCH.1 * self.band.high_hz);
        let models = find_modes(
            &lines.map(line).collect::<Vec<_>>(),
            length / rate,
            low_hz,
            high_hz,
        );
        models
            .into_iter()
            .map(|model| Mode {
                channel,
                sensors,
                model,
            })
            .collect()
    }
}
