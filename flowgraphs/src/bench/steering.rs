//! Moving the operating point.

use super::{Bench, Segment, Step};
use crate::control::{Adapted, LevelLoop, PhaseLock};
use crate::graph::START_PERIODS;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand, ModalCommand, NcoCommand, PllCommand};

/// The level that a sweep asks for at each frequency.
type Profile = Box<dyn Fn(f64) -> f64 + Send + Sync>;

/// Where the loop is, and where it is going.
#[derive(Default)]
pub(super) struct Course {
    pub step: Option<Step>,
    profile: Option<Profile>,
    measured_hz: Option<f64>,
    /// The frequency that the gains are made for.
    tuned_hz: f64,
    /// Segments since the last ramp ended; `None` during one.
    pub since_ramp: Option<usize>,
    pub ramp_end: u64,
    /// Whether the step throws the structure, and whether a branch ended before its mode was left.
    pub jumped: bool,
    pub crossed: bool,
    pub paused: bool,
    pub interrupted: bool,
    /// Whether the procedure sets the drive itself.
    pub manual: bool,
    level_held: bool,
    /// The periods by which the last move outlasted its ramp. They count toward `test.max_periods`.
    pub overtime: f64,
}

impl Course {
    pub fn frequency_hz(&self) -> Option<f64> {
        self.measured_hz.or(self.step.map(|step| step.frequency_hz))
    }

    pub fn level(&self) -> f64 {
        self.level_at(self.frequency_hz().unwrap_or(0.0))
    }

    pub fn level_at(&self, hz: f64) -> f64 {
        self.profile.as_ref().map_or(self.step.map_or(0.0, |step| step.level), |profile| profile(hz))
    }

    pub fn is_sweeping(&self) -> bool {
        self.profile.is_some()
    }
}

impl Bench {
    /// Moves to `step` in `test.ramp_periods`, and returns once that has been heard.
    pub async fn go_to(&mut self, step: Step) -> Result<(), Fault> {
        self.go_in(step, self.setup.spec.ramp_periods()).await
    }

    pub(crate) async fn go_in(&mut self, step: Step, periods: f64) -> Result<(), Fault> {
        self.admit(step.frequency_hz)?;
        if !(step.level > 0.0 && step.level.is_finite()) {
            return Err(Fault::new(
                FaultKind::Setup,
                format!("a step's level must be finite and positive, not {}", step.level),
            ));
        }
        self.hand_over();
        self.course.profile = None;
        self.runaway.start_step(step.level);
        (self.course.jumped, self.course.crossed) = (step.drive_factor.is_some(), false);
        self.level.start_step();
        self.start_harmonics();
        if let Some(mode) = self.choose_mode(step, periods).await? {
            self.course.step = Some(step);
            return self.steer_modal(mode, step, periods).await;
        }
        match (self.course.step.replace(step), self.last.clone()) {
            (Some(from), Some(last)) => self.move_on(from, &last, step, periods).await?,
            _ => self.start(step, periods.max(START_PERIODS)).await?,
        }
        match step.lag_deg {
            Some(lag_deg) => self.lock_to(lag_deg, periods).await,
            None => Ok(()),
        }
    }

    /// Sweeps from the present frequency to `end_hz`, at the level that `profile` gives for each
    /// frequency. It returns at once. A disturbance may stop the sweep; the next step ends it.
    pub fn sweep(
        &mut self,
        end_hz: f64,
        duration_s: f64,
        logarithmic: bool,
        profile: impl Fn(f64) -> f64 + Send + Sync + 'static,
    ) -> Result<(), Fault> {
        self.admit(end_hz)?;
        self.hand_over();
        self.retire_modal();
        self.harmonics.forget();
        self.send_harmonics(&self.setup.harmonics);
        self.course.profile = Some(Box::new(profile));
        self.post(NcoCommand::Sweep { end_hz, duration_s, logarithmic });
        Ok(())
    }

    /// The harmonics and the gains hold only where the spec was checked and the loop measured.
    fn admit(&self, hz: f64) -> Result<(), Fault> {
        let (low, high) = (self.setup.check.band.low_hz, self.setup.check.band.high_hz);
        let outside =
            || Fault::new(FaultKind::Setup, format!("{hz} Hz is outside the spec's range, {low} to {high} Hz"));
        (low * (1.0 - 1e-9)..=high * (1.0 + 1e-9)).contains(&hz).then_some(()).ok_or_else(outside)
    }

