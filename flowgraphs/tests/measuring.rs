//! The measuring and supervising blocks on synthetic signals.

use futuresdr::blocks::{NullSink, VectorSource};
use futuresdr::prelude::*;
use futuresdr::runtime::mocker::{Mocker, Reader, Writer};
use puresine_blocks::device::FaultKind;
use puresine_blocks::dsp::Phase;
use puresine_blocks::testing::Signal;
use puresine_flowgraphs::results::{Point, Status};
use puresine_flowgraphs::{Meter, Segment, Spec, Step, SupervisedLoop, testing};

const RATE: f64 = 4000.0;
const HZ: f64 = 10.3;

fn tone(amplitude: f64, phase_deg: f64) -> Signal {
    Signal::new(RATE, HZ).harmonic(1, amplitude, phase_deg)
}

/// The first point that a meter makes of a force, held to 1 N, and of a response that lags by 30°.
fn first_point(force: Signal, frames: usize) -> Option<Point> {
    let mut state = testing::holding(HZ, 1.0);
    state.setup.spec.test.max_periods = Some(100.0);
    let meter = Meter::<Reader<_>, Reader<_>, Writer<_>, Writer<_>>::with_buffers(
        state,
        Step::new(HZ, 1.0),
    );
    let mut meter = Mocker::new(meter);
    meter.phase().set(force.phases(frames));
    for (port, signal) in meter
        .inputs()
        .iter_mut()
        .zip([tone(0.5, 0.0), force, tone(3.0, -30.0)])
    {
        port.set(signal.samples(frames));
    }
    meter.tagged_phase().reserve(frames);
    meter.pace().reserve(frames);
    meter.run();
    let Pmt::Any(point) = meter.messages().remove(1).into_iter().next()? else {
        panic!("not a point");
    };
    point.downcast_ref::<Point>().cloned()
}

#[test]
fn a_meter_judges_what_has_settled() {
    let point = first_point(tone(1.0, 0.0), 60_000).unwrap();
    let frf = point.frf("tip").unwrap();
    assert_eq!((point.status, point.frequency_hz), (Status::Ok, HZ));
    assert!((frf.norm() - 3.0).abs() < 1e-5 && (frf.arg().to_degrees() + 30.0).abs() < 1e-4);

    let distorted = first_point(tone(1.0, 0.0).harmonic(3, 0.02, 0.0), 60_000).unwrap();
    assert!(!distorted.status.is_ok() && (distorted.distortion - 0.02).abs() < 1e-6);
    assert!(!first_point(tone(1.1, 0.0), 60_000).unwrap().status.is_ok());
    assert_eq!(first_point(tone(1.0, 0.0), 2000), None);
}

#[test]
fn a_segment_is_made_from_samples() {
    let force = tone(2.0, 0.0).harmonic(3, 0.1, 45.0);
    let (phases, signals) = (
        force.phases(1700),
        [tone(0.5, 0.0).samples(1700), force.samples(1700)],
    );
    let segment = Segment::from_samples(&phases, &signals, 5).unwrap();
    assert!((segment.excitation().thd() - 0.05).abs() < 1e-6);
    assert!(Segment::from_samples(&phases[1..], &signals, 5).is_err());
    assert!(Segment::from_samples(&phases, &signals[..1], 5).is_err());
}

/// The fault that a supervisor finds in a force that vanishes after `lasts_s` of a minute.
fn supervise(lasts_s: f64) -> Result<Option<FaultKind>> {
    let spec = Spec::parse(&format!(
        r#"
        excitation = {{ level = 1.0 }}
        limits = {{ drive_v = 5.0 }}
        control = {{ level_ki = 0.1 }}
        test = {{ kind = "dwell", frequency_hz = {HZ}, duration_s = 20 }}
        [device]
        kind = "virtual"
        sample_rate_hz = {RATE}
        exciter = {{ mass_kg = 0.05, resistance_ohm = 2, force_constant_n_per_a = 7, frequency_hz = 40, damping_ratio = 0.5 }}
        structure = {{ frequencies_hz = [20], damping_ratios = [0.02], drive_point = "tip", shapes = {{ tip = [0.5] }} }}
    "#
    ))?;
    let link = spec.link(spec.open_device()?)?;
    let test = SupervisedLoop::new(&link, &spec)?;
    let gain = test.state().setup.check.responses[0].at(HZ);
    let (meter, supervisor) = test.blocks();
    let frames = 60 * RATE as usize;
    let mut force = tone(1.0, gain.arg().to_degrees()).samples(frames);
    force[(lasts_s * RATE) as usize..].fill(0.0);
    let force = VectorSource::<f32>::new(force);
    let drive = VectorSource::<f32>::new(tone(1.0 / gain.norm(), 0.0).samples(frames));
    let phase = VectorSource::<Phase>::new(tone(1.0, 0.0).phases(frames));
    let (tags, zeros) = (NullSink::<Phase>::new(), NullSink::<f32>::new());
    let mut fg = Flowgraph::new();
    connect!(fg,
        phase > phase.meter; drive > inputs[0].meter; force > inputs[1].meter;
        meter.tagged_phase > tags; meter.pace > zeros; supervisor
    );
    puresine_blocks::runtime().run(fg)?;
    Ok(link.fault().map(|fault| fault.kind))
}

#[test]
fn a_supervisor_trips_the_link_when_the_force_vanishes() {
    assert_eq!(supervise(60.0).unwrap(), None);
    assert_eq!(supervise(10.0).unwrap(), Some(FaultKind::SensorLost));
}
