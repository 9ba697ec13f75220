//! Slows the law down where it keeps the load swinging, as it can on a mode that the model lacks.

use super::measurement::Measurement;
use num_complex::Complex64;

/// A swing counts from this share of the level on, and from so many deviations of the noise.
const LEAST_SWING: f64 = 0.006;
const DEVIATIONS: f64 = 6.0;
/// A swing below this share of the last one to the same side is dying down.
const DYING: f64 = 0.8;
/// One that takes longer than so many lags is a goal that moves, which the filter must keep up with,
/// unless the load that is meant has made less than this share of it.
const SLOWEST_LAGS: f64 = 3.0;
const UNMEANT: f64 = 0.1;
/// A move turns the load back up to three times, so twice as many swings are an oscillation.
const PERSISTENT: u32 = 6;
/// Each oscillation multiplies the pace by this, down to the least. It then has so many lags to show.
const SLOWING: f64 = 0.6;
const LEAST_PACE: f64 = 0.1;
const TRIAL_LAGS: f64 = 2.0;
/// A slow law leaves the rig as under a fixed drive. So it stays this much faster than a state's own
/// growth, and at full pace where a unit of ln |x| turns x by so many radians in a lag.
const OUTRUN: f64 = 2.0;
const SHARP_TURN: f64 = 3.0;
/// The lead strays once it swings about its reference by this share, as a mean over so many lags.
const STRAYING: f64 = 0.005;
const STRAYING_LAGS: f64 = 4.0;
/// What stays for longer than this many lags is an offset or a creep, which shows no slope.
const CREEP_LAGS: f64 = 0.5;

/// The turning points of one part of the load.
#[derive(Debug, Clone, Copy, Default)]
struct Zigzag {
    /// The last turning point, and the farthest value since.
    turn: f64,
    farthest: f64,
    /// The last two swings, the later first.
    sizes: [f64; 2],
    /// The swings that have not died down, less those that have.
    count: u32,
    /// The lags since the last swing ended.
    lags: f64,
    /// The value that was last meant, and how far that has moved in those lags.
    meant: f64,
    moved: f64,
}

impl Zigzag {
    /// A value that has come back by `least` ends a swing.
    fn add(&mut self, value: f64, meant: f64, least: f64, lags: f64) {
        self.lags += lags;
        self.moved += (meant - std::mem::replace(&mut self.meant, meant)).abs();
        let swing = self.farthest - self.turn;
        let onward = (value - self.farthest) * swing.signum();
        if onward < -least {
            let is_own = self.lags < SLOWEST_LAGS || self.moved < UNMEANT * swing.abs();
            let persists = swing.abs() > DYING * self.sizes[1] && is_own;
            self.count = match persists {
                true => self.count + 1,
                false => self.count.saturating_sub(1),
            };
            self.sizes = [swing.abs(), self.sizes[0]];
            self.turn = self.farthest;
            (self.lags, self.moved) = (0.0, 0.0);
        }
        if !(-least..0.0).contains(&onward) {
            self.farthest = value;
        }
    }
}

/// Watches the load's real and imaginary parts, and the lead's amplitude.
#[derive(Debug, Clone)]
pub(super) struct Swings {
    pace: f64,
    parts: [Zigzag; 2],
    /// The lags since the pace was last changed.
    lags: f64,
    /// The share by which the lead has lately been off its reference, and how far that has swung.
    offset: f64,
    excursion: f64,
}

impl Swings {
    pub fn new() -> Self {
        Self {
            pace: 1.0,
            parts: Default::default(),
            lags: 0.0,
            offset: 0.0,
            excursion: 0.0,
        }
    }

    /// The share of their full pace at which the modes are to be learned and steered, where the lead
    /// would leave its state by `growth` in a lag, and its K turns it by `turn`.
    pub fn pace(&self, growth: f64, turn: f64) -> f64 {
        let needed = (OUTRUN * growth).max(turn / SHARP_TURN);
        self.pace.max(needed).min(1.0)
    }

    /// Another goal may not swing, so it is tried a step faster.
    pub fn begin(&mut self) {
        self.change_pace(1.0 / SLOWING);
    }

    /// Takes a reading, `lags` after the last, and the load that is `meant`.
    pub fn add(&mut self, now: &Measurement, meant: Complex64, level: f64, lags: f64) {
        let least = (LEAST_SWING * level).max(DEVIATIONS * now.load_noise);
        self.parts[0].add(now.load.re, meant.re, least, lags);
        self.parts[1].add(now.load.im, meant.im, least, lags);
        self.lags += lags;
        let oscillates = self.parts.iter().any(|part| part.count >= PERSISTENT);
        if oscillates && self.lags > TRIAL_LAGS {
            self.change_pace(SLOWING);
        }
    }

    /// Takes the lead's amplitude over its reference, and returns whether it strays.
    pub fn strays(&mut self, ratio: f64, lags: f64) -> bool {
        let swing = (ratio - 1.0).min(1.0) - self.offset;
        self.offset += swing * lags / CREEP_LAGS;
        self.excursion += (swing.abs() - self.excursion) * lags / STRAYING_LAGS;
        self.excursion > STRAYING
    }

    fn change_pace(&mut self, factor: f64) {
        self.pace = (self.pace * factor).clamp(LEAST_PACE, 1.0);
        self.parts.iter_mut().for_each(|part| part.count = 0);
        self.lags = 0.0;
    }
}
