//! Made-up states and segments, for unit tests of a [`Monitor`] or a
//! [`Steering`](crate::parts::Steering).
//!
//! ```
//! use puresine_flowgraphs::testing::{holding, segment};
//!
//! let state = holding(10.0, 1.0);
//! // Half a volt of drive, and an excitation of 1 N with 20 mN of third harmonic.
//! let distorted = segment(&state, 10.0, &[&[(1.0, 0.5)], &[(1.0, 1.0), (3.0, 0.02)]]);
//! assert!((distorted.excitation().thd() - 0.02).abs() < 1e-9);
//! ```

use crate::loop_check::LoopCheck;
use crate::measurement::Segment;
use crate::monitors::Monitor;
use crate::spec::Spec;
use crate::state::{LoopState, Outbox, Stage, Step};
use num_complex::Complex64;
use puresine_blocks::device::FaultKind;
use puresine_blocks::dsp::{HarmonicFit, Phase};
use std::f64::consts::TAU;
use std::sync::LazyLock;

const RIG: &str = r#"
excitation = { level = 1.0 }
responses = [{ name = "tip", quantity = "acceleration", at = "tip" }]
limits = { drive_v = 5.0 }
test = { kind = "stepped-sine", frequencies_hz = [9, 25] }
[device]
kind = "virtual"
sample_rate_hz = 4000
exciter = { mass_kg = 0.05, resistance_ohm = 2, force_constant_n_per_a = 7, frequency_hz = 40, damping_ratio = 0.5 }
structure = { frequencies_hz = [20], damping_ratios = [0.02], drive_point = "tip", shapes = { tip = [0.5] } }
"#;

/// A loop that has long held `level` at `hz`, from 9 to 25 Hz. Its rig has a mode at 20 Hz, a
/// force sensor, an accelerometer and a limit of 5 V.
pub fn holding(hz: f64, level: f64) -> LoopState {
    static CHECKED: LazyLock<LoopState> = LazyLock::new(|| {
        let spec = Spec::parse(RIG).expect("a valid spec");
        let link = spec
            .open_device()
            .and_then(|device| spec.link(device))
            .expect("a virtual rig");
        LoopState::new(
            &spec,
            LoopCheck::for_test(&link, &spec).expect("a closed loop"),
        )
    });
    let mut state = CHECKED.clone();
    (state.setpoint.step, state.stage) = (Some(Step::new(hz, level)), Stage::Holding(100));
    state.last = Some(steady(&state, hz, level));
    state
}

/// Four periods of a pure excitation of `level`, with a response of that size and a fitting drive.
pub fn steady(state: &LoopState, hz: f64, level: f64) -> Segment {
    segment(
        state,
        hz,
        &[
            &[(1.0, level / state.setup.check.summary.gain)],
            &[(1.0, level)],
            &[(1.0, level)],
        ],
    )
}

/// Four periods of the drive, the excitation and the responses, each as a sum of cosines given by
/// their multiple of `hz` and their amplitude. Signals that are left out are zero.
pub fn segment(state: &LoopState, hz: f64, signals: &[&[(f64, f64)]]) -> Segment {
    sampled(state, hz, |signal, angle| {
        signals
            .get(signal)
            .into_iter()
            .copied()
            .flatten()
            .map(|(multiple, size)| size * (multiple * angle).cos())
            .sum()
    })
}

/// The same for pure sines, each given by its complex amplitude.
pub fn fundamentals(state: &LoopState, hz: f64, signals: &[Complex64]) -> Segment {
    sampled(state, hz, |signal, angle| {
        signals
            .get(signal)
            .map_or(0.0, |amplitude| (amplitude * Complex64::cis(angle)).re)
    })
}

fn sampled(state: &LoopState, hz: f64, value: impl Fn(usize, f64) -> f64) -> Segment {
    let step = TAU * hz * state.setup.seconds(1);
    let angles = || (0..(4.0 * TAU / step).round() as usize).map(|i| i as f64 * step);
    let samples = |signal: usize| angles().map(|angle| value(signal, angle)).collect();
    let signals: Vec<Vec<f64>> = (0..=state.setup.check.responses.len())
        .map(samples)
        .collect();
    let mut fit = HarmonicFit::new(state.fitted_order, signals.len()).expect("a valid order");
    fit.add(
        &angles()
            .map(|angle| Phase::from_radians(angle, hz))
            .collect::<Vec<_>>(),
        &signals,
    );
    Segment::solve(state.frame, fit, 0.0).expect("harmonics below half the sample rate")
}

/// The index of the first of `segments` at which `monitor` finds a fault, and that fault's kind.
pub fn first_fault(
    monitor: &mut dyn Monitor,
    state: &LoopState,
    segments: impl IntoIterator<Item = Segment>,
) -> Option<(usize, FaultKind)> {
    let verdicts = segments
        .into_iter()
        .map(|segment| monitor.watch(&segment, state, &mut Outbox::default()));
    verdicts
        .enumerate()
        .find_map(|(index, verdict)| Some((index, verdict.err()?.kind)))
}
