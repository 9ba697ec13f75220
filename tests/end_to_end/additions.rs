//! The user's blocks, laws, monitors and columns in a session.
#![allow(dead_code, reason = "the examples' main functions are run as programs")]

#[path = "../../examples/custom_law.rs"]
mod custom_law;
#[path = "../../examples/supervised_block.rs"]
mod supervised_block;

use crate::faults::{CUE, aborts_with, beam};
use crate::spy::{Mishap, spy_on};
use crate::support::*;
use futuresdr::blocks::{Apply, Head, Sink};
use puresine::blocks::Complex64;
use puresine::blocks::device::{Fault, FaultKind};
use puresine::blocks::dsp::Feedback;
use puresine::parts::{LoopState, Monitor, Outbox};
use puresine::{Chain, Segment, Session, Spec};
use std::sync::{Arc, Mutex};

fn apply(change: impl FnMut(&f32) -> f32 + Send + 'static) -> Chain {
    Apply::<_, f32, f32>::new(change).into()
}

/// Counts calls, and does `misdeed` at about the cue.
fn countdown(calls_per_frame: usize, misdeed: fn()) -> impl FnMut() + Send {
    let mut calls = 0..(CUE - 40_000) * calls_per_frame;
    move || calls.next().map_or_else(misdeed, drop)
}

fn stall() {
    loop {
        std::thread::park();
    }
}

#[test]
fn the_examples_fade_out_on_a_pulled_sensor() {
    for session in [supervised_block::session, custom_law::session] {
        for input in [0, 1] {
            let (_, drive) = aborts_with(
                session,
                beam(),
                Mishap::Fade { input, to: 0.0 },
                "sensor-lost",
                1,
            );
            assert_below(peak(&drive[CUE..]), 2.0 * peak(&drive[CUE - 1000..CUE]));
        }
    }
}

#[test]
fn the_examples_fade_out_when_a_users_block_or_law_panics_or_stalls() {
    type Place = fn(Session, Chain) -> Session;
    let places: [Place; 3] = [
        |session, block| session.on_input("force", block),
        Session::in_drive,
        Session::add_to_drive,
    ];
    std::thread::scope(|scope| {
        for misdeed in [|| panic!("a user's bug"), stall] {
            for (session, place) in [supervised_block::session, custom_law::session]
                .into_iter()
                .flat_map(|session| places.map(|place| (session, place)))
            {
                let mut count = countdown(1, misdeed);
                let block = apply(move |&sample| (count(), sample).1);
                scope.spawn(move || {
                    aborts_with(
                        |spec| place(session(spec), block),
                        beam(),
                        Mishap::NONE,
                        "flowgraph",
                        1,
                    )
                });
            }
            let mut count = countdown(6, misdeed);
            let law = move |now: &Feedback| (count(), now.error_v * now.sample_s).1;
            aborts_with(
                |spec| Session::new(spec).harmonic_law(law),
                beam(),
                Mishap::NONE,
                "flowgraph",
                1,
            );
        }
    });
}

#[test]
fn a_block_that_asks_for_too_much_or_nan_trips_the_drive() {
    for volts in [11.0, f32::NAN] {
        let mut frames = 0..CUE - 40_000;
        let block = apply(move |_| frames.next().map_or(volts, |_| 0.0));
        aborts_with(
            |spec| Session::new(spec).add_to_drive(block),
            beam(),
            Mishap::NONE,
            "drive-limit",
            1,
        );
    }
}

