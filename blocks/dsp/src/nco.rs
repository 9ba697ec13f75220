use super::phase::{PhasorTable, TURN};
use super::ramp::{Ramp, ramp_samples};
use super::{Adjustable, Phase};
use crate::error::{Checked, positive, require};

/// A numerically controlled oscillator: its phase is the integral of its frequency.
///
/// The phase is a 64-bit fraction of a turn, so it loses no precision however long it runs.
#[derive(Debug, Clone)]
pub struct Nco {
    sample_rate_hz: f64,
    steps_per_hz: f64,
    angle: u64,
    frequency: Ramp,
    sweep: Option<Sweep>,
    table: PhasorTable,
}

/// Each sample takes the frequency f to `f·factor + step_hz`.
#[derive(Debug, Clone, Copy)]
struct Sweep {
    factor: f64,
    step_hz: f64,
    end_hz: f64,
    left: u64,
}

/// Changes to an [`Nco`]. None breaks the phase.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum NcoCommand {
    /// Moves to a frequency along a half cosine.
    Frequency {
        /// The new frequency.
        hz: f64,
        /// The time to get there.
        ramp_s: f64,
    },
    /// Sweeps from the present frequency at a constant rate, and stays at the end.
    Sweep {
        /// The last frequency.
        end_hz: f64,
        /// The time to get there.
        duration_s: f64,
        /// Equal ratios in equal times, instead of equal differences.
        logarithmic: bool,
    },
    /// Stays at the present frequency.
    Hold,
}

impl Nco {
    /// An oscillator that starts at phase zero.
    pub fn new(sample_rate_hz: f64, frequency_hz: f64) -> Checked<Self> {
        let mut nco = Self {
            sample_rate_hz: positive("sample_rate_hz", sample_rate_hz)?,
            steps_per_hz: TURN / sample_rate_hz,
            angle: 0,
            frequency: Ramp::at(0.0),
            sweep: None,
            table: PhasorTable::new(),
        };
        nco.apply(&NcoCommand::Frequency {
            hz: frequency_hz,
            ramp_s: 0.0,
        })?;
        Ok(nco)
    }

    /// The phase of this sample. `offset_hz` adds to the frequency until the next.
    #[inline(always)]
    pub fn step(&mut self, offset_hz: f64) -> Phase {
        if let Some(sweep) = &mut self.sweep {
            sweep.left -= 1;
            self.frequency = Ramp::at(self.frequency.value() * sweep.factor + sweep.step_hz);
            if sweep.left == 0 {
                self.frequency = Ramp::at(sweep.end_hz);
                self.sweep = None;
            }
        }
        let frequency_hz = self.frequency.advance() + offset_hz;
        let phasor = self.table.phasor(self.angle);
        self.angle = self
            .angle
            .wrapping_add_signed((frequency_hz * self.steps_per_hz) as i64);
        Phase {
            phasor,
            frequency_hz,
        }
    }

    /// [`step`](Self::step)s through a run of samples, with the same result.
    #[doc(hidden)]
    pub fn run(&mut self, offsets_hz: &[f32], phases: &mut [Phase]) {
        let is_still = offsets_hz
            .iter()
            .fold(true, |all, &offset| all & (offset == 0.0));
        if !is_still || self.sweep.is_some() || self.frequency.is_moving() {
            return phases
                .iter_mut()
                .zip(offsets_hz)
                .for_each(|(phase, &offset)| *phase = self.step(offset.into()));
        }
        let (frequency_hz, mut angle) = (self.frequency.value(), self.angle);
        let step = (frequency_hz * self.steps_per_hz) as i64;
        for phase in &mut phases[..offsets_hz.len()] {
            (*phase, angle) = (
                Phase {
                    phasor: self.table.phasor(angle),
                    frequency_hz,
                },
                angle.wrapping_add_signed(step),
            );
        }
        self.angle = angle;
    }

    /// The frequency without any offset.
    pub fn frequency_hz(&self) -> f64 {
        self.frequency.value()
    }

    fn check(&self, hz: f64) -> Checked<f64> {
        let fits = hz > 0.0 && hz < self.sample_rate_hz / 2.0;
        require(
            "frequency_hz",
            hz,
            fits,
            "positive and below half the sample rate",
        )
    }
}

impl Adjustable for Nco {
    type Command = NcoCommand;

    fn apply(&mut self, command: &NcoCommand) -> Checked {
        let now = self.frequency.value();
        self.sweep = match *command {
            NcoCommand::Frequency { hz, ramp_s } => {
                self.frequency
                    .start(self.check(hz)?, ramp_samples(ramp_s, self.sample_rate_hz)?);
                None
            }
            NcoCommand::Sweep {
                end_hz,
                duration_s,
                logarithmic,
            } => {
                self.check(end_hz)?;
                let left = ramp_samples(duration_s, self.sample_rate_hz)?.max(1);
                let (factor, step_hz) = match logarithmic {
                    true => ((end_hz / now).powf(1.0 / left as f64), 0.0),
                    false => (1.0, (end_hz - now) / left as f64),
                };
                Some(Sweep {
                    factor,
                    step_hz,
                    end_hz,
                    left,
                })
            }
            NcoCommand::Hold => {
                self.frequency = Ramp::at(now);
                None
            }
        };
        Ok(())
    }
}
