//! The drive that a unit of the excitation takes, as poles and a smooth rest.

use super::fit::{Candidate, Line, Spectra};
use super::least_squares::LeastSquares;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// A pole counts if it changes the drive by this share.
const PROMINENCE: f64 = 0.01;
/// Each round seeks further poles in what the known ones leave, and fits each without the others.
const ROUNDS: usize = 3;
/// The rest is smoothed over the widest of these shares of the frequency that the noise allows.
const HALF_WIDTHS: [f64; 5] = [0.2, 0.08, 0.03, 0.01, 0.0];
const FEWEST_LINES: usize = 7;
/// The share by which a smoothed line may differ from one without noise.
const ROUGHNESS: f64 = 3e-4;

/// A resonance of the structure, as the drive feels it. The excitation F moves a state x by
/// x′ = (`root` − jΩ)·x + F, and that takes `residue`·x volts.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Pole {
    /// −Dω + jω, in 1/s.
    pub root: Complex64,
    /// In volts per unit of the excitation and second.
    pub residue: Complex64,
}

impl Pole {
    fn of(mode: &Candidate) -> Self {
        let root = Complex64::I * mode.stiffness.sqrt();
        Self { root: Complex64::new(root.re.min(-1e-5 * root.im), root.im), residue: mode.constant / (2.0 * root) }
    }

    /// The volts that it takes for a steady unit of the excitation at `hz`.
    pub fn at(&self, hz: f64) -> Complex64 {
        self.residue / (Complex64::new(0.0, TAU * hz) - self.root)
    }
}

/// The poles from `low_hz` to `high_hz`, in lines whose displacement is the drive.
pub(crate) fn find_poles(lines: &[Line], period_s: f64, low_hz: f64, high_hz: f64) -> Vec<Pole> {
    let without = |modes: &[Candidate]| -> Vec<Line> {
        let poles: Vec<Pole> = modes.iter().map(Pole::of).collect();
        let taken = |line: &Line| line.load * poles.iter().map(|pole| pole.at(line.hz)).sum::<Complex64>();
        lines.iter().map(|line| Line { displacement: line.displacement - taken(line), ..*line }).collect()
    };
    let mut modes: Vec<Candidate> = Vec::new();
    for _ in 0..ROUNDS {
        let mut found = Spectra { lines: &without(&modes), period_s, prominence: PROMINENCE }.search(low_hz, high_hz);
        found.retain(|new| modes.iter().all(|known| !new.is_same_as(known)));
        if found.is_empty() {
            break;
        }
        modes.extend(found);
        for _ in 0..2 * modes.len() {
            let Some(mode) = modes.pop() else { break };
            let spectra = Spectra { lines: &without(&modes), period_s, prominence: PROMINENCE };
            modes.splice(..0, spectra.mode_near(mode.hz(), mode.half_width));
        }
    }
    modes.iter().map(Pole::of).collect()
}

/// Takes frequencies with values and their standard deviations, and averages the noise out by
/// parabolas. The curve comes back on fewer lines.
pub(crate) fn smooth(lines: &[(f64, Complex64, f64)]) -> Vec<(f64, Complex64)> {
    let (mut curve, mut index) = (Vec::new(), 0);
    while let Some(&(hz, value, _)) = lines.get(index) {
        let within = |share: f64| {
            let position = |hz: f64| lines.partition_point(|line| line.0 < hz);
            let first = position(hz * (1.0 - share)).min(index.saturating_sub(FEWEST_LINES / 2));
            let near = &lines[first..position(hz * (1.0 + share)).max(first + FEWEST_LINES).min(lines.len())];
            let row = |&(line_hz, value, deviation): &(f64, Complex64, f64)| {
                let (offset, weight) =
                    (Complex64::from(line_hz / hz - 1.0), 1.0 / deviation.hypot(ROUGHNESS * value.norm()));
                [Complex64::ONE, offset, offset * offset, value].map(|term| term * weight).into()
            };
            let fit = LeastSquares::solve(&near.iter().map(row).collect::<Vec<_>>())?;
            (fit.misfit < 1.0 + 2.0 / (near.len() as f64).sqrt()).then(|| (fit.weights[0], near.len()))
        };
        let (value, count) = HALF_WIDTHS.into_iter().find_map(within).unwrap_or((value, 0));
        curve.push((hz, value));
        index += (count / 24).max(1);
    }
    curve
}
