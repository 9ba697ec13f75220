use super::{Change, Setpoint};
use crate::gains::{Conditions, Gains};
use crate::loop_check::LoopCheck;
use crate::measurement::{Judge, Segment, Setup, Waveform};
use crate::results::Point;
use crate::rig_model::Mode;
use crate::spec::{Compensation, ControlSpec, Method, Spec, Sweep, TestKind};
use puresine_blocks::dsp::ModalControl;

/// The controllers keep to this share of the drive limit, so that rounding cannot trip the guard.
pub const CONTROL_SHARE: f64 = 0.99;
/// The guard's ramp at the start, in periods.
pub const START_PERIODS: f64 = 4.0;
/// A segment has at least so many periods, and so many samples.
const SHORTEST_SEGMENT: (f64, u64) = (4.0, 100);

/// What sets the drive's fundamental and its frequency.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Law {
    /// The level controller, at a given frequency.
    Level,
    /// The level controller, and a phase-locked loop that holds this lag of the mode, in degrees.
    PhaseLock(Mode, f64),
    /// The model's law, near this mode as it has been learned.
    Modal(Mode),
    /// The model's law, in a sweep.
    FeedForward,
    /// The model's law, away from every mode that a response shows.
    Model,
}

/// Where the loop is in a step.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Stage {
    /// On a ramp, which should be over by this frame.
    Moving(u64),
    /// So many segments after the ramp.
    Holding(usize),
    /// The test is over, and the response is being brought down.
    WindingDown,
}

/// How the harmonics' gains may change during the test.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Adaptation {
    /// Not at all.
    Fixed,
    /// They are halved together when the loop oscillates, so that one pair describes them all.
    Shared,
    /// Each harmonic's are learned and lowered by themselves.
    Individual,
}

/// What is known of the running loop. The bench keeps it, and strategies and monitors only read it.
#[derive(Clone)]
#[non_exhaustive]
pub struct LoopState {
    /// The spec and the loop check.
    pub setup: Setup,
    /// What the excitation is held to at present.
    pub waveform: Waveform,
    /// The latency as it has last been measured.
    pub latency_frames: usize,
    /// The gains in use.
    pub gains: Gains,
    /// How the harmonics' gains may change.
    pub adaptation: Adaptation,
    /// Whether the gains are chosen anew as the frequency moves.
    pub are_gains_scheduled: bool,
    /// Where the loop is to go.
    pub setpoint: Setpoint,
    /// What controls the fundamental.
    pub law: Law,
    /// How far the step has come.
    pub stage: Stage,
    /// The last segment that has been dealt with.
    pub last: Option<Segment>,
    /// The last point that was judged.
    pub previous_point: Option<Point>,
    /// The frames so far, the loop check's included.
    pub frame: u64,
    /// The frame at which the flowgraph began.
    pub first_frame: Option<u64>,
    /// The periods since the last point.
    pub periods: f64,
    /// The periods by which the last move outlasted its ramp. They count toward `test.max_periods`.
    pub overtime: f64,
    /// The highest harmonic to fit in the next segment.
    pub fitted_order: usize,
    /// How far the drive's harmonics move in a segment, in volts.
    pub wander_v: f64,
    /// Whether the procedure sets the drive itself.
    pub is_manual: bool,
    /// Whether harmonization is switched on.
    pub is_harmonizing: bool,
    /// Whether a harmonic's controller has been given up.
    pub has_held_harmonics: bool,
    /// Which have.
    held_harmonics: Vec<usize>,
    /// Whether a branch has ended in this step.
    pub has_crossed_fold: bool,
    /// Whether the last xrun that was looked into was harmless.
    pub trusts_xruns: bool,
    /// Whether an xrun has been passed over on that trust in this point.
    pub has_unverified_xrun: bool,
    /// Whether the user's blocks change what the inputs show, so that it differs from the loop check's.
    pub has_input_blocks: bool,
}

impl LoopState {
    /// The state before the first step, with gains chosen where `spec` gives none.
    pub fn new(spec: &Spec, check: LoopCheck) -> Self {
        let mut spec = spec.with_defaults();
        let is_modelled = suits_a_model(&spec, &check);
        let conditions = Conditions {
            order: spec.order(),
            hz: check.band.low_hz,
            latency_s: check.summary.latency_s,
            is_modelled,
        };
        let choose = |control| Gains::choose_for(&check, control, conditions);
        let (gains, unspecified) = (choose(&spec.control), ControlSpec::default());
        let are_gains_scheduled = (is_modelled || spec.sweep().is_some())
            && gains
                == Gains {
                    level_ki: gains.level_ki,
                    ..choose(&unspecified)
                };
        gains.write_into(&mut spec.control);
        let highest_level = spec.levels().into_iter().fold(0.0, f64::max);
        let setup = Setup::new(spec, check);
        let spec = &setup.spec;
        Self {
            waveform: Waveform::new(&setup, spec.harmonics(), spec.frequencies()[0]),
            latency_frames: setup.check.summary.latency_frames,
            gains,
            adaptation: Adaptation::of(&gains, &spec.control),
            are_gains_scheduled,
            setpoint: Setpoint {
                highest_level,
                ..Setpoint::default()
            },
            law: Law::Level,
            stage: Stage::Moving(0),
            last: None,
            previous_point: None,
            frame: 0,
            first_frame: None,
            periods: 0.0,
            overtime: 0.0,
            fitted_order: spec.report_harmonics(),
            wander_v: 0.0,
            is_manual: false,
            is_harmonizing: true,
            has_held_harmonics: false,
            held_harmonics: Vec::new(),
            has_crossed_fold: false,
            trusts_xruns: false,
            has_unverified_xrun: false,
            has_input_blocks: false,
            setup,
        }
    }

