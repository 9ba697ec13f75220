//! Makes the blocks of a test from a spec and a loop check.

use super::{Extras, LoopBlocks, wire};
use crate::bench::{Bench, Column, ControlLoop, Meter, Procedure, Reporter, Supervisor};
use crate::control::Steering;
use crate::loop_check::LoopCheck;
use crate::monitors::Monitor;
use crate::operator::{Remote, Update};
use crate::spec::Spec;
use crate::state::{CONTROL_SHARE, LoopState, START_PERIODS};
use futuresdr::runtime::Flowgraph;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{
    Adjustable, HarmonicCommand, HarmonicPi, HumFilter, LevelPi, Limiter, Lms, LmsCommand,
    ModalControl, Nco, Pll, Series,
};
use puresine_blocks::*;
use std::sync::mpsc::{self, Receiver};

/// The blocks that a [`Session`](crate::Session) is made of, for a flowgraph of your own.
///
/// It checks the loop, and then makes each block with the settings that suit the rig. Take the
/// controllers first and the [`blocks`](Self::blocks) that measure and supervise last, and connect
/// them yourself. Or let it [`wire`](Self::wire) them all.
pub struct SupervisedLoop {
    pub(super) link: Link,
    pub(super) state: LoopState,
    pub(crate) procedure: Box<dyn Procedure>,
    pub(crate) strategies: Vec<Box<dyn Steering>>,
    pub(crate) monitors: Vec<Box<dyn Monitor>>,
    pub(crate) columns: Vec<Column>,
    /// A user's procedure may take the fundamental from the model's law, and then need the PLL.
    pub(crate) is_users_procedure: bool,
    /// The level of a loop that takes its orders as messages, and has no strategy to give it one.
    pub(super) free_level: Option<f64>,
    reporter: Reporter,
    modal_log: Option<ModalLog>,
    cancels_hum: bool,
}

impl SupervisedLoop {
    /// Runs the loop check for the test of `spec`, on a link that [`Spec::link`] has made.
    pub fn new(link: &Link, spec: &Spec) -> Result<Self, Fault> {
        let refusal = |cause: String| Fault::new(FaultKind::Setup, cause);
        spec.validate()
            .map_err(|error| refusal(error.to_string()))?;
        if link.channels() != spec.channels().count() {
            return Err(refusal("the link does not have the spec's channels".into()));
        }
        puresine_blocks::check_environment()?;
        let spec = spec.with_defaults();
        let state = LoopState::new(&spec, LoopCheck::for_test(link, &spec)?);
        let procedure = crate::shipped::from_spec(&spec);
        let checked = Self::checked(link, state, procedure, Reporter::unheard());
        checked.check_reach()?;
        Ok(checked)
    }

    pub(crate) fn checked(
        link: &Link,
        state: LoopState,
        procedure: Box<dyn Procedure>,
        reporter: Reporter,
    ) -> Self {
        Self {
            link: link.clone(),
            state,
            procedure,
            strategies: Vec::new(),
            monitors: Vec::new(),
            columns: Vec::new(),
            is_users_procedure: false,
            free_level: None,
            reporter,
            modal_log: None,
            cancels_hum: false,
        }
    }

    /// Refuses a test that the loop check shows to be beyond the drive or the shaker.
    pub(crate) fn check_reach(&self) -> Result<(), Fault> {
        let setup = &self.state.setup;
        setup.check.check_reach(setup.spec.limits.drive_v)?;
        setup.check_ratings()
    }

    /// Uses a procedure of your own. Its frequencies must lie in the range of the spec's.
    pub fn procedure(mut self, procedure: impl Procedure + 'static) -> Self {
        self.procedure = Box::new(procedure);
        self.is_users_procedure = true;
        self
    }

    /// Adds a strategy, which acts after those that ship.
    pub fn steering(mut self, strategy: impl Steering + 'static) -> Self {
        self.strategies.push(Box::new(strategy));
        self
    }

    /// Adds a monitor, which is asked after those that ship.
    pub fn monitor(mut self, monitor: impl Monitor + 'static) -> Self {
        self.monitors.push(Box::new(monitor));
        self
    }

    /// The spec, the loop check and the chosen gains.
    pub fn state(&self) -> &LoopState {
        &self.state
    }

