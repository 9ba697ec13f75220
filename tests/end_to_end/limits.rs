//! No run that has passed a limit or a rating ends well.

use crate::support::dice::Dice;
use crate::support::*;
use puresine_blocks::device::{Device, DeviceInfo, Fault, FaultKind};
use puresine_flowgraphs::parts::{LoopState, Monitor, Outbox, Stage};
use puresine_flowgraphs::results::{Results, State};
use puresine_flowgraphs::spec::{ChannelSpec, Quantity};
use puresine_flowgraphs::{Segment, Session, Spec};

const MOTIONS: [(Quantity, &str, &str); 3] = [
    (Quantity::Displacement, "m", "displacement_m"),
    (Quantity::Velocity, "m/s", "velocity_m_per_s"),
    (Quantity::Acceleration, "m/s²", "acceleration_m_per_s2"),
];
const TESTS: [&str; 9] = [
    "kind = 'stepped-sine'\nfrequencies_hz = [40, 118, 200]",
    "kind = 'stepped-sine'\nfrequencies_hz = [200, 60]\nramp_periods = 1",
    "kind = 'stepped-sine'\nfrequencies_hz = [400, 300]\ncontrol_sensors = ['tip']",
    "kind = 'swept-sine'\nstart_hz = 150\nend_hz = 90\nduration_s = 6",
    "kind = 'dwell'\nfrequency_hz = 70\nduration_s = 1",
    "kind = 'tracked-dwell'\nresponse = 'tip'\nstart_hz = 150\ncycles = 200",
    "kind = 'backbone'\nresponse = 'tip'\nstart_hz = 140\nlevels = [3, 9]",
    "kind = 'stepped-phase'\nresponse = 'tip'\nstart_hz = 125\nlags_deg = [60, 120]",
    "kind = 'stepped-sine'\nfrequencies_hz = [110, 130]\n[control]\nadapt_level = false",
];

/// The run, and the true peak of each motion of the table and of the tip.
fn witnessed(spec: &Spec) -> (Results, [[f64; 3]; 2]) {
    let ideal = |at: Option<&str>, quantity: Quantity| {
        let mut channel = ChannelSpec::default();
        channel.at = at.map(String::from);
        channel.quantity = Some(quantity);
        channel
    };
    let channels = [None, Some("tip")].map(|at| MOTIONS.map(|motion| ideal(at, motion.0)));
    let (results, signals) = witness::run(Session::new(spec.clone()), spec, &channels.concat());
    (
        results,
        [0, 1].map(|place| [0, 1, 2].map(|motion| peak(&signals[3 * place + motion]))),
    )
}

fn fault(results: &Results) -> Option<&str> {
    results.run.outcome.fault.as_deref()
}

#[test]
fn whatever_its_unit_and_the_test_a_limit_that_is_passed_stops_the_run() {
    let try_one = |seed: u64| {
        let dice = &mut Dice(fastrand::Rng::with_seed(seed));
        let (sensor, bound) = (dice.pick(&MOTIONS), dice.0.usize(..3));
        let test = TESTS[seed as usize % TESTS.len()];
        let mut text = with_test(&rig_text("stroke-rating"), test);
        text = text
            .lines()
            .filter(|line| !line.starts_with("displacement_m"))
            .collect::<Vec<_>>()
            .join("\n");
        if !test.contains("control_sensors") {
            let quantity = format!("{:?}", sensor.0).to_lowercase();
            text = edit(
                &text,
                "name = \"tip\"\nquantity = \"acceleration\"",
                &format!("name = 'tip'\nquantity = '{quantity}'"),
            );
        }
        let free = witnessed(&Spec::parse(&text).unwrap()).1;
        let (place, (_, unit, key)) = (dice.0.usize(..2), MOTIONS[bound]);
        let limit = free[place][bound]
            * if dice.0.bool() {
                dice.within(0.5, 0.97)
            } else {
                dice.within(1.1, 2.0)
            };
        text = match (place, dice.0.bool()) {
            (0, true) => edit(&text, "[limits]", &format!("[limits]\n{key} = {limit}")),
            (0, false) => edit(
                &text,
                "[excitation]",
                &format!("[excitation]\nabort_peak = '{limit} {unit}'"),
            ),
            _ => edit(
                &text,
                "[[responses]]",
                &format!("[[responses]]\nabort_peak = '{limit} {unit}'"),
            ),
        };
        let spec = match Spec::parse(&text) {
            Ok(spec) => spec,
            Err(refusal) => {
                assert!(
                    refusal.problem.contains("is rated for") && limit < free[place][bound],
                    "{refusal}"
                );
                return true;
            }
        };
        let (results, peaks) = witnessed(&spec);
        let is_stopped = fault(&results) == Some("peak-limit");
        let case = format!(
            "seed {seed}, {sensor:?} {place} {key} {} of {limit}: {}",
            peaks[place][bound], results.run.outcome.message
        );
        assert!(
            fault(&results).is_some() || peaks[place][bound] <= 1.02 * limit,
            "{case}"
        );
        assert!(
            !is_stopped || limit < free[place][bound],
            "{case} {:?} {sensor:?} {bound}",
            free[place]
        );
        is_stopped
    };
    let stopped = side_by_side(0..72, try_one);
    assert!((20..52).contains(&stopped.iter().filter(|&&is_stopped| is_stopped).count()));
}

