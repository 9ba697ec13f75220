//! The harmonized loop wired by hand, with stock FutureSDR blocks around it. It needs
//! `puresine-blocks` alone.

use futuresdr::blocks::{Apply, Head, VectorSink};
use futuresdr::prelude::*;
use puresine_blocks::device::rig::{
    Converters, Exciter, Mode, Model, Mounting, Sensor, Spring, VirtualRig,
};
use puresine_blocks::device::{Channel, DriveLimits, Link};
use puresine_blocks::dsp::{HarmonicPi, Harmonics, LevelPi, Limiter, Lms, Nco, Series};
use puresine_blocks::{
    Estimator, Guard, HarmonicController, LevelController, Oscillator, Synthesizer,
};

const RATE: f64 = 8000.0;
const HZ: f64 = 10.0;
const ORDER: usize = 7;
const LIMIT_V: f64 = 10.0;

/// The paper's beam, with 1 ms of latency.
fn rig() -> Result<VirtualRig> {
    let exciter = Exciter {
        mass_kg: 0.057,
        resistance_ohm: 2.0,
        force_constant_n_per_a: 6.78,
        frequency_hz: 66.43,
        damping_ratio: 0.935,
    };
    let modes = [8.9, 31.7].map(|frequency_hz| Mode {
        frequency_hz,
        damping_ratio: 0.01,
    });
    let mut model = Model::new(
        exciter,
        modes.into(),
        Mounting::Stinger(vec![0.125, -0.575]),
    );
    model.springs.push(Spring {
        shape: vec![5.34, 4.67],
        quadratic: 0.0,
        cubic: 2.517e6,
    });
    Ok(VirtualRig::new(
        &model,
        vec![Sensor::Force.into()],
        Converters::ideal(RATE, 0.001),
    )?)
}

fn main() -> Result<()> {
    let link = Link::open(
        Box::new(rig()?),
        vec![Channel::new("force", [0])],
        DriveLimits::new(LIMIT_V, 0.5)?,
    )?;
    link.set_latency(8); // On real hardware, a loop check measures this.
    let (source, sink) = link.blocks();
    let estimator = Estimator::new(Lms::from_cutoff(RATE, ORDER, 5.6)?);
    let level = LevelController::new(LevelPi::new(RATE, 2.0, 0.2, 0.99 * LIMIT_V)?, ORDER);
    let pi = HarmonicPi::new(RATE, ORDER, &[3, 5, 7], 0.99 * LIMIT_V)?.with_gains(0.88, 3.3)?;
    let harmonics = HarmonicController::new(pi);
    let zeros = Apply::new(|_: &f32| 0.0_f32);
    let oscillator = Oscillator::new(Nco::new(RATE, HZ)?);
    let synthesizer = Synthesizer::new(Series::new(RATE, ORDER)?);
    let guard = Guard::new(Limiter::new(RATE, LIMIT_V, 0.5)?);
    // When `head` ends, so does the flowgraph, and the link fades the drive out.
    let (head, force) = (
        Head::<f32>::new(60 * RATE as u64),
        VectorSink::<f32>::new(0),
    );

    let mut fg = Flowgraph::new();
    connect!(fg,
        source.outputs[0] > estimator > level > fundamental.harmonics;
        source.phase > phase.estimator > harmonics > synthesizer > guard > sink;
        source.drive > zeros > oscillator > phase.synthesizer;
        oscillator > phase.sink;
        guard.tripped | trip.sink;
        source.outputs[0] > head > force
    );
    let fg = puresine_blocks::runtime().run(fg)?;

    let last_ten_seconds = fg.block(&force)?.items()[50 * RATE as usize..].to_vec();
    let fit = Harmonics::fit(&last_ten_seconds, RATE, HZ, ORDER).expect("a hundred periods");
    println!(
        "force {:.5} N, residual {:.1e}",
        fit.amplitude(1),
        fit.residual()
    );
    assert!(
        link.fault().is_none() && (fit.amplitude(1) - 2.0).abs() < 1e-3 && fit.residual() < 1e-4
    );
    Ok(())
}
