//! Whether a window is on its level, or on a notch that the level has given way to.

use super::{Segment, Setup, Window};

pub(crate) struct Bounds<'a> {
    pub setup: &'a Setup,
    pub level: f64,
    /// Whether the frequency moves, as in a sweep.
    pub is_drifting: bool,
}

impl Bounds<'_> {
    /// The response that the level has given way to.
    pub fn limited_by(&self, whole: &Segment) -> Option<usize> {
        let (share, limits) = (
            self.setup.level_of(whole) / self.level,
            &self.setup.tolerances,
        );
        let (channel, notched) = self.setup.notch_in(whole)?;
        (notched >= 1.0 - limits.notch && share < notched.max(1.0 - limits.level_below).min(1.0))
            .then_some(channel)
    }

    /// The same in any part of a sweep's window, if that has taken its mean below the level.
    pub fn limited_in_part(&self, window: &Window) -> Option<usize> {
        let least = (1.0 - self.setup.tolerances.level_below) * self.level;
        let is_low = self.is_drifting && self.setup.level_of(&window.whole) < least;
        (window.course().iter().filter(|_| is_low)).find_map(|part| self.limited_by(part))
    }

    /// Whether a segment with this `level` is on its level or its notch.
    fn keeps_a_bound(&self, segment: &Segment, level: f64) -> bool {
        let limits = &self.setup.tolerances;
        (-limits.level_below..=limits.level).contains(&(level / self.level - 1.0))
            || self.limited_by(segment).is_some()
    }

    /// In a sweep, control sensors turn against each other, so their amplitudes are averaged.
    fn mean_level(&self, window: &Window) -> f64 {
        let (whole, parts) = (&window.whole, window.course());
        if !self.is_drifting || self.setup.spec.control_sensors().len() == 1 {
            return self.setup.level_of(whole);
        }
        self.setup.spec.combined_level(|channel| {
            let amplitude = |part: &Segment| self.setup.reported(part, channel, 1).norm();
            let weighed = (parts.iter()).map(|part| amplitude(part) * part.samples() as f64);
            weighed.sum::<f64>() / whole.samples() as f64
        })
    }

    /// Whether a sweep has passed from one channel's bound to another's so quickly that the means
    /// reach neither. The same goes for the part that holds the change, but all others must keep one.
    pub fn are_in_turn(&self, window: &Window) -> bool {
        let (parts, level) = (window.course(), |part: &Segment| self.setup.level_of(part));
        let held = |part: &Segment| self.setup.held_channel(part, self.level);
        let most = (1.0 + self.setup.tolerances.level) * self.level;
        let missed = (parts.iter()).filter(|part| !self.keeps_a_bound(part, level(part)));
        self.is_drifting
            && !self.keeps_a_bound(&window.whole, self.mean_level(window))
            && parts.iter().any(|part| held(part) != held(&parts[0]))
            && parts.iter().all(|part| level(part) <= most)
            && missed.count() <= 1
    }

    /// Whether the level or a notch is kept.
    pub fn are_kept(&self, window: &Window) -> bool {
        let notch = self.setup.notch_in(&window.whole);
        (self.keeps_a_bound(&window.whole, self.mean_level(window)) || self.are_in_turn(window))
            && notch.is_none_or(|notch| notch.1 <= 1.0 + self.setup.tolerances.notch)
    }
}