#[test]
fn a_limit_on_the_force_stops_the_run_in_any_unit_and_under_response_control_too() {
    const UNITS: [(&str, f64); 3] = [("N", 1.0), ("kN", 1e3), ("lbf", 4.448_221_615)];
    const BEAM_TESTS: [&str; 8] = [
        "kind = 'stepped-sine'\nfrequencies_hz = [8.4, 8.9, 9.3]",
        "kind = 'stepped-sine'\nfrequencies_hz = [8.4, 8.9]\ncontrolled = 'x3'",
        "kind = 'stepped-sine'\nfrequencies_hz = [8.4, 8.9]\n[control]\nlevel_ki = 0.1",
        "kind = 'swept-sine'\nstart_hz = 8\nend_hz = 9\nduration_s = 40",
        "kind = 'dwell'\nfrequency_hz = 8.9\nduration_s = 10",
        "kind = 'tracked-dwell'\nresponse = 'x3'\nstart_hz = 8.9\ncycles = 100",
        "kind = 'backbone'\nresponse = 'x3'\nstart_hz = 8.9\nlevels = [0.2, 1]",
        "kind = 'stepped-phase'\nresponse = 'x3'\nstart_hz = 8.9\nlags_deg = [40, 70]",
    ];
    let true_force = |spec: &Spec| {
        let mut force = ChannelSpec::default();
        force.quantity = Some(Quantity::Force);
        let (results, signals) = witness::run(Session::new(spec.clone()), spec, &[force]);
        (results, peak(&signals[0]))
    };
    let try_one = |seed: u64| {
        let dice = &mut Dice(fastrand::Rng::with_seed(seed));
        let test = BEAM_TESTS[seed as usize % BEAM_TESTS.len()];
        let mut text = edit(&with_test(&example_text("settling"), test), "8000", "2000");
        if test.contains("controlled") {
            text = edit(
                &edit(&text, "level = 2.0", ""),
                "at = \"x3\"",
                "at = 'x3'\nlevel = 0.001",
            );
        }
        let free = true_force(&Spec::parse(&text).unwrap()).1;
        let ((unit, newtons), limit) = (dice.pick(&UNITS), free * dice.within(0.6, 1.6));
        let (table, key) = dice.pick(&[("[limits]", "force_n"), ("[excitation]", "abort_peak")]);
        text = edit(
            &text,
            table,
            &format!("{table}\n{key} = '{} {unit}'", limit / newtons),
        );
        let (results, peak) = match Spec::parse(&text) {
            Ok(spec) => true_force(&spec),
            Err(refusal) => {
                // A response's level does not tell the force, so there any rating is refused.
                let is_untold = test.contains("controlled") && key == "force_n";
                assert!(
                    refusal.to_string().contains(key) && (is_untold || limit < free),
                    "{refusal}"
                );
                return true;
            }
        };
        let (is_stopped, case) = (
            fault(&results) == Some("peak-limit"),
            format!("seed {seed}: {peak} of {limit}"),
        );
        assert!(fault(&results).is_some() || peak <= limit, "{case}");
        // A limit changes how a move is made, so a stop is judged by its own run's force too.
        assert!(!is_stopped || limit < free.max(peak), "{case}");
        is_stopped
    };
    let stopped = side_by_side(0..32, try_one);
    assert!(stopped.contains(&true) && stopped.contains(&false));
}

