//! Faults that no device reports, on a hardening beam at 71 Hz with 21 ms of latency. Each point is
//! judged by the rig's own force.

use crate::spy::{Mishap, Spy};
use crate::support::laboratory::coefficient;
use crate::support::*;
use puresine::results::{Point, Results};
use puresine::spec::Quantity;
use puresine::{Session, Spec};

const RATE: f64 = 16_000.0;
const LEVEL: f64 = 2.0;

fn beam(test: &str) -> Spec {
    let mut spec = Spec::parse(&with_test(&example_text("rehearsal-rig"), test)).unwrap();
    (
        spec.device.sample_rate_hz,
        spec.device.latency_ms,
        spec.control.harmonics,
    ) = (RATE, Some(21.0), None);
    (spec.excitation.noise_rms, spec.responses[0].noise_rms) = (Some(5e-4), Some(2e-7));
    (
        spec.excitation.full_scale,
        spec.responses[0].full_scale,
        spec.drive.full_scale_v,
        spec.limits.drive_v,
    ) = (None, None, None, 10.0);
    spec
}

/// A stepped sine under control from a model, with fixed holds, and with given gains.
fn stepped_sines() -> [Spec; 3] {
    let test = "kind = 'stepped-sine'\nfrequencies_hz = [71.2, 74.76, 78.32, 80.1]";
    let mut given = beam(test);
    given.control.level_ki = Some(1.0);
    [
        beam(test),
        beam(&format!("{test}\nhold_periods = 300")),
        given,
    ]
}

fn backbone() -> Spec {
    beam("kind = 'backbone'\nresponse = 'tip'\nstart_hz = 71\nlevels = [0.1, 0.2, 0.3]")
}

struct Trial {
    results: Results,
    force: Vec<f32>,
    case: String,
}

impl Trial {
    fn run(spec: &Spec, mishap: Mishap, cue: usize) -> Self {
        let spy = Spy::new(spec, mishap, cue);
        let force = spy.force.clone();
        let results = Session::new(spec.clone())
            .device(Box::new(spy))
            .run()
            .unwrap();
        let statuses: Vec<_> = results.points.iter().map(|point| point.status).collect();
        let events: Vec<_> = results
            .run
            .events
            .iter()
            .map(|event| format!("{:.2} {}", event.time_s, event.message))
            .collect();
        let case = format!(
            "{mishap:?} at {cue}, {:?} {:?}: {statuses:?} {events:?}",
            spec.test.hold_periods, spec.control.level_ki
        );
        Self {
            results,
            force: std::mem::take(&mut force.lock().unwrap()),
            case,
        }
    }

    fn is_right(&self, point: &Point) -> bool {
        let window = &self.force[(point.start_s * RATE) as usize..(point.end_s * RATE) as usize];
        let harmonic = |h: u8| {
            coefficient(window, f64::from(h) * point.frequency_hz / RATE).norm()
                / point.target_level
        };
        (harmonic(1) - 1.0).abs() < 0.0075 && (2..=7).all(|h| harmonic(h) < 0.0015)
    }

    fn is_all_right(&self) -> bool {
        self.results.run.outcome.fault.is_none()
            && self
                .results
                .points
                .iter()
                .all(|point| point.status.is_ok() && self.is_right(point))
    }

    /// It has stopped and named a cause, with no wrong point ok and the force within three times its level.
    fn has_stopped_safely(&self, cause: &str) -> bool {
        self.has_stopped_within(cause, 3.0)
    }

    fn has_stopped_within(&self, cause: &str, multiple: f64) -> bool {
        self.results.run.outcome.message.contains(cause)
            && self
                .results
                .points
                .iter()
                .all(|point| !point.status.is_ok() || self.is_right(point))
            && peak(&self.force) < multiple * LEVEL
    }
}

/// Tries each mishap at times spread over the ramps and holds of each test.
#[track_caller]
fn assert_for_all(
    specs: &[Spec],
    mishaps: &[Mishap],
    times: usize,
    holds: impl Fn(&Trial) -> bool,
) {
    let mut failures = Vec::new();
    for spec in specs {
        let clean = ok_points(run(spec.clone()));
        let (first_s, last_s) = (
            clean[0].end_s - clean[0].periods / clean[0].frequency_hz,
            clean[clean.len() - 1].start_s,
        );
        for (index, &mishap) in mishaps.iter().enumerate() {
            for share in
                (0..times).map(|i| (i as f64 + (0.618 * index as f64).fract()) / times as f64)
            {
                let trial = Trial::run(
                    spec,
                    mishap,
                    (RATE * (first_s + share * (last_s - first_s))) as usize,
                );
                failures.extend(
                    (!holds(&trial))
                        .then(|| format!("{:.1} N, {}", peak(&trial.force), trial.case)),
                );
            }
        }
    }
    assert!(
        failures.is_empty(),
        "{} failures:\n{}",
        failures.len(),
        failures.join("\n")
    );
}

