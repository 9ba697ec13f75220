//! A tracked dwell on a specimen that fatigues. The rig is simulated here, apart from the virtual one.

use crate::support::laboratory::coefficient;
use crate::support::*;
use puresine::blocks::device::{Device, DeviceInfo, Fault};
use puresine::results::{Results, State};
use puresine::{Session, Spec};
use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::sync::{Arc, Mutex};

const RATE: f64 = 4000.0;
/// The natural frequency falls by 5 % between these times.
const FATIGUE_S: (f64, f64) = (15.0, 75.0);

/// A mass of 1 kg at 80 Hz, and an armature of 0.1 kg with 5 N/V and 10 N s/m on it.
struct Specimen {
    damping: f64,
    motion: [f64; 2],
    last_volts: f64,
    frames: VecDeque<f32>,
    /// The force and the displacement.
    truth: Arc<Mutex<[Vec<f32>; 2]>>,
}

fn natural_hz(seconds: f64) -> f64 {
    80.0 * (1.0 - 0.05 * ((seconds - FATIGUE_S.0) / (FATIGUE_S.1 - FATIGUE_S.0)).clamp(0.0, 1.0))
}

impl Device for Specimen {
    fn info(&self) -> DeviceInfo {
        DeviceInfo::new(RATE, vec![f64::INFINITY; 2])
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        let count = frames.len().min(self.frames.len()) / 2;
        frames
            .iter_mut()
            .zip(self.frames.drain(..2 * count))
            .for_each(|(to, from)| *to = from);
        Ok(count)
    }

    fn write(&mut self, drive: &[f32], _: f64) -> Result<(), Fault> {
        let [forces, displacements] = &mut *self.truth.lock().unwrap();
        for volts in drive.iter().map(|&volts| f64::from(volts)) {
            let (omega, step, from) = (
                TAU * natural_hz(forces.len() as f64 / RATE),
                0.1 / RATE,
                self.last_volts,
            );
            let spring = |[x, v]: [f64; 2]| omega * (omega * x + 2.0 * self.damping * v);
            let acceleration = |motion: [f64; 2], volts: f64| {
                (5.0 * volts - 10.0 * motion[1] - spring(motion)) / 1.1
            };
            for share in (0..10).map(|i| 0.05 + 0.1 * f64::from(i)) {
                self.motion[0] += step / 2.0 * self.motion[1];
                let volts = from + (volts - from) * share;
                let halfway = self.motion[1] + step / 2.0 * acceleration(self.motion, volts);
                self.motion[1] += step * acceleration([self.motion[0], halfway], volts);
                self.motion[0] += step / 2.0 * self.motion[1];
            }
            let (now, force) = (
                acceleration(self.motion, volts),
                acceleration(self.motion, volts) + spring(self.motion),
            );
            self.frames.extend([force as f32, now as f32]);
            forces.push(force as f32);
            displacements.push(self.motion[0] as f32);
            self.last_volts = volts;
        }
        Ok(())
    }
}

/// Returns the results, and the largest error in the true lag at any of their points' ends.
fn dwell(keys: &str, damping: f64, latency: usize) -> (Results, f64) {
    let text = format!(
        "device = {{ kind = 'audio', sample_rate_hz = {RATE} }}\ndrive.full_scale_v = 10\nlimits.drive_v = 10\n\
         excitation = {{ channel = 1, full_scale = 100, level = 1 }}\n\
         responses = [{{ name = 'tip', quantity = 'acceleration', channel = 2, full_scale = 1e4 }}]\n\
         [test]\nkind = 'tracked-dwell'\nstart_hz = 79\n{keys}"
    );
    let truth = Arc::new(Mutex::new([vec![0.0; latency], vec![0.0; latency]]));
    let rig = Specimen {
        damping,
        motion: [0.0; 2],
        last_volts: 0.0,
        frames: vec![0.0; 2 * latency].into(),
        truth: truth.clone(),
    };
    let results = Session::new(Spec::parse(&text).unwrap())
        .device(Box::new(rig))
        .run()
        .unwrap();
    let error = |point: &puresine::results::Point| {
        let [force, displacement] = truth.lock().unwrap().each_ref().map(|samples| {
            coefficient(
                &samples[(point.end_s * RATE) as usize - 500..][..500],
                point.frequency_hz / RATE,
            )
        });
        ((force / displacement).arg().to_degrees() - 90.0).abs()
    };
    let worst = results.points.iter().map(error).fold(0.0, f64::max);
    (results, worst)
}

#[test]
fn it_stays_on_a_resonance_that_falls_by_five_percent_and_counts_the_cycles() {
    for (damping, latency) in [(0.01, 40), (0.005, 20), (0.03, 180)] {
        let (results, error_deg) = dwell("duration_s = 80", damping, latency);
        let points = ok_points(results);
        let (first, last) = (&points[0], &points[points.len() - 1]);
        assert!(
            error_deg < 2.0 && points.len() == 200,
            "{damping} {error_deg} {}",
            points.len()
        );
        assert_within(last.end_s - first.start_s, 80.0, 2e-7);
        assert_within(last.natural_frequency_hz.unwrap(), 76.0, 1e-4);
        assert_within(last.damping_ratio.unwrap(), damping, 4e-3);
        let cycles: f64 = (0..8000)
            .map(|i| 0.01 * natural_hz(first.start_s + 0.01 * f64::from(i)))
            .sum();
        assert_within(last.cycles.unwrap(), cycles, 9e-5);
    }
}

#[test]
fn it_ends_at_its_cycles_or_once_the_frequency_has_moved() {
    let counted = dwell("cycles = 1000\nduration_s = 80", 0.01, 40).0;
    assert_within(counted.points.last().unwrap().cycles.unwrap(), 1000.0, 2e-5);
    let moved = dwell("cycles = 6000\nstop_shift = 0.02", 0.01, 40).0;
    assert_within(
        moved.points.last().unwrap().frequency_hz / moved.points[0].frequency_hz,
        0.98,
        5e-4,
    );
    assert!(
        moved.run.outcome.state == State::Done
            && moved
                .run
                .events
                .iter()
                .any(|event| event.message.contains("moved by -2.0"))
    );
}
