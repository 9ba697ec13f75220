//! Writes a result folder so that it is whole at every moment.

use super::table::Layout;
use super::{Point, Run};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub(super) const RUN: &str = "run.json";
pub(super) const POINTS: &str = "points.csv";
const RECORDING: &str = "recording.wav";
/// Space that is held back, so that the outcome can be written to a full disk.
const RESERVE: &str = ".reserve";
const RESERVE_BYTES: usize = 1 << 20;
/// All that a run or its report may leave.
const OWN_FILES: [&str; 7] = [RUN, POINTS, RECORDING, "report.html", "spectra.uff", "results.mat", "plots"];

pub(crate) struct Folder {
    path: PathBuf,
    layout: Layout,
    points: File,
    whole_length: u64,
}

impl Folder {
    /// The first earlier result in `path`.
    pub fn earlier_result(path: &Path) -> Option<PathBuf> {
        OWN_FILES.iter().map(|name| path.join(name)).find(|file| file.symlink_metadata().is_ok())
    }

    /// Starts the files. With `overwrite`, earlier results go first, and nothing else does.
    pub fn create(path: &Path, run: &Run, overwrite: bool) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        if overwrite {
            let plots = fs::read_dir(path.join("plots")).into_iter().flatten().flatten().map(|entry| entry.path());
            let plots = plots.filter(|file| file.extension().is_some_and(|extension| extension == "svg"));
            let files = OWN_FILES.iter().map(|name| path.join(name)).chain(plots);
            files.filter(|file| file.symlink_metadata().is_ok() && !file.is_dir()).try_for_each(fs::remove_file)?;
        }
        // Of two runs that start together, this refuses the second.
        let points = File::options().append(true).create_new(true).open(path.join(POINTS))?;
        let mut folder = Self { path: path.into(), layout: Layout::of(run), points, whole_length: 0 };
        folder.append(&folder.layout.header())?;
        folder.save(run)?;
        // Without room for the reserve there may still be room for the points.
        if fs::write(path.join(RESERVE), vec![0xFF; RESERVE_BYTES]).is_err() {
            folder.release_reserve();
        }
        Ok(folder)
    }

    pub fn create_recording(&self) -> io::Result<File> {
        File::create_new(self.path.join(RECORDING))
    }

    pub fn add(&mut self, point: &Point) -> io::Result<()> {
        self.append(&self.layout.row(point))
    }

    fn append(&mut self, line: &str) -> io::Result<()> {
        let written = self.points.write_all(line.as_bytes()).and_then(|()| self.points.sync_data());
        match written {
            Ok(()) => self.whole_length += line.len() as u64,
            // Half a row would read as wrong numbers.
            Err(_) => self.points.set_len(self.whole_length)?,
        }
        written
    }

    /// Replaces `run.json` in one step.
    pub fn save(&self, run: &Run) -> io::Result<()> {
        let draft = self.path.join(".run.json.new");
        let saved = fs::write(&draft, run.to_json()).and_then(|()| fs::rename(&draft, self.path.join(RUN)));
        saved.inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    pub fn release_reserve(&self) {
        let _ = fs::remove_file(self.path.join(RESERVE));
    }
}
