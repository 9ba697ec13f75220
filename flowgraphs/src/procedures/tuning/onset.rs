//! Raises one gain until the loop begins to oscillate.

use super::Trial;
use crate::bench::Bench;
use crate::measurement::Segment;
use puresine_blocks::device::Fault;

/// The range of barred gains that are tried.
const FIRST: f64 = 0.1;
const LAST: f64 = 30.0;
/// The segments that a trial lasts: three runs of this many.
const RUN: usize = 8;
/// A growing wander of this size ends a trial at once.
const ALARM: f64 = 0.02;
/// An oscillation is given so many runs to die down before the next trial.
const RECOVERY_RUNS: f64 = 4.0;
/// A wander this far above the noise's, which grows by the next factor, ends a trial at once.
const ALARM_DEVIATIONS: f64 = 5.0;
const GROWING: f64 = 1.2;
/// A wander counts from this multiple of the noise's on, and from the next share of the level.
const DEVIATIONS: f64 = 4.0;
const LEAST_WANDER: f64 = 1e-5;
/// A wander that keeps this share from run to run is not dying down.
const LASTING: f64 = 0.8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Swept {
    Proportional,
    Integral,
}

/// Finds the barred gain at which oscillation begins, and leaves the bench at half of it.
pub(super) async fn find(bench: &mut Bench, swept: Swept) -> Result<(f64, Vec<Trial>), Fault> {
    let (gains, plant) = (bench.gains(), bench.loop_check().summary.gain);
    let set = |bench: &mut Bench, barred: f64| match swept {
        Swept::Proportional => bench.set_gains(gains.cutoff_rad_per_s, barred / plant, 0.0),
        Swept::Integral => bench.set_gains(
            gains.cutoff_rad_per_s,
            gains.kp,
            barred * gains.cutoff_rad_per_s / plant,
        ),
    };
    let mut trials: Vec<Trial> = Vec::new();
    let (mut gain, mut calm) = (FIRST, FIRST);
    while gain < LAST {
        set(bench, gain);
        // Noise makes the drive wander, about in proportion to the gain at most.
        let floor = trials
            .iter()
            .map(|trial| trial.wander * gain / trial.gain)
            .fold(f64::INFINITY, f64::min);
        let (wander, oscillates) = try_out(bench, floor).await?;
        trials.push(Trial { gain, wander });
        if oscillates {
            break;
        }
        // Small gains are passed quickly; onsets lie above a half unless the latency is extreme.
        calm = gain;
        gain *= match gain {
            ..0.4 => 1.5,
            ..2.0 => 1.2,
            _ => 1.1,
        };
    }
    let onset = (gain * calm).sqrt();
    set(bench, onset / 2.0);
    let name = if swept == Swept::Proportional {
        "kp"
    } else {
        "ki"
    };
    bench.note(
        "tuning",
        format!("oscillation began at a dimensionless {name} of {onset:.3}"),
    );
    bench
        .wait(RECOVERY_RUNS * RUN as f64 * bench.segment_periods())
        .await?;
    Ok((onset, trials))
}

/// Returns the wander at the end, and whether it is an oscillation that does not die down.
async fn try_out(bench: &mut Bench, floor: f64) -> Result<(f64, bool), Fault> {
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let mut previous = bench.watch(bench.segment_periods()).await?;
    let mut wanders = Vec::new();
    while wanders.len() < 3 * RUN {
        let segment = bench.watch(bench.segment_periods()).await?;
        if segment.is_disturbed() {
            wanders.clear();
        } else {
            wanders.push(wander(&previous, &segment) * bench.loop_check().summary.gain);
        }
        previous = segment;
        if let [.., first, _, last] = wanders[..]
            && last > ALARM.max(ALARM_DEVIATIONS * floor)
            && last > GROWING * first
        {
            return Ok((last, true));
        }
    }
    let (middle, late) = (mean(&wanders[RUN..2 * RUN]), mean(&wanders[2 * RUN..]));
    Ok((
        late,
        late > (DEVIATIONS * floor).max(LEAST_WANDER) && late > LASTING * middle,
    ))
}

/// What does not repeat in the drive, in volts over the excitation's fundamental.
fn wander(before: &Segment, now: &Segment) -> f64 {
    let pairs = now
        .drive()
        .coefficients
        .iter()
        .zip(&before.drive().coefficients)
        .skip(2);
    let moved: f64 = pairs.map(|(now, before)| (now - before).norm_sqr()).sum();
    (moved + 2.0 * now.drive().remainder_rms.powi(2)).sqrt() / now.excitation().amplitude(1)
}
