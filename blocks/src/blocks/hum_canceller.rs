use crate::dsp::{HumFilter, Phase};
use crate::version::Meta;
use futuresdr::runtime::dev::prelude::*;

/// Takes mains hum out of measured channels. See [`HumFilter`].
///
/// # Stream Inputs
/// `inputs[0]`, `inputs[1]`, …: the channels. `phase`: the drive's phase.
///
/// # Stream Outputs
/// `outputs[0]`, `outputs[1]`, …: the channels without their hum. `doubt`: the standard deviation
/// of the mains' phase, in radians.
///
/// # Usage
/// ```
/// use puresine_blocks::HumCanceller;
/// use puresine_blocks::dsp::{HumFilter, HumLine};
/// // 20 mN at 50 Hz in the first of two channels, which has 1 mN of noise.
/// let line = HumLine::new(0, 1, 0.02.into(), 0.001);
/// let canceller = HumCanceller::new(HumFilter::new(8000.0, 50.0, &[line])?, 2);
/// # Ok::<(), puresine_blocks::ParameterError>(())
/// ```
#[derive(Block)]
pub struct HumCanceller<
    I = DefaultCpuReader<f32>,
    P = DefaultCpuReader<Phase>,
    O = DefaultCpuWriter<f32>,
> where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = f32>,
{
    #[input]
    inputs: Vec<I>,
    #[input]
    phase: P,
    #[output]
    outputs: Vec<O>,
    #[output]
    doubt: O,
    algorithm: HumFilter,
    frame: Vec<f64>,
}

impl HumCanceller {
    /// The block, with default buffers, and at least the channels that the filter's lines name.
    pub fn new(algorithm: HumFilter, channels: usize) -> Self {
        Self::with_buffers(algorithm, channels)
    }
}

impl<I, P, O> HumCanceller<I, P, O>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = f32>,
{
    /// The block, with any buffers.
    pub fn with_buffers(algorithm: HumFilter, channels: usize) -> Self {
        let channels = channels.max(algorithm.channels());
        Self {
            inputs: (0..channels).map(|_| I::default()).collect(),
            phase: P::default(),
            outputs: (0..channels).map(|_| O::default()).collect(),
            doubt: O::default(),
            algorithm,
            frame: vec![0.0; channels],
        }
    }
}

#[doc(hidden)]
impl<I, P, O> Kernel for HumCanceller<I, P, O>
where
    I: CpuBufferReader<Item = f32>,
    P: CpuBufferReader<Item = Phase>,
    O: CpuBufferWriter<Item = f32>,
{
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: Meta<'_>) -> Result<()> {
        let phase = (self.phase.finished(), self.phase.slice());
        let inputs: Vec<_> = self
            .inputs
            .iter_mut()
            .map(|input| (input.finished(), input.slice()))
            .collect();
        let mut outputs: Vec<_> = self
            .outputs
            .iter_mut()
            .map(|output| output.slice())
            .collect();
        let doubts = self.doubt.slice();
        let lengths = inputs
            .iter()
            .map(|input| input.1.len())
            .chain(outputs.iter().map(|output| output.len()));
        let count = lengths.fold(phase.1.len().min(doubts.len()), usize::min);
        for i in 0..count {
            self.frame
                .iter_mut()
                .zip(&inputs)
                .for_each(|(sample, input)| *sample = input.1[i].into());
            doubts[i] = self.algorithm.step(&mut self.frame, &phase.1[i]) as f32;
            outputs
                .iter_mut()
                .zip(&self.frame)
                .for_each(|(output, &sample)| output[i] = sample as f32);
        }
        io.finished = (phase.0 && count == phase.1.len())
            || inputs.iter().any(|input| input.0 && count == input.1.len());
        self.inputs
            .iter_mut()
            .for_each(|input| input.consume(count));
        self.phase.consume(count);
        self.outputs
            .iter_mut()
            .chain([&mut self.doubt])
            .for_each(|output| output.produce(count));
        Ok(())
    }
}
