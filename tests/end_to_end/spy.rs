//! A device that wraps the virtual rig, keeps the drive that it receives, and misbehaves on cue.

use puresine_blocks::device::{Device, DeviceInfo, Fault, FaultKind, Health};
use puresine_flowgraphs::results::Results;
use puresine_flowgraphs::{Session, Spec};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mishap {
    /// An input reads this share of its signal.
    Fade {
        input: usize,
        to: f32,
    },
    /// An input reads this value.
    Stick {
        input: usize,
        at: f32,
    },
    /// The output falls behind by some frames, and an xrun is reported; again after an interval.
    Xrun {
        frames: usize,
        every: usize,
    },
    /// Xruns are reported all the time, and one loses frames.
    XrunInStorm {
        frames: usize,
    },
    /// The output is silent for some frames and keeps its alignment, and an xrun is reported.
    Dropout {
        frames: usize,
    },
    /// The input's clock is faster by this share.
    Drift(f64),
    /// The amplifier's gain rises to this factor, evenly over some frames.
    Amplify {
        to: f32,
        frames: usize,
    },
    /// The output falls behind by some frames, or skips ahead, and nothing is reported.
    Slip(isize),
    /// The first two inputs change places, and one's full scale is this many times the other's.
    Swap(f32),
    /// The first input's gain moves to this factor, with a time constant of some frames.
    AutomaticGain {
        to: f32,
        frames: usize,
    },
    /// Every input reads noise of this size for some frames.
    Garbage {
        size: f32,
        frames: usize,
    },
    /// An input reads one frame late.
    Late(usize),
    /// The second input carries the first one's samples.
    Mono,
    /// The first input has a first-order high-pass with this corner.
    HighPass(f32),
    Vanish,
    Panic,
}

impl Mishap {
    pub const NONE: Self = Self::Fade { input: 0, to: 1.0 };
}

pub struct Spy {
    rig: Box<dyn Device>,
    mishap: Mishap,
    /// The drive sample at which it begins.
    cue: usize,
    pub drive: Arc<Mutex<Vec<f32>>>,
    delayed: VecDeque<f32>,
    health: Health,
    /// The frames read, the last of them, and the rig's own first input.
    read: usize,
    last: Vec<f32>,
    pub force: Arc<Mutex<Vec<f32>>>,
}

impl Spy {
    pub fn new(spec: &Spec, mishap: Mishap, cue: usize) -> Self {
        let rig = spec.open_device().unwrap();
        // Only what is queued can be skipped.
        let queued = if let Mishap::Slip(frames @ ..0) = mishap {
            frames.unsigned_abs()
        } else {
            0
        };
        Self {
            rig,
            mishap,
            cue,
            drive: Arc::default(),
            delayed: vec![0.0; queued].into(),
            health: Health::default(),
            read: 0,
            last: Vec::new(),
            force: Arc::default(),
        }
    }
}

/// Runs a session, and returns the drive that the device received.
pub fn spy_on(
    session: impl FnOnce(Spec) -> Session,
    spec: Spec,
    mishap: Mishap,
    cue: usize,
) -> (Results, Vec<f32>) {
    let spy = Spy::new(&spec, mishap, cue);
    let drive = spy.drive.clone();
    let results = session(spec).device(Box::new(spy)).run().unwrap();
    (results, std::mem::take(&mut drive.lock().unwrap()))
}

impl Device for Spy {
    fn info(&self) -> DeviceInfo {
        self.rig.info()
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        let (count, width) = (self.rig.read(frames)?, self.rig.info().full_scales.len());
        let has_begun = self.drive.lock().unwrap().len() >= self.cue;
        self.force
            .lock()
            .unwrap()
            .extend(frames.iter().step_by(width).take(count));
        let since = self.read as i64 - self.cue as i64..;
        self.read += count;
        let frames = frames.chunks_mut(width).take(count);
        match self.mishap {
            _ if !has_begun => {}
            Mishap::Fade { input, to } => frames.for_each(|frame| frame[input] *= to),
            Mishap::Stick { input, at } => frames.for_each(|frame| frame[input] = at),
            Mishap::Swap(scale) => {
                frames.for_each(|frame| (frame[0], frame[1]) = (frame[1] * scale, frame[0] / scale))
            }
            Mishap::AutomaticGain { to, frames: lag } => {
                frames.zip(since).for_each(|(frame, age)| {
                    frame[0] *= to + (1.0 - to) * (-age.max(0) as f32 / lag as f32).exp()
                })
            }
            Mishap::Garbage {
                size,
                frames: length,
            } => {
                let garbled = frames.zip(since).filter(|frame| frame.1 < length as i64);
                garbled.for_each(|(frame, age)| {
                    frame.fill_with({
                        let mut dice = fastrand::Rng::with_seed(age as u64);
                        move || size * (2.0 * dice.f32() - 1.0)
                    })
                });
            }
            Mishap::Late(input) => frames.for_each(|frame| {
                self.last.push(frame[input]);
                frame[input] = self.last.drain(..self.last.len() - 1).sum();
            }),
            Mishap::Mono => frames.for_each(|frame| frame[1] = 0.002 * frame[0]),
            Mishap::HighPass(hz) => {
                let corner = std::f32::consts::PI * hz / self.rig.info().sample_rate_hz as f32;
                self.last.resize(2, 0.0);
                for frame in frames {
                    self.last[1] =
                        (frame[0] - self.last[0] + (1.0 - corner) * self.last[1]) / (1.0 + corner);
                    self.last[0] = std::mem::replace(&mut frame[0], self.last[1]);
                }
            }
            Mishap::Vanish => return Err(Fault::new(FaultKind::DeviceLost, "it was unplugged")),
            Mishap::Panic => panic!("a device's bug"),
            _ => {}
        }
        Ok(count)
    }

    fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault> {
        let mut all = self.drive.lock().unwrap();
        for &volts in drive {
            all.push(volts);
            let played = match self.mishap {
                Mishap::Xrun { frames, every }
                    if all.len() >= self.cue && (all.len() - self.cue).is_multiple_of(every) =>
                {
                    self.delayed.extend(vec![0.0; frames]);
                    self.health.xruns += 1;
                    volts
                }
                Mishap::XrunInStorm { frames }
                    if all.len() == self.cue || all.len().is_multiple_of(1500) =>
                {
                    self.delayed
                        .extend(vec![0.0; if all.len() == self.cue { frames } else { 0 }]);
                    self.health.xruns += 1;
                    volts
                }
                Mishap::Dropout { frames }
                    if (self.cue..self.cue + frames).contains(&all.len()) =>
                {
                    self.health.xruns += u64::from(all.len() == self.cue);
                    0.0
                }
                Mishap::Slip(frames) if all.len() == self.cue => {
                    self.delayed
                        .resize(self.delayed.len().saturating_add_signed(frames), 0.0);
                    volts
                }
                Mishap::Drift(share) => {
                    let position = (all.len() - 1) as f64 * (1.0 - share);
                    let (before, after) = (all[position as usize], all[position.ceil() as usize]);
                    before + (after - before) * position.fract() as f32
                }
                Mishap::Amplify { to, frames } => {
                    volts
                        * (1.0
                            + (to - 1.0)
                                * (all.len().saturating_sub(self.cue) as f32 / frames as f32)
                                    .min(1.0))
                }
                _ => volts,
            };
            self.delayed.push_back(played);
        }
        self.rig.write(
            &Vec::from_iter(self.delayed.drain(..drive.len())),
            frequency_hz,
        )
    }

    fn health(&self) -> Health {
        self.health
    }
}
