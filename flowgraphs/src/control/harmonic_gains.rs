//! Sets each harmonic's gains and weight, and learns them where the spec lets them adapt.

use super::margin::OpenLoop;
use super::path::{Floor, HarmonicPath};
use crate::gains::Gains;
use crate::measurement::{Segment, Setup, Waveform};
use crate::spec::Compensation;
use crate::state::{Adaptation, LoopState};
use num_complex::Complex64;
use puresine_blocks::dsp::{HarmonicCommand, MAX_ORDER};

/// How often a gain is lowered before its controller is held.
const MOST_BACK_OFFS: i32 = 5;
/// The factors by which learning may move a harmonic's integral gain.
const BOOSTS: (f64, f64) = (0.1, 40.0);
/// The rate at which an error is to die down, times the loop's lag.
const DECAY: f64 = 0.25;
/// The share of what a segment teaches that is taken up at once.
const LEARNING: f64 = 0.35;
/// A lowered gain keeps this power of its factor at the next point, which may need less care.
const EASING: f64 = 0.8;
/// The wander is a mean over about three segments, so that one move does not count.
const WANDER_SMOOTHING: f64 = 0.3;
/// An error within this many standard deviations of the noise tells nothing about the path.
const DEVIATIONS: f64 = 4.0;
/// One measurement of a path may be far off, so it asks for at most this factor either way.
const MOST_RESCALING: f64 = 5.0;
/// A harmonic whose wander is below this share of the drive's remainder cannot be singled out.
const TELLING_WANDER: f64 = 0.1;
/// One whose wander is above this multiple of it oscillates close to itself.
const CLOSE_WANDER: f64 = 2.0;
/// A harmonic takes part in an oscillation from this share of the largest wander on.
const PARTAKING: f64 = 0.5;
/// The factors of one back-off. ki falls further, since a lower kp leaves it less phase margin.
const KP_BACK_OFF: f64 = 0.5;
const KI_BACK_OFF: f64 = 0.4;
/// A raised gain keeps this power of its factor at the next point.
const WANING: f64 = 0.5;

#[derive(Debug, Clone)]
struct Loop {
    path: HarmonicPath,
    /// The loop check's weight at the present frequency, and what has been learned on top: a turn
    /// of both gains, in radians, and a factor on the integral gain.
    weight: Complex64,
    turn: f64,
    boost: f64,
    /// How often kp and ki have been lowered.
    kp_back_offs: i32,
    ki_back_offs: i32,
    /// How far its drive has moved from segment to segment, lately.
    wander: f64,
}

impl Default for Loop {
    fn default() -> Self {
        Self {
            path: HarmonicPath::default(),
            weight: Complex64::ONE,
            turn: 0.0,
            boost: 1.0,
            kp_back_offs: 0,
            ki_back_offs: 0,
            wander: 0.0,
        }
    }
}

impl Loop {
    fn is_held(&self) -> bool {
        self.ki_back_offs > MOST_BACK_OFFS
    }

    fn ki_factor(&self) -> f64 {
        f64::from(!self.is_held()) * self.boost * KI_BACK_OFF.powi(self.ki_back_offs)
    }
}

/// What has been done about an oscillation.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Remedy {
    /// The harmonics that it touches.
    pub harmonics: Vec<usize>,
    /// As the end of a sentence.
    pub message: String,
}

/// The harmonics' PI controllers, as the bench sees them.
#[derive(Debug, Clone)]
pub(super) struct HarmonicLoops {
    /// By harmonic.
    loops: Vec<Loop>,
    shared_back_offs: i32,
    /// The highest harmonic that gets a proportional gain.
    top_proportional: usize,
    /// What they are set to. The bench hears of it when the strategy's call returns.
    pub gains: Gains,
    pub waveform: Waveform,
}

