//! A whole test, from a spec to its results.

mod conductor;
mod journal;
mod remote;

pub use remote::{Remote, Telemetry};

use crate::results::{Event, Folder, Point, Recorder, Results};
use crate::spec::SpecError;
use crate::{LoopSummary, ModeSummary, Procedure, Spec};
use conductor::Conductor;
use journal::Journal;
use puresine_blocks::device::{Device, Fault, FaultKind, Link};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// Why a session could not start. Nothing was driven.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The spec is wrong.
    #[error(transparent)]
    Spec(#[from] SpecError),
    /// The device cannot be opened as the spec asks.
    #[error(transparent)]
    Device(#[from] Fault),
    /// The folder holds this earlier result.
    #[error("{} is an earlier result", .0.display())]
    WouldOverwrite(PathBuf),
    /// The folder cannot be written.
    #[error("{} cannot be written: {}", .0.display(), .1)]
    Folder(PathBuf, std::io::Error),
}

/// News from a running session.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Update {
    /// The loop check is over. The spec now has every default and chosen gain.
    Checked(Box<Spec>, LoopSummary),
    /// A point is done, and on disk.
    Point(Point),
    /// Something happened.
    Event(Event),
    /// What the control has learned of its mode by the point that comes next.
    Learned(ModeSummary),
}

type Observer = Box<dyn FnMut(&Update) + Send>;

/// Runs one test: opens the device, checks the loop, runs the procedure and fades out.
pub struct Session {
    spec: Spec,
    device: Option<Box<dyn Device>>,
    procedure: Option<Box<dyn Procedure>>,
    folder: Option<PathBuf>,
    record: bool,
    overwrite: bool,
    control_port: Option<SocketAddr>,
    observer: Observer,
    remote: Remote,
}

impl Session {
    /// The spec's procedure on the spec's device, with nothing written to disk.
    pub fn new(spec: Spec) -> Self {
        let (observer, remote) = (Box::new(|_: &Update| {}), Remote::default());
        Self {
            spec,
            device: None,
            procedure: None,
            folder: None,
            record: false,
            overwrite: false,
            control_port: None,
            observer,
            remote,
        }
    }

    /// Uses a device of your own, with the rate and the frames of [`Spec::open_device`].
    pub fn device(self, device: Box<dyn Device>) -> Self {
        Self { device: Some(device), ..self }
    }

    /// Uses a procedure of your own. Its frequencies must lie in the range of the spec's.
    pub fn procedure(self, procedure: impl Procedure + 'static) -> Self {
        Self { procedure: Some(Box::new(procedure)), ..self }
    }

    /// Writes `points.csv` and `run.json` into `folder` as the test goes.
    pub fn folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { folder: Some(folder.into()), ..self }
    }

    /// Also writes `recording.wav` into the folder.
    pub fn record(self, record: bool) -> Self {
        Self { record, ..self }
    }

    /// Replaces earlier results in the folder, instead of refusing to start.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Opens FutureSDR's control port. See [`puresine_blocks::runtime_with_control_port`].
    pub fn control_port(self, address: Option<SocketAddr>) -> Self {
        Self { control_port: address, ..self }
    }

    /// Calls `observer` with each update, on the thread that runs the session. The loop does
    /// not wait for it.
    pub fn observer(self, observer: impl FnMut(&Update) + Send + 'static) -> Self {
        Self { observer: Box::new(observer), ..self }
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    pub(crate) fn spec_mut(&mut self) -> &mut Spec {
        &mut self.spec
    }

    /// Runs the test, and returns with the drive at zero. An abort is not an error here: it is
    /// in the results' outcome, with the points that were finished.
    pub fn run(mut self) -> Result<Results, SetupError> {
        self.spec.validate()?;
        if let Some(file) = self.folder.as_deref().filter(|_| !self.overwrite).and_then(Folder::earlier_result) {
            return Err(SetupError::WouldOverwrite(file));
        }
        let link = self.spec.link(self.device.take().map_or_else(|| self.spec.open_device(), Ok)?)?;
        let mut journal = Journal::new(&self.spec, link.clone());
        let recorder = self.open_folder(&mut journal, &link)?;
        let is_users_procedure = self.procedure.is_some();
        let procedure = self.procedure.take().unwrap_or_else(|| crate::procedures::from_spec(&self.spec));
        self.remote.publish(|telemetry| telemetry.points_planned = procedure.points());
        self.remote.attach(Some(link.clone()));
        let (updates, news) = mpsc::channel();
        let conductor = Conductor {
            spec: self.spec.with_defaults(),
            link: link.clone(),
            procedure,
            is_users_procedure,
            remote: self.remote(),
            updates,
            control_port: self.control_port,
            waiting_for_disk: recorder.as_ref().map(|recorder| recorder.waiting.clone()).unwrap_or_default(),
        };
        let mut conducting = Conducting(link, Some(std::thread::spawn(|| conductor.run())));
        loop {
            // A stalled block keeps its sender for ever, so the channel's end is not the run's.
            let finished = conducting.1.as_ref().is_none_or(|thread| thread.is_finished());
            match news.recv_timeout(Duration::from_millis(if finished { 0 } else { 100 })) {
                Ok(update) => {
                    journal.add(&update);
                    (self.observer)(&update);
                }
                Err(RecvTimeoutError::Timeout) if !finished => journal.flush(),
                Err(_) => break,
            }
        }
        conducting.join();
        self.remote.attach(None);
        recorder.into_iter().for_each(Recorder::finish);
        Ok(journal.finish())
    }

    fn open_folder(&self, journal: &mut Journal, link: &Link) -> Result<Option<Recorder>, SetupError> {
        let Some(path) = &self.folder else { return Ok(None) };
        let opened = journal.open_folder(path, self.overwrite).and_then(|folder| {
            self.record.then(|| folder.create_recording().and_then(|file| Recorder::start(link, file))).transpose()
        });
        opened.map_err(|error| SetupError::Folder(path.clone(), error))
    }
}

/// Makes an observer's panic wait for the fade.
struct Conducting(Link, Option<std::thread::JoinHandle<()>>);

impl Conducting {
    fn join(&mut self) {
        // A conductor that panicked has tripped the link.
        let _ = self.1.take().map(std::thread::JoinHandle::join);
    }
}

impl Drop for Conducting {
    fn drop(&mut self) {
        if self.1.is_some() {
            self.0.trip(Fault::new(FaultKind::Flowgraph, "the session's observer panicked"));
            self.join();
        }
    }
}
