//! The running loop as a test procedure sees it.

mod harmonics;
mod holding;
mod modal;
mod operator;
mod procedure;
mod realignment;
mod sequencer;
mod steering;
mod supervision;

pub use procedure::Procedure;
pub(crate) use sequencer::Sequencer;

use crate::control::{HarmonicChoice, HarmonicLoops, LevelLoop, ModalSteering, PhaseLock, Step};
use crate::measurement::{Judge, Segment, Setup, Window, has_jumped};
use crate::monitors::{HeadroomMonitor, OscillationMonitor, RunawayMonitor, SensorMonitor};
use crate::results::{Event, Point, Status};
use crate::rig_model::Mode;
use crate::session::Update;
use crate::{Gains, LoopCheck, Remote, Spec};
use puresine_blocks::command_tag;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand, NcoCommand, PllCommand};
use realignment::Standing;
use sequencer::Desk;
use std::any::TypeId;
use std::sync::mpsc::Sender;

/// The running loop: a [`Procedure`] moves it, lets time pass and takes points from it.
///
/// While time passes it also watches for faults, regains alignment after an xrun, adapts the
/// gains that the spec left out, and obeys the [`Remote`].
pub struct Bench {
    setup: Setup,
    gains: Gains,
    link: Link,
    desk: Desk,
    updates: Sender<Update>,
    remote: Remote,
    course: steering::Course,
    lock: Option<PhaseLock>,
    modal: ModalSteering,
    runaway: RunawayMonitor,
    sensors: SensorMonitor,
    headroom: HeadroomMonitor,
    oscillation: OscillationMonitor,
    level: LevelLoop,
    harmonics: HarmonicLoops,
    choice: HarmonicChoice,
    alignment: realignment::Alignment,
    last: Option<Segment>,
    previous_point: Option<Point>,
    /// Since the last point was reported.
    periods: f64,
    frame: u64,
    harmonizing: bool,
}

impl Bench {
    pub(crate) fn new(
        setup: Setup,
        gains: Gains,
        link: Link,
        updates: Sender<Update>,
        remote: Remote,
        modal: ModalSteering,
    ) -> Self {
        let mut bench = Self {
            desk: Desk::default(),
            course: Default::default(),
            lock: None,
            modal,
            runaway: RunawayMonitor::new(&setup),
            sensors: Default::default(),
            headroom: Default::default(),
            oscillation: Default::default(),
            level: Default::default(),
            harmonics: Default::default(),
            choice: Default::default(),
            alignment: realignment::Alignment::new(&setup.check),
            last: None,
            previous_point: None,
            periods: 0.0,
            frame: link.frames(),
            harmonizing: true,
            setup,
            gains,
            link,
            updates,
            remote,
        };
        bench.retune(bench.setup.spec.frequencies()[0]);
        for target in &bench.setup.spec.control.targets {
            bench.post(HarmonicCommand::Target {
                harmonic: target.harmonic,
                ratio: bench.setup.spec.target_ratio(target.harmonic),
            });
        }
        bench
    }

    /// The spec, with its defaults and gains written out.
    pub fn spec(&self) -> &Spec {
        &self.setup.spec
    }

    /// What was measured before the test.
    pub fn loop_check(&self) -> &LoopCheck {
        &self.setup.check
    }

    /// The gains in use.
    pub fn gains(&self) -> Gains {
        self.gains
    }

