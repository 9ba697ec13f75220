use super::{Fault, FaultKind, MotionLimit};

/// An input counts as clipped this close to full scale; integer formats end just short of it.
const CLIP_SHARE: f64 = 0.999;

/// A measured signal: one of a device's inputs, or the mean of several.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Channel {
    /// Its name in messages.
    pub name: String,
    /// Positions in the device's frames, from 0.
    pub inputs: Vec<usize>,
    /// A raw magnitude, on any of the inputs, above which there is a warning.
    pub warn_peak: Option<f64>,
    /// A raw magnitude above which the drive fades out.
    pub abort_peak: Option<f64>,
    /// Limits on the mean of the inputs, in any motion.
    pub motion_limits: Vec<MotionLimit>,
}

impl Channel {
    /// The mean of `inputs`, without limits.
    pub fn new(name: impl Into<String>, inputs: impl IntoIterator<Item = usize>) -> Self {
        Self {
            name: name.into(),
            inputs: inputs.into_iter().collect(),
            warn_peak: None,
            abort_peak: None,
            motion_limits: Vec::new(),
        }
    }

    /// Takes this channel out of interleaved frames. Returns the raw peak, or what is wrong;
    /// `samples` is finite either way.
    pub(super) fn extract(
        &self,
        frames: &[f32],
        full_scales: &[f64],
        samples: &mut [f32],
    ) -> Result<f32, Fault> {
        let share = 1.0 / self.inputs.len() as f32;
        let mut outcome = Ok(0.0_f32);
        samples.fill(0.0);
        for &input in &self.inputs {
            // As integers, magnitudes keep their order and NaN ranks above them all.
            let mut peak_bits = 0;
            for (sample, frame) in samples
                .iter_mut()
                .zip(frames.chunks_exact(full_scales.len()))
            {
                peak_bits = frame[input].abs().to_bits().max(peak_bits);
                *sample += frame[input] * share;
            }
            let peak = f32::from_bits(peak_bits);
            outcome = outcome.and_then(|so_far| {
                self.check(peak.into(), full_scales[input])
                    .map(|()| so_far.max(peak))
            });
        }
        if outcome.is_err() {
            samples
                .iter_mut()
                .filter(|sample| !sample.is_finite())
                .for_each(|sample| *sample = 0.0);
        }
        outcome
    }

    /// Holds extracted samples to the motion limits. One that warns does so once.
    pub(super) fn check_motion(
        &mut self,
        samples: &[f32],
        sample_rate_hz: f64,
        mut warn: impl FnMut(String),
    ) -> Result<(), Fault> {
        let (name, mut outcome) = (&self.name, Ok(()));
        self.motion_limits.retain_mut(|limit| {
            let share = limit.share(samples, sample_rate_hz);
            if share > 1.0 && limit.is_warning {
                warn(format!("`{name}` passed {}", limit.name));
            } else if share > 1.0 {
                let cause = format!("`{name}` reached {share:.3} times {}", limit.name);
                outcome = Err(Fault::new(FaultKind::PeakLimit, cause));
            }
            share <= 1.0
        });
        outcome
    }

    fn check(&self, peak: f64, full_scale: f64) -> Result<(), Fault> {
        let name = &self.name;
        let (kind, cause) = match self.abort_peak {
            _ if !peak.is_finite() => (
                FaultKind::NotFinite,
                format!("the device delivered NaN or infinity on `{name}`"),
            ),
            _ if peak >= CLIP_SHARE * full_scale => (
                FaultKind::Clipped,
                format!("`{name}` clipped at its full scale of {full_scale}"),
            ),
            Some(limit) if peak > limit => (
                FaultKind::PeakLimit,
                format!("`{name}` reached {peak:.4e}, above its abort limit of {limit}"),
            ),
            _ => return Ok(()),
        };
        Err(Fault::new(kind, cause))
    }
}
