//! An xrun that comes while the response is on its way from one point to the next.

use crate::spy::{Mishap, Spy};
use crate::support::laboratory::{Kind, half_range, holdable};
use crate::support::*;
use puresine::{Session, Spec};

/// The rig's own highest force in a test that has a harmless xrun at `time_s`.
fn highest_force(spec: &Spec, time_s: f64) -> f64 {
    let xrun = Mishap::Xrun {
        frames: 0,
        every: usize::MAX,
    };
    let rate = spec.device.sample_rate_hz;
    let spy = Spy::new(spec, xrun, (time_s * rate) as usize);
    let force = spy.force.clone();
    let session = Session::new(spec.clone()).device(Box::new(spy));
    let results = session.run().unwrap();
    assert!(results.run.events.iter().any(|event| event.kind == "xrun"));
    ok_points(results);
    let force = force.lock().unwrap();
    let peaks = force.chunks((0.2 * rate) as usize).map(half_range);
    peaks.fold(0.0, f64::max)
}

#[test]
fn a_drive_that_is_held_between_two_levels_does_not_jolt_the_structure() {
    for (_, mut spec) in holdable(Kind::Backbone, 0, 4) {
        let top = spec.levels().into_iter().fold(0.0, f64::max);
        spec.test.levels = Some(vec![top / 2.0, top, top / 4.0]);
        for pair in ok_points(run(spec.clone())).windows(2) {
            for share in [0.25, 0.5] {
                let time_s = pair[0].end_s + share * (pair[1].start_s - pair[0].end_s);
                assert_below(highest_force(&spec, time_s), 3.0 * top);
            }
        }
    }
}
