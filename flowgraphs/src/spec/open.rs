//! From a spec to its device.

use super::*;
#[cfg(any(feature = "audio", feature = "soapy"))]
use puresine_blocks::device::Port;
use puresine_blocks::device::rig::{
    self, Converters, Exciter, Mode, Model, Motion, Mounting, Sensor, Spring, VirtualRig,
};
use puresine_blocks::device::{Channel, Device, DriveLimits, Fault, FaultKind, Link};

#[cfg(any(feature = "audio", feature = "soapy"))]
type Sensors<'a> = Vec<(Port, &'a ChannelSpec)>;

impl Spec {
    /// Opens the spec's device. Its frames hold the excitation's sensors, then each response's.
    pub fn open_device(&self) -> Result<Box<dyn Device>, Fault> {
        let setup = |error: SpecError| Fault::new(FaultKind::Setup, error.to_string());
        self.validate().map_err(setup)?;
        let spec = self.with_defaults();
        match self.device.kind {
            DeviceKind::Virtual => Ok(Box::new(spec.virtual_rig().map_err(setup)?)),
            #[cfg(feature = "audio")]
            DeviceKind::Audio => Ok(Box::new(spec.sound_card()?)),
            #[cfg(feature = "soapy")]
            DeviceKind::Soapy => Ok(Box::new(spec.converter()?)),
            #[allow(unreachable_patterns, reason = "a build may have every device")]
            kind => {
                let on_jack = self.device.host.as_ref().is_some_and(|host| host.eq_ignore_ascii_case("jack"));
                let feature = if kind == DeviceKind::Soapy {
                    "soapy"
                } else if on_jack {
                    "jack"
                } else {
                    "audio"
                };
                Err(Fault::new(
                    FaultKind::Setup,
                    format!("this build lacks that kind of device: build or install with `--features {feature}`"),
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
        let channel = |spec: &ChannelSpec| {
            let mut channel = Channel::new(spec.name(), inputs.by_ref().take(spec.sensors().len()));
            (channel.warn_peak, channel.abort_peak) = (spec.warn_peak, spec.abort_peak);
            channel
        };
        Link::open(
            device,
            self.channels().map(channel).collect(),
            DriveLimits::new(self.limits.drive_v, self.fade_s())?,
        )
    }

    /// The model of a virtual rig.
    pub fn model(&self) -> Result<Model, SpecError> {
        let (Some(exciter), Some(structure)) = (&self.device.exciter, &self.device.structure) else {
            return Err(SpecError::new("device.kind", "must be \"virtual\": only a virtual rig has a model"));
        };
        let ExciterSpec { mass_kg, resistance_ohm, force_constant_n_per_a, frequency_hz, damping_ratio } = *exciter;
        let exciter = Exciter { mass_kg, resistance_ohm, force_constant_n_per_a, frequency_hz, damping_ratio };
        let modes = structure.frequencies_hz.iter().zip(&structure.damping_ratios);
        let modes = modes.map(|(&frequency_hz, &damping_ratio)| Mode { frequency_hz, damping_ratio }).collect();
        let mounting = match &structure.participation_factors {
            Some(factors) => Mounting::Base(factors.clone()),
            None => Mounting::Stinger(self.shape("device.structure.drive_point", structure.drive_point.as_deref())?),
        };
        let mut model = Model::new(exciter, modes, mounting);
        for (i, spring) in structure.nonlinearities.iter().enumerate() {
            let shape = self.shape(&format!("device.structure.nonlinearities[{i}].at"), Some(&spring.at))?;
            model.springs.push(match spring.kind {
                NonlinearityKind::CubicSpring => Spring { shape, quadratic: 0.0, cubic: spring.stiffness },
                NonlinearityKind::QuadraticSpring => Spring { shape, quadratic: spring.stiffness, cubic: 0.0 },
            });
        }
        Ok(model)
    }

    fn shape(&self, key: &str, point: Option<&str>) -> Result<Vec<f64>, SpecError> {
        let shapes = || self.device.structure.iter().flat_map(|structure| &structure.shapes);
        shapes().find(|(name, _)| Some(name.as_str()) == point).map(|(_, shape)| shape.clone()).ok_or_else(|| {
            let names: Vec<_> = shapes().map(|(name, _)| name.as_str()).collect();
            SpecError::new(key, format!("must name one of device.structure.shapes: {}", names.join(", ")))
        })
    }

    /// The virtual sensor of channel `index`, where 0 is the excitation.
    pub(crate) fn sensor(&self, index: usize, channel: &ChannelSpec) -> Result<Sensor, SpecError> {
        let table = Self::channel_table(index);
        let on_base = self.device.structure.as_ref().is_some_and(|structure| structure.drive_point.is_none());
        let motion = match channel.quantity() {
            Quantity::Displacement => Motion::Displacement,
            Quantity::Velocity => Motion::Velocity,
            Quantity::Acceleration => Motion::Acceleration,
            Quantity::Force if !on_base && channel.at.is_none() => return Ok(Sensor::Force),
            Quantity::Force if !on_base => {
                return Err(SpecError::new(format!("{table}.at"), "has no use: force is measured at the drive point"));
            }
            _ => {
                return Err(SpecError::new(
                    format!("{table}.quantity"),
                    "must be a motion on a virtual rig, or the force in its stinger",
                ));
            }
        };
        match (index, &channel.at) {
            (0, None) => Ok(Sensor::Armature(motion)),
            (_, at) => Ok(Sensor::Point(motion, self.shape(&format!("{table}.at"), at.as_deref())?)),
        }
    }

    pub(super) fn check_rig(&self) -> Result<(), SpecError> {
        if self.device.kind == DeviceKind::Virtual { self.with_defaults().virtual_rig().map(drop) } else { Ok(()) }
    }

    fn virtual_rig(&self) -> Result<VirtualRig, SpecError> {
        let mut inputs = Vec::new();
        for (index, channel) in self.channels().enumerate() {
            for (_, full_scale) in channel.sensors() {
                let mut input = rig::Input::from(self.sensor(index, channel)?);
                (input.noise_rms, input.full_scale) = (channel.noise_rms.unwrap_or(0.0), full_scale);
                inputs.push(input);
            }
        }
        let device = &self.device;
        let mut converters = Converters::ideal(device.sample_rate_hz, device.latency_ms.unwrap_or_default() / 1000.0);
        (converters.bits, converters.drive_full_scale_v) = (device.bits, self.drive.full_scale_v);
        (converters.ac_coupling_hz, converters.inverted) = (device.ac_coupling_hz, device.polarity == Some(-1.0));
        converters.seed = device.seed.unwrap_or_default();
        VirtualRig::new(&self.model()?, inputs, converters).map_err(|error| {
            let table = if error.name == "mass_kg" { "device.exciter" } else { "device" };
            SpecError::new(format!("{table}.{}", error.name), error.problem)
        })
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

    #[cfg(feature = "audio")]
    fn sound_card(&self) -> Result<impl Device + use<>, Fault> {
        use puresine_blocks::device::audio::{AudioConfig, AudioDevice};
        let ((drive, inputs), device) = (self.ports()?, self.device.clone());
        let mut config =
            AudioConfig::new(device.sample_rate_hz as u32, drive, inputs.iter().map(|input| input.0).collect());
        (config.host, config.buffer_frames, config.sample_format) =
            (device.host, device.buffer_frames, device.sample_format);
        (config.input_device, config.output_device) =
            (device.input_device.or(device.name.clone()), device.output_device.or(device.name));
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
        let inputs = inputs.into_iter().map(|(port, channel)| tuned(port, channel.gain_db, &channel.antenna)).collect();
        let mut config =
            SoapyConfig::new(device.args.unwrap_or_default(), device.sample_rate_hz, self.decimation(), drive, inputs);
        (config.lead_s, config.timestamps) =
            (device.lead_ms.unwrap_or_default() / 1000.0, device.timestamps == Some(true));
        SoapyDevice::open(config)
    }
}
