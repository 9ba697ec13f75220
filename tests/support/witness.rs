//! Noise-free sensors beside a rig's own, which the controller never sees.

use puresine_blocks::device::{Device, DeviceInfo, Fault};
use puresine_flowgraphs::results::Results;
use puresine_flowgraphs::spec::ChannelSpec;
use puresine_flowgraphs::{Session, Spec};
use std::sync::{Arc, Mutex};

/// Shows the first of a rig's inputs, and keeps the rest.
struct Witness {
    rig: Box<dyn Device>,
    shown: usize,
    frames: Vec<f32>,
    kept: Arc<Mutex<Vec<Vec<f32>>>>,
}

impl Device for Witness {
    fn info(&self) -> DeviceInfo {
        let mut info = self.rig.info();
        info.full_scales.truncate(self.shown);
        info
    }

    fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
        let kept = &mut *self.kept.lock().unwrap();
        let width = self.shown + kept.len();
        let length = frames.len() / self.shown * width;
        self.frames.resize(self.frames.len().max(length), 0.0);
        let count = self.rig.read(&mut self.frames[..length])?;
        for (shown, all) in frames
            .chunks_mut(self.shown)
            .zip(self.frames.chunks(width))
            .take(count)
        {
            shown.copy_from_slice(&all[..self.shown]);
            for (signal, &sample) in kept.iter_mut().zip(&all[self.shown..]) {
                signal.push(sample);
            }
        }
        Ok(count)
    }

    fn write(&mut self, drive: &[f32], frequency_hz: f64) -> Result<(), Fault> {
        self.rig.write(drive, frequency_hz)
    }
}

/// Runs a session on the rig of `spec`. Returns also what ideal sensors of the quantity and the
/// place of each of `channels` have shown.
pub fn run(session: Session, spec: &Spec, channels: &[ChannelSpec]) -> (Results, Vec<Vec<f32>>) {
    let mut witnessed = spec.clone();
    for (index, channel) in channels.iter().enumerate() {
        let mut ideal = ChannelSpec::default();
        ideal.name = Some(format!("witness {index}"));
        ideal.quantity = Some(channel.quantity());
        ideal.at = channel.at.clone();
        // A point that no mode moves is the table.
        if ideal.at.is_none() && channel.quantity().derivative().is_some() {
            let structure = witnessed.device.structure.as_mut().unwrap();
            let still = vec![0.0; structure.frequencies_hz.len()];
            structure.shapes.insert("the table".into(), still);
            ideal.at = Some("the table".into());
        }
        witnessed.responses.push(ideal);
    }
    let kept = Arc::new(Mutex::new(vec![Vec::new(); channels.len()]));
    let witness = Witness {
        rig: witnessed.open_device().unwrap(),
        shown: spec.channels().count(),
        frames: Vec::new(),
        kept: kept.clone(),
    };
    let results = session.device(Box::new(witness)).run().unwrap();
    (results, std::mem::take(&mut *kept.lock().unwrap()))
}