    /// Sends a command, such as a [`HarmonicCommand`], to the blocks that know its type. It takes
    /// effect at the next sample. One for the level controller, the oscillator or the phase-locked
    /// loop hands the fundamental to them for the rest of the test.
    pub fn send<C: Clone + Send + Sync + 'static>(&self, command: C) {
        let fundamentals = [TypeId::of::<LevelCommand>(), TypeId::of::<NcoCommand>(), TypeId::of::<PllCommand>()];
        match fundamentals.contains(&TypeId::of::<C>()) {
            true => self.desk.defer(command_tag(command)),
            false => self.post(command),
        }
    }

    fn post<C: Clone + Send + Sync + 'static>(&self, command: C) {
        self.desk.post(command_tag(command));
    }

    fn post_all<C: Clone + Send + Sync + 'static>(&self, commands: impl IntoIterator<Item = C>) {
        commands.into_iter().for_each(|command| self.post(command));
    }

    /// Adds an event to `run.json`.
    pub fn note(&self, kind: &str, message: impl Into<String>) {
        let event = Event { time_s: self.setup.seconds(self.frame), kind: kind.into(), message: message.into() };
        // Nobody listens any more only once the session has tripped the link.
        let _ = self.updates.send(Update::Event(event));
    }

    /// Moves to `step`, holds it as the spec says, and judges the result.
    pub async fn measure(&mut self, step: Step) -> Result<Point, Fault> {
        const REPEATS: usize = 3;
        self.go_to(step).await?;
        for _ in 0..REPEATS {
            let health = self.link.health();
            let window = self.hold().await?;
            let point = self.judge(&window);
            if point.status.is_ok() || self.link.health() == health {
                return Ok(point);
            }
            self.note("repeat", format!("the device was disturbed, so {} Hz is measured again", point.frequency_hz));
            if self.alignment.is_unverified() {
                self.realign().await?;
            }
        }
        let window = self.hold().await?;
        Ok(self.judge(&window))
    }

    /// Turns a window into a point, judged against the spec's tolerances.
    pub fn judge(&self, window: &Window) -> Point {
        let mut point = self.criteria(window).point(
            window,
            self.periods,
            self.course.jumped || self.course.crossed || self.modal.has_jumped(),
        );
        if point.status == Status::Impure {
            let (hz, percent, rest) = (point.frequency_hz, 100.0 * point.residual, self.criteria(window).rest(window));
            self.note("impure", format!("at {hz} Hz the residual of {percent:.2} % is mostly {rest}"));
        }
        if point.status == Status::Hum {
            let (hz, mains_hz) = (point.frequency_hz, self.setup.check.hum.mains_hz);
            self.note(
                "hum",
                format!(
                    "at {hz} Hz a harmonic lies too near one of the mains at {mains_hz:.2} Hz to be told from its hum"
                ),
            );
        }
        // Under any other control the branch is known.
        if self.modal.mode().is_none() && self.lock.is_none() && self.setup.controlled() == 0 {
            point.jump |=
                self.previous_point.as_ref().is_some_and(|previous| has_jumped(&self.setup, previous, &point));
        }
        point
    }

    fn criteria(&self, window: &Window) -> Judge<'_> {
        Judge {
            setup: &self.setup,
            level: self.course.level_at(window.whole().frequency_hz()),
            lag: self.locked(),
            is_harmonizing: self.harmonizing,
            is_sweeping: self.course.is_sweeping(),
        }
    }

    /// The mode whose lag is held, and that lag in degrees.
    fn locked(&self) -> Option<(Mode, f64)> {
        let modal = || self.modal.mode().copied().zip(self.course.step?.lag_deg);
        self.lock.as_ref().map(|lock| (lock.mode, lock.lag_deg)).or_else(modal)
    }

    /// The damping ratio at a point of phase resonance.
    pub(crate) fn damping_ratio(&self, point: &Point) -> Option<f64> {
        let (mode, hz) = (self.locked()?.0, point.frequency_hz);
        let amplitude = |channel: usize, derivative: i32| {
            self.setup.as_derivative(channel, hz, point.signals[channel + 1].harmonics[0].amplitude, derivative)
        };
        // A base loads the structure through its acceleration.
        let load = amplitude(0, mode.sensors.base_derivative.map_or(0, |_| 2));
        Some(mode.damping_ratio(hz, load, amplitude(mode.channel, 0)))
    }

    pub(crate) fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Adds a point to the results.
    pub fn report(&mut self, point: Point) -> Result<(), Fault> {
        // The frames that tripped the link may be in this point's window.
        self.link.check()?;
        self.close_point();
        self.periods = 0.0;

        self.remote
            .publish(|telemetry| (telemetry.points_done, telemetry.point_share) = (telemetry.points_done + 1, 0.0));
        self.previous_point = Some(point.clone());
        if let Some(mode) = self.modal.mode().filter(|_| point.end_s == self.setup.seconds(self.frame)) {
            let _ = self.updates.send(Update::Learned(mode.summary(&self.setup.spec)));
        }
        let _ = self.updates.send(Update::Point(point));
        Ok(())
    }

    /// Lets about `periods` pass, at least one, and returns what was measured in them.
    pub async fn watch(&mut self, periods: f64) -> Result<Segment, Fault> {
        let mut whole: Option<Segment> = None;
        for length in holding::split(periods, self.segment_periods()) {
            let mut next = self.watch_segment(length).await?;
            if let Some(earlier) = whole {
                // What came before a disturbance, or was fitted to another order, is left out.
                let (joins, disturbed) = (!next.disturbed && next.order() == earlier.order(), earlier.disturbed);
                next = if joins { Segment::join(&[earlier, next])? } else { next };
                next.disturbed = disturbed || !joins;
            }
            whole = Some(next);
        }
        Ok(whole.expect("there is at least one length"))
    }

    /// Supervises one segment, and any more that it takes to get an undisturbed one.
    async fn watch_segment(&mut self, periods: f64) -> Result<Segment, Fault> {
        let mut disturbed = false;
        loop {
            let mut segment = self.pass_watchfully(periods).await?;
            let standing = self.keep_alignment(&segment).await?;
            if standing == Standing::Stale {
                disturbed = true;
                continue;
            }
            self.track_harmonics(&segment);
            self.review_modal(&segment)?;
            match self.supervise(&segment) {
                // A shift that went unseen in a ramp makes the loop diverge.
                Err(fault) if fault.kind == FaultKind::Diverged && self.alignment.is_unverified() => {
                    self.restart_harmonics(&self.setup.harmonics.clone());
                    self.realign().await?;
                    disturbed = true;
                    continue;
                }
                verdict => verdict?,
            }
            self.follow(&segment)?;
            if self.obey_remote() || standing == Standing::Doubtful {
                disturbed = true;
                continue;
            }
            segment.disturbed = disturbed;
            self.last = Some(segment.clone());
            return Ok(segment);
        }
    }

    /// Lets time pass without acting on what is measured.
    async fn pass(&mut self, periods: f64) -> Result<Segment, Fault> {
        self.hand_over();
        let segment = self.desk.segment(periods.max(1.0)).await?;
        self.account_for(&segment)?;
        Ok(segment)
    }

    fn account_for(&mut self, segment: &Segment) -> Result<(), Fault> {
        self.modal.count_from(segment.start);
        self.frame = segment.start + segment.fit.samples();
        self.periods += self.setup.seconds(segment.fit.samples()) * segment.frequency_hz();
        self.link.take_warnings().into_iter().for_each(|warning| self.note("warning", warning));
        self.link.check()?;
        self.publish(segment);
        Ok(())
    }

    /// The periods over which the loop is watched at a time: long enough for it to react.
    pub fn segment_periods(&self) -> f64 {
        let shortest_s = self.gains.lag_s(&self.setup.check).max(self.setup.seconds(100));
        let hz = self.course.frequency_hz().unwrap_or(self.setup.check.band.low_hz);
        (shortest_s * hz).ceil().max(4.0)
    }
}
