//! The linear family: every kind of test, on rigs whose truth is a closed form. docs/validation.md
//! lists the ranges.

use crate::closed_form::ClosedForm;
use crate::support::dice::{Dice, latency_ms_or};
use puresine_flowgraphs::Spec;
use puresine_flowgraphs::spec::{Combine, Quantity, TestKind, TestSpec};
use std::f64::consts::TAU;

/// No mode lies above this, so that a test's frequency has eight samples in a period.
const HIGHEST_HZ: f64 = 1500.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    WholeBand,
    OneMode,
    Backbone,
    SteppedPhase,
    TrackedDwell,
    HeldResponse,
    Dwell,
    Sweep,
    /// One of those, with a notch or with control sensors.
    Notched,
    ControlSensors,
}

use Kind::*;

pub const KINDS: [Kind; 10] = [
    WholeBand,
    OneMode,
    Backbone,
    SteppedPhase,
    TrackedDwell,
    HeldResponse,
    Dwell,
    Sweep,
    Notched,
    ControlSensors,
];

pub fn draw(kind: Kind, seed: u64) -> Spec {
    draw_changed(kind, seed, |_, _| {})
}

/// The same with a `change` to the rig, for which the test is then planned.
pub fn draw_changed(kind: Kind, seed: u64, change: fn(&mut Spec, &mut Dice)) -> Spec {
    let dice = &mut Dice(fastrand::Rng::with_seed(
        KINDS.len() as u64 * seed + kind as u64,
    ));
    let fewest_responses = usize::from(![WholeBand, OneMode, Dwell, Sweep].contains(&kind));
    let mut spec = rig(dice, seed, fewest_responses, kind == ControlSensors);
    change(&mut spec, dice);
    let plain = match kind {
        Notched => dice.pick(&KINDS[..Notched as usize]),
        ControlSensors => dice.pick(&[WholeBand, OneMode, Dwell, Sweep]),
        kind => kind,
    };
    plan(dice, plain, &mut spec);
    if kind == Notched {
        let channel = dice.0.usize(1..=spec.responses.len());
        notch(&mut spec, channel, dice);
    }
    if kind == ControlSensors {
        spec.test.control_sensors = Some(vec!["f".into(), "r0".into()]);
        spec.test.combine = Some(dice.pick(&[Combine::Mean, Combine::Largest]));
    }
    add_noise(&mut spec, dice);
    spec
}

/// A channel's amplitudes in the test, in rising order, if the controlled channel had the top level.
pub fn sizes(spec: &Spec, channel: usize) -> Vec<f64> {
    let (rig, level) = (
        ClosedForm(spec),
        spec.levels().into_iter().fold(0.0, f64::max),
    );
    let size =
        |hz: f64| level * (rig.frf(channel, hz) / rig.frf(spec.controlled_channel(), hz)).norm();
    let mut sizes = Vec::from_iter(visited(spec).into_iter().map(size));
    sizes.sort_by(f64::total_cmp);
    sizes
}

pub fn notch(spec: &mut Spec, channel: usize, dice: &mut Dice) {
    let largest = sizes(spec, channel).pop().unwrap();
    spec.responses[channel - 1].notch_level = Some(largest * dice.within(0.2, 0.8));
}

pub fn add_noise(spec: &mut Spec, dice: &mut Dice) {
    let least = Vec::from_iter((0..=spec.responses.len()).map(|channel| sizes(spec, channel)[0]));
    spec.excitation.noise_rms = Some(2e-4 * least[0]);
    for (response, least) in spec.responses.iter_mut().zip(&least[1..]) {
        response.noise_rms = Some(least * dice.within(2e-5, 2e-4));
    }
}

/// The frequencies at which the test's channels are largest and smallest.
fn visited(spec: &Spec) -> Vec<f64> {
    let rig = ClosedForm(spec);
    if spec.is_phase_locked() {
        return vec![rig.nearest(spec.test.start_hz.unwrap()).0 / TAU];
    }
    let (low, high) = spec.frequency_range();
    let modes = rig.modes().into_iter().map(|mode| mode.0 / TAU);
    let passed = modes.filter(|hz| spec.sweep().is_some() && (low..high).contains(hz));
    passed
        .chain(spec.frequencies())
        .chain([low, high])
        .collect()
}

