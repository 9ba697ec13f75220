//! A peak is right, or is not called ok.

use crate::support::*;
use puresine_flowgraphs::results::{Point, Status};
use puresine_flowgraphs::spec::TestSpec;

#[test]
fn an_interval_that_would_flatten_a_peak_is_marked_and_named() {
    for (interval_s, is_marked) in [(5.0, true), (1.0, true), (0.1, false)] {
        let mut spec = rig("long-interval");
        spec.test.interval_s = Some(interval_s);
        let results = run(spec);
        let size = |point: &&Point| point.frf("tip").unwrap().norm();
        let top = results
            .points
            .iter()
            .max_by(|a, b| size(a).total_cmp(&size(b)))
            .unwrap();
        let has_warned = results
            .run
            .events
            .iter()
            .any(|event| event.message.contains("interval_s"));
        assert_eq!(
            [
                !top.status.is_ok(),
                has_warned,
                results.resonances().is_empty()
            ],
            [is_marked; 3],
            "{interval_s}"
        );
        if !is_marked {
            assert_within(size(&top), 67.5, 0.02);
        }
    }
}

#[test]
fn neither_beats_nor_marked_points_are_taken_for_resonances() {
    let mut results = run(rig("high-q"));
    let [resonance] = &results.resonances()[..] else {
        panic!("{:?}", results.resonances())
    };
    assert_within(resonance.frequency_hz, 200.0, 0.01);
    for point in results
        .points
        .iter_mut()
        .filter(|point| point.frequency_hz > 199.0)
    {
        point.status = Status::OffLevel;
    }
    assert_eq!(results.resonances(), []);
}

#[test]
fn a_heavy_table_holds_its_level_through_a_light_modes_peak() {
    // Under a fixed drive the table hardly damps the mode, so only the law can end an error there.
    let results = run(rig("high-q"));
    let points = results.points.iter();
    let peak = Vec::from_iter(points.filter(|point| (199.0..201.5).contains(&point.frequency_hz)));
    assert!(peak.len() > 10);
    for point in peak {
        let level = point.coefficient("table", 1).unwrap().amplitude;
        assert_within(level, 0.5 * 9.80665, 0.01);
        assert!(point.residual < 0.05, "{}", point.frequency_hz);
    }
}

#[test]
fn steps_that_pass_over_a_peak_give_only_a_bound_on_it() {
    for (steps_hz, is_resolved) in [
        ([100.0, 110.0, 117.0, 130.0, 145.0], false),
        ([100.0, 119.5, 120.1, 120.7, 145.0], true),
    ] {
        let mut spec = rig("long-interval");
        spec.test = TestSpec::default();
        spec.test.frequencies_hz = Some(steps_hz.into());
        let results = run(spec);
        let [resonance] = &results.resonances()[..] else {
            panic!("{:?}", results.resonances())
        };
        // The closed form's peak is 67.5.
        assert_eq!((resonance.peak / 67.5 - 1.0).abs() < 0.01, is_resolved);
        let line = &puresine::report::resonance_lines(&results)[0];
        assert_eq!(line.contains("peak at least"), !is_resolved, "{line}");
    }
}
