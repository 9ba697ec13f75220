//! The test procedures that ship. Each is a small [`Procedure`].

mod dwell;
mod identifier;
mod iterative;
mod ring_down;
mod stepped;
mod superharmonic;
mod swept;
mod tracked;
mod tuning;

pub use dwell::Dwell;
pub use iterative::Iterative;
pub use ring_down::RingDown;
pub use stepped::{Backbone, Stepped};
pub use superharmonic::Superharmonic;
pub use swept::SweptSine;
pub use tracked::TrackedDwell;
pub use tuning::{SurveyPoint, Trial, Tuner, Tuning, cutoff_for_noise};

use crate::bench::Procedure;
use crate::spec::Spec;
use crate::spec::{Method, TestKind};
use crate::state::Step;

/// The procedure that a valid spec asks for.
pub(crate) fn from_spec(spec: &Spec) -> Box<dyn Procedure> {
    let steps = steps(spec);
    match spec.test.kind {
        TestKind::SteppedSine if spec.control.method == Some(Method::Iterative) => {
            Box::new(Iterative::new(steps))
        }
        TestKind::Backbone if spec.resonant_harmonic() > 1 => {
            Box::new(Superharmonic::new(steps, spec.resonant_harmonic()))
        }
        TestKind::RingDown => Box::new(RingDown::new(steps[0], spec.stop_share())),
        TestKind::Backbone => Box::new(Backbone::new(steps)),
        TestKind::SweptSine => Box::new(SweptSine::from_spec(spec)),
        TestKind::Dwell => Box::new(Dwell::from_spec(spec, steps[0])),
        TestKind::TrackedDwell => Box::new(TrackedDwell::from_spec(spec)),
        _ => Box::new(Stepped::new(steps)),
    }
}

/// The operating points of a valid spec, in order. For a sweep, points along it.
fn steps(spec: &Spec) -> Vec<Step> {
    if spec.test.kind == TestKind::SweptSine {
        return SweptSine::from_spec(spec).waypoints();
    }
    let (frequencies, levels, lags) = (
        spec.frequencies(),
        spec.step_levels(),
        spec.test.lags_deg.clone().unwrap_or_default(),
    );
    let item = |values: &[f64], i: usize| values.get(i).or(values.first()).copied();
    let step = |i: usize| {
        let (hz, level) = (item(&frequencies, i)?, levels.get(i).or(levels.first())?);
        let mut step = Step::new(hz, level.at(hz));
        step.level_slope = if spec.is_phase_locked() {
            level.slope()
        } else {
            0
        };
        step.lag_deg = item(&lags, i).or(spec.is_phase_locked().then_some(90.0));
        Some(step)
    };
    let mut steps: Vec<Step> = (0..frequencies.len().max(levels.len()).max(lags.len()))
        .filter_map(step)
        .collect();
    for jump in spec.test.jumps.iter().flatten() {
        if let Some(step) = steps
            .iter_mut()
            .skip(1)
            .find(|step| step.frequency_hz == jump.to_hz && step.drive_factor.is_none())
        {
            step.drive_factor = Some(jump.drive_factor);
        }
    }
    steps
}
