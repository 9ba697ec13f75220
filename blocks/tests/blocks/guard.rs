use crate::mock::*;
use futuresdr::runtime::Pmt;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::Guard;
use puresine_blocks::dsp::Limiter;
use std::f64::consts::PI;

const RAMP: usize = 80;

/// A mocked input always counts as ended, so here the output's room makes the cuts.
fn run(asked: &[f32], cuts: &[usize]) -> (Vec<f32>, Vec<Pmt>) {
    let mut block = Mocker::new(Guard::<Reader<f32>, Writer<f32>>::with_buffers(
        Limiter::new(RATE, 0.1, RAMP as f64 / RATE).unwrap(),
    ));
    block.input().set(asked.to_vec());
    let mut drive = Vec::new();
    for piece in pieces(asked.len() + 2 * RAMP, cuts) {
        block.output().reserve(piece.len());
        block.run();
        drive.extend(block.output().take().0);
    }
    (drive, block.messages().remove(0))
}

fn ramp(n: usize) -> f64 {
    0.5 - 0.5 * (PI * n as f64 / RAMP as f64).cos()
}

#[test]
fn it_starts_and_ends_on_half_cosines() {
    let (drive, messages) = run(&[0.0625; 200], WHOLE);
    assert_eq!((drive.len(), messages.len()), (200 + RAMP, 0));
    for (n, &volts) in drive.iter().enumerate() {
        assert_near(
            volts.into(),
            0.0625 * ramp((n + 1).min(RAMP).min(199 + RAMP - n)),
            1e-8,
        );
    }
}

#[test]
fn a_bad_sample_trips_it_for_good() {
    // The nearest f32 to 0.1 is above the limit.
    for (bad, cause) in [
        (f32::NAN, "finite"),
        (f32::NEG_INFINITY, "finite"),
        (0.1, "limit"),
    ] {
        let (drive, messages) = run(&[&[0.0625; 100][..], &[bad], &[-0.09; 500]].concat(), WHOLE);
        assert_eq!(drive.len(), 100 + RAMP);
        (0..RAMP)
            .for_each(|n| assert_near(drive[100 + n].into(), 0.0625 * ramp(RAMP - 1 - n), 1e-8));
        assert!(matches!(&messages[..], [Pmt::String(text)] if text.contains(cause)));
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn nothing_gets_past_it_however_it_is_cut(cuts in cuts(), asked in prop::collection::vec(prop_oneof![300 => -0.1..0.1_f32, 1 => prop::num::f32::ANY], 0..900)) {
        let (drive, _) = run(&asked, &cuts);
        prop_assert!(drive.iter().all(|&volts| f64::from(volts).abs() <= 0.1) && drive.last() == Some(&0.0));
        prop_assert_eq!(drive, run(&asked, WHOLE).0);
    }
}
