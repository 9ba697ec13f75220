//! The peaks of a test's frequency response functions.

use super::{Point, Results, Status};
use std::f64::consts::SQRT_2;

/// A peak counts if the curve falls by this factor on both sides before it rises any higher.
const PROMINENCE: f64 = 1.2;

/// A mode beats against a sweep within this share of its frequency.
const RINGING_REACH: f64 = 0.2;

/// A peak of one response's FRF in one sweep.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Resonance {
    /// The response's name.
    pub response: String,
    /// The sweep, counted from 1. In a stepped sine, each turn of the frequency begins another.
    pub sweep: usize,
    /// Whether the frequency was rising.
    pub is_rising: bool,
    /// Where the peak is.
    pub frequency_hz: f64,
    /// The FRF's magnitude there, in SI units.
    pub peak: f64,
    /// The frequency over the half-power bandwidth. `None` where the curve does not fall that far on
    /// both sides, jumps, or has too few points within the band.
    pub q: Option<f64>,
    /// Whether the points beside it show its top. If not, it is the highest point, and the true peak
    /// may be far higher and lie anywhere between that point's neighbours.
    pub is_resolved: bool,
}

impl Results {
    /// The runs of points in which the frequency keeps its direction. Those of a stepped sine share their ends.
    pub fn sweeps(&self) -> Vec<&[Point]> {
        let points = &self.points[..];
        if self.run.spec.sweep().is_some() {
            return points.chunk_by(|a, b| a.sweep == b.sweep).collect();
        }
        let rise = |i: usize| points[i + 1].frequency_hz - points[i].frequency_hz;
        let is_stepped = self.run.spec.test.frequencies_hz.is_some();
        let turns = (1..points.len().saturating_sub(1)).filter(|&i| {
            is_stepped
                && rise(i) != 0.0
                && (0..i)
                    .rev()
                    .map(rise)
                    .find(|&rise| rise != 0.0)
                    .is_some_and(|before| before * rise(i) < 0.0)
        });
        let ends: Vec<usize> = [0]
            .into_iter()
            .chain(turns)
            .chain(points.len().checked_sub(1))
            .collect();
        ends.windows(2)
            .map(|pair| &points[pair[0]..=pair[1]])
            .collect()
    }

    /// The loop check's mode that is nearest `hz`, if it can still ring there.
    fn mode_at(&self, hz: f64) -> Option<usize> {
        let modes = self.run.loop_check.iter().flat_map(|check| &check.modes);
        let distances = modes
            .map(|mode| (mode.frequency_hz / hz).ln().abs())
            .enumerate();
        let nearest = distances.min_by(|a, b| a.1.total_cmp(&b.1))?;
        (nearest.1 < RINGING_REACH).then_some(nearest.0)
    }

    /// The resonances that a swept or a stepped sine has passed, response by response. A peak on a
    /// point that is marked, other than as impure, is left out, and so are the beats that follow a mode in a fast sweep.
    pub fn resonances(&self) -> Vec<Resonance> {
        let spec = &self.run.spec;
        let sweeps = if spec.sweep().is_some() || spec.test.frequencies_hz.is_some() {
            self.sweeps()
        } else {
            Vec::new()
        };
        let mut found = Vec::new();
        for (name, (points, sweep)) in spec
            .responses
            .iter()
            .flat_map(|response| sweeps.iter().zip(1..).map(|sweep| (response.name(), sweep)))
        {
            let curve = Curve::of(points, name);
            let is_rising = points[points.len() - 1].frequency_hz > points[0].frequency_hz;
            let inner = 1..curve.0.len().saturating_sub(1);
            let all: Vec<_> = inner
                .filter_map(|index| Some((index, curve.peak_at(index)?)))
                .collect();
            let is_beat = |&Peak { hz, height, .. }: &Peak| {
                let is_taller_of_its_mode = |other: &Peak| {
                    other.height > height && self.mode_at(other.hz) == self.mode_at(hz)
                };
                spec.sweep().is_some()
                    && self.mode_at(hz).is_some()
                    && all.iter().any(|other| is_taller_of_its_mode(&other.1))
            };
            let peaks = all
                .iter()
                .filter(|(index, peak)| curve.0[*index].is_ok && !is_beat(peak));
            found.extend(peaks.map(|(_, peak)| Resonance {
                response: name.into(),
                sweep,
                is_rising,
                frequency_hz: peak.hz,
                peak: peak.height,
                q: peak.q,
                is_resolved: peak.is_resolved,
            }));
        }
        found
    }
}