fn given_gains(setup: &Setup, gains: &Gains, h: usize) -> (f64, f64) {
    let own = setup
        .spec
        .control
        .gains
        .iter()
        .find(|own| own.harmonic == h);
    own.map_or((gains.kp, gains.ki), |own| (own.kp, own.ki))
}

/// The highest harmonic that gets a proportional gain, which reaches far from its harmonic. Dozens
/// of them would add up at the stinger's resonance. They also answer any change in the fundamental,
/// which would take a sweep that gives way a percent off its plan.
fn top_proportional(state: &LoopState) -> usize {
    let is_planned =
        state.is_modelled() && state.setpoint.is_sweeping() && state.setup.may_give_way();
    match is_planned {
        true => 0,
        false => state.setup.spec.order(),
    }
}

impl HarmonicLoops {
    pub fn new(state: &LoopState) -> Self {
        Self {
            loops: vec![Loop::default(); MAX_ORDER + 1],
            shared_back_offs: 0,
            top_proportional: MAX_ORDER,
            gains: state.gains,
            waveform: state.waveform.clone(),
        }
    }

    fn kp_factor(&self, h: usize) -> f64 {
        let own = &self.loops[h];
        f64::from(h <= self.top_proportional && !own.is_held()) * KP_BACK_OFF.powi(own.kp_back_offs)
    }

    /// The gains and the weight of each of `harmonics`.
    pub fn commands(&self, setup: &Setup, harmonics: &[usize]) -> Vec<HarmonicCommand> {
        let gains = &self.gains;
        let commands = |&h: &usize| {
            let (own, (kp, ki), harmonic) = (&self.loops[h], given_gains(setup, gains, h), Some(h));
            [
                HarmonicCommand::Gains {
                    harmonic,
                    kp: kp * self.kp_factor(h),
                    ki: ki * own.ki_factor(),
                },
                HarmonicCommand::Weight {
                    harmonic,
                    weight: own.weight * Complex64::cis(own.turn),
                },
            ]
        };
        harmonics.iter().flat_map(commands).collect()
    }

    /// Takes the loop check's weights at the fundamental that they are tuned to.
    pub fn retune(&mut self, setup: &Setup) {
        for &h in self.waveform.harmonics() {
            let hz = h as f64 * self.waveform.tuned_hz();
            self.loops[h].weight = self.gains.weight(&setup.check, hz);
        }
    }

    /// Fits those weights to the resonances that lie beside the harmonics.
    pub fn keep_margins(&mut self, state: &LoopState) {
        let (setup, gains, hz) = (&state.setup, &self.gains, self.waveform.tuned_hz());
        self.top_proportional = top_proportional(state);
        let (plant, latency_s) = (&setup.check.path, state.latency_s());
        let mut weights: Vec<_> = self
            .waveform
            .harmonics()
            .iter()
            .map(|&h| (h, self.loops[h].weight))
            .collect();
        let open_loop = OpenLoop {
            plant,
            latency_s,
            gains,
            hz,
            top_proportional: self.top_proportional,
        };
        // A step learns the turn. A sweep cannot, so the harmonic's drive is held until it has passed.
        for (h, weight) in &mut weights {
            if state.setpoint.is_sweeping() && open_loop.is_reversed(*h, *weight) {
                *weight = Complex64::ZERO;
            }
        }
        open_loop.make_stable(&mut weights);
        weights
            .into_iter()
            .for_each(|(h, weight)| self.loops[h].weight = weight);
    }

    /// A new step has a new path. `last_missed` says that the back-offs did not save the last point.
    /// A controller that has been given up is tried again, since this point may need it.
    pub fn start_step(&mut self, last_missed: bool) {
        for own in &mut self.loops {
            own.path = HarmonicPath::default();
            // The next point may need less, and too much is the worse mistake.
            own.boost = own
                .boost
                .powf(if own.boost > 1.0 { WANING } else { EASING });
            if last_missed || own.is_held() {
                own.kp_back_offs /= 2;
                own.ki_back_offs /= 2;
            }
        }
    }

