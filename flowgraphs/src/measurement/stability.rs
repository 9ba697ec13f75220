//! Whether a point that control has held would stay under a constant excitation.

use crate::results::{Point, stays};
use crate::rig_model::Mode;
use crate::spec::Spec;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Two points tell a slope if their amplitudes differ by this share.
const APART: f64 = 0.01;

/// K − Ω² of a mode at a point, and its amplitude.
fn dynamic(spec: &Spec, mode: &Mode, point: &Point) -> (Complex64, f64) {
    let load = point.load(spec);
    let own = point.displacement(spec, mode.channel, 1) - mode.model.residual * load;
    (mode.model.modal_constant * load / own, own.norm())
}

/// By the slope of K that the control has learned, if `mode` has one, or else by the point before.
pub(crate) fn is_stable(spec: &Spec, mode: &Mode, point: &Point, previous: Option<&Point>) -> bool {
    let (model, (now, amplitude)) = (&mode.model, dynamic(spec, mode, point));
    let stiffness =
        |dynamic: Complex64, point: &Point| dynamic + (TAU * point.frequency_hz).powi(2);
    let slope = match previous {
        _ if model.amplitude > 0.0 => 2.0 * model.stiffening * model.amplitude.powi(2),
        Some(previous) => {
            let (before, earlier) = dynamic(spec, mode, previous);
            let growth = (amplitude / earlier).ln();
            if growth.abs() < APART {
                return previous.stable.unwrap_or(true);
            }
            (stiffness(now, point) - stiffness(before, previous)) / growth
        }
        // From rest, only a spring that hardens can have made it overhang.
        None => (2.0 * (stiffness(now, point) - model.stiffness).re.max(0.0)).into(),
    };
    stays(now, slope)
}
