//! What the inputs show of themselves: their silence, and whether two are one.

use puresine_blocks::device::{Fault, FaultKind, Link};

/// A device has this long to stop delivering garbage.
const PATIENCE_S: f64 = 4.0;
/// A silence is steady if the loudest of so many parts is within this factor of the quietest.
const PARTS: usize = 8;
const STEADY: f64 = 4.0;
/// Two inputs are one if the first leaves less than this share of the second's power unexplained.
const SAME: f64 = 1e-8;

fn centred(samples: &[f32]) -> impl Iterator<Item = f64> + Clone {
    let mean = samples.iter().map(|&x| f64::from(x)).sum::<f64>() / samples.len() as f64;
    samples.iter().map(move |&x| f64::from(x) - mean)
}

/// The RMS about the mean.
pub(super) fn deviation(samples: &[f32]) -> f64 {
    (centred(samples).map(|x| x.powi(2)).sum::<f64>() / samples.len() as f64).sqrt()
}

fn is_steady(samples: &[f32]) -> bool {
    let parts = || samples.chunks_exact(samples.len() / PARTS).map(deviation);
    parts().fold(0.0, f64::max) <= STEADY * parts().fold(f64::MAX, f64::min)
}

/// The first `frames` of silence that are steady. Some devices start with loud garbage.
pub(super) fn silence(link: &Link, frames: usize) -> Result<Vec<Vec<f32>>, Fault> {
    for _ in 0..(PATIENCE_S * link.info().sample_rate_hz / frames as f64).ceil() as usize {
        if let Some(silence) = link
            .listen(frames)?
            .filter(|heard| heard.iter().all(|samples| is_steady(samples)))
        {
            return Ok(silence);
        }
    }
    link.exchange(&vec![0.0; frames])
}

/// Whether the `silence` was louder than what was `heard` since, so that it was garbage throughout.
pub(super) fn was_garbage(silence: &[Vec<f32>], heard: &[Vec<f32>]) -> bool {
    silence.iter().zip(heard).any(|(silence, heard)| {
        deviation(silence) > STEADY / 2.0 * deviation(&heard[heard.len() - silence.len()..])
    })
}

fn are_same(a: &[f32], b: &[f32]) -> bool {
    let product =
        |a: &[f32], b: &[f32]| centred(a).zip(centred(b)).map(|(a, b)| a * b).sum::<f64>();
    product(a, b).powi(2) > (1.0 - SAME) * product(a, a) * product(b, b)
}

/// Refuses two inputs that carry the same samples. Two sensors never share their noise, and only
/// simulated ones have none.
pub(super) fn check_distinct(
    link: &Link,
    silence: &[Vec<f32>],
    heard: &[Vec<f32>],
) -> Result<(), Fault> {
    let is_one = |&(a, b): &(usize, usize)| {
        (link.info().real_time || are_same(&silence[a], &silence[b]))
            && are_same(&heard[a], &heard[b])
    };
    let Some((a, b)) = (0..heard.len())
        .flat_map(|b| (0..b).map(move |a| (a, b)))
        .find(is_one)
    else {
        return Ok(());
    };
    let (a, b) = (link.channel_name(a), link.channel_name(b));
    Err(Fault::new(
        FaultKind::Mismatch,
        format!(
            "`{a}` and `{b}` carry the same samples, so they read one connector, or a mono input is copied to both"
        ),
    ))
}
