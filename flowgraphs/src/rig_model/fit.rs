//! Finds modes in the spectra of a loop check.
//!
//! A light mode falls between the lines and rings on through the check, so no line shows its
//! peak. But the structure's equation holds at every line, once a smooth term is added for the
//! state in which the measurement began and ended.

use super::least_squares::LeastSquares;
use num_complex::Complex64;
use puresine_blocks::dsp::ModalModel;
use std::f64::consts::{PI, TAU};

/// A fit takes the lines within one of these shares of its centre. The narrow one parts
/// neighbouring modes.
const HALF_WIDTHS: [f64; 2] = [0.15, 0.05];
const FEWEST_LINES: usize = 18;
/// The ratio from one place where a mode is sought to the next.
const SEARCH_STEP: f64 = 1.04;
/// Each round weighs the lines by the noise that the last round's mode gives them.
const ROUNDS: usize = 4;
/// A mode counts if its modal constant is known to this share.
const CERTAINTY: f64 = 0.12;
/// One mode describes the lines if it leaves no more than their noise and this share of them.
const ROUGHNESS: f64 = 0.02;
/// Its peak must stand this far above what the other modes add.
const PROMINENCE: f64 = 3.0;
/// The usual slope of G over δ, as a share of G.
const GAIN_SLOPE: f64 = 0.03;
const MOST_DAMPING: f64 = 0.2;
/// The mains, and those of their harmonics that are strong in a sensor.
const HUM_HZ: [f64; 8] = [50.0, 60.0, 100.0, 120.0, 150.0, 180.0, 250.0, 300.0];

/// One line of the spectra.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Line {
    pub hz: f64,
    /// With the latency taken out.
    pub drive: Complex64,
    pub load: Complex64,
    pub displacement: Complex64,
    /// The standard deviations of the load and the displacement.
    pub noise: [f64; 2],
}

#[derive(Clone, Copy)]
struct Candidate {
    /// K, A and R.
    stiffness: Complex64,
    constant: Complex64,
    residual: Complex64,
    /// The standard deviation of A over A, and that of K.
    doubt: f64,
    stiffness_doubt: f64,
    half_width: f64,
}

impl Candidate {
    fn hz(&self) -> f64 {
        self.stiffness.re.sqrt() / TAU
    }
}

/// The modes from `low_hz` to `high_hz`, rising. The lines are of a period of `period_s`.
pub(crate) fn find_modes(
    lines: &[Line],
    period_s: f64,
    low_hz: f64,
    high_hz: f64,
) -> Vec<ModalModel> {
    let spectra = Spectra { lines, period_s };
    let centres = std::iter::successors(Some(low_hz), |hz| Some(hz * SEARCH_STEP));
    let mut found: Vec<Candidate> = centres
        .take_while(|&hz| hz < high_hz * SEARCH_STEP)
        .filter_map(|hz| {
            HALF_WIDTHS
                .into_iter()
                .find_map(|half_width| spectra.mode_near(hz, half_width))
        })
        .filter(|mode| (low_hz..=high_hz).contains(&mode.hz()))
        .collect();
    found.sort_by(|a, b| a.doubt.total_cmp(&b.doubt));
    let mut modes: Vec<Candidate> = Vec::new();
    for mode in found {
        let is_same = |other: &Candidate| {
            (mode.stiffness - other.stiffness).norm()
                < 0.02 * other.stiffness.re + other.stiffness.im.abs()
        };
        if !modes.iter().any(is_same) {
            modes.push(mode);
        }
    }
    modes.sort_by(|a, b| a.hz().total_cmp(&b.hz()));
    modes
        .iter()
        .filter_map(|mode| spectra.with_exciter(mode))
        .collect()
}

struct Spectra<'a> {
    lines: &'a [Line],
    period_s: f64,
}

