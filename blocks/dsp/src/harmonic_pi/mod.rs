//! The harmonics' PI controllers.

mod command;
mod state;

pub use command::HarmonicCommand;

use super::ramp::{Ramp, ramp_samples};
use super::{Adjustable, ControlLaw, Feedback, Trend, check_order, magnitude};
use crate::error::{Checked, ParameterError, finite, not_negative, positive};
use crate::simd::vectorized;
use num_complex::Complex64;
use state::{State, integrate, widen};

/// One PI controller per harmonic: `U[h] = weight·(kp·e + ki·∫e dt)`, with `e = target − F[h]`.
///
/// Positive gains suit a plant whose excitation follows the drive. The weight, 1 at first,
/// makes up for any other: −1 for an inverting one. Each command blends in over the transition
/// time, so none steps the drive. New gains or weights first complete a blend that is under way,
/// so that they keep up with a frequency that moves.
///
/// The magnitudes of the fundamental and all harmonics add up to no more than the limit. Where
/// they would, the harmonics and their integrators are scaled down, so they do not wind up.
#[derive(Debug, Clone)]
pub struct HarmonicPi {
    sample_rate_hz: f64,
    limit_v: f64,
    transition: u64,
    blend: Ramp,
    enabled: bool,
    held: bool,
    shaped: bool,
    /// The samples for which the integrators still grow by a [`Trend`].
    growing: u64,
    /// Both hold harmonics 2 to H.
    settings: Vec<Settings>,
    states: Vec<State>,
}

#[derive(Debug, Clone, Default)]
struct Settings {
    controlled: bool,
    kp: f64,
    ki: f64,
    weight: Complex64,
    ratio: Complex64,
    /// Where the present transition takes the integral, if it moves it.
    drive: Option<Complex64>,
    /// What the whole of the present transition adds to the state.
    change: State,
}

impl HarmonicPi {
    /// Controllers for `harmonics`, each from 2 to `order`. They start switched on, with zero
    /// gains and a transition time of 0.1 s.
    pub fn new(
        sample_rate_hz: f64,
        order: usize,
        harmonics: &[usize],
        limit_v: f64,
    ) -> Checked<Self> {
        check_order(order)?;
        let settings = Settings {
            weight: Complex64::ONE,
            ..Settings::default()
        };
        let mut controller = Self {
            sample_rate_hz: positive("sample_rate_hz", sample_rate_hz)?,
            limit_v: positive("limit_v", limit_v)?,
            transition: 1,
            blend: Ramp::at(1.0),
            enabled: true,
            held: false,
            shaped: false,
            growing: 0,
            settings: vec![settings; order - 1],
            states: vec![State::default(); order - 1],
        };
        controller.apply(&HarmonicCommand::Harmonics(harmonics.to_vec()))?;
        controller.with_transition(0.1)
    }

    /// Sets the time over which later commands blend in.
    pub fn with_transition(mut self, transition_s: f64) -> Checked<Self> {
        self.transition = ramp_samples(transition_s, self.sample_rate_hz)?.max(1);
        Ok(self)
    }

    /// Gives all harmonics the gains `kp`, in V/unit, and `ki`, in V/(unit·s).
    pub fn with_gains(mut self, kp: f64, ki: f64) -> Checked<Self> {
        self.apply(&HarmonicCommand::Gains {
            harmonic: None,
            kp,
            ki,
        })?;
        Ok(self)
    }

    /// The highest harmonic, H.
    pub fn order(&self) -> usize {
        self.states.len() + 1
    }

    /// Lets the integrators grow and turn with the structure's distortion, for as long as `trend`
    /// holds. That leaves out those that are held or have a target.
    pub fn follow(&mut self, trend: Trend) {
        self.growing = 0;
        for (state, h) in self.states.iter_mut().zip(2..) {
            state.growth = Complex64::ZERO;
            if state.ki_dt != Complex64::ZERO && state.ratio == Complex64::ZERO {
                state.growth = (trend.rate(h, state.integral) / self.sample_rate_hz).exp() - 1.0;
            }
            if state.growth != Complex64::ZERO {
                self.growing = (trend.duration_s * self.sample_rate_hz).ceil() as u64;
            }
        }
    }

