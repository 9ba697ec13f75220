//! The running loop as a test procedure sees it.

mod admission;
mod alignment;
mod collector;
mod control_loop;
mod mailbox;
mod meter;
mod probing;
mod procedure;
mod reporter;
mod scorer;
mod settler;
mod supervisor;
mod survey;

pub(crate) use control_loop::ControlLoop;
pub use meter::Meter;
pub use procedure::Procedure;
pub(crate) use reporter::Reporter;
pub(crate) use scorer::Column;
pub use supervisor::Supervisor;

use crate::control::Progress;
use crate::gains::Gains;
use crate::loop_check::LoopCheck;
use crate::measurement::{FULL_WINDOW_PERIODS, History, Segment, Window};
use crate::results::{Point, Status};
use crate::spec::{Spec, Sweep};
use crate::state::{Adaptation, LoopState, Notice, Step};
use alignment::{Alignment, Standing};
use control_loop::{Trust, split};
use puresine_blocks::command_tag;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{
    HarmonicCommand, LevelCommand, LmsCommand, NcoCommand, Phase, PllCommand,
};
use settler::Settler;
use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};

/// How often a point that is not ok is measured again because the device was disturbed.
const REPEATS: usize = 3;
/// The model's law leaves no slow transient, so this share of a segment shows whether it has settled.
/// Where it holds a lag, the mode has no beat either, and less will do.
const MODELLED_SEGMENT: f64 = 0.75;
const LOCKED_SEGMENT: f64 = 0.5;
/// A window has so many parts where that can be, so that a drift shows.
const FEWEST_PARTS: f64 = 4.0;

/// The running loop: a [`Procedure`] moves it, lets time pass and takes points from it.
///
/// While time passes it also watches for faults, regains alignment after an xrun, adapts the
/// gains that the spec left out, and obeys the [`Remote`](crate::Remote).
pub struct Bench {
    control: ControlLoop,
    alignment: Alignment,
    columns: Vec<Column>,
    /// A point that has been judged. It ends when the procedure goes on.
    judged: Mutex<Option<Point>>,
    /// A fault that came up in a call that cannot return one.
    pending: Result<(), Fault>,
}

impl Bench {
    pub(crate) fn new(control: ControlLoop, columns: Vec<Column>) -> Self {
        Self {
            alignment: Alignment::new(&control.state),
            control,
            columns,
            judged: Mutex::default(),
            pending: Ok(()),
        }
    }

    /// The spec, with its defaults and gains written out.
    pub fn spec(&self) -> &Spec {
        &self.state().setup.spec
    }

    /// What was measured before the test.
    pub fn loop_check(&self) -> &LoopCheck {
        &self.state().setup.check
    }

    /// The gains in use.
    pub fn gains(&self) -> Gains {
        self.state().gains
    }

    /// All that is known of the loop.
    pub fn state(&self) -> &LoopState {
        &self.control.state
    }

    /// The periods over which the loop is watched at a time: long enough for it to react.
    pub fn segment_periods(&self) -> f64 {
        self.state().segment_periods()
    }

    /// Holds the level with the integrator from now on.
    pub(crate) fn leave_model(&mut self) -> Result<(), Fault> {
        self.control.announce(Notice::HandOver)
    }

    /// Adds an event to `run.json`.
    pub fn note(&self, kind: &str, message: impl Into<String>) {
        self.control.note(kind, message);
    }

    /// Tells the remote that the test will have another number of points than it began with.
    pub(crate) fn plan_points(&self, count: usize) {
        let remote = &self.control.reporter.remote;
        remote.publish(|telemetry| telemetry.points_planned = Some(count));
    }

    /// Tells the remote what share of the test is done, where the number of points cannot.
    pub fn show_progress(&self, share: f64) {
        self.control
            .reporter
            .remote
            .publish(|telemetry| telemetry.progress = Some(share));
    }