    /// Takes back one back-off. A sweep soon leaves behind the mode that has rung beside a harmonic.
    pub fn relent(&mut self) {
        for own in &mut self.loops {
            own.kp_back_offs = (own.kp_back_offs - 1).max(0);
            own.ki_back_offs = (own.ki_back_offs - 1).max(0);
        }
    }

    /// Goes back to the loop check's weights, which suit a range of frequencies.
    pub fn forget(&mut self) {
        (0..self.loops.len()).for_each(|h| self.forget_one(h));
    }

    /// The same for one harmonic.
    pub fn forget_one(&mut self, h: usize) {
        let own = &mut self.loops[h];
        (own.turn, own.boost) = (0.0, own.boost.min(1.0));
    }

    /// Takes back all that was learned and lowered, once a slip has proved to be the cause.
    pub fn pardon(&mut self) {
        self.loops.iter_mut().for_each(|own| {
            *own = Loop {
                weight: own.weight,
                ..Loop::default()
            }
        });
    }

    /// Notes how far each harmonic's drive has moved.
    pub fn track(&mut self, before: &Segment, now: &Segment) {
        let moves = now
            .drive()
            .coefficients
            .iter()
            .zip(&before.drive().coefficients);
        for (own, (now, before)) in self.loops.iter_mut().zip(moves) {
            own.wander += WANDER_SMOOTHING * ((now - before).norm() - own.wander);
        }
    }

    /// The harmonics whose controllers have been given up.
    pub fn held(&self) -> Vec<usize> {
        let harmonics = self.waveform.harmonics().iter().copied();
        harmonics.filter(|&h| self.loops[h].is_held()).collect()
    }

    /// How far the drive's coefficients move in a segment, in volts.
    pub fn wander(&self) -> f64 {
        self.loops.iter().map(|own| own.wander).sum()
    }

    /// Turns and scales each controller whose error lingers, by the path that its own drive has
    /// shown. The fundamental must be at rest. Returns the harmonics that have changed.
    pub fn learn(&mut self, state: &LoopState, segment: &Segment, before: &Segment) -> Vec<usize> {
        let (setup, gains, adaptation) = (&state.setup, &self.gains, state.adaptation);
        let (excitation, seconds) = (segment.excitation(), setup.seconds(segment.samples()));
        let noise = 2.0 * setup.check.noise_rms(0) / (segment.samples() as f64).sqrt();
        let rate = DECAY / state.lag_s();
        // A transient leaks into every harmonic about as much as it moves the fundamental. The drive
        // then only answers that leak, and its changes show the controller instead of the path.
        // The level integrator is too slow to be waited for.
        let leak = (excitation.coefficients[1] - before.excitation().coefficients[1]).norm();
        let mut changed = Vec::new();
        for &h in self
            .waveform
            .harmonics()
            .iter()
            .filter(|&&h| h < excitation.coefficients.len())
        {
            let kp_factor = self.kp_factor(h);
            let (own, error) = (&mut self.loops[h], self.waveform.error(excitation, h));
            let floor = Floor {
                noise: DEVIATIONS * noise + 2.0 * segment.hum_leak(&setup.check, 0, h, 1.0),
                least: (setup.tolerances.settling * excitation.amplitude(1) / 2.0)
                    .max(f64::from(state.is_modelled()) * leak),
            };
            if !own.path.add(segment.drive().coefficients[h], error, floor) {
                continue;
            }
            // Shared gains, and those of the paper's kind, have no weight to learn.
            if adaptation == Adaptation::Shared || gains.compensation != Compensation::Measured {
                continue;
            }
            let Some(path) = own
                .path
                .gain()
                .filter(|_| own.path.decay() < rate * seconds / 2.0 && !own.is_held())
            else {
                continue;
            };
            // With e = P·U + d, the error dies down at ki·w·P/(1 + kp·w·P).
            let (around, (kp, ki)) = (
                path * own.weight * Complex64::cis(own.turn),
                given_gains(setup, gains, h),
            );
            let wanted = rate * (1.0 + kp * kp_factor * around.norm()) / (ki * around.norm());
            if wanted.is_normal() {
                own.turn -= LEARNING * around.arg();
                own.boost = (own.boost
                    * (wanted / own.boost)
                        .clamp(1.0 / MOST_RESCALING, MOST_RESCALING)
                        .powf(LEARNING))
                .clamp(BOOSTS.0, BOOSTS.1);
                changed.push(h);
            }
        }
        changed
    }