#[test]
fn blocks_that_change_nothing_leave_the_drive_as_it_is_and_a_listener_hears_it() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let kept = heard.clone();
    let listener =
        Chain::from(Head::<f32>::new(50_000)).then(Sink::<_, f32>::new(move |volts: &f32| {
            kept.lock().unwrap().push(*volts)
        }));
    let session = |spec| {
        Session::new(spec)
            .on_input("x3", apply(|&x| x))
            .in_drive(apply(|&x| x))
            .add_to_drive(apply(|&x| x))
            .listen("drive", listener)
    };
    let ((plain, plain_drive), (results, drive)) = (
        spy_on(Session::new, beam(), Mishap::NONE, 0),
        spy_on(session, beam(), Mishap::NONE, 0),
    );
    assert!(ok_points(results) == ok_points(plain) && drive[..CUE] == plain_drive[..CUE]);
    let heard = heard.lock().unwrap();
    assert!(
        heard.len() == 50_000
            && peak(&heard) > 0.5
            && drive.windows(50_000).any(|played| played == *heard)
    );
}

#[test]
fn a_block_on_an_input_is_in_the_loop_and_in_the_results() {
    let mut spec = beam();
    spec.control.level_ki = Some(0.2);
    let session = Session::new(spec)
        .on_input("force", apply(|force| 0.8 * force))
        .on_input("x3", apply(|x| 1e3 * x));
    let mut stronger = beam();
    stronger.excitation.level = Some(2.5);
    for (point, truth) in ok_points(session.run().unwrap())
        .iter()
        .zip(ok_points(run(stronger)))
    {
        assert_within(
            amplitude(point, "x3", 1),
            1e3 * amplitude(&truth, "x3", 1),
            2e-7,
        );
    }
}

#[test]
fn laws_of_the_users_reach_the_reference_and_idle_ones_do_not() {
    let level_law = |now: &Feedback| 2.0 * now.error_v * now.sample_s;
    let spec = || quick_beam(&[1.0, 1.05, 1.1]);
    for point in ok_points(
        custom_law::session(spec())
            .level_law(level_law)
            .run()
            .unwrap(),
    ) {
        assert_within(
            amplitude(&point, "x3", 1),
            reference("main-upper", point.frequency_hz)[0],
            9e-5,
        );
    }
    let idle = |_: &Feedback| Complex64::ZERO;
    for (session, status) in [
        (Session::new(beam()).harmonic_law(idle), "distorted"),
        (Session::new(beam()).level_law(idle), "offlevel"),
    ] {
        assert_eq!(session.run().unwrap().points[0].status.to_string(), status);
    }
}

/// Stops at a stroke of the first response, in metres.
struct Stroke(f64);

impl Monitor for Stroke {
    fn watch(&mut self, segment: &Segment, _: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        (segment.channels()[1].amplitude(1) < self.0)
            .then_some(())
            .ok_or(Fault::new(FaultKind::PeakLimit, "too far"))
    }
}

#[test]
fn a_users_monitor_stops_the_test_and_a_users_column_is_kept() {
    let session = |spec| {
        supervised_block::session(spec)
            .monitor(Stroke(0.0045))
            .column("=a;b", |point, _| 2.0 * point.frequency_hz)
    };
    let (results, _) = aborts_with(session, beam(), Mishap::NONE, "peak-limit", 1);
    let point = &results.points[0];
    assert_within(point.columns[0].1, 2e-4, 0.05);
    assert_eq!(point.columns[1], ("=a;b".into(), 2.0 * point.frequency_hz));
}

#[test]
fn an_addition_that_does_not_fit_is_refused_before_anything_is_driven() {
    type Build = fn(Spec) -> Session;
    let misfits: [(Build, &str); 4] = [
        (
            |spec| Session::new(spec).on_input("x9", apply(|&x| x)),
            "force, x3",
        ),
        (
            |spec| Session::new(spec).in_drive(Head::<u8>::new(1)),
            "in the drive",
        ),
        (
            |spec| Session::new(spec).listen("force", apply(|&x| x)),
            "sink",
        ),
        (
            |spec| Session::new(spec).column("Force_h1_amp", |_, _| 0.0),
            "Force_h1_amp",
        ),
    ];
    for (session, cause) in misfits {
        let refusal = session(beam()).run().unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
