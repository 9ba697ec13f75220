//! Each fault, injected, and judged by the drive samples that the device received.

use crate::spy::{Mishap, Spy, spy_on};
use crate::support::*;
use futuresdr::blocks::Apply;
use futuresdr::prelude::Flowgraph;
use puresine_blocks::device::{Fault, FaultKind};
use puresine_flowgraphs::results::{Results, State, Status};
use puresine_flowgraphs::{
    Bench, HarmonizedLoop, LoopCheck, Procedure, Session, Spec, Step, async_trait,
};
use std::sync::{Arc, Mutex};

const RATE: f64 = 2000.0;
/// A drive sample in the second point's hold.
pub const CUE: usize = 170_000;
const NOTHING: Mishap = Mishap::NONE;

pub fn beam() -> Spec {
    let mut spec = quick_beam(&[1.1, 1.15, 1.17]);
    (spec.test.hold_periods, spec.test.ramp_periods) = (Some(400.0), Some(30.0));
    spec
}

/// Runs into a folder, and checks the abort, the fade and that the folder holds all of it.
#[track_caller]
pub fn aborts_with(
    session: impl FnOnce(Spec) -> Session,
    spec: Spec,
    mishap: Mishap,
    fault: &str,
    points: usize,
) -> (Results, Vec<f32>) {
    let (sandbox, limit_v) = (Sandbox::new(), spec.limits.drive_v);
    let (results, drive) = spy_on(
        |spec| session(spec).folder(sandbox.path("out")).record(true),
        spec,
        mishap,
        CUE,
    );
    let outcome = &results.run.outcome;
    assert_eq!(
        (
            outcome.state,
            outcome.fault.as_deref(),
            results.points.len()
        ),
        (State::Aborted, Some(fault), points),
        "{}",
        outcome.message
    );
    assert_faded(&drive, RATE, 10.5, limit_v);
    assert_eq!(sandbox.results(), results);
    assert!(recorded(&sandbox.path("out"), 0).len() + 2500 > drive.len());
    (results, drive)
}

#[track_caller]
fn aborts(spec: Spec, mishap: Mishap, fault: &str, points: usize) -> (Results, Vec<f32>) {
    aborts_with(Session::new, spec, mishap, fault, points)
}

#[test]
fn an_open_loop_is_found_at_a_low_level() {
    let mut noisy = beam();
    (
        noisy.excitation.noise_rms,
        noisy
            .device
            .exciter
            .as_mut()
            .unwrap()
            .force_constant_n_per_a,
    ) = (Some(0.01), 1e-9);
    for (spec, mishap) in [
        (beam(), Mishap::Stick { input: 0, at: 0.3 }),
        (beam(), Mishap::Fade { input: 0, to: 1e-4 }),
        (noisy, NOTHING),
    ] {
        let (results, drive) = spy_on(Session::new, spec, mishap, 0);
        assert!(
            results.run.outcome.fault.as_deref() == Some("open-loop")
                && results.run.outcome.message.contains("amplifier is on")
        );
        let end = drive.iter().rposition(|&volts| volts != 0.0).unwrap();
        assert!(
            peak(&drive) <= 0.5001 && peak(&drive[end - 20..]) < 0.005 && drive.len() > end + 1
        );
    }
}

#[test]
fn response_control_does_not_start_on_a_dead_sensor_nor_run_away_on_a_lost_one() {
    let mut spec = example("response-control");
    (spec.device.sample_rate_hz, spec.test.hold_periods) = (RATE, Some(400.0));
    let mut deaf = spec.clone();
    deaf.responses[0].noise_rms = Some(1e-5);
    deaf.device
        .structure
        .as_mut()
        .unwrap()
        .shapes
        .insert("x3".into(), vec![0.0; 2]);
    for (spec, mishap) in [
        (deaf, NOTHING),
        (spec.clone(), Mishap::Stick { input: 1, at: 1e-4 }),
    ] {
        let (results, drive) = spy_on(Session::new, spec, mishap, 0);
        assert!(
            results.run.outcome.fault.as_deref() == Some("open-loop") && peak(&drive) <= 0.5001
        );
    }
    let (_, drive) = aborts(spec, Mishap::Fade { input: 1, to: 0.0 }, "sensor-lost", 1);
    assert_below(peak(&drive[CUE..]), 2.0 * peak(&drive[CUE - 1000..CUE]));
}