    /// Sends a command, such as a [`HarmonicCommand`], to the blocks that know its type. It takes
    /// effect at the next sample. One for the level controller, the oscillator or the phase-locked
    /// loop hands the fundamental to them for the rest of the test. One with a bad value changes
    /// nothing, and leaves an event of the kind `refused`.
    pub fn send<C: Clone + Send + Sync + 'static>(&self, command: C) {
        let any: &dyn Any = &command;
        match self.admits(any) {
            false => {}
            true if any.is::<LevelCommand>()
                || any.is::<NcoCommand>()
                || any.is::<PllCommand>() =>
            {
                self.control
                    .mailbox
                    .lock()
                    .deferred
                    .push(command_tag(command))
            }
            true => self.control.post(command),
        }
    }

    fn admits(&self, command: &dyn Any) -> bool {
        let verdict = admission::command(self.state(), command);
        verdict
            .inspect_err(|error| self.note("refused", format!("a command was refused: {error}")))
            .is_ok()
    }

    /// Sets the estimator's cutoff and the harmonics' shared gains. Bad values are refused as by
    /// [`send`](Self::send).
    pub fn set_gains(&mut self, cutoff_rad_per_s: f64, kp: f64, ki: f64) {
        if self.admits(&LmsCommand::Cutoff(cutoff_rad_per_s))
            && self.admits(&HarmonicCommand::Gains {
                harmonic: None,
                kp,
                ki,
            })
        {
            self.control.state.are_gains_scheduled = false;
            let gains = &mut self.control.state.gains;
            (gains.cutoff_rad_per_s, gains.kp, gains.ki) = (cutoff_rad_per_s, kp, ki);
            self.control.post(LmsCommand::Cutoff(cutoff_rad_per_s));
            self.announce(Notice::Retune(self.state().frequency_hz()));
        }
    }

    /// Sets how the harmonics' gains may change from now on.
    pub fn set_adaptation(&mut self, adaptation: Adaptation) {
        self.control.state.adaptation = adaptation;
    }

    /// Holds the controllers, so that the procedure can set the drive, or releases them.
    pub fn set_manual(&mut self, manual: bool) {
        self.control.state.is_manual = manual;
        self.announce(Notice::Hold(false));
    }

    /// Moves the drive's fundamental to `volts`, on top of what the level controller does.
    pub fn set_drive(&mut self, volts: f64, ramp_s: f64) {
        if self.admits(&LevelCommand::Drive { volts, ramp_s }) {
            self.send(LevelCommand::Drive { volts, ramp_s });
            self.announce(Notice::Trusted(volts));
        }
    }

    fn announce(&mut self, notice: Notice) {
        self.pending = self.pending.clone().and(self.control.announce(notice));
    }

    /// Ends a point that has been judged, whether or not it is reported.
    fn go_on(&mut self) -> Result<(), Fault> {
        if let Some(point) = self
            .judged
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
        {
            self.alignment.close_point(&mut self.control);
            (
                self.control.state.periods,
                self.control.state.previous_point,
            ) = (0.0, Some(point));
        }
        self.pending.clone()
    }

    /// Moves to `step` in `test.ramp_periods`, and returns once that has been heard.
    pub async fn go_to(&mut self, step: Step) -> Result<(), Fault> {
        self.go_in(step, self.spec().ramp_periods()).await
    }

    /// The same with a ramp of `periods`.
    pub async fn go_in(&mut self, step: Step, periods: f64) -> Result<(), Fault> {
        admission::step(self.state(), step, periods)?;
        self.go_on()?;
        self.control.hand_over()?;
        let LoopState {
            setpoint,
            has_crossed_fold,
            ..
        } = &mut self.control.state;
        (setpoint.profile, setpoint.sweep) = (None, None);
        (setpoint.is_jump, *has_crossed_fold) = (step.drive_factor.is_some(), false);
        setpoint.highest_level = setpoint.highest_level.max(step.level);
        self.control.announce(Notice::Step(step, periods))?;
        loop {
            match self.control.advance()? {
                Progress::Arrived => return Ok(()),
                Progress::Again => {}
                Progress::Watch(periods) => self.wait(periods).await?,
                Progress::Pass(periods) => drop(self.control.pass(periods).await?),
            }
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
        admission::frequency(self.state(), end_hz)?;
        let command = NcoCommand::Sweep {
            end_hz,
            duration_s,
            logarithmic,
        };
        admission::command(self.state(), &command)?;
        self.go_on()?;
        self.control.hand_over()?;
        let state = &mut self.control.state;
        let latency_s = state.latency_s();
        let start_hz = state
            .sweep()
            .map_or(state.frequency_hz(), |(sweep, heard_s)| {
                sweep.hz_at(heard_s + latency_s)
            });
        state.setpoint.sweep = Some((
            Sweep::new(start_hz, end_hz, duration_s, logarithmic),
            state.frame,
        ));
        state.setpoint.profile = Some(Arc::new(profile));
        self.control.announce(Notice::Sweep)
    }

    /// Lets `periods` pass, under supervision.
    pub async fn wait(&mut self, periods: f64) -> Result<(), Fault> {
        for length in split(periods, self.segment_periods()) {
            self.watch(length).await?;
        }
        Ok(())
    }

    /// Lets about `periods` pass, at least one, and returns what was measured in them.
    pub async fn watch(&mut self, periods: f64) -> Result<Segment, Fault> {
        let mut lengths = split(periods, self.segment_periods());
        let mut whole = self
            .watch_segment(lengths.next().unwrap_or(periods))
            .await?;
        for length in lengths {
            // What came before a disturbance, or was fitted to another order, is left out.
            let next = self.watch_segment(length).await?;
            let (joins, disturbed) = (
                !next.disturbed && next.order() == whole.order(),
                whole.disturbed,
            );
            whole = if joins {
                Segment::join(&[whole, next])?
            } else {
                next
            };
            whole.disturbed = disturbed || !joins;
        }
        Ok(whole)
    }

    /// Supervises one segment, and any more that it takes to get an undisturbed one.
    async fn watch_segment(&mut self, periods: f64) -> Result<Segment, Fault> {
        self.go_on()?;
        let (
            Self {
                control, alignment, ..
            },
            mut disturbed,
        ) = (self, false);
        loop {
            let mut segment = control.pass_watchfully(periods).await?;
            segment.disturbed = std::mem::replace(&mut disturbed, true);
            let standing = alignment.keep(control, &segment).await?;
            if standing == Standing::Stale {
                continue;
            }
            let verdict = control.observe(&segment).and(control.supervise(&segment));
            if alignment.look_into(control, verdict).await? {
                continue;
            }
            control.follow(&segment)?;
            if !control.obey_remote()? && standing == Standing::Sound {
                control.state.last = Some(segment.clone());
                return Ok(segment);
            }
        }
    }

    /// The next `frames` of the raw excitation, each with its phase. Only the link watches them.
    pub async fn capture(&mut self, frames: usize) -> Result<(Segment, Vec<(f32, Phase)>), Fault> {
        self.go_on()?;
        let (segment, raw) = self.control.capture(frames).await?;
        Ok((
            segment,
            raw.channels[0].iter().copied().zip(raw.phases).collect(),
        ))
    }

    /// Holds the operating point for `test.hold_periods` or `test.hold_s`, and returns the second
    /// half; without either, until it has settled. A disturbance starts the hold again.
    pub async fn hold(&mut self) -> Result<Window, Fault> {
        // The last measured frequency may be from the ramp, so a commanded one goes first.
        let commanded = self
            .state()
            .setpoint
            .step
            .filter(|step| step.lag_deg.is_none());
        let hz = commanded.map_or(self.state().frequency_hz(), |step| step.frequency_hz);
        let Some(periods) = self.spec().hold_periods_at(hz) else {
            return self
                .settle(self.state().setup.tolerances.settling, true)
                .await;
        };
        let measured = (periods / 2.0).floor();
        loop {
            self.control.is_interrupted = false;
            self.wait(periods - measured).await?;
            while !self.control.is_interrupted {
                if let Some(window) = self.collect(measured).await? {
                    return Ok(window);
                }
            }
        }
    }

    /// Waits until every channel has converged within `tolerance`, or for `test.max_periods`.
    /// With `on_target`, the controllers' errors must have done so too.
    pub async fn settle(&mut self, tolerance: f64, on_target: bool) -> Result<Window, Fault> {
        let mut settler = Settler::new(
            tolerance,
            on_target,
            std::mem::take(&mut self.control.state.overtime),
        );
        let share = match self.state().locked() {
            _ if !self.state().is_modelled() => 1.0,
            Some(_) => LOCKED_SEGMENT,
            None => MODELLED_SEGMENT,
        };
        let length = (share * self.segment_periods()).ceil();
        loop {
            let segment = self.watch(length).await?;
            if let Some(window) = settler.add(segment, length, self.state())? {
                return Ok(window);
            }
        }
    }

    /// Waits until a window of only `periods` is steady too, or for `test.max_periods`. A short one
    /// averages less of what a mode far below has left ringing.
    pub(crate) async fn calm_down(&mut self, periods: f64) -> Result<(), Fault> {
        let hz = self.state().frequency_hz();
        let is_short = periods < FULL_WINDOW_PERIODS;
        let (mut waited, mut calm) = (0.0, 0.0);
        while is_short && calm < FULL_WINDOW_PERIODS && waited < self.spec().max_periods() {
            let window = self.collect(periods).await?;
            let is_calm =
                window.is_some_and(|window| self.state().judge(hz).unsteadiness(&window).is_none());
            calm = if is_calm { calm + periods } else { 0.0 };
            waited += periods;
        }
        self.go_on()?;
        self.control.state.periods = 0.0;
        Ok(())
    }

    /// Measures the next `periods`; `None` as soon as they are disturbed.
    pub async fn collect(&mut self, periods: f64) -> Result<Option<Window>, Fault> {
        self.collect_until(periods, |_, _| false).await
    }

    /// The same, but it ends early once its first and its latest part are enough.
    pub async fn collect_until(
        &mut self,
        periods: f64,
        is_enough: impl Fn(&Segment, &Segment) -> bool,
    ) -> Result<Option<Window>, Fault> {
        let mut history = History::default();
        for length in split(
            periods,
            self.segment_periods()
                .min((periods / FEWEST_PARTS).floor().max(1.0)),
        ) {
            let segment = self.watch(length).await?;
            if segment.disturbed
                || history
                    .parts
                    .last()
                    .is_some_and(|last| last.order() != segment.order())
            {
                return Ok(None);
            }
            let ends = history.parts.len() > 1 && is_enough(&history.parts[0], &segment);
            history.push(segment)?;
            if ends {
                break;
            }
        }
        let (window, state) = (history.into_window()?, self.state());
        Ok(Some(if state.is_drifting() {
            let held = state
                .setup
                .held_channel(&window.whole, state.setpoint.level());
            window.without_drift(held, &state.setup)
        } else {
            window
        }))
    }

    /// Moves to `step`, holds it as the spec says, and judges the result.
    pub async fn measure(&mut self, step: Step) -> Result<Point, Fault> {
        self.go_to(step).await?;
        for repeat in 0..REPEATS {
            // A probe in the move counts too, since it leaves a transient.
            let before = (
                self.control.link.health(),
                if repeat == 0 {
                    0
                } else {
                    self.alignment.probes
                },
            );
            let window = self.hold().await?;
            let point = self.judge(&window);
            let is_doubted = self.control.trust != Trust::Full
                && matches!(point.status, Status::Distorted | Status::Unsettled);
            if point.status.is_ok()
                || ((self.control.link.health(), self.alignment.probes) == before
                    && !(is_doubted && self.alignment.has_slipped(&mut self.control).await?))
            {
                return Ok(point);
            }
            self.judged = Mutex::default();
            self.note(
                "repeat",
                format!(
                    "the device was disturbed, so {:.4} Hz is measured again",
                    point.frequency_hz
                ),
            );
            if self.state().has_unverified_xrun {
                self.alignment.regain(&mut self.control).await?;
            }
        }
        let window = self.hold().await?;
        Ok(self.judge(&window))
    }

    /// Turns a window into a point, judged against the spec's tolerances. What comes after counts
    /// toward the next point.
    pub fn judge(&self, window: &Window) -> Point {
        let point = scorer::point(&self.control, window, &self.columns);
        *self.judged.lock().unwrap_or_else(PoisonError::into_inner) = Some(point.clone());
        point
    }

    /// Adds a point to the results.
    pub fn report(&mut self, point: Point) -> Result<(), Fault> {
        // The frames that tripped the link may be in this point's window.
        self.control.link.check()?;
        self.go_on()?;
        self.control.mailbox.lock().points.push(point.clone());
        self.control.reporter.point(self.state(), point);
        Ok(())
    }
}