/// With `is_fixture`, the rig is a table, and its first response an accelerometer.
fn rig(dice: &mut Dice, seed: u64, fewest_responses: usize, is_fixture: bool) -> Spec {
    let mut frequencies = vec![dice.within(15.0, 80.0)];
    for _ in 1..dice.0.usize(1..=6) {
        let next = frequencies[frequencies.len() - 1] * (1.0 + dice.within(0.08, 2.0));
        frequencies.extend(Some(next).filter(|&hz| hz < HIGHEST_HZ));
    }
    let count = frequencies.len();
    let shape = |dice: &mut Dice, low: f64, high: f64| {
        Vec::from_iter((0..count).map(|_| dice.signed(low, high)))
    };
    let dampings = Vec::from_iter((0..count).map(|_| dice.within(0.002, 0.03)));
    let (mass_kg, force_constant, quantity, mounting) = if is_fixture || dice.0.bool() {
        let mass_kg = dice.within(1.0, 4.0);
        let factors = shape(dice, 0.05 * mass_kg.sqrt(), 0.3 * mass_kg.sqrt());
        (
            mass_kg,
            20,
            "acceleration",
            format!("participation_factors = {factors:?}"),
        )
    } else {
        let mounting = format!(
            "drive_point = 'drive'\nshapes.drive = {:?}",
            shape(dice, 0.12, 0.6)
        );
        (dice.within(0.05, 0.25), 7, "force", mounting)
    };
    let (mut responses, mut shapes) = (String::new(), String::new());
    for index in 0..dice.0.usize(fewest_responses..=3) {
        let motion = dice.pick(&["displacement", "velocity", "acceleration"]);
        responses += &format!("{{ name = 'r{index}', quantity = '{motion}', at = 'r{index}' }}, ");
        shapes += &format!("shapes.r{index} = {:?}\n", shape(dice, 0.5, 3.0));
    }
    let (suspension_hz, suspension_damping) = (dice.within(10.0, 60.0), dice.within(0.15, 0.9));
    let latency_ms = latency_ms_or(dice.within(6.0, 25.0));
    let polarity = dice.pick(&[-1, 1]);
    let level = dice.within(0.5, 10.0);
    let mut spec = Spec::parse(&format!(
        "excitation = {{ name = 'f', quantity = '{quantity}', level = {level} }}
        responses = [{responses}]
        limits = {{ drive_v = 2000 }}
        test = {{ kind = 'stepped-sine', frequencies_hz = [100] }}
        [device]
        kind = 'virtual'
        sample_rate_hz = 16000
        latency_ms = {latency_ms}
        polarity = {polarity}
        seed = {seed}
        [device.exciter]
        mass_kg = {mass_kg}
        resistance_ohm = 2
        force_constant_n_per_a = {force_constant}
        frequency_hz = {suspension_hz}
        damping_ratio = {suspension_damping}
        [device.structure]
        frequencies_hz = {frequencies:?}
        damping_ratios = {dampings:?}
        {mounting}
        {shapes}"
    ))
    .unwrap();
    if is_fixture {
        spec.responses[0].quantity = Some(Quantity::Acceleration);
    }
    spec
}

/// Up, down or shuffled.
fn ordered(dice: &mut Dice, mut values: Vec<f64>) -> Option<Vec<f64>> {
    values.sort_by(f64::total_cmp);
    match dice.0.u8(..3) {
        0 => values.reverse(),
        1 => dice.0.shuffle(&mut values),
        _ => {}
    }
    Some(values)
}

fn plan(dice: &mut Dice, kind: Kind, spec: &mut Spec) {
    let modes: Vec<(f64, f64)> = ClosedForm(spec)
        .modes()
        .iter()
        .map(|mode| (mode.0 / TAU, mode.1))
        .collect();
    let (low, high) = (0.6 * modes[0].0, 1.3 * modes[modes.len() - 1].0);
    let (hz, damping) = dice.pick(&modes);
    let across = |count: i32, width: f64| {
        Vec::from_iter((-count..=count).map(|i| hz * (1.0 + f64::from(i) * width)))
    };
    let (level, mut test) = (spec.excitation.level.unwrap(), TestSpec::default());
    if [Backbone, SteppedPhase, TrackedDwell].contains(&kind) {
        test.response = Some(
            spec.responses[dice.0.usize(..spec.responses.len())]
                .name()
                .into(),
        );
        test.start_hz = Some(hz * dice.within(0.98, 1.02));
    }
    match kind {
        WholeBand => {
            let spread = (0..12).map(|i| low * (high / low).powf(f64::from(i) / 11.0));
            test.frequencies_hz = ordered(
                dice,
                spread.chain(modes.iter().map(|mode| mode.0)).collect(),
            );
        }
        OneMode => {
            let width = damping * dice.within(0.5, 2.0);
            test.frequencies_hz = ordered(dice, across(4, width));
        }
        Backbone => {
            test.kind = TestKind::Backbone;
            test.levels = Some(
                (0..6)
                    .map(|i| level * 10_f64.powf(f64::from(i - 5) / 5.0))
                    .collect(),
            );
        }
        SteppedPhase => {
            test.kind = TestKind::SteppedPhase;
            test.lags_deg = ordered(dice, vec![45.0, 60.0, 75.0, 90.0, 105.0, 120.0, 135.0]);
        }
        TrackedDwell => {
            test.kind = TestKind::TrackedDwell;
            test.cycles = Some(400.0);
        }
        HeldResponse => {
            let peak = level * ClosedForm(spec).frf(1, hz).norm();
            spec.responses[0].level = Some(peak * dice.within(0.05, 0.5));
            spec.excitation.level = None;
            test.controlled = Some("r0".into());
            test.frequencies_hz = ordered(dice, across(2, damping));
        }
        Dwell => {
            test.kind = TestKind::Dwell;
            let anywhere = dice.within(low, high);
            let hz = dice.pick(&[hz, anywhere, anywhere]);
            test.frequency_hz = Some(hz);
            test.duration_s = Some(300.0 / hz);
        }
        _ => {
            let mut ends = [low.max(hz / 2.0), high.min(2.0 * hz)];
            dice.0.shuffle(&mut ends);
            test.kind = TestKind::SweptSine;
            [test.start_hz, test.end_hz] = ends.map(Some);
            test.octaves_per_minute = Some(dice.within(0.5, 2.0));
        }
    }
    spec.test = test;
}
