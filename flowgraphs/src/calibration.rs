//! Measures a device's inputs, with its output wired straight to them.

use crate::loop_check::{Band, FrequencyResponse, LoopCheck};
use crate::spec::{ChannelSpec, DeviceKind, Spec};
use nalgebra::{Matrix4, Vector4};
use num_complex::Complex64;
use puresine_blocks::device::{Fault, FaultKind, Link};
use serde::Serialize;
use std::f64::consts::TAU;

/// The probe's lines begin at half of this, low enough to show a corner of a fraction of a hertz.
const LOWEST_HZ: f64 = 8.0;
/// The fit ends at this share of the sample rate, below which a converter's filters are flat.
const FLAT_SHARE: f64 = 0.04;
/// A wire leaves less than this of its response unexplained.
const MOST_MISFIT: f64 = 0.03;
/// A corner below this does not count.
const LEAST_CORNER_HZ: f64 = 0.05;

/// What is to go into one channel's table of the spec.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct InputCalibration {
    /// The channel's name.
    pub name: String,
    /// The input, counted from 1.
    pub channel: usize,
    /// The peak voltage of a sample of 1.0, if `drive.full_scale_v` is right.
    pub full_scale_v: f64,
    /// How much later it reads than the earliest input.
    pub delay_s: f64,
    /// Its high-pass corner, or zero.
    pub coupling_hz: f64,
    /// A second corner in the loop, which is taken for the output's.
    pub other_corner_hz: Option<f64>,
}

/// A spec's device, opened with each input by itself and without any calibration.
pub struct Loopback {
    link: Link,
    inputs: Vec<(String, usize)>,
}

impl Loopback {
    /// Opens the device. Nothing plays yet.
    pub fn open(spec: &Spec) -> Result<Self, Fault> {
        if spec.device.kind == DeviceKind::Virtual {
            return Err(Fault::new(
                FaultKind::Setup,
                "a virtual rig has no inputs to calibrate",
            ));
        }
        if spec.device.kind == DeviceKind::Daqmx {
            return Err(Fault::new(
                FaultKind::Setup,
                "an NI device knows its ranges in volts, so it needs only each sensor's sensitivity",
            ));
        }
        let numbered = |channel: &ChannelSpec| {
            channel
                .sensors()
                .into_iter()
                .map(|sensor| (channel.name().to_owned(), sensor.0.unwrap_or(1)))
                .collect::<Vec<_>>()
        };
        let inputs: Vec<_> = spec.channels().flat_map(numbered).collect();
        let mut raw = spec.clone();
        for channel in [&mut raw.excitation].into_iter().chain(&mut raw.responses) {
            (
                channel.full_scale,
                channel.full_scales,
                channel.sensitivity,
                channel.full_scale_v,
            ) = (Some(1.0), None, None, None);
        }
        let channels = inputs
            .iter()
            .enumerate()
            .map(|(index, input)| puresine_blocks::device::Channel::new(&input.0, [index]));
        Ok(Self {
            link: Link::open(raw.open_device()?, channels.collect(), spec.drive_limits()?)?,
            inputs,
        })
    }

    /// The link, by which another thread can stop the measurement.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Plays a multisine of up to 5 % of the drive limit for some seconds, and closes the device.
    pub fn measure(self) -> Result<Vec<InputCalibration>, Fault> {
        let top_hz = FLAT_SHARE * self.link.info().sample_rate_hz;
        let check = LoopCheck::run(
            &self.link,
            Band {
                is_loopback: true,
                ..Band::new(LOWEST_HZ, (top_hz / 20.0).max(LOWEST_HZ), 1, 5.0)
            },
        );
        self.link.close();
        let wire = |(response, (name, channel)): (&FrequencyResponse, &(String, usize))| {
            let cause =
                || format!("input {channel}, `{name}`, is not wired straight to the output");
            Wire::fit(response, top_hz).ok_or_else(|| Fault::new(FaultKind::OpenLoop, cause()))
        };
        let wires = check?
            .responses
            .iter()
            .zip(&self.inputs)
            .map(wire)
            .collect::<Result<Vec<_>, _>>()?;
        let earliest_s = wires
            .iter()
            .map(|wire| wire.delay_s)
            .fold(f64::MAX, f64::min);
        // The output's corner is in every input's loop. Of two such, the lower is taken for it.
        let is_common = |hz: &f64| {
            wires.iter().all(|wire| {
                wire.corners_hz
                    .iter()
                    .any(|other| (other - hz).abs() < 0.05 * hz + LEAST_CORNER_HZ)
            })
        };
        let calibration = |(wire, (name, channel)): (&Wire, (String, usize))| {
            let [low, high] = wire.corners_hz;
            let (own, other) = if is_common(&low) || !is_common(&high) {
                (high, low)
            } else {
                (low, high)
            };
            let (full_scale_v, delay_s) = (1.0 / wire.gain, wire.delay_s - earliest_s);
            InputCalibration {
                name,
                channel,
                full_scale_v,
                delay_s,
                coupling_hz: own,
                other_corner_hz: Some(other).filter(|&hz| hz > 0.0),
            }
        };
        Ok(wires
            .iter()
            .zip(self.inputs.clone())
            .map(calibration)
            .collect())
    }
}

/// A gain, a delay and two first-order high-passes.
#[derive(Debug)]
struct Wire {
    gain: f64,
    delay_s: f64,
    /// Rising, and zero where there is none.
    corners_hz: [f64; 2],
}