    /// Takes the excitation's coefficients 0 to H and the drive's fundamental, and writes the
    /// drive's coefficients 0 to H. Estimates that are not finite leave the integrators alone.
    #[inline]
    pub fn step(
        &mut self,
        estimates: &[Complex64],
        fundamental: Complex64,
        drive: &mut [Complex64],
    ) {
        self.measure(estimates);
        if self.growing > 0 {
            self.growing -= 1;
            for state in &mut self.states {
                state.integral += state.growth * state.integral;
            }
        }
        self.put_out(fundamental, drive, |state| {
            state.integral += state.ki_dt * state.error;
            state.kp * state.error + state.integral
        });
    }

    /// [`step`](Self::step)s through a run of samples, with the same result.
    #[doc(hidden)]
    pub fn run(
        &mut self,
        estimates: &[Complex64],
        fundamentals: &[Complex64],
        drives: &mut [Complex64],
    ) {
        let width = self.order() + 1;
        let (estimates, drives) = (
            &estimates[..fundamentals.len() * width],
            &mut drives[..fundamentals.len() * width],
        );
        if self.blend.is_moving()
            || self.shaped
            || self.growing > 0
            || fundamentals.is_empty()
            || !vectorized(
                #[inline(always)]
                || self.run_unlimited(estimates, fundamentals, drives),
            )
        {
            for ((estimates, &fundamental), drive) in estimates
                .chunks_exact(width)
                .zip(fundamentals)
                .zip(drives.chunks_exact_mut(width))
            {
                self.step(estimates, fundamental, drive);
            }
        }
    }

    /// Runs two harmonics at a time, which keeps their state in registers. If the drive may
    /// have come near its limit or is not finite, the state stays as it was and this returns false.
    #[inline(always)]
    fn run_unlimited(
        &mut self,
        estimates: &[Complex64],
        fundamentals: &[Complex64],
        drives: &mut [Complex64],
    ) -> bool {
        let width = self.order() + 1;
        let mut bound = Complex64::ZERO;
        for (drive, &fundamental) in drives.chunks_exact_mut(width).zip(fundamentals) {
            (drive[0], drive[1], bound) = (Complex64::ZERO, fundamental, widen(bound, fundamental));
        }
        let (pairs, odd) = self.states.as_chunks_mut::<2>();
        for (pair, h) in pairs.iter_mut().zip((2..).step_by(2)) {
            bound += integrate(pair, &estimates[h..], &mut drives[h..], width);
        }
        if let [last] = odd {
            let (last, h) = (std::array::from_mut(last), width - 1);
            bound += integrate(last, &estimates[h..], &mut drives[h..], width);
        }
        let fits = bound.re + bound.im <= self.limit_v;
        for (state, estimate) in self
            .states
            .iter_mut()
            .zip(&estimates[estimates.len() - width + 2..])
            .filter(|_| fits)
        {
            state.integral = std::mem::replace(&mut state.error, -estimate);
        }
        fits
    }

    /// The same as [`step`](Self::step) under another law. `volts_per_unit` is the inverse of the plant's gain, and each
    /// harmonic's weight multiplies it.
    pub fn step_with(
        &mut self,
        (law, volts_per_unit): (&mut dyn ControlLaw, f64),
        estimates: &[Complex64],
        fundamental: Complex64,
        drive: &mut [Complex64],
    ) {
        self.measure(estimates);
        for ((state, settings), h) in self.states.iter_mut().zip(&mut self.settings).zip(2..) {
            // A hold or new gains must find no proportional part to keep.
            state.kp = Complex64::ZERO;
            settings.change.kp = Complex64::ZERO;
            if self.enabled && !self.held && settings.controlled {
                let error_v = state.error * settings.weight * volts_per_unit;
                state.integral += law.change(&Feedback::new(
                    h,
                    error_v,
                    state.integral,
                    1.0 / self.sample_rate_hz,
                ));
            }
        }
        self.put_out(fundamental, drive, |state| state.integral);
    }

