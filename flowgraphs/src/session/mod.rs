//! A whole test, from a spec to its results.

mod additions;
mod conductor;
mod journal;
mod resume;
mod tuning;
mod watchdog;

pub use tuning::tune;

use crate::bench::Procedure;
use crate::control::{Released, Steering};
use crate::graph::Chain;
use crate::measurement::Window;
use crate::monitors::Monitor;
use crate::operator::{Remote, Update};
use crate::results::{Folder, Layout, Point, Recorder, Results, Run};
use crate::spec::{Spec, SpecError};
use additions::{Additions, Site};
use conductor::Conductor;
use journal::Journal;
use puresine_blocks::device::{Device, Fault, FaultKind, Link};
use puresine_blocks::dsp::ControlLaw;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use watchdog::Watchdog;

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
    /// The folder holds no run that this one can go on with.
    #[error("{} cannot be resumed: {}", .0.display(), .1)]
    CannotResume(PathBuf, String),
    /// The folder cannot be written.
    #[error("{} cannot be written: {}", .0.display(), .1)]
    Folder(PathBuf, std::io::Error),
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
    resume: bool,
    control_port: Option<SocketAddr>,
    observer: Observer,
    remote: Remote,
    additions: Additions,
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
            resume: false,
            control_port: None,
            observer,
            remote,
            additions: Additions::default(),
        }
    }

    /// Uses a device of your own, with the rate and the frames of [`Spec::open_device`].
    pub fn device(self, device: Box<dyn Device>) -> Self {
        Self {
            device: Some(device),
            ..self
        }
    }

    /// Uses a procedure of your own. Its frequencies must lie in the range of the spec's.
    pub fn procedure(self, procedure: impl Procedure + 'static) -> Self {
        Self {
            procedure: Some(Box::new(procedure)),
            ..self
        }
    }

    /// Puts blocks in the path of the channel called `name`. Control and results see their output;
    /// the peak limits, the loop check and the recording see the sensor. In the loop, a block must
    /// give one sample for each that it gets, at once.
    pub fn on_input(self, name: &str, blocks: impl Into<Chain>) -> Self {
        self.with(Site::Input(name.into()), blocks)
    }

    /// Puts blocks in the drive, before the guard.
    pub fn in_drive(self, blocks: impl Into<Chain>) -> Self {
        self.with(Site::Drive, blocks)
    }

    /// Adds the blocks' output, in volts, to the drive before the guard. The first block gets a zero
    /// on `input` for each sample, and the oscillator's phase if it has an input `phase`.
    pub fn add_to_drive(self, blocks: impl Into<Chain>) -> Self {
        self.with(Site::Added, blocks)
    }

    /// Feeds the channel called `name`, or `drive`, to blocks that end in a sink. They may take
    /// their time, and may end before the test does.
    pub fn listen(self, name: &str, blocks: impl Into<Chain>) -> Self {
        self.with(Site::Listener(name.into()), blocks)
    }

    fn with(mut self, site: Site, blocks: impl Into<Chain>) -> Self {
        self.additions.chains.push((site, blocks.into()));
        self
    }

    /// Replaces the harmonics' PI controllers. Their gains no longer adapt.
    pub fn harmonic_law(mut self, law: impl ControlLaw + 'static) -> Self {
        self.additions.extras.harmonic_law = Some(Box::new(law));
        self.spec.control.adapt_harmonics = Some(false);
        self
    }

    /// Replaces the level's integrator, and with it the control from a model.
    pub fn level_law(mut self, law: impl ControlLaw + 'static) -> Self {
        self.additions.extras.level_law = Some(Box::new(law));
        self.spec.control.adapt_level = Some(false);
        self
    }

    /// Adds a strategy, which acts after those that ship.
    pub fn steering(mut self, strategy: impl Steering + 'static) -> Self {
        self.additions.strategies.push(Box::new(strategy));
        self
    }

    /// The same for a strategy that writes to the loop's state.
    #[deprecated(since = "0.1.1", note = "use `steering`")]
    #[allow(deprecated, reason = "it takes the deprecated trait")]
    pub fn strategy(self, strategy: impl crate::control::Strategy + 'static) -> Self {
        self.steering(Released(strategy))
    }

    /// Adds a monitor, which is asked after those that ship.
    pub fn monitor(mut self, monitor: impl Monitor + 'static) -> Self {
        self.additions.monitors.push(Box::new(monitor));
        self
    }

    /// Adds a column to the results, worked out from each point and its window.
    pub fn column(
        mut self,
        name: &str,
        value: impl Fn(&Point, &Window) -> f64 + Send + Sync + 'static,
    ) -> Self {
        self.additions.columns.push((name.into(), Box::new(value)));
        self
    }

    /// Writes `points.csv` and `run.json` into `folder` as the test goes.
    pub fn folder(self, folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: Some(folder.into()),
            ..self
        }
    }

    /// Also writes `recording.wav` into the folder.
    pub fn record(self, record: bool) -> Self {
        Self { record, ..self }
    }

    /// Replaces earlier results in the folder, instead of refusing to start.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Goes on with the aborted run in the folder, after a new loop check. Its spec must be this one.
    pub fn resume(self, resume: bool) -> Self {
        Self { resume, ..self }
    }

    /// Opens FutureSDR's control port. See [`puresine_blocks::runtime_with_control_port`].
    pub fn control_port(self, address: Option<SocketAddr>) -> Self {
        Self {
            control_port: address,
            ..self
        }
    }

    /// Calls `observer` with each update, on the thread that runs the session. The loop does
    /// not wait for it.
    pub fn observer(self, observer: impl FnMut(&Update) + Send + 'static) -> Self {
        Self {
            observer: Box::new(observer),
            ..self
        }
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Runs the test, and returns with the drive at zero. An abort is not an error here: it is
    /// in the results' outcome, with the points that were finished.
    pub fn run(mut self) -> Result<Results, SetupError> {
        self.spec.validate()?;
        if let Some(file) = self
            .folder
            .as_deref()
            .filter(|_| !self.overwrite && !self.resume)
            .and_then(Folder::earlier_result)
        {
            return Err(SetupError::WouldOverwrite(file));
        }
        let mut run = Run::begin(
            &self.spec,
            self.additions
                .columns
                .iter()
                .map(|column| column.0.clone())
                .collect(),
        );
        run.started = self.folder.as_ref().map(|_| crate::results::now());
        if let Some(name) = Layout::of(&run).bad_column() {
            return Err(Fault::new(
                FaultKind::Setup,
                format!("the column {name:?} needs a printable name of its own"),
            )
            .into());
        }
        let is_users_procedure = self.procedure.is_some();
        let mut procedure = self
            .procedure
            .take()
            .unwrap_or_else(|| crate::shipped::from_spec(&self.spec));
        let results = self.results_so_far(run, &mut *procedure)?;
        let points_done = results.points.len();
        puresine_blocks::check_environment()?;
        let flowgraph = self.additions.place(&self.spec)?;
        let link = self.spec.link(
            self.device
                .take()
                .map_or_else(|| self.spec.open_device(), Ok)?,
        )?;
        let (settings, reported) = mpsc::channel();
        let mut journal = Journal::new(results, link.clone(), reported);
        let recorder = self.open_folder(&mut journal, &link)?;
        self.remote.publish(|telemetry| {
            (telemetry.points_done, telemetry.points_planned) = (points_done, procedure.points())
        });
        self.remote.attach(Some(link.clone()));
        let (updates, news) = mpsc::channel();
        let conductor = Conductor {
            spec: self.spec.with_defaults(),
            link: link.clone(),
            procedure,
            is_users_procedure,
            flowgraph,
            additions: std::mem::take(&mut self.additions),
            remote: self.remote(),
            updates,
            settings,
            control_port: self.control_port,
            waiting_for_disk: recorder
                .as_ref()
                .map(|recorder| recorder.waiting.clone())
                .unwrap_or_default(),
        };
        let mut conducting = Conducting(link, Some(std::thread::spawn(|| conductor.run())));
        let mut watchdog = Watchdog::new(conducting.0.clone());
        loop {
            // A stalled block keeps its sender for ever, so the channel's end is not the run's.
            let finished = conducting
                .1
                .as_ref()
                .is_none_or(|thread| thread.is_finished());
            match news.recv_timeout(if finished {
                Duration::ZERO
            } else {
                watchdog::INTERVAL
            }) {
                Ok(mut update) => {
                    journal.add(&mut update);
                    (self.observer)(&update);
                }
                Err(RecvTimeoutError::Timeout) if !finished => {
                    journal.flush();
                    if watchdog.has_tripped() {
                        // Whatever waits for the device would wait for ever, so it is left behind.
                        conducting.1 = None;
                        std::mem::forget(recorder);
                        self.remote.attach(None);
                        return Ok(journal.finish());
                    }
                }
                Err(_) => break,
            }
        }
        conducting.join();
        self.remote.attach(None);
        recorder.into_iter().for_each(Recorder::finish);
        Ok(journal.finish())
    }

    fn results_so_far(
        &self,
        run: Run,
        procedure: &mut dyn Procedure,
    ) -> Result<Results, SetupError> {
        if !self.resume {
            return Ok(Results {
                run,
                points: Vec::new(),
            });
        }
        let folder = self
            .folder
            .as_ref()
            .ok_or_else(|| Fault::new(FaultKind::Setup, "a run can be resumed only in a folder"))?;
        let results = resume::take_up(folder, run)?;
        match procedure.resume(&results.points) {
            true => Ok(results),
            false => Err(SetupError::CannotResume(
                folder.clone(),
                "the procedure cannot go on from its points, which are not the first that it plans"
                    .into(),
            )),
        }
    }

    fn open_folder(
        &self,
        journal: &mut Journal,
        link: &Link,
    ) -> Result<Option<Recorder>, SetupError> {
        let Some(path) = &self.folder else {
            return Ok(None);
        };
        let opened = journal
            .open_folder(path, self.overwrite)
            .and_then(|(folder, resumptions)| {
                self.record
                    .then(|| {
                        folder
                            .create_recording(resumptions)
                            .and_then(|file| Recorder::start(link, file))
                    })
                    .transpose()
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
            self.0.trip(Fault::new(
                FaultKind::Flowgraph,
                "the session's observer panicked",
            ));
            self.join();
        }
    }
}
