//! The virtual rig: an electrodynamic exciter on a structure with modes and nonlinear elements.

mod element;
mod equations;
mod integrator;
mod mains;
mod model;
mod multistep;
mod response;
mod vector;

pub use model::{
    Amplifier, AmplifierMode, Contact, Exciter, Friction, Mode, Model, Motion, Mounting, Sensor,
    Spring,
};

use super::{Device, DeviceInfo, Fault, Link};
use crate::dsp::internal::{Checked, not_negative, positive, require};
use crate::testing::Noise;
use equations::Equations;
use integrator::Integrate;
use mains::Mains;
use std::collections::VecDeque;
use std::f64::consts::TAU;

/// A sensor on a virtual rig, with its imperfections.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Input {
    /// What it measures.
    pub sensor: Sensor,
    /// White Gaussian noise, in the sensor's unit.
    pub noise_rms: f64,
    /// The magnitude at which it clips, and the range that converter bits divide.
    pub full_scale: Option<f64>,
    /// The amplitude of hum at the mains' frequency, in the sensor's unit. It comes with 40 % of
    /// third and 20 % of fifth harmonic.
    pub hum_peak: f64,
}

impl From<Sensor> for Input {
    fn from(sensor: Sensor) -> Self {
        Self {
            sensor,
            noise_rms: 0.0,
            full_scale: None,
            hum_peak: 0.0,
        }
    }
}

/// The converters of a virtual rig.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Converters {
    /// Frames per second.
    pub sample_rate_hz: f64,
    /// From a drive sample to its effect. Rounded to whole frames, and at least one.
    pub latency_s: f64,
    /// The resolution of the drive and of each input that has a full scale.
    pub bits: Option<u32>,
    /// The voltage at which the drive clips.
    pub drive_full_scale_v: Option<f64>,
    /// The corner of a first-order high-pass in the drive's path.
    pub ac_coupling_hz: Option<f64>,
    /// Whether the drive's path inverts.
    pub inverted: bool,
    /// The same seed gives the same noise.
    pub seed: u64,
    /// The frequency of any hum, 50 Hz at first. It wanders by 20 mHz.
    pub mains_hz: f64,
}

impl Converters {
    /// Converters that are ideal but for their latency.
    pub fn ideal(sample_rate_hz: f64, latency_s: f64) -> Self {
        Self {
            sample_rate_hz,
            latency_s,
            bits: None,
            drive_full_scale_v: None,
            ac_coupling_hz: None,
            inverted: false,
            seed: 0,
            mains_hz: 50.0,
        }
    }

    fn convert(&self, value: f64, full_scale: Option<f64>) -> f64 {
        let Some(full_scale) = full_scale else {
            return value;
        };
        let step = self
            .bits
            .map(|bits| full_scale / f64::from(1_u32 << (bits - 1)));
        step.map_or(value, |step| (value / step).round() * step)
            .clamp(-full_scale, full_scale)
    }
}

/// A simulated shaker test, as a [`Device`] that runs as fast as it is driven.
///
/// It integrates with fourth-order Runge-Kutta steps of at most 0.1 rad of the stiffest motion,
/// however many that makes in a sample, on a drive interpolated by a fifth-order polynomial.
/// As long as a sample is below 0.015 rad, a multistep method of the same order does that faster.
pub struct VirtualRig {
    converters: Converters,
    inputs: Vec<Input>,
    integrator: Box<dyn Integrate>,
    noise: Noise,
    mains: Option<Mains>,
    /// The high-pass's coefficient, last input and last output.
    coupling: Option<(f64, f64, f64)>,
    volts: Vec<f64>,
    readings: Vec<f64>,
    frames: VecDeque<f32>,
}

