//! The paper's stability criterion.
//!
//! It takes the estimator as ideal and the latency as zero, and the structure as linear. So it
//! judges a drive point, and says nothing of how high the gains may be.

use crate::loop_check::FrequencyResponse;
use crate::spec::Spec;
use crate::spec::SpecError;
use num_complex::Complex64;
use puresine_blocks::ParameterError;
use puresine_blocks::device::rig::{Model, Mounting, Sensor};
use serde::Serialize;
use std::f64::consts::TAU;

/// A model's response is taken at frequencies this share apart, and halfway between two of them
/// for as long as it changes by more than the second share, up to so many times.
const SPACING: f64 = 5e-4;
const LARGEST_CHANGE: f64 = 0.01;
const HALVINGS: usize = 20;

/// The criterion over a band: the integral loop of harmonic h is stable where the real part of
/// `P/(1 + kp·P)` at h times the fundamental is positive, P being the excitation per volt.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stability {
    /// Whether it holds for every harmonic over the whole band.
    pub stable: bool,
    /// The least margin of all.
    pub least_margin: Option<Margin>,
    /// Where it does not hold.
    pub unstable: Vec<UnstableRange>,
    /// Each harmonic's margins over the band, in rising frequency.
    #[serde(skip)]
    pub curves: Vec<Vec<Margin>>,
}

/// The criterion at one harmonic of one fundamental.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Margin {
    /// The harmonic.
    pub harmonic: usize,
    /// The fundamental.
    pub frequency_hz: f64,
    /// The real part over the reference gain: the paper's `Re 1/(1 + k̄p + Z)`.
    pub margin: f64,
}

/// Fundamentals at which one harmonic's loop is unstable.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct UnstableRange {
    /// The harmonic.
    pub harmonic: usize,
    /// The lowest such fundamental.
    pub from_hz: f64,
    /// The highest.
    pub to_hz: f64,
}

impl Stability {
    /// Applies the criterion to a response, measured or modelled, at each of its lines.
    ///
    /// `gains` pairs each harmonic with its kp. `reference_gain`, such as G/R, scales the margins
    /// and carries the loop's polarity. The response must cover each harmonic of `band_hz`.
    pub fn from_response(
        response: &FrequencyResponse,
        reference_gain: f64,
        gains: &[(usize, f64)],
        band_hz: (f64, f64),
    ) -> Result<Self, ParameterError> {
        let (mut curves, mut unstable) = (Vec::new(), Vec::new());
        for &(harmonic, kp) in gains {
            let (low, high, lines) = (
                harmonic as f64 * band_hz.0,
                harmonic as f64 * band_hz.1,
                response.lines(),
            );
            if !(lines[0].0 <= low
                && low <= high
                && high <= lines[lines.len() - 1].0
                && reference_gain.is_normal())
            {
                return Err(ParameterError::new(
                    "response",
                    format!("must cover {low} to {high} Hz, with a finite reference gain"),
                ));
            }
            let margin = |hz: f64| {
                let plant = response.at(hz) / reference_gain;
                Margin {
                    harmonic,
                    frequency_hz: hz / harmonic as f64,
                    margin: (plant / (1.0 + kp * reference_gain.abs() * plant)).re,
                }
            };
            let inside = lines
                .iter()
                .map(|line| line.0)
                .filter(|&hz| low < hz && hz < high);
            let curve: Vec<Margin> = [low]
                .into_iter()
                .chain(inside)
                .chain([high])
                .map(margin)
                .collect();
            let runs = curve
                .split(|point| point.margin > 0.0)
                .filter_map(|run| run.first().zip(run.last()));
            unstable.extend(runs.map(|(first, last)| UnstableRange {
                harmonic,
                from_hz: first.frequency_hz,
                to_hz: last.frequency_hz,
            }));
            curves.push(curve);
        }
        let least_margin = curves
            .iter()
            .flatten()
            .copied()
            .min_by(|a, b| a.margin.total_cmp(&b.margin));
        Ok(Self {
            stable: unstable.is_empty(),
            least_margin,
            unstable,
            curves,
        })
    }
}

/// The criterion for one way of mounting a virtual rig's exciter.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DrivePoint {
    /// The point's name, or `base`.
    pub drive_point: String,
    /// The verdict.
    #[serde(flatten)]
    pub stability: Stability,
    /// Each mode's mass ratio μ.
    pub mass_ratios: Vec<f64>,
    /// Each mode's μ/(2D), which should be small.
    pub couplings: Vec<f64>,
}