    /// Takes in what a strategy has reported.
    pub(crate) fn apply(&mut self, change: Change) {
        match change {
            Change::Step(step) => self.setpoint.step = Some(step),
            Change::Law(law) => self.law = law,
            Change::Stage(stage) => self.stage = stage,
            Change::Overtime(periods) => self.overtime = periods,
            Change::CrossedFold => self.has_crossed_fold = true,
            Change::Gains(gains) => self.gains = gains,
            Change::Waveform(waveform) => {
                self.setup.show_waveform(&waveform);
                self.waveform = waveform;
            }
            Change::FittedOrder(order) => self.fitted_order = order,
            Change::Wander(volts) => self.wander_v = volts,
            Change::HeldHarmonics(held) => {
                self.has_held_harmonics = !held.is_empty();
                self.held_harmonics = held;
            }
            Change::Whole(state) => *self = *state,
        }
    }

    /// The harmonics whose controllers have been given up. A strategy that sets only the public flag means all.
    pub(crate) fn given_up(&self) -> &[usize] {
        match (self.has_held_harmonics, self.held_harmonics.as_slice()) {
            (false, _) => &[],
            (true, []) => self.waveform.harmonics(),
            (true, held) => held,
        }
    }

    /// The latency as it has last been measured, in seconds.
    pub fn latency_s(&self) -> f64 {
        self.setup.seconds(self.latency_frames as u64)
    }

    pub(crate) fn suits_a_model(&self) -> bool {
        suits_a_model(&self.setup.spec, &self.setup.check)
    }

    /// The present fundamental; before the first step, the lowest of the test.
    pub fn frequency_hz(&self) -> f64 {
        self.setpoint
            .frequency_hz()
            .unwrap_or(self.setup.check.band.low_hz)
    }

    /// The segments since the last ramp ended; `None` during one.
    pub fn since_ramp(&self) -> Option<usize> {
        if let Stage::Holding(segments) = self.stage {
            Some(segments)
        } else {
            None
        }
    }

    /// Whether the model's law sets the drive.
    pub fn is_modelled(&self) -> bool {
        !matches!(self.law, Law::Level | Law::PhaseLock(..))
    }

    /// The mode that the model's law is near, if a response shows it.
    pub fn modal_mode(&self) -> Option<&Mode> {
        if let Law::Modal(mode) = &self.law {
            Some(mode)
        } else {
            None
        }
    }

    /// The mode whose lag is held, and that lag in degrees.
    pub fn locked(&self) -> Option<(Mode, f64)> {
        match self.law {
            Law::Level | Law::FeedForward | Law::Model => None,
            Law::PhaseLock(mode, lag_deg) => Some((mode, lag_deg)),
            Law::Modal(mode) => Some((mode, self.setpoint.step?.lag_deg?)),
        }
    }

    /// Whether the level controller sets the drive.
    pub fn integrates_level(&self) -> bool {
        !self.is_manual && matches!(self.law, Law::Level | Law::PhaseLock(..))
    }

    /// Whether the operating point moves by itself, so that no window can be steady.
    pub fn is_drifting(&self) -> bool {
        self.setpoint.is_sweeping()
            || self.setpoint.is_free()
            || self.setup.spec.test.kind == TestKind::TrackedDwell
    }

    /// The sweep that is under way, and how long it has been heard. That starts a latency below zero.
    pub fn sweep(&self) -> Option<(Sweep, f64)> {
        let (sweep, first) = self.setpoint.sweep?;
        Some((
            sweep,
            self.setup.seconds(self.frame - first) - self.latency_s(),
        ))
    }

    /// Whether any harmonic is being controlled.
    pub fn controls_harmonics(&self) -> bool {
        self.is_harmonizing && self.waveform.is_harmonized()
    }

    /// The time that the loop takes to notice a change.
    pub fn lag_s(&self) -> f64 {
        self.gains.lag_behind(self.latency_s())
    }

    /// The periods over which the loop is watched at a time: long enough for it to react.
    pub fn segment_periods(&self) -> f64 {
        let shortest_s = self.lag_s().max(self.setup.seconds(SHORTEST_SEGMENT.1));
        (shortest_s * self.frequency_hz())
            .ceil()
            .max(SHORTEST_SEGMENT.0)
    }

    /// What a window at `hz` is held to.
    pub(crate) fn judge(&self, hz: f64) -> Judge<'_> {
        Judge {
            setup: &self.setup,
            waveform: &self.waveform,
            level: self.setpoint.level_at(hz),
            lag: self.locked(),
            is_harmonizing: self.is_harmonizing,
            is_drifting: self.is_drifting(),
            is_free: self.setpoint.is_free(),
        }
    }
}

impl Adaptation {
    fn of(gains: &Gains, control: &ControlSpec) -> Self {
        match control.adapt_harmonics {
            // Gains of the paper's kind stay shared, so that they can be written into a spec.
            Some(true)
                if gains.compensation == Compensation::Latency && control.gains.is_empty() =>
            {
                Adaptation::Shared
            }
            Some(true) => Adaptation::Individual,
            _ => Adaptation::Fixed,
        }
    }
}

/// Whether the loop check has a model, and the spec neither gives the fundamental's gains
/// nor asks for what only the level controller does.
fn suits_a_model(spec: &Spec, check: &LoopCheck) -> bool {
    let control = &spec.control;
    control.adapt_level.unwrap_or(control.level_ki.is_none())
        && control.pll_kp.or(control.pll_ki).is_none()
        && control.method != Some(Method::Iterative)
        && spec.test.jumps.as_ref().is_none_or(Vec::is_empty)
        && check.band.high_hz * ModalControl::FEWEST_SAMPLES <= check.summary.sample_rate_hz
        && check.model.is_some()
}