    /// Ramps up, with the level controller held, to a drive that cannot overshoot the level.
    async fn start(&mut self, step: Step, periods: f64) -> Result<(), Fault> {
        let (hz, (target, volts)) = (step.frequency_hz, LevelLoop::start(&self.setup, step));
        self.post(NcoCommand::Frequency { hz, ramp_s: 0.0 });
        self.post(target);
        self.retune(hz);
        self.feed_forward(volts, periods / hz);
        self.ride_ramp(periods, hz, true).await
    }

    pub(super) async fn move_on(&mut self, from: Step, last: &Segment, to: Step, periods: f64) -> Result<(), Fault> {
        let periods = if to.drive_factor.is_some() { 1.0 } else { periods };
        let hz = if to.lag_deg.is_some() { last.frequency_hz() } else { to.frequency_hz };
        let ramp_s = 2.0 * periods / (last.frequency_hz() + hz);
        if to.lag_deg.is_none() {
            let unlocked = self.lock.take().map(|_| PllCommand::Release { ramp_s });
            self.post_all(unlocked);
            self.post(NcoCommand::Frequency { hz, ramp_s });
        }
        let volts = last.drive().amplitude(1);
        let is_sound = self.previous_point.as_ref().is_some_and(|point| point.status.is_ok() && !point.jump);
        let trend = self.level.trend(&self.setup, (from, volts), is_sound, to);
        self.post(LevelLoop::aim(&self.setup, last, to.level, ramp_s));
        self.retune(hz);
        let level_ratio = to.level / self.course_level_before(from, last);
        let factor = to.drive_factor.unwrap_or(level_ratio * trend);
        if factor != 1.0 && !self.course.manual {
            self.feed_forward(factor * volts, ramp_s);
        }
        // The estimate trails a level that is ramping, and the integrator would wind up on that.
        self.ride_ramp(periods, hz, level_ratio != 1.0 && self.setup.controlled() == 0).await
    }

    /// After a sweep, the level is no longer that of the step that it began from.
    fn course_level_before(&self, from: Step, last: &Segment) -> f64 {
        let swept = from.lag_deg.is_none() && (last.frequency_hz() / from.frequency_hz - 1.0).abs() > 1e-3;
        if swept { self.setup.level_of(last) } else { from.level }
    }

    /// Moves the phase-locked loop's lag to `lag_deg`, first closing that loop if it is open.
    async fn lock_to(&mut self, lag_deg: f64, periods: f64) -> Result<(), Fault> {
        let mut lock = match self.lock.take() {
            Some(lock) => lock,
            None => self.engage_lock().await?,
        };
        let hz = self.course.frequency_hz().unwrap_or(self.setup.check.band.low_hz);
        let (command, ramp_s) = lock.move_to(lag_deg, periods / hz, self.gains.lag_s(&self.setup.check));
        self.post(command);
        self.lock = Some(lock);
        if ramp_s > 0.0 { self.ride_ramp(ramp_s * hz, hz, false).await } else { Ok(()) }
    }

    async fn engage_lock(&mut self) -> Result<PhaseLock, Fault> {
        if self.setup.spec.test.response.is_none() {
            return Err(Fault::new(FaultKind::Setup, "a step with a lag needs test.response"));
        }
        let hz = self.course.step.map_or(0.0, |step| step.frequency_hz);
        let none =
            || Fault::new(FaultKind::LostLock, format!("the loop check found no resonance within a third of {hz} Hz"));
        let mode = *self.setup.check.resonance_near(hz).ok_or_else(none)?;
        self.wait(8.0 * self.segment_periods()).await?;
        let segment = self.watch(self.segment_periods()).await?;
        let (lock, commands) = PhaseLock::engage(&self.setup, mode, &segment, hz);
        if let Some((kp, ki)) = lock.gains(&self.setup, &self.gains, &segment) {
            self.post(PllCommand::Gains { kp, ki });
            let (hz, damping) = (mode.model.frequency_hz(), mode.model.damping_ratio());
            let found = format!("resonance at {hz:.4} Hz with a damping ratio of {damping:.4}");
            self.note("phase-lock", format!("{found}; pll_kp = {kp:.4e} and pll_ki = {ki:.4e} at first"));
        }
        self.post_all(commands);
        Ok(lock)
    }

    /// Moves the drive's fundamental to `volts`, whatever the level controller does.
    pub(crate) fn feed_forward(&mut self, volts: f64, ramp_s: f64) {
        self.post(LevelCommand::Drive { volts, ramp_s });
        self.allow_drive(volts);
    }