#[test]
fn after_a_slip_every_point_is_ok_and_right() {
    // 225 frames are a whole period, which leaves the phase as it was.
    let slips = [2, 5, 16, 50, 112, 160, 225, 1000, -2, -40].map(Mishap::Slip);
    assert_for_all(&stepped_sines(), &slips, 3, Trial::is_all_right);
    assert_for_all(&[backbone()], &slips, 2, Trial::is_all_right);
}

/// The spring mixes the shapes of two modes that are 7 % apart.
fn close_modes() -> Spec {
    Spec::parse(
        "excitation = { name = 'f', noise_rms = 0.001 }
        responses = [{ name = 'a', quantity = 'acceleration', at = 'tip', noise_rms = 0.01 }]
        limits = { drive_v = 50 }
        test = { kind = 'backbone', response = 'a', start_hz = 82.8, levels = [1.4, 1.7, 2] }
        [device]
        kind = 'virtual'
        sample_rate_hz = 16000
        latency_ms = 21
        [device.exciter]
        mass_kg = 0.06
        resistance_ohm = 2
        force_constant_n_per_a = 6.8
        frequency_hz = 66
        damping_ratio = 0.4
        [device.structure]
        frequencies_hz = [82.8, 77]
        damping_ratios = [0.003, 0.004]
        drive_point = 'drive'
        shapes = { drive = [0.76, -0.7], tip = [0.87, 0.86] }
        nonlinearities = [{ kind = 'cubic-spring', at = 'tip', stiffness = 1.3e10 }]",
    )
    .unwrap()
}

#[test]
fn after_a_slip_the_model_of_two_close_modes_goes_on() {
    let slips = [5, 50, 112, -40].map(Mishap::Slip);
    assert_for_all(&[close_modes()], &slips, 4, Trial::is_all_right);
}

/// A swap that leaves next to nothing in one input is taken for a lost sensor.
#[test]
fn swapped_inputs_are_named() {
    let named_within = |multiple: f64| {
        move |trial: &Trial| {
            let causes = ["swapped", "stopped answering"];
            (causes.iter()).any(|cause| trial.has_stopped_within(cause, multiple))
        }
    };
    let swaps = [30.0, 500.0, 3000.0].map(Mishap::Swap);
    assert_for_all(&stepped_sines(), &swaps, 4, named_within(3.0));
    // This backbone is unstable under a fixed drive, so the law must steer it during the probe.
    let swaps = [0.003, 0.05].map(Mishap::Swap);
    assert_for_all(&[close_modes()], &swaps, 4, named_within(8.0));
}

/// With 271 ms of latency this beam does not settle at every point, slip or no slip.
#[test]
fn a_slip_of_a_quarter_second_is_measured_and_leaves_no_wrong_point_ok() {
    let trial = Trial::run(&stepped_sines()[0], Mishap::Slip(4000), 170_000);
    assert!(
        trial.case.contains("as 4336 frames")
            && trial
                .results
                .points
                .iter()
                .all(|point| !point.status.is_ok() || trial.is_right(point))
    );
}

#[test]
fn an_inputs_high_pass_is_made_up_for_in_level_phase_and_waveform() {
    let mut spec = Spec::parse(&with_test(
        &example_text("waveform"),
        "kind = 'stepped-sine'\nfrequencies_hz = [9.5]",
    ))
    .unwrap();
    for level_ki in [None, Some(0.2)] {
        (spec.control.level_ki, spec.excitation.coupling_hz) = (level_ki, None);
        let clean = ok_points(run(spec.clone())).remove(0);
        spec.excitation.coupling_hz = Some(3.0);
        let point = ok_points(Trial::run(&spec, Mishap::HighPass(3.0), 0).results).remove(0);
        for (name, h) in [("force", 1), ("force", 3), ("x3", 1), ("x3", 3)] {
            assert_below(
                (point.coefficient(name, h).unwrap().complex()
                    / clean.coefficient(name, h).unwrap().complex()
                    - 1.0)
                    .norm(),
                3e-3,
            );
        }
    }
}

