//! Blocks of your own in a supervised test: a filter on the force, and a dither in the drive.

use puresine::blocks::testing::Noise;
use puresine::futuresdr::blocks::Apply;
use puresine::{Chain, Session, Spec};
use std::f64::consts::TAU;

/// A first-order low-pass. The loop check sees the sensor without it, so its corner must lie far
/// enough above the harmonics to leave their phase nearly alone.
fn low_pass(corner_hz: f64, sample_rate_hz: f64) -> Chain {
    let (share, mut output) = (1.0 - (-TAU * corner_hz / sample_rate_hz).exp() as f32, 0.0);
    let filter: Apply<_, f32, f32> = Apply::new(move |force: &f32| {
        output += share * (force - output);
        output
    });
    filter.into()
}

/// White noise. The block gets a zero for each sample that the loop needs.
fn dither(rms_v: f64) -> Chain {
    let mut noise = Noise::from_seed(1);
    let source: Apply<_, f32, f32> = Apply::new(move |_: &f32| (rms_v * noise.sample()) as f32);
    source.into()
}

/// The test, with every protection of a session in force.
pub fn session(spec: Spec) -> Session {
    let filter = low_pass(800.0, spec.loop_rate_hz());
    Session::new(spec)
        .on_input("force", filter)
        .add_to_drive(dither(2e-4))
        .column("dither_rms_v", |_, window| {
            window.whole().drive().remainder_rms
        })
}

fn main() -> puresine::Result<()> {
    let mut spec = Spec::parse(include_str!("specs/settling.toml"))?;
    spec.test.frequencies_hz = Some(vec![9.0, 9.5, 10.0]);
    let results = session(spec).run()?;
    for point in &results.points {
        let (percent, dither_v) = (100.0 * point.distortion, point.columns[0].1);
        println!(
            "{} Hz: {}, distortion {percent:.3} %, dither {dither_v:.1e} V",
            point.frequency_hz, point.status
        );
    }
    anyhow::ensure!(
        results.run.outcome.state == puresine::results::State::Done,
        results.run.outcome.message
    );
    Ok(())
}
