//! Fits one model of the rig to all channels of a loop check, band by band.

use super::band_fit::{Band, BandFit, Line, OutputFit};
use super::shoulders::{self, Found};
use num_complex::Complex64;
use puresine_blocks::dsp::{ModalSensors, RigMode, RigModel};
use std::f64::consts::TAU;
use std::ops::Range;

/// Modes are sought in bands of this ratio, each by a fit that reaches as far again to both sides
/// and has at least so many lines.
const BAND: f64 = 1.3;
const FEWEST_LINES: usize = 40;
/// A band's edge keeps this share of the frequency away from every pole, so that none is lost or
/// found twice. The rests are kept at such steps too.
const STEP: f64 = 0.015;
/// The room that a fit has at first, and where that leaves more than noise. A pole brings three unknowns.
const USUAL: Room = Room {
    poles: 8,
    lines_per_pole: 7,
    idle_poles: 2,
};
const CROWDED: Room = Room {
    poles: 16,
    lines_per_pole: 4,
    idle_poles: 16,
};
/// A pole must lower the squared errors by this many variances, and by the second figure for each
/// output, since noise alone gives it half of that.
const SIGNIFICANCE: (f64, f64) = (16.0, 4.0);
/// Below this misfit, little but noise is left.
const NOISE_MISFIT: f64 = 2.0;
/// The damping ratio that a pole starts from, and the most that a mode has.
const FIRST_DAMPING: f64 = 0.02;
const MOST_DAMPING: f64 = 0.2;
/// What an output must show of a pole to make it a mode, the same at a hum, for a sensor to follow it by, and for
/// that sensor to be taken without a look at the others.
const REAL: Sight = Sight {
    doubt: 0.45,
    prominence: 0.01,
};
const REAL_AT_HUM: Sight = Sight {
    doubt: 0.25,
    ..REAL
};
/// Lines that are lost in the noise give poles whose frequency is vague. Such a pole can have a huge
/// constant, which the rest cancels, and the law would then take the output for far larger than it is.
const REAL_IF_VAGUE: Sight = Sight {
    doubt: SEEN.doubt,
    ..REAL
};
const SEEN: Sight = Sight {
    doubt: 0.12,
    prominence: 0.3,
};
const CLEAR: Sight = Sight {
    doubt: 0.12,
    prominence: 3.0,
};
/// Phase control has only the sensor that it names, so near a node that must do.
const LOCKED: Sight = Sight {
    prominence: REAL.prominence,
    ..SEEN
};

/// The law is told this multiple of a constant's doubt, which leaves out that of the poles, and at
/// least this share.
const CAUTION: f64 = 3.0;
const LEAST_DOUBT: f64 = 0.003;

/// The most poles of a fit, and the lines that each needs.
#[derive(Debug, Clone, Copy)]
struct Room {
    poles: usize,
    lines_per_pole: usize,
    /// So many may be added in vain. One pole may gain nothing where there are several, and in a
    /// crowd only the last may pay.
    idle_poles: usize,
}

/// How an output shows a pole.
#[derive(Debug, Clone, Copy)]
struct Sight {
    /// The standard deviation of its constant, as a share of that.
    doubt: f64,
    /// Its peak, over all else at that frequency.
    prominence: f64,
}

impl Sight {
    fn is(&self, least: Sight) -> bool {
        self.doubt < least.doubt && self.prominence > least.prominence
    }
}

/// A loop check's spectra, and what is wanted of them.
pub(crate) struct Spectra {
    pub lines: Vec<Line>,
    /// By output.
    pub sensors: Vec<ModalSensors>,
    pub hum_hz: Vec<f64>,
    /// The frequencies to model. Above the second, only the drive is of use.
    pub range: Range<f64>,
    pub responses_up_to_hz: f64,
    /// The response to follow the modes by, where it shows them.
    pub named: Option<usize>,
    pub is_phase_locked: bool,
}

/// A model, and how well it explains the spectra.
pub(crate) struct RigFit {
    pub model: RigModel,
    /// By output, in its worst band: the squared errors over what noise would leave.
    pub misfits: Vec<f64>,
}

