//! Whether the readings can be acted on, and how far the drive may go while they are in doubt.

use super::ModalStage;
use super::demodulator::READINGS;
use super::measurement::Measurement;
use super::observer::Observer;
use crate::magnitude;
use num_complex::Complex64;

/// A sensor that shows less than this share of what it should has stopped answering, if it should
/// show this multiple of its noise.
const FAINT: (f64, f64) = (0.2, 20.0);
/// The excitation may be faint for so many readings on end, which make one window.
const MOST_FAINT_LOADS: usize = 2 * READINGS;
/// After a disturbance, the readings that it takes to flush the window.
const FLUSH: usize = 2 * READINGS + 2;
/// A state that needs the loop is steered again even while the sensors are being checked. A slip only
/// turns the drive, so that then stays within this multiple of its size, in case they have been swapped.
const DOUBTED_DRIVE: f64 = 1.5;

#[derive(Debug, Clone, Default)]
pub(super) struct Trust {
    /// The readings for which nothing has been learned, if that is so.
    suspended: Option<usize>,
    /// The readings on end in which the excitation was faint, and whether the response is.
    faint_loads: usize,
    faint_response: bool,
    /// Whether the law has been asked to hold, and whether it does.
    is_doubted: bool,
    is_held: bool,
    /// The most drive, in volts, while it has to steer by readings that are in doubt.
    ceiling_v: Option<f64>,
}

impl Trust {
    pub fn is_suspended(&self) -> bool {
        self.suspended.is_some()
    }

    /// Waits for the window to be flushed. Returns whether the readings were trusted until now.
    pub fn suspend(&mut self) -> bool {
        self.suspended.replace(0).is_none()
    }

    /// Lets a hold that is about to begin count as a new suspension.
    pub fn renew(&mut self) {
        self.suspended.take_if(|_| !self.is_held);
    }

    /// Begins or ends a doubt from outside. Only a stable state is held meanwhile.
    /// Returns whether such a hold begins now.
    pub fn doubt(&mut self, is_doubted: bool, is_stable: bool) -> bool {
        self.is_doubted = is_doubted;
        self.ceiling_v.take_if(|_| !is_doubted);
        let was_held = std::mem::replace(&mut self.is_held, is_doubted && is_stable);
        self.is_held && !was_held
    }

    pub fn release(&mut self) {
        self.is_held = false;
    }

    /// The sensor that has stopped answering, if one has.
    pub fn fault(&self) -> Option<ModalStage> {
        match self.suspended {
            Some(FLUSH..) if self.faint_response => Some(ModalStage::NoResponse),
            Some(FLUSH..) => Some(ModalStage::NoExcitation),
            _ => None,
        }
    }

    /// Takes in a reading's load. Returns whether the excitation still answers.
    pub fn hears_load(&mut self, now: &Measurement, expected_load: f64) -> bool {
        self.faint_loads = match is_faint(now.load, expected_load, now.load_noise) {
            true => self.faint_loads + 1,
            false => 0,
        };
        self.faint_loads < MOST_FAINT_LOADS
    }

    /// Takes in a reading while suspended, with the drive frozen at `frozen_v`. Returns whether
    /// the readings make sense again.
    pub fn resumes(
        &mut self,
        now: &Measurement,
        observer: &Observer,
        expected_load: f64,
        frozen_v: f64,
    ) -> bool {
        let readings = match self.suspended {
            Some(readings) if !self.is_held => readings + 1,
            _ => 0,
        };
        let estimate = observer.model();
        self.faint_response = observer.sensor.is_some_and(|sensor| {
            let expected = magnitude(estimate.rest(sensor, now.omega, &[])) * expected_load;
            // Beside an antiresonance, the far modes' ringing can cancel all that is left.
            let ringing = estimate.rig.background(sensor, now.omega) * observer.scale.load;
            expected > ringing / 2.0 && is_faint(now.outputs[sensor], expected, 0.0)
        });
        let resumes = readings >= FLUSH - 1 && self.faint_loads == 0 && !self.faint_response;
        self.suspended = (!resumes).then_some(readings);
        if resumes && self.is_doubted {
            self.ceiling_v.get_or_insert(DOUBTED_DRIVE * frozen_v);
        }
        resumes
    }

    pub fn ceiling_v(&self) -> f64 {
        self.ceiling_v.unwrap_or(f64::INFINITY)
    }
}

fn is_faint(value: Complex64, expected: f64, noise: f64) -> bool {
    magnitude(value) < FAINT.0 * expected && expected > FAINT.1 * noise
}
