//! Runs the families on all cores, and counts.

use crate::demands::{self, DEMANDS};
use crate::judge::{Verdict, judge};
use crate::linear::{self, KINDS};
use crate::qualifications::{self, STEADY, SWEPT};
use crate::specimens::{self, FAMILIES};
use crate::structures::{self, STRUCTURES};
use crate::support::{Sandbox, setting, side_by_side, spec_text};
use crate::uses::{self, USES};
use crate::variations::{self, VARIATIONS};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::results::Results;
use std::fmt::Debug;
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// The excitation stays within this multiple of the highest level.
pub const MOST_PEAK: f64 = 3.0;
/// The share of a nonlinear sweep's points that may be marked.
const MOST_MARKED: f64 = 0.1;
/// A release can hold a point for ever, and otherwise takes a few seconds.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct Figures {
    rigs: usize,
    ok_and_right: usize,
    wrongly_ok: usize,
    stopped: usize,
    points: usize,
    marked: usize,
    highest_peak: f64,
    /// Rigs that fall short here, and that a released command finishes with all points ok.
    lost: usize,
    /// Each rig's mean per point.
    periods: Vec<f64>,
}

fn median(values: &[f64]) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Whether one of the commands that `RELEASED` lists finishes `spec` with all points ok.
fn a_release_finishes(spec: &Spec) -> bool {
    let finishes = |command| {
        let sandbox = Sandbox::with_spec(&spec_text(spec));
        let mut run = Command::new(command);
        run.arg("run")
            .arg(sandbox.path("spec.toml"))
            .arg("--out")
            .arg(sandbox.path("out"));
        let mut child = run
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let start = Instant::now();
        while child.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(50));
        }
        child.kill().unwrap();
        child.wait().unwrap().success()
    };
    std::env::var_os("RELEASED").is_some_and(|list| std::env::split_paths(&list).any(finishes))
}

/// Describes each rig that falls short, and leaves its spec in the build's folder.
pub fn survey(name: &str, seeds: Range<u64>, draw: impl Fn(u64) -> Spec + Sync) -> Figures {
    let try_one = |seed: u64| {
        let (spec, mut is_lost) = (draw(seed), false);
        let verdict: Verdict = judge(&spec);
        if !verdict.is_ok_and_right() || verdict.peak > MOST_PEAK {
            is_lost = !verdict.is_all_ok() && a_release_finishes(&spec);
            let release = if is_lost {
                "a release finishes it; "
            } else {
                ""
            };
            print!("{name} {seed}: {release}{}", verdict.describe());
            let path = format!("{}/{name}-{seed}.toml", env!("CARGO_TARGET_TMPDIR"));
            std::fs::write(path, spec_text(&spec)).unwrap();
        }
        (verdict, is_lost)
    };
    let mut figures = Figures::default();
    for (verdict, is_lost) in side_by_side(seeds, try_one) {
        figures.rigs += 1;
        figures.ok_and_right += usize::from(verdict.is_ok_and_right());
        figures.wrongly_ok += verdict.wrongly_ok();
        let Results { points, run, .. } = &verdict.results;
        figures.stopped += usize::from(run.outcome.fault.is_some());
        figures.points += points.len();
        figures.marked += points.iter().filter(|point| !point.status.is_ok()).count();
        figures.highest_peak = figures.highest_peak.max(verdict.peak);
        figures.lost += usize::from(is_lost);
        figures.periods.push(verdict.mean_periods());
    }
    let Figures {
        rigs,
        ok_and_right,
        wrongly_ok,
        highest_peak,
        lost,
        stopped,
        points,
        marked,
        ..
    } = figures;
    println!(
        "== {name}: {ok_and_right} of {rigs} ok and right, {wrongly_ok} points wrongly ok, {lost} lost against a release, \
        highest peak {highest_peak:.2}, median {:.0} periods per point, {marked} of {points} points marked, {stopped} stopped",
        median(&figures.periods)
    );
    figures
}

