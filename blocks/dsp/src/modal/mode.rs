//! One mode's equation, with what has been learned of it.

use super::RigMode;
use super::rig::{DRIVE, GUESSED, dynamic};
use crate::magnitude;
use num_complex::Complex64;

/// The radians by which a transient may turn between two readings, and show in them at half its
/// size, or at all.
pub(super) const CLEAR_TURN: f64 = 0.8;
pub(super) const VISIBLE_TURN: f64 = 1.5;
/// From this share off the frequency on, the window of two periods dims a transient too much for it
/// to be learned from or answered.
const WINDOW_REACH: f64 = 0.3;
/// No reading shows a transient below this share of the frequency.
const LOWEST_RINGING: f64 = 0.3;
/// The most of a mode's mass that an armature is taken to add.
pub(super) const HEAVIEST_ARMATURE: f64 = 0.5;
/// β stays within this share of the loop check's doubt, which is about two standard deviations.
/// Where that is only guessed it stays within the second figure, and never passes the third.
const CHECKED_RANGE: f64 = 0.7;
const GUESSED_RANGE: f64 = 0.3;
const WIDEST_RANGE: f64 = 0.8;
/// The powers of the amplitude with which damping can grow: from dry friction to a joint that
/// begins to slip.
const DAMPING_POWERS: (f64, f64) = (-1.0, 3.0);
/// The least damping ratio that is believed.
pub(super) const LEAST_DAMPING: f64 = 1e-5;
/// Below this squared size, (exp(x) − 1)/x loses more digits than its series.
const SMALL_EXPONENT: f64 = 1e-8;

/// With m the inertia and D the dynamic stiffness, the mode obeys m·x′ + D·x = β·F, and takes
/// c·x volts.
#[derive(Debug, Clone, Copy)]
pub(super) struct ModeState {
    /// x.
    pub response: Complex64,
    /// The |x| that K and c hold for. For a lead with a partner, it is the element's stretch.
    pub amplitude: f64,
    /// K, and its slope over |x|².
    pub stiffness: Complex64,
    pub stiffening: Complex64,
    /// β, which the loop check has at one.
    pub coupling: Complex64,
    /// c, and its slope over K. An armature's inertia makes c follow the resonance.
    pub reaction: Complex64,
    pub reaction_slope: Complex64,
}

/// The time from one reading to the next, in which the frequency moves evenly.
#[derive(Debug, Clone, Copy)]
pub(super) struct Interval {
    pub seconds: f64,
    pub from_omega: f64,
    pub to_omega: f64,
}

impl Interval {
    pub fn omega(&self) -> f64 {
        (self.from_omega + self.to_omega) / 2.0
    }

    /// The frequency's rate of change, in rad/s².
    fn chirp(&self) -> f64 {
        (self.to_omega - self.from_omega) / self.seconds
    }
}

/// Over an interval in which F runs straight, x becomes `decay`·x + `from`·F₀ + `to`·F₁.
#[derive(Debug, Clone, Copy)]
pub(super) struct Transition {
    pub decay: Complex64,
    pub from: Complex64,
    pub to: Complex64,
}

impl Transition {
    pub fn apply(&self, response: Complex64, from: Complex64, to: Complex64) -> Complex64 {
        self.decay * response + self.from * from + self.to * to
    }
}

impl ModeState {
    /// `rest` is the drive's at this mode.
    pub fn new(mode: &RigMode, rest: Complex64, is_on_base: bool) -> Self {
        let per_stiffness = mode.constants[DRIVE] / mode.stiffness.re;
        Self {
            response: Complex64::ZERO,
            amplitude: 0.0,
            stiffness: mode.stiffness,
            stiffening: Complex64::ZERO,
            coupling: Complex64::ONE,
            reaction: mode.constants[DRIVE],
            // A base carries the mode's spring. A stinger that lowers the resonance is taken for a mass.
            reaction_slope: match is_on_base {
                true => per_stiffness,
                false => rest * (per_stiffness / rest).re.clamp(-HEAVIEST_ARMATURE, 0.0),
            },
        }
    }

    /// The same mode at an amplitude nearby.
    pub fn at(&self, amplitude: f64) -> Self {
        let square = self.amplitude.powi(2);
        let (mut risen, mut stiffening) = (amplitude.powi(2) - square, self.stiffening);
        // Carried far, the square's law would leave no stiffness. A joint softens with the logarithm.
        if stiffening.re < 0.0 && risen > 0.0 && square > 0.0 {
            let share = risen / square;
            risen = square * share.asinh();
            stiffening /= (1.0 + share * share).sqrt();
        }
        let change = self.stiffening * risen;
        // A slope that is carried far must not leave the mode without damping.
        let change = Complex64::new(change.re, change.im.max(-self.stiffness.im / 2.0));
        Self {
            amplitude,
            stiffness: self.stiffness + change,
            stiffening,
            reaction: self.reaction + self.reaction_slope * change,
            ..*self
        }
    }