    /// Lowers the gains of the harmonics that take part in the oscillation that `segment` shows,
    /// and holds those that have been lowered in vain. `None` if nothing is left to do.
    pub fn back_off(&mut self, adaptation: Adaptation, segment: &Segment) -> Option<Remedy> {
        let (mut harmonics, gains) = (self.waveform.harmonics().to_vec(), &mut self.gains);
        if adaptation == Adaptation::Fixed || harmonics.is_empty() {
            return None;
        }
        if adaptation == Adaptation::Shared {
            if self.shared_back_offs == MOST_BACK_OFFS {
                return None;
            }
            self.shared_back_offs += 1;
            (gains.kp, gains.ki) = (gains.kp / 2.0, gains.ki / 2.0);
            let message = format!(
                "the gains were halved to kp = {:.4e} and ki = {:.4e}",
                gains.kp, gains.ki
            );
            return Some(Remedy { harmonics, message });
        }
        // Close beside a harmonic, it is the integral gain that takes the damping from a mode.
        // Further off it is both gains, and the oscillation hardly shows whose.
        harmonics.retain(|&h| !self.loops[h].is_held());
        let most = harmonics
            .iter()
            .map(|&h| self.loops[h].wander)
            .fold(0.0, f64::max);
        let between = segment.drive().remainder_rms;
        let (is_close, threshold) = (
            most > CLOSE_WANDER * between,
            if most > TELLING_WANDER * between {
                PARTAKING * most
            } else {
                0.0
            },
        );
        harmonics.retain(|&h| self.loops[h].wander >= threshold);
        for &h in &harmonics {
            self.loops[h].kp_back_offs += i32::from(!is_close);
            self.loops[h].ki_back_offs += 1;
        }
        let change = match harmonics.iter().all(|&h| self.loops[h].is_held()) {
            true => "the drive is held",
            false if is_close => "ki was multiplied by 0.4",
            false => "kp was halved and ki multiplied by 0.4",
        };
        let message = format!("for harmonics {harmonics:?} {change}");
        (!harmonics.is_empty()).then_some(Remedy { harmonics, message })
    }

    /// Holds each controller that has kept its harmonic larger than no control would leave it.
    pub fn hold_harmful(&mut self, setup: &Setup, segment: &Segment) -> Option<Remedy> {
        let (excitation, tolerance) = (segment.excitation(), setup.tolerances.distortion);
        let least = tolerance * excitation.amplitude(1);
        // Hum beside a harmonic beats with it, and passes for harm.
        let matters = |h: usize| {
            h <= segment.order()
                && self.waveform.error(excitation, h).norm() > least
                && segment.hum_leak(&setup.check, 0, h, 1.0) < least
        };
        let is_harmful =
            |&&h: &&usize| !self.loops[h].is_held() && self.loops[h].path.does_harm() && matters(h);
        let harmonics: Vec<usize> = self
            .waveform
            .harmonics()
            .iter()
            .filter(is_harmful)
            .copied()
            .collect();
        harmonics
            .iter()
            .for_each(|&h| self.loops[h].ki_back_offs = MOST_BACK_OFFS + 1);
        let message = format!("harmonics {harmonics:?} are no longer driven at this point");
        (!harmonics.is_empty()).then_some(Remedy { harmonics, message })
    }
}
