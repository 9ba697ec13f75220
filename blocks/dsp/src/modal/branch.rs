//! Keeps a stepped sine on its flank of the resonance, for as long as that has a steady state.

use super::steady_state::Backbone;

/// A branch is followed to its fold only for a goal within this factor of the natural frequency.
const FOLD_REACH: f64 = 1.45;
/// An amplitude within this share of the peak is at the fold.
const AT_FOLD: f64 = 0.02;
/// A frequency that is beyond the resonance by this share has left it, and has no fold to wait for.
const FAR_PAST: f64 = 0.1;
/// The lags for which a fold must stand before it is believed.
const PATIENCE: f64 = 4.0;
/// The lower branch is left once the response has been past its fold for so many lags in all. They need not
/// be on end: carried down from beyond a stop's gap, the model shows a steady state that is gone once the response is there.
const PAST_FOLD_LAGS: f64 = 2.0;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Branch {
    /// The flank: 1 below the natural frequency, and −1 above.
    side: f64,
    /// The lags for which it has stood at the end of the flank.
    at_fold: f64,
    /// The lags of this move for which the branch has had no steady state, and the response has overhung.
    past_fold: f64,
    /// Whether this move has passed an amplitude at which the response overhangs, or changed its flank.
    overhung: bool,
    pub crossed: bool,
}

/// A load and the angular frequency at which it is wanted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Target {
    pub level: f64,
    pub omega: f64,
}

/// Where the response is on its way there.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    pub amplitude: f64,
    pub omega: f64,
    pub is_moving: bool,
}

impl Branch {
    /// Goes on from the flank on which Re D is `detuning`.
    pub fn seat(&mut self, detuning: f64) {
        self.side = detuning.signum();
        self.at_fold = 0.0;
        self.past_fold = 0.0;
    }

    pub fn begin_move(&mut self) {
        *self = Self {
            side: self.side,
            ..Self::default()
        };
    }

    /// Whether it is on its way to a fold, or stands there.
    pub fn awaits_fold(&self) -> bool {
        self.at_fold > 0.0
    }

    /// Leaves the branch from where it is, if the goal lies beyond the fold anyway.
    pub fn give_up_fold(&mut self) {
        if self.awaits_fold() {
            self.at_fold = PATIENCE;
        }
    }

    pub fn has_jumped(&self) -> bool {
        self.overhung && self.crossed
    }

    /// Whether the amplitude stays at `notch`. That cuts the peak off, and leads from one flank to the other.
    pub fn is_notched(&mut self, backbone: &Backbone, target: Target, notch: f64) -> bool {
        let Target { level, omega } = target;
        let on_flank = || backbone.amplitude_on_branch(level, omega, self.side);
        if notch >= backbone.amplitude_at_lag(level, 1.0)
            || on_flank().is_some_and(|amplitude| amplitude < notch)
        {
            return false;
        }
        self.seat(backbone.stiffness(notch).re - omega * omega);
        backbone.load(notch, omega) <= level
    }

    /// The target's amplitude on the present flank, or where that has ended, on the other. `lags`
    /// have passed since the last call.
    pub fn follow(&mut self, backbone: &Backbone, target: Target, now: Position, lags: f64) -> f64 {
        let Target { level, omega } = target;
        let peak = backbone.amplitude_at_lag(level, 1.0);
        let overhangs = backbone.overhangs(level, now.amplitude);
        self.overhung |= overhangs;
        if let Some(amplitude) = backbone.amplitude_on_branch(level, omega, self.side) {
            self.at_fold = 0.0;
            return amplitude;
        }
        self.past_fold += f64::from(overhangs) * lags;
        // Only the model at a fold can tell that the branch ends there.
        let stiffness = backbone.stiffness(now.amplitude).re;
        let ratio = omega / stiffness.sqrt();
        let has_left = self.side * (now.omega / stiffness.sqrt()).ln() > FAR_PAST;
        let folds = self.side == backbone.leaning()
            && !has_left
            && backbone.has_folds(level)
            && ratio.max(1.0 / ratio) < FOLD_REACH;
        if folds && now.is_moving && self.at_fold < PATIENCE {
            let is_there = (now.amplitude / peak - 1.0).abs() < AT_FOLD;
            self.at_fold += if is_there { lags } else { f64::MIN_POSITIVE };
            return peak;
        }
        let beyond = backbone.amplitude_on_branch(level, omega, -self.side);
        let folds = folds || self.side != backbone.leaning() && self.past_fold > PAST_FOLD_LAGS;
        if folds || self.side * (stiffness - omega * omega) < 0.0 {
            self.seat(-self.side);
            self.crossed ^= true;
            self.overhung |= folds;
        }
        beyond.unwrap_or(peak)
    }
}