impl Spectra {
    pub fn fit(&self) -> Option<RigFit> {
        // The rests are without all `poles`, also those that are no modes of their own.
        let (mut modes, mut poles, mut transfers) = (Vec::new(), Vec::new(), Vec::new());
        let mut misfits = vec![0.0; self.sensors.len()];
        let mut from_hz = self.range.start;
        while from_hz < self.range.end {
            let fit = self.fit_from(from_hz)?;
            for (worst, output) in misfits.iter_mut().zip(&fit.outputs) {
                *worst = output.misfit().max(*worst);
            }
            let is_near_pole =
                |hz: f64| (fit.poles.iter()).any(|pole| (pole.im / (TAU * hz) - 1.0).abs() < STEP);
            let mut to_hz = from_hz * BAND;
            while is_near_pole(to_hz) {
                to_hz *= 1.0 + STEP / 2.0;
            }
            let inside = |&i: &usize| (from_hz..to_hz).contains(&(fit.poles[i].im / TAU));
            let found = (0..fit.poles.len()).filter(inside);
            let found: Vec<Found> = found.filter_map(|i| self.mode(&fit, i)).collect();
            poles.extend(found.iter().map(|found| found.0.clone()));
            modes.extend(shoulders::merged(found, leaves_only_noise(&fit)));
            let steps = ((to_hz / from_hz).ln() / STEP).round();
            for step in 0..steps as u32 {
                let hz = from_hz * (to_hz / from_hz).powf((f64::from(step) + 0.5) / steps);
                let values = (0..fit.outputs.len()).map(|output| fit.transfer(output, hz));
                transfers.push((hz, values.collect::<Vec<_>>()));
            }
            from_hz = to_hz;
        }
        for (hz, values) in &mut transfers {
            for (output, value) in values.iter_mut().enumerate() {
                let modal = poles.iter().map(|pole| pole.transfer(output, *hz));
                *value -= modal.sum::<Complex64>();
            }
            values.resize(self.sensors.len(), Complex64::ZERO);
        }
        // Too little damping would send the first ramp too high. No ramp goes to a mode further up,
        // and any change there would spoil how it cancels its rest.
        let cautious = |(mut mode, deviation): Found| {
            if mode.frequency_hz() < self.responses_up_to_hz {
                mode.stiffness.im = mode.stiffness.im.max(deviation);
            }
            mode
        };
        let mut modes: Vec<RigMode> = modes.into_iter().map(cautious).collect();
        modes.sort_by(|a, b| a.stiffness.re.total_cmp(&b.stiffness.re));
        let model = RigModel::new(self.sensors.clone(), modes, transfers).ok()?;
        Some(RigFit { model, misfits })
    }

    /// A crowd of modes can be more than a band has room for, so it then gets more poles and lines.
    fn fit_from(&self, from_hz: f64) -> Option<BandFit> {
        let misfit = |fit: &BandFit| {
            fit.outputs
                .iter()
                .map(OutputFit::misfit)
                .fold(0.0, f64::max)
        };
        let fit = best_fit(&self.band_from(from_hz, FEWEST_LINES), USUAL)?;
        if misfit(&fit) < NOISE_MISFIT {
            return Some(fit);
        }
        let roomy = self.band_from(from_hz, USUAL.poles * USUAL.lines_per_pole);
        let wider = best_fit(&roomy, CROWDED);
        Some(
            wider
                .filter(|wider| NOISE_MISFIT * misfit(wider) < misfit(&fit))
                .unwrap_or(fit),
        )
    }