    /// How far K has moved from the loop check's, as a share.
    pub fn shift(&self, checked: &RigMode) -> Complex64 {
        (self.stiffness - checked.stiffness) / checked.stiffness.re
    }

    /// Takes back what no structure does. A joint that begins to slip misleads the filter about β,
    /// which can only change by `mixing` times the shift of K. A spring leaves it real.
    pub fn keep_plausible(&mut self, checked: &RigMode, mixing: f64) {
        let open = match checked.doubt < GUESSED {
            true => CHECKED_RANGE * checked.doubt,
            false => GUESSED_RANGE,
        };
        let shift = self.shift(checked);
        let turn = open + mixing * shift.im.abs();
        let change = Complex64::new(
            self.coupling.re - 1.0,
            self.coupling.im.min(turn).max(-turn),
        );
        let range = (open + mixing * magnitude(shift)).min(WIDEST_RANGE);
        self.coupling = 1.0 + change * (range / magnitude(change)).min(1.0);
        // An inertia makes c grow in proportion to K, and only mixing can add to that.
        let most = (1.0 + mixing) * magnitude(checked.constants[DRIVE]) / checked.stiffness.re;
        self.reaction_slope *= (most / magnitude(self.reaction_slope)).min(1.0);
        self.stiffness.im = (self.stiffness.im).max(2.0 * LEAST_DAMPING * self.stiffness.re);
        // The filter is as unsure of the damping's slope as of the stiffness's, which is far larger.
        let unit = self.stiffness.im / (2.0 * self.amplitude.powi(2)).max(f64::MIN_POSITIVE);
        let slope = self.stiffening.im.max(DAMPING_POWERS.0 * unit);
        self.stiffening.im = slope.min(DAMPING_POWERS.1 * unit);
    }

    pub fn natural_omega(&self) -> f64 {
        self.stiffness.re.max(0.0).sqrt()
    }

    /// D.
    pub fn dynamic(&self, omega: f64) -> Complex64 {
        dynamic(self.stiffness, omega)
    }

    /// Takes the K that has this D at `omega`, and is still damped.
    pub fn set_dynamic(&mut self, dynamic: Complex64, omega: f64) {
        self.stiffness.re = dynamic.re + omega * omega;
        let damping = dynamic.im * self.natural_omega() / omega;
        self.stiffness.im = damping.max(2.0 * LEAST_DAMPING * self.stiffness.re);
    }

    /// m. It stands for 2jΩ, in a form that has the mode's true pole off resonance too.
    pub fn inertia(&self, omega: f64) -> Complex64 {
        let natural = self.natural_omega();
        let decay = self.stiffness.im / (2.0 * natural.max(f64::MIN_POSITIVE));
        Complex64::new(decay, omega + natural)
    }

    /// The rate, in rad/s, at which x turns for a unit of ln |x|, by the slope of K.
    pub fn swing_rate(&self, omega: f64) -> f64 {
        self.slope() / self.inertia(omega).im
    }

    /// The size of K's slope over ln |x|.
    pub fn slope(&self) -> f64 {
        2.0 * magnitude(self.stiffening) * self.amplitude.powi(2)
    }

    /// How far its transient lies from `omega`, over the window's reach.
    pub fn dimness(&self, omega: f64) -> f64 {
        (self.natural_omega() / omega - 1.0).abs() / WINDOW_REACH
    }

    /// x for a steady unit of the load.
    pub fn receptance(&self, omega: f64) -> Complex64 {
        self.coupling / self.dynamic(omega)
    }

    /// A signal that is x differentiated so many times shows x + this·(D·x − β·F), and so x′ too.
    /// It also makes up for the x″ that the mode's equation leaves out, and is exact for a mode that
    /// is steady or rings freely.
    pub fn anticipation(&self, derivative: i32, omega: f64) -> f64 {
        let natural = self.natural_omega().max(LOWEST_RINGING * omega);
        let weight = match derivative {
            0 => -0.5 / natural,
            1 => 0.5 / omega,
            _ => (1.0 + 0.5 * natural / omega) / omega,
        };
        weight / (omega + natural)
    }

    /// What such a signal shows of a unit of x, and of a unit of F.
    pub fn shown(&self, derivative: i32, omega: f64) -> [Complex64; 2] {
        let anticipation = self.anticipation(derivative, omega);
        [
            1.0 + anticipation * self.dynamic(omega),
            -anticipation * self.coupling,
        ]
    }

