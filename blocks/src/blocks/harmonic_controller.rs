use super::command::{
    coefficient_output, index, message_ports, next_run, numbers, switch, width_tag,
};
use super::user_law::UserLaw;
use crate::dsp::{ControlLaw, HarmonicCommand, HarmonicPi, Trend};
use crate::version::{self, Meta};
use futuresdr::runtime::dev::prelude::*;

/// Cancels the excitation's harmonics, each with a PI controller. See [`HarmonicPi`].
///
/// # Stream Inputs
/// `input`: the excitation's coefficient stream, and command tags.
/// `fundamental`: the drive's fundamental, one item per sample. It is passed on as harmonic 1,
/// and the harmonics get what it leaves of the drive limit. A [`Trend`] in its tags is followed.
///
/// # Stream Outputs
/// `output`: the drive's coefficient stream, in volts.
///
/// # Message Inputs
/// `gains`: the list `[kp, ki]` for all harmonics, or `[harmonic, kp, ki]` for one.
/// `harmonics`: the list to control. `enable`, `hold`: `Pmt::Bool`.
/// `command`: a [`HarmonicCommand`] in `Pmt::Any`.
///
/// # Usage
/// ```
/// use puresine_blocks::{HarmonicController, dsp::HarmonicPi};
/// let odd = HarmonicPi::new(8000.0, 7, &[3, 5, 7], 10.0)?.with_gains(0.3, 0.8)?;
/// let controller = HarmonicController::new(odd);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, gains, harmonics, enable, hold)]
pub struct HarmonicController<I = DefaultCpuReader<Complex64>, O = DefaultCpuWriter<Complex64>>
where
    I: CpuBufferReader<Item = Complex64>,
    O: CpuBufferWriter<Item = Complex64>,
{
    #[input]
    input: I,
    #[input]
    fundamental: I,
    #[output]
    output: O,
    law: Option<UserLaw>,
    algorithm: HarmonicPi,
    started: bool,
}

impl HarmonicController {
    /// The block, with default buffers.
    pub fn new(algorithm: HarmonicPi) -> Self {
        Self::with_buffers(algorithm)
    }
}

impl<I: CpuBufferReader<Item = Complex64>, O: CpuBufferWriter<Item = Complex64>>
    HarmonicController<I, O>
{
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: HarmonicPi) -> Self {
        let output = coefficient_output(algorithm.order());
        Self {
            input: I::default(),
            fundamental: I::default(),
            output,
            law: None,
            algorithm,
            started: false,
        }
    }

    /// Puts `law` in the place of the algorithm's own. `volts_per_unit` is the inverse of the plant's gain.
    pub fn set_law(&mut self, law: Box<dyn ControlLaw>, volts_per_unit: f64) {
        self.law = Some(UserLaw::new(law, volts_per_unit));
    }

    message_ports! {
        gains => |message| match numbers(message)?[..] {
            [kp, ki] => Some(HarmonicCommand::Gains { harmonic: None, kp, ki }),
            [h, kp, ki] => Some(HarmonicCommand::Gains { harmonic: Some(index(h)?), kp, ki }),
            _ => None,
        },
        harmonics => |message| numbers(message)?.into_iter().map(index).collect::<Option<_>>().map(HarmonicCommand::Harmonics),
        enable => |message| switch(message).map(HarmonicCommand::Enable),
        hold => |message| switch(message).map(HarmonicCommand::Hold),
    }
}

/// Follows a trend on the first sample, and returns how many of the `available` samples come before the next.
fn follow_trends(
    algorithm: &mut HarmonicPi,
    tags: &[ItemTag],
    available: usize,
    io: &mut WorkIo,
) -> usize {
    let mut run = available;
    for ItemTag { index, tag } in tags.iter().filter(|tag| tag.index < available) {
        match version::unwrap::<Trend>(tag) {
            Some(&trend) if *index == 0 => algorithm.follow(trend),
            Some(_) => run = run.min(*index),
            None => {}
        }
    }
    io.call_again |= run < available;
    run
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = Complex64>, O: CpuBufferWriter<Item = Complex64>> Kernel
    for HarmonicController<I, O>
{
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let width = self.algorithm.order() + 1;
        let ended = (self.input.finished(), self.fundamental.finished());
        let (estimates, tags) = self.input.slice_with_tags();
        let (fundamentals, trends) = self.fundamental.slice_with_tags();
        let (drives, mut forward) = self.output.slice_with_tags();
        let arrived = estimates.len() / width;
        let available = arrived.min(fundamentals.len()).min(drives.len() / width);
        let count = next_run(
            &mut self.algorithm,
            tags,
            width,
            available,
            &mut forward,
            io,
        )?;
        let count = follow_trends(&mut self.algorithm, trends, count, io);
        if count > 0 && !std::mem::replace(&mut self.started, true) {
            forward.add_tag(0, width_tag(width));
        }
        if let Some(law) = &mut self.law {
            let inputs = estimates.chunks_exact(width).zip(&fundamentals[..count]);
            for (drive, (estimates, &fundamental)) in drives.chunks_exact_mut(width).zip(inputs) {
                self.algorithm
                    .step_with(law.parts(), estimates, fundamental, drive);
            }
        } else {
            self.algorithm
                .run(estimates, &fundamentals[..count], drives);
        }
        io.finished = (ended.0 && count == arrived) || (ended.1 && count == fundamentals.len());
        self.input.consume(count * width);
        self.fundamental.consume(count);
        self.output.produce(count * width);
        Ok(())
    }
}