    /// The points and the events as they come. It ends with the procedure, and replaces any earlier one.
    pub fn updates(&mut self) -> Receiver<Update> {
        let (sender, receiver) = mpsc::channel();
        self.reporter.updates = sender;
        receiver
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote {
        self.reporter.remote.attach(Some(self.link.clone()));
        self.reporter.remote.clone()
    }

    fn rate(&self) -> f64 {
        self.link.info().sample_rate_hz
    }

    fn first_hz(&self) -> f64 {
        self.state.waveform.tuned_hz()
    }

    fn control_limit_v(&self) -> f64 {
        CONTROL_SHARE * self.link.limits().peak_v()
    }

    /// An estimator for any one channel.
    pub fn estimator(&self) -> Result<Estimator, Fault> {
        let setup = &self.state.setup;
        let mut lms =
            Lms::from_cutoff(self.rate(), setup.reach, self.state.gains.cutoff_rad_per_s)?;
        let highest = self
            .state
            .waveform
            .harmonics()
            .last()
            .copied()
            .unwrap_or(setup.reach);
        lms.apply(&LmsCommand::Order(highest))?;
        Ok(Estimator::new(lms))
    }

    /// The paper's integrator, for the estimate of the channel that is held at the level.
    pub fn level_controller(&self) -> Result<LevelController, Fault> {
        let (level, ki) = (self.free_level.unwrap_or(0.0), self.state.gains.level_ki);
        let pi = LevelPi::new(self.rate(), level, ki, self.control_limit_v())?;
        Ok(LevelController::new(pi, self.state.setup.reach))
    }

    /// The model's law, which then holds the fundamental. It is refused where the spec gives the
    /// fundamental's gains, or the loop check has found no model.
    pub fn modal_controller(&mut self) -> Result<ModalController, Fault> {
        let check = &self.state.setup.check;
        let Some(model) = check.model.clone().filter(|_| self.state.suits_a_model()) else {
            let cause = "this test is not held from a model, so the level controller must give the fundamental";
            return Err(Fault::new(FaultKind::Setup, cause));
        };
        let latency_s = check.summary.latency_s;
        let control = ModalControl::for_rig(self.rate(), latency_s, self.control_limit_v(), model)?;
        let controller = ModalController::new(control);
        self.modal_log = Some(controller.log());
        Ok(controller)
    }

    /// The controllers of the harmonics, for the excitation's estimate.
    pub fn harmonic_controller(&self) -> Result<HarmonicController, Fault> {
        let LoopState {
            setup,
            gains,
            waveform,
            ..
        } = &self.state;
        let mut pi = HarmonicPi::new(
            self.rate(),
            setup.reach,
            waveform.harmonics(),
            self.control_limit_v(),
        )?
        .with_transition(START_PERIODS / self.first_hz())?
        .with_gains(gains.kp, gains.ki)?;
        for &h in waveform.harmonics() {
            pi.apply(&HarmonicCommand::Weight {
                harmonic: Some(h),
                weight: gains.weight(&setup.check, h as f64 * self.first_hz()),
            })?;
        }
        Ok(HarmonicController::new(pi))
    }

    /// The paper's phase-locked loop. It stays open until the supervisor gives it gains and bounds.
    pub fn phase_locked_loop(&self) -> Result<PhaseLockedLoop, Fault> {
        let pll = Pll::new(self.rate(), 1.0, 0.0, 0.0)?;
        Ok(PhaseLockedLoop::new(pll, self.state.setup.reach))
    }

    /// A canceller for all channels, if the loop check has found hum. Its `doubt` then goes to a
    /// further input of the meter.
    pub fn hum_canceller(&mut self) -> Result<Option<HumCanceller>, Fault> {
        let hum = &self.state.setup.check.hum;
        if hum.lines.is_empty() {
            return Ok(None);
        }
        let filter = HumFilter::new(self.rate(), hum.mains_hz, &hum.lines)?;
        self.cancels_hum = true;
        Ok(Some(HumCanceller::new(filter, self.link.channels())))
    }

    /// The oscillator, at the test's first frequency.
    pub fn oscillator(&self) -> Result<Oscillator, Fault> {
        Ok(Oscillator::new(Nco::new(self.rate(), self.first_hz())?))
    }

    /// The synthesizer of the whole drive.
    pub fn synthesizer(&self) -> Result<Synthesizer, Fault> {
        Ok(Synthesizer::new(Series::new(
            self.rate(),
            self.state.setup.reach,
        )?))
    }

    /// The guard, at the link's limit.
    pub fn guard(&self) -> Result<Guard, Fault> {
        let (limit_v, ramp_s) = (self.link.limits().peak_v(), START_PERIODS / self.first_hz());
        Ok(Guard::new(Limiter::new(self.rate(), limit_v, ramp_s)?))
    }

    /// The blocks that measure and supervise. Both must join the flowgraph.
    pub fn blocks(self) -> (Meter, Supervisor) {
        let (mut strategies, mut monitors) = match self.free_level {
            None => (
                crate::control::shipped(&self.state, self.modal_log),
                crate::monitors::shipped(),
            ),
            Some(_) => (Vec::new(), crate::monitors::without_setpoint()),
        };
        strategies.extend(self.strategies);
        monitors.extend(self.monitors);
        let control = ControlLoop::new(self.state, self.link, self.reporter, strategies, monitors);
        Supervisor::with_meter(
            self.procedure,
            Bench::new(control, self.columns),
            self.cancels_hum,
        )
    }

    /// Adds all the blocks to `flowgraph`, and connects them as a session does.
    pub fn wire(self, flowgraph: &mut Flowgraph) -> Result<LoopBlocks, Fault> {
        Ok(wire(self, flowgraph, Extras::default())?.0)
    }
}
