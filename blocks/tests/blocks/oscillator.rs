use crate::mock::*;
use futuresdr::runtime::Pmt;
use futuresdr::runtime::dev::Tag;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use proptest::prelude::*;
use puresine_blocks::dsp::{Lms, Nco, NcoCommand, Phase};
use puresine_blocks::{Complex64, Oscillator, command_tag};
use std::f64::consts::{PI, TAU};

fn mocked(hz: f64) -> Mocker<Oscillator<Reader<f32>, Writer<Phase>>> {
    Mocker::new(Oscillator::with_buffers(Nco::new(RATE, hz).unwrap()))
}

fn run(
    mut block: Mocker<Oscillator<Reader<f32>, Writer<Phase>>>,
    offsets: &[f32],
    tags: &[(usize, Tag)],
    cuts: &[usize],
) -> Vec<Phase> {
    block.output().reserve(offsets.len());
    for piece in pieces(offsets.len(), cuts) {
        feed(block.input(), offsets, 1, &piece, tags);
        block.run();
    }
    block.output().take().0
}

#[test]
fn the_phase_is_the_integral_of_a_half_cosine_ramp() {
    let mut block = mocked(10.0);
    assert_eq!(
        block.post("frequency", Pmt::F64(4000.0)).unwrap(),
        Pmt::InvalidValue
    );
    assert_eq!(block.post("frequency", Pmt::F64(30.0)).unwrap(), Pmt::Ok);
    for (n, phase) in run(block, &[0.5; 8000], &[], WHOLE).iter().enumerate() {
        assert_near(
            phase.frequency_hz,
            20.5 - 10.0 * (PI * (n + 1) as f64 / RATE).cos(),
            1e-9,
        );
        // A sum of samples is the integral from half a sample before the first.
        let turns = |t: f64| 20.5 * t - 10.0 / PI * (PI * t).sin();
        let expected = Complex64::cis(TAU * (turns((n as f64 + 0.5) / RATE) - turns(0.5 / RATE)));
        assert_near((phase.phasor - expected).norm(), 0.0, 1e-6);
    }
}

#[test]
fn sweeps_pass_the_arithmetic_or_geometric_mean_halfway() {
    for (logarithmic, halfway) in [(false, 25.0), (true, 20.0)] {
        let sweep = command_tag(NcoCommand::Sweep {
            end_hz: 40.0,
            duration_s: 1.0,
            logarithmic,
        });
        let phases = run(mocked(10.0), &[0.0; 9000], &[(100, sweep)], WHOLE);
        assert_eq!(
            (phases[99].frequency_hz, phases[8999].frequency_hz),
            (10.0, 40.0)
        );
        assert_near(phases[4099].frequency_hz, halfway, 1e-9);
    }
}

#[test]
fn a_billion_samples_cost_no_accuracy() {
    // 1237/65536 of a turn per sample, so that the true phase is known exactly.
    let (mut nco, mut lms) = (
        Nco::new(65536.0, 1237.0).unwrap(),
        Lms::from_cutoff(65536.0, 3, 500.0).unwrap(),
    );
    let truth: Vec<_> = (0..65536_u32)
        .map(|n| Complex64::cis(TAU * f64::from(n * 1237 % 65536) / 65536.0))
        .collect();
    let signal: Vec<f64> = truth
        .iter()
        .map(|phasor| 2.0 * phasor.re + 0.5 * phasor.powi(3).im)
        .collect();
    for &sample in signal.iter().cycle().take(1 << 30) {
        lms.step(sample, &nco.step(0.0));
    }
    for (&sample, &phasor) in signal.iter().zip(&truth) {
        let phase = nco.step(0.0);
        assert_near((phase.phasor - phasor).norm(), 0.0, 2e-15);
        assert_near(
            (lms.step(sample, &phase)[3] - Complex64::new(0.0, -0.5)).norm(),
            0.0,
            1e-13,
        );
    }
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn cuts_do_not_matter(cuts in cuts(), at in 0..3000_usize) {
        let tags = [(at, command_tag(NcoCommand::Frequency { hz: 55.0, ramp_s: 0.1 }))];
        prop_assert_eq!(run(mocked(20.0), &[0.25; 3000], &tags, &cuts), run(mocked(20.0), &[0.25; 3000], &tags, WHOLE));
    }
}
