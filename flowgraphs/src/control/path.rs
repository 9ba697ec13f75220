//! The path from one harmonic of the drive to the same harmonic of the excitation, as the running
//! loop shows it.

use num_complex::Complex64;

/// The share of the past that each run of segments keeps.
const MEMORY: f64 = 0.65;
/// The changes that it takes to tell a path, and the share of their power that it must explain.
const FEWEST_CHANGES: usize = 3;
const COHERENCE: f64 = 0.7;
/// A controller does harm once its error has been this many times that of no control, for this
/// many segments on end.
const HARM: f64 = 1.5;
/// A decay per segment below this will not mend it.
const STALLED: f64 = 0.005;
const HARMFUL_SEGMENTS: usize = 40;
/// A slow loop changes its error by less than the noise in a segment, so up to so many are averaged.
const LONGEST_RUN: usize = 32;

/// What an error must stand out of to tell anything.
#[derive(Debug, Clone, Copy)]
pub(super) struct Floor {
    /// That of one segment's noise, which averaging lowers.
    pub noise: f64,
    pub least: f64,
}

/// Fits e = P·U + d to the changes in the drive U and the error e, as adaptive higher harmonic
/// control does. The disturbance d drops out as long as the fundamental is at rest.
#[derive(Debug, Clone, Default)]
pub(super) struct HarmonicPath {
    /// A run has two to the power of this many segments.
    doublings: u32,
    /// The drive and the error of each segment in the present run, and their means in the last.
    run: Vec<[Complex64; 2]>,
    last: Option<[Complex64; 2]>,
    changes: usize,
    /// The fading sums of |ΔU|², |Δe|² and Δe·ΔU*, and of |e|² now and a run before.
    drive_power: f64,
    error_power: f64,
    cross: Complex64,
    power: f64,
    earlier_power: f64,
    harmful: usize,
}

impl HarmonicPath {
    /// Takes a segment's drive and error, and returns whether that has ended a run.
    pub fn add(&mut self, drive: Complex64, error: Complex64, floor: Floor) -> bool {
        self.run.push([drive, error]);
        if self.run.len() < self.span() {
            return false;
        }
        let (run, count) = (std::mem::take(&mut self.run), self.span() as f64);
        let [drive, error] = [0, 1].map(|i| run.iter().map(|x| x[i]).sum::<Complex64>() / count);
        let Some(last) = self.last.replace([drive, error]) else {
            return true;
        };
        let noise = floor.noise / count.sqrt();
        // So small an error shows the controller's answer to noise or to a transient, and not the path.
        if error.norm() < floor.least {
            *self = Self {
                last: self.last.filter(|_| self.doublings == 0),
                ..Self::default()
            };
        } else if error.norm() < noise {
            self.lengthen();
        } else {
            self.compare(last, [drive, error]);
            let is_drowned = (1.0 - MEMORY) * self.error_power < noise * noise;
            if is_drowned && self.changes >= 2 * FEWEST_CHANGES && self.gain().is_none() {
                self.lengthen();
            }
        }
        true
    }

    /// The segments in a run.
    fn span(&self) -> usize {
        1 << self.doublings
    }

    /// Starts again with longer runs.
    fn lengthen(&mut self) {
        *self = Self {
            doublings: self.doublings + u32::from(self.span() < LONGEST_RUN),
            ..Self::default()
        };
    }

    fn compare(
        &mut self,
        [last_drive, last_error]: [Complex64; 2],
        [drive, error]: [Complex64; 2],
    ) {
        let (moved, changed) = (drive - last_drive, error - last_error);
        self.changes += 1;
        self.drive_power = MEMORY * self.drive_power + moved.norm_sqr();
        self.error_power = MEMORY * self.error_power + changed.norm_sqr();
        self.cross = MEMORY * self.cross + changed * moved.conj();
        self.power = MEMORY * self.power + error.norm_sqr();
        self.earlier_power = MEMORY * self.earlier_power + last_error.norm_sqr();
        let is_worse = self
            .gain()
            .is_some_and(|path| error.norm() > HARM * (error - path * drive).norm());
        self.harmful = if is_worse && self.decay() < STALLED {
            self.harmful + self.span()
        } else {
            0
        };
    }

    /// P, in the excitation's unit per volt, if the changes agree on it.
    pub fn gain(&self) -> Option<Complex64> {
        let is_coherent = self.cross.norm_sqr() > COHERENCE * self.drive_power * self.error_power;
        (self.changes >= FEWEST_CHANGES && is_coherent).then(|| self.cross / self.drive_power)
    }

    /// The logarithm of the factor by which the error has been shrinking in a segment.
    pub fn decay(&self) -> f64 {
        (self.earlier_power / self.power).ln() / (2 * self.span()) as f64
    }

    pub fn does_harm(&self) -> bool {
        self.harmful >= HARMFUL_SEGMENTS
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use puresine_blocks::testing::Noise;

    /// An integrator of this gain per segment on the path `path`, against a disturbance of one.
    fn watched(path: Complex64, gain: f64, segments: usize) -> HarmonicPath {
        let (mut watched, mut drive) = (HarmonicPath::default(), Complex64::ZERO);
        for _ in 0..segments {
            let error = path * drive + 1.0;
            watched.add(
                drive,
                error,
                Floor {
                    noise: 0.0,
                    least: 1e-9,
                },
            );
            drive -= gain * error;
        }
        watched
    }

    #[test]
    fn it_reads_the_path_from_a_loop_that_converges_or_not() {
        for degrees in [0.0_f64, 70.0, -100.0, 180.0] {
            let path = Complex64::from_polar(2.0, degrees.to_radians());
            let watched = watched(path, 0.05, 10);
            assert!((watched.gain().unwrap() - path).norm() < 1e-9);
            assert!((watched.decay() + (1.0 - 0.05 * path).norm().ln()).abs() < 1e-9);
        }
        assert_eq!(watched(Complex64::ONE, 0.05, 3).gain(), None);
    }

    #[test]
    fn only_a_loop_that_has_long_made_things_worse_does_harm() {
        assert!(watched(-Complex64::ONE, 0.05, 60).does_harm());
        assert!(
            !watched(-Complex64::ONE, 0.05, 30).does_harm()
                && !watched(Complex64::ONE, 0.001, 600).does_harm()
        );
    }

    #[test]
    fn it_reads_the_path_of_a_loop_that_moves_less_than_the_noise_in_a_segment() {
        let (path, mut noise) = (Complex64::cis(1.4), Noise::from_seed(1));
        let (mut watched, mut drive) = (HarmonicPath::default(), Complex64::ZERO);
        let floor = Floor {
            noise: 0.2,
            least: 0.0,
        };
        let found = (0..400).find_map(|_| {
            let error = path * drive + 1.0 + 0.035 * Complex64::new(noise.sample(), noise.sample());
            watched.add(drive, error, floor);
            drive -= 0.004 * error;
            watched.gain()
        });
        assert!((found.unwrap() / path).ln().norm() < 0.5, "{found:?}");
    }
}
