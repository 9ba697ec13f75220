use crate::mock::*;
use futuresdr::runtime::Pmt;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::dsp::{Lms, LmsCommand, Phase};
use puresine_blocks::testing::Signal;
use puresine_blocks::{Complex64, Estimator, command_tag};

const WIDTH: usize = 4;
type Mocked = Mocker<Estimator<Reader<f32>, Reader<Phase>, Writer<Complex64>>>;

fn mocked(cutoff: f64) -> Mocked {
    Mocker::new(Estimator::with_buffers(
        Lms::from_cutoff(RATE, WIDTH - 1, cutoff).unwrap(),
    ))
}

fn run(
    mut block: Mocked,
    samples: &[f32],
    phases: &[Phase],
    retune_at: usize,
    cuts: &[usize],
) -> Vec<Complex64> {
    block.output().reserve(samples.len() * WIDTH);
    for piece in pieces(samples.len(), cuts) {
        feed(block.input(), samples, 1, &piece, &[]);
        feed(
            block.phase(),
            phases,
            1,
            &piece,
            &[(retune_at, command_tag(LmsCommand::Cutoff(200.0)))],
        );
        block.run();
    }
    block.output().take().0
}

#[test]
fn each_coefficient_rises_as_a_first_order_low_pass() {
    let signal = Signal::new(RATE, 400.0)
        .harmonic(1, 2.0, 30.0)
        .harmonic(3, 1.0, -100.0);
    let mut block = mocked(50.0);
    assert_eq!(block.post("cutoff", Pmt::F64(2.0)).unwrap(), Pmt::Ok);
    let estimates = run(
        block,
        &signal.samples(16_000),
        &signal.phases(16_000),
        usize::MAX,
        WHOLE,
    );
    for (n, estimates) in estimates.chunks(WIDTH).enumerate() {
        let rise = 1.0 - (-2.0 * (n + 1) as f64 / RATE).exp();
        assert_near(
            (estimates[1] - Complex64::from_polar(2.0 * rise, 30_f64.to_radians())).norm(),
            0.0,
            4e-3,
        );
        assert_near(
            (estimates[3] - Complex64::from_polar(rise, -100_f64.to_radians())).norm(),
            0.0,
            4e-3,
        );
    }
}

#[test]
fn it_converges_exactly_and_outlives_a_nan() {
    let signal = Signal::new(RATE, 31.7)
        .harmonic(0, -0.3, 0.0)
        .harmonic(1, 2.0, 0.0)
        .harmonic(2, 0.5, 90.0);
    let mut samples = signal.samples(16_000);
    samples[100] = f32::NAN;
    let estimates = run(
        mocked(20.0),
        &samples,
        &signal.phases(16_000),
        usize::MAX,
        WHOLE,
    );
    let expected =
        [(-0.3, 0.0), (2.0, 0.0), (0.0, 0.5), (0.0, 0.0)].map(|(re, im)| Complex64::new(re, im));
    estimates
        .rchunks(WIDTH)
        .next()
        .unwrap()
        .iter()
        .zip(expected)
        .for_each(|(found, expected)| assert_near((found - expected).norm(), 0.0, 1e-7));
}

#[test]
fn a_cutoff_at_which_it_diverges_is_refused() {
    assert_eq!(
        mocked(1999.0).post("cutoff", Pmt::F64(2000.0)).unwrap(),
        Pmt::InvalidValue
    );
    assert!(
        Lms::from_cutoff(RATE, 7, 1000.0)
            .unwrap_err()
            .to_string()
            .contains("diverges")
    );
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn cuts_do_not_matter(cuts in cuts(), at in 0..3000_usize, seed: u64) {
        let signal = Signal::new(RATE, 77.7).harmonic(1, 1.0, 10.0).noise(0.1, seed);
        let with = |cuts| run(mocked(30.0), &signal.samples(3000), &signal.phases(3000), at, cuts);
        prop_assert_eq!(with(&cuts), with(WHOLE));
    }
}
