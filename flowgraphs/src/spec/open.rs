//! From a spec to its device.

use super::Amplitude;
use super::*;
use puresine_blocks::device::MotionLimit;
#[cfg(any(feature = "audio", feature = "soapy"))]
use puresine_blocks::device::Port;
use puresine_blocks::device::{Channel, Device, DriveLimits, Fault, FaultKind, Link};
use std::f64::consts::TAU;

#[cfg(any(feature = "audio", feature = "soapy"))]
type Sensors<'a> = Vec<(Port, &'a ChannelSpec)>;

/// A converted limit sees from this fraction of the lowest fundamental, which is below the loop
/// check's lines, to this multiple of the highest harmonic that is reported.
const BELOW_THE_TEST: f64 = 10.0;
const ABOVE_THE_TEST: f64 = 2.0;

impl Spec {
    /// Opens the spec's device. Its frames hold the excitation's sensors, then each response's.
    pub fn open_device(&self) -> Result<Box<dyn Device>, Fault> {
        let setup = |error: SpecError| Fault::new(FaultKind::Setup, error.to_string());
        self.validate().map_err(setup)?;
        let spec = self.with_defaults();
        match self.device.kind {
            DeviceKind::Virtual => Ok(Box::new(spec.virtual_rig().map_err(setup)?)),
            DeviceKind::Daqmx => Ok(Box::new(spec.ni_device()?)),
            #[cfg(feature = "audio")]
            DeviceKind::Audio => Ok(Box::new(spec.sound_card()?)),
            #[cfg(feature = "soapy")]
            DeviceKind::Soapy => Ok(Box::new(spec.converter()?)),
            #[allow(unreachable_patterns, reason = "a build may have every device")]
            kind => {
                let on_jack = self
                    .device
                    .host
                    .as_ref()
                    .is_some_and(|host| host.eq_ignore_ascii_case("jack"));
                let feature = if kind == DeviceKind::Soapy {
                    "soapy"
                } else if on_jack {
                    "jack"
                } else {
                    "audio"
                };
                Err(Fault::new(
                    FaultKind::Setup,
                    format!(
                        "this build lacks that kind of device: build or install with `--features {feature}`"
                    ),
                ))
            }
        }
    }

    /// Starts `device`, silent, with the spec's channels and limits.
    pub fn link(&self, device: Box<dyn Device>) -> Result<Link, Fault> {
        let (offered, wanted) = (device.info().sample_rate_hz, self.loop_rate_hz());
        if (offered / wanted - 1.0).abs() > 1e-9 {
            return Err(Fault::new(
                FaultKind::Setup,
                format!("the device runs at {offered} Hz, and the spec says {wanted} Hz"),
            ));
        }
        let mut inputs = 0..;
        let (low_hz, high_hz) = self.frequency_range();
        let channel = |(index, spec): (usize, &ChannelSpec)| {
            let mut channel = Channel::new(spec.name(), inputs.by_ref().take(spec.sensors().len()));
            channel.motion_limits = self.motion_limits(index);
            // Each of several inputs is also held to the widest bound that such a limit comes to.
            [channel.warn_peak, channel.abort_peak] = self
                .peak_limits(index)
                .map(|limit| limit.map(|limit| limit.at(low_hz).max(limit.at(high_hz))));
            channel
        };
        Link::open(
            device,
            self.channels().enumerate().map(channel).collect(),
            self.drive_limits()?,
        )
    }

    /// A channel's limits that are written as another motion, and for the excitation the ratings.
    fn motion_limits(&self, channel: usize) -> Vec<MotionLimit> {
        let (low_hz, high_hz) = self.frequency_range();
        let limit = |name: String, limit: Amplitude| {
            let corner_hz = match limit.slope() {
                1.. => low_hz / BELOW_THE_TEST,
                _ => high_hz * self.report_harmonics() as f64 * ABOVE_THE_TEST,
            };
            MotionLimit::new(name, limit.at(1.0 / TAU), -limit.slope(), corner_hz)
        };
        let warn = self.peak_limits(channel)[0].filter(|limit| limit.slope() != 0);
        let warning = warn.map(|warn| limit("its warning limit".into(), warn).warning());
        let aborts = self.further_abort_limits(channel).into_iter();
        warning
            .into_iter()
            .chain(aborts.map(|(name, abort)| limit(name, abort)))
            .collect()
    }

