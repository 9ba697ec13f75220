//! Collects a session's updates into its results, in memory and on disk.

use crate::operator::Update;
use crate::results::{Event, Folder, Outcome, Results, Run, State};
use puresine_blocks::device::{Fault, FaultKind, Link};
use std::io;
use std::path::Path;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

/// A device that reports xruns all day must not fill the memory.
const MOST_EVENTS: usize = 10_000;
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

pub(super) type Settings = Vec<(String, String)>;

pub(super) struct Journal {
    results: Results,
    folder: Option<Folder>,
    link: Link,
    /// The device's settings after the loop check. The device may block, so it is not asked from here.
    settings: Receiver<Settings>,
    unsaved_since: Option<Instant>,
}

impl Journal {
    pub fn new(results: Results, link: Link, settings: Receiver<Settings>) -> Self {
        Self {
            results,
            folder: None,
            link,
            settings,
            unsaved_since: None,
        }
    }

    /// Returns the folder, and how often its run has been resumed.
    pub fn open_folder(&mut self, path: &Path, overwrite: bool) -> io::Result<(&Folder, usize)> {
        let resumptions = self.results.run.resumptions.len();
        let folder = if resumptions > 0 {
            Folder::reopen(path, &self.results)
        } else {
            Folder::create(path, &self.results.run, overwrite)
        };
        Ok((self.folder.insert(folder?), resumptions))
    }

    /// A resumed run's time goes on from that of the part before.
    fn origin_s(&self) -> f64 {
        self.results
            .run
            .resumptions
            .last()
            .map_or(0.0, |resumption| resumption.time_s)
    }

    pub fn add(&mut self, update: &mut Update) {
        let (origin_s, Results { run, points }) = (self.origin_s(), &mut self.results);
        match update {
            Update::Checked(spec, summary) => {
                (run.spec, run.loop_check) = ((**spec).clone(), Some(summary.clone()));
                run.device.extend(self.settings.try_iter().flatten());
                self.save();
            }
            Update::Point(point) => {
                (point.start_s, point.end_s) = (origin_s + point.start_s, origin_s + point.end_s);
                points.push(point.clone());
                self.write("points.csv", |folder, _| folder.add(point));
            }
            Update::Event(event) => {
                event.time_s += origin_s;
                if run.events.len() < MOST_EVENTS {
                    run.events.push(event.clone());
                    self.unsaved_since.get_or_insert_with(Instant::now);
                }
            }
            Update::Learned(mode) => run.learned = Some(mode.clone()),
        }
        self.flush();
    }

    /// Saves the events once they have waited long enough.
    pub fn flush(&mut self) {
        if self
            .unsaved_since
            .take_if(|since| since.elapsed() > SAVE_INTERVAL)
            .is_some()
        {
            self.save();
        }
    }

    fn save(&mut self) {
        let is_over = self.results.run.outcome.state != State::Running;
        // A program that keeps the file to itself is no reason to stop a test. The next save tries again.
        self.write("run.json", |folder, run| match folder.save(run) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy && !is_over => Ok(()),
            saved => saved,
        });
    }

    /// A write that fails stops the test, and is tried again in the space held back for it.
    fn write(&mut self, file: &str, write: impl Fn(&mut Folder, &Run) -> io::Result<()>) {
        let Some(folder) = &mut self.folder else {
            return;
        };
        if let Err(error) = write(folder, &self.results.run) {
            self.link.trip(Fault::new(
                FaultKind::Disk,
                format!("{file} cannot be written: {error}"),
            ));
            folder.release_reserve();
            let _ = write(folder, &self.results.run);
        }
    }

    pub fn finish(mut self) -> Results {
        self.folder.iter().for_each(Folder::release_reserve);
        self.conclude();
        let fault = self.link.fault();
        self.save();
        if self.link.fault() != fault {
            self.conclude();
        }
        self.results
    }

    fn conclude(&mut self) {
        let time_s = self.origin_s() + self.link.frames() as f64 / self.link.info().sample_rate_hz;
        let Results { run, points } = &mut self.results;
        let (count, missed) = (
            points.len(),
            points.iter().filter(|point| !point.status.is_ok()).count(),
        );
        let fault = self.link.fault();
        let (state, message) = match &fault {
            Some(fault) => (State::Aborted, format!("Aborted: {fault}")),
            None if missed > 0 => (
                State::Missed,
                format!(
                    "Finished, but {missed} of {count} points missed a tolerance; see their status."
                ),
            ),
            None => (
                State::Done,
                format!("Done: {count} of {count} points are ok."),
            ),
        };
        run.events
            .extend(self.link.take_warnings().into_iter().map(|message| Event {
                time_s,
                kind: "warning".into(),
                message,
            }));
        run.events.extend(fault.iter().map(|fault| Event {
            time_s,
            kind: "abort".into(),
            message: fault.cause.clone(),
        }));
        run.outcome = Outcome {
            state,
            fault: fault.map(|fault| fault.kind.word().into()),
            message,
        };
    }
}