impl VirtualRig {
    /// A rig at rest.
    pub fn new(model: &Model, inputs: Vec<Input>, converters: Converters) -> Checked<Self> {
        let rate = positive("sample_rate_hz", converters.sample_rate_hz)?;
        let latency_s = converters.latency_s;
        require(
            "latency_s",
            latency_s,
            (0.0..=Link::MAX_LATENCY_S).contains(&latency_s),
            "from 0 to 2",
        )?;
        require(
            "inputs",
            inputs.len() as f64,
            !inputs.is_empty(),
            "at least one",
        )?;
        if let Some(bits) = converters.bits {
            require(
                "bits",
                bits.into(),
                (2..=32).contains(&bits),
                "from 2 to 32",
            )?;
        }
        for full_scale in inputs
            .iter()
            .map(|input| input.full_scale)
            .chain([converters.drive_full_scale_v])
            .flatten()
        {
            positive("full_scale", full_scale)?;
        }
        inputs
            .iter()
            .try_for_each(|input| not_negative("noise_rms", input.noise_rms).map(drop))?;
        inputs
            .iter()
            .try_for_each(|input| not_negative("hum_peak", input.hum_peak).map(drop))?;
        let mains = Mains::new(
            positive("mains_hz", converters.mains_hz)?,
            rate,
            converters.seed,
        );
        let corner = converters
            .ac_coupling_hz
            .map(|hz| positive("ac_coupling_hz", hz))
            .transpose()?;
        let latency = ((latency_s * rate).round() as usize).max(1);
        let equations = Equations::new(model, inputs.iter().map(|input| &input.sensor))?;
        let integrator = integrator::build(&equations, rate, latency - 1)?;
        let at_rest = vec![0.0; (latency - integrator.look_ahead()) * inputs.len()];
        let mut rig = Self {
            noise: Noise::from_seed(converters.seed),
            mains: inputs
                .iter()
                .any(|input| input.hum_peak > 0.0)
                .then_some(mains),
            coupling: corner.map(|hz| (TAU * hz / (2.0 * rate), 0.0, 0.0)),
            volts: Vec::new(),
            readings: at_rest,
            frames: VecDeque::new(),
            converters,
            inputs,
            integrator,
        };
        rig.digitize();
        Ok(rig)
    }

    fn digitize(&mut self) {
        let is_ideal = self.mains.is_none()
            && self
                .inputs
                .iter()
                .all(|input| input.noise_rms == 0.0 && input.full_scale.is_none());
        for frame in self
            .readings
            .chunks_exact_mut(self.inputs.len())
            .take_while(|_| !is_ideal)
        {
            let hum = self.mains.as_mut().map_or(0.0, Mains::sample);
            for (reading, input) in frame.iter_mut().zip(&self.inputs) {
                *reading += input.hum_peak * hum;
                if input.noise_rms > 0.0 {
                    *reading += input.noise_rms * self.noise.sample();
                }
                *reading = self.converters.convert(*reading, input.full_scale);
            }
        }
        self.frames
            .extend(self.readings.drain(..).map(|reading| reading as f32));
    }
}

impl Device for VirtualRig {
    fn info(&self) -> DeviceInfo {
        let full_scales = self
            .inputs
            .iter()
            .map(|input| input.full_scale.unwrap_or(f64::INFINITY));
        DeviceInfo::new(self.converters.sample_rate_hz, full_scales.collect())
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        let count = frames.len().min(self.frames.len()) / self.inputs.len();
        let samples = count * self.inputs.len();
        frames[..samples].copy_from_slice(&self.frames.make_contiguous()[..samples]);
        self.frames.drain(..samples);
        Ok(count)
    }

    fn write(&mut self, drive: &[f32], _: f64) -> Result<(), Fault> {
        let sign = if self.converters.inverted { -1.0 } else { 1.0 };
        self.volts.clear();
        let samples = drive.iter().map(|&sample| f64::from(sample));
        match self.converters.drive_full_scale_v {
            None => self.volts.extend(samples.map(|volts| sign * volts)),
            range => (self.volts)
                .extend(samples.map(|volts| sign * self.converters.convert(volts, range))),
        }
        if let Some((corner, input, output)) = &mut self.coupling {
            for volts in &mut self.volts {
                // The bilinear transform of s/(s + ω).
                *output = (*volts - std::mem::replace(input, *volts) + (1.0 - *corner) * *output)
                    / (1.0 + *corner);
                *volts = *output;
            }
        }
        self.integrator.run(&self.volts, &mut self.readings);
        self.digitize();
        Ok(())
    }
}
