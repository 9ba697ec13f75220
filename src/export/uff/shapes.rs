//! Dataset 55: the mode's shape at each point of a backbone.

use super::{Place, dataset, fortran, places, stamp};
use puresine_flowgraphs::results::{Point, Results};
use puresine_flowgraphs::spec::TestKind;
use std::collections::BTreeMap;

/// A structure's normal mode, as three real displacements at each node.
const DESCRIPTION: [u32; 6] = [1, 2, 2, 8, 2, 3];
/// The axis of a sensor without a direction.
const Z: i32 = 3;

pub fn write(results: &Results) -> String {
    let spec = &results.run.spec;
    if !matches!(spec.test.kind, TestKind::Backbone | TestKind::RingDown) {
        return String::new();
    }
    let places = places(spec);
    let shapes = results.points.iter().zip(1..);
    shapes
        .filter_map(|(point, number)| shape(results, &places, point, number))
        .collect()
}

fn shape(results: &Results, places: &[Place], point: &Point, number: u32) -> Option<String> {
    let shape = Some(point.shape(&results.run.spec)).filter(|shape| shape.len() > 1)?;
    let largest = shape
        .iter()
        .fold(0.0, |most, value| value.1.abs().max(most));
    let (scale, modal_mass) = point
        .modal_amplitude
        .map_or((largest, 0.0), |amplitude| (amplitude, 1.0));
    let mut nodes: BTreeMap<u32, [f64; 3]> = BTreeMap::new();
    for (channel, value) in shape {
        let Place { node, direction } = places[channel + 1];
        let direction = if direction == 0 { Z } else { direction };
        if let Some(slot) = nodes
            .entry(node)
            .or_default()
            .get_mut(direction.unsigned_abs() as usize - 1)
        {
            *slot = f64::from(direction.signum()) * value / scale;
        }
    }
    let whole = |numbers: &[u32]| {
        numbers
            .iter()
            .map(|number| format!("{number:10}"))
            .collect()
    };
    let real = |numbers: &[f64]| {
        numbers
            .iter()
            .map(|&number| fortran(number, 13, 5))
            .collect()
    };
    let header: [String; 8] = [
        format!("Shape at point {number}, which is {}", point.status),
        format!("Largest deflection {largest:.5e} m"),
        stamp(results),
        format!("puresine {}", results.run.product_version),
        if modal_mass > 0.0 {
            "Mass-normalised"
        } else {
            "Largest deflection of one"
        }
        .into(),
        whole(&DESCRIPTION),
        whole(&[2, 4, number, number]),
        real(&[
            point.natural_frequency_hz?,
            modal_mass,
            point.damping_ratio?,
            0.0,
        ]),
    ];
    let values = nodes
        .iter()
        .flat_map(|(&node, values)| [whole(&[node]), real(values)]);
    Some(dataset(55, header.into_iter().chain(values)))
}