/// See [`Resonance`].
struct Peak {
    hz: f64,
    height: f64,
    q: Option<f64>,
    is_resolved: bool,
}

struct Sample {
    hz: f64,
    size: f64,
    doubt: f64,
    jump: bool,
    is_ok: bool,
}

struct Curve(Vec<Sample>);

impl Curve {
    fn of(points: &[Point], name: &str) -> Self {
        let sample = |point: &Point| {
            let (own, size) = (point.coefficient(name, 1)?, point.frf(name)?.norm());
            Some(Sample {
                hz: point.frequency_hz,
                size,
                doubt: size * own.uncertainty / own.amplitude,
                jump: point.jump,
                // What lies between the harmonics leaves the fundamentals right.
                is_ok: matches!(point.status, Status::Ok | Status::Impure),
            })
        };
        let mut samples: Vec<Sample> = points
            .iter()
            .filter_map(sample)
            .filter(|sample| sample.size.is_normal())
            .collect();
        samples.dedup_by(|a, b| a.hz == b.hz);
        Self(samples)
    }

    /// The first sample on each side of `index` that is below `size`, with none between as high as that at `index`.
    fn flanks(&self, index: usize, size: f64) -> Option<[usize; 2]> {
        let top = self.0[index].size;
        let before = (0..index)
            .rev()
            .take_while(|&i| self.0[i].size < top)
            .find(|&i| self.0[i].size < size)?;
        Some([
            before,
            (index + 1..self.0.len())
                .take_while(|&i| self.0[i].size <= top)
                .find(|&i| self.0[i].size < size)?,
        ])
    }

    /// The peak at `index`, if there is one.
    fn peak_at(&self, index: usize) -> Option<Peak> {
        let [before, top, after] = [index - 1, index, index + 1].map(|i| &self.0[i]);
        self.flanks(index, (top.size - 5.0 * top.doubt) / PROMINENCE)?;
        // Near a resonance the inverse square of the size is a parabola.
        let inverse = |sample: &Sample| sample.size.powi(-2);
        let slope = |from: &Sample, to: &Sample| (inverse(to) - inverse(from)) / (to.hz - from.hz);
        let is_resolved = before.is_ok
            && after.is_ok
            && !top.jump
            && !after.jump
            && before.size.min(after.size) > top.size / SQRT_2;
        let curvature = (slope(top, after) - slope(before, top)) / (after.hz - before.hz);
        let offset = if is_resolved {
            (before.hz - top.hz) / 2.0 - slope(before, top) / (2.0 * curvature)
        } else {
            0.0
        };
        let (hz, peak) = (
            top.hz + offset,
            (inverse(top) - curvature * offset * offset).powf(-0.5),
        );
        let crossing = |from: usize| {
            self.0[from].hz
                + (2.0 / (peak * peak) - inverse(&self.0[from]))
                    / slope(&self.0[from], &self.0[from + 1])
        };
        let band = self.flanks(index, peak / SQRT_2).filter(|&[first, last]| {
            is_resolved
                && self.0[first + 1..=last]
                    .iter()
                    .all(|sample| sample.is_ok && !sample.jump)
        });
        Some(Peak {
            hz,
            height: peak,
            q: band.map(|[first, last]| hz / (crossing(last - 1) - crossing(first)).abs()),
            is_resolved,
        })
    }
}