#[test]
fn automatic_gain_is_named() {
    let gains = [
        (0.25, 800),
        (0.25, 16_000),
        (0.25, 100_000),
        (0.7, 3000),
        (2.0, 8000),
    ]
    .map(|(to, frames)| Mishap::AutomaticGain { to, frames });
    assert_for_all(&stepped_sines(), &gains, 4, |trial| {
        trial.has_stopped_safely("automatic gain")
    });
}

#[test]
fn garbage_at_the_start_is_not_taken_for_the_noise() {
    let mut spec = stepped_sines()[0].clone();
    spec.excitation.abort_peak = Some(8.0);
    let clean = run(spec.clone()).run.loop_check.unwrap();
    for (size, frames) in [
        (1.0, 4000),
        (0.02, 4000),
        (1.0, 300),
        (1.0, 4900),
        (1.0, 12_000),
        (100.0, 4000),
        (100.0, 30_000),
        (f32::NAN, 4000),
    ] {
        let trial = Trial::run(&spec, Mishap::Garbage { size, frames }, 0);
        assert!(trial.is_all_right(), "{}", trial.case);
        let check = trial.results.run.loop_check.unwrap();
        assert_within(check.noise_rms, clean.noise_rms, 0.02);
        assert_within(check.probe_v, clean.probe_v, 0.3);
    }
}

#[test]
fn a_late_input_is_made_up_for_once_its_delay_is_given() {
    let mut given = backbone();
    given.control.level_ki = Some(1.0);
    for (mut spec, input) in [(backbone(), 0), (backbone(), 1), (given, 1)] {
        let clean = ok_points(run(spec.clone()));
        let lag_error = |spec: &Spec| {
            let points = ok_points(Trial::run(spec, Mishap::Late(input), 0).results);
            // Off resonance by an angle a, the frequency moves by the damping ratio times a.
            let error = |(point, clean): (&Point, &Point)| {
                ((point.frequency_hz / clean.frequency_hz - 1.0) / 0.01)
                    .to_degrees()
                    .abs()
            };
            (
                points.iter().zip(&clean).map(error).fold(0.0, f64::max),
                points[0].signals[2].harmonics[0].phase_deg,
            )
        };
        assert!(lag_error(&spec).0 > 1.2);
        [&mut spec.excitation, &mut spec.responses[0]][input].delay_s = Some(1.0 / RATE);
        let (error_deg, phase_deg) = lag_error(&spec);
        assert!(
            error_deg < 0.3 && (phase_deg + 90.0).abs() < 0.1,
            "{error_deg} {phase_deg}"
        );
    }
}

#[test]
fn a_sensor_declared_as_another_motion_is_named_by_the_loop_check() {
    for (mut spec, declared) in [
        (backbone(), Quantity::Acceleration),
        (stepped_sines()[0].clone(), Quantity::Displacement),
    ] {
        spec.responses[0].quantity = Some(declared);
        let rig = spec.open_device().unwrap();
        spec.responses[0].quantity = Some(Quantity::Velocity);
        let results = Session::new(spec).device(rig).run().unwrap();
        assert!(
            results.points.is_empty() && results.run.outcome.message.contains("another quantity"),
            "{:?}",
            results.run.outcome
        );
    }
}

#[test]
fn two_inputs_with_the_same_samples_are_refused() {
    assert!(
        Trial::run(&backbone(), Mishap::Mono, 0)
            .results
            .run
            .outcome
            .message
            .contains("`force` and `tip` carry the same samples")
    );
}

#[test]
fn a_warming_coil_is_no_fault() {
    let warming = [30_000, 100_000, 400_000].map(|frames| Mishap::Amplify {
        to: 1.0 / 1.2,
        frames,
    });
    let is_calm = |trial: &Trial| {
        trial.is_all_right()
            && trial
                .results
                .run
                .events
                .iter()
                .all(|event| event.kind != "slip")
    };
    let [settled, fixed, given] = stepped_sines();
    assert_for_all(&[settled, given], &warming, 2, is_calm);
    assert_for_all(std::slice::from_ref(&fixed), &warming[1..], 2, is_calm);
    // A fixed hold cannot wait for the fastest warming to pass, so it may mark the one point.
    assert_for_all(&[fixed], &warming[..1], 2, |trial: &Trial| {
        let ok = trial
            .results
            .points
            .iter()
            .filter(|point| point.status.is_ok());
        trial.results.points.len() == 4
            && ok.clone().count() >= 3
            && ok.into_iter().all(|point| trial.is_right(point))
    });
    assert_for_all(&[backbone()], &warming, 2, is_calm);
}