#[test]
fn a_lost_sensor_is_found_before_the_drive_has_doubled() {
    let mut eager = beam();
    eager.control.level_ki = Some(1.5);
    let losses = [
        Mishap::Stick { input: 0, at: 0.7 },
        Mishap::Fade { input: 0, to: 0.03 },
        Mishap::Fade { input: 1, to: 0.0 },
    ];
    for (spec, mishap) in losses
        .into_iter()
        .flat_map(|mishap| [(beam(), mishap), (eager.clone(), mishap)])
    {
        let (_, drive) = aborts(spec, mishap, "sensor-lost", 1);
        assert_below(peak(&drive[CUE..]), 2.0 * peak(&drive[CUE - 1000..CUE]));
    }
}

#[test]
fn a_response_that_was_never_connected_is_marked() {
    let (results, _) = spy_on(Session::new, beam(), Mishap::Stick { input: 1, at: 0.0 }, 0);
    assert!(
        results.points.len() == 3
            && results
                .points
                .iter()
                .all(|point| point.status == Status::NoSignal)
    );
}

#[test]
fn a_peak_limit_warns_and_then_aborts() {
    let mut spec = beam();
    (spec.responses[0].warn_peak, spec.responses[0].abort_peak) = (Some(0.003), Some(0.0045));
    let (results, _) = aborts(spec, NOTHING, "peak-limit", 1);
    assert_eq!(
        results
            .run
            .events
            .iter()
            .filter(|event| event.kind == "warning" && event.message.contains("x3"))
            .count(),
        1
    );
}

#[test]
fn a_clipped_input_aborts() {
    let mut spec = beam();
    spec.responses[0].full_scale = Some(0.0045);
    aborts(spec, NOTHING, "clipped", 1);
}

#[test]
fn nan_from_the_device_aborts() {
    aborts(
        beam(),
        Mishap::Stick {
            input: 0,
            at: f32::NAN,
        },
        "not-finite",
        1,
    );
    aborts(
        beam(),
        Mishap::Stick {
            input: 1,
            at: f32::INFINITY,
        },
        "not-finite",
        1,
    );
}

#[test]
fn a_device_that_goes_away_or_panics_still_gets_the_fade() {
    aborts(beam(), Mishap::Vanish, "device-lost", 1);
    aborts(beam(), Mishap::Panic, "device-lost", 1);
}

#[test]
fn a_level_out_of_reach_aborts_and_is_never_clipped() {
    let mut spec = beam();
    spec.limits.drive_v = 0.8;
    let (results, drive) = aborts(spec, NOTHING, "drive-limit", 0);
    assert!(results.run.outcome.message.contains("the level is only"));
    assert!(
        peak(&drive) > 0.78
            && !drive
                .windows(3)
                .any(|run| run[0].abs() > 0.7 && run[0] == run[1] && run[1] == run[2])
    );
}

#[test]
fn the_papers_gains_at_a_sound_cards_latency_abort_well_below_the_limit() {
    for latency_ms in [20.0, 80.0] {
        let mut spec = beam();
        (spec.control, spec.device.latency_ms) = (example("beam").control, Some(latency_ms));
        assert_below(peak(&aborts(spec, NOTHING, "diverged", 0).1), 6.0);
    }
}

#[test]
fn gains_that_may_adapt_are_halved_until_the_loop_is_stable() {
    let mut spec = beam();
    (spec.control, spec.device.latency_ms, spec.test.hold_periods) =
        (example("beam").control, Some(20.0), None);
    spec.control.adapt_harmonics = Some(true);
    let results = run(spec);
    assert!(results.run.events.iter().any(|event| event.kind == "gains"));
    ok_points(results);
}

/// Measures one point, then does something that a procedure must not.
struct Misbehaving(fn());

#[async_trait]
impl Procedure for Misbehaving {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let point = bench.measure(Step::new(10.0, 2.0)).await?;
        bench.report(point)?;
        (self.0)();
        bench.wait(1000.0).await
    }
}

#[test]
fn a_block_that_panics_or_stalls_does_not_keep_the_drive_on() {
    let stall = || loop {
        std::thread::park();
    };
    for misdeed in [Misbehaving(|| panic!("a block's bug")), Misbehaving(stall)] {
        aborts_with(
            |spec| Session::new(spec).procedure(misdeed),
            beam(),
            NOTHING,
            "flowgraph",
            1,
        );
    }
}

