//! The windows of the points that an unfinished run has logged. A spreadsheet may sort, repeat or
//! delete the rows of `points.csv`, and this is what a resumed run holds them against.

use super::Point;
use super::sharing::replace;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

const LEDGER: &str = ".logged";

pub(crate) struct Ledger(Option<File>);

fn entry(point: &Point) -> String {
    format!("{:?} {:?}\n", point.start_s, point.end_s)
}

impl Ledger {
    pub(super) fn start(folder: &Path, points: &[Point]) -> io::Result<Self> {
        replace(
            folder,
            LEDGER,
            &points.iter().map(entry).collect::<String>(),
        )?;
        Ok(Self(Some(
            File::options().append(true).open(folder.join(LEDGER))?,
        )))
    }

    /// A ledger that ends early is no fault, but one with a gap would be.
    pub(super) fn add(&mut self, point: &Point) {
        self.0
            .take_if(|file| file.write_all(entry(point).as_bytes()).is_err());
    }

    pub(super) fn remove(folder: &Path) {
        let _ = fs::remove_file(folder.join(LEDGER));
    }

    /// Puts `points` in the order in which they were logged, each once. The last ones may be
    /// missing, and are then measured again. One before those may not.
    pub(crate) fn restore(folder: &Path, mut points: Vec<Point>) -> Result<Vec<Point>, String> {
        points.sort_by(|a, b| a.start_s.total_cmp(&b.start_s));
        points.dedup();
        let text = fs::read_to_string(folder.join(LEDGER)).unwrap_or_default();
        let window = |line: &str| {
            let (start, end) = line.strip_suffix('\n')?.split_once(' ')?;
            Some((start.parse::<f64>().ok()?, end.parse::<f64>().ok()?))
        };
        let logged = text.split_inclusive('\n').map_while(window);
        for (index, (point, (start_s, end_s))) in points.iter().zip(logged).enumerate() {
            // A spreadsheet rounds the times.
            if (point.start_s - start_s).abs() > (end_s - start_s) / 2.0 {
                return Err(format!(
                    "points.csv lacks point {}, which began at {start_s:.2} s. Put that row back, or delete all later rows too",
                    index + 1
                ));
            }
        }
        Ok(points)
    }
}
