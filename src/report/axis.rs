//! An axis of a chart: its range, its ticks and their labels.

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};
use std::ops::Range;

/// The decades that a logarithmic axis shows, at most.
const MOST_DECADES: f64 = 9.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Scale {
    #[default]
    Linear,
    Logarithmic,
}

impl Scale {
    /// Logarithmic for amplitudes that span a decade.
    pub fn for_amplitudes(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values.fold((f64::MAX, 0.0), |(low, high), value| {
            (value.min(low), value.max(high))
        });
        // Levels that were meant to span one are only on level within their tolerance.
        if high > 9.9 * low {
            Self::Logarithmic
        } else {
            Self::Linear
        }
    }

    /// Where a value lies along the axis.
    pub fn position(self, value: f64) -> f64 {
        if self == Self::Logarithmic {
            value.log10()
        } else {
            value
        }
    }
}

#[derive(Clone)]
pub struct Axis {
    scale: Scale,
    positions: Range<f64>,
    /// Whether there are values below it, which are drawn on its end.
    is_cut_off: bool,
}

impl Axis {
    /// `None` without any position.
    pub fn around(scale: Scale, positions: impl Iterator<Item = f64>) -> Option<Self> {
        let (low, high) = positions.fold((f64::MAX, f64::MIN), |(low, high), value| {
            (low.min(value), high.max(value))
        });
        let (least, floor) = match scale {
            Scale::Linear => (1e-3 * high.abs(), f64::MIN),
            Scale::Logarithmic => (5e-4, high.ceil() - MOST_DECADES),
        };
        let pad = (0.04 * (high - low.max(floor))).max(least).max(1e-30);
        (low <= high).then_some(Self {
            scale,
            positions: (low - pad).max(floor)..high + pad,
            is_cut_off: low < floor,
        })
    }

    fn value(&self, position: f64) -> f64 {
        if self.scale == Scale::Logarithmic {
            10_f64.powf(position)
        } else {
            position
        }
    }

    /// A tick's label, without the noise in its last digits.
    pub fn label(&self, position: f64) -> String {
        let Range { start, end } = self.positions;
        let is_zero = self.scale == Scale::Linear && position.abs() < 1e-9 * (end - start);
        let value: f64 = format!("{:.6e}", if is_zero { 0.0 } else { self.value(position) })
            .parse()
            .unwrap_or(position);
        let size = if self.scale == Scale::Linear {
            end.abs().max(start.abs())
        } else {
            value
        };
        let sign = if self.is_cut_off && position < start + 0.5 {
            "≤"
        } else {
            ""
        };
        if is_zero || (1e-3..1e6).contains(&size) {
            format!("{sign}{value}")
        } else {
            format!("{sign}{value:e}")
        }
    }

    fn ticks(&self) -> Vec<f64> {
        let Range { start, end } = self.positions;
        let values: Vec<f64> = if self.scale == Scale::Logarithmic && end - start > 0.9 {
            let factors: &[f64] = if end - start > 3.3 {
                &[1.0]
            } else {
                &[1.0, 2.0, 5.0]
            };
            (start.floor() as i32..=end as i32)
                .flat_map(|power| {
                    factors
                        .iter()
                        .map(move |factor| factor * 10_f64.powi(power))
                })
                .collect()
        } else {
            let (low, high) = (self.value(start), self.value(end));
            let decade = 10_f64.powf(((high - low) / 8.0).log10().floor());
            let step = [1.0, 2.0, 5.0]
                .map(|factor| factor * decade)
                .into_iter()
                .find(|step| 8.0 * step >= high - low)
                .unwrap_or(10.0 * decade);
            (0..10)
                .map(|i| ((low / step).ceil() + f64::from(i)) * step)
                .collect()
        };
        values
            .into_iter()
            .map(|value| self.scale.position(value))
            .filter(|position| (start - 1e-12 * start.abs()..=end).contains(position))
            .collect()
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, position: &f64, (from, to): (i32, i32)) -> i32 {
        let share = (position - self.positions.start) / (self.positions.end - self.positions.start);
        from + (f64::from(to - from) * share.clamp(0.0, 1.0)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            Vec::new()
        } else {
            self.ticks()
        }
    }

    fn range(&self) -> Range<f64> {
        self.positions.clone()
    }
}