impl Wire {
    /// Gauss and Newton's method on the response's logarithm, in the gain's logarithm, the delay,
    /// and the corners' sum and product.
    fn fit(response: &FrequencyResponse, top_hz: f64) -> Option<Self> {
        let lines = response.between(0.0, top_hz);
        let middle = lines[lines.len() / 4].1;
        let (sign, mut values, mut misfit) = (
            middle.re.signum(),
            Vector4::new(middle.norm().ln(), 0.0, 0.0, 0.0),
            f64::NAN,
        );
        for _ in 0..30 {
            let (mut normal, mut gradient, mut power) = (Matrix4::zeros(), Vector4::zeros(), 0.0);
            for &(hz, measured) in lines {
                let (turn, inverse) = (
                    Complex64::new(0.0, -hz / top_hz),
                    Complex64::new(0.0, hz).inv(),
                );
                let high_pass = 1.0 + (values[2] + values[3] * inverse) * inverse;
                let error = (measured * high_pass * sign).ln() - values[0] - values[1] * turn;
                let slopes = Vector4::new(
                    Complex64::ONE,
                    turn,
                    -inverse / high_pass,
                    -inverse * inverse / high_pass,
                );
                normal += (slopes.conjugate() * slopes.transpose()).map(|product| product.re);
                gradient += (slopes.conjugate() * error).map(|product| product.re);
                power += error.norm_sqr();
            }
            values += 0.5 * normal.lu().solve(&gradient)?;
            misfit = (power / lines.len() as f64).sqrt();
        }
        let spread = (values[2].powi(2) / 4.0 - values[3]).max(0.0).sqrt();
        let corners_hz = [-spread, spread]
            .map(|side| values[2] / 2.0 + side)
            .map(|hz| if hz < LEAST_CORNER_HZ { 0.0 } else { hz });
        (misfit < MOST_MISFIT).then(|| Self {
            gain: values[0].exp(),
            delay_s: values[1] / (TAU * top_hz),
            corners_hz,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use puresine_blocks::device::{Channel, Device, DeviceInfo, DriveLimits, Health};
    use std::collections::VecDeque;

    const RATE: usize = 8000;

    /// A wire with a gain of a half. Until `calm_from` frames, it loses 20 ms in every two seconds.
    struct BusyWire {
        on_the_way: VecDeque<f32>,
        frames: usize,
        calm_from: usize,
    }

    impl Device for BusyWire {
        fn info(&self) -> DeviceInfo {
            DeviceInfo::new(RATE as f64, vec![1.0])
        }

        fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
            let count = frames.len().min(self.on_the_way.len());
            for (frame, drive) in frames.iter_mut().zip(self.on_the_way.drain(..count)) {
                let is_lost = self.frames < self.calm_from && self.frames % (2 * RATE) < RATE / 50;
                *frame = if is_lost { 0.0 } else { 0.5 * drive };
                self.frames += 1;
            }
            Ok(count)
        }

        fn write(&mut self, drive: &[f32], _: f64) -> Result<(), Fault> {
            self.on_the_way.extend(drive);
            Ok(())
        }

        fn health(&self) -> Health {
            let mut health = Health::default();
            health.xruns = self.frames.min(self.calm_from).div_ceil(2 * RATE) as u64;
            health
        }
    }

    #[test]
    fn a_range_is_never_taken_from_periods_with_a_gap() {
        let measure = |calm_from| {
            let wire = BusyWire {
                on_the_way: vec![0.0; 64].into(),
                frames: 0,
                calm_from,
            };
            let limits = DriveLimits::new(1.0, 0.1).unwrap();
            let link = Link::open(Box::new(wire), vec![Channel::new("a", [0])], limits).unwrap();
            let inputs = vec![("a".into(), 1)];
            Loopback { link, inputs }.measure()
        };
        let found = measure(40 * RATE).unwrap()[0].full_scale_v;
        assert!((found / 2.0 - 1.0).abs() < 1e-5, "{found}");
        assert_eq!(measure(usize::MAX).unwrap_err().kind, FaultKind::Xruns);
    }

    fn response(at: impl Fn(f64) -> Complex64) -> FrequencyResponse {
        FrequencyResponse::new(
            (0..600)
                .map(|i| 4.0 * 1.011_f64.powi(i))
                .map(|hz| (hz, at(hz)))
                .collect(),
        )
        .unwrap()
    }

    #[test]
    fn a_wires_gain_delay_and_corners_are_found_and_a_resonance_is_no_wire() {
        for (gain, delay_s, corners_hz) in [
            (0.4, 2e-6, [0.0, 0.0]),
            (-2.0, -6e-5, [0.0, 3.0]),
            (1.0, 2e-5, [1.5, 20.0]),
        ] {
            let high_pass = |hz: f64| {
                corners_hz
                    .iter()
                    .map(|corner| Complex64::new(1.0, -corner / hz).inv())
                    .product::<Complex64>()
            };
            let wire = Wire::fit(
                &response(|hz| gain * Complex64::cis(-TAU * hz * delay_s) * high_pass(hz)),
                1920.0,
            )
            .unwrap();
            assert!(
                (wire.gain / gain.abs() - 1.0).abs() < 1e-6
                    && (wire.delay_s - delay_s).abs() < 1e-9,
                "{wire:?}"
            );
            assert!(
                wire.corners_hz
                    .iter()
                    .zip(corners_hz)
                    .all(|(found, meant)| (found - meant).abs() < 1e-3),
                "{wire:?}"
            );
        }
        assert!(
            Wire::fit(
                &response(|hz| Complex64::new(1.0 - (hz / 70.0).powi(2), 0.02).inv()),
                1920.0
            )
            .is_none()
        );
    }
}
