//! A response that is held under phase control.

use crate::support::laboratory::{Kind, Structure, holdable};
use crate::support::*;
use puresine_flowgraphs::Spec;
use std::f64::consts::TAU;

#[test]
fn backbones_stepped_phases_and_tracked_dwells_run_at_set_amplitudes() {
    let rig = edit(
        &example_text("held-backbone"),
        "at = \"x3\"",
        "at = 'x3'\nlevel = '2 mm'",
    );
    for (test, lags) in [
        (
            "kind = 'stepped-phase'\nlags_deg = [40, 90, 140]",
            &[40.0, 90.0, 140.0][..],
        ),
        (
            "kind = 'tracked-dwell'\ncycles = 60\ninterval_s = 2",
            &[90.0; 3],
        ),
        (
            "kind = 'backbone'\nlevels = [0.002]\n[control]\nlevel_ki = 150",
            &[90.0],
        ),
    ] {
        let test = format!("response = 'x3'\ncontrolled = 'x3'\nstart_hz = 8.9\n{test}");
        let spec = Spec::parse(&with_test(&rig, &test)).unwrap();
        let points = ok_points(run(spec.clone()));
        assert_eq!(points.len(), lags.len());
        for (point, &lag) in points.iter().zip(lags) {
            let (hz, response) =
                harmonic_balance::solve(&spec, &[(amplitude(point, "force", 1), lag)])[0];
            assert_within(amplitude(point, "x3", 1), 0.002, 0.005);
            assert_within(response, 0.002, 0.01);
            assert_within(point.frequency_hz, hz, 0.001);
        }
    }
}

#[test]
fn a_slice_of_the_family_runs_its_backbone_at_set_displacements() {
    let rigs = holdable(
        Kind::Backbone,
        setting("FIRST_SEED", 0),
        setting("RIGS", 6) as usize,
    );
    let misses = side_by_side(rigs.into_iter(), |(seed, mut spec)| {
        let forces = spec.test.levels.take().unwrap();
        let amplitudes =
            [0, 3, 5, 7, 4].map(|i| Structure::of(&spec).resonant_amplitude(forces[i]));
        spec.responses[0].report_as = Some(puresine_flowgraphs::spec::Quantity::Displacement);
        (spec.test.controlled, spec.test.levels) = (Some("a".into()), Some(amplitudes.into()));
        let results = run(spec.clone());
        let is_right = |(point, held): (&puresine_flowgraphs::results::Point, f64)| {
            let hz = Structure::of(&spec).stiffness(held).re.sqrt() / TAU;
            point.status.is_ok()
                && (amplitude(point, "a", 1) / held - 1.0).abs() < 0.005
                && (point.frequency_hz / hz - 1.0).abs() < 0.01
        };
        let right = results
            .points
            .iter()
            .zip(amplitudes)
            .filter(|&pair| is_right(pair))
            .count();
        (right < amplitudes.len()).then(|| {
            format!(
                "{seed}, {}: {right} right, {}",
                crate::family::outline(&spec),
                results.run.outcome.message
            )
        })
    });
    assert_eq!(
        Vec::from_iter(misses.into_iter().flatten()),
        Vec::<String>::new()
    );
}