impl Spectra<'_> {
    fn around(&self, hz: f64, half_width: f64) -> &[Line] {
        let index = |hz: f64| self.lines.partition_point(|line| line.hz < hz);
        let first = index(hz * (1.0 - half_width)).min(index(hz).saturating_sub(FEWEST_LINES / 2));
        &self.lines[first
            ..index(hz * (1.0 + half_width))
                .max(first + FEWEST_LINES)
                .min(self.lines.len())]
    }

    /// How each hum line among `lines` leaks into the line at `hz`.
    fn hum(&self, lines: &[Line], hz: f64) -> impl Iterator<Item = Complex64> {
        let span =
            lines[0].hz - 2.0 / self.period_s..lines[lines.len() - 1].hz + 2.0 / self.period_s;
        // The small offset keeps the term finite where the hum lies on a line.
        let leak = move |hum_hz: f64| (1.0 / (PI * (hum_hz - hz) * self.period_s + 1e-3)).into();
        HUM_HZ
            .into_iter()
            .filter(move |hum_hz| span.contains(hum_hz))
            .map(leak)
    }

    fn mode_near(&self, hz: f64, half_width: f64) -> Option<Candidate> {
        let first = self.fit_structure(hz, half_width)?.0;
        let is_near = |mode: &Candidate, hz: f64| (mode.hz() / hz).ln().abs() < SEARCH_STEP.ln();
        let (mode, misfit) =
            is_near(&first, hz).then(|| self.fit_structure(first.hz(), half_width))??;
        let damping = mode.stiffness.im + 3.0 * mode.stiffness_doubt;
        let is_mode = mode.doubt < CERTAINTY
            && (0.0..2.0 * MOST_DAMPING * mode.stiffness.re).contains(&damping)
            && mode.constant.norm() > PROMINENCE * mode.residual.norm() * mode.stiffness.im.abs();
        (is_mode && is_near(&mode, first.hz()) && misfit < 2.0).then_some(mode)
    }

    /// With δ = ω²/ω₀² − 1, fits (δ − k)·X = (a₀ + a₁δ + a₂δ²)·F + c₀ + c₁δ + hum. Returns the
    /// mode, and its misfit over what noise and roughness account for.
    fn fit_structure(&self, centre_hz: f64, half_width: f64) -> Option<(Candidate, f64)> {
        let (lines, square) = (
            self.around(centre_hz, half_width),
            (TAU * centre_hz).powi(2),
        );
        let detuning = |line: &Line| (line.hz / centre_hz).powi(2) - 1.0;
        let rms = |size: &dyn Fn(&Line) -> f64| {
            (lines.iter().map(|line| size(line).powi(2)).sum::<f64>() / lines.len() as f64).sqrt()
        };
        let load = rms(&|line| line.load.norm());
        let mut pole = Complex64::new(0.0, half_width);
        let mut constant =
            Complex64::from(rms(&|line| line.displacement.norm() * detuning(line)) / load);
        let mut last = None;
        for _ in 0..ROUNDS {
            let row = |line: &Line| {
                let (delta, x, f) = (detuning(line), line.displacement, line.load);
                let deviation = ((delta - pole).norm() * line.noise[1])
                    .hypot(constant.norm() * line.noise[0].hypot(ROUGHNESS * load));
                let terms = [
                    f,
                    delta * f,
                    delta * delta * f,
                    x,
                    Complex64::ONE,
                    delta.into(),
                ];
                terms
                    .into_iter()
                    .chain(self.hum(lines, line.hz))
                    .chain([delta * x])
                    .map(|term| term / deviation)
                    .collect()
            };
            let fit = LeastSquares::solve(&lines.iter().map(row).collect::<Vec<_>>())?;
            let pole_doubt;
            (pole, pole_doubt) = fit.combine(&[0.0, 0.0, 0.0, 1.0].map(Complex64::from));
            let (numerator, doubt) = fit.combine(&[Complex64::ONE, pole, pole * pole]);
            constant = -numerator;
            let mode = Candidate {
                stiffness: square * (1.0 + pole),
                constant: square * constant,
                residual: fit.weights[1] + 2.0 * pole * fit.weights[2],
                doubt: doubt / constant.norm(),
                stiffness_doubt: square * pole_doubt,
                half_width,
            };
            last = Some((mode, fit.misfit));
        }
        last
    }

    /// Fits F = (g₀ + g₁δ)·U − Z·X + c + hum, with X the mode's part of the displacement.
    fn with_exciter(&self, mode: &Candidate) -> Option<ModalModel> {
        let lines = self.around(mode.hz(), mode.half_width);
        let row = |line: &Line| {
            let (delta, drive) = ((line.hz / mode.hz()).powi(2) - 1.0, line.drive);
            let modal = line.displacement - mode.residual * line.load;
            let terms = [drive, -modal, delta * drive, Complex64::ONE];
            terms
                .into_iter()
                .chain(self.hum(lines, line.hz))
                .chain([line.load])
                .collect()
        };
        // An exciter that damps the mode strongly makes X look like U, and G's slope could stand
        // in for Z. So the slope is first held at zero, and then near it.
        let held = |weight: f64| {
            let mut rows: Vec<Vec<Complex64>> = lines.iter().map(row).collect();
            rows.push(
                (0..rows[0].len())
                    .map(|term| {
                        if term == 2 {
                            weight.into()
                        } else {
                            Complex64::ZERO
                        }
                    })
                    .collect(),
            );
            LeastSquares::solve(&rows)
        };
        let flat = held(1e3 * lines[0].drive.norm())?;
        let fit = held(flat.misfit / (GAIN_SLOPE * flat.weights[0].norm()))?;
        // Too little damping would send the first ramp too high.
        let damping = mode
            .stiffness
            .im
            .max(mode.stiffness_doubt)
            .max(1e-6 * mode.stiffness.re)
            / (2.0 * mode.stiffness.re);
        let mut model = ModalModel::new(
            mode.hz(),
            damping,
            mode.constant,
            fit.weights[0],
            fit.weights[1],
        )
        .ok()?;
        model.residual = mode.residual;
        Some(model)
    }
}
