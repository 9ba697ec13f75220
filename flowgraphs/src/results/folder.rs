//! Writes a result folder so that it is whole at every moment.

use super::ledger::Ledger;
use super::sharing::{claim, replace, while_replaced};
use super::table::Layout;
use super::{Point, Results, Run, State};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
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
            let earlier = Some(path.join(POINTS)).filter(|file| file.is_file());
            let earlier = earlier.map(|file| claim(&file, &mut File::options()));
            let _claim = earlier.transpose()?.and_then(while_replaced);
            remove_results(path)?;
        }
        // Of two runs that start together, this refuses the second.
        let points = claim(&path.join(POINTS), File::options().create_new(true))?;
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
        let open = || claim(&path.join(POINTS), &mut File::options());
        let (mut file, layout) = (open()?, Layout::of(run));
        let table: String = [layout.header()]
            .into_iter()
            .chain(points.iter().map(|point| layout.row(point)))
            .collect();
        // A spreadsheet may have saved it in its own way, or a power cut have torn its last row.
        let old = fs::read(path.join(POINTS))?;
        if old != table.as_bytes() {
            let kept = format!("{OLD_POINTS}-{}.csv", run.resumptions.len());
            fs::write(path.join(kept), old)?;
            let _claim = while_replaced(file);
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
            Err(_) => {
                self.points.set_len(self.whole_length)?;
                self.points.seek(SeekFrom::End(0))?;
            }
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