#[test]
fn a_mode_that_rings_between_the_harmonics_is_held_to_a_converted_limit() {
    let (results, peaks) = witnessed(&rig("ringing"));
    assert_eq!(fault(&results), Some("peak-limit"));
    assert!(results.points.is_empty() && peaks[1][0] > 0.04e-3);
}

#[test]
fn a_rating_that_the_loop_check_shows_to_be_passed_is_refused_before_the_test() {
    for (name, motion, rating) in [("stroke-rating", 0, 0.011e-3), ("table-rating", 2, 14.7)] {
        let mut spec = rig(name);
        spec.test.response = spec.is_phase_locked().then(|| "tip".into());
        let (results, peaks) = witnessed(&spec);
        assert!(
            results
                .run
                .outcome
                .message
                .contains("the shaker's rating limits.")
        );
        assert_below(peaks[0][motion], rating);
    }
}

#[test]
fn a_sweep_through_a_jump_keeps_to_abort_db() {
    let mut spec = example("swept-sine");
    spec.test.end_hz = Some(1.35 * FIRST_MODE_HZ);
    // Longer points would average the jump away.
    spec.test.interval_s = Some(0.7);
    spec.limits.abort_db = Some(6.0);
    let whole = run(spec.clone());
    assert_eq!(fault(&whole), None);
    let departure_db = |point| 20.0 * (amplitude(point, "force", 1) / 2.0).log10().abs();
    let most_db = whole.points.iter().map(departure_db).fold(0.0, f64::max);
    spec.limits.abort_db = Some(0.9 * most_db);
    let outcome = run(spec).run.outcome;
    assert!(
        outcome.message.contains("dB from its profile"),
        "{}",
        outcome.message
    );
}

struct LateAlarm;

impl Monitor for LateAlarm {
    fn watch(&mut self, _: &Segment, state: &LoopState, _: &mut Outbox) -> Result<(), Fault> {
        match state.stage {
            Stage::WindingDown => Err(Fault::new(FaultKind::PeakLimit, "too high")),
            _ => Ok(()),
        }
    }
}

#[test]
fn a_fault_in_the_wind_down_is_reported_and_the_points_are_kept() {
    let results = Session::new(rig("separator-in-name"))
        .monitor(LateAlarm)
        .run()
        .unwrap();
    assert_eq!(
        (fault(&results), results.points.len()),
        (Some("peak-limit"), 2)
    );
}

/// Never returns from the read that comes after so many frames.
struct Blocking(Box<dyn Device>, usize);

impl Device for Blocking {
    fn info(&self) -> DeviceInfo {
        self.0.info()
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        if self.1 == 0 {
            loop {
                std::thread::park();
            }
        }
        let count = self.0.read(frames)?;
        self.1 = self.1.saturating_sub(count);
        Ok(count)
    }

    fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault> {
        self.0.write(drive, frequency_hz)
    }
}

#[test]
fn a_device_that_blocks_ends_the_run_in_the_loop_check_or_later() {
    let spec = rig("separator-in-name");
    let second_s = run(spec.clone()).points[1].start_s;
    let blocked = |(at_s, points): (f64, usize)| {
        let (sandbox, frames) = (Sandbox::new(), at_s * spec.device.sample_rate_hz);
        let device = Blocking(spec.open_device().unwrap(), frames as usize);
        let session = Session::new(spec.clone()).device(Box::new(device));
        session
            .folder(sandbox.path("out"))
            .record(true)
            .run()
            .unwrap();
        let results = sandbox.results();
        assert_eq!(
            (results.run.outcome.state, results.points.len()),
            (State::Aborted, points)
        );
        assert!(results.run.outcome.message.contains("has not returned"));
    };
    side_by_side([(1.0, 0), (second_s, 1)].into_iter(), blocked);
}

#[test]
fn the_points_of_many_sweeps_are_capped_without_an_interval_too() {
    let test =
        "kind = 'swept-sine'\nstart_hz = 90\nend_hz = 160\noctaves_per_minute = 1\nsweeps = 2000";
    let text = with_test(&rig_text("long-interval"), test);
    assert_eq!(Spec::parse(&text).unwrap_err().key, "test.sweeps");
    assert!(Spec::parse(&format!("{text}\ninterval_s = 5")).is_ok());
}
