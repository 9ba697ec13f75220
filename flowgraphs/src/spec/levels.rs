//! Levels and limits at each frequency, whichever motion they were written as.

use super::{Combine, Quantity, Spec, SpecError, Unit, unit};
use std::f64::consts::TAU;

/// A peak value of one quantity.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Amplitude {
    /// In the channel's quantity, at one radian per second.
    pub(super) size: f64,
    slope: i32,
}

impl Amplitude {
    /// Its value in the channel's quantity at `hz`.
    pub fn at(&self, hz: f64) -> f64 {
        self.size * (TAU * hz).powi(self.slope)
    }

    /// The power of the frequency with which that grows. It is 2 for a displacement on an
    /// accelerometer, and 0 where nothing is converted.
    pub fn slope(&self) -> i32 {
        self.slope
    }
}

impl From<f64> for Amplitude {
    /// A peak in SI units that is the same at every frequency.
    fn from(size: f64) -> Self {
        Self { size, slope: 0 }
    }
}

impl Spec {
    pub(super) fn amplitude(&self, key: &str, size: f64, quantity: Quantity) -> Amplitude {
        let slope = || Some(quantity.derivative()? - self.unit_of(key)?.quantity.derivative()?);
        Amplitude {
            size,
            slope: slope().unwrap_or(0),
        }
    }

    fn level(&self, key: &str, size: f64) -> Amplitude {
        self.amplitude(
            key,
            size,
            self.channel(self.controlled_channel()).reported_quantity(),
        )
    }

    /// A level of the excitation as a user writes it: a number in SI units, or such as `"2 N rms"`.
    pub fn excitation_level(&self, text: &str) -> Result<Amplitude, SpecError> {
        let refusal = |problem: String| SpecError::new("the level", problem);
        let (own, number) = (self.excitation.quantity(), text.trim().parse::<f64>());
        let (size, unit) = match number {
            Ok(size) => (size, Unit::si(own)),
            Err(_) => unit::amplitude(text).map_err(refusal)?,
        };
        let slope = match (own.derivative(), unit.quantity.derivative()) {
            _ if unit.quantity == own => 0,
            (Some(own), Some(written)) => own - written,
            _ => {
                return Err(refusal(format!(
                    "must be in {}, as the excitation is",
                    own.unit()
                )));
            }
        };
        Ok(Amplitude { size, slope })
    }

    /// The items of `test.levels`, or the breakpoints' level at each step, or else the controlled channel's level.
    pub fn step_levels(&self) -> Vec<Amplitude> {
        if let (Some(steps), Some(_)) = (&self.test.frequencies_hz, &self.test.breakpoints) {
            let profile = self.profile();
            return steps.iter().map(|&hz| profile.at(hz).into()).collect();
        }
        let (channel, listed) = (self.controlled_channel(), |(i, &size)| {
            self.level(&format!("test.levels[{i}]"), size)
        });
        let single = self
            .channel(channel)
            .level
            .map(|size| self.level(&format!("{}.level", Self::channel_table(channel)), size));
        self.test
            .levels
            .as_ref()
            .map_or(Vec::from_iter(single), |levels| {
                levels.iter().enumerate().map(listed).collect()
            })
    }

    /// The frequencies and levels that the test visits. For a sweep, the corners of its profile.
    pub(crate) fn operating_points(&self) -> Vec<(f64, f64)> {
        if self.sweep().is_some() && !self.profile().0.is_empty() {
            return self.profile().corners(self.frequency_range());
        }
        let (frequencies, levels) = (self.frequencies(), self.step_levels());
        let point = |i: usize| {
            let hz = *frequencies.get(i).or(frequencies.first())?;
            Some((hz, levels.get(i).or(levels.first())?.at(hz)))
        };
        (0..frequencies.len().max(levels.len()))
            .filter_map(point)
            .collect()
    }

    /// The levels that the spec names, in the controlled channel's quantity. One that was written
    /// as another motion comes once for each of its frequencies.
    pub fn levels(&self) -> Vec<f64> {
        let named = if self.sweep().is_some() {
            self.profile().0.iter().map(|point| point.1).collect()
        } else {
            self.step_levels()
        };
        match named.iter().all(|level| level.slope == 0) {
            true => named.iter().map(|level| level.size).collect(),
            false => self
                .operating_points()
                .iter()
                .map(|point| point.1)
                .collect(),
        }
    }

    /// A channel's `notch_level`, unless that is given as breakpoints.
    pub fn notch(&self, channel: usize) -> Option<Amplitude> {
        let (key, spec) = (
            format!("{}.notch_level", Self::channel_table(channel)),
            self.channel(channel),
        );
        Some(self.amplitude(&key, spec.notch_level?, spec.reported_quantity()))
    }

    /// The shaker's ratings that the excitation tells, each with its key, in the excitation's quantity.
    pub(crate) fn excitation_ratings(&self) -> impl Iterator<Item = (&'static str, Amplitude)> {
        let measured = self.excitation.quantity();
        self.ratings()
            .into_iter()
            .filter_map(move |(key, quantity, rating)| {
                let slope = match quantity == measured {
                    true => 0,
                    false => measured.derivative()? - quantity.derivative()?,
                };
                Some((
                    key,
                    Amplitude {
                        size: rating?,
                        slope,
                    },
                ))
            })
    }

    /// What stops a test beside a channel's own `abort_peak` in its sensor's quantity: one in another
    /// motion, and for the excitation the ratings. Each comes with what a message calls it.
    pub(crate) fn further_abort_limits(&self, channel: usize) -> Vec<(String, Amplitude)> {
        let converted = self.peak_limits(channel)[1].filter(|limit| limit.slope() != 0);
        let abort = converted.map(|limit| ("its abort limit".into(), limit));
        let ratings = (self.excitation_ratings().filter(|_| channel == 0))
            .map(|(key, rating)| (format!("the shaker's rating {key}"), rating));
        abort.into_iter().chain(ratings).collect()
    }

    /// A channel's `warn_peak` and `abort_peak`, as its sensor measures them.
    pub fn peak_limits(&self, channel: usize) -> [Option<Amplitude>; 2] {
        let (table, spec) = (Self::channel_table(channel), self.channel(channel));
        [
            ("warn_peak", spec.warn_peak),
            ("abort_peak", spec.abort_peak),
        ]
        .map(|(name, size)| {
            Some(self.amplitude(&format!("{table}.{name}"), size?, spec.quantity()))
        })
    }

    /// The channels whose amplitudes make the level.
    pub fn control_sensors(&self) -> Vec<usize> {
        let named = |names: &Vec<String>| {
            names
                .iter()
                .filter_map(|name| self.position(Some(name)))
                .collect()
        };
        self.test
            .control_sensors
            .as_ref()
            .map_or(vec![self.controlled_channel()], named)
    }

    /// The level that those channels have together, given each one's `amplitude`.
    pub fn combined_level(&self, amplitude: impl Fn(usize) -> f64) -> f64 {
        let amplitudes = self.control_sensors().into_iter().map(amplitude);
        match self.test.combine.unwrap_or_default() {
            Combine::Largest => amplitudes.fold(0.0, f64::max),
            Combine::Mean => {
                let count = amplitudes.len() as f64;
                amplitudes.sum::<f64>() / count
            }
        }
    }
}
