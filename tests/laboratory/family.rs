use crate::support::laboratory::{Kind, Trial, holdable, judge};
use puresine_flowgraphs::Spec;
use std::sync::Mutex;

/// What is counted of one kind of test.
#[derive(Debug, Default)]
struct Figures {
    /// Rigs in which every point is so.
    right: usize,
    right_fundamental: usize,
    ok: usize,
    /// Points.
    wrongly_ok: usize,
    /// Probes that the monitor on the exciter's equation has asked for.
    false_alarms: usize,
    /// Rigs whose force stayed within three times the top level, and whose response overshot by
    /// at most 10 %.
    gentle: usize,
    highest_force: f64,
    /// Each rig's mean periods per point.
    periods: Vec<f64>,
}

impl Figures {
    /// Returns whether the rig is beyond reproach.
    fn add(&mut self, trial: &Trial) -> bool {
        let (right, ok) = (
            trial.all(|point| point.is_right()),
            trial.all(|point| point.ok),
        );
        let gentle = trial.peak_force <= 3.0 && trial.overshoot <= 0.1;
        self.right += usize::from(right);
        self.right_fundamental += usize::from(trial.all(|point| point.has_right_fundamental()));
        self.ok += usize::from(ok);
        self.wrongly_ok += trial.wrongly_ok();
        let alarms = trial
            .results
            .run
            .events
            .iter()
            .filter(|event| ["probe", "slip"].contains(&&*event.kind))
            .count();
        self.false_alarms += alarms;
        self.gentle += usize::from(gentle);
        self.highest_force = self.highest_force.max(trial.peak_force);
        self.periods.push(if trial.points.is_empty() {
            f64::INFINITY
        } else {
            trial.mean_periods()
        });
        self.periods.sort_by(f64::total_cmp);
        right && ok && gentle && alarms == 0
    }

    fn median_periods(&self) -> f64 {
        self.periods[self.periods.len() / 2]
    }
}

pub fn outline(spec: &Spec) -> String {
    let (structure, device) = (spec.device.structure.as_ref().unwrap(), &spec.device);
    format!(
        "{:?}, {:.0} Hz, D {:.2} %, {} kg in {:?} mode, {} ms, mains {:?}",
        structure.nonlinearities[0].kind,
        structure.frequencies_hz[0],
        100.0 * structure.damping_ratios[0],
        device.exciter.as_ref().unwrap().mass_kg,
        device.amplifier.as_ref().unwrap().mode.unwrap(),
        device.latency_ms.unwrap(),
        device.mains_hz,
    )
}

/// Runs the rigs on all cores, and describes each that falls short.
fn survey(kind: Kind, first_seed: u64, count: usize) -> Figures {
    let (rigs, figures) = (
        Mutex::new(holdable(kind, first_seed, count).into_iter()),
        Mutex::new(Figures::default()),
    );
    let next = || rigs.lock().unwrap().next();
    let work = || {
        while let Some((seed, spec)) = next() {
            let trial = judge(&spec);
            if !figures.lock().unwrap().add(&trial) {
                println!("{kind:?} {seed}: {}\n{}", outline(&spec), trial.describe());
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| drop(scope.spawn(work)))
    });
    let figures = figures.into_inner().unwrap();
    let Figures {
        right,
        right_fundamental,
        ok,
        wrongly_ok,
        gentle,
        highest_force,
        false_alarms,
        ..
    } = figures;
    println!(
        "{kind:?}: of {count} rigs, {right} have every point right ({right_fundamental} but for the harmonics) and {ok} \
        every point ok; {wrongly_ok} points are wrongly ok; {false_alarms} false alarms; median {:.0} periods per point; {gentle} rigs are gentle; \
        the highest force is {highest_force:.1} times the top level",
        figures.median_periods()
    );
    figures
}

#[test]
fn a_slice_of_the_family_is_right_quick_and_gentle() {
    for (kind, most_periods) in [(Kind::Backbone, 110.0), (Kind::Stepped, 80.0)] {
        let figures = survey(kind, 0, 12);
        assert_eq!(
            [
                figures.right,
                figures.ok,
                figures.gentle,
                figures.wrongly_ok,
                figures.false_alarms
            ],
            [12, 12, 12, 0, 0]
        );
        assert!(figures.median_periods() <= most_periods);
    }
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family() {
    let setting = |name: &str, default: u64| {
        std::env::var(name).map_or(default, |text| text.parse().unwrap())
    };
    let (first_seed, count) = (setting("FIRST_SEED", 10_000), setting("RIGS", 100) as usize);
    for figures in [Kind::Backbone, Kind::Stepped].map(|kind| survey(kind, first_seed, count)) {
        assert!(figures.right.min(figures.ok) as f64 >= 0.99 * count as f64);
        assert!(
            figures.wrongly_ok + figures.false_alarms == 0 && figures.median_periods() <= 120.0
        );
    }
}