/// Whether the variable `ONLY`, if it is set, names this kind.
fn is_wanted(name: &str) -> bool {
    std::env::var("ONLY").map_or(true, |only| only.split(',').any(|wanted| wanted == name))
}

#[track_caller]
pub fn assert_sound(all: &[Figures], least_share: f64) {
    for figures in all {
        assert!(figures.ok_and_right as f64 >= least_share * figures.rigs as f64);
        assert!(figures.wrongly_ok == 0 && figures.lost == 0 && figures.highest_peak <= MOST_PEAK);
    }
}

fn linear_family(seeds: Range<u64>, least_share: f64) {
    let all = each_of(&KINDS, seeds, linear::draw);
    let periods = Vec::from_iter(all.iter().flat_map(|figures| figures.periods.clone()));
    if !periods.is_empty() {
        println!(
            "== the linear family: median {:.0} periods per point",
            median(&periods)
        );
        assert_sound(&all, least_share);
        assert!(median(&periods) <= 60.0);
    }
}

/// A sweep cannot be on level in a jump, nor pure in an internal resonance, so some of its points may be marked.
fn qualification_family(seeds: Range<u64>, least_share: f64) {
    let swept = each_of(&SWEPT, seeds.clone(), qualifications::draw);
    assert_sound(&each_of(&STEADY, seeds, qualifications::draw), least_share);
    assert_sound(&swept, 0.0);
    for figures in swept {
        assert_eq!(figures.stopped, 0);
        assert!(figures.marked as f64 <= MOST_MARKED * figures.points as f64);
    }
}

/// Surveys each of `families` that is wanted.
fn each_of<F: Debug + Copy + Sync>(
    families: &[F],
    seeds: Range<u64>,
    draw: fn(F, u64) -> Spec,
) -> Vec<Figures> {
    let named = families
        .iter()
        .map(|&family| (format!("{family:?}"), family));
    let wanted = named.filter(|family| is_wanted(&family.0));
    let figures =
        wanted.map(|(name, family)| survey(&name, seeds.clone(), |seed| draw(family, seed)));
    figures.collect()
}

fn seeds() -> Range<u64> {
    let first = setting("FIRST_SEED", 410_000);
    first..first + setting("RIGS", 50)
}

#[test]
fn a_slice_of_the_linear_family_is_ok_right_and_quick() {
    linear_family(0..6, 1.0);
}

#[test]
fn a_slice_of_each_family_of_specimens_is_ok_and_right() {
    assert_sound(&each_of(&FAMILIES, 0..4, specimens::draw), 1.0);
}

#[test]
fn a_slice_of_each_variation_is_ok_and_right() {
    assert_sound(&each_of(&VARIATIONS, 8..12, variations::draw), 1.0);
}

#[test]
fn a_slice_of_each_use_is_ok_and_right() {
    assert_sound(&each_of(&USES, 5..7, uses::draw), 1.0);
}

#[test]
fn a_slice_of_each_demand_is_ok_and_right() {
    assert_sound(&each_of(&DEMANDS, 0..3, demands::draw), 1.0);
}

#[test]
fn a_slice_of_each_qualification_is_right_and_mostly_ok() {
    qualification_family(1..4, 1.0);
}

#[test]
fn a_slice_of_each_structure_is_ok_and_right() {
    assert_sound(&each_of(&STRUCTURES, 0..4, structures::draw), 1.0);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_linear_rigs() {
    linear_family(seeds(), 0.98);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_specimens() {
    assert_sound(&each_of(&FAMILIES, seeds(), specimens::draw), 0.95);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_variations() {
    assert_sound(&each_of(&VARIATIONS, seeds(), variations::draw), 0.95);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_demands() {
    assert_sound(&each_of(&DEMANDS, seeds(), demands::draw), 0.95);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_structures() {
    assert_sound(&each_of(&STRUCTURES, seeds(), structures::draw), 0.95);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_uses() {
    assert_sound(&each_of(&USES, seeds(), uses::draw), 0.95);
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_qualifications() {
    qualification_family(seeds(), 0.95);
}