    /// D in an interval. A rising frequency shrinks the motion, as a shortened pendulum's swing does.
    pub fn dynamic_in(&self, interval: Interval) -> Complex64 {
        self.dynamic(interval.omega()) + Complex64::new(0.0, interval.chirp())
    }

    pub fn transition(&self, interval: Interval) -> Transition {
        self.long_transition(interval, 1.0)
    }

    /// The same over an interval that holds so many `readings`.
    pub fn long_transition(&self, interval: Interval, readings: f64) -> Transition {
        self.transition_by(interval, 0.0, readings)
    }

    /// The same as a window shows it whose times have this `variance`, in s². The frequency moves
    /// within the window, which passes for a little more or less damping of a transient.
    pub fn blurred_transition(&self, interval: Interval, variance: f64) -> Transition {
        self.transition_by(interval, variance, 1.0)
    }

    fn transition_by(&self, interval: Interval, variance: f64, readings: f64) -> Transition {
        let dynamic = self.dynamic_in(interval);
        let blur = Complex64::new(1.0, interval.chirp() * variance);
        let exponent = -dynamic * interval.seconds / (self.inertia(interval.omega()) * blur);
        // A transient that no reading can show is better forgotten. The forced motion stays as it is.
        let unseen = (exponent.im.abs() - readings * VISIBLE_TURN).max(0.0);
        let decay = (exponent - 2.0 * unseen).exp();
        let mean = match exponent.norm_sqr() {
            ..SMALL_EXPONENT => 1.0 + exponent / 2.0 + exponent * exponent / 6.0,
            _ => (decay - 1.0) / exponent,
        };
        // Far from its resonance the mode follows the load at once, and so the present frequency.
        let turn = exponent.im.powi(2);
        let lateness = (interval.to_omega.powi(2) - interval.from_omega.powi(2)) / 2.0 * turn
            / (turn + CLEAR_TURN.powi(2));
        Transition {
            decay,
            from: self.coupling / (dynamic + lateness) * (mean - decay),
            to: self.coupling / (dynamic - lateness) * (1.0 - mean),
        }
    }

    /// The mode in the middle of an interval in which `response` meets a steady `load`.
    pub fn halfway(&self, response: Complex64, load: Complex64, interval: Interval) -> Self {
        self.halfway_beside(Complex64::ZERO, response, load, interval)
    }

    /// The same where another mode stretches the nonlinear element by `beside`.
    pub fn halfway_beside(
        &self,
        beside: Complex64,
        response: Complex64,
        load: Complex64,
        interval: Interval,
    ) -> Self {
        let first = self.at(magnitude(response + beside));
        let end = first.transition(interval).apply(response, load, load);
        self.at((first.amplitude + magnitude(end + beside)) / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::TAU;

    #[test]
    fn each_motion_shows_a_freely_ringing_mode_as_the_second_order_equation_has_it() {
        let mode = RigMode::new(50.0, 1e-4, vec![Complex64::ONE]);
        let state = ModeState::new(&mode, Complex64::ONE, false);
        for (ratio, derivative) in [0.7, 0.95, 1.4]
            .into_iter()
            .flat_map(|r| [(r, 0), (r, 1), (r, 2)])
        {
            // An impulse gives the displacement 1/(2jω), and x the value 1/m.
            let (natural, omega) = (TAU * 50.0, TAU * 50.0 / ratio);
            let truth = f64::powi(ratio, derivative) * (omega + natural) / (2.0 * natural);
            let shown = state.shown(derivative, omega)[0];
            assert!(
                (shown - truth).norm() < 1e-3,
                "{ratio} {derivative}: {shown}"
            );
        }
    }

    #[test]
    fn a_far_mode_trails_a_rising_load_as_its_equation_has_it_however_long_the_interval() {
        let mode = RigMode::new(50.0, 0.01, vec![Complex64::ONE]);
        let (state, omega) = (ModeState::new(&mode, Complex64::ONE, false), TAU * 35.0);
        let dynamic = state.dynamic(omega);
        // Under the load F = t, this solves m·x′ + D·x = F.
        let forced = |seconds: f64| (seconds - state.inertia(omega) / dynamic) / dynamic;
        for seconds in [0.005, 0.03, 0.2] {
            let interval = Interval {
                seconds,
                from_omega: omega,
                to_omega: omega,
            };
            let found = (state.transition(interval)).apply(forced(0.0), 0.0.into(), seconds.into());
            assert!((found / forced(seconds) - 1.0).norm() < 1e-9, "{seconds}");
        }
    }
}
