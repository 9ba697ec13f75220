//! Mass-normalised mode shapes, from the modal constants of a sensor at the drive point.

use crate::results::ShapeSummary;
use crate::rig_model::Spectra;
use crate::spec::Spec;
use puresine_blocks::dsp::RigMode;

/// The control needs the responses only near the test, so the same fit is taken on over all the
/// lines. A constant is φ(sensor)·φ(drive point), and the drive point's own is a square. Under base
/// excitation the constants stand for the shape.
pub(super) fn fit(spec: &Spec, mut spectra: Spectra) -> Vec<ShapeSummary> {
    if !spec.has_modal_sensors() {
        return Vec::new();
    }
    let sensor = spec.drive_point_sensor();
    if sensor.is_some() {
        spectra.range.end = spectra.lines.last().map_or(0.0, |line| line.hz);
        spectra.responses_up_to_hz = f64::INFINITY;
        spectra.named = sensor;
    }
    let shape = |mode: &RigMode| {
        let size = sensor.map_or(1.0, |sensor| mode.constants[sensor].re.abs().sqrt());
        let is_sized = sensor.is_none() || mode.sensor == sensor;
        ShapeSummary {
            frequency_hz: mode.frequency_hz(),
            damping_ratio: mode.damping_ratio(),
            shape: (mode.constants[1..]
                .iter()
                .map(|constant| constant.re / size))
            .collect(),
            doubt: if is_sized { mode.doubt } else { 1.0 },
        }
    };
    let Some(model) = spectra.fit().map(|fit| fit.model) else {
        return Vec::new();
    };
    let seen = model.modes().iter().filter(|mode| mode.sensor.is_some());
    let is_finite = |mode: &ShapeSummary| mode.shape.iter().all(|value| value.is_finite());
    seen.map(shape).filter(is_finite).collect()
}
