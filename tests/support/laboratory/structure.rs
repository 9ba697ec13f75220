//! A spec's rig in closed form, with one harmonic for its nonlinear elements.

use puresine_blocks::Complex64;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{AmplifierMode, NonlinearityKind, NonlinearitySpec};
use std::f64::consts::{PI, TAU};

/// Its nonlinear elements all act at one point.
pub struct Structure<'a> {
    spec: &'a Spec,
    /// Each mode's angular frequency and damping ratio.
    modes: Vec<(f64, f64)>,
    /// On a table the participation factors, for a load of minus its acceleration.
    pub drive: &'a [f64],
    pub sensor: &'a [f64],
    pub joint: &'a [f64],
    pub elements: &'a [NonlinearitySpec],
}

/// Where `excess`, which rises, passes zero between `low` and `high`.
pub fn bisect(mut low: f64, mut high: f64, excess: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..60 {
        let middle = (low * high).sqrt();
        *(if excess(middle) < 0.0 {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    low
}

/// The fundamental of an element's force over that of a sine motion.
pub fn describing_function(element: &NonlinearitySpec, amplitude: f64) -> Complex64 {
    let arc = |cosine: f64| {
        let angle = cosine.clamp(-1.0, 1.0).acos();
        Complex64::new(angle - (2.0 * angle).sin() / 2.0, angle.sin().powi(2)) * element.stiffness
            / PI
    };
    match element.kind {
        NonlinearityKind::Friction => {
            arc(1.0 - 2.0 * element.slip_force.unwrap() / element.stiffness / amplitude)
        }
        NonlinearityKind::Contact => arc(element.gap.unwrap() / amplitude).re.into(),
        _ => (0.75 * element.stiffness * amplitude * amplitude).into(),
    }
}

impl<'a> Structure<'a> {
    pub fn of(spec: &'a Spec) -> Self {
        let structure = spec.device.structure.as_ref().unwrap();
        let shape = |name: &Option<String>| &structure.shapes[name.as_ref().unwrap()][..];
        let sensor = shape(&spec.responses[0].at);
        let modes = structure
            .frequencies_hz
            .iter()
            .zip(&structure.damping_ratios);
        Self {
            spec,
            modes: modes.map(|(hz, &damping)| (TAU * hz, damping)).collect(),
            drive: match &structure.participation_factors {
                Some(factors) => factors,
                None => shape(&structure.drive_point),
            },
            sensor,
            joint: structure
                .nonlinearities
                .first()
                .map_or(sensor, |element| &structure.shapes[&element.at]),
            elements: &structure.nonlinearities,
        }
    }

    /// Of all modes, without the elements.
    pub fn receptance(&self, from: &[f64], to: &[f64], omega: f64) -> Complex64 {
        let terms = self.modes.iter().zip(from.iter().zip(to));
        terms
            .map(|(&(own, damping), (from, to))| {
                from * to / Complex64::new(own * own - omega * omega, 2.0 * damping * own * omega)
            })
            .sum()
    }

    /// The first mode's K at its resonance, with the joint at `amplitude`.
    pub fn stiffness(&self, amplitude: f64) -> Complex64 {
        let (own, damping) = self.modes[0];
        let added: Complex64 = self
            .elements
            .iter()
            .map(|element| describing_function(element, amplitude))
            .sum();
        let stiffness = own * own + self.joint[0].powi(2) * added;
        stiffness + Complex64::new(0.0, 2.0 * damping * own * stiffness.re.sqrt())
    }

    /// The joint's amplitude at resonance.
    pub fn resonant_amplitude(&self, level: f64) -> f64 {
        let load = (self.drive[0] * self.joint[0]).abs() * level;
        // A spring that softens has no stiffness left far out. It takes under a tenth of the damping away.
        let (own, damping) = self.modes[0];
        let softens = self.elements.iter().any(|element| element.stiffness < 0.0);
        let most = if softens {
            load / (1.8 * damping * own * own)
        } else {
            1e3
        };
        bisect(1e-12, most, |amplitude| {
            self.stiffness(amplitude).im * amplitude - load
        })
    }

    /// The exciter's force per volt, and its dynamic stiffness.
    pub fn exciter(&self, omega: f64) -> (Complex64, Complex64) {
        let (exciter, amplifier) = (
            self.spec.device.exciter.as_ref().unwrap(),
            self.spec.device.amplifier.as_ref().unwrap(),
        );
        let (s, own, constant) = (
            Complex64::new(0.0, omega),
            TAU * exciter.frequency_hz,
            exciter.force_constant_n_per_a,
        );
        let mechanical =
            exciter.mass_kg * (own * own + s * (2.0 * exciter.damping_ratio * own + s));
        let (gain, coil) = (
            constant * amplifier.gain.unwrap(),
            exciter.resistance_ohm + s * exciter.inductance_h.unwrap(),
        );
        match amplifier.mode {
            Some(AmplifierMode::Current) => {
                (gain / (1.0 + s * amplifier.lag_s.unwrap()), mechanical)
            }
            _ => (gain / coil, mechanical + constant * constant * s / coil),
        }
    }

    /// The rate, in 1/s, at which a point leaves its branch under a fixed drive.
    pub fn growth_rate(&self, amplitude: f64, omega: f64) -> f64 {
        let stiffness = self.stiffness(amplitude);
        let pole = (stiffness - omega * omega + self.drive[0].powi(2) * self.exciter(omega).1)
            / (2.0 * omega);
        let slope = (self.stiffness(1.001 * amplitude) - stiffness) / 0.001 / (2.0 * omega);
        -pole.im - slope.im / 2.0
            + (slope.im.powi(2) / 4.0 - pole.re * (pole.re + slope.re))
                .max(0.0)
                .sqrt()
    }

    /// The joint's amplitude on the branch that leads up to the resonance from `side`: −1 from
    /// below, 1 from above. Past the resonance, the amplitude on its other flank.
    pub fn stepped_amplitude(&self, level: f64, omega: f64, side: f64) -> f64 {
        let (peak, load) = (
            self.resonant_amplitude(level),
            (self.drive[0] * self.joint[0]).abs() * level,
        );
        let side = if side * (omega * omega - self.stiffness(peak).re) > 0.0 {
            side
        } else {
            -side
        };
        let passed = |amplitude: f64| {
            let stiffness = self.stiffness(amplitude);
            side * (omega * omega - stiffness.re)
                - ((load / amplitude).powi(2) - stiffness.im.powi(2))
                    .max(0.0)
                    .sqrt()
        };
        let first = (0..=400)
            .map(|i| peak * 0.97_f64.powi(400 - i))
            .find(|&amplitude| passed(amplitude) >= 0.0);
        first.map_or(peak, |high| bisect(0.97 * high, high, passed))
    }
}