/// A model's response, with each resonance resolved however sharp it is.
fn resolved_response(
    model: &Model,
    sensor: &Sensor,
    low_hz: f64,
    high_hz: f64,
) -> Result<FrequencyResponse, ParameterError> {
    let count = ((high_hz / low_hz).ln() / SPACING).ceil();
    let even = (0..=count as usize).map(|i| low_hz * (high_hz / low_hz).powf(i as f64 / count));
    let modal = model
        .modes
        .iter()
        .map(|mode| mode.frequency_hz * (1.0 + mode.damping_ratio.max(1e-9)));
    let (mut lines, mut new) = (
        Vec::new(),
        Vec::from_iter(even.chain(modal.filter(|hz| (low_hz..high_hz).contains(hz)))),
    );
    for _ in 0..HALVINGS {
        lines.extend(
            new.iter()
                .copied()
                .zip(model.frequency_response(sensor, &new)?),
        );
        lines.sort_by(|a, b| a.0.total_cmp(&b.0));
        lines.dedup_by_key(|line| line.0);
        let is_coarse = |pair: &&[(f64, Complex64)]| {
            (pair[1].1 - pair[0].1).norm() > LARGEST_CHANGE * pair[0].1.norm()
        };
        new = lines
            .windows(2)
            .filter(is_coarse)
            .map(|pair| (pair[0].0 + pair[1].0) / 2.0)
            .collect();
        if new.is_empty() {
            break;
        }
    }
    FrequencyResponse::new(lines)
}

/// The criterion for a virtual rig's drive point, then for each other point that has a shape.
/// A proportional gain that the spec leaves out counts as zero, the worst case.
pub fn drive_points(spec: &Spec) -> Result<Vec<DrivePoint>, SpecError> {
    spec.validate()?;
    let (model, structure) = (
        spec.model()?,
        spec.device.structure.clone().unwrap_or_default(),
    );
    let mut mountings = vec![(
        structure.drive_point.clone().unwrap_or("base".into()),
        model.mounting.clone(),
    )];
    let others = structure.shapes.into_iter().filter(|(name, _)| {
        structure
            .drive_point
            .as_ref()
            .is_some_and(|point| point != name)
    });
    mountings.extend(others.map(|(name, shape)| (name, Mounting::Stinger(shape))));

    let (band, harmonics) = (spec.frequency_range(), spec.harmonics());
    let kp = |h: usize| {
        spec.control
            .gains
            .iter()
            .find(|own| own.harmonic == h)
            .map(|own| own.kp)
            .or(spec.control.kp)
            .unwrap_or(0.0)
    };
    let gains: Vec<_> = harmonics.iter().map(|&h| (h, kp(h))).collect();
    let (low_hz, high_hz) = (0.999 * band.0, 1.001 * spec.order() as f64 * band.1);
    let (sensor, exciter) = (spec.sensor(0, &spec.excitation)?, model.exciter);
    let force_per_volt = model.force_per_volt();
    let reference = spec
        .excitation
        .quantity()
        .derivative()
        .map_or(force_per_volt, |derivative| {
            // A motion's is that of the bare armature, well above its suspension's resonance.
            let gain = force_per_volt / exciter.mass_kg
                * Complex64::new(0.0, TAU * 2.0 * band.0).powi(derivative - 2);
            gain.norm()
                .copysign(if derivative == 0 { -1.0 } else { 1.0 })
        });
    let judge = |(drive_point, mounting): (String, Mounting)| {
        let mut model = model.clone();
        model.mounting = mounting;
        let response = resolved_response(&model, &sensor, low_hz, high_hz)?;
        let mass_ratios = model.mass_ratios();
        let couplings = mass_ratios
            .iter()
            .zip(&model.modes)
            .map(|(ratio, mode)| ratio / (2.0 * mode.damping_ratio))
            .collect();
        Ok(DrivePoint {
            drive_point,
            stability: Stability::from_response(&response, reference, &gains, band)?,
            mass_ratios,
            couplings,
        })
    };
    mountings
        .into_iter()
        .map(judge)
        .collect::<Result<_, ParameterError>>()
        .map_err(|error| SpecError::new("device", error.to_string()))
}
