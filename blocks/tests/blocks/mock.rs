//! Feeds mocked blocks in pieces.

use futuresdr::runtime::dev::{ItemTag, Tag};
use futuresdr::runtime::mocker::Reader;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::fmt::Debug;
use std::ops::Range;

pub const RATE: f64 = 8000.0;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Lengths of pieces, used round and round.
pub fn cuts() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(1..700_usize, 1..6)
}

pub const WHOLE: &[usize] = &[usize::MAX];

pub fn pieces(total: usize, cuts: &[usize]) -> impl Iterator<Item = Range<usize>> {
    cuts.iter().cycle().scan(0_usize, move |start, &length| {
        let piece = *start..start.saturating_add(length).min(total);
        *start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

/// Gives a port the samples in `piece`, of `width` items each, with the tags that lie on them.
pub fn feed<T: Clone + Debug + Send>(
    port: &mut Reader<T>,
    items: &[T],
    width: usize,
    piece: &Range<usize>,
    tags: &[(usize, Tag)],
) {
    let inside = tags.iter().filter(|(sample, _)| piece.contains(sample));
    let tags = inside.map(|(sample, tag)| ItemTag {
        index: (sample - piece.start) * width,
        tag: tag.clone(),
    });
    port.set_with_tags(
        items[piece.start * width..piece.end * width].to_vec(),
        tags.collect(),
    );
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not within {tolerance} of {expected}"
    );
}
