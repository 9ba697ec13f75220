//! A block of your own, and its unit test: `cargo test --example custom_block`.

use futuresdr::blocks::{VectorSink, VectorSource};
use futuresdr::runtime::dev::prelude::*;
use puresine_blocks::dsp::Harmonics;
use puresine_blocks::testing::Signal;

/// An amplifier that compresses: `y = x − softness·x³`.
#[derive(Block)]
struct SoftAmplifier<I = DefaultCpuReader<f32>, O = DefaultCpuWriter<f32>>
where
    I: CpuBufferReader<Item = f32>,
    O: CpuBufferWriter<Item = f32>,
{
    #[input]
    input: I,
    #[output]
    output: O,
    softness: f32,
}

impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = f32>> SoftAmplifier<I, O> {
    fn new(softness: f32) -> Self {
        Self {
            input: I::default(),
            output: O::default(),
            softness,
        }
    }
}

impl<I: CpuBufferReader<Item = f32>, O: CpuBufferWriter<Item = f32>> Kernel
    for SoftAmplifier<I, O>
{
    async fn work(
        &mut self,
        io: &mut WorkIo,
        _: &mut MessageOutputs,
        _: &mut BlockMeta,
    ) -> Result<()> {
        let ended = self.input.finished();
        let (input, output) = (self.input.slice(), self.output.slice());
        // In a closed loop, a block must pass on at once whatever it has, however little.
        let count = input.len().min(output.len());
        for (y, x) in output.iter_mut().zip(input) {
            *y = x - self.softness * x.powi(3);
        }
        io.finished = ended && count == input.len();
        self.input.consume(count);
        self.output.produce(count);
        Ok(())
    }
}

fn main() -> Result<()> {
    let source = VectorSource::<f32>::new(
        Signal::new(8000.0, 31.7)
            .harmonic(1, 1.0, 0.0)
            .samples(8000),
    );
    let (amplifier, sink): (SoftAmplifier, _) =
        (SoftAmplifier::new(0.1), VectorSink::<f32>::new(0));
    let mut fg = Flowgraph::new();
    connect!(fg, source > amplifier > sink);
    let fg = puresine_blocks::runtime().run(fg)?;
    let fit = Harmonics::fit(sink.get(&fg)?.items(), 8000.0, 31.7, 5).expect("thirty periods");
    println!("THD {:.2} %", 100.0 * fit.thd());
    Ok(())
}

#[test]
fn the_third_harmonic_is_a_quarter_of_the_softness() {
    use futuresdr::runtime::mocker::{Mocker, Reader, Writer};

    let mut block = Mocker::new(SoftAmplifier::<Reader<f32>, Writer<f32>>::new(0.1));
    block.output().reserve(8000);
    let signal = Signal::new(8000.0, 31.7)
        .harmonic(1, 1.0, 0.0)
        .noise(1e-4, 7);
    for piece in signal.samples(8000).chunks(61) {
        block.input().set(piece.to_vec());
        block.run();
    }
    let fit = Harmonics::fit(&block.output().take().0, 8000.0, 31.7, 5).unwrap();
    assert!((fit.amplitude(3) - 0.025).abs() < 1e-5);
}
