use super::{Spacing, Spec, TestKind};

/// How the frequency moves in one sweep.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Sweep {
    /// The first frequency.
    pub start_hz: f64,
    /// The last.
    pub end_hz: f64,
    /// The time from one to the other.
    pub duration_s: f64,
    /// Equal ratios in equal times, instead of equal differences.
    pub logarithmic: bool,
}

impl Sweep {
    pub(crate) fn new(start_hz: f64, end_hz: f64, duration_s: f64, logarithmic: bool) -> Self {
        Self {
            start_hz,
            end_hz,
            duration_s,
            logarithmic,
        }
    }

    /// The frequency so long after the start. It stays at either end.
    pub fn hz_at(&self, seconds: f64) -> f64 {
        match (seconds / self.duration_s, self.logarithmic) {
            (1.0.., _) => self.end_hz,
            (share, true) => self.start_hz * (self.end_hz / self.start_hz).powf(share.max(0.0)),
            (share, false) => self.start_hz + (self.end_hz - self.start_hz) * share.max(0.0),
        }
    }

    /// The time from the start to `hz`.
    pub fn seconds_to(&self, hz: f64) -> f64 {
        let scale = |hz: f64| if self.logarithmic { hz.ln() } else { hz };
        self.duration_s * (scale(hz) - scale(self.start_hz))
            / (scale(self.end_hz) - scale(self.start_hz))
    }

    /// How fast it passes `hz`, in Hz/s.
    pub fn speed_at(&self, hz: f64) -> f64 {
        let span = if self.logarithmic {
            hz * (self.end_hz / self.start_hz).ln()
        } else {
            self.end_hz - self.start_hz
        };
        span.abs() / self.duration_s
    }

    /// The periods between two times.
    pub fn periods(&self, from_s: f64, to_s: f64) -> f64 {
        let (from_hz, to_hz) = (self.hz_at(from_s), self.hz_at(to_s));
        let is_curved = self.logarithmic && (to_hz / from_hz - 1.0).abs() > 1e-6;
        (to_s - from_s)
            * if is_curved {
                (to_hz - from_hz) / (to_hz / from_hz).ln()
            } else {
                (from_hz + to_hz) / 2.0
            }
    }

    /// Sweep `number` of a test that goes there and back, counted from 1.
    pub fn numbered(self, number: usize) -> Self {
        if number % 2 == 1 {
            self
        } else {
            Self {
                start_hz: self.end_hz,
                end_hz: self.start_hz,
                ..self
            }
        }
    }
}

impl Spec {
    /// The first sweep of a swept sine.
    pub fn sweep(&self) -> Option<Sweep> {
        let test = Some(&self.test).filter(|test| test.kind == TestKind::SweptSine)?;
        let (start_hz, end_hz) = (test.start_hz?, test.end_hz?);
        let by_octaves = test
            .octaves_per_minute
            .map(|rate| 60.0 * (end_hz / start_hz).log2().abs() / rate);
        let by_hertz = test.hz_per_s.map(|rate| (end_hz - start_hz).abs() / rate);
        let logarithmic = test.spacing != Some(Spacing::Linear) && by_hertz.is_none();
        Some(Sweep {
            start_hz,
            end_hz,
            duration_s: test.duration_s.or(by_octaves).or(by_hertz)?,
            logarithmic,
        })
    }

    /// The key that gives a sweep's rate, and its value.
    pub(crate) fn rate_key(&self) -> (&'static str, f64) {
        let given = [
            ("octaves_per_minute", self.test.octaves_per_minute),
            ("hz_per_s", self.test.hz_per_s),
        ];
        let rate = given.into_iter().find_map(|(key, rate)| Some((key, rate?)));
        rate.unwrap_or(("duration_s", self.test.duration_s.unwrap_or_default()))
    }

    /// The time of one sweep, or of a dwell. A tracked dwell's cycles are taken at its first frequency.
    pub(super) fn logged_s(&self) -> Option<f64> {
        let by_cycles = self
            .test
            .cycles
            .zip(self.frequencies().first())
            .map(|(cycles, hz)| cycles / hz);
        [
            self.sweep().map(|sweep| sweep.duration_s),
            self.test.duration_s,
            by_cycles,
        ]
        .into_iter()
        .flatten()
        .reduce(f64::min)
    }
}
