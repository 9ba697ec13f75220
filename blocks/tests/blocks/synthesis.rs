//! The synthesizer and the summer.

use crate::mock::*;
use futuresdr::blocks::{Head, NullSink, NullSource};
use futuresdr::prelude::*;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::dsp::{Lms, Nco, Phase, Series};
use puresine_blocks::testing::Signal;
use puresine_blocks::{Estimator, Oscillator, Summer, Synthesizer};
use std::f64::consts::PI;

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn the_synthesizer_gives_the_sum_of_cosines_however_it_is_cut(cuts in cuts(), h in 1..=32_usize, degrees in -180.0..180.0_f64) {
        let mut coefficients = vec![Complex64::ZERO; 33];
        coefficients[h] = Complex64::from_polar(0.7, degrees.to_radians());
        let (steady, offset) = (Signal::new(RATE, 61.3).harmonic(h, 0.7, degrees), Signal::new(RATE, 61.3).harmonic(2, 0.2, 45.0));
        let with = |cuts| {
            let mut block = Mocker::new(Synthesizer::<Reader<_>, Reader<Phase>, Writer<f32>>::with_buffers(Series::new(RATE, 32).unwrap()));
            assert_eq!(block.post("harmonic", Pmt::VecF32(vec![2.0, 0.2, 45.0])).unwrap(), Pmt::Ok);
            block.output().reserve(2000);
            let (stream, phases) = (coefficients.repeat(2000), steady.phases(2000));
            for piece in pieces(2000, cuts) {
                feed(block.input(), &stream, 33, &piece, &[]);
                feed(block.phase(), &phases, 1, &piece, &[]);
                block.run();
            }
            block.output().take().0
        };
        prop_assert_eq!(with(&cuts), with(WHOLE));
        for (n, ((found, steady), offset)) in with(WHOLE).into_iter().zip(steady.samples(2000)).zip(offset.samples(2000)).enumerate() {
            let ramp = 0.5 - 0.5 * (PI * (n + 1) as f64 / RATE).cos();
            assert_near(found.into(), f64::from(steady) + ramp * f64::from(offset), 2e-7);
        }
    }

    #[test]
    fn the_summer_adds_however_it_is_cut(cuts in cuts()) {
        let mut block = Mocker::new(Summer::<Reader<f32>, Writer<f32>>::with_buffers(3));
        assert_eq!(block.post("gain", Pmt::VecF32(vec![3.0, 1.0])).unwrap(), Pmt::InvalidValue);
        assert_eq!(block.post("gain", Pmt::VecF32(vec![2.0, -1.0])).unwrap(), Pmt::Ok);
        block.output().reserve(5000);
        let terms = [(0..5000).map(|n| n as f32).collect(), vec![0.5; 5000], vec![2.0; 5000]];
        for piece in pieces(5000, &cuts) {
            block.inputs().iter_mut().zip(&terms).for_each(|(input, terms)| feed(input, terms, 1, &piece, &[]));
            block.run();
        }
        let sums = block.output().take().0;
        prop_assert_eq!((sums.len(), sums[2047], sums[4999]), (5000, 2047.5, 4997.5));
    }
}

#[test]
fn a_coefficient_stream_of_another_order_fails_the_flowgraph() -> Result<()> {
    for (order, works) in [(3, true), (4, false)] {
        let mut fg = Flowgraph::new();
        let (zeros, head, end) = (
            NullSource::<f32>::new(),
            Head::<f32>::new(1000),
            NullSink::<f32>::new(),
        );
        let (oscillator, estimator) = (
            Oscillator::new(Nco::new(RATE, 50.0)?),
            Estimator::new(Lms::from_cutoff(RATE, 3, 10.0)?),
        );
        let synthesizer = Synthesizer::new(Series::new(RATE, order)?);
        connect!(fg, zeros > head > estimator > synthesizer > end; head > oscillator > phase.estimator; oscillator > phase.synthesizer);
        assert_eq!(puresine_blocks::runtime().run(fg).is_ok(), works);
    }
    Ok(())
}
