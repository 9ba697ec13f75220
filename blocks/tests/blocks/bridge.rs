//! The bridge, with the test as the device's clock.

use crate::mock::*;
use puresine_blocks::device::{Bridge, DeviceInfo, DriveLimits, FaultKind};
use std::f64::consts::TAU;
use std::ops::Range;

const BUFFER: usize = 80;
const HZ: f64 = 23.7;

fn wanted(index: usize) -> f32 {
    ((index as f64 / 2000.0).min(1.0) * (TAU * HZ * index as f64 / RATE).sin()) as f32
}

/// Runs 400 callbacks. The flowgraph sleeps through some, and the input loses others.
fn play(asleep: Range<usize>, lost: Range<usize>) -> (Vec<f32>, Bridge) {
    let (mut bridge, mut capture, mut playout) = Bridge::new(
        &DeviceInfo::new(RATE, vec![1.0]),
        DriveLimits::new(1.0, 0.25).unwrap(),
        3 * BUFFER,
    );
    let (mut played, mut written) = (Vec::new(), 0);
    for callback in 0..400 {
        if !lost.contains(&callback) {
            capture.push(BUFFER, [0.0; BUFFER]);
        }
        played.extend(playout.pull(BUFFER));
        if !asleep.contains(&callback)
            && let Ok(count) = bridge.read(&mut [0.0; 40_000])
        {
            bridge
                .write(&Vec::from_iter((written..written + count).map(wanted)), HZ)
                .unwrap();
            written += count;
        }
    }
    let steepest = played
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).abs())
        .fold(0.0, f32::max);
    assert!(
        f64::from(steepest) < 1.3 * TAU * HZ / RATE
            && played.iter().all(|volts| volts.abs() <= 1.0),
        "a step of {steepest}"
    );
    (played, bridge)
}

#[test]
fn a_late_flowgraph_leaves_the_waveform_and_the_alignment_as_they_were() {
    let ((punctual, _), (late, bridge)) = (play(0..0, 0..0), play(150..180, 0..0));
    punctual
        .iter()
        .zip(&late)
        .for_each(|(&a, &b)| assert_near(a.into(), b.into(), 1e-3));
    assert_eq!(
        (bridge.health().late, bridge.health().xruns, &late[20_000..]),
        (1, 0, &punctual[20_000..])
    );
}

#[test]
fn without_a_flowgraph_the_drive_fades_out_and_stays_out() {
    let (played, mut bridge) = play(150..300, 0..0);
    let peak = |callbacks: Range<usize>| {
        played[callbacks.start * BUFFER..callbacks.end * BUFFER]
            .iter()
            .fold(0.0_f32, |peak, volts| peak.max(volts.abs()))
    };
    assert!(peak(195..200) > 0.99 && (0.3..0.8).contains(&peak(212..217)) && peak(230..400) == 0.0);
    assert_eq!(
        bridge.read(&mut [0.0]).unwrap_err().kind,
        FaultKind::Flowgraph
    );
}

#[test]
fn lost_input_is_an_xrun_and_the_drive_carries_on() {
    for (first, count) in [(150, 5), (150, 30), (161, 25), (172, 28)] {
        let (played, bridge) = play(0..0, first..first + count);
        assert!(bridge.health().xruns >= 1);
        assert_eq!(
            played[31_000..],
            play(0..0, 0..0).0[31_000 - count * BUFFER..][..1000]
        );
    }
}

#[test]
fn input_that_stops_is_a_lost_device() {
    let (played, mut bridge) = play(0..0, 150..400);
    assert_eq!(
        (
            played[20_000..].iter().find(|&&volts| volts != 0.0),
            bridge.read(&mut [0.0]).unwrap_err().kind
        ),
        (None, FaultKind::DeviceLost)
    );
}

#[test]
fn after_the_period_has_grown_the_drive_is_on_time_again() {
    let (mut bridge, mut capture, mut playout) = Bridge::new(
        &DeviceInfo::new(RATE, vec![1.0]),
        DriveLimits::new(1.0, 0.25).unwrap(),
        2 * BUFFER + 16,
    );
    let (mut written, mut healths) = (0, Vec::new());
    for period in [BUFFER; 100].into_iter().chain([8 * BUFFER; 60]) {
        capture.push(period, vec![0.0; period]);
        assert_eq!(playout.pull(period).count(), period);
        let count = bridge.read(&mut [0.0; 4000]).unwrap();
        bridge
            .write(&Vec::from_iter((written..written + count).map(wanted)), HZ)
            .unwrap();
        written += count;
        healths.push(bridge.health());
    }
    assert!(
        healths[99].xruns == 0
            && healths[105].xruns == 1
            && healths[105] == healths[159]
            && playout.is_ready(8 * BUFFER),
        "{healths:?}"
    );
}
