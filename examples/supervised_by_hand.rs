//! A stepped sine wired by hand, with every watch that a session has. It prints judged points.

use futuresdr::blocks::NullSink;
use futuresdr::prelude::*;
use puresine::blocks::device::Link;
use puresine::results::Point;
use puresine::{Spec, SupervisedLoop, Update};

/// Runs the spec's test on a link with an excitation and one response, and returns its points.
pub fn measure(link: &Link, spec: &Spec) -> Result<Vec<Point>> {
    // This runs the loop check, from which each block gets its settings.
    let mut test = SupervisedLoop::new(link, spec)?;
    let (source, sink) = link.blocks();
    let estimator = test.estimator()?;
    let level = test.level_controller()?;
    let modal = test.modal_controller()?;
    let harmonics = test.harmonic_controller()?;
    let oscillator = test.oscillator()?;
    let synthesizer = test.synthesizer()?;
    let guard = test.guard()?;
    let updates = test.updates();
    let (meter, supervisor) = test.blocks();
    let unused = NullSink::<f32>::new();

    let mut fg = Flowgraph::new();
    connect!(fg,
        // The meter measures, and tags the phase with the supervisor's commands.
        source.phase > phase.meter;
        source.drive > inputs[0].meter;
        source.outputs[0] > inputs[1].meter;
        source.outputs[1] > inputs[2].meter;
        supervisor;
        meter.pace > unused;

        // The model's law holds the fundamental, and paces the oscillator.
        source.outputs[0] > estimator > level > fundamental.modal;
        meter.tagged_phase > phase.estimator;
        meter.tagged_phase > phase.modal;
        source.drive > inputs[0].modal;
        source.outputs[0] > inputs[1].modal;
        source.outputs[1] > inputs[2].modal;
        modal.offset > oscillator > phase.synthesizer;

        // One controller a harmonic cancels the rest.
        modal > fundamental.harmonics;
        estimator > harmonics > synthesizer > guard > sink;
        oscillator > phase.sink;
        guard.tripped | trip.sink
    );
    let runtime = puresine::blocks::runtime();
    let running = runtime.start(fg)?;

    let mut points = Vec::new();
    for update in updates {
        if let Update::Point(point) = update {
            let (hz, percent) = (point.frequency_hz, 100.0 * point.distortion);
            println!("{hz} Hz: {}, distortion {percent:.3} %", point.status);
            points.push(point);
        }
    }
    running.wait()?;
    Ok(points)
}

fn main() -> Result<()> {
    let mut spec = Spec::parse(include_str!("specs/settling.toml"))?;
    spec.test.frequencies_hz = Some(vec![8.5, 9.0, 9.5, 10.0]);
    let link = spec.link(spec.open_device()?)?;
    let points = measure(&link, &spec)?;
    // A fault has faded the drive out by now, and the link has kept it.
    link.fault().map_or(Ok(()), Err)?;
    assert!(points.len() == 4 && points.iter().all(|point| point.status.is_ok()));
    Ok(())
}
