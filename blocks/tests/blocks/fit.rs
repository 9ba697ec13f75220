use crate::mock::*;
use proptest::prelude::*;
use puresine_blocks::Complex64;
use puresine_blocks::dsp::Harmonics;
use puresine_blocks::testing::Signal;

proptest! {
    #![proptest_config(seeded(50))]

    #[test]
    fn there_is_no_leakage_at_any_frequency_or_length(hz in 5.0..550.0, periods in 1.1..40.0, degrees in -180.0..180.0_f64) {
        let signal = Signal::new(RATE, hz).harmonic(0, 0.7, 0.0).harmonic(1, 2.0, 10.0).harmonic(7, 1e-3, degrees);
        let fit = Harmonics::fit(&signal.samples((periods * RATE / hz) as usize + 1), RATE, hz, 7).unwrap();
        assert_near((fit.coefficients[7] - Complex64::from_polar(1e-3, degrees.to_radians())).norm(), 0.0, 2e-7);
        assert_near(fit.coefficients[0].re, 0.7, 2e-7);
        assert_near(fit.residual(), 5e-4, 2e-7);
    }
}

#[test]
fn the_residual_counts_what_lies_between_the_harmonics() {
    let (tone, stray) = (
        Signal::new(RATE, 50.0).harmonic(1, 2.0, 0.0),
        Signal::new(RATE, 125.0).harmonic(1, 1.0, 0.0),
    );
    let samples: Vec<f32> = tone
        .samples(8000)
        .iter()
        .zip(stray.samples(8000))
        .map(|(tone, stray)| tone + stray)
        .collect();
    let fit = Harmonics::fit(&samples, RATE, 50.0, 7).unwrap();
    assert_near(fit.thd(), 0.0, 1e-6);
    assert_near(fit.residual(), 0.5, 1e-6);
}

#[test]
fn harmonics_that_cannot_be_told_apart_give_no_fit() {
    let samples = Signal::new(RATE, 1000.0).harmonic(1, 1.0, 0.0).samples(800);
    assert!(Harmonics::fit(&samples, RATE, 1000.0, 3).is_some());
    assert!(
        Harmonics::fit(&samples, RATE, 1000.0, 4).is_none()
            && Harmonics::fit(&samples[..3], RATE, 1000.0, 3).is_none()
    );
}
