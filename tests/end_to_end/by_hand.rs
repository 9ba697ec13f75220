//! The measuring and supervising blocks, in flowgraphs that no session has made.

#[allow(dead_code, reason = "its main function is run as an example")]
#[path = "../../examples/supervised_by_hand.rs"]
mod supervised_by_hand;

use crate::spy::{Mishap, Spy};
use crate::support::*;
use futuresdr::blocks::{Fir, FirBuilder};
use futuresdr::prelude::*;
use puresine::blocks::device::{Fault, FaultKind, Link};
use puresine::results::Point;
use puresine::{HarmonizedLoop, Session, Spec};

const RATIOS: [f64; 3] = [0.95, 1.0, 1.05];

/// The points, the fault and the drive of `run`, with a mishap from the drive sample `cue` on.
fn spied<T>(
    spec: &Spec,
    mishap: Mishap,
    cue: usize,
    run: impl FnOnce(&Link) -> T,
) -> (T, Option<Fault>) {
    let spy = Spy::new(spec, mishap, cue);
    let drive = spy.drive.clone();
    let link = spec.link(Box::new(spy)).unwrap();
    let outcome = run(&link);
    assert_faded(
        &drive.lock().unwrap(),
        spec.loop_rate_hz(),
        9.5,
        spec.limits.drive_v,
    );
    (outcome, link.fault())
}

fn by_hand(spec: &Spec, mishap: Mishap, cue: usize) -> (Vec<Point>, Option<Fault>) {
    spied(spec, mishap, cue, |link| {
        supervised_by_hand::measure(link, spec).unwrap()
    })
}

#[test]
fn its_points_are_a_sessions_bit_for_bit() {
    let spec = quick_beam(&RATIOS);
    let (points, fault) = by_hand(&spec, Mishap::NONE, 0);
    assert_eq!((points, fault), (ok_points(run(spec)), None));
}

#[test]
fn it_fades_out_on_a_pulled_sensor_and_on_a_slip_that_it_cannot_mend() {
    let spec = quick_beam(&RATIOS);
    let first = &ok_points(run(spec.clone()))[0];
    let cue = ((first.end_s + 2.0) * spec.loop_rate_hz()) as usize;
    // No link makes up for more than two seconds.
    let slip = Mishap::Slip((2.2 * spec.loop_rate_hz()) as isize);
    for (mishap, kinds) in [
        (
            Mishap::Fade { input: 0, to: 0.0 },
            &[FaultKind::SensorLost][..],
        ),
        (Mishap::Fade { input: 1, to: 0.0 }, &[FaultKind::SensorLost]),
        (slip, &[FaultKind::Mismatch, FaultKind::SensorLost]),
    ] {
        let (points, fault) = by_hand(&spec, mishap, cue);
        assert!(
            fault
                .as_ref()
                .is_some_and(|fault| kinds.contains(&fault.kind)),
            "{mishap:?}: {fault:?}"
        );
        assert_eq!(points, std::slice::from_ref(first));
    }
}

#[test]
fn it_fades_out_on_divergence() {
    let mut spec = quick_beam(&RATIOS);
    spec.device.latency_ms = Some(40.0);
    (spec.control.kp, spec.control.ki) = (Some(2.0), Some(40.0));
    let (points, fault) = by_hand(&spec, Mishap::NONE, 0);
    assert_eq!(
        (points.len(), fault.map(|fault| fault.kind)),
        (0, Some(FaultKind::Diverged))
    );
}

/// Runs a harmonized loop for a minute and a half, and returns the force's peak at the end.
fn harmonized(builder: &HarmonizedLoop, link: &Link) -> f32 {
    let mut flowgraph = Flowgraph::new();
    builder.wire(&mut flowgraph, link).unwrap();
    let runtime = puresine::blocks::runtime();
    let running = runtime.start(flowgraph).unwrap();
    let peak_after = |seconds: u64| {
        let end = link.frames() + seconds * 2000;
        wait_until(|| link.frames() > end || link.check().is_err());
        link.take_peaks()[0]
    };
    peak_after(80);
    // The supervisor takes the peaks too, so one look may see only a part of a period.
    let peak = [1; 10].map(peak_after).into_iter().fold(0.0, f32::max);
    link.stop();
    running.wait().unwrap();
    peak
}

#[test]
fn the_builders_loop_is_supervised_too() {
    let (spec, cue) = (quick_beam(&RATIOS), 60 * 2000);
    let builder = HarmonizedLoop::new(8.5, 1.0, &[2, 3, 4, 5]);
    let kind = |builder: &HarmonizedLoop, mishap| {
        let fault = spied(&spec, mishap, cue, |link| harmonized(builder, link)).1;
        fault.map(|fault| fault.kind)
    };
    assert_eq!(
        kind(&builder, Mishap::Fade { input: 0, to: 0.0 }),
        Some(FaultKind::SensorLost)
    );
    assert_eq!(
        kind(&builder.clone().gains(0.0, 60.0), Mishap::NONE),
        Some(FaultKind::Diverged)
    );

    // Thirty frames turn the third harmonic by more than a right angle.
    let xrun = Mishap::Xrun {
        frames: 30,
        every: usize::MAX,
    };
    let (peak, fault) = spied(&spec, xrun, cue, |link| harmonized(&builder, link));
    assert_eq!(fault, None);
    assert_within(peak.into(), 1.0, 0.005);
}

#[test]
fn a_block_that_needs_more_samples_than_a_turn_gives_is_named() {
    let spec = quick_beam(&RATIOS);
    let filter: Fir<f32, f32, f32, _> = FirBuilder::fir(vec![1.0_f32 / 64.0; 64]);
    let outcome = Session::new(spec)
        .on_input("force", filter)
        .run()
        .unwrap()
        .run
        .outcome;
    assert_eq!(outcome.fault.as_deref(), Some("flowgraph"));
    assert!(
        outcome
            .message
            .contains("the block `Fir` waits for more than the"),
        "{}",
        outcome.message
    );
}
