//! What runs on the audio threads. Nothing here allocates, locks or does I/O.

use crate::device::{Capture, Playout, Port};
use cpal::{Data, I24, Sample, SampleFormat};

/// The formats that can be used, finest first.
pub(super) const FORMATS: [SampleFormat; 6] = [
    SampleFormat::F32,
    SampleFormat::F64,
    SampleFormat::I32,
    SampleFormat::I24,
    SampleFormat::I16,
    SampleFormat::U16,
];

macro_rules! with_samples {
    ($data:ident.$view:ident(), $samples:ident => $body:expr) => {
        with_samples!(@each $data $view $samples $body, f32 f64 i32 I24 i16 u16)
    };
    (@each $data:ident $view:ident $samples:ident $body:expr, $($type:ty)*) => {
        $(if let Some($samples) = $data.$view::<$type>() { $body })*
    };
}

pub(super) fn capture(data: &Data, width: usize, ports: &[Port], capture: &mut Capture) {
    with_samples!(data.as_slice(), samples => {
        let calibrated = samples.chunks_exact(width).flat_map(|frame| {
            ports.iter().map(|port| (frame[port.channel - 1].to_sample::<f64>() * port.full_scale) as f32)
        });
        capture.push(samples.len() / width, calibrated);
    });
}

pub(super) fn play(data: &mut Data, width: usize, port: Port, playout: &mut Playout) {
    // Exactly 1.0 would wrap round in a 24-bit sample.
    const LARGEST: f64 = 1.0 - 1.0 / (1 << 23) as f64;
    with_samples!(data.as_slice_mut(), samples => {
        samples.fill(Sample::EQUILIBRIUM);
        for (volts, frame) in playout.pull(samples.len() / width).zip(samples.chunks_exact_mut(width)) {
            frame[port.channel - 1] = (f64::from(volts) / port.full_scale).clamp(-LARGEST, LARGEST).to_sample();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{Bridge, DeviceInfo, DriveLimits};
    use assert_no_alloc::{AllocDisabler, assert_no_alloc, violation_count};
    use cpal::SizedSample;

    #[global_allocator]
    static ALLOCATOR: AllocDisabler = AllocDisabler;

    /// Loops output 2 back to input 2 for two seconds, and stops answering after the first.
    fn loop_back<T: SizedSample>() {
        let info = DeviceInfo::new(8000.0, vec![10.0]);
        let (mut bridge, mut input, mut output) =
            Bridge::new(&info, DriveLimits::new(4.0, 0.1).unwrap(), 200);
        let mut buffer = [T::EQUILIBRIUM; 128];
        // SAFETY: the pointer and length are those of `buffer`, which outlives `data` and is not
        // used in any other way, and the format is that of its elements.
        #[allow(unsafe_code)]
        let mut data =
            unsafe { Data::from_parts(buffer.as_mut_ptr().cast(), buffer.len(), T::FORMAT) };
        let (drive, sensors) = (Port::new(2, 5.0).unwrap(), [Port::new(2, 10.0).unwrap()]);
        let mut frames = [0.0; 64];
        for callback in 0..250 {
            assert_no_alloc(|| {
                play(&mut data, 2, drive, &mut output);
                capture(&data, 2, &sensors, &mut input);
            });
            if callback < 125 {
                let count = bridge.read(&mut frames).unwrap();
                bridge.write(&vec![-1.5; count], 50.0).unwrap();
            }
        }
        assert!(
            (frames[63] + 3.0).abs() < 1e-3,
            "-1.5 V of 5 reads as -3 of 10 in {}",
            T::FORMAT
        );
        assert!(
            bridge.read(&mut frames).is_err(),
            "the callbacks went through coasting and a fade"
        );
        assert_eq!(violation_count(), 0);
    }

    #[test]
    fn callbacks_calibrate_every_format_and_do_not_allocate() {
        loop_back::<f32>();
        loop_back::<f64>();
        loop_back::<i32>();
        loop_back::<I24>();
        loop_back::<i16>();
        loop_back::<u16>();
        assert_no_alloc(|| drop(std::hint::black_box(vec![0_u8; 1])));
        assert!(violation_count() > 0, "an allocation would have been seen");
    }
}