#[test]
fn a_panic_in_a_users_own_flowgraph_ends_in_a_fade_and_the_trip_latches() {
    let spec = beam();
    let (link, drive) = (
        spec.link(spec.open_device().unwrap()).unwrap(),
        Arc::new(Mutex::new(Vec::<f32>::new())),
    );
    let tapped = drive.clone();
    link.set_tap(Box::new(move |signals| {
        tapped.lock().unwrap().extend(signals[0]);
        Ok(())
    }));
    let mut flowgraph = Flowgraph::new();
    let blocks = HarmonizedLoop::new(9.5, 2.0, &[3])
        .wire(&mut flowgraph, &link)
        .unwrap();
    let mut samples = 0..20_000;
    let (faulty, end) = (
        flowgraph.add(Apply::new(move |_: &f32| samples.next().unwrap() as f32)),
        flowgraph.add(futuresdr::blocks::NullSink::<f32>::new()),
    );
    flowgraph
        .stream_dyn(blocks.source, "drive", faulty, "input")
        .unwrap();
    flowgraph
        .stream_dyn(faulty, "output", end, "input")
        .unwrap();
    assert!(puresine_blocks::runtime().run(flowgraph).is_err());
    assert_eq!(
        link.exchange(&[1.0; 100]).unwrap_err().kind,
        FaultKind::Interrupted
    );
    assert_faded(&drive.lock().unwrap(), RATE, 9.5, 10.0);
}

#[test]
fn after_an_xrun_the_point_is_measured_again_on_the_same_branch() {
    for frames in [0, 12, 130] {
        let (results, drive) = spy_on(
            Session::new,
            beam(),
            Mishap::Xrun {
                frames,
                every: usize::MAX,
            },
            CUE,
        );
        let said = if frames == 0 {
            "the alignment held".into()
        } else {
            format!("as {} frames against 10", 10 + frames)
        };
        assert!(
            results
                .run
                .events
                .iter()
                .any(|event| event.kind == "xrun" && event.message.contains(&said)),
            "{:?}",
            results.run.events
        );
        let points = ok_points(results);
        assert!(
            points[1].start_s > CUE as f64 / RATE
                && points.iter().all(|point| point.residual < 1e-3)
        );
        assert_eq!(points.len(), 3);
        for point in &points {
            assert_within(
                amplitude(point, "x3", 1),
                reference("main-upper", point.frequency_hz)[0],
                2e-7,
            );
        }
        assert_faded(&drive, RATE, 10.5, 10.0);
    }
}

#[test]
fn a_long_slip_at_any_time_leaves_the_model_sound() {
    for (name, frames) in [
        ("crossover", 170),
        ("crossover", 1030),
        ("light-stepped", 500),
        ("heavy-shaker", 130),
    ] {
        let spec = rig(name);
        let clean = ok_points(run(spec.clone()));
        for cue in (0..6).map(|i| (16e3 * clean[1].start_s) as usize + 3100 * i) {
            let points = ok_points(
                spy_on(
                    Session::new,
                    spec.clone(),
                    Mishap::Xrun {
                        frames,
                        every: usize::MAX,
                    },
                    cue,
                )
                .0,
            );
            assert_eq!(points.len(), clean.len());
            points.iter().zip(&clean).for_each(|(point, clean)| {
                assert_within(amplitude(point, "a", 1), amplitude(clean, "a", 1), 3e-3)
            });
        }
    }
}

/// Measures one point, then watches for a long time in one call.
struct Watching;

#[async_trait]
impl Procedure for Watching {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        let point = bench.measure(Step::new(10.0, 2.0)).await?;
        bench.report(point)?;
        assert_within(
            bench.watch(50.0).await?.excitation().amplitude(1),
            2.0,
            2e-7,
        );
        bench.watch(5000.0).await.map(drop)
    }
}

#[test]
fn a_long_watch_is_supervised_all_along() {
    let lost = Mishap::Fade { input: 0, to: 0.0 };
    let (_, drive) = aborts_with(
        |spec| Session::new(spec).procedure(Watching),
        beam(),
        lost,
        "sensor-lost",
        1,
    );
    assert!(drive.len() < CUE + 5 * RATE as usize);
}

#[test]
fn a_tap_that_panics_still_leaves_a_fade() {
    let spec = beam();
    let spy = Spy::new(&spec, NOTHING, 0);
    let (drive, mut frames) = (spy.drive.clone(), 0);
    let link = spec.link(Box::new(spy)).unwrap();
    link.set_tap(Box::new(move |signals| {
        frames += signals[0].len();
        assert!(frames < 80_000, "a tap's bug");
        Ok(())
    }));
    let mut flowgraph = Flowgraph::new();
    HarmonizedLoop::new(9.5, 2.0, &[3])
        .wire(&mut flowgraph, &link)
        .unwrap();
    let _ = puresine_blocks::runtime().run(flowgraph);
    assert!(link.fault().unwrap().cause.contains("tap"));
    assert_faded(&drive.lock().unwrap(), RATE, 9.5, 10.0);
}

