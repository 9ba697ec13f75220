//! What a procedure of the user's may do with the bench.

use crate::spy::{Mishap, spy_on};
use crate::support::*;
use puresine_blocks::device::Fault;
use puresine_blocks::dsp::{HarmonicCommand, LevelCommand, LmsCommand, ModalCommand, NcoCommand};
use puresine_flowgraphs::spec::Compensation;
use puresine_flowgraphs::{Bench, Procedure, Session, Step, async_trait, procedures};

/// Measures so many points, and reports the last one or all of them.
struct Measuring {
    points: usize,
    reports_all: bool,
}

#[async_trait]
impl Procedure for Measuring {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        for left in (0..self.points).rev() {
            let point = bench
                .measure(Step::new(10.0 - 0.1 * left as f64, 2.0))
                .await?;
            if self.reports_all || left == 0 {
                bench.report(point)?;
            }
        }
        Ok(())
    }
}

#[test]
fn a_point_is_the_same_whether_or_not_those_before_it_were_reported() {
    let mut spec = quick_beam(&[1.0, 1.15]);
    spec.test.hold_periods = Some(300.0);
    // Each slip takes a probe, and one point may take only six.
    for mishap in [
        Mishap::NONE,
        Mishap::Xrun {
            frames: 3,
            every: 140_000,
        },
    ] {
        let last = |reports_all| {
            let session = |spec| {
                Session::new(spec).procedure(Measuring {
                    points: 12,
                    reports_all,
                })
            };
            ok_points(spy_on(session, spec.clone(), mishap, 70_000).0).pop()
        };
        assert_eq!(last(false), last(true));
    }
}

/// Does something between two points.
struct Meddling(fn(&mut Bench));

#[async_trait]
impl Procedure for Meddling {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.measure(Step::new(9.5, 2.0)).await?;
        (self.0)(bench);
        let point = bench.measure(Step::new(10.0, 2.0)).await?;
        bench.report(point)
    }
}

#[test]
fn a_command_with_a_bad_value_is_refused_and_changes_nothing() {
    let run = |meddle| {
        Session::new(quick_beam(&[1.0, 1.15]))
            .procedure(Meddling(meddle))
            .run()
            .unwrap()
    };
    let undisturbed = ok_points(run(|_| {}));
    type Meddle = fn(&mut Bench);
    let bad: [(Meddle, &str); 6] = [
        (
            |bench| {
                bench.send(HarmonicCommand::Gains {
                    harmonic: Some(99),
                    kp: 1.0,
                    ki: 1.0,
                })
            },
            "harmonic",
        ),
        (|bench| bench.send(LevelCommand::Gain(f64::NAN)), "ki"),
        (
            |bench| {
                bench.send(NcoCommand::Frequency {
                    hz: -1.0,
                    ramp_s: 1.0,
                })
            },
            "frequency_hz",
        ),
        (|bench| bench.send(LmsCommand::Cutoff(1e9)), "cutoff"),
        (|bench| bench.send(ModalCommand::Budget(-1.0)), "budget"),
        (|bench| bench.set_gains(5.0, -1.0, 1.0), "kp"),
    ];
    for (meddle, name) in bad {
        let results = run(meddle);
        let refusals: Vec<_> = results
            .run
            .events
            .iter()
            .filter(|event| event.kind == "refused")
            .cloned()
            .collect();
        assert_eq!(ok_points(results), undisturbed);
        assert!(
            refusals.len() == 1 && refusals[0].message.contains(name),
            "{refusals:?}"
        );
    }
}

/// Takes a step that cannot be taken.
struct Misstep(Step);

#[async_trait]
impl Procedure for Misstep {
    async fn run(&mut self, bench: &mut Bench) -> Result<(), Fault> {
        bench.go_to(Step::new(9.5, 2.0)).await?;
        bench.go_to(self.0).await
    }
}

#[test]
fn a_step_with_a_bad_value_names_it() {
    let (mut thrown, mut lagging) = (Step::new(10.0, 2.0), Step::new(10.0, 2.0));
    (thrown.drive_factor, lagging.lag_deg) = (Some(f64::NAN), Some(200.0));
    for (step, name) in [
        (thrown, "drive_factor"),
        (lagging, "lag_deg"),
        (Step::new(10.0, -1.0), "level"),
    ] {
        let outcome = Session::new(quick_beam(&[1.0, 1.15]))
            .procedure(Misstep(step))
            .run()
            .unwrap()
            .run
            .outcome;
        assert!(
            outcome.fault.as_deref() == Some("setup") && outcome.message.contains(name),
            "{}",
            outcome.message
        );
    }
}

#[test]
fn tune_writes_the_gains_that_it_has_verified() {
    for compensation in [Compensation::Latency, Compensation::Measured] {
        let mut spec = quick_beam(&[1.0, 1.1]);
        spec.responses.clear();
        spec.control.compensation = Some(compensation);
        let tune = |session| {
            let (results, tuning) = procedures::tune(session).unwrap();
            (
                tuning.expect(&results.run.outcome.message),
                results.run.events,
            )
        };
        let (clean, events) = tune(Session::new(spec.clone()));
        // Once both onsets are found, the drive is turned up until half of them is too much.
        let mut frame = -2000.0
            * events
                .iter()
                .rfind(|event| event.kind == "tuning")
                .unwrap()
                .time_s;
        let amplifier = futuresdr::blocks::Apply::<_, f32, f32>::new(move |volts: &f32| {
            frame += 1.0;
            volts * (1.0 + 1.6 * (frame / 1e5).clamp(0.0, 1.0)) as f32
        });
        let (tuning, events) = tune(Session::new(spec).in_drive(amplifier));
        let halvings = events
            .iter()
            .filter(|event| event.kind == "gains" && event.message.contains("kp"))
            .count();
        assert!(halvings > 0, "{events:?}");
        assert_within(tuning.kp, clean.kp / 2_f64.powi(halvings as i32), 1e-9);
    }
}

#[test]
fn default_harmonics_keep_to_a_converters_filter_band() {
    let mut spec = example("soapy");
    (spec.device.sample_rate_hz, spec.device.decimation) = (1e6, Some(500));
    (spec.control.harmonics, spec.test.frequencies_hz) = (None, Some(vec![90.0]));
    spec.validate().unwrap();
    // A fifth of 2 kHz lies between harmonics 4 and 5.
    assert_eq!(
        (spec.harmonics(), spec.report_harmonics()),
        (vec![2, 3, 4], 4)
    );
}
