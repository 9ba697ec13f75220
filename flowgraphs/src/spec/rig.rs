//! From a spec to its virtual rig.

use super::*;
use puresine_blocks::device::rig::{
    self, Contact, Converters, Exciter, Friction, Mode, Model, Motion, Mounting, Sensor, Spring,
    VirtualRig,
};

impl Spec {
    /// The model of a virtual rig.
    pub fn model(&self) -> Result<Model, SpecError> {
        let (Some(exciter), Some(structure)) = (&self.device.exciter, &self.device.structure)
        else {
            return Err(SpecError::new(
                "device.kind",
                "must be \"virtual\": only a virtual rig has a model",
            ));
        };
        let ExciterSpec {
            mass_kg,
            resistance_ohm,
            force_constant_n_per_a,
            frequency_hz,
            damping_ratio,
            ..
        } = *exciter;
        let shaker = Exciter {
            mass_kg,
            resistance_ohm,
            force_constant_n_per_a,
            frequency_hz,
            damping_ratio,
        };
        let modes = structure
            .frequencies_hz
            .iter()
            .zip(&structure.damping_ratios);
        let modes = modes
            .map(|(&frequency_hz, &damping_ratio)| Mode {
                frequency_hz,
                damping_ratio,
            })
            .collect();
        let mounting = match &structure.participation_factors {
            Some(factors) => Mounting::Base(factors.clone()),
            None => Mounting::Stinger(self.shape(
                "device.structure.drive_point",
                structure.drive_point.as_deref(),
            )?),
        };
        let mut model = Model::new(shaker, modes, mounting);
        (model.inductance_h, model.stinger_n_per_m) =
            (exciter.inductance_h, exciter.stinger_n_per_m);
        model.drift_per_s = structure.drift_per_s.unwrap_or(0.0);
        let amplifier = self.device.amplifier.clone().unwrap_or_default();
        model.amplifier.gain = amplifier.gain.unwrap_or(1.0);
        model.amplifier.crossover_v = amplifier.crossover_v.unwrap_or(0.0);
        if amplifier.mode == Some(AmplifierMode::Current) {
            model.amplifier.mode = rig::AmplifierMode::Current {
                lag_s: amplifier.lag_s.unwrap_or(0.0),
            };
        }
        for (i, element) in structure.nonlinearities.iter().enumerate() {
            let shape = self.shape(
                &format!("device.structure.nonlinearities[{i}].at"),
                Some(&element.at),
            )?;
            let NonlinearitySpec {
                stiffness,
                slip_force,
                gap,
                ..
            } = *element;
            match element.kind {
                NonlinearityKind::CubicSpring => model.springs.push(Spring {
                    shape,
                    quadratic: 0.0,
                    cubic: stiffness,
                }),
                NonlinearityKind::QuadraticSpring => model.springs.push(Spring {
                    shape,
                    quadratic: stiffness,
                    cubic: 0.0,
                }),
                NonlinearityKind::Friction => model.frictions.push(Friction::new(
                    shape,
                    stiffness,
                    slip_force.unwrap_or_default(),
                )),
                NonlinearityKind::Contact => {
                    model
                        .contacts
                        .push(Contact::new(shape, stiffness, gap.unwrap_or_default()))
                }
            }
        }
        Ok(model)
    }

    fn shape(&self, key: &str, point: Option<&str>) -> Result<Vec<f64>, SpecError> {
        let shapes = || {
            self.device
                .structure
                .iter()
                .flat_map(|structure| &structure.shapes)
        };
        shapes()
            .find(|(name, _)| Some(name.as_str()) == point)
            .map(|(_, shape)| shape.clone())
            .ok_or_else(|| {
                let names: Vec<_> = shapes().map(|(name, _)| name.as_str()).collect();
                SpecError::new(
                    key,
                    format!(
                        "must name one of device.structure.shapes: {}",
                        names.join(", ")
                    ),
                )
            })
    }

    /// The virtual sensor of channel `index`, where 0 is the excitation.
    pub(crate) fn sensor(&self, index: usize, channel: &ChannelSpec) -> Result<Sensor, SpecError> {
        let table = Self::channel_table(index);
        let on_base = self
            .device
            .structure
            .as_ref()
            .is_some_and(|structure| structure.drive_point.is_none());
        let motion = match channel.quantity() {
            Quantity::Displacement => Motion::Displacement,
            Quantity::Velocity => Motion::Velocity,
            Quantity::Acceleration => Motion::Acceleration,
            Quantity::Force if !on_base && channel.at.is_none() => return Ok(Sensor::Force),
            Quantity::Force if !on_base => {
                return Err(SpecError::new(
                    format!("{table}.at"),
                    "has no use: force is measured at the drive point",
                ));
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
            (_, at) => Ok(Sensor::Point(
                motion,
                self.shape(&format!("{table}.at"), at.as_deref())?,
            )),
        }
    }

    pub(super) fn check_rig(&self) -> Result<(), SpecError> {
        if self.device.kind == DeviceKind::Virtual {
            self.with_defaults().virtual_rig().map(drop)
        } else {
            Ok(())
        }
    }

    pub(super) fn virtual_rig(&self) -> Result<VirtualRig, SpecError> {
        let mut inputs = Vec::new();
        for (index, channel) in self.channels().enumerate() {
            for (_, full_scale) in channel.sensors() {
                let mut input = rig::Input::from(self.sensor(index, channel)?);
                (input.noise_rms, input.full_scale) =
                    (channel.noise_rms.unwrap_or(0.0), full_scale);
                input.hum_peak = channel.hum_peak.unwrap_or(0.0);
                inputs.push(input);
            }
        }
        let device = &self.device;
        let mut converters = Converters::ideal(
            device.sample_rate_hz,
            device.latency_ms.unwrap_or_default() / 1000.0,
        );
        (converters.bits, converters.drive_full_scale_v) = (device.bits, self.drive.full_scale_v);
        (converters.ac_coupling_hz, converters.inverted) =
            (device.ac_coupling_hz, device.polarity == Some(-1.0));
        converters.seed = device.seed.unwrap_or_default();
        converters.mains_hz = device.mains_hz.unwrap_or(converters.mains_hz);
        VirtualRig::new(&self.model()?, inputs, converters).map_err(|error| {
            let table = if ["mass_kg", "stinger_n_per_m"].contains(&error.name) {
                "device.exciter"
            } else {
                "device"
            };
            SpecError::new(format!("{table}.{}", error.name), error.problem)
        })
    }
}
