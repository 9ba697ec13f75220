//! Notices that the drive no longer comes back to the link, and finds the block that has kept it.

use crate::device::{Fault, FaultKind, Link};
use futuresdr::runtime::dev::{Block, CpuBufferReader, DefaultCpuReader};
use std::cell::RefCell;
use std::time::{Duration, Instant};

pub(super) const INTERVAL: Duration = Duration::from_millis(100);
/// Intervals without a frame. They are counted, not timed, so a suspended process is not a stall.
const STALLED_AFTER: u32 = 35;

/// The blocks with a port `input` that are known to answer each sample at once, or to answer none.
const PROMPT: [&str; 9] = [
    "Apply",
    "BranchSink",
    "Copy",
    "DeviceSink",
    "Estimator",
    "Guard",
    "NullSink",
    "Oscillator",
    "VectorSink",
];

struct Watch {
    link: Link,
    frames: u64,
    looked_at: Instant,
    intervals: u32,
}

thread_local! { static WATCH: RefCell<Option<Watch>> = const { RefCell::new(None) }; }

/// Tells the scheduler on this thread which link its loop runs through.
pub(crate) fn watch(link: &Link) {
    if super::scheduler::runs_here() {
        WATCH.set(Some(Watch {
            link: link.clone(),
            frames: link.frames(),
            looked_at: Instant::now(),
            intervals: 0,
        }));
    }
}

pub(super) fn unwatch() {
    WATCH.set(None);
}

pub(super) fn has_stalled() -> bool {
    WATCH.with_borrow_mut(|watch| {
        let is_due = |watch: &&mut Watch| watch.looked_at.elapsed() >= INTERVAL;
        let Some(watch) = watch.as_mut().filter(is_due) else {
            return false;
        };
        watch.looked_at = Instant::now();
        let frames = watch.link.frames();
        let traffic = watch.link.traffic();
        let is_stuck = std::mem::replace(&mut watch.frames, frames) == frames
            && traffic.in_flight() > 0
            && !traffic.has_ended();
        watch.intervals = if is_stuck { watch.intervals + 1 } else { 0 };
        watch.intervals > STALLED_AFTER
    })
}

/// The samples that wait at a block's `input`, if it has one that could be in the loop.
fn waiting_at(block: &mut dyn Block) -> Option<usize> {
    let port = block.stream_input(&"input".into()).ok()?.as_any_mut();
    Some(port.downcast_mut::<DefaultCpuReader<f32>>()?.slice().len())
}

/// Fades the drive out, with a fault that names the suspects among `blocks`.
pub(super) fn trip<'a>(blocks: impl Iterator<Item = &'a mut (dyn Block + 'static)>) {
    let Some(Watch { link, .. }) = WATCH.take() else {
        return;
    };
    let mut suspects: Vec<(String, usize)> = blocks
        .filter(|block| !PROMPT.contains(&block.type_name()))
        .filter_map(|block| Some((format!("`{}`", block.type_name()), waiting_at(block)?)))
        .collect();
    // A block may also have taken the samples in, and then nothing waits anywhere.
    if suspects.iter().any(|suspect| suspect.1 > 0) {
        suspects.retain(|suspect| suspect.1 > 0);
    }
    let names: Vec<String> = suspects.into_iter().map(|suspect| suspect.0).collect();
    let block = match names.is_empty() {
        true => "a block".into(),
        false => format!("the block {}", names.join(" or ")),
    };
    let cause = format!(
        "the flowgraph stalled: {block} waits for more than the {} samples that the loop has in flight, and must give one for each that it gets, at once",
        link.traffic().in_flight()
    );
    link.trip(Fault::new(FaultKind::Flowgraph, cause));
    link.close();
}
