//! Repeats a loop check whose probe has not suited the rig.

use super::run::STRONGER;
use super::{Band, LoopCheck};
use crate::results::ShapeSummary;
use crate::spec::Spec;
use puresine_blocks::device::{Fault, FaultKind, Link};

/// Of two close modes, each constant must be known to this share, or the damping is some percent off.
const PAIR_DOUBT: f64 = 0.005;
/// The same for a mode that stands alone, whose damping is as far off as its constant.
const LONE_DOUBT: f64 = 0.03;

/// A linear rig leaves a misfit of up to about two. Above this one, the check is repeated more weakly, up to so often.
const NONLINEAR_MISFIT: f64 = 8.0;
const MOST_WEAKENINGS: usize = 2;

/// The lowest lines of a test are buried below this multiple of their noise, by the median of so many.
const BURIED: (f64, usize) = (50.0, 9);
/// Other lines have taken the level from them if the loop's usual gain is this many times theirs.
const LOUDER: f64 = 5.0;

/// So many modes are a crowd if each has fewer lines than the unknowns that it brings to the fit.
const CROWD: usize = 4;
const LINES_PER_MODE: f64 = 3.0;

impl LoopCheck {
    /// [`run`](Self::run)s the check for a spec's test, and fits the rig's model to it.
    pub fn for_test(link: &Link, spec: &Spec) -> Result<Self, Fault> {
        let band = spec.band();
        let check = Self::with_modes(link, spec, band, None)?.improved(link, spec)?;
        // The check that is kept need not be the last.
        link.set_latency(check.summary.latency_frames);
        Ok(Self { band, ..check })
    }

    /// This check, or a further one whose probe suits the rig better.
    fn improved(mut self, link: &Link, spec: &Spec) -> Result<Self, Fault> {
        let band = self.band;
        if self.was_too_strong() {
            self = self.weakened(link, spec)?;
        }
        if self.band.level < band.level {
            return Ok(self);
        }
        let needs_more =
            band.phase_locked && (self.lacks_its_mode(spec) || self.has_doubtful_mode(spec));
        let second = if needs_more {
            // The test cannot do without its mode, which noise may have hidden from so weak a probe.
            let highest = spec.levels().into_iter().fold(0.0, f64::max)
                / spec.levels().into_iter().fold(f64::MAX, f64::min);
            let stronger = Band {
                level: band.level * STRONGER.min(2.0 * highest),
                ..band
            };
            Some(Self::with_modes(link, spec, stronger, Some(&self))?)
        } else if self.has_buried_lines(spec) || self.is_crowded() {
            Self::attempt(link, spec, band, &self)?
        } else {
            None
        };
        let is_usable = !self.was_too_strong() && !self.modes.is_empty();
        let second = second.filter(|second| !(is_usable && second.was_too_strong()));
        Ok(second.unwrap_or(self))
    }

    /// A further check, unless its probe is lost in the noise or no model fits it.
    fn attempt(
        link: &Link,
        spec: &Spec,
        band: Band,
        earlier: &Self,
    ) -> Result<Option<Self>, Fault> {
        match Self::with_modes(link, spec, band, Some(earlier)) {
            Err(fault) if fault.kind == FaultKind::OpenLoop => Ok(None),
            check => Ok(Some(check?).filter(|check| check.model.is_some())),
        }
    }

    /// Whether the structure was not linear. A joint that slips passes for a crowd of modes.
    fn was_too_strong(&self) -> bool {
        self.misfit > NONLINEAR_MISFIT
    }

    /// Repeats the check more weakly, until the structure is linear or the probe is lost in the noise.
    /// A misfit that stays comes from a disturbance, against which the stronger probe does better.
    fn weakened(mut self, link: &Link, spec: &Spec) -> Result<Self, Fault> {
        let mut band = self.band;
        for _ in 0..MOST_WEAKENINGS {
            band.level /= STRONGER;
            match Self::attempt(link, spec, band, &self)? {
                Some(weaker) if STRONGER * weaker.misfit < self.misfit => self = weaker,
                Some(_) => continue,
                None => break,
            }
            if !self.was_too_strong() {
                break;
            }
        }
        Ok(self)
    }

    /// Whether the modes have too few lines, so that one's damping can pass for another's.
    pub(super) fn is_crowded(&self) -> bool {
        let spacing_hz = self.summary.sample_rate_hz / self.probe.len() as f64;
        self.summary.modes.windows(CROWD).any(|crowd| {
            let span_hz = crowd[CROWD - 1].frequency_hz - crowd[0].frequency_hz;
            span_hz < LINES_PER_MODE * CROWD as f64 * spacing_hz
        })
    }

    /// Whether a shaped probe would lift the lowest frequencies out of the noise. Far below its
    /// suspension, a table hardly moves for a volt.
    fn has_buried_lines(&self, spec: &Spec) -> bool {
        let (band, lines) = (self.band, self.spectra(spec).lines);
        let lowest = lines.iter().filter(|line| line.hz >= band.low_hz);
        let buried =
            (lowest.take(BURIED.1)).filter(|line| line.load.norm() < BURIED.0 * line.load_noise);
        !band.phase_locked
            && band.channel == 0
            && 2 * buried.count() > BURIED.1
            && self.summary.gain > LOUDER * self.responses[0].typical(band.low_hz)
    }

    /// Whether the test's mode is missing, or the modal mass that its figures need.
    fn lacks_its_mode(&self, spec: &Spec) -> bool {
        let hz = spec.frequencies()[0];
        let distance = |mode: &&ShapeSummary| (mode.frequency_hz / hz).ln().abs();
        let nearest = self
            .summary
            .shapes
            .iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)));
        self.modes.is_empty() || nearest.is_some_and(|mode| !mode.has_sure_mass())
    }

    /// Whether the test's mode is too roughly known to give its damping, or to be told from a close neighbour.
    fn has_doubtful_mode(&self, spec: &Spec) -> bool {
        let (Some(rig), Some(mode)) = (&self.model, self.resonance_near(spec.frequencies()[0]))
        else {
            return false;
        };
        let own = &rig.modes()[mode.index];
        match rig.close_neighbour(own) {
            Some(other) => own.doubt.max(rig.modes()[other].doubt) > PAIR_DOUBT,
            None => own.doubt > LONE_DOUBT,
        }
    }
}
