use crate::support::laboratory::{Kind, free_decay, holdable};
use crate::support::*;
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::TestKind;

#[derive(Debug, Default, PartialEq)]
struct Count {
    /// Rigs that finish with every point right, and with every point ok as well.
    right: usize,
    right_and_ok: usize,
    wrongly_ok: usize,
}

fn judge(name: &str, spec: Spec) -> Count {
    let results = run(spec.clone());
    let amplitudes = Vec::from_iter(
        results
            .points
            .iter()
            .map(|point| point.displacement(&spec, 1, 1).norm()),
    );
    let Some(&first) = amplitudes.first() else {
        println!("{name}: {}", results.run.outcome.message);
        return Count::default();
    };
    let top = first.max(
        results
            .run
            .learned
            .as_ref()
            .map_or(0.0, |mode| mode.amplitude),
    );
    let truth = free_decay::simulate(&spec, spec.excitation.level.unwrap(), top);
    let (mut lines, mut verdicts) = (String::new(), Vec::new());
    for (point, amplitude) in results.points.iter().zip(amplitudes) {
        let [hz, damping] = free_decay::at(&truth, amplitude);
        let errors = [
            point.natural_frequency_hz.unwrap() / hz,
            point.damping_ratio.unwrap() / damping,
        ];
        let [in_frequency, in_damping] = errors.map(|ratio| 100.0 * (ratio - 1.0));
        verdicts.push((
            point.status.is_ok(),
            in_frequency.abs() <= 0.1 && in_damping.abs() <= 5.0,
        ));
        let left = crate::support::amplitude(point, spec.excitation.name(), 1) / point.target_level;
        lines += &format!(
            "  {amplitude:.3e} m {:9} {in_frequency:+.3} % {in_damping:+.1} % of {damping:.4}, force {left:.3}, distortion {:.3}\n",
            point.status, point.distortion
        );
    }
    let is_right = results.run.outcome.fault.is_none() && verdicts.iter().all(|verdict| verdict.1);
    let count = Count {
        right: is_right.into(),
        right_and_ok: (is_right && verdicts.iter().all(|verdict| verdict.0)).into(),
        wrongly_ok: verdicts
            .iter()
            .filter(|verdict| verdict.0 && !verdict.1)
            .count(),
    };
    if count.right_and_ok == 0 {
        println!("{name}: {}\n{lines}", results.run.outcome.message);
    }
    count
}

fn survey(first_seed: u64, rigs: usize) -> Count {
    let counts = side_by_side(
        holdable(Kind::Backbone, first_seed, rigs).into_iter(),
        |(seed, mut spec)| {
            spec.test.kind = TestKind::RingDown;
            spec.excitation.level = spec.test.levels.take().unwrap().pop();
            judge(&format!("{seed}, {}", crate::family::outline(&spec)), spec)
        },
    );
    let total = counts.into_iter().fold(Count::default(), |a, b| Count {
        right: a.right + b.right,
        right_and_ok: a.right_and_ok + b.right_and_ok,
        wrongly_ok: a.wrongly_ok + b.wrongly_ok,
    });
    println!("of {rigs} ring-downs: {total:?}");
    total
}

#[test]
fn the_beam_decays_as_if_the_shaker_were_not_there() {
    assert_eq!(judge("the beam", example("ring-down")).right_and_ok, 1);
}

#[test]
fn a_slice_of_the_family_rings_down_as_its_structures_do() {
    let count = survey(0, 6);
    assert_eq!((count.right, count.wrongly_ok), (6, 0));
}

#[test]
#[ignore = "takes some minutes: scripts/laboratory"]
fn the_whole_family_of_ring_downs() {
    let rigs = setting("RIGS", 50) as usize;
    let count = survey(setting("FIRST_SEED", 10_000), rigs);
    assert!(10 * count.right >= 9 * rigs && count.wrongly_ok == 0);
}
