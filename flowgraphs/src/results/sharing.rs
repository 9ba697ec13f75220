//! Files that other programs may have open at the same time.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::Duration;

/// A virus scanner or an indexer lets go of a file within this many pauses.
const RETRIES: usize = 10;
const PAUSE: Duration = Duration::from_millis(20);

/// Windows refuses a file that another program has open with "access denied" or "sharing violation".
fn is_in_use(error: &io::Error) -> bool {
    cfg!(windows) && matches!(error.raw_os_error(), Some(5 | 32))
}

/// Opens a file to write at its end, and keeps every other run from doing so. Readers are let in.
pub(super) fn claim(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    // A lock on Windows would keep readers out too. This is FILE_SHARE_READ.
    #[cfg(windows)]
    std::os::windows::fs::OpenOptionsExt::share_mode(options, 1);
    let busy = "another run is still writing there";
    // Windows would not let a handle that only appends cut off a torn row.
    let mut file = options
        .write(true)
        .open(path)
        .map_err(|error| match is_in_use(&error) {
            true => io::Error::other(format!("{busy}, or a spreadsheet has the table open")),
            false => error,
        })?;
    // Some file systems have no locks.
    if cfg!(unix) && matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) {
        return Err(io::Error::other(busy));
    }
    file.seek(SeekFrom::End(0))?;
    Ok(file)
}

/// Keeps a claim while its file is removed or replaced. On Windows the claim itself would forbid
/// that, and any other run's still does.
pub(super) fn while_replaced(claim: File) -> Option<File> {
    (!cfg!(windows)).then_some(claim)
}

fn write_and_sync(path: &Path, text: &str) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

/// Replaces a file in one step, which a power cut cannot leave half done. A file that a viewer
/// keeps open on Windows can only be written in its place.
pub(super) fn replace(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let (draft, path) = (folder.join(format!(".{name}.new")), folder.join(name));
    let save = || {
        write_and_sync(&draft, text)?;
        for _ in 0..RETRIES {
            match fs::rename(&draft, &path) {
                Err(error) if is_in_use(&error) => std::thread::sleep(PAUSE),
                done => return done,
            }
        }
        write_and_sync(&path, text).map_err(|error| match is_in_use(&error) {
            true => io::Error::new(io::ErrorKind::ResourceBusy, "another program has it open"),
            false => error,
        })?;
        fs::remove_file(&draft)
    };
    save().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    // Not every system can sync a folder. There the old file may come back, but whole.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(())
}
