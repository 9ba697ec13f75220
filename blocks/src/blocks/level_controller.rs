use super::command::{MESSAGE_RAMP_S, message_ports, next_run, number, switch};
use super::user_law::UserLaw;
use crate::dsp::{ControlLaw, LevelCommand, LevelPi};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Holds the fundamental of the excitation, or of a response, at its level. See [`LevelPi`].
///
/// # Stream Inputs
/// `input`: the controlled signal's coefficient stream, and command tags.
///
/// # Stream Outputs
/// `output`: the drive's fundamental, in volts, one item per sample.
///
/// # Message Inputs
/// `level`: the target, reached in one second. `ki`: in V/(unit·s). `hold`: `Pmt::Bool`.
/// `command`: a [`LevelCommand`] in `Pmt::Any`.
///
/// # Usage
/// ```
/// use puresine_blocks::{LevelController, dsp::LevelPi};
/// // 2 N, with 0.1 V/(N s) and at most 10 V, behind an estimator of order 7.
/// let level = LevelController::new(LevelPi::new(8000.0, 2.0, 0.1, 10.0)?, 7);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
#[message_inputs(command, level, ki, hold)]
pub struct LevelController<I = DefaultCpuReader<Complex64>, O = DefaultCpuWriter<Complex64>>
where
    I: CpuBufferReader<Item = Complex64>,
    O: CpuBufferWriter<Item = Complex64>,
{
    #[input]
    input: I,
    #[output]
    output: O,
    law: Option<UserLaw>,
    algorithm: LevelPi,
    width: usize,
}

impl LevelController {
    /// The block, with default buffers, behind an estimator of harmonics 0 to `order`.
    pub fn new(algorithm: LevelPi, order: usize) -> Self {
        Self::with_buffers(algorithm, order)
    }
}

impl<I: CpuBufferReader<Item = Complex64>, O: CpuBufferWriter<Item = Complex64>>
    LevelController<I, O>
{
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: LevelPi, order: usize) -> Self {
        Self {
            input: I::default(),
            output: O::default(),
            law: None,
            algorithm,
            width: order.max(1) + 1,
        }
    }

    /// Puts `law` in the place of the algorithm's own. `volts_per_unit` is the inverse of the plant's gain.
    pub fn set_law(&mut self, law: Box<dyn ControlLaw>, volts_per_unit: f64) {
        self.law = Some(UserLaw::new(law, volts_per_unit));
    }

    message_ports! {
        level => |message| Some(LevelCommand::Target { level: number(message)?, ramp_s: MESSAGE_RAMP_S }),
        ki => |message| number(message).map(LevelCommand::Gain),
        hold => |message| switch(message).map(LevelCommand::Hold),
    }
}

#[doc(hidden)]
impl<I: CpuBufferReader<Item = Complex64>, O: CpuBufferWriter<Item = Complex64>> Kernel
    for LevelController<I, O>
{
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let (width, ended) = (self.width, self.input.finished());
        let (estimates, tags) = self.input.slice_with_tags();
        let (drives, mut forward) = self.output.slice_with_tags();
        let arrived = estimates.len() / width;
        let count = next_run(
            &mut self.algorithm,
            tags,
            width,
            arrived.min(drives.len()),
            &mut forward,
            io,
        )?;
        if let Some(law) = &mut self.law {
            for (drive, estimates) in drives[..count]
                .iter_mut()
                .zip(estimates.chunks_exact(width))
            {
                *drive = self.algorithm.step_with(law.parts(), estimates[1]);
            }
        } else {
            self.algorithm.run(estimates, width, &mut drives[..count]);
        }
        io.finished = ended && count == arrived;
        self.input.consume(count * width);
        self.output.produce(count);
        Ok(())
    }
}