#[test]
fn an_xrun_at_any_time_in_the_loop_check_leaves_its_figures_right() {
    let check = |mishap, cue| {
        let spec = beam();
        let link = spec.link(Box::new(Spy::new(&spec, mishap, cue))).unwrap();
        (
            LoopCheck::run(&link, spec.band()).unwrap().summary,
            link.frames() as usize,
        )
    };
    let (clean, length) = check(NOTHING, 0);
    // The last 1200 frames are the fade, when the check has its figures.
    for cue in (length / 3..length - 1200).step_by(137) {
        for (mishap, shift) in [
            (Mishap::Dropout { frames: 300 }, 0),
            (
                Mishap::Xrun {
                    frames: 40,
                    every: usize::MAX,
                },
                40,
            ),
        ] {
            let summary = check(mishap, cue).0;
            assert_eq!(
                summary.latency_frames,
                clean.latency_frames + shift,
                "{mishap:?} at {cue} of {length}"
            );
            assert_within(summary.gain, clean.gain, 7e-4);
        }
    }
}

#[test]
fn a_sweep_goes_back_over_an_xrun() {
    let mut spec = example("swept-sine");
    (
        spec.device.sample_rate_hz,
        spec.test.end_hz,
        spec.test.duration_s,
    ) = (RATE, Some(9.0), Some(200.0));
    let points = ok_points(
        spy_on(
            Session::new,
            spec,
            Mishap::Xrun {
                frames: 50,
                every: usize::MAX,
            },
            CUE,
        )
        .0,
    );
    assert!(
        points.len() == 40
            && points
                .iter()
                .all(|point| !(point.start_s..point.end_s).contains(&(CUE as f64 / RATE)))
    );
    points
        .windows(2)
        .for_each(|pair| assert_within(pair[1].frequency_hz - pair[0].frequency_hz, 0.025, 0.01));
}

#[test]
fn xruns_abort_only_if_they_keep_breaking_the_alignment() {
    ok_points(
        spy_on(
            Session::new,
            beam(),
            Mishap::Xrun {
                frames: 0,
                every: 9000,
            },
            CUE,
        )
        .0,
    );
    aborts(
        beam(),
        Mishap::Xrun {
            frames: 12,
            every: 9000,
        },
        "xruns",
        1,
    );
    for (cue, every) in [(CUE, 100), (0, 777), (0, 5000)] {
        ok_points(spy_on(Session::new, beam(), Mishap::Xrun { frames: 0, every }, cue).0);
    }
}

#[test]
fn a_harmful_xrun_among_harmless_ones_is_found_at_any_time() {
    for cue in (60_000..200_000).step_by(4700) {
        let mut spec = beam();
        (spec.test.frequencies_hz, spec.test.hold_periods) = (
            Some(vec![
                FIRST_MODE_HZ,
                1.05 * FIRST_MODE_HZ,
                1.1 * FIRST_MODE_HZ,
            ]),
            Some(300.0),
        );
        for point in ok_points(
            spy_on(
                Session::new,
                spec,
                Mishap::XrunInStorm {
                    frames: 11 + cue % 37,
                },
                cue,
            )
            .0,
        ) {
            assert_within(
                amplitude(&point, "x3", 1),
                reference("main-upper", point.frequency_hz)[0],
                3e-7,
            );
        }
    }
}

#[test]
fn a_drift_is_either_followed_or_named_before_the_first_point() {
    for name in ["settling", "backbone"] {
        let steady = ok_points(run(example(name)));
        let periods = |points: &[puresine_flowgraphs::results::Point]| {
            points.iter().map(|point| point.periods).sum::<f64>()
        };
        for ppm in [0.5, 2.0, 20.0, 100.0] {
            let (results, _) = spy_on(Session::new, example(name), Mishap::Drift(1e-6 * ppm), 0);
            println!("{name} at {ppm} ppm: {}", results.run.outcome.message);
            if results.run.outcome.fault.as_deref() == Some("clock-drift") {
                assert!(results.points.is_empty() && ppm > 1.0);
                continue;
            }
            let points = ok_points(results);
            assert_eq!(points.len(), steady.len());
            assert_below(periods(&points), 2.0 * periods(&steady));
            for (point, steady) in points.iter().zip(&steady) {
                assert_within(point.frequency_hz, steady.frequency_hz, 1e-4);
                assert_within(amplitude(point, "x3", 1), amplitude(steady, "x3", 1), 0.005);
            }
        }
    }
}

#[test]
fn drifting_clocks_are_named() {
    for (share, ppm) in [(20e-6, 20.0), (300e-6, 300.0)] {
        let (results, drive) = spy_on(Session::new, beam(), Mishap::Drift(share), 0);
        assert_eq!(results.run.outcome.fault.as_deref(), Some("clock-drift"));
        assert_within(
            results
                .run
                .outcome
                .message
                .split(' ')
                .find_map(|word| word.parse().ok())
                .unwrap(),
            ppm,
            0.1,
        );
        assert!(peak(&drive) < 0.5 && drive.last() == Some(&0.0));
    }
}