    #[inline(always)]
    fn measure(&mut self, estimates: &[Complex64]) {
        if self.blend.is_moving() {
            self.advance_transition();
        }
        if estimates.iter().sum::<Complex64>().is_finite() {
            for (state, estimate) in self.states.iter_mut().zip(&estimates[2..]) {
                state.error = -estimate;
            }
            if self.shaped {
                self.add_targets(estimates[1]);
            }
        } else {
            self.states
                .iter_mut()
                .for_each(|state| state.error = Complex64::ZERO);
        }
    }

    #[inline(always)]
    fn put_out(
        &mut self,
        fundamental: Complex64,
        drive: &mut [Complex64],
        law: impl Fn(&mut State) -> Complex64,
    ) {
        let (head, harmonics) = drive.split_at_mut(2);
        head.copy_from_slice(&[Complex64::ZERO, fundamental]);

        // Σ(|re| + |im|) bounds the sum of magnitudes and takes no square roots.
        let mut bound = Complex64::new(fundamental.re.abs(), fundamental.im.abs());
        for (state, output) in self.states.iter_mut().zip(harmonics.iter_mut()) {
            *output = law(state);
            bound += Complex64::new(output.re.abs(), output.im.abs());
        }
        if bound.re + bound.im > self.limit_v {
            self.share_headroom((self.limit_v - magnitude(fundamental)).max(0.0), harmonics);
        }
    }

    fn advance_transition(&mut self) {
        let share = self.blend.increment();
        for (state, Settings { change, .. }) in self.states.iter_mut().zip(&self.settings) {
            state.kp += change.kp * share;
            state.ratio += change.ratio * share;
            state.integral += change.integral * share;
        }
        if !self.blend.is_moving() {
            self.settings
                .iter_mut()
                .for_each(|settings| settings.drive = None);
        }
    }

    fn add_targets(&mut self, fundamental: Complex64) {
        let direction = fundamental / magnitude(fundamental).max(f64::MIN_POSITIVE);
        let mut reference = fundamental;
        for state in &mut self.states {
            reference *= direction;
            state.error += state.ratio * reference;
        }
    }

    fn share_headroom(&mut self, headroom: f64, harmonics: &mut [Complex64]) {
        let wanted: f64 = harmonics.iter().copied().map(magnitude).sum();
        if wanted > headroom {
            harmonics
                .iter_mut()
                .for_each(|output| *output *= headroom / wanted);
            let stored: f64 = self
                .states
                .iter()
                .map(|state| magnitude(state.integral))
                .sum();
            if stored > headroom {
                self.states
                    .iter_mut()
                    .for_each(|state| state.integral *= headroom / stored);
            }
        }
    }

    fn select(&mut self, harmonic: Option<usize>) -> Checked<&mut [Settings]> {
        let order = self.order();
        match harmonic {
            None => Ok(&mut self.settings),
            Some(h) if (2..=order).contains(&h) => Ok(&mut self.settings[h - 2..h - 1]),
            Some(h) => Err(ParameterError::new(
                "harmonic",
                format!("must be from 2 to {order}, not {h}"),
            )),
        }
    }

    /// Takes kp to where its blend was heading. The integrator keeps the drive from stepping.
    /// A blend sets off slowly, so one that began anew at each command would never get there.
    fn complete_gains(&mut self) {
        let done = self.blend.value();
        for (state, settings) in self
            .states
            .iter_mut()
            .zip(&self.settings)
            .filter(|_| done > 0.0)
        {
            let rest = settings.change.kp * (1.0 - done);
            state.kp += rest;
            state.integral -= rest * state.error;
        }
    }

