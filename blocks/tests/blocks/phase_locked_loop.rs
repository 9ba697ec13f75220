use crate::mock::*;
use futuresdr::runtime::Pmt;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::dsp::{Adjustable, Pll, PllCommand};
use puresine_blocks::{Complex64, PhaseLockedLoop};
use std::f64::consts::{FRAC_PI_2, TAU};

/// The offsets for these errors in lag, with kp = 50, ki = 20 and a range of 1 Hz, and the messages.
fn run(errors: &[f64], cuts: &[usize]) -> (Vec<f32>, Vec<Pmt>) {
    let mut block = Mocker::new(PhaseLockedLoop::<Reader<_>, Writer<f32>>::with_buffers(
        Pll::new(RATE, 50.0, 20.0, 1.0).unwrap(),
        1,
    ));
    assert_eq!(block.post("engage", Pmt::Bool(true)).unwrap(), Pmt::Ok);
    let excitation = [Complex64::ZERO, Complex64::cis(2.5)].repeat(errors.len());
    let response: Vec<_> = errors
        .iter()
        .flat_map(|error| {
            [
                Complex64::ZERO,
                0.01 * Complex64::cis(2.5 - FRAC_PI_2 + error),
            ]
        })
        .collect();
    block.output().reserve(errors.len());
    for piece in pieces(errors.len(), cuts) {
        feed(block.input(), &excitation, 2, &piece, &[]);
        feed(block.response(), &response, 2, &piece, &[]);
        block.run();
    }
    (block.output().take().0, block.messages().remove(0))
}

#[test]
fn too_little_lag_raises_the_frequency_by_the_pi_law() {
    let (offsets, messages) = run(&[&[0.0][..], &[0.05; 8000]].concat(), WHOLE);
    assert_near(offsets[8000].into(), 0.05 * (50.0 + 20.0) / TAU, 1e-6);
    assert!(messages.is_empty());
}

#[test]
fn at_a_bound_it_reports_lost_lock_and_does_not_wind_up() {
    let (offsets, messages) = run(&[&[0.1; 80_000][..], &[-0.01; 16_000]].concat(), &[1000]);
    assert_eq!(offsets[79_999], 1.0);
    assert_near(
        offsets[95_999].into(),
        1.0 - (0.11 * 50.0 + 0.01 * 20.0 * 2.0) / TAU,
        1e-6,
    );
    assert_eq!(messages, [Pmt::Bool(true), Pmt::Bool(false)]);
}

#[test]
fn a_lag_that_stays_over_45_degrees_off_is_lost_lock_too() {
    let mut pll = Pll::new(RATE, 50.0, 0.0, 1.0).unwrap();
    pll.apply(&PllCommand::Engage(true)).unwrap();
    for (error, is_lost) in [(0.78, false), (0.79, true)] {
        (0..8100).for_each(|_| _ = pll.step(Complex64::ONE, Complex64::cis(error - FRAC_PI_2)));
        assert_eq!(pll.has_lost_lock(), is_lost);
    }
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn cuts_do_not_matter(cuts in cuts(), errors in prop::collection::vec(-3.0..3.0, 2000)) {
        prop_assert_eq!(run(&errors, &cuts), run(&errors, WHOLE));
    }
}
