//! A reading, in the model's terms.

use super::ModalSensors;
use super::demodulator::Reading;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// A Hann window of two periods has the noise bandwidth of a plain one of this many.
const NOISE_PERIODS: f64 = 4.0 / 3.0;

#[derive(Debug, Clone)]
pub(super) struct Measurement {
    pub omega: f64,
    pub load: Complex64,
    /// The drive, then each response as a displacement.
    pub outputs: Vec<Complex64>,
    /// The standard deviations that noise gives those.
    pub load_noise: f64,
    pub noises: Vec<f64>,
}

impl Measurement {
    /// `sensors` is by output. `interference` is that in the excitation, then in each response.
    pub fn new(
        reading: &Reading,
        sensors: &[ModalSensors],
        interference: &[f64],
        sample_rate_hz: f64,
    ) -> Self {
        let (omega, excitation) = (reading.omega, reading.phasors[1]);
        let share = 2.0 / (NOISE_PERIODS * sample_rate_hz * TAU / omega).sqrt();
        let noise =
            |rms: f64, channel: usize| Complex64::from((share * rms).hypot(interference[channel]));
        let (excitation_noise, per_unit) = (
            noise(sensors[0].noise_rms[0], 0),
            sensors[0].load_per_unit(omega),
        );
        let mut measurement = Self {
            omega,
            load: excitation * per_unit,
            outputs: vec![reading.phasors[0]],
            load_noise: (excitation_noise * per_unit).norm(),
            noises: vec![0.0],
        };
        for (channel, sensors) in sensors.iter().enumerate().skip(1) {
            let displacement =
                |excitation, response| sensors.convert(omega, excitation, response).1;
            let own = displacement(Complex64::ZERO, noise(sensors.noise_rms[1], channel));
            let through_base = displacement(excitation_noise, Complex64::ZERO);
            measurement
                .outputs
                .push(displacement(excitation, reading.phasors[channel + 1]));
            measurement
                .noises
                .push((own.norm_sqr() + through_base.norm_sqr()).sqrt());
        }
        measurement
    }
}