    fn start_transition(&mut self) {
        for (state, settings) in self.states.iter_mut().zip(&mut self.settings) {
            let on = self.enabled && settings.controlled;
            let weight = if on && !self.held {
                settings.weight
            } else {
                Complex64::ZERO
            };
            let drive = if on {
                settings.drive
            } else {
                Some(Complex64::ZERO)
            };
            state.ki_dt = weight * settings.ki / self.sample_rate_hz;
            settings.change.kp = weight * settings.kp - state.kp;
            settings.change.ratio = settings.ratio - state.ratio;
            settings.change.integral = drive.map_or(Complex64::ZERO, |goal| goal - state.integral);
        }
        self.blend = Ramp::at(0.0);
        self.blend.start(1.0, self.transition);
    }
}

impl Adjustable for HarmonicPi {
    type Command = HarmonicCommand;

    fn apply(&mut self, command: &HarmonicCommand) -> Checked {
        match *command {
            HarmonicCommand::Gains { harmonic, kp, ki } => {
                let gains = (not_negative("kp", kp)?, not_negative("ki", ki)?);
                self.select(harmonic)?
                    .iter_mut()
                    .for_each(|s| (s.kp, s.ki) = gains);
                self.complete_gains();
            }
            HarmonicCommand::Weight { harmonic, weight } => {
                finite("weight", weight.norm())?;
                self.select(harmonic)?
                    .iter_mut()
                    .for_each(|s| s.weight = weight);
                self.complete_gains();
            }
            HarmonicCommand::Target { harmonic, ratio } => {
                finite("ratio", ratio.norm())?;
                self.select(Some(harmonic))?[0].ratio = ratio;
                self.shaped = true;
            }
            HarmonicCommand::Drive { harmonic, volts } => {
                finite("volts", volts.norm())?;
                self.select(Some(harmonic))?[0].drive = Some(volts);
            }
            HarmonicCommand::Harmonics(ref harmonics) => {
                harmonics
                    .iter()
                    .try_for_each(|&h| self.select(Some(h)).map(drop))?;
                for (settings, h) in self.settings.iter_mut().zip(2..) {
                    settings.controlled = harmonics.contains(&h);
                }
            }
            HarmonicCommand::Enable(enabled) => self.enabled = enabled,
            HarmonicCommand::Hold(held) => {
                self.held = held;
                self.growing *= u64::from(!held);
                for state in self.states.iter_mut().filter(|_| held) {
                    state.integral += std::mem::take(&mut state.kp) * state.error;
                }
            }
        }
        self.start_transition();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_gives_what_its_steps_give_at_any_order() {
        for order in 2..10 {
            let harmonics = Vec::from_iter(2..=order);
            let stepped = HarmonicPi::new(100.0, order, &harmonics, 1e3).unwrap();
            let mut stepped = stepped.with_gains(2.0, 30.0).unwrap();
            for h in 2..=order {
                let (harmonic, weight) = (Some(h), Complex64::cis(h as f64));
                let command = HarmonicCommand::Weight { harmonic, weight };
                stepped.apply(&command).unwrap();
            }
            let (mut run, width) = (stepped.clone(), order + 1);
            let estimate = |i: usize| Complex64::cis((i * i) as f64);
            let estimates = Vec::from_iter((0..20 * width).map(estimate));
            // The first run has the gains' transition in it.
            for _ in 0..3 {
                let (mut found, mut expected) = (estimates.clone(), estimates.clone());
                run.run(&estimates, &[Complex64::I; 20], &mut found);
                for (estimates, drive) in estimates.chunks(width).zip(expected.chunks_mut(width)) {
                    stepped.step(estimates, Complex64::I, drive);
                }
                assert_eq!(found, expected);
            }
        }
    }
}
