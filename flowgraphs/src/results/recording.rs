//! Writes `recording.wav` on a thread of its own.

use puresine_blocks::device::{Fault, FaultKind, Link};
use std::io::{self, Seek, SeekFrom, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

const CHUNK_BYTES: usize = 1 << 16;
/// How far the disk may fall behind a real-time device, 64 MiB, and behind any other.
const REAL_TIME_CHUNKS: usize = 1024;
const PATIENT_CHUNKS: usize = 16;
const HEADER_BYTES: u64 = 94;

pub(crate) struct Recorder {
    queue: Arc<Mutex<Queue>>,
    thread: JoinHandle<()>,
    /// Whether a device that is not real-time is waiting for the disk.
    pub waiting: Arc<AtomicBool>,
}

struct Queue {
    chunk: Vec<u8>,
    sender: Option<SyncSender<Vec<u8>>>,
}

impl Recorder {
    /// Records all that passes `link` from now on. A failure trips the link.
    pub fn start(link: &Link, file: impl Write + Seek + Send + 'static) -> io::Result<Self> {
        let (real_time, channels) = (link.info().real_time, link.channels() + 1);
        let mut wav = Wav::create(
            file,
            channels as u16,
            link.info().sample_rate_hz.round() as u32,
        )?;
        let (sender, chunks) = mpsc::sync_channel::<Vec<u8>>(if real_time {
            REAL_TIME_CHUNKS
        } else {
            PATIENT_CHUNKS
        });
        let tripwire = link.clone();
        let thread = std::thread::spawn(move || {
            if let Err(error) = chunks.iter().try_for_each(|chunk| wav.append(&chunk)) {
                tripwire.trip(Fault::new(
                    FaultKind::Disk,
                    format!("recording.wav cannot be written: {error}"),
                ));
            }
        });
        let queue = Arc::new(Mutex::new(Queue {
            chunk: Vec::new(),
            sender: Some(sender),
        }));
        let recorder = Self {
            queue: queue.clone(),
            thread,
            waiting: Arc::default(),
        };
        let waiting = recorder.waiting.clone();
        link.set_tap(Box::new(move |signals| {
            let Queue { chunk, sender } =
                &mut *queue.lock().unwrap_or_else(PoisonError::into_inner);
            (0..signals[0].len()).for_each(|i| {
                signals
                    .iter()
                    .for_each(|signal| chunk.extend(signal[i].to_le_bytes()))
            });
            let Some(sender) = sender.as_ref().filter(|_| chunk.len() >= CHUNK_BYTES) else {
                return Ok(());
            };
            match sender.try_send(std::mem::take(chunk)) {
                Err(TrySendError::Full(_)) if real_time => Err(Fault::new(
                    FaultKind::Disk,
                    "the disk is too slow for the recording",
                )),
                Err(TrySendError::Full(chunk)) => {
                    waiting.store(true, Ordering::Relaxed);
                    let _ = sender.send(chunk);
                    waiting.store(false, Ordering::Relaxed);
                    Ok(())
                }
                // A writer that has gone has tripped the link itself.
                Ok(()) | Err(TrySendError::Disconnected(_)) => Ok(()),
            }
        }));
        Ok(recorder)
    }

    /// Waits until all is on the disk.
    pub fn finish(self) {
        let Queue { chunk, sender } =
            &mut *self.queue.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(sender) = sender.take() {
            let _ = sender.send(std::mem::take(chunk));
        }
        let _ = self.thread.join();
    }
}

/// A 32-bit float WAV file that is valid after every append, and becomes RF64 past 4 GB.
struct Wav<W> {
    file: W,
    channels: u16,
    sample_rate_hz: u32,
    data_bytes: u64,
}

impl<W: Write + Seek> Wav<W> {
    fn create(file: W, channels: u16, sample_rate_hz: u32) -> io::Result<Self> {
        let mut wav = Self {
            file,
            channels,
            sample_rate_hz,
            data_bytes: 0,
        };
        wav.write_header().map(|()| wav)
    }

    fn append(&mut self, frames: &[u8]) -> io::Result<()> {
        self.file
            .seek(SeekFrom::Start(HEADER_BYTES + self.data_bytes))?;
        let written = self.file.write_all(frames);
        // On a full disk, keep the frames that did fit.
        let bytes = self.file.stream_position()? - HEADER_BYTES;
        self.data_bytes = bytes - bytes % (4 * u64::from(self.channels));
        self.write_header().and(written)
    }

    fn write_header(&mut self) -> io::Result<()> {
        let (frame_bytes, riff_bytes) = (4 * self.channels, HEADER_BYTES - 8 + self.data_bytes);
        let (frames, large) = (
            self.data_bytes / u64::from(frame_bytes),
            riff_bytes >= u32::MAX.into(),
        );
        let short = |size: u64| if large { u32::MAX } else { size as u32 }.to_le_bytes();
        let long = |size: u64| if large { size } else { 0 }.to_le_bytes();
        let (riff, sizes) = if large {
            (b"RF64", b"ds64")
        } else {
            (b"RIFF", b"JUNK")
        };
        let header: [&[u8]; _] = [
            riff,
            &short(riff_bytes),
            b"WAVE",
            sizes,
            &28_u32.to_le_bytes(),
            &long(riff_bytes),
            &long(self.data_bytes),
            &long(frames),
            &[0; 4],
            b"fmt ",
            &18_u32.to_le_bytes(),
            &3_u16.to_le_bytes(),
            &self.channels.to_le_bytes(),
            &self.sample_rate_hz.to_le_bytes(),
            &(self.sample_rate_hz * u32::from(frame_bytes)).to_le_bytes(),
            &frame_bytes.to_le_bytes(),
            &32_u16.to_le_bytes(),
            &[0; 2],
            b"fact",
            &4_u32.to_le_bytes(),
            &short(frames),
            b"data",
            &short(self.data_bytes),
        ];
        self.file.rewind()?;
        self.file.write_all(&header.concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use puresine_blocks::device::{Channel, Device, DeviceInfo, DriveLimits};
    use std::io::Read;

    #[test]
    fn a_recording_past_4_gb_becomes_rf64() {
        let mut wav = Wav::create(tempfile::tempfile().unwrap(), 2, 48_000).unwrap();
        // The file is sparse: only its last frame is really written.
        wav.data_bytes = 5_000_000_000;
        wav.append(&[1.5_f32, -2.0].map(f32::to_le_bytes).concat())
            .unwrap();
        let mut header = [0; HEADER_BYTES as usize];
        wav.file
            .rewind()
            .and_then(|()| wav.file.read_exact(&mut header))
            .unwrap();
        let long = |at: usize| u64::from_le_bytes(header[at..at + 8].try_into().unwrap());
        // The offsets are those of EBU Tech 3306.
        assert_eq!(
            (&header[..8], &header[12..16], &header[90..]),
            (&b"RF64\xFF\xFF\xFF\xFF"[..], &b"ds64"[..], &[0xFF; 4][..])
        );
        assert_eq!(
            (long(20) + 8, long(28), long(36)),
            (
                wav.file.metadata().unwrap().len(),
                5_000_000_008,
                625_000_001
            )
        );
    }

    /// Counts frames, in real time but as fast as it is asked.
    struct Counter(u32);

    impl Device for Counter {
        fn info(&self) -> DeviceInfo {
            DeviceInfo::new(1000.0, vec![f64::INFINITY]).in_real_time()
        }

        fn read(&mut self, frames: &mut [f32]) -> Result<usize, Fault> {
            frames
                .iter_mut()
                .for_each(|frame| (*frame, self.0) = (self.0 as f32, self.0 + 1));
            Ok(frames.len())
        }

        fn write(&mut self, _: &[f32], _: f64) -> Result<(), Fault> {
            Ok(())
        }
    }

    /// A disk that takes nothing while the test holds its lock.
    struct Gated(Arc<Mutex<io::Cursor<Vec<u8>>>>);

    impl Write for Gated {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    impl Seek for Gated {
        fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
            self.0.lock().unwrap().seek(to)
        }
    }

    #[test]
    fn a_stuck_disk_never_stalls_the_loop_and_loses_nothing_before_it_trips() {
        let link = Link::open(
            Box::new(Counter(0)),
            vec![Channel::new("n", [0])],
            DriveLimits::new(1.0, 0.1).unwrap(),
        )
        .unwrap();
        let disk = Arc::new(Mutex::default());
        let recorder = Recorder::start(&link, Gated(disk.clone())).unwrap();
        let stuck = disk.lock().unwrap();
        link.exchange(&vec![0.0; 8_000_000])
            .expect("the queue holds 64 MiB");
        assert_eq!(
            link.exchange(&vec![0.0; 1_000_000]).unwrap_err().kind,
            FaultKind::Disk
        );
        drop(stuck);
        link.close();
        recorder.finish();
        let disk = disk.lock().unwrap();
        let samples: Vec<f32> = hound::WavReader::new(&disk.get_ref()[..])
            .unwrap()
            .samples()
            .map(Result::unwrap)
            .collect();
        assert!(
            samples.len() > 16_000_000
                && samples
                    .chunks(2)
                    .zip(0..)
                    .all(|(frame, n)| frame[1] == n as f32)
        );
    }
}
