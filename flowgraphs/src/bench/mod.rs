//! The running loop as a test procedure sees it.

mod adaptation;
mod calming;
mod holding;
mod judging;
mod operator;
mod phase_lock;
mod procedure;
mod realignment;
mod sequencer;
mod settling;
mod steering;
mod supervisor;
mod window;

pub use procedure::{Procedure, Step};
pub(crate) use sequencer::Sequencer;
pub use window::{Segment, Window};

use crate::results::{Event, Point};
use crate::session::Update;
use crate::spec::Tolerances;
use crate::{Gains, LoopCheck, Remote, Spec};
use puresine_blocks::command_tag;
use puresine_blocks::device::{Fault, FaultKind, Link};
use puresine_blocks::dsp::HarmonicCommand;
use realignment::Standing;
use sequencer::Desk;
use std::sync::mpsc::Sender;

/// The running loop: a [`Procedure`] moves it, lets time pass and takes points from it.
///
/// While time passes it also watches for faults, regains alignment after an xrun, adapts the
/// gains that the spec left out, and obeys the [`Remote`].
pub struct Bench {
    spec: Spec,
    tolerances: Tolerances,
    check: LoopCheck,
    gains: Gains,
    link: Link,
    desk: Desk,
    updates: Sender<Update>,
    remote: Remote,
    course: steering::Course,
    lock: Option<phase_lock::Lock>,
    supervisor: supervisor::Supervisor,
    adaptation: adaptation::Adaptation,
    calming: calming::Calming,
    alignment: realignment::Alignment,
    last: Option<Segment>,
    previous_point: Option<Point>,
    /// Since the last point was reported.
    periods: f64,
    frame: u64,
    harmonizing: bool,
}

impl Bench {
    /// `spec` has its defaults and gains written out.
    pub(crate) fn new(
        spec: Spec,
        check: LoopCheck,
        gains: Gains,
        link: Link,
        updates: Sender<Update>,
        remote: Remote,
    ) -> Self {
        let bench = Self {
            tolerances: spec.tolerances(),
            desk: Desk::default(),
            course: Default::default(),
            lock: None,
            supervisor: Default::default(),
            adaptation: Default::default(),
            calming: Default::default(),
            alignment: realignment::Alignment::new(&check),
            last: None,
            previous_point: None,
            periods: 0.0,
            frame: link.frames(),
            harmonizing: true,
            spec,
            check,
            gains,
            link,
            updates,
            remote,
        };
        bench.send_gains();
        for target in &bench.spec.control.targets {
            bench.send(HarmonicCommand::Target {
                harmonic: target.harmonic,
                ratio: bench.spec.target_ratio(target.harmonic),
            });
        }
        bench
    }

    /// The spec, with its defaults and gains written out.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// What was measured before the test.
    pub fn loop_check(&self) -> &LoopCheck {
        &self.check
    }

    /// The gains in use.
    pub fn gains(&self) -> Gains {
        self.gains
    }

    /// Sends a command, such as a [`HarmonicCommand`], to the blocks that know its type. It takes
    /// effect at the next sample.
    pub fn send<C: Clone + Send + Sync + 'static>(&self, command: C) {
        self.desk.post(command_tag(command));
    }

    /// Adds an event to `run.json`.
    pub fn note(&self, kind: &str, message: impl Into<String>) {
        let event = Event { time_s: self.seconds(self.frame), kind: kind.into(), message: message.into() };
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

    /// Adds a point to the results.
    pub fn report(&mut self, point: Point) -> Result<(), Fault> {
        // The frames that tripped the link may be in this point's window.
        self.link.check()?;
        self.close_point();
        self.periods = 0.0;

        self.remote
            .publish(|telemetry| (telemetry.points_done, telemetry.point_share) = (telemetry.points_done + 1, 0.0));
        self.previous_point = Some(point.clone());
        let _ = self.updates.send(Update::Point(point));
        Ok(())
    }

    /// Lets about `periods` pass, at least one, and returns what was measured in them.
    pub async fn watch(&mut self, periods: f64) -> Result<Segment, Fault> {
        let mut disturbed = false;
        loop {
            let mut segment = self.pass(periods).await?;
            let standing = self.keep_alignment(&segment).await?;
            if standing == Standing::Stale {
                disturbed = true;
                continue;
            }
            self.track_wander(&segment);
            match self.supervise(&segment) {
                // A shift that went unseen in a ramp makes the loop diverge.
                Err(fault) if fault.kind == FaultKind::Diverged && self.alignment.is_unverified() => {
                    self.restart_harmonics();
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
        let segment = self.desk.segment(periods.max(1.0)).await?;
        self.account_for(&segment)?;
        Ok(segment)
    }

    fn account_for(&mut self, segment: &Segment) -> Result<(), Fault> {
        self.frame = segment.start + segment.fit.samples();
        self.periods += self.seconds(segment.fit.samples()) * segment.frequency_hz();
        self.link.take_warnings().into_iter().for_each(|warning| self.note("warning", warning));
        self.link.check()?;
        self.publish(segment);
        Ok(())
    }

    fn seconds(&self, frames: u64) -> f64 {
        frames as f64 / self.check.summary.sample_rate_hz
    }

    /// The periods over which the loop is watched at a time: long enough for it to react.
    pub fn segment_periods(&self) -> f64 {
        let shortest_s = self.gains.lag_s(&self.check).max(self.seconds(100));
        let hz = self.course.frequency_hz().unwrap_or(self.check.band.low_hz);
        (shortest_s * hz).ceil().max(4.0)
    }
}