    /// Waits for a ramp that has just been commanded, and for the loop's latency.
    pub(super) async fn ride_ramp(&mut self, periods: f64, hz: f64, hold_level: bool) -> Result<(), Fault> {
        // The first frames carry no phase, so they do not count as periods anyway.
        let latency = if self.last.is_some() { self.setup.check.summary.latency_s * hz } else { 0.0 };
        self.course.ramp_end = self.frame + (2.0 * periods / hz * self.setup.check.summary.sample_rate_hz) as u64;
        self.course.since_ramp = None;
        self.course.level_held = hold_level;
        self.freeze(false);
        self.wait(periods + latency).await?;
        self.course.since_ramp = Some(0);
        Ok(())
    }

    /// Holds every controller, or lets each do what it did before.
    pub(super) fn freeze(&self, frozen: bool) {
        let held = frozen || self.course.manual;
        self.post(LevelCommand::Hold(held || self.course.level_held || self.modal.mode().is_some()));
        self.post(HarmonicCommand::Hold(held));
        // With a wrong latency a move would mislead the model. But one that is cut off leaves a
        // transient, in which the harmless xruns of a busy server cannot be told from shifts.
        let may_stop = self.course.since_ramp.is_some() || self.modal.has_arrived_before() && !self.alignment.trusted;
        self.post(ModalCommand::Hold(frozen && may_stop));
        self.post(PllCommand::Engage(!frozen && self.lock.is_some()));
    }

    /// Holds the controllers, so that the procedure can set the drive, or releases them.
    pub(crate) fn set_manual(&mut self, manual: bool) {
        self.course.manual = manual;
        self.freeze(false);
    }

    /// Stops a sweep, and makes a hold start again.
    pub(super) fn interrupt(&mut self) {
        self.course.interrupted = true;
        self.level.start_step();
        self.start_harmonics();
        if self.course.is_sweeping() {
            self.post(NcoCommand::Hold);
        }
    }

    /// Keeps targets and gains up with a frequency or a level that moves by itself.
    pub(super) fn follow(&mut self, segment: &Segment) -> Result<(), Fault> {
        let hz = segment.frequency_hz();
        self.course.measured_hz = Some(hz).filter(|_| self.last.is_some());
        self.fit_harmonics(hz);
        let Some(since_ramp) = &mut self.course.since_ramp else { return Ok(()) };
        *since_ramp += 1;
        if std::mem::take(&mut self.course.level_held) {
            self.freeze(false);
        }
        if (hz / self.course.tuned_hz - 1.0).abs() > 0.01 {
            self.retune(hz);
        }
        let controlled = self.setup.spec.channel(self.setup.controlled());
        if self.course.is_sweeping() || controlled.report_as.is_some() || controlled.relative_to_base.is_some() {
            self.post(LevelLoop::aim(
                &self.setup,
                segment,
                self.course.level(),
                self.setup.seconds(segment.fit.samples()),
            ));
        }
        if !self.course.manual {
            self.adapt_level(segment);
            self.adapt_harmonics(segment);
        }
        let commands = self.lock.as_mut().map(|lock| lock.follow(&self.setup, &self.gains, segment)).transpose()?;
        self.post_all(commands.into_iter().flatten());
        Ok(())
    }

    fn adapt_level(&mut self, segment: &Segment) {
        if self.modal.mode().is_some() {
            return;
        }
        let is_capped = self.is_drive_capped(segment);
        let adapted = self.level.adapt(&self.setup, segment, self.course.level(), is_capped, self.lock.is_some());
        if adapted == Adapted::Law {
            self.note("gains", "the level would not settle, so the excitation's phase is now controlled too");
        }
        if adapted != Adapted::Nothing || self.setup.controlled() > 0 {
            self.send_level_gain(segment.frequency_hz(), Some(segment));
        }
    }

    pub(super) fn send_level_gain(&self, hz: f64, latest: Option<&Segment>) {
        self.post_all(self.level.gains(&self.setup, &self.gains, hz, latest));
    }

    /// Makes the gains fit the loop's response at the fundamental `hz`.
    pub(super) fn retune(&mut self, hz: f64) {
        self.course.tuned_hz = hz;
        self.harmonics.retune(&self.setup, &self.gains, hz);
        self.send_harmonics(&self.setup.harmonics);
        self.send_level_gain(hz, None);
    }
}