    fn band_from(&self, from_hz: f64, fewest_lines: usize) -> Band<'_> {
        let index =
            |bands: f64| (self.lines).partition_point(|line| line.hz < from_hz * BAND.powf(bands));
        let first = index(-1.0).min(index(0.5).saturating_sub(fewest_lines / 2));
        let end = index(2.0).max(first + fewest_lines).min(self.lines.len());
        let lines = &self.lines[first.min(end.saturating_sub(fewest_lines))..end];
        let reach = lines[0].hz / BAND..lines[lines.len() - 1].hz * BAND;
        Band {
            lines,
            outputs: if from_hz < self.responses_up_to_hz {
                self.sensors.len()
            } else {
                1
            },
            hum_hz: self
                .hum_hz
                .iter()
                .copied()
                .filter(|hz| reach.contains(hz))
                .collect(),
        }
    }

    /// A pole as a mode.
    fn mode(&self, fit: &BandFit, index: usize) -> Option<Found> {
        let pole = fit.poles[index];
        let sight = |output: usize| {
            let residue = fit.outputs[output].residue(index);
            let peak = residue / -pole.re;
            Sight {
                doubt: fit.outputs[output].residue_deviations[index] / residue.norm(),
                prominence: (peak / (fit.transfer(output, pole.im / TAU) - peak)).norm(),
            }
        };
        let damping_ratio = -pole.re / pole.norm();
        // What is left of a hum passes for a faint mode.
        let is_at_hum = (self.hum_hz.iter()).any(|hz| (pole.im / (TAU * hz) - 1.0).abs() < STEP);
        let is_vague = fit.pole_deviations[index] > STEP * pole.norm();
        let least = match (is_vague, is_at_hum) {
            (true, _) => REAL_IF_VAGUE,
            (_, true) => REAL_AT_HUM,
            _ => REAL,
        };
        if damping_ratio > MOST_DAMPING || !(0..fit.outputs.len()).any(|i| sight(i).is(least)) {
            return None;
        }
        let constant = |output: &OutputFit| output.residue(index) * (pole - pole.conj());
        let mut constants: Vec<Complex64> = fit.outputs.iter().map(constant).collect();
        constants.resize(self.sensors.len(), Complex64::ZERO);
        let mut mode = RigMode::new(pole.norm() / TAU, damping_ratio, constants);
        let seeing = (1..fit.outputs.len()).filter(|&output| sight(output).is(SEEN));
        let enough = if self.is_phase_locked { LOCKED } else { SEEN };
        let named = (self.named).filter(|&output| output < fit.outputs.len());
        mode.sensor = (named.filter(|&output| sight(output).is(enough)))
            .or(seeing.clone().find(|&output| sight(output).is(CLEAR)))
            .or(seeing.max_by(|&a, &b| sight(a).prominence.total_cmp(&sight(b).prominence)));
        if let Some(sensor) = mode.sensor {
            mode.doubt = (CAUTION * sight(sensor).doubt).clamp(LEAST_DOUBT, mode.doubt);
        }
        Some((mode, 2.0 * pole.norm() * fit.pole_deviations[index]))
    }
}

fn leaves_only_noise(fit: &BandFit) -> bool {
    (fit.outputs.iter()).all(|output| output.misfit() < NOISE_MISFIT)
}

/// The errors' negative log-likelihood. An output that is rougher than its noise counts less.
fn cost(fit: &BandFit) -> f64 {
    let of_output = |output: &OutputFit| {
        let count = output.lines.len() as f64;
        let misfit = output.lines.iter().map(|line| line.misfit()).sum::<f64>() / count;
        count * (misfit.min(1.0) + misfit.max(1.0).ln())
    };
    fit.outputs.iter().map(of_output).sum()
}

/// Adds a pole at the worst line for as long as that pays, or more than noise is left.
fn best_fit(band: &Band, room: Room) -> Option<BandFit> {
    let price = SIGNIFICANCE.0 + SIGNIFICANCE.1 * band.outputs as f64;
    let mut fit = BandFit::new(band, Vec::new())?;
    let mut best = fit.clone();
    while fit.poles.len()
        < (room.poles)
            .min(band.lines.len() / room.lines_per_pole)
            .min(best.poles.len() + room.idle_poles)
    {
        let misfit = |line: usize| {
            let share = |output: &OutputFit| output.lines[line].misfit() / output.misfit().max(1.0);
            fit.outputs.iter().map(share).sum::<f64>()
        };
        let misfits = (0..band.lines.len()).map(|line| (line, misfit(line)));
        let worst = misfits.max_by(|a, b| a.1.total_cmp(&b.1))?.0;
        let added = TAU * band.lines[worst].hz * Complex64::new(-FIRST_DAMPING, 1.0);
        let Some(next) = BandFit::new(band, [&fit.poles[..], &[added]].concat()) else {
            break;
        };
        fit = next;
        let added = fit.poles.len() - best.poles.len();
        let is_noise = leaves_only_noise(&fit);
        // A handful of poles also takes up much of what a nonlinearity leaves, but not all.
        let is_credible = is_noise || added <= USUAL.idle_poles;
        if is_credible && cost(&best) - cost(&fit) > added as f64 * price {
            best = fit.clone();
        } else if is_noise {
            break;
        }
    }
    Some(best)
}