    pub(crate) fn drive_limits(&self) -> Result<DriveLimits, Fault> {
        Ok(DriveLimits::new(self.limits.drive_v, self.fade_s())?)
    }

    /// The drive's port, then each sensor's with the channel that it belongs to.
    #[cfg(any(feature = "audio", feature = "soapy"))]
    fn ports(&self) -> Result<(Port, Sensors<'_>), Fault> {
        let port = |(number, scale): (Option<usize>, Option<f64>)| {
            Port::new(number.unwrap_or_default(), scale.unwrap_or_default())
        };
        let mut inputs = Vec::new();
        for channel in self.channels() {
            for sensor in channel.sensors() {
                inputs.push((port(sensor)?, channel));
            }
        }
        Ok((port((self.drive.channel, self.drive.full_scale_v))?, inputs))
    }

    fn ni_device(&self) -> Result<impl Device + use<>, Fault> {
        use puresine_blocks::device::daqmx::{DaqmxConfig, DaqmxDevice, DaqmxInput};
        let device = &self.device;
        let input = |channel: &ChannelSpec| {
            let sensitivity = unit::sensitivity(channel.sensitivity.as_deref().unwrap_or_default());
            let name = channel.input.clone().unwrap_or_default();
            let mut input = DaqmxInput::new(name, sensitivity.map_or(0.0, |(volts, _)| volts));
            let iepe_ma = channel.iepe_ma.or(device.iepe_ma).filter(|&ma| ma > 0.0);
            (input.range_v, input.iepe_a) = (channel.full_scale_v, iepe_ma.map(|ma| ma / 1000.0));
            input
        };
        let mut config = DaqmxConfig::new(
            device.sample_rate_hz,
            self.decimation(),
            device.output.clone().unwrap_or_default(),
            self.channels().map(input).collect(),
        );
        config.lead_s = device.lead_ms.unwrap_or_default() / 1000.0;
        DaqmxDevice::open(config)
    }

    #[cfg(feature = "audio")]
    fn sound_card(&self) -> Result<impl Device + use<>, Fault> {
        use puresine_blocks::device::audio::{AudioConfig, AudioDevice};
        let ((drive, inputs), device) = (self.ports()?, self.device.clone());
        let mut config = AudioConfig::new(
            device.sample_rate_hz as u32,
            drive,
            inputs.iter().map(|input| input.0).collect(),
        );
        (config.host, config.buffer_frames, config.sample_format) =
            (device.host, device.buffer_frames, device.sample_format);
        (config.input_device, config.output_device) = (
            device.input_device.or(device.name.clone()),
            device.output_device.or(device.name),
        );
        AudioDevice::open(config)
    }

    #[cfg(feature = "soapy")]
    fn converter(&self) -> Result<impl Device + use<>, Fault> {
        use puresine_blocks::device::soapy::{SoapyConfig, SoapyDevice, SoapyPort};
        let ((drive, inputs), device) = (self.ports()?, self.device.clone());
        let tuned = |port: Port, gain_db, antenna: &Option<String>| {
            let mut port = SoapyPort::from(port);
            (port.gain_db, port.antenna) = (gain_db, antenna.clone());
            port
        };
        let drive = tuned(drive, self.drive.gain_db, &self.drive.antenna);
        let inputs = inputs
            .into_iter()
            .map(|(port, channel)| tuned(port, channel.gain_db, &channel.antenna))
            .collect();
        let mut config = SoapyConfig::new(
            device.args.unwrap_or_default(),
            device.sample_rate_hz,
            self.decimation(),
            drive,
            inputs,
        );
        (config.lead_s, config.timestamps) = (
            device.lead_ms.unwrap_or_default() / 1000.0,
            device.timestamps == Some(true),
        );
        SoapyDevice::open(config)
    }
}
