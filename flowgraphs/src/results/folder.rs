//! Writes a result folder so that it is whole at every moment.

use super::ledger::Ledger;
use super::table::Layout;
use super::{Point, Results, Run, State};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub(super) const RUN: &str = "run.json";
pub(super) const POINTS: &str = "points.csv";
const REPORT: &str = "report.html";
const PLOTS: &str = "plots";
const RECORDING: &str = "recording.wav";
/// What `points.csv` was before a resumed run had to write it anew.
const OLD_POINTS: &str = "points-before-resume";
/// Space that is held back, so that the outcome can be written to a full disk.
const RESERVE: &str = ".reserve";
const RESERVE_BYTES: usize = 1 << 20;
/// All that a run or its report may leave.
const OWN_FILES: [&str; 7] = [
    RUN,
    POINTS,
    RECORDING,
    REPORT,
    "spectra.uff",
    "results.mat",
    PLOTS,
];

pub(crate) struct Folder {
    path: PathBuf,
    layout: Layout,
    points: File,
    whole_length: u64,
    ledger: Ledger,
}

/// The file of a run's first part, or of the one after so many resumptions.
fn recording(resumptions: usize) -> String {
    if resumptions == 0 {
        RECORDING.into()
    } else {
        format!("recording-{}.wav", resumptions + 1)
    }
}

/// Keeps a second run from resuming or replacing one that is still going. Windows would keep readers out too,
/// and some file systems have no locks.
fn lock(points: &File) -> io::Result<()> {
    match cfg!(unix).then(|| points.try_lock()) {
        Some(Err(fs::TryLockError::WouldBlock)) => {
            Err(io::Error::other("another run is still writing there"))
        }
        _ => Ok(()),
    }
}

/// Replaces a file in one step, which a power cut cannot leave half done.
pub(super) fn replace(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let draft = folder.join(format!(".{name}.new"));
    let save = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, folder.join(name))
    };
    save().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    // Not every system can sync a folder. There the old file may come back, but whole.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(())
}

/// Removes what an earlier run and its report have written, and nothing else.
fn remove_results(path: &Path) -> io::Result<()> {
    // A report holds each of its plots word for word, which tells them from the user's.
    let report = fs::read_to_string(path.join(REPORT)).unwrap_or_default();
    let is_in_report = |file: &PathBuf| {
        let is_plot = file.extension().is_some_and(|extension| extension == "svg");
        is_plot
            && fs::read_to_string(file)
                .is_ok_and(|svg| svg.contains("</svg>") && report.contains(&svg))
    };
    let entries = fs::read_dir(path.join(PLOTS))
        .into_iter()
        .flatten()
        .flatten();
    let plots: Vec<PathBuf> = entries
        .map(|entry| entry.path())
        .filter(is_in_report)
        .collect();
    let parts = Results::load(path).map_or(0, |results| results.run.resumptions.len());
    let later = (1..=parts).flat_map(|part| [recording(part), format!("{OLD_POINTS}-{part}.csv")]);
    let names = OWN_FILES.map(String::from).into_iter().chain(later);
    (plots.into_iter().chain(names.map(|name| path.join(name))))
        .filter(|file| file.symlink_metadata().is_ok() && !file.is_dir())
        .try_for_each(fs::remove_file)
}

impl Folder {
    /// The first earlier result in `path`.
    pub fn earlier_result(path: &Path) -> Option<PathBuf> {
        OWN_FILES
            .iter()
            .map(|name| path.join(name))
            .find(|file| file.symlink_metadata().is_ok())
    }

    /// Starts the files. With `overwrite`, earlier results go first, and nothing else does.
    pub fn create(path: &Path, run: &Run, overwrite: bool) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        if overwrite {
            let earlier = File::open(path.join(POINTS)).ok();
            earlier.iter().try_for_each(lock)?;
            remove_results(path)?;
        }
        // Of two runs that start together, this refuses the second.
        let points = File::options()
            .append(true)
            .create_new(true)
            .open(path.join(POINTS))?;
        lock(&points)?;
        let mut folder = Self {
            path: path.into(),
            layout: Layout::of(run),
            points,
            whole_length: 0,
            ledger: Ledger::start(path, &[])?,
        };
        folder.append(&folder.layout.header())?;
        folder.start(run)
    }

    /// Goes on in the folder of `results`, whose run has its new resumption already.
    pub fn reopen(path: &Path, Results { run, points }: &Results) -> io::Result<Self> {
        let open = || {
            File::options()
                .append(true)
                .open(path.join(POINTS))
                .and_then(|file| lock(&file).map(|()| file))
        };
        let (mut file, layout) = (open()?, Layout::of(run));
        let table: String = [layout.header()]
            .into_iter()
            .chain(points.iter().map(|point| layout.row(point)))
            .collect();
        // A spreadsheet may have saved it in its own way, or a power cut have torn its last row.
        if fs::read(path.join(POINTS))? != table.as_bytes() {
            fs::copy(
                path.join(POINTS),
                path.join(format!("{OLD_POINTS}-{}.csv", run.resumptions.len())),
            )?;
            replace(path, POINTS, &table)?;
            file = open()?;
        }
        Self {
            path: path.into(),
            layout,
            points: file,
            whole_length: table.len() as u64,
            ledger: Ledger::start(path, points)?,
        }
        .start(run)
    }

    fn start(self, run: &Run) -> io::Result<Self> {
        self.save(run)?;
        // Without room for the reserve there may still be room for the points.
        if fs::write(self.path.join(RESERVE), vec![0xFF; RESERVE_BYTES]).is_err() {
            self.release_reserve();
        }
        Ok(self)
    }

    pub fn create_recording(&self, resumptions: usize) -> io::Result<File> {
        File::create_new(self.path.join(recording(resumptions)))
    }

    pub fn add(&mut self, point: &Point) -> io::Result<()> {
        self.append(&self.layout.row(point))?;
        self.ledger.add(point);
        Ok(())
    }

    fn append(&mut self, line: &str) -> io::Result<()> {
        let written = self
            .points
            .write_all(line.as_bytes())
            .and_then(|()| self.points.sync_data());
        match written {
            Ok(()) => self.whole_length += line.len() as u64,
            // Half a row would read as wrong numbers.
            Err(_) => self.points.set_len(self.whole_length)?,
        }
        written
    }

    pub fn save(&self, run: &Run) -> io::Result<()> {
        replace(&self.path, RUN, &run.to_json())?;
        if matches!(run.outcome.state, State::Done | State::Missed) {
            Ledger::remove(&self.path);
        }
        Ok(())
    }

    pub fn release_reserve(&self) {
        let _ = fs::remove_file(self.path.join(RESERVE));
    }
}
