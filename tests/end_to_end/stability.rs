//! The criterion on models with many modes, against its closed form.

use crate::support::*;
use puresine::blocks::Complex64;
use puresine::stability::drive_points;
use puresine::{Spec, report};
use std::f64::consts::TAU;

/// A mode at 27 Hz that the drive point moves, and others 20 Hz apart with this `shape`.
fn model(modes: usize, damping: f64, shape: f64) -> Spec {
    let text = with_test(
        &example_text("settling"),
        "kind = 'stepped-sine'\nfrequencies_hz = [5, 150]",
    );
    let mut spec = Spec::parse(&text).unwrap();
    let structure = spec.device.structure.as_mut().unwrap();
    structure.frequencies_hz = (0..modes).map(|i| 27.0 + 20.0 * i as f64).collect();
    (structure.damping_ratios, structure.nonlinearities) = (vec![damping; modes], Vec::new());
    structure.shapes = [(
        "x1".into(),
        (0..modes)
            .map(|i| if i == 0 { 0.3 } else { shape })
            .collect(),
    )]
    .into();
    spec.responses.clear();
    spec
}

/// The least of the paper's Re 1/(1 + Z), from a fine search round each mode.
fn least_margin(spec: &Spec) -> f64 {
    let (structure, ratio) = (
        spec.device.structure.as_ref().unwrap(),
        |hz: f64, own: f64, damping: f64| {
            TAU * TAU * Complex64::new(own * own - hz * hz, 2.0 * damping * own * hz)
        },
    );
    let margin = |hz: f64| {
        let modes = structure.frequencies_hz.iter().zip(&structure.shapes["x1"]);
        let receptance: Complex64 = modes
            .map(|(&own, shape)| shape * shape / ratio(hz, own, structure.damping_ratios[0]))
            .sum();
        (1.0 + 0.057 * ratio(hz, 66.431273, 0.935) * receptance)
            .inv()
            .re
    };
    let near = structure
        .frequencies_hz
        .iter()
        .filter(|&&hz| hz < 1050.0)
        .flat_map(|hz| {
            (-2000..2000).map(move |i| hz * (1.0 + 0.04 * (f64::from(i) / 2e3).powi(3)))
        });
    near.filter(|&hz| hz < 1050.0)
        .map(margin)
        .fold(f64::MAX, f64::min)
}

#[test]
fn the_verdict_does_not_depend_on_modes_that_take_no_part() {
    for (damping, is_stable) in [(1e-3, false), (1e-5, false), (0.02, true)] {
        let alone = least_margin(&model(1, damping, 0.0));
        for modes in [1, 30, 200, 255] {
            let found = drive_points(&model(modes, damping, 1e-6))
                .unwrap()
                .remove(0)
                .stability;
            assert_within(found.least_margin.unwrap().margin, alone, 9e-6);
            assert_eq!(found.stable, is_stable);
        }
    }
    assert_within(least_margin(&model(1, 1e-3, 0.0)), -0.14, 0.03);
}

#[test]
fn modes_that_all_take_part_are_all_resolved_and_the_table_stays_short() {
    let spec = model(255, 1e-4, 0.3);
    let points = drive_points(&spec).unwrap();
    assert_within(
        points[0].stability.least_margin.unwrap().margin,
        least_margin(&spec),
        9e-6,
    );
    let text = report::stability_text(&points);
    assert!(
        text.contains("more ranges")
            && text
                .lines()
                .filter(|line| line.starts_with("x1"))
                .all(|line| line.len() < 120)
            && text.len() < 1200,
        "{text}"
    );
}
